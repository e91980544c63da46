"""What a reader of a link test must know of its scenario."""

from collections.abc import Iterator

from ..channels.models import make_channel
from ..channels.remarks import channel_remarks, has_taps
from ..config.scenario import Scenario
from ..protocol.link_plan import BAND, DESTINATION, SOURCE
from .link_request import HOP_NAMES, at_snr

# Rayleigh fading is this far over its mean once in 20,000 packets.
_PEAK_DB = 10.0


def link_remarks(given: Scenario, used: Scenario, strongest_db: float, simulated: bool) -> Iterator[str]:
    """``used`` is what the test kept of the ``given`` scenario."""
    if dropped := [name for name, there in (("[[events]]", given.events), ("[behaviour]", given.behaviour)) if there]:
        yield f"A link test leaves out the scenario's {' and '.join(dropped)}; `relaylab run` follows them."
    yield from channel_remarks(used)
    channel, louder = (make_channel(at_snr(used, snr_db, dict.fromkeys(HOP_NAMES, 0.0))) for snr_db in (0, 10))
    if channel.snr(BAND, SOURCE, DESTINATION, 0.0) == louder.snr(BAND, SOURCE, DESTINATION, 0.0) > 0:
        yield f"{used.channel.fading} gives its gains outright, so the points' SNRs have no effect."
    if simulated and has_taps(channel):
        yield (
            "The outage event counts all the energy of the taps. Errors beyond it are what the equaliser loses: it is "
            "linear, so a notch in the band lifts the noise, and a tap over four symbols from the strongest may stay."
        )
    if simulated and strongest_db + _PEAK_DB > (clipping_db := 3 - used.channel.noise_dbfs):
        yield f"Receivers clip at an SNR of about {clipping_db:g} dB; lower channel.noise_dbfs for more room."
