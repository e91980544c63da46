"""Finds a scenario, applies the user's changes to it, and writes one out."""

import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from copy import deepcopy
from pathlib import Path
from typing import Any

import tomli_w

from ..common.errors import InputError
from ..common.stored import check_format
from ..common.toml import check_nesting, parse_toml, read_toml, tidy, validate
from ..matching import Algorithm
from . import migrations
from .events import SIGNALS, within
from .keys import SCENARIO_FORMAT, Scenario, link_ends
from .network import node_names

Settings = Mapping[str, Any] | Iterable[str]
ScenarioSource = Scenario | str | os.PathLike[str] | None


def shipped(kind: str) -> dict[str, Path]:
    """The "scenarios", "labs" or "profiles" that come with relaylab, by name."""
    folder = Path(__file__).parents[1] / "hardware_configs" / kind
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def parse_value(text: str, origin: str = "a value") -> Any:
    """A TOML value; anything else is a string that needs no quotes."""
    text = text.strip()
    try:
        return parse_toml(f"value = {text.lower() if text.lower() in ('true', 'false') else text}", origin)["value"]
    except InputError:
        raise
    except ValueError:
        return text


def parse_settings(settings: Settings) -> dict[str, Any]:
    parsed = dict(settings.items()) if isinstance(settings, Mapping) else _parse_texts(settings)
    for key, value in parsed.items():
        if isinstance(value, Algorithm):
            raise InputError(
                f"{key} is stored with the run, so give the algorithm a name in a file, and set file.py:name"
            )
        check_nesting(value, f"--set {key!s:.60}", str(key))
    return parsed


def _parse_texts(settings: Iterable[str]) -> dict[str, Any]:
    parsed = {}
    for setting in [settings] if isinstance(settings, str) else settings:
        key, equals, text = setting.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {setting}: write it as section.key=value, such as market.algorithm=proxy")
        parsed[key.strip()] = parse_value(text, f"--set {key:.60}")
    return parsed


def _merge(base: dict[str, Any], change: Mapping[str, Any]) -> None:
    for key, value in change.items():
        if isinstance(value, Mapping) and isinstance(base.get(key), dict):
            _merge(base[key], value)
        else:
            base[key] = value


def _anchor(data: dict[str, Any], folder: Path) -> None:
    """Makes the files that settings name independent of the working folder."""
    market, traffic = data.get("market"), data.get("traffic")
    named = [(market, "algorithm"), (market, "rates"), (data.get("relay"), "protocol")]
    named.append((data.get("channel"), "fading"))
    for flow in traffic.values() if isinstance(traffic, dict) else ():
        named.append((flow, "kind"))
        if isinstance(flow, dict) and isinstance(file := flow.get("file"), str | os.PathLike) and file:
            flow["file"] = os.path.abspath(folder / os.path.expanduser(file))
    if isinstance(behaviour := data.get("behaviour"), dict):
        named += [(section, "kind") for section in behaviour.values()]
    for event in events if isinstance(events := data.get("events"), list) else ():
        signal = event.get("signal") if isinstance(event, dict) else None
        if isinstance(signal, str | os.PathLike) and signal and str(signal).strip().lower() not in SIGNALS:
            event["signal"] = os.path.abspath(folder / os.path.expanduser(signal))
    for section, key in named:
        if isinstance(section, dict) and isinstance(spec := section.get(key), str):
            file, _, name = spec.rpartition(":")
            if file.endswith(".py") and (folder / file).is_file():
                section[key] = f"{(folder / file).resolve()}:{name}"


def _change_event(data: dict[str, Any], entry: int, key: str, value: Any) -> None:
    """For a setting such as events.0.power_db."""
    events = data.get("events")
    if not isinstance(events, list | tuple) or entry >= len(events) or not isinstance(events[entry], dict):
        raise InputError(f"--set events.{entry}.{key}: the scenario has no such event; they count from 0")
    change = tidy(Scenario, {"events": [{}] * entry + [{key: deepcopy(value)}]}, "--set")
    _anchor(change, Path())
    events[entry].update(change["events"][entry])


def _as_tables(key: str, value: Any) -> dict[str, Any]:
    for step in reversed(key.split(".")):
        value = {step.strip('"'): value}
    change = tidy(Scenario, deepcopy(value), "--set")
    _anchor(change, Path())
    return change


def _without_those_gone(data: dict[str, Any], changes: Mapping[str, Any], origin: str) -> dict[str, Any]:
    """Where the changes make the network smaller, what the scenario says of the users that go goes with them."""
    asked: dict[str, Any] = {}
    for key, value in changes.items():
        if key.lower().startswith("network"):
            _merge(asked, _as_tables(key, value))
    # If the sizes or the scenario are not sound, checking the whole says why.
    with suppress(InputError, KeyError, TypeError, AttributeError):
        sizes = [asked["network"].get(side, math.inf) for side in ("primaries", "secondaries")]
        whole = validate(Scenario, data, origin)
        before = [whole.network.primaries, whole.network.secondaries]
        if (after := list(map(min, before, sizes))) != before:
            kept = node_names(*after)
            traffic = {sender: flow for sender, flow in whole.traffic.items() if sender in kept}
            return resized(whole.model_copy(update={"traffic": traffic}), *after).model_dump()
    return data


