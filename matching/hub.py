"""Runs a function from market to leases as agents: all report to a hub, which announces the result."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..common.blame import users_code
from ..common.errors import MessageError
from .agents import BROADCAST, Agent, Algorithm, Outgoing, Peer, expect_sender
from .audit import checked_leases
from .history import NEWS_BYTES, History, before, extended, pack_newest, unpack_newest
from .links import MAX_DB, LinkSnrs
from .market import MAX_WAIT, Lease, Market
from .terms import MAX_USERS
from .views import HubView, PrimaryView, SecondaryView
from .wire import Reader, real, whole

REPORT, RESULT = range(2)
HUB = Peer("hub", 0)


def _read_result(message: bytes, primaries: int = MAX_USERS, secondaries: int = MAX_USERS) -> list[Lease]:
    reader = Reader(message)
    if reader.whole() != RESULT:
        raise MessageError("the hub sent something other than a result")
    leases = []
    while reader.more:
        pair = reader.whole(primaries), reader.whole(secondaries)
        leases.append(Lease(*pair, reader.real(0, 1), reader.real(0, 1)))
    return leases


class Reporter(Agent):
    def __init__(self, me: Peer, view: PrimaryView | SecondaryView, report: bytes) -> None:
        self._me, self._report = me, report
        self._sizes = view.primaries, view.secondaries
        self._settled = False
        self._lease: Lease | None = None

    def start(self) -> Outgoing:
        return [(HUB, whole(REPORT) + self._report)]

    def receive(self, peer: Peer, message: bytes) -> Outgoing:
        expect_sender(peer, "hub", 1)
        leases = _read_result(message, *self._sizes)
        if not self._settled:
            self._lease = next((x for x in leases if getattr(x, self._me.side) == self._me.index), None)
            self._settled = True
        return []

    def absent(self, peer: Peer) -> Outgoing:
        self._settled |= peer.side == "hub"
        return []

    @property
    def settled(self) -> bool:
        return self._settled

    @property
    def lease(self) -> Lease | None:
        return self._lease


def _name(peer: Peer) -> str:
    return f"{'PT' if peer.side == 'primary' else 'ST'}{peer.index}"


class Hub(Agent):
    """With ``histories``, each report ends with its node's last epoch, which is added to them."""

    def __init__(
        self, view: HubView, decide: Callable[[Market], Iterable[Lease]], histories: dict[str, History] | None = None
    ) -> None:
        self._view, self._decide, self._histories = view, decide, histories
        self._awaited = {Peer("primary", p) for p in range(view.primaries)}
        self._awaited |= {Peer("secondary", s) for s in range(view.secondaries)}
        # A PT's row is its direct link, then its first hops, then its second hops.
        self._rows: list[Sequence[float | None]] = [[None] * (1 + 2 * view.secondaries)] * view.primaries
        self._columns: list[Sequence[float | None]] = [[None] * view.primaries] * view.secondaries
        self._waited = [0] * view.secondaries
        if histories is not None:
            histories |= {
                name: before(histories.get(name, ()), view.epoch) for name in sorted(map(_name, self._awaited))
            }

    def receive(self, peer: Peer, message: bytes) -> Outgoing:
        past = None
        if self._histories is not None:
            message, past = message[:-NEWS_BYTES], unpack_newest(message[-NEWS_BYTES:])
        view, reader = self._view, Reader(message)
        reader.whole(REPORT + 1)
        if peer.side == "primary":
            index = expect_sender(peer, "primary", view.primaries)
            table, waited = self._rows, None
        else:
            index = expect_sender(peer, "secondary", view.secondaries)
            table, waited = self._columns, reader.whole(MAX_WAIT + 1)
        snrs = [reader.real(-MAX_DB, MAX_DB, missing=True) for _ in table[index]]
        reader.end()
        if peer in self._awaited:
            table[index] = snrs
            if waited is not None:
                self._waited[index] = waited
            if past and self._histories is not None:
                self._histories[_name(peer)] = extended(self._histories[_name(peer)], past)
        return self.absent(peer)

    def absent(self, peer: Peer) -> Outgoing:
        if peer not in self._awaited:
            return []
        self._awaited.remove(peer)
        if self._awaited:
            return []
        leases = self._decide(self._market())
        result = whole(RESULT) + b"".join(whole(*lease[:2]) + real(lease[2:]) for lease in leases)
        to_secondaries = [(Peer("secondary", BROADCAST), result)] if self._view.secondaries else []
        return [(Peer("primary", BROADCAST), result), *to_secondaries]

    def _market(self) -> Market:
        view, split = self._view, 1 + self._view.secondaries
        second = "second_hop" if view.terms.knowledge != "partial" else "second_hop_mean"
        snrs = LinkSnrs(
            direct=[row[0] for row in self._rows],
            first_hop=[row[1:split] for row in self._rows],
            own=[[column[p] for column in self._columns] for p in range(view.primaries)],
            **{second: [row[split:] for row in self._rows]},
        )
        market = Market.from_snr(snrs, view.terms, view.rates, self._waited)
        if view.least_rate is None:
            return market
        primary = [view.least_rate(market.primary_view(p)) for p in range(view.primaries)]
        secondary = [view.least_rate(market.secondary_view(s)) for s in range(view.secondaries)]
        return replace(market, primary_min_rate=np.array(primary), secondary_min_rate=np.array(secondary))

    @property
    def settled(self) -> bool:
        return not self._awaited


