"""Gives a link capture's nodes their roles. docs/replay.md states each rule that is applied here."""

import math
import os
import re
import shlex
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..common.errors import InputError
from ..common.stored import Json
from ..estimation import LinkCapture, read_capture
from ..matching import LinkBatch, RateModel
from ..scenario.keys import Scenario, blame_named_code
from ..scenario.loading import load_scenario
from ..scenario.network import link_arrays, node_names, powered
from ..sdr import BandPlan
from .paths import CastPaths
from .remarks import followed, in_a_capture
from .role_search import Pair, search_cast, searched_part

Floats = NDArray[np.float64]

_QUANTILES = 64


@dataclass(frozen=True, kw_only=True)
class Cast:
    """How a capture is used. Pairs are (transmitter, receiver); without any, a cast is searched for."""

    primaries: Sequence[Pair] = ()
    secondaries: Sequence[Pair] = ()
    bands: Sequence[str] = ()
    """The capture's band for each primary; by default its first ones."""
    noise_dbm: float = -95.0
    primary_offset_db: float = 0.0
    """Added to every link from a primary's transmitter."""
    secondary_offset_db: float = 0.0
    samples_per_symbol: float = 1.0
    """Es/N0 is a per-sample SNR times this."""
    measured_fading: bool = False
    """With partial knowledge, expect the second hop to vary as it does in the capture."""
    columns: Mapping[str, str] = field(default_factory=dict, hash=False)
    """Headings that are not recognised, as for `read_capture`."""
    tx_dbm: float = 0.0
    """What every node sends, in a capture of paths or losses."""
    apart: bool | None = None
    """Whether senders and receivers are numbered apart. They are then tx0, rx0…, and a relay is "tx2+rx5"."""
    step_s: float | None = None
    """The time between the steps of a capture of paths. With it they move in air time."""


@dataclass(frozen=True, eq=False)
class CastCapture:
    """``snr_db`` is [snapshot, primary's band, tx, rx] over the scenario's nodes, and NaN where a link is absent."""

    scenario: Scenario
    cast: Cast
    snr_db: Floats
    mean_snr_db: Floats | None
    times: Floats
    notes: list[str]
    details: Mapping[str, Json]
    paths: CastPaths | None = None

    @property
    def links(self) -> Floats | CastPaths:
        """What drives a simulated air."""
        return self.paths or self.snr_db

    def part(self, kept: slice) -> "CastCapture":
        snr_db, means = self.snr_db[kept], None if self.mean_snr_db is None else self.mean_snr_db[kept]
        paths = self.paths and replace(self.paths, steps=self.paths.steps[kept], snr_db=snr_db)
        return replace(self, snr_db=snr_db, mean_snr_db=means, times=self.times[kept], paths=paths)

    @property
    def relay_power(self) -> float | str:
        """By how many dB an ST sends stronger than a PT, or why that is not known.

        A survey's nodes are taken to have had one power, so that the offsets tell it. Those of a run had their own.
        """
        roles: Any = self.details["cast"]
        if all(re.fullmatch(r"[PS][TR]\d+", node) for node in roles.values()):
            return "these links come from a run, and do not tell its senders' powers"
        return self.cast.secondary_offset_db - self.cast.primary_offset_db

    def remarks(self, on_simulated_air: bool = False) -> list[str]:
        """The notes of a run on it."""
        if self.paths and on_simulated_air and self.paths.step_s and len(self.times) > 1:
            return [
                *self.notes,
                f"The paths move in air time, a step in {self.paths.step_s:g} s, and after the last step back.",
            ]
        again = f"After its {len(self.times):,} snapshots the capture was repeated from its start."
        held = "Each step of the paths holds for an epoch; with --step-s they move in air time."
        if not on_simulated_air:
            held = "Each step of the paths is an epoch. Only their gains are used, and not their echoes."
        return self.notes + [held] * bool(self.paths) + [again] * (self.scenario.epochs > len(self.times))

    def markets(self, window: int) -> LinkBatch:
        """One for each snapshot. Without the capture's own averages, they run over ``window`` snapshots."""
        network = self.scenario.network
        links = link_arrays(self.snr_db, network.primaries, network.secondaries)
        mean = _running_mean_db(links["second_hop"], window)
        if self.mean_snr_db is not None:
            given = link_arrays(self.mean_snr_db, network.primaries, network.secondaries)["second_hop"]
            mean = np.where(np.isnan(given), mean, given)
        links["second_hop_mean"] = np.where(np.isnan(links["second_hop"]), np.nan, mean)
        return powered(LinkBatch(**{name: values.round(2) for name, values in links.items()}), network.power_db)


