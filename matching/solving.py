"""From a market and an algorithm to an outcome."""

import difflib
import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..common.blame import users_code
from ..common.errors import MarketError
from ..common.plugins import load_object, make
from .agents import Algorithm, Peer
from .algorithms import BUILT_IN, compiled_loop, traits_of
from .boundary import description
from .exchange import Listener, Memory, agreed_leases, make_agents, negotiate, remember
from .hub import HubAlgorithm
from .market import Lease, Market, Promise, held_promise
from .optimum import books_of, central_leases, leases_of
from .terms import MarketTerms, Objective

AnyAlgorithm = str | Algorithm | Callable[..., Any]


class Step(NamedTuple):
    """One message of a negotiation, as its algorithm describes it."""

    sender: Peer
    recipient: Peer
    content: dict[str, Any]


@dataclass(frozen=True)
class Outcome:
    """Leases in order of primary, and their sums on the rates that the nodes believed.

    ``offers`` counts the PTs' messages, and is None when a hub decides. ``steps`` is kept on request.
    """

    leases: tuple[Lease, ...]
    primary_rate: float
    secondary_rate: float
    primary_utility: float
    secondary_utility: float
    payment: float
    offers: int | None
    steps: tuple[Step, ...] = ()


def _outcome(market: Market, leases: tuple[Lease, ...], offers: int | None, steps: Iterable[Step] = ()) -> Outcome:
    promises = [held_promise(market, lease) for lease in leases]
    sums = {name: float(sum(getattr(x, name) for x in promises)) for name in Promise._fields}
    return Outcome(leases=leases, offers=offers, steps=tuple(steps), **sums)


def load_algorithm(spec: AnyAlgorithm, terms: MarketTerms) -> Algorithm:
    """A built-in algorithm by name, or a user's as ``module:object``, ``file.py:object`` or itself.

    A user's is a function from market to leases, an Algorithm, or an Algorithm class, which is made from
    the terms or from nothing.
    """
    found: Any = spec
    if isinstance(spec, str):
        if spec.lower() in BUILT_IN:
            return BUILT_IN[spec.lower()](terms)
        if ":" not in spec:
            near = difflib.get_close_matches(spec.lower(), BUILT_IN, 1)
            hint = f" (did you mean {near[0]}?)" if near else ""
            raise MarketError(
                f"no algorithm {spec!r}{hint}; use {', '.join(BUILT_IN)}, module:object or file.py:object"
            )
        found = load_object(spec)
    name = spec if isinstance(spec, str) else getattr(spec, "__name__", "the algorithm")
    if inspect.isclass(found) and issubclass(found, Algorithm):
        found = make(name, found, terms)
    if isinstance(found, Algorithm):
        # Either may be a property, and both are read where no failure is expected.
        with users_code(name, found):
            _ = found.name, found.uses_hub
        return found
    if inspect.isclass(found) or not callable(found):
        raise MarketError(f"{name} should be a function from market to leases, or a subclass of Algorithm")
    return HubAlgorithm(name, found)


def run_agents(
    market: Market,
    algorithm: Algorithm,
    seed: int,
    epoch: int,
    memory: Memory | None,
    listener: Listener | None = None,
) -> tuple[tuple[Lease, ...], list[int]]:
    """Any algorithm on one market: the leases, and each primary's messages."""
    # Several times what `paper` can need, so that agents that never agree are stopped.
    prices, shares = market.terms.grid
    most = 100_000 + 10 * market.primaries * market.secondaries * (len(prices) + len(shares))
    with users_code(algorithm.name, algorithm):
        agents = make_agents(market, algorithm, seed, epoch, {} if memory is None else memory)
    authors = algorithm, *agents.values()
    with users_code(algorithm.name, *authors):
        offers = negotiate(agents, most, listener, authors)
        leases = agreed_leases(market, agents, algorithm.name, authors)
    if memory is not None:
        remember(market, leases, epoch, memory)
    return leases, offers


def solve(
    market: Market,
    algorithm: AnyAlgorithm | None = None,
    seed: int = 0,
    epoch: int = 0,
    memory: Memory | None = None,
    *,
    explain: bool = False,
) -> Outcome:
    """Matches one market in memory, by default with the algorithm that its terms name.

    Pass the same ``memory`` dict in successive epochs to let agents remember, and have a history. With ``explain``
    the outcome lists every message.
    """
    chosen = load_algorithm(market.terms.algorithm if algorithm is None else algorithm, market.terms)
    if (loop := compiled_loop(chosen)) and (not explain or traits_of(chosen.name).pins_leases):
        partner, price, share, sent = loop(books_of(market), market.terms, seed, epoch)
        leases = leases_of(partner[0], price[0], share[0])
        return _outcome(market, leases, None if sent is None else int(sent.sum()))
    steps: list[Step] = []

    def listen(sender: Peer, recipient: Peer, message: bytes) -> None:
        steps.append(Step(sender, recipient, description(chosen, message, sender)))

    leases, offers = run_agents(market, chosen, seed, epoch, memory, listen if explain else None)
    return _outcome(market, leases, None if chosen.uses_hub else sum(offers), steps)


def central(market: Market, objective: Objective | None = None) -> Outcome:
    """The optimum with continuous prices and shares, by default for the terms' objective."""
    return _outcome(market, central_leases(market, objective), None)
