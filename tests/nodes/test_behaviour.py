"""Selfish secondaries, and the primary that learns to shun one."""

import csv
import runpy
from pathlib import Path

import pytest
from support.network import TWO_RELAYS, simulate

from relaylab.nodes.plan import Plan
from relaylab.results.explain.wording import behaviour_table
from relaylab.testbed import InputError, RunError, load_run, load_scenario, match, replay, report, sweep

BASE = TWO_RELAYS | {"market.algorithm": "proxy", "market.rates": "modem"}
SLY = """
from relaylab.testbed import Behaviour

class Sly(Behaviour):
    def relays(self, epoch, history, lease):
        return len(history) < self.options["honest_epochs"]

    def pays(self, epoch, history, lease):
        return self.random.random()

class Broken(Behaviour):
    def relays(self, epoch, history, lease):
        return 1 / 0

class Greedy(Behaviour):
    def pays(self, epoch, history, lease):
        return -1

class Deaf(Behaviour):
    def report_bias_db(self):
        return 0

"""


@pytest.fixture
def kind(tmp_path):
    (tmp_path / "sly.py").write_text(SLY)
    return lambda name: BASE | {"behaviour.ST0.kind": f"{tmp_path / 'sly.py'}:{name}"}


def ledger(result):
    with (result.run_dir / "ledger.csv").open() as file:
        return [(float(row["price"]), float(row["amount"])) for row in csv.DictReader(file)]


def test_what_is_withheld_is_lost_and_what_is_unpaid_is_kept(tmp_path, no_charts, caplog):
    four = BASE | {"frame.per_epoch": 4, "market.secondary_money_weight": 0.5}
    honest = simulate(tmp_path, four, epochs=1)
    result = simulate(tmp_path, four | {"behaviour.st0": {"relays": 0.25, "pays": False}}, epochs=1)
    assert (4 * result.primary_bits, result.secondary_bits) == (honest.primary_bits, honest.secondary_bits) != (0, 0)
    ((price, paid),), (cheat,) = ledger(honest), result.behaviour
    assert paid == price > 0 and ledger(result) == [(price, 0)] and not any(user.payments for user in result.users)
    assert (cheat.name, cheat.frames, cheat.withheld_frames, cheat.unpaid) == ("ST0", 4, 3, price)
    assert (cheat.primary_loss, result.lease_violations, honest.behaviour) == (0.75, 0, ())
    before, after = honest.users[1], result.users[1]
    assert cheat.unpaid_gain == pytest.approx(after.realised_utility - before.realised_utility) == price / 2
    assert after.promised_utility == pytest.approx(before.promised_utility)
    assert any(note.endswith("ST0 cheated, and relayed 1 of 4 frames (behaviour.ST0.relays).") for note in result.notes)
    assert behaviour_table(result)[1] == [["ST0", "1", "3 of 4", f"{price / 2:+.2f}", "+0.00", "75.0%"]]
    assert load_run(result.run_dir).behaviour == result.behaviour
    assert "3 of 4" in report(result.run_dir).read_text(encoding="utf-8")

    list(match(result.run_dir))
    assert "ignores relays and pays" in caplog.text
    modelled = replay(result.run_dir, level="model", out=tmp_path / "model")
    assert any("Model level ignores behaviour" in note for note in modelled.notes)


def test_a_lie_wins_a_lease_that_the_link_cannot_carry(tmp_path):
    result = simulate(tmp_path, BASE | {"network.links.ST1-PR0": 30, "behaviour.ST1.report_bias_db": 15}, epochs=1)
    (record,), (cheat,), liar = result.records(), result.behaviour, result.users[2]
    (measured,) = (e["snr_db"] for e in record["estimates"] if (e["tx"], e["rx"]) == ("PT0", "ST1"))
    assert record["snr_db"]["first_hop"][0][1] == pytest.approx(measured + 15)
    assert (liar.leases, result.primary_bits, cheat.primary_loss) == (1, 0, 1)
    assert cheat.report_gain == pytest.approx(liar.promised_utility) and cheat.report_gain > 0
    assert record["primaries"][0]["shortfall"].startswith("ST1 cheated, and reported its first hop 15 dB too high")


FIXED = {"market.algorithm": "fixed", "market.leases": [{"primary": 0, "secondary": 0, "price": 0.5, "share": 0.6}]}


def away(node):
    return TWO_RELAYS | FIXED | {"network.timekeeper": "SR1", "events": [{"kind": "leave", "node": node, "epoch": 1}]}


