"""Results as tables for pandas."""

import csv
import re
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from relaylab.results import tables
from relaylab.results.sweep import SweepResult, SweepRow
from relaylab.testbed import load_run, load_sweep, run, sweep

ROOT = Path(__file__).parents[2]
STORED = ROOT / "tests/stored"
COLUMNS = {"epochs": tables.EPOCH_COLUMNS, "leases": tables.LEASE_COLUMNS, "links": tables.LINK_COLUMNS}


def types(table):
    return [(name, str(kind)) for name, kind in table.dtypes.items()]


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    settings = {"network.secondaries": 2, "frame.symbols": 6000, "frame.per_epoch": 2, "market.algorithm": "fixed"}
    settings["market.leases"] = [{"primary": 0, "secondary": 1, "price": 0.5, "share": 0.8}]
    return run(None, settings, epochs=2, out=tmp_path_factory.mktemp("run"))


def test_the_tables_add_up_to_the_summary(result):
    epochs, leases = result.epochs_table(), result.leases_table()
    assert epochs.user.tolist() == ["PT0", "PT1", "ST0", "ST1"] * 2
    assert epochs.partner.fillna("").tolist() == ["ST1", "", "", "PT0"] * 2
    sums = epochs.groupby("user")[["delivered_bits", "packets_sent", "packets_lost"]].sum()
    assert sums.to_numpy().tolist() == [[u.delivered_bits, u.packets_sent, u.packets_lost] for u in result.users]
    assert epochs[epochs.side == "primary"].goodput_bps.sum() / 2 == pytest.approx(result.primary_goodput_bps)
    assert leases[["epoch", "primary", "secondary", "price", "share"]].to_numpy().tolist() == [
        [epoch, 0, 1, 0.5, 0.8] for epoch in (0, 1)
    ]
    assert leases.primary_promised_rate.mean() == pytest.approx(result.users[0].promised_rate)
    assert leases.secondary_delivered_bits.sum() == result.secondary_bits > 0


def test_the_links_are_those_of_the_capture(result):
    links = result.links_table()
    with (result.run_dir / "links.csv").open() as file:
        rows = [
            (row["tx"], row["rx"], int(row["band"]), float(row["snr_db"] or "-inf")) for row in csv.DictReader(file)
        ]
    heard = links.snr_db.mask(links.bound.fillna("") == "floor", float("-inf"))
    assert list(zip(links.tx, links.rx, links.band, heard, strict=True)) == rows
    assert links.kind.value_counts().to_dict() == {"direct": 4, "first_hop": 8, "second_hop": 8, "own": 8}


@pytest.mark.parametrize("name", COLUMNS)
def test_columns_are_the_same_for_new_old_and_empty_runs_and_are_in_the_docs(result, name):
    new, old = (getattr(one, f"{name}_table")() for one in (result, load_run(STORED / "run-1")))
    empty = getattr(tables, f"{name}_table")([])
    assert types(new) == types(old) == types(empty) == list(COLUMNS[name].items())
    assert len(old) > len(empty) == 0
    documented = re.findall(r"`(\w+)`", (ROOT / "docs/results.md").read_text("utf-8").partition("## Tables")[2])
    assert {column.removeprefix("primary_").removeprefix("secondary_") for column in new} <= set(documented)


def test_an_old_run_has_no_count_of_packets_rather_than_zero():
    old = load_run(STORED / "run-1")
    epochs = old.epochs_table()
    assert epochs.packets_sent.isna().all()
    assert {user.packets_sent for user in old.users} == {None}
    assert epochs.delivered_bits.sum() == old.primary_bits + old.secondary_bits


def test_a_sweeps_runs_average_to_its_points(tmp_path):
    over = {"market.fairness": [False, True], "market.budget": [1, 2.5], "market.algorithm": ["paper"]}
    new = sweep(None, over, runs=2, epochs=5, workers=1, out=tmp_path)
    for result in (new, load_sweep(STORED / "sweep-1")):
        points, runs = result.points_table(), result.runs_table()
        means = runs.groupby([*result.grid, "metric"], sort=False).value.mean()
        assert means.tolist() == pytest.approx(points["mean"].tolist())
        assert points["mean"].tolist() == [row.mean for row in result.rows]
        assert types(replace(result, rows=()).points_table()) == types(points)
    assert types(new.points_table())[:3] == list(zip(over, ("boolean", "float64", "string"), strict=True))


def test_a_campaigns_condition_without_leases_leaves_its_keys_numeric():
    rows = tuple(SweepRow({"market.budget": value}, "outage", 1, 0.0, *[None] * 5) for value in (2, "no lease"))
    table = SweepResult(Path(), "campaign", "complete", "radio", {"market.budget": [2]}, 1, rows, ()).points_table()
    assert (table["market.budget"].fillna(-1).tolist(), table.no_lease.tolist()) == ([2, -1], [False, True])


def test_without_pandas_a_table_says_what_to_install(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        result.epochs_table()
