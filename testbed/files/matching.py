"""Matching alone, on markets from a file."""

import logging
import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ...common.errors import InputError, RunError
from ...common.text import open_bytes, pieces
from ...matching import (
    Algorithm,
    AlgorithmError,
    Market,
    MarketError,
    RateModel,
    blocking_pairs,
    load_algorithm,
    solve,
)
from ...matching.algorithms import traits_of
from ...nodes.pricing import resolve_rates
from ...results.match import Match
from ...results.store import Census
from ...scenario.loading import Settings, parse_settings
from ...scenario.migrations import has_former_prices
from .market_file import MAX_BYTES, LineParser, MarketLine, records

MarketSource = str | os.PathLike[str] | Iterable[Mapping[str, Any]]

_log = logging.getLogger(__name__)


@contextmanager
def _at(origin: str) -> Iterator[None]:
    try:
        yield
    except (MarketError, InputError) as error:
        raise InputError(f"{origin}: {error}") from error
    except AlgorithmError as error:
        raise RunError(f"{origin}: {error}") from error


def _epochs_of(run: Path) -> Iterator[tuple[str, Any]]:
    census = Census(run)
    selfish = former = False
    for origin, record in census.lines():
        users = record.get("secondaries")
        selfish |= isinstance(users, list) and any(isinstance(user, dict) and "behaviour" in user for user in users)
        yield origin, record
        former |= has_former_prices(record)
    if former:
        _log.warning("%s was priced by an earlier relaylab. Today's modem rates may lead to other leases.", run)
    if selfish:
        _log.warning("%s had selfish nodes. Matching takes their reports as made, and ignores relays and pays.", run)
    if not census.present:
        raise InputError(f"there is no market to match. {run} {census.shortfall}")
    if census.shortfall:
        _log.warning("%s %s", run, census.shortfall)


def _records(source: MarketSource) -> Iterator[tuple[str, Any]]:
    if not isinstance(source, str | os.PathLike):
        items = [source] if isinstance(source, Mapping) else source
        yield from ((f"market {number}", record) for number, record in enumerate(items))
    elif str(source) == "-":
        yield from records(pieces(sys.stdin.buffer, "standard input", MAX_BYTES), "standard input")
    else:
        path = Path(source)
        path = path / "epochs.jsonl" if (path / "epochs.jsonl").is_file() else path
        with open_bytes(path, MAX_BYTES) as file:
            of_run = path.name == "epochs.jsonl" and path.with_name("run.json").is_file()
            yield from _epochs_of(path.parent) if of_run else records(pieces(file, path, MAX_BYTES), str(path))


def _changes(settings: Settings) -> dict[str, dict[str, Any]]:
    changes: dict[str, dict[str, Any]] = {"market": {}, "relay": {}}
    for name, value in parse_settings(settings).items():
        section, _, key = name.partition(".")
        key, _, inner = key.partition(".")
        if section.lower() not in changes or not key:
            raise InputError(f"--set {name}: matching has only market.KEY and relay.KEY")
        keys = changes[section.lower()]
        keys[key.lower()] = keys.get(key.lower(), {}) | {inner: value} if inner else value
    return changes


@dataclass
class _Run:
    """Successive lines with one algorithm and size, and rising epochs, are a run: its nodes remember."""

    key: tuple[Any, ...] = ()
    epoch: int = 0
    waited: tuple[int, ...] | None = None
    memory: dict[Any, Any] = field(default_factory=dict)
    memory_without_fairness: dict[Any, Any] = field(default_factory=dict)


def _prepare(
    lines: Iterable[MarketLine], algorithm: Any, rates: RateModel | None, trusted: Mapping[str, Any]
) -> list[tuple[MarketLine, Market, Algorithm]]:
    prepared, loaded = [], {}
    last = None
    for line in lines:
        terms = line.terms
        with _at(line.origin):
            for key, given in (("algorithm", algorithm), ("rates", rates)):
                spec = getattr(terms, key)
                if ":" in spec and given is None and key not in trusted["market"]:
                    raise InputError(
                        f"market.{key} names the code {spec}, and a data file may not run code; "
                        f"if you trust it, pass --{key} {spec}"
                    )
            if ":" in (spec := line.relay.protocol) and rates is None and "protocol" not in trusted["relay"]:
                raise InputError(
                    f"relay.protocol names the code {spec}, and a data file may not run code; "
                    f"if you trust it, pass --set relay.protocol={spec}"
                )
            if last is None or (terms, line.relay, line.modem) != (last.terms, last.relay, last.modem):
                loaded["rates"] = resolve_rates(terms, line.relay, line.modem) if rates is None else rates
                loaded["algorithm"] = load_algorithm(algorithm or terms.algorithm, terms)
            market = Market.from_snr(line.snrs, terms, loaded["rates"], line.waited)
        prepared.append((line, market, loaded["algorithm"]))
        last = line
    return prepared


def _solve_all(
    prepared: list[tuple[MarketLine, Market, Algorithm]], seed: int | None, explain: bool
) -> Iterator[Match]:
    run = _Run()
    for number, (line, market, algorithm) in enumerate(prepared):
        epoch = number if line.epoch is None else line.epoch
        key = algorithm.name, line.seed, market.primaries, market.secondaries
        if key != run.key or epoch <= run.epoch:
            run = _Run(key)
        line_seed = line.seed or 0 if seed is None else seed
        with _at(line.origin):
            if line.waited is None and market.terms.fairness:
                market = Market.from_snr(line.snrs, line.terms, market.rates, run.waited)
            outcome = solve(market, algorithm, line_seed, epoch, run.memory, explain=explain)
            cost = None
            if market.terms.fairness:
                plain = solve(market.without_fairness(), algorithm, line_seed, epoch, run.memory_without_fairness)
                cost = plain.primary_utility - outcome.primary_utility
        run = replace(run, epoch=epoch, waited=market.waited_after(outcome.leases))
        blocking = None if traits_of(algorithm.name).is_optimum else tuple(blocking_pairs(market, outcome.leases))
        yield Match(line.origin, algorithm.name, market, outcome, blocking, cost, explain)


def match(
    source: MarketSource,
    algorithm: Any = None,
    *,
    rates: str | RateModel | None = None,
    settings: Settings = (),
    seed: int | None = None,
    explain: bool = False,
) -> Iterator[Match]:
    """Matches each market of a JSON Lines file, a run folder, standard input ("-"), or dicts like its lines.

    ``algorithm`` and ``rates`` (names, or the objects themselves), ``settings`` and ``seed`` override what
    the lines say. Every line is checked before this returns; each is then solved as you iterate.
    """
    changes = _changes(settings)
    if isinstance(algorithm, str):
        changes["market"]["algorithm"], algorithm = algorithm, None
    if isinstance(rates, str):
        changes["market"]["rates"], rates = rates, None
    parser = LineParser(changes)
    lines = (parser.parse(origin, record) for origin, record in _records(source))
    return _solve_all(_prepare(lines, algorithm, rates, changes), seed, explain)