def flat_keys(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """The values in nested tables and lists, each with its dotted key."""
    if isinstance(value, Mapping | list | tuple):
        for step, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from flat_keys(item, f"{key}.{step}" if key else str(step))
    else:
        yield key, value


def given_keys(settings: Settings) -> set[str]:
    """Every key that these set, in lower case and with all its sections, such as "traffic.pt0.file"."""

    def leaves(value: Any, key: str) -> Iterator[str]:
        yield key
        inner = value.items() if isinstance(value, Mapping) else enumerate(value) if isinstance(value, list) else ()
        for step, item in inner:
            yield from leaves(item, f"{key}.{step}")

    keys = (leaf for key, value in parse_settings(settings).items() for leaf in leaves(value, str(key)))
    return {re.sub(r'["\] ]', "", key).replace("[", ".").replace("-", "_").lower() for key in keys}


def stored_folder(source: ScenarioSource) -> Path | None:
    """The folder of a run or a sweep, if that is what ``source`` names."""
    if source is None or isinstance(source, Scenario):
        return None
    return Path(source) if _find(source) == Path(source, "scenario.toml") else None


def _find(source: str | os.PathLike[str]) -> Path:
    """A shipped name, given as text, comes before a folder of that name. "./name" and a ``Path`` are the folder."""
    path, names = Path(source), shipped("scenarios")
    if path.is_file():
        return path
    if (path / "scenario.toml").is_file() and not (isinstance(source, str) and source.lower() in names):
        return path / "scenario.toml"
    if str(source).lower() in names:
        return names[str(source).lower()]
    raise InputError(f"{source}: no such scenario file; the shipped ones are {', '.join(names)}")


def load_scenario(
    source: ScenarioSource = None,
    settings: Settings = (),
    *,
    seed: int | None = None,
    epochs: int | None = None,
) -> Scenario:
    """A checked scenario from a file, a shipped one's name, another scenario, or the defaults.

    ``settings`` changes keys: ``{"market.algorithm": "proxy"}`` or ``["market.algorithm=proxy"]``.
    """
    if source is None or isinstance(source, Scenario):
        origin, data = "scenario", {} if source is None else source.model_dump()
    else:
        path = _find(source)
        origin, data = str(source), read_toml(path)
        check_format(data, SCENARIO_FORMAT, origin)
        data = tidy(Scenario, migrations.scenario(data), origin)
        _anchor(data, path.parent)
    changes = parse_settings(settings)
    changes |= {key: value for key, value in (("seed", seed), ("epochs", epochs)) if value is not None}
    others = {}
    for key, value in changes.items():
        if found := re.fullmatch(r"events[.\[](\d{1,9})\]?\.([\w-]+)", key, re.IGNORECASE):
            _change_event(data, int(found[1]), found[2], value)
        else:
            others[key] = value
    data = _without_those_gone(data, others, origin)
    for key, value in others.items():
        _merge(data, _as_tables(key, value))
    check_format(data, SCENARIO_FORMAT, origin)
    return validate(Scenario, data, f"{origin} with the options given" if changes else origin)


def resized(scenario: Scenario, primaries: int, secondaries: int) -> Scenario:
    """The same scenario with fewer users, and without the settings of those that went."""
    kept, data = set(node_names(primaries, secondaries)), scenario.model_dump()
    network, market = data["network"], data["market"]
    network |= {
        "primaries": primaries,
        "secondaries": secondaries,
        "timekeeper": network["timekeeper"] if network["timekeeper"].upper() in kept else "auto",
        "positions": {name: place for name, place in network["positions"].items() if name.upper() in kept},
        "power_db": {name: power_db for name, power_db in network["power_db"].items() if name in kept},
        "links": {
            key: value[:primaries] if isinstance(value, list) else value
            for key, value in network["links"].items()
            if set(link_ends(key)) <= kept
        },
    }
    data["behaviour"] = {name: keys for name, keys in data["behaviour"].items() if name in kept}
    for key, count in (("primary_min_rate", primaries), ("secondary_min_rate", secondaries)):
        market[key] = market[key][:count] if isinstance(market[key], tuple) else market[key]
    if leases := market["leases"]:
        market["leases"] = [one for one in leases if one["primary"] < primaries and one["secondary"] < secondaries]
    data["events"] = [event.model_dump() for event in within(scenario.events, kept, primaries)]
    return validate(Scenario, data, "scenario")


def dump_scenario(scenario: Scenario) -> str:
    return tomli_w.dumps(scenario.model_dump(mode="json", exclude_none=True))
