"""Input beyond a limit is refused before it is worked on. benchmarks/limits.py has the seconds and bytes."""

import gzip
import json

import pytest
from support.network import assert_refused


def test_a_table_is_refused_at_its_first_nodes_too_many(cli, tmp_path):
    rows = "".join(f"0,a{n},b,0,5\n" for n in range(6000))
    (tmp_path / "x.csv").write_text(f'time,tx,rx,band,snr_db\n{rows}0,"never closed\n{rows}')
    assert_refused(cli("inspect", "x.csv"), "over 4,096 names under 'tx'")


@pytest.mark.parametrize("name", ["x.csv", "x", "x.csv.gz"])
@pytest.mark.parametrize("row", ["0,a,b,0,5,", "0,1,2,0,5,"])
def test_an_endless_row_is_no_iq(cli, tmp_path, name, row):
    data = ("time,tx,rx,band,snr_db\n" + row * 300_000).encode()
    (tmp_path / name).write_bytes(gzip.compress(data) if name.endswith("gz") else data)
    assert_refused(cli("inspect", name), "line 2", "the limit for a row")


def test_a_market_is_refused_by_its_length(cli, tmp_path):
    (tmp_path / "x.jsonl").write_text('{"direct_db": [' + "1," * 9_000_000 + "never closed")
    assert_refused(cli("match", "x.jsonl"), "2,000,000 values, the limit")


def test_sigmf_is_refused_by_its_count_of_annotations(cli, tmp_path):
    head = json.dumps({"global": {"core:datatype": "cf32_le"}})[:-1]
    (tmp_path / "x.sigmf-meta").write_text(head + ', "annotations": [' + "{}," * 2_100_000 + "never closed")
    assert_refused(cli("inspect", "x.sigmf-meta"), "over 2,000,000 captures, annotations")


def test_a_row_of_too_many_cells_is_refused(cli, tmp_path):
    (tmp_path / "x.csv").write_text("time,tx,rx,snr\n0,a,b,5" + "," * 5000)
    assert_refused(cli("inspect", "x.csv"), "line 2", "over 4,096 cells")