def _running_mean_db(snr_db: Floats, window: int) -> Floats:
    def sums(values: NDArray[Any]) -> Floats:
        total = np.cumsum(values, axis=0, dtype=np.float64)
        total[window:] -= total[:-window].copy()
        return total

    heard = np.maximum(sums(~np.isnan(snr_db)), 1)
    return 10 * np.log10(np.maximum(sums(np.nan_to_num(10 ** (snr_db / 10))) / heard, 1e-30))


def _check(cast: Cast) -> None:
    for name in ("primary_offset_db", "secondary_offset_db"):
        if not abs(getattr(cast, name)) <= 100:
            raise InputError(f"--{name.replace('_', '-')} should be within ±100, not {getattr(cast, name)}")
    if not 1 <= cast.samples_per_symbol <= 1e6:
        raise InputError(f"--samples-per-symbol should be from 1 to a million, not {cast.samples_per_symbol}")
    if cast.step_s is not None and not 1e-6 <= cast.step_s <= 1e6:
        raise InputError(f"--step-s should be from a microsecond to a million seconds, not {cast.step_s}")
    if cast.secondaries and not cast.primaries:
        raise InputError("--secondary needs a --primary TX,RX too; give neither to have a cast searched for")
    pairs = [*cast.primaries, *cast.secondaries]
    if any(isinstance(pair, str) or len(pair) != 2 for pair in pairs):
        raise InputError("each primary and secondary is a pair of nodes: TX,RX")
    for tx, _ in pairs:
        if sum(tx == name for pair in pairs for name in pair) > 1:
            raise InputError(f"{tx!r} is cast twice; receivers may share a node, but a transmitter needs its own")


def _spelled(name: str, known: Sequence[str]) -> str:
    alike = [other for other in known if other.casefold() == str(name).strip().casefold()]
    return alike[0] if name not in known and len(alike) == 1 else name


def _named_cast(capture: LinkCapture) -> tuple[list[Pair], list[Pair]]:
    """The roles of a capture that a run wrote, whose nodes are PT0, PR0 and so on."""
    counts = [
        max((n + 1 for n in range(64) for end in "TR" if f"{side}{end}{n}" in capture.nodes), default=0)
        for side in "PS"
    ]
    if not counts[0] or not set(capture.nodes) <= set(node_names(*counts)):
        return [], []
    return [(f"PT{n}", f"PR{n}") for n in range(counts[0])], [(f"ST{n}", f"SR{n}") for n in range(counts[1])]


def _flags(primaries: Sequence[Pair], secondaries: Sequence[Pair]) -> str:
    def cell(name: str) -> str:
        return '"' + name.replace('"', '""') + '"' if "," in name or '"' in name else name

    sides = (("primary", primaries), ("secondary", secondaries))
    return " ".join(f"--{side} {shlex.quote(','.join(map(cell, pair)))}" for side, pairs in sides for pair in pairs)


