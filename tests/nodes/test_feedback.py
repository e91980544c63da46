"""Receivers' receipts, and the histories that they complete."""

from types import SimpleNamespace

import pytest
from support.network import TWO_RELAYS, simulate

from relaylab.common.plugins import load_object
from relaylab.control_channel.codec import Receipt, Report
from relaylab.matching import Algorithm, Lease, LinkSnrs, Market, PastEpoch, load_algorithm, solve
from relaylab.matching.history import KEPT_EPOCHS, pack_newest, unpack_newest
from relaylab.nodes.plan import Plan
from relaylab.nodes.roles.receipts import OwnHistory, Receipts
from relaylab.nodes.roles.stint import Closing, Stint
from relaylab.testbed import load_scenario, match

SNRS = {"direct": [-10], "first_hop": [[10, 10]], "second_hop": [[20, 20]], "own": [[20, 20]]}
SEEN = []


class Watched(Algorithm):
    def __init__(self, terms):
        self.proxy = load_algorithm("proxy", terms)

    def primary(self, view, memory):
        SEEN.append((f"PT{view.index}", view.epoch, view.history))
        return self.proxy.primary(view, memory)

    def secondary(self, view, memory):
        SEEN.append((f"ST{view.index}", view.epoch, view.history))
        return self.proxy.secondary(view, memory)


def in_turn(market, history, memory):
    """Leases to the secondary that it did not have last time."""
    memory["calls"] = memory.get("calls", 0) + 1
    SEEN.append((memory["calls"], history))
    return [Lease(0, 1 - history["PT0"][-1].partner if history["PT0"] else 0, 0.25, 0.75)]


def seen_by(name):
    seen = load_object(f"{__file__}:SEEN")
    seen.clear()
    return {"market.algorithm": f"{__file__}:{name}"}, seen


def test_a_receipt_on_the_wire():
    report = Report((-1.5,), 0, b"\xee", Receipt(1, 3, 700, 12.34))
    assert report.pack().hex() == "0000ff6a" + "01000003" + "000002bc" + "04d2" + "ee"
    assert Report.unpack(report.pack(), 1, True) == report
    assert Receipt(1, 3, 700, 12.34, 0.5).pack().hex() == "01000003" + "800002bc" + "04d2"
    # The longest epoch, at eight bits a symbol, has 200,000,000 bytes.
    largest = Receipt(255, 2**24 - 1, 2**28 - 1, None, 1.0)
    assert Receipt.unpack(largest.pack()) == largest
    schedule = Plan(load_scenario(None)).schedule
    assert [schedule.reports(node)[0].size for node in ("PR0", "ST0", "SR0")] == [31, 11, 24]


def test_receipts_land_on_their_own_epoch_or_nowhere():
    plan = Plan(load_scenario(None, TWO_RELAYS))
    role = SimpleNamespace(name="PT0", schedule=plan.schedule, incarnation=0, epoch=0, power_db=0)
    diary, receipts = OwnHistory(role, 1.0), Receipts(role)

    def go(epoch, arrived, *, lost=False, listening=True, incarnation=0):
        role.epoch, role.incarnation = epoch, incarnation
        report = Report((), receipt=receipts.turn_over()) if listening else None
        diary.hear(None if lost else report)
        diary.begin(1.0)
        diary.count(stint := Stint(role, 3, Closing(plan.schedule)), [10] * 9)
        if listening:
            arrivals = receipts.of(stint)
            arrivals.count([10] * arrived)
            for snr_db in (0, None, 10):
                arrivals.measure(snr_db)

    go(0, 1)
    go(1, 2, lost=True)
    go(2, 3)
    go(3, 4, listening=False)
    go(4, 0)
    go(5, 6)
    go(6, 7)
    # The timekeeper's next life uses the number 6 again, and this time the receiver misses that epoch.
    go(6, 8, listening=False, incarnation=6)
    go(7, 9, incarnation=6)
    go(8, 0, incarnation=6)
    delivered = {past.epoch: past.delivered_packets for past in diary.history}
    assert delivered == {0: None, 1: 2, 2: 3, 3: None, 4: 0, 5: 6, 6: None, 7: 9}
    assert (diary.history[1].sent_bits, diary.history[1].delivered_bits) == (720, 160)
    assert diary.history[1].slot_snr_db == pytest.approx(7.40, abs=0.01)


