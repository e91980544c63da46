"""A host that stalls may lose its slots. It must not send in somebody else's."""

import numpy as np
import pytest
from support.radios import PERMIT, PLAN, RATE, device, most_spilled, newest, settings_for, settle

from relaylab.sdr import open_radio

pytestmark = pytest.mark.usefixtures("pluto_library", "soapy_module")
SLOT, PERIOD, EDGE = 30_000, 100_003, 200
BURST = (0.15 * np.exp(2j * np.pi * PLAN.offsets_hz[0] / RATE * np.arange(SLOT))).astype(np.complex64)


@pytest.mark.parametrize("fault", ["late", "stall"])
@pytest.mark.parametrize("kind", ["pluto", "usrp", "limesdr", "bladerf2"])
def test_a_stall_of_any_length_spills_no_more_than_the_device_was_being_handed(kind, fault, size):
    """Its user keeps to a slot in every period, until it is told that the count of samples has broken."""
    with device(kind) as (lab, virtual), open_radio(settings_for(lab), PERMIT) as radio:
        lengths = np.geomspace(radio.max_chunk, size(0.6, 5) * RATE, size(6, 40)).round()
        for number, length in enumerate(lengths):
            settle(radio)
            began_s, at = lab.seconds, newest(radio) + radio.lead + radio.max_chunk
            first, end, broken = at, at + 2 * PERIOD + length + 3 * radio.lead, False
            virtual.script(PERIOD + 9001 * number % PERIOD, fault, int(length))
            while (chunk := radio.read()).index < end + 3 * radio.lead:
                broken |= chunk.resync
                while not broken and at < min(chunk.index + 2 * radio.lead, end):
                    radio.send(at, BURST)
                    at += PERIOD
            bursts = [one for one in lab.radiated() if one.band == 0 and one.start_s > began_s]
            rate = radio.sample_rate * (1 + 1e-6 * virtual.ppm)
            sent = np.concatenate([np.arange(one.start_s * rate, one.end_s * rate) for one in bursts])
            outside = np.count_nonzero((sent - sent[0] + EDGE) % PERIOD > SLOT + 2 * EDGE)
            assert outside <= most_spilled(kind, radio.max_chunk), length
            assert len(sent) > SLOT and at > first + PERIOD
