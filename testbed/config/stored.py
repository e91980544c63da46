"""A stored folder is data: it may have come from anybody. What it asks of this computer needs the user's consent."""

import os
import shutil
from collections.abc import Iterator
from filecmp import cmp
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from ...matching.plugins import code_file
from ..errors import InputError
from .loading import ScenarioSource, Settings, given_keys, load_scenario, parse_settings, stored_folder
from .scenario import Scenario, named_code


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
        if file and not _is_within(file, folder):
            yield key, "files", f"read {file!r}"
    for sender, flow in scenario.traffic.items():
        for name, end in flow.model_dump(include={"udp_in", "udp_out", "tun_in", "tun_out"}, exclude_none=True).items():
            yield f"traffic.{sender}.{name}", "ports", f"open the {'port' if 'udp' in name else 'interface'} {end}"
    for place, folders, names in os.walk(folder):
        for path in (Path(place, name) for name in (*folders, *names)):
            if path.is_symlink() and not _is_within(path, folder):
                yield f"its link {str(path.relative_to(folder))!r}", "files", f"read {os.path.realpath(path)!r}"


def _is_within(path: str | Path, folder: Path) -> bool:
    return Path(os.path.realpath(path)).is_relative_to(os.path.realpath(folder))


def check_consent(source: ScenarioSource, scenario: Scenario, settings: Settings, consent: Consent | None) -> None:
    """Refuses what ``scenario`` has from a folder, and not from the user's own ``settings``.

    Without a ``consent`` the command has no such options.
    """
    if (folder := stored_folder(source)) is None:
        return
    own = given_keys(settings)
    asked = [one for one in _asked(scenario, folder) if one[0].lower() not in own and not getattr(consent, one[1], 0)]
    if asked:
        options = " ".join(dict.fromkeys(f"--{option}" for _, option, _ in asked))
        what = ", ".join(f"{words} ({key})" for key, _, words in asked[:5]) + ", and more" * bool(asked[5:])
        mend = f"add {options}" if consent is not None else f"give --scenario {folder / 'scenario.toml'}"
        raise InputError(f"{folder} is a stored folder, and asks to {what}; if you trust it, {mend}")


def load_as_data(source: ScenarioSource, settings: Settings = (), *, seed: int | None = None) -> Scenario:
    """For a command that has no options of consent."""
    scenario = load_scenario(source, settings := parse_settings(settings), seed=seed)
    check_consent(source, scenario, settings, None)
    return scenario


def keep_code(scenario: Scenario, folder: Path) -> None:
    """Copies each file of a user's code to code/KEY/, so that the folder tells what was run."""
    for key, spec in named_code(scenario).items():
        file = code_file(spec)
        (folder / "code" / key).mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, folder / "code" / key / file.name)


def kept_code(source: ScenarioSource, scenario: Scenario, settings: Settings) -> dict[str, str]:
    """Settings that name a folder's own copy of each file of code that has since gone or changed."""
    folder, own, kept = stored_folder(source), given_keys(settings), {}
    for key, spec in named_code(scenario).items() if folder else ():
        file, _, name = spec.rpartition(":")
        # The folder may be from a system with the other separator.
        copy = Path(folder or "", "code", key, PureWindowsPath(file).name)
        if key.lower() not in own and copy.is_file() and not (Path(file).is_file() and cmp(file, copy, shallow=False)):
            kept[key] = f"{copy.resolve()}:{name}"
    return kept