def test_histories_agree_with_the_scorer_through_lost_reports(tmp_path):
    algorithm, seen = seen_by("Watched")
    lossy = {"control.extra_loss": 0.55, "frame.per_epoch": 2, "behaviour.ST0.relays": 0.75}
    records = list(simulate(tmp_path, TWO_RELAYS | algorithm | lossy, epochs=12).records())
    known, unknown = set(), 0
    for name, epoch, history in seen:
        for past in history:
            record = records[past.epoch]
            user = record["primaries" if name == "PT0" else "secondaries"][int(name[2])]
            assert past.epoch < epoch
            unknown += past.delivered_bits is None
            if user["mode"] == "leased" and user.get("served", True):
                (lease,) = record["leases"]
                assert (past.price, past.share) == (lease["price"], lease["share"])
                assert past.partner == lease["secondary" if name == "PT0" else "primary"]
                assert (past.promised_rate, past.sent_bits) == (pytest.approx(user["promised_rate"]), user["sent_bits"])
                if past.delivered_bits is not None:
                    # The scorer also counts a lone packet that was still under way when the epoch began.
                    before = records[past.epoch - 1]["primaries"][0]
                    lone = before["sent_bits"] - before["delivered_bits"] if before["mode"] == "lone" else 0
                    assert user["delivered_bits"] - past.delivered_bits in {0, lone * (name == "PT0")}
                    share = past.delivered_bits / max(user["delivered_bits"], 1)
                    assert past.delivered_rate == pytest.approx(share * user["delivered_rate"], abs=1e-8)
                    assert past.slot_snr_db == pytest.approx(user["slot_snr_db"], abs=0.02)
                    known.add((name, past.delivered_bits))
    assert unknown and len(known) >= 3 and {name for name, _ in known} >= {"PT0", "ST0"}


def test_a_function_has_memory_and_history_on_the_air_and_in_match(tmp_path):
    algorithm, seen = seen_by("in_turn")
    result = simulate(tmp_path, TWO_RELAYS | algorithm, epochs=3)
    records = list(result.records())
    assert [record["leases"][0]["secondary"] for record in records] == [0, 1, 0]
    calls, history = seen[-1]
    delivered = [record["primaries"][0]["delivered_bits"] for record in records[:2]]
    assert calls == 3 and all(delivered) and [past.partner for past in history["ST1"]] == [None, 0]
    assert [past.delivered_bits for past in history["PT0"]] == delivered
    again = match(result.run_dir, algorithm["market.algorithm"])
    assert [one.to_json()["leases"] for one in again] == [record["leases"] for record in records]


def test_in_memory_a_history_is_bounded_and_knows_no_deliveries():
    market, memory = Market.from_snr(LinkSnrs(**SNRS)), {}
    for epoch in range(KEPT_EPOCHS + 3):
        solve(market, in_turn, epoch=epoch, memory=memory)
    history = SEEN[-1][1]["PT0"]
    promised = market.promise(Lease(0, 1, 0.25, 0.75)).primary_rate
    assert len(history) == KEPT_EPOCHS and unpack_newest(pack_newest(history)) == history[-1]
    assert history[-1] == PastEpoch(epoch=KEPT_EPOCHS + 1, partner=1, price=0.25, share=0.75, promised_rate=promised)


def test_a_released_function_keeps_a_history_of_its_own():
    mine = []

    def released(market, history=mine):
        history.append(market.primaries)
        return []

    solve(Market.from_snr(LinkSnrs(**SNRS)), released, memory={})
    assert mine == [1]
