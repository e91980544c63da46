"""Runs what the README and the manual tell people to run, each page in a folder of its own."""

import re
import runpy
import shlex
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
from support.labs import process, until

from relaylab.common.toml import _keys
from relaylab.lab.files.schema import LabFile, Profile
from relaylab.testbed import Scenario
from relaylab.testbed.cli.app import build

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
# Unless --full is given, long commands are cut down.
SHORTER = {
    "run": ["--epochs", "1"],
    "sweep": ["--runs", "1", "--epochs", "1", "--workers", "1"],
    "reproduce": ["--markets", "20"],
    "link": ["--packets", "5"],
}


def blocks(page, *kinds):
    found = re.findall(r"(?ms)^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"))
    return [(kind, text) for kind, text in found if kind in kinds]


@pytest.mark.long
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "sh", "python")], ids=lambda page: page.name)
def test_the_commands_and_code_of_a_page_run(page, tmp_path, monkeypatch, cli, size, request):
    monkeypatch.chdir(tmp_path)
    with ExitStack() as servers:
        for kind, text in blocks(page, "sh", "python"):
            if kind == "python":
                exec(text, {})
            for program, *arguments in map(shlex.split, text.splitlines() if kind == "sh" else ()):
                assert program == "relaylab"
                if "virtual" in " ".join(arguments):
                    request.getfixturevalue("pluto_library")
                if arguments[0] == "virtual-lab":
                    servers.enter_context(process(*arguments))
                    until(Path("virtual-lab.toml").exists)
                    continue
                done = cli(*arguments, *size(SHORTER.get(arguments[0], []), []))
                assert done.returncode == 0, (arguments, done.stderr)


@pytest.mark.long
@pytest.mark.usefixtures("no_charts")
def test_the_readme_shows_what_a_run_prints(cli):
    """Another processor's rounding may move an estimate across a threshold, and with it a lease."""
    ((_, shown),), number = blocks(ROOT / "README.md", "text"), r"[-+]?\d[\d,]*\.?\d*"
    texts = [re.sub(r"runs/\S+", "", text).replace("─", "") for text in (shown, cli("run").stdout)]
    assert re.sub(number, "", texts[0]).split() == re.sub(number, "", texts[1]).split()
    wanted, got = ([float(one.replace(",", "")) for one in re.findall(number, text)] for text in texts)
    assert got[:7] == pytest.approx(wanted[:7], rel=0.03) and got == pytest.approx(wanted, rel=0.15, abs=1)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "console")], ids=lambda page: page.name)
def test_commands_for_hardware_and_clusters_have_real_options(page):
    import typer.main

    commands = typer.main.get_command(build()).commands
    lines = [shlex.split(line) for _, text in blocks(page, "console") for line in text.splitlines()]
    for _, name, *arguments in (line for line in lines if line[0] == "relaylab"):
        assert commands[name].make_context(name, arguments).params


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
    for target, anchor in re.findall(r"\]\(([^)#]*)#([^)]+)", page.read_text(encoding="utf-8")):
        headings = re.findall(r"(?m)^#+ (.*)", (page.parent / (target or page.name)).read_text(encoding="utf-8"))
        assert anchor in [re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings], (target, anchor)


@pytest.mark.parametrize(("pages", "model"), [(["scenario", "events"], Scenario), (["lab-file"], LabFile)])
def test_the_reference_names_every_key(pages, model):
    text = "".join((ROOT / "docs" / f"{page}.md").read_text(encoding="utf-8") for page in pages)
    assert [key for key in _keys(model) if not re.search(rf"[`.\[]{key.split('.')[-1]}[`.]", text)] == []


def test_the_table_of_a_profiles_keys_is_the_models():
    text = (ROOT / "docs/lab-file.md").read_text(encoding="utf-8").partition("## Profiles")[2].partition("###")[0]
    defaults = dict(re.findall(r"(?m)^\| `(\w+)` \| (.*?) \|", text))
    needed = {key: field.is_required() for key, field in Profile.model_fields.items()}
    assert {key: default == "Needed" for key, default in defaults.items()} == needed


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("compare_algorithms", "comparison.html"),
        ("many_markets", "proxy: utility 28.4"),
        ("own_rule", "Leased 100%"),
        ("send_a_picture", "Identical: True"),
    ],
)
def test_the_examples(name, words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert words in capsys.readouterr().out


@pytest.mark.long
def test_the_trained_policy_beats_the_built_in_algorithms(tmp_path, monkeypatch, capsys, pluto_library):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["train_a_policy.py", "3", "1", "6"])
    runpy.run_path(str(ROOT / "examples/train_a_policy.py"), run_name="__main__")
    said = capsys.readouterr().out
    kbps = [float(found) for found in re.findall(r"(?m)^  \S+ +([\d.]+) kbit/s", said)]
    assert len(kbps) == 6 and kbps[2] > max(kbps[:2]) and kbps[5] > max(kbps[3:5]) and "virtual" in said


@pytest.mark.long
@pytest.mark.parametrize(
    "script",
    [
        pytest.param(path, id=path.stem, marks=[pytest.mark.realtime] * (path.stem == "paced"))
        for path in sorted((ROOT / "benchmarks").glob("[a-z]*.py"))
    ],
)
def test_the_benchmarks_run(script, need):
    import ctypes.util

    need(ctypes.util.find_library("liquid") and ctypes.util.find_library("iio"), "liquid-dsp and libiio")
    done = subprocess.run([sys.executable, script, "--quick"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert re.search(r"\d\.\d", done.stdout)
