import numpy as np
import pytest
from support.modem_channel import through

from relaylab.channels.emulation import EmulatedLinks
from relaylab.nodes.host.emulation import Emulator, emulated_length
from relaylab.nodes.plan import Plan
from relaylab.nodes.requests import Listen
from relaylab.testbed import load_scenario


@pytest.mark.parametrize(
    ("real_db", "wanted_db", "expected_db"), [(38, -4, -4), (38, 25, 25), (20, 15, 15), (10, 20, 10)]
)
def test_a_link_gets_the_wanted_snr_without_bias_and_is_never_strengthened(real_db, wanted_db, expected_db):
    scenario = load_scenario(None, {"channel.fading": "none", "network.links.PT0-PR0": wanted_db})
    plan, rng = Plan(scenario), np.random.default_rng(0)
    emulator, readings = (
        Emulator("PR0", plan.phy, plan.seed, EmulatedLinks(scenario, emulated_length(plan.schedule))),
        [],
    )
    for epoch in range(100):
        window = through(rng, plan.phy.pilot("PT0").samples, real_db, amplitude=0.01)
        heard = emulator.heard(Listen(0, 0, len(window), epoch, "sounding", "PT0"), window)
        readings.append(plan.phy.pilot("PT0").estimate(heard).snr_db)
    assert np.mean(readings) == pytest.approx(expected_db, abs=0.1)