class HubAlgorithm(Algorithm):
    """``function(market)`` gives the leases; it may also ask for ``seed``, ``epoch``, ``memory`` and ``history``."""

    uses_hub = True

    def __init__(self, name: str, function: Callable[..., Any]) -> None:
        self.name, self._function = name, function
        parameters = inspect.signature(function).parameters
        self._wants = parameters.keys() & {"seed", "epoch", "memory"}
        # A ``history`` with a default is the function's own, and costs no room in the reports.
        asked = parameters.get("history")
        self._wants_history = bool(
            asked and asked.default is asked.empty and asked is not next(iter(parameters.values()))
        )

    def _news(self, view: PrimaryView | SecondaryView) -> bytes:
        return pack_newest(view.history) if self._wants_history else b""

    def message_bytes(self, primaries: int, secondaries: int) -> int:
        report = max(4 + 4 * secondaries, 4 + 2 * primaries) + NEWS_BYTES * self._wants_history
        return min(max(report, 1 + 20 * min(primaries, secondaries)), 96)

    def primary(self, view: PrimaryView, memory: dict[str, Any]) -> Agent:
        report = real([view.direct_db, *view.first_hop_db, *view.second_hop_db]) + self._news(view)
        return Reporter(Peer("primary", view.index), view, report)

    def secondary(self, view: SecondaryView, memory: dict[str, Any]) -> Agent:
        return Reporter(Peer("secondary", view.index), view, whole(view.waited) + real(view.own_db) + self._news(view))

    def hub(self, view: HubView, memory: dict[str, Any]) -> Agent:
        histories = None
        if self._wants_history:
            histories, memory = memory.setdefault("history", {}), memory.setdefault("memory", {})
        extras = {"seed": view.seed, "epoch": view.epoch, "memory": memory}

        def decide(market: Market) -> tuple[Lease, ...]:
            given = {name: extras[name] for name in self._wants}
            given |= {} if histories is None else {"history": dict(histories)}
            with users_code(self.name, self._function):
                leases = self._function(market, **given)
                return checked_leases(market, leases, self.name, self._function)

        return Hub(view, decide, histories)

    def describe(self, message: bytes, sender: Peer) -> dict[str, Any]:
        if sender.side != "hub":
            return {"kind": "report"}
        return {"kind": "result", "leases": [lease.to_json() for lease in _read_result(message)]}