def _read(path: str | os.PathLike[str], scenario: Scenario, cast: Cast) -> LinkCapture:
    """Paths are heard on the scenario's bands."""
    air, named = scenario.air, [int(band) + 1 for band in map(str, cast.bands) if re.fullmatch(r"\d\d?", band)]
    count = max([len(cast.primaries) or scenario.network.primaries, *named])
    offsets_hz = BandPlan(count, air.symbol_rate, air.band_spacing_hz, air.carrier_hz).offsets_hz
    options: dict[str, Any] = {"columns": cast.columns, "tx_dbm": cast.tx_dbm, "apart": cast.apart}
    capture = read_capture(path, cast.noise_dbm, offsets_hz=offsets_hz, symbol_rate=air.symbol_rate, **options)
    if cast.step_s and not capture._paths:
        raise InputError(f"--step-s is for a capture of paths, and {path} is a table with its own times")
    if capture.is_apart and not cast.primaries:
        raise InputError(
            f"no node of {path} both sends and hears, so give the cast. A relay joins a sender and a receiver, "
            "as in --primary tx0,rx0 --secondary tx1+rx2,rx1"
        )
    wanted = [(pair, ("tx[^+]*", "rx.*")) for pair in cast.primaries]
    wanted += [(pair, (r"tx.*\+rx.*", "rx.*")) for pair in cast.secondaries]
    for pair, forms in wanted if cast.apart else ():
        if not all(re.fullmatch(form, name, re.IGNORECASE) for form, name in zip(forms, pair, strict=True)):
            raise InputError(
                f"{','.join(pair)}: with --apart a primary is a sender and a receiver, and a relay must also hear, "
                "as in --primary tx0,rx0 --secondary tx1+rx2,rx1"
            )
    return capture


def _powers_of_run(links: Path) -> Mapping[str, float]:
    stored = links.with_name("scenario.toml")
    is_a_run = links.name == "links.csv" and links.with_name("epochs.jsonl").is_file() and stored.is_file()
    return load_scenario(stored).network.power_db if is_a_run else {}


def _ends(node: str, capture: LinkCapture) -> tuple[str, str]:
    """What a node sends as, and what it hears as."""
    sender, _, hearer = node.partition("+") if capture.is_apart and "+" in node else (node, "", node)
    return sender, hearer