def test_a_cheat_that_is_away_from_its_fixed_lease_pays_no_more_than_before(tmp_path, no_charts):
    result = simulate(tmp_path, away("ST0") | {"behaviour.ST0.pays": 0.25}, epochs=2)
    assert [record["secondaries"][0]["served"] for record in result.records()] == [True, False]
    assert ledger(result) == [(0.5, 0.125)] * 2
    assert (result.behaviour[0].leases, result.behaviour[0].unpaid) == (2, 0.75)


def test_a_fixed_lease_without_its_receiver_blames_the_absence(tmp_path, no_charts):
    _, record = simulate(tmp_path, away("PR0") | {"frame.symbols": 4000, "frame.per_epoch": 4}, epochs=2).records()
    assert record["primaries"][0]["packets_sent"] == 0
    assert record["primaries"][0]["shortfall"].startswith("PR0 was away")


def test_a_sweep_shows_what_not_paying_gains(tmp_path, no_charts):
    settings = TWO_RELAYS | FIXED | {"market.secondary_money_weight": 0.5, "epochs": 2}
    result = sweep(None, {"behaviour.ST0.pays": [1, 0]}, settings, runs=1, workers=1, out=tmp_path / "sweep")
    means = {(row.metric, row.point["behaviour.ST0.pays"]): row.mean for row in result.rows}
    assert (means["ST0_unpaid_gain", 1], means["ST0_unpaid_gain", 0], means["ST0_report_gain", 0]) == (0, 0.25, 0)
    assert means["ST0_utility", 0] - means["ST0_utility", 1] == pytest.approx(0.25)


def test_a_class_decides_each_epoch_and_its_run_replays(tmp_path, kind, no_charts):
    settings = kind("Sly") | {"behaviour.ST0.options.honest_epochs": 1}
    result = simulate(tmp_path, settings, epochs=2, record=True)
    assert [record["primaries"][0]["delivered_bits"] > 0 for record in result.records()] == [True, False]
    assert len({paid for _, paid in ledger(result)}) == 2 and all(0 < paid < price for price, paid in ledger(result))
    assert list(result.details["code_digests"]) == ["behaviour.ST0.kind"]
    again = replay(result.run_dir, out=tmp_path / "again", code=True)
    assert (again.behaviour, ledger(again)) == (result.behaviour, ledger(result))


@pytest.mark.parametrize(
    ("name", "cause"),
    [("Broken", r"ZeroDivisionError.*sly.py, line 13"), ("Greedy", r"pays\(\) gave -1"), ("Deaf", r"sly.py, line 20")],
)
def test_a_failing_class_is_blamed(tmp_path, kind, name, cause):
    with pytest.raises(RunError, match=rf"behaviour.ST0.kind .*:{name} failed in epoch 0: .*{cause}"):
        simulate(tmp_path, kind(name), epochs=1)


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("PT0.relays=0.5", "behaviour.PT0: only a secondary's transmitter"),
        ("ST6.pays=false", "from ST0 to ST5"),
        ("ST0.relays=1.5", "behaviour.ST0.relays"),
        ("ST0.pays=2", "behaviour.ST0.pays: give true, false or a share"),
        ("ST0.report_bias_db=nan", "behaviour.ST0.report_bias_db"),
        ("ST0.kind=sly", "file.py:Class"),
        ("ST0.kind=gone.py:Sly", "behaviour.ST0.kind: cannot read"),
        ("ST0.kind=pathlib:Path", "subclass of relaylab.testbed.Behaviour"),
    ],
)
def test_bad_behaviour_is_refused(setting, cause):
    with pytest.raises(InputError, match=cause):
        Plan(load_scenario(None, [f"behaviour.{setting}"]))


def test_a_sweep_at_model_level_does_not_compare_it(tmp_path):
    with pytest.raises(InputError, match=r"behaviour.* at model level"):
        sweep(None, {"behaviour.ST0.relays": [0, 1]}, level="model", out=tmp_path / "sweep")


@pytest.mark.long
def test_the_learner_recovers_most_of_what_proxy_loses(tmp_path, size, no_charts):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "shun_a_cheat.py"))
    cases = example["study"](*size((40, 1), (100, 3)))
    honest, cheated, learner = map(example["goodput_bps"], cases.values())
    print(f"honest {honest:,.0f}, cheated {cheated:,.0f}, learner {learner:,.0f} bit/s")
    assert cheated < honest / 2 and learner - cheated >= 0.8 * (honest - cheated)
    example["draw"](cases, tmp_path / "figure.svg")
    assert f"recovers {(learner - cheated) / (honest - cheated):.0%}" in (tmp_path / "figure.svg").read_text("utf-8")
