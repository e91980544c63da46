"""A negotiation by the roles' own rounds, in which a turn is lost by chance and is never modulated."""

import heapq
from collections.abc import Callable, Container, Sequence
from typing import Any, NamedTuple

from ...control_channel.seal import Place
from ...matching import Agent, Algorithm, Lease, Peer, PrimaryView
from ...matching.tables import minimum
from ...matching.terms import Floats
from ...nodes.behaviour import load_behaviours
from ...nodes.events import Closed, Event, Knowledge
from ...nodes.plan import Plan
from ...nodes.requests import Steps, Wait
from ...nodes.roles.cheating import Cheating
from ...nodes.roles.role import Role
from ...nodes.roles.rounds import account, negotiate
from ...nodes.roles.stint import Closing
from ...nodes.roles.timekeeper import Timekeeper
from ...nodes.schedules.schedule import Slot
from ...nodes.trading import Trading
from ...scenario.keys import Scenario
from ...scenario.network import TIMEKEEPER, node_names
from . import draws
from .formats import control_waterfall
from .knowledge import Views


class _Unmodulated(Role):
    talks: "Talks"

    def say(self, kind: int, body: bytes, slot: Slot, label: str) -> Steps[bool]:
        self._packets += 1
        self.talks.said[slot.at] = self.name, body
        yield from ()
        return True

    def hear(self, kind: int, slots: Sequence[Slot], label: str) -> Steps[list[bytes | None]]:
        yield self.wait(slots[-1].end if slots else 0)
        return [self._heard(slot) for slot in slots]

    def _heard(self, slot: Slot) -> bytes | None:
        sender, body = self.talks.said.get(slot.at, ("", None))
        # The same draw as on samples, so that control.extra_loss drops the same turns at both levels.
        lost = (
            body
            and (chance := self.talks.loss(sender, self.name, slot))
            and self.chance(Place(0, self.epoch, slot.at).pack()) < chance
        )
        return None if lost else body


class _Node(_Unmodulated):
    closing: Closing

    def live(self, interrupted: bool) -> Steps[None]:
        yield from ()


class _Chair(_Unmodulated, Timekeeper):
    pass


class Talked(NamedTuple):
    """``leases`` and ``packets`` are by sender. The ``lost`` ones missed its end."""

    rounds: int
    leases: dict[str, Lease | None]
    events: list[Event]
    packets: dict[str, int]
    lost: set[str]


def told(steps: Steps[Any], events: list[Event]) -> Any:
    """The result of steps that ask for nothing."""
    try:
        while True:
            events.append(next(steps))  # pyright: ignore[reportArgumentType]
    except StopIteration as end:
        return end.value


class Talks:
    """Those of one run."""

    def __init__(self, plan: Plan, scenario: Scenario) -> None:
        self._plan, self._shared = plan, (plan.schedule, plan.control._replace(seed=scenario.seed), 0)
        self._behaviours, self._chair = load_behaviours(scenario), _Chair(TIMEKEEPER, *self._shared, plan.market)
        self.nodes, self.cheats, self._chair.talks = dict[str, _Node](), dict[str, Cheating](), self
        for name in node_names(plan.primaries, plan.secondaries):
            self.forget(name)
        self.said: dict[int, tuple[str, bytes]] = {}
        self._control_db: list[list[float]] = []

    def forget(self, name: str) -> None:
        """Starts that node afresh, if it is one that talks."""
        if "T" in name:
            node = self.nodes[name] = _Node(name, *self._shared)
            node.talks, node.epoch = self, self._chair.epoch
            self.cheats |= {name: Cheating(node, self._behaviours[name])} if name in self._behaviours else {}

    def begin(self, epoch: int) -> None:
        for role in (*self.nodes.values(), self._chair):
            role.epoch = epoch

    def loss(self, sender: str, hearer: str, slot: Slot) -> float:
        """A node is taken to hear the timekeeper as well as it does its best peer."""
        ends, by_band = {name[:2]: name[2:] for name in (sender, hearer)}, self._control_db
        bands = [by_band[int(ends["PT"])]] if "PT" in ends else by_band
        snr_db = max(band[1 + int(ends["ST"])] if "ST" in ends else max(band) for band in bands)
        return 1 - (1 - draws.loss(*control_waterfall(self._plan, slot), snr_db)) * (1 - self._plan.control.extra_loss)

    def negotiate(self, market: Trading, views: Views, control_db: Floats, away: Container[str]) -> Talked:
        self.said, self._control_db, talked = {}, control_db.tolist(), Talked(0, {}, [], {}, set())
        lives: list[Steps[Any]] = [self._keep_time()]
        for node, view in zip(self.nodes.values(), (*views[0], *views[1]), strict=True):
            lives += [] if node.name in away else [self._take_part(node, market, view, talked)]
        due = [(0.0, n) for n in range(len(lives))]
        while due:
            _, n = heapq.heappop(due)
            for request in lives[n]:
                if isinstance(request, Wait):
                    heapq.heappush(due, (request.until, n))
                    break
                talked.events.append(request)  # pyright: ignore[reportArgumentType]
        return talked._replace(rounds=next(one.rounds for one in talked.events if isinstance(one, Closed)))

    def _keep_time(self) -> Steps[None]:
        chair = self._chair
        rounds = yield from chair._chair()
        yield chair.tell(Closed(rounds, chair.take_packet_count() + len(chair.schedule.beacons)))

    def _take_part(self, node: Any, market: Trading, view: Any, talked: Talked) -> Steps[None]:
        algorithm: Algorithm = market.algorithm
        is_primary, terms = isinstance(view, PrimaryView), market.terms
        asked = terms.primary_min_rate if is_primary else terms.secondary_min_rate
        stated = minimum(asked, view.index, view.direct_rate if is_primary else None)
        raised = view.min_rate if view.min_rate > stated else None
        if isinstance(view, PrimaryView):
            me, reachable = Peer("primary", view.index), [db is not None for db in view.first_hop_db]
            knew = Knowledge(view.direct_db, list(view.first_hop_db), list(view.second_hop_db), min_rate=raised)
        else:
            me, reachable = Peer("secondary", view.index), view.reachable
            knew = Knowledge(own=list(view.own_db), waited=view.waited, min_rate=raised)
        make: Callable[..., Agent] = getattr(algorithm, me.side)
        node.closing = Closing(node.schedule)
        negotiator, rounds = yield from negotiate(node, market, me, lambda: make(view, node.memory), reachable)
        yield account(node, market, negotiator, knew)
        talked.packets[node.name] = node.take_packet_count()
        talked.leases[node.name] = negotiator.lease
        if rounds is None:
            talked.lost.add(node.name)
