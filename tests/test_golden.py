"""Seeded runs in every world, with every algorithm and relay protocol, against what they gave before.

After a change that is meant to move them, `python tests/test_golden.py` writes them again; read the difference.
"""

import json
import sys
import tempfile
from pathlib import Path

import pytest
from support.network import simulate

from relaylab.testbed import replay, run, sweep

GOLDEN = Path(__file__).with_name("golden")
EXAMPLE = Path(__file__).parents[1] / "examples" / "adaptive_step.py"
SMALL = {"network.secondaries": 3, "frame.symbols": 10_000, "frame.per_epoch": 2, "epochs": 3}
DF = {"relay.protocol": "df", "relay.tau": 0.6}
SIMULATED = {
    "paper-af": {},
    "proxy-df": DF | {"market.algorithm": "proxy", "market.rates": "shannon", "seed": 1},
    "central-df-wire": DF | {"market.algorithm": "central", "control.transport": "zmq", "seed": 2},
    "random-partial": {"market.algorithm": "random", "market.knowledge": "partial", "seed": 3},
    "own-algorithm": {"market.algorithm": f"{EXAMPLE}:AdaptiveStep", "seed": 4},
    "fair-lossy": {"market.algorithm": "proxy", "market.fairness": True, "control.extra_loss": 0.3, "seed": 5},
    "doppler-echo": DF | {"market.knowledge": "partial", "channel": {"fading": "doppler", "echo_db": -10}, "seed": 6},
    "no-lease": {"network.secondary_snr_db": -20, "channel.fading": "static"},
}


def of_run(result):
    summary = {key: value for key, value in result.to_json().items() if key not in ("run_dir", "wall_seconds")}
    files = {name: (result.run_dir / name).read_text().splitlines() for name in ("ledger.csv", "links.csv")}
    return [summary, {name: len(lines) for name, lines in files.items()}, *result.records()]


def with_a_file(folder):
    (folder / "note.txt").write_text("relay " * 2000)
    settings = SMALL | {"market.algorithm": "proxy", "traffic.PT0.file": str(folder / "note.txt")}
    return simulate(folder, settings, record=True)


def on_virtual_radios(folder):
    """The noise that a radio meets depends on when its process starts, so only what that does not move is kept."""
    # The direct link is measured to 0.3 dB. Here it lies 1.5 dB from the nearest SNR at which its rate changes.
    # The LDPC ladder's steps are too close for that.
    settings = {"frame.per_epoch": 4, "network.links.PT0-PR0": -2.2, "modem.code": "convolutional"}
    result = run("small", settings, epochs=2, lab="virtual", out=folder / "run")
    kept = ("finished", "leases", "rounds", "offers", "air_seconds", "lease_violations", "sync", "trace")
    records = [
        {key: record[key] for key in kept} | {"bits": [u["delivered_bits"] for u in record["primaries"]]}
        for record in result.records()
    ]
    radios = {name: sorted(radio) for name, radio in sorted(result.details["radios"].items())}
    return [[result.world, result.notes, result.faults, sorted(result.details)], radios, *records]


def swept(folder, level):
    over, counts = {"relay.protocol": ["af", "df"]}, {"runs": 2, "epochs": 50 if level == "model" else 1, "workers": 1}
    return sweep(None, over, SMALL, level=level, out=folder / "sweep", **counts).to_json()["rows"]


CASES = {
    name: lambda folder, s=settings: of_run(simulate(folder, SMALL | s, baselines="within"))
    for name, settings in SIMULATED.items()
}
CASES |= {
    "lost-timekeeper": lambda folder: of_run(
        simulate(
            folder,
            SMALL | {"market.algorithm": "proxy", "network.timekeeper": "SR1", "epochs": 5},
            prepare=lambda simulator: (simulator.outage("SR1", 0.2, 0.5), simulator.outage("ST0", 1.2, 0.1)),
        )
    ),
    "file": lambda folder: of_run(with_a_file(folder)),
    "replay-iq": lambda folder: of_run(replay(with_a_file(folder).run_dir, out=folder / "again")),
    "replay-radio": lambda folder: of_run(
        replay(simulate(folder, SMALL).run_dir, DF, level="radio", epochs=4, out=folder / "again")
    ),
    "replay-model": lambda folder: of_run(replay(simulate(folder, SMALL).run_dir, level="model", out=folder / "again")),
    "lab": on_virtual_radios,
    "sweep-model": lambda folder: swept(folder, "model"),
    "sweep-radio": lambda folder: swept(folder, "radio"),
}


def lines_of(name, folder):
    """With this computer's paths taken out."""
    lines = [json.dumps(part, separators=(",", ":")) for part in CASES[name](folder)]
    paths = [*map(str, folder.iterdir()), str(folder), str(EXAMPLE.parent)]
    for path in sorted(paths, key=len, reverse=True):
        lines = [line.replace(path, "…") for line in lines]
    return lines


def alike(found, golden, where=""):
    """Another processor may round an estimate the other way."""
    assert type(found) is type(golden), where
    if isinstance(golden, dict):
        assert found.keys() == golden.keys(), where
        for key, value in golden.items():
            alike(found[key], value, f"{where}.{key}")
    elif isinstance(golden, list):
        assert len(found) == len(golden), where
        for index, value in enumerate(golden):
            alike(found[index], value, f"{where}[{index}]")
    elif isinstance(golden, float):
        decibels = "_db" in where
        assert found == pytest.approx(golden, abs=0.011 if decibels else 1e-9, rel=0 if decibels else 2e-3), where
    else:
        assert found == golden, where


@pytest.mark.parametrize("name", CASES)
def test_a_seeded_run_gives_what_it_gave(name, tmp_path, no_charts, request):
    if name == "lab":
        request.getfixturevalue("pluto_library")
    golden = (GOLDEN / f"{name}.jsonl").read_text(encoding="utf-8").splitlines()
    alike(list(map(json.loads, lines_of(name, tmp_path))), list(map(json.loads, golden)), name)


if __name__ == "__main__":
    GOLDEN.mkdir(exist_ok=True)
    for name in sys.argv[1:] or CASES:
        with tempfile.TemporaryDirectory() as folder:
            (GOLDEN / f"{name}.jsonl").write_text("\n".join(lines_of(name, Path(folder))) + "\n", encoding="utf-8")
