"""What nodes expect of their links, and what they then send and sign for."""

from types import SimpleNamespace

import numpy as np
import pytest
from support.network import CONTINUOUS, assert_leases_are_the_in_memory_ones, simulate

from relaylab.nodes.outlook import Outlook
from relaylab.nodes.plan import Plan
from relaylab.nodes.roles.forecasts import Forecasts
from relaylab.testbed import load_scenario

pytestmark = pytest.mark.usefixtures("no_charts")
LINK, IDLE = ("PT0", 0), ("ST1", 0)
SLOW = CONTINUOUS | {"air.turnaround_ms": 100}


class Stint(SimpleNamespace):
    __eq__, __hash__ = object.__eq__, object.__hash__


def rayleigh_db(rng, doppler_hz, mean_db):
    shifts, phases = doppler_hz * np.cos(rng.uniform(0, np.pi, 64)), rng.uniform(0, 2 * np.pi, 64)
    return lambda at_s: mean_db + 20 * np.log10(abs(np.exp(1j * (2 * np.pi * shifts * at_s + phases)).sum()) / 8)


def learn(doppler_hz, seed, epochs=30):
    """For each epoch: the last sounding, the outlook, and the SNRs that its lease then met."""
    schedule, rng = Plan(load_scenario(None, SLOW)).schedule, np.random.default_rng(seed)
    forecasts, snr_db, found = Forecasts(20), rayleigh_db(rng, doppler_hz, 12), []
    for epoch in range(epochs):
        forecasts.next_epoch()
        outlook, stint = forecasts.outlook(LINK, last_db := snr_db(2.0 * epoch)), Stint(schedule=schedule)
        slots_db = [snr_db(2.0 * epoch + 1.8 + frame / 24) + rng.normal(0, 0.2) for frame in range(48)]
        for slot_db in slots_db:
            forecasts.hear_slot(LINK, stint, slot_db)
        found.append((last_db, outlook, np.array(slots_db)))
    return forecasts, found[10:]


def test_a_still_link_is_taken_for_its_last_estimate():
    assert all(outlook == Outlook(last_db) for last_db, outlook, _ in learn(0, 1)[1])


def test_a_quick_link_is_taken_for_its_mean_with_the_spread_of_rayleigh_fading():
    for _, outlook, _ in learn(2, 1)[1]:
        assert outlook.mean_db == pytest.approx(12 - 2.5, abs=2) and outlook.spread_db == pytest.approx(5.57, abs=1.2)


@pytest.mark.parametrize("doppler_hz", [0.01, 0.03, 0.1, 1])
def test_at_any_pace_it_is_about_as_good_as_the_better_of_those_two(doppler_hz):
    errors = [
        [np.mean((slots_db - guess) ** 2) for guess in (outlook.mean_db, last_db, 12 - 2.5)]
        for seed in range(8)
        for last_db, outlook, slots_db in learn(doppler_hz, seed)[1]
    ]
    predicted, last, mean = np.sqrt(np.mean(errors, axis=0))
    assert predicted < 1.15 * min(last, mean) and predicted < 0.85 * max(last, mean)


def test_a_link_without_data_has_the_pace_of_the_nodes_others_or_of_its_neighbours():
    idle = Forecasts(20)
    assert idle.outlook(IDLE, 10).spread_db == 0 and learn(2, 1)[0].outlook(IDLE, 10).spread_db > 5
    idle.hear_others([7.9])
    assert idle.outlook(IDLE, 14).spread_db > 5 and idle.drift_db is None


def test_with_retries_the_first_rate_is_bolder_and_the_link_is_worth_more():
    link, (without, eight) = (
        Outlook(12, 5.6),
        (Plan(load_scenario(None, SLOW | {"modem.retransmissions": n})) for n in (0, 8)),
    )
    timid, bold = without.phy.bets.alone(link), eight.phy.bets.alone(link)
    assert timid.rate.index < bold.rate.index and timid.steady_db < bold.steady_db < (12,)
    # Without retries, the goodput is the rate times the chance that a Rayleigh link is over its threshold.
    best = max(
        rate.bits_per_symbol * np.exp(-(10 ** ((rate.threshold_db - 14.5) / 10))) for rate in without.phy.code.rates
    )
    assert without.phy.code.choose_rate(timid.steady_db[0], 1).bits_per_symbol == pytest.approx(best, rel=0.08)


@pytest.mark.parametrize("fading", ["none", "static", "block"])
def test_where_an_estimate_holds_for_its_lease_predicting_changes_nothing(tmp_path, fading):
    settings = {"channel.fading": fading, "air.turnaround_ms": 10, "frame.symbols": 4000, "channel.oscillator_ppm": 2}
    result = simulate(tmp_path, settings, "small", epochs=5)
    assert not any("spread_db" in one for record in result.records() for one in record["estimates"])


@pytest.mark.long
def test_on_a_quick_channel_leases_deliver_what_they_promise(tmp_path):
    settings = {"channel.fading": "doppler", "channel.doppler_hz": 3, "air.turnaround_ms": 100, "control.snr_db": 45}
    result = simulate(tmp_path, settings, "small", epochs=16)
    assert_leases_are_the_in_memory_ones(result)
    assert result.leased_share == 1 and result.primary_loss < 0.01 and result.secondary_loss < 0.01
    for user in result.users:
        assert user.delivered_rate == pytest.approx(user.promised_rate, rel=0.15)
