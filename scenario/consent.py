"""A stored folder is data: it may have come from anybody. What it asks of this computer needs the user's consent."""

import logging
import os
import shutil
from collections.abc import Container, Iterable, Iterator
from filecmp import cmp
from hashlib import sha256
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from ..common.errors import InputError
from ..common.folders import is_within, links_out
from ..common.plugins import code_file
from .keys import Scenario, named_code
from .loading import ScenarioSource, Settings, given_keys, load_scenario, parse_settings, stored_folder

Use = tuple[Scenario, Container[str]]
"""A scenario that is to be run, and the keys of it that the user gave."""

_log = logging.getLogger(__name__)


class Consent(NamedTuple):
    """Each is the option of that name."""

    code: bool = False
    files: bool = False
    ports: bool = False


def _asked(scenario: Scenario, folder: Path) -> Iterator[tuple[str, str, str]]:
    """For each thing that it asks for: the key, the option that allows it, and its words."""
    for key, spec in named_code(scenario).items():
        yield key, "code", f"run the code {spec!r}"
    files = {f"traffic.{sender}.file": flow.file for sender, flow in scenario.traffic.items()}
    files |= {f"events.{entry}.signal": event.recording for entry, event in enumerate(scenario.events)}
    for key, file in files.items():
        if file and not is_within(file, folder):
            yield key, "files", f"read {file!r}"
    for sender, flow in scenario.traffic.items():
        for name, end in flow.model_dump(include={"udp_in", "udp_out", "tun_in", "tun_out"}, exclude_none=True).items():
            yield f"traffic.{sender}.{name}", "ports", f"open the {'port' if 'udp' in name else 'interface'} {end}"


def check_consent(source: ScenarioSource, uses: Iterable[Use], consent: Consent | None) -> None:
    """Refuses what the scenarios have from a folder. Without a ``consent`` the command has no such options."""
    if (folder := stored_folder(source)) is None:
        if isinstance(source, str) and Path(source, "scenario.toml").is_file():
            _log.warning("%s is the shipped scenario; for the folder of that name, write ./%s", source, source)
        return
    asked = [one for scenario, own in uses for one in _asked(scenario, folder) if one[0].lower() not in own]
    asked += [(f"its link {str(x)!r}", "files", f"read {os.path.realpath(folder / x)!r}") for x in links_out(folder)]
    if asked := [one for one in dict.fromkeys(asked) if not (consent and getattr(consent, one[1]))]:
        options = " ".join(dict.fromkeys(f"--{option}" for _, option, _ in asked))
        what = ", ".join(f"{words} ({key})" for key, _, words in asked[:5]) + ", and more" * bool(asked[5:])
        mend = f"add {options}" if consent else f"name {folder / 'scenario.toml'} in its place"
        raise InputError(f"{folder} is a stored folder, and asks to {what}; if you trust it, {mend}")


def load_as_data(source: ScenarioSource, settings: Settings = (), *, seed: int | None = None) -> Scenario:
    """For a command that has no options of consent."""
    scenario = load_scenario(source, settings := parse_settings(settings), seed=seed)
    check_consent(source, [(scenario, given_keys(settings))], None)
    return scenario


def _copies(folder: Path, spec: str) -> Path:
    """Where a folder keeps the file of this code. Files from two places may have one name."""
    return folder / "code" / sha256(spec.rpartition(":")[0].encode(errors="replace")).hexdigest()[:8]


def keep_code(scenario: Scenario, folder: Path) -> None:
    """Copies each file of a user's code, so that the folder tells what was run."""
    for spec in named_code(scenario).values():
        file, copies = code_file(spec), _copies(folder, spec)
        copies.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, copies / file.name)


def kept_code(source: ScenarioSource, scenario: Scenario, own: Container[str]) -> dict[str, str]:
    """Settings that name a folder's own copy of each file of code that has since gone or changed."""
    if (folder := stored_folder(source)) is None:
        return {}
    kept = {}
    for key, spec in named_code(scenario).items():
        file, _, name = spec.rpartition(":")
        # The folder may be from a system with the other separator.
        copy = _copies(folder, spec) / PureWindowsPath(file).name
        if key.lower() not in own and copy.is_file() and not (Path(file).is_file() and cmp(file, copy, shallow=False)):
            kept[key] = f"{copy.resolve()}:{name}"
    return kept