def cast_capture(
    path: str | os.PathLike[str], scenario: Scenario, cast: Cast | None, rates: Callable[[Scenario], RateModel]
) -> CastCapture:
    cast = cast or Cast()
    _check(cast)
    capture = _read(path, scenario, cast)
    notes = list(capture.notes)
    bands = [_spelled(band, capture.bands) for band in cast.bands]
    bands = bands or [band for band in capture.bands if band.casefold() != "control"] or list(capture.bands)
    gain_db = 0.0 if capture.snr_kind == "es_n0" else 10 * math.log10(cast.samples_per_symbol)
    if capture.snr_kind != "es_n0":
        notes.append(
            f"Es/N0 is the capture's SNR plus {gain_db:.1f} dB (--samples-per-symbol {cast.samples_per_symbol:g})."
        )
    offsets_db = (cast.primary_offset_db + gain_db, cast.secondary_offset_db + gain_db)

    primaries, secondaries = (
        [(_spelled(tx, capture.nodes), _spelled(rx, capture.nodes)) for tx, rx in pairs]
        for pairs in (cast.primaries, cast.secondaries)
    )
    _check(Cast(primaries=primaries, secondaries=secondaries))
    chosen_by, unheard = "user", set[str]()
    if not primaries:
        chosen_by, (primaries, secondaries) = "names", _named_cast(capture)
        unheard = {name for pair in (*primaries, *secondaries) for name in pair} - set(capture.nodes)
    if not primaries:
        with blame_named_code(scenario):
            chosen_by, (primaries, secondaries) = (
                "search",
                search_cast(capture, bands, scenario, offsets_db, rates(scenario)),
            )
        notes.append(
            f"The cast was selected by a search for feasible, contested leases: {_flags(primaries, secondaries)}. "
            "It is the most favourable that was found, so these results are not typical of the capture."
            + f" Only {searched_part(capture)} were searched."
            * bool(searched_part(capture))
        )
    if len(bands) < len(primaries):
        notes.append(
            f"The capture has {len(bands)} band(s) for {len(primaries)} primaries, so primaries share its readings "
            "in turn, as if on separate bands that do not interfere."
        )
    bands = [bands[p % len(bands)] for p in range(len(primaries))]
    nodes = [pair[end] for pairs in (primaries, secondaries) for end in (0, 1) for pair in pairs]
    ends = list(zip(*(_ends(node, capture) for node in nodes), strict=True))
    heard = [node for node in dict.fromkeys(ends[0] + ends[1]) if node not in unheard]
    snapshots = capture.snapshots(heard, list(dict.fromkeys(bands)))
    places = ([-1 if node in unheard else heard.index(node) for node in end] for end in ends)
    index = np.ix_(range(len(snapshots.times)), [snapshots.bands.index(band) for band in bands], *places)
    offset_db = np.where(np.arange(len(nodes)) < 2 * len(primaries), *offsets_db)[:, None].astype(float)
    # The scenario's powers take the place of those that a run's links have in them.
    then, roles = _powers_of_run(Path(path)), node_names(len(primaries), len(secondaries))
    offset_db -= [
        [then.get(node, 0.0) * (role in scenario.network.power_db)] for role, node in zip(roles, nodes, strict=True)
    ]

    def by_role(values: NDArray[Any], absent: Any) -> NDArray[Any]:
        return np.pad(values, [(0, 0), (0, 0), (0, 1), (0, 1)], constant_values=absent)[index]

    snr_db = by_role(snapshots.snr_db, np.nan) + offset_db
    mean_db = None if snapshots.mean_snr_db is None else by_role(snapshots.mean_snr_db, np.nan) + offset_db
    size = len(primaries), len(secondaries)
    filled, absent = (
        sum(int(part.sum()) for part in link_arrays(flags, *size).values())
        for flags in (by_role(snapshots.filled, False), np.isnan(snr_db))
    )
    total = len(snr_db) * size[0] * (1 + 3 * size[1])
    counts = {"measured": total - filled - absent, "filled": filled, "absent": absent}
    notes.append(
        f"Of the cast's {total:,} link values in {len(snr_db):,} snapshots, {counts['measured']:,} were measured, "
        f"{filled:,} ({filled / total:.1%}) filled in from the same link at another time, and {absent:,} absent."
    )

    network = {"primaries": size[0], "secondaries": size[1], "timekeeper": "auto", "positions": {}, "links": {}}
    scenario, unfollowed = followed(scenario, in_a_capture)
    notes += unfollowed
    bare = scenario.model_copy(update={"network": scenario.network.model_copy(update=network)})
    changes: dict[str, Json] = {"channel.fading": "none"}
    if cast.measured_fading:
        changes["market.fading_quantiles_db"] = _fading_quantiles(link_arrays(snr_db, *size)["second_hop"], capture)
    details = {
        "path": capture.path,
        "cast": dict(zip(node_names(*size), nodes, strict=True)),
        "cast_chosen_by": chosen_by,
        "bands": bands,
        "snapshots": len(snr_db),
        "offsets_db": dict(zip(("primary", "secondary"), offsets_db, strict=True)),
        "noise_dbm": cast.noise_dbm,
        **counts,
    }
    paths, times = None, np.arange(len(snr_db), dtype=np.float64) * cast.step_s if cast.step_s else snapshots.times
    if capture._paths:
        details |= {"tx_dbm": cast.tx_dbm, "step_s": cast.step_s}
        first = len(capture.nodes) - len(capture._paths.gains)
        senders, hearers = (
            [0 if node in unheard else capture.nodes.index(node) - skipped for node in end]
            for end, skipped in zip(ends, (0, first), strict=True)
        )
        layers = [capture.bands.index(band) for band in bands]
        paths = CastPaths(layers, senders, hearers, np.arange(len(snr_db)), capture._paths, snr_db, cast.step_s)
    return CastCapture(load_scenario(bare, changes), cast, snr_db, mean_db, times, notes, details, paths)


def _fading_quantiles(second_db: Floats, capture: LinkCapture) -> list[float]:
    """Equally likely levels of the second hops, each about its own mean over the whole capture."""
    about_mean = (second_db - _running_mean_db(second_db, len(second_db))[-1]).ravel()
    if len(second_db) < 2 or np.isnan(about_mean).all():
        raise InputError(f"{capture.path} has too few readings of the second hops for --measured-fading")
    return np.nanquantile(about_mean, (np.arange(_QUANTILES) + 0.5) / _QUANTILES).round(2).tolist()
