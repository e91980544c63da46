"""Recording runs, and replaying runs and link captures."""

import json
import shutil

import numpy as np
import pytest
import sigmf
from hypothesis import given, settings
from hypothesis import strategies as st
from support.network import BRIEF, TWO_RELAYS, assert_refused, assert_sound, simulate

from relaylab.testbed import Cast, InputError, RunError, load_run, match, replay, sweep

pytestmark = pytest.mark.usefixtures("no_charts")
SHEET = """Time;TX;RX;Band;SNR_dB
0;=roof;<b>hall;2;-6,5
0;=roof;door;2;14
0;door;<b>hall;2;18
0;door;desk;2;21
5;=roof;<b>hall;2;-4
5;=roof;door;2;15
5;door;<b>hall;2;
"""
CAST = Cast(primaries=[("=roof", "<b>hall")], secondaries=[("DOOR", "desk")])


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    settings = BRIEF | {"network.secondaries": 2, "control.extra_loss": 0.2}
    return simulate(tmp_path_factory.mktemp("recorded"), settings, epochs=3, record=True)


@pytest.fixture
def sheet(tmp_path):
    (tmp_path / "sheet.csv").write_text(SHEET, encoding="utf-16")
    return tmp_path / "sheet.csv"


def test_a_recording_is_valid_sigmf_annotated_by_slot(recorded):
    assert len(list((recorded.run_dir / "iq").glob("*.sigmf-meta"))) == 9
    file = sigmf.fromfile(str(recorded.run_dir / "iq/PR0"))
    file.validate()
    assert {note["core:label"] for note in file.get_annotations()} >= {
        "beacon",
        "sounding",
        "commit",
        "source",
        "relay",
    }


def test_iq_replay_gives_the_same_estimates_leases_and_bits(recorded, cli, tmp_path):
    summary = json.loads(cli("replay", recorded.run_dir, "--level", "iq", "--json").stdout)
    assert summary["primary_bits"] == recorded.primary_bits > 0 and summary["world"].startswith("replayed IQ")
    assert list(load_run(tmp_path / summary["run_dir"]).records()) == list(recorded.records())
    assert list(replay(recorded.run_dir, epochs=2, out=tmp_path / "two").records()) == list(recorded.records())[:2]


def test_iq_replay_really_runs_the_receivers(recorded, tmp_path):
    copy = shutil.copytree(recorded.run_dir, tmp_path / "copy")
    notes = sigmf.fromfile(str(copy / "iq/PR0")).get_annotations()
    samples = np.memmap(copy / "iq/PR0.sigmf-data", np.complex64)

    def blank(label):
        for note in (note for note in notes if note["core:label"] == label):
            samples[note["core:sample_start"] :][: note["core:sample_count"]] = 0
        samples.flush()

    blank("relay")
    assert replay(copy, out=tmp_path / "a").users[0].delivered_bits < recorded.users[0].delivered_bits
    blank("sounding")
    again = replay(copy, out=tmp_path / "b")
    assert {e["bound"] for record in again.records() for e in record["estimates"] if e["rx"] == "PR0"} == {"floor"}
    assert "no longer hold the samples that were recorded: PR0" in " ".join(again.notes)


def test_an_iq_replay_takes_only_settings_of_the_receiver_and_the_scoring(recorded, cli, tmp_path):
    assert replay(recorded.run_dir, {"estimation.window": 1}, out=tmp_path / "a").primary_bits == recorded.primary_bits
    assert_refused(
        cli("replay", recorded.run_dir, "--set", "market.price_start=0.9"), "market.price_start", "--level radio"
    )
    assert_refused(cli("replay", recorded.run_dir, "--epochs", 9), "3 recorded epochs")


@settings(max_examples=25)
@given(st.sampled_from(["marks.jsonl", "PT0.journal.jsonl"]), st.data())
def test_a_mangled_journal_replays_or_gives_a_typed_error(recorded, tmp_path_factory, name, data):
    path = recorded.run_dir / "iq" / name
    whole = path.read_bytes()
    at = data.draw(st.integers(0, min(len(whole), 1500)))
    path.write_bytes(whole[:at] + data.draw(st.binary(min_size=1, max_size=2)) + whole[at + 1 :])
    try:
        assert replay(recorded.run_dir, epochs=1, out=tmp_path_factory.mktemp("mangled")).epochs == 1
    except (InputError, RunError) as error:
        assert str(error)
    finally:
        path.write_bytes(whole)


