"""Rates that follow what arrives: the SNR after the equaliser, and the margin that losses correct."""

from types import SimpleNamespace

import pytest
from support.network import simulate

from relaylab.modem import CODES
from relaylab.nodes.plan import Plan
from relaylab.nodes.roles.margins import Margins, SlotLosses
from relaylab.testbed import load_scenario, replay

LINKS = {"PT0-PR0": -10, "PT0-ST0": 15, "ST0-PR0": 30, "ST0-SR0": 20, "PT1-PR1": 20}
# PT0 leases to ST0, and PT1 sends directly.
THREE_KINDS = {
    "network": {"secondaries": 1, "links": LINKS},
    "channel.fading": "none",
    "frame": {"symbols": 10_000, "per_epoch": 2},
    "market": {"algorithm": "fixed", "leases": [{"primary": 0, "secondary": 0, "price": 0.5, "share": 0.6}]},
}
TOO_FAST = THREE_KINDS | {"modem.margin_db": -4}
ECHO = {"channel.echo_db": -1, "channel.echo_delay_symbols": 2}


def users(record):
    return [*record["primaries"], *record["secondaries"]]


def delivered_shares(records):
    """Of the relayed primary, the direct one and the secondary."""
    by_user = zip(*map(users, records), strict=True)
    return [sum(u["delivered_bits"] for u in user) / sum(u["sent_bits"] for u in user) for user in by_user]


def course(epochs, rate=10, settings=()):
    """The extra margin after each epoch's (loss, dB over the rate's threshold)."""
    plan = Plan(load_scenario(None, settings))
    margins, rate, found = Margins(plan.phy.code, plan.phy.margin_db), plan.phy.code.rates[rate], []
    for loss, over_db in epochs:
        margins.learn("ST0", 0, rate, loss, rate.threshold_db + over_db)
        margins.next_epoch()
        found.append(margins.extra_db("ST0", 0))
    return found


def test_the_margin_grows_with_losses_up_to_a_limit():
    assert course([(1, -3)] * 7) == [1, 5, 9, 13, 17, 20, 20]
    assert course([(0.5, 0), (0.25, 0), (1, 0)]) == [1, 1.6, 2.6]


def test_the_margin_creeps_back_and_hurries_where_the_slots_have_room():
    lost = [(1, -3)] * 2
    assert course(lost + [(0, 1.5)] * 3) == course(lost + [(None, 0)] * 3) == [1, 5, 4.97, 4.91, 4.82]
    assert course(lost + [(None, 0)] * 18)[-2:] == [0.41, 0]
    assert course(lost + [(0, 0.2)] * 3) == [1, 5, 5, 5, 5]
    assert course([*lost, (0, 15)])[-1] == 0


@pytest.mark.parametrize(("rate", "settings"), [(0, {}), (10, {"modem.rate": "qpsk-1/2"})])
def test_the_margin_stays_where_no_other_rate_can_be_chosen(rate, settings):
    assert course([(1, -3)] * 2, rate, settings) == [0, 0]


def test_only_the_best_slots_of_an_epoch_speak_of_its_rate():
    def slot(snr_db, lost):
        return SimpleNamespace(snr_db=snr_db, retries=(), payloads=[None] * lost + [b"x"] * (7 - lost))

    losses = SlotLosses()
    losses.add(slot(None, 7))
    losses.add_unrelayed(True, relay_decodes=False)
    assert losses.share is None
    losses.add_unrelayed(True, relay_decodes=True)
    assert losses.share == 1 / 7
    for snr_db, lost in ((10, 1), (9, 2), (4, 7)):
        losses.add(slot(snr_db, lost))
    assert (losses.share, losses.snr_db) == (3 / 14, 9.5)


@pytest.mark.parametrize("protocol", ["af", "df"])
def test_every_kind_of_link_finds_a_rate_that_arrives(tmp_path, protocol):
    records = list(simulate(tmp_path, TOO_FAST | {"relay.protocol": protocol}, epochs=12, seed=1).records())
    assert max(delivered_shares(records[:1])) < 0.3
    assert min(delivered_shares(records[8:])) > 0.85
    # And not by giving up: 20 dB carries over five bits a symbol.
    assert max(record["primaries"][1]["delivered_rate"] for record in records[8:]) > 40
    assert 2 < records[-1]["primaries"][0]["extra_margin_db"] < 6
    (direct,) = (e for e in records[-1]["estimates"] if e["rx"] == "PR1" and e["tx"] == "PT1")
    assert direct["snr_db"] == pytest.approx(20, abs=0.5) and 2 < direct["snr_db"] - direct["effective_snr_db"] < 6


def test_both_ends_agree_on_the_rate_whatever_is_lost_and_the_iq_replays(tmp_path, no_charts):
    result = simulate(tmp_path, TOO_FAST | {"control.extra_loss": 0.4, "seed": 16}, epochs=8, record=True)
    heard = [user for record in result.records() for user in users(record) if user.get("slot_snr_db") is not None]
    carried = [user for user in heard if user["slot_snr_db"] > CODES["ldpc"].rate_named(user["rate"]).threshold_db]
    assert len(carried) >= 10 and all(user["delivered_bits"] for user in carried)
    # Epoch 6 lost a report and was sent slowly, which must not undo what the losses before it taught.
    slow, after = (record["primaries"][0] for record in list(result.records())[6:8])
    assert slow["rate"].startswith("bpsk") and after["extra_margin_db"] == pytest.approx(4.8, abs=0.1)
    assert after["delivered_bits"] == after["sent_bits"] > 20_000
    again = replay(result.run_dir, out=tmp_path / "again")
    assert (again.primary_bits, again.secondary_bits) == (result.primary_bits, result.secondary_bits)


@pytest.mark.parametrize(("protocol", "relays"), [("af", 0), ("af", 0.5), ("df", 0.5)])
def test_a_relay_that_withholds_frames_does_not_slow_the_rest(tmp_path, protocol, relays):
    settings = THREE_KINDS | {"relay.protocol": protocol, "behaviour.ST0.relays": relays}
    primaries = [record["primaries"][0] for record in simulate(tmp_path, settings, epochs=3).records()]
    assert [(one["extra_margin_db"], one["delivered_bits"] / one["sent_bits"]) for one in primaries] == [
        (0, relays)
    ] * 3


def test_an_echo_is_priced_and_survived_from_the_first_epoch(tmp_path):
    flat, echo = (
        next(simulate(tmp_path, THREE_KINDS | {"market.rates": "modem"} | more, epochs=1).records())
        for more in ({}, ECHO)
    )
    assert all(e["effective_snr_db"] == e["snr_db"] for e in flat["estimates"])
    assert delivered_shares([echo]) == [1, 1, 1]
    for side in ("primaries", "secondaries"):
        user, unharmed = echo[side][0], flat[side][0]
        assert user["promised_rate"] <= user["delivered_rate"] < unharmed["promised_rate"]
        assert user["delivered_rate"] > 0.5 * unharmed["delivered_rate"]
