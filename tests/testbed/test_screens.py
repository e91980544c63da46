"""Each command ends on one screen, with its answer first."""

import re
import textwrap

import numpy as np
import pytest

from relaylab.report.run_map import _apart
from relaylab.testbed import load_run

pytestmark = pytest.mark.usefixtures("no_charts")
QUICK = ("--level", "packet", "--epochs", "3")


def screen(done):
    """Its lines at 80 columns. No table is wider."""
    assert done.returncode == 0, done.stderr
    lines = done.stdout.splitlines()
    assert max(len(line) for line in lines if "──" in line) <= 80
    return [part for line in lines for part in textwrap.wrap(line, 80, break_long_words=False) or [""]]


def test_a_run_has_its_answer_and_then_a_row_for_each_user(cli, tmp_path):
    lines, result = screen(cli("run", *QUICK, "--out", "a")), load_run(tmp_path / "a")
    gain = result.primary_goodput_bps / result.alone_goodput_bps
    assert f"got {result.primary_goodput_bps / 1e3:.1f} kbit/s: {gain:.1f} times" in " ".join(lines[:2])
    rows = {cells[0]: cells[1:3] for line in lines if re.match(r"[PS]T\d ", line) for cells in [line.split()]}
    assert rows == {user.name: [str(user.leases), f"{user.goodput_bps / 1e3:.1f}"] for user in result.users}
    assert len(lines) <= 20 and lines[-2].endswith("report.html")
    assert "where the rate went" in cli("run", *QUICK, "--details").stdout


def test_a_large_network_has_its_totals(cli, tmp_path):
    large = ("--set", "network.primaries=4", "--set", "network.secondaries=9", "--set", "market.algorithm=proxy")
    lines = screen(cli("run", *QUICK, *large, "--out", "a"))
    (row,) = (line.split() for line in lines if line.startswith("4 primaries"))
    assert row[3] == f"{load_run(tmp_path / 'a').primary_goodput_bps / 1e3:,.1f}" and len(lines) <= 16


def test_notes_that_do_not_fit_are_counted(cli, tmp_path):
    troubles = ("--set", "control.extra_loss=0.6", "--set", "channel.fading=doppler", "--set", "behaviour.ST2.relays=0")
    lines = screen(cli("run", "--level", "packet", *troubles, "--out", "a"))
    text, notes = " ".join(lines), load_run(tmp_path / "a").notes
    shown = sum(note in text for note in notes)
    assert all(note in text or "under half" in note for note in notes)
    assert 0 < shown < len(notes) and f"It has {len(notes) - shown} more note" in text and len(lines) <= 28


def test_a_sweep_of_two_keys_is_one_table(cli):
    lines = screen(cli("sweep", "when-leasing-pays", "--runs", "2", "--epochs", "5", "--workers", "1"))
    assert len(lines) <= 24 and sum(line.count("±") == 4 for line in lines) == 6


def test_link_opens_with_its_conclusion(cli):
    lines = screen(cli("link", "--packets", "4", "--protocol", "direct,af", "--snr-db", "-20,40"))
    assert lines[0] == "At -20 dB, direct lost 4 of 4 packets, af lost 4 of 4 packets."
    assert ["-20", "100%", "100%"] in [line.split() for line in lines] and len(lines) <= 14


def test_the_map_parts_only_nodes_that_cover_each_other():
    points = _apart(np.array([[0.0, 0], [0, 0], [0, 1], [100, 0]]))
    gaps = np.linalg.norm(points[:3, None] - points[:3], axis=-1)[np.triu_indices(3, 1)]
    assert 9.9 < gaps.min() <= gaps.max() < 20 and points[3] == pytest.approx([100, 0], abs=0.02)


def test_the_reason_for_no_lease_and_the_worst_flow_are_never_left_out(cli, tmp_path):
    (tmp_path / "f.bin").write_bytes(bytes(99))
    flows = [f"traffic.{name}={{kind='poisson', rate_bps=2e3}}" for name in ("PT0", "PT1", "ST2")]
    settings = [*flows, "traffic.ST3.file=f.bin", "market.secondary_min_rate=500", "channel.echo_db=-3"]
    text = " ".join(screen(cli("run", *QUICK, *(part for one in settings for part in ("--set", one)))))
    assert "packet level. Nothing was leased." in text and "Primary 0 can spare no share" in text
    assert "ST3's flow delivered 0 of 99 bytes" in text and "ignores channel.echo_db" in text