def test_a_runs_links_replay_to_its_leases_and_with_another_algorithm(tmp_path):
    original = simulate(tmp_path, BRIEF, epochs=5)
    model = replay(original.run_dir, level="model", out=tmp_path / "model")
    assert [r["leases"] for r in model.records()] == [r["leases"] for r in original.records()]
    assert (model.primary_bits, model.outage, model.details["capture"]["cast_chosen_by"]) == (0, None, "names")
    radio = replay(original.run_dir, {"market.algorithm": "proxy"}, out=tmp_path / "radio")
    assert_sound(radio)
    for ours, theirs in zip(radio.records(), original.records(), strict=True):
        heard = [
            (a["true_db"], b["snr_db"])
            for a, b in zip(ours["estimates"], theirs["estimates"], strict=True)
            if b["bound"] != "floor"
        ]
        assert all(true_db == pytest.approx(snr_db) for true_db, snr_db in heard)


def test_a_typed_sheet_follows_the_stated_rules(sheet, tmp_path):
    result = replay(sheet, level="model", cast=CAST, out=tmp_path / "run")
    first, second = (record["snr_db"] for record in result.records())
    assert (first["direct"], first["own"], second["own"], second["second_hop"]) == ([-6.5], [[21]], [[21]], [[None]])
    assert {key: result.details["capture"][key] for key in ("measured", "filled", "absent")} == {
        "measured": 6,
        "filled": 1,
        "absent": 1,
    }
    assert result.leased_share == 0.5 and "1 (12.5%) filled in" in " ".join(result.notes)
    assert [one.to_json()["leases"] for one in match(result.run_dir)] == [r["leases"] for r in result.records()]
    page = (result.run_dir / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;hall" in page and "<b>hall" not in page


def test_offsets_and_samples_per_symbol_move_the_links(sheet, tmp_path):
    sheet.write_text(SHEET.replace("SNR_dB", "RSSI"))
    cast = Cast(
        **vars(CAST) | {"noise_dbm": 1, "primary_offset_db": -3, "secondary_offset_db": 2, "samples_per_symbol": 10}
    )
    known = next(replay(sheet, level="model", cast=cast, out=tmp_path / "run").records())["snr_db"]
    assert (known["direct"], known["first_hop"], known["own"]) == ([-0.5], [[20]], [[32]])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--primary", "=roof,attic"), "no node 'attic'"),
        (("--primary", "door"), "TX,RX"),
        (("--primary", "door,desk", "--secondary", "door,=roof"), "cast twice"),
        (("--secondary", "door,desk"), "--primary"),
        (("--level", "iq"), "--record"),
        (("--band", "7"), "no band '7'"),
        (("--primary-offset-db", "60"), "direct link is too strong"),
    ],
)
def test_a_bad_cast_is_refused(cli, sheet, options, cause):
    assert_refused(cli("replay", sheet, *options), cause)


def test_a_run_without_iq_says_so(tmp_path):
    with pytest.raises(InputError, match="--record"):
        replay(simulate(tmp_path, TWO_RELAYS, epochs=1).run_dir, level="iq")


@pytest.mark.long
def test_all_utah_rows_replay_with_a_cast_on_which_the_algorithms_differ(shared, tmp_path):
    path = shared / "data/link-traces/utah/basement_listenx_out_1.txt"
    paper, proxy = (
        replay(path, {"market.algorithm": name}, level="model", out=tmp_path / name) for name in ("paper", "proxy")
    )
    differing = sum(a["leases"] != b["leases"] for a, b in zip(paper.records(), proxy.records(), strict=True))
    print(f"Utah: leased {paper.leased_share:.0%}; the algorithms differ in {differing} rows")
    assert paper.epochs == 642 and paper.leased_share >= 0.25 and differing >= 64
    assert paper.details["capture"]["cast"] == proxy.details["capture"]["cast"]
    assert any("selected by a search" in note and "--primary" in note for note in paper.notes)

    # The documented column of a link: channel·90 + tx·9 + rx − (rx > tx).
    tx, rx = (int(paper.details["capture"]["cast"][role]) for role in ("PT1", "PR1"))
    column = np.loadtxt(path)[:, 90 + 9 * tx + rx - (rx > tx)]
    direct = np.array([record["snr_db"]["direct"][1] for record in paper.records()])
    assert np.array_equal(direct[column != 127], column[column != 127] + 95)

    rows = sweep(
        None,
        {"market.knowledge": ["complete", "partial"]},
        capture=path,
        runs=6,
        cast=Cast(measured_fading=True),
        out=tmp_path / "sweep",
    ).rows
    complete, partial = (row.mean for row in rows if row.metric == "utility_share")
    assert complete == pytest.approx(paper.utility_share, abs=0.005) and partial != complete


@pytest.mark.long
@pytest.mark.parametrize(("name", "lack"), [("strasbourg_3", "measured in turn"), ("grenoble_8", "never heard")])
def test_k7_traces_replay_and_say_what_they_lack(shared, tmp_path, name, lack):
    result = replay(
        shared / f"data/link-traces/k7/{name}.k7.gz", BRIEF, scenario="paper", epochs=2, out=tmp_path / "run"
    )
    assert_sound(result)
    assert lack in " ".join(result.notes) and "control band is not from the capture" in " ".join(result.notes)
