"""Steps several runs of one scenario through their epochs together: ``sound``, ``agree``, ``advance``."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from copy import copy
from typing import Any, Protocol, runtime_checkable

import numpy as np

from ...channels.geometry import timekeeper_node
from ...common.errors import InputError
from ...matching import Algorithm
from ...matching.algorithms import compiled_loop
from ...matching.auction import Book
from ...matching.built_in import Solved
from ...matching.history import History, PastEpoch, extended
from ...nodes.events import Event
from ...nodes.outlook import Outlook
from ...nodes.phy import lead_share
from ...nodes.plan import Plan
from ...nodes.rates import UNKNOWN_DB
from ...scenario.events import absences
from ...scenario.keys import Scenario
from ..simulation.baselines import Captured
from . import draws
from .formats import control_copies, control_waterfall
from .knowledge import Knowledge, Known
from .links import Links, columns
from .sending import Agreed, Played, Sending
from .talks import Talks, told

# This far up its waterfall, a link loses one turn in 150.
_SAFE_STEPS = 5


@runtime_checkable
class Given(Protocol):
    """An algorithm whose PTs each make one offer, which they have been given for each run."""

    usual_rounds: Any
    actions: Any

    def solve_runs(self, books: Book) -> Solved: ...

    def of_run(self, run: int) -> Algorithm: ...


def check_scenario(scenario: Scenario) -> None:
    if (node := timekeeper_node(scenario)) in absences(scenario.events):
        raise InputError(f"the timekeeper, {node}, is away for a time, which only --level radio can follow")


class Network:
    """The scenarios differ only in their seeds. A ``watched`` one is a single run, of which all is kept for telling.

    In an epoch in which no turn is likely to be lost or cut off, a built-in algorithm runs compiled, and its rounds are
    a fit. Otherwise its agents talk, as they do in any watched run.
    """

    def __init__(
        self,
        scenarios: Sequence[Scenario],
        plan: Plan,
        captured: Captured = None,
        gains_db: Sequence[float] = (),
        watched: bool = False,
    ) -> None:
        check_scenario(scenarios[0])
        self.plan, self.epoch, runs, self._scenarios = plan, 0, len(scenarios), scenarios
        self.links = Links(scenarios, plan, captured, gains_db or [0.0] * runs, watched)
        self._seeds = np.array([one.seed for one in scenarios], np.uint64)
        self.knowledge = Knowledge(plan, self._seeds.tolist(), self.links.vary)
        self._sending = Sending(plan, self.links, self.knowledge, self._seeds, watched)
        self._copies, self._starts_s = control_copies(plan), np.full(runs, self.links.zero_s)
        self._waited = np.zeros((runs, plan.secondaries), np.int64)
        self._runs, self._bands = np.arange(runs)[:, None], np.arange(plan.primaries)
        self._watched, self._standing, self._events = watched, None, list[Event]()
        self.last: Played | None = None
        """The last frames that are over."""
        sections = [scenarios[0].behaviour.get(f"ST{s}") for s in range(plan.secondaries)]
        usual = [(one.report_bias_db, one.relays, one.pays) if one else (0, 1, 1) for one in sections]
        self._conduct = np.tile(np.array(usual, np.float64).reshape(-1, 3), (runs, 1, 1))
        """[run, secondary, its bias, what it relays and what it pays]."""
        is_troubled = plan.control.extra_loss or self.links.courses or any(one and one.kind for one in sections)
        self._given = plan.market.algorithm if isinstance(plan.market.algorithm, Given) else None
        is_compiled = self._given or (compiled_loop(plan.market.algorithm) and plan.market.traits.usual_rounds)
        self._must_talk = watched or bool(plan.secondaries and (is_troubled or not is_compiled))
        turn = control_waterfall(plan, plan.schedule.turns("primary", 0).slots[0])
        self._safe_db = turn[0] + _SAFE_STEPS * turn[1]
        self._talks: dict[int, Talks] = {}
        self._histories = [defaultdict[str, History](tuple) for _ in scenarios]
        self.since = [dict[str, int]() for _ in scenarios]
        """For each node that has been away, the first epoch that it can remember."""

    def _talks_of(self, run: int) -> Talks:
        talks = self._talks.get(run) or self._talks.setdefault(run, Talks(self.plan, self._scenarios[run]))
        talks.begin(self.epoch)
        return talks

    def sound(self) -> Known:
        plan, knowledge, true_db = self.plan, self.knowledge, self.links.begin(self.epoch, self._starts_s)
        drawn = draws.sound(
            true_db, self._seeds, self.epoch, plan.phy.pilots, knowledge.floor_db, self._copies, plan.control.extra_loss
        )
        self._events = []
        for run in range(len(self.links.courses)):
            self._forget(run, self.links.away(run))
        for run in range(len(true_db)) if self._must_talk else ():
            self._remember(run, drawn[1][run])
            for name, cheat in self._talks_of(run).cheats.items():
                self._conduct[run, int(name[2:]), 0] = told(cheat.bias_db(self._histories[run][name]), self._events)
        return knowledge.learn(
            self.epoch, true_db, drawn, self._conduct[..., 0] if plan.behaviours else None, np.maximum(self._waited, 0)
        )

    def _forget(self, run: int, nodes: list[str]) -> None:
        """A node that is away starts afresh."""
        for name in nodes:
            self.since[run][name] = self.epoch + 1
            self._histories[run].pop(name, None)
            self.knowledge.forget(run, name)
            self._talks_of(run).forget(name)
            self._sending.forget(run, name)
            if name.startswith("ST"):
                self._waited[run, int(name[2:])] = -1

    def _remember(self, run: int, reported: Any) -> None:
        if self.last is None:
            return
        for name, column, past in self.last.pasts(run):
            if past.epoch < self.since[run].get(name, 0):
                continue
            if not reported[column]:
                past = PastEpoch(
                    **{key: value for key, value in vars(past).items() if not key.startswith(("deli", "slot"))}
                )
            self._histories[run][name] = extended(self._histories[run][name], past)

    def agree(self, known: Known) -> Agreed:
        plan, (first, second, own), runs, bands = self.plan, columns(self.plan.secondaries), self._runs, self._bands
        agreed = self._solve(known)
        for run in range(len(runs)) if self._must_talk else self._troubled(agreed):
            self._talk(agreed, run)
        partner, share = agreed.partner, agreed.share
        agreed.leased = leased = partner >= 0
        if not plan.secondaries:
            return self._commit(agreed)
        s = np.maximum(partner, 0)
        agreed.columns = s[..., None] * np.array([0, 1, 1, 1]) + np.array([0, first.start, second.start, own.start])
        crossed = known.committed[runs[..., None], bands[:, None], agreed.columns]
        agreed.served = leased & agreed.held & crossed[..., 1]
        agreed.heard = crossed[..., 0] | (agreed.served & crossed[..., 2]), crossed[..., 3]
        agreed.relays, agreed.pays = self._conduct[runs, s, 1], self._conduct[runs, s, 2]
        agreed.promised = np.where(leased, share * known.books[0][runs, bands, s], known.direct_rate)
        self._waited = self._waited + 1
        self._waited[np.nonzero(agreed.served)[0], s[agreed.served]] = 0
        return self._commit(agreed)

    def present(self) -> Any:
        present = np.ones((len(self._seeds), self.plan.primaries), bool)
        for run in range(len(self.links.courses)):
            present[run] = [f"PT{p}" not in self.links.away(run) for p in range(self.plan.primaries)]
        return present

    def _solve(self, known: Known) -> Agreed:
        plan, (a, b, least, own_least, *others) = self.plan, known.books
        if self._must_talk or not plan.secondaries:
            partner, rounds = np.full(least.shape, -1), np.zeros(len(least), np.int64)
            price, share = np.zeros(least.shape), np.zeros(least.shape)
        else:
            loop: Any = self._given or compiled_loop(plan.market.algorithm)
            partner, price, share, offers = (
                loop.solve_runs(known.books)
                if self._given
                else loop((a, b, least, own_least[0], *others), plan.market.terms, plan.seed, self.epoch)
            )
            fit: Any = (self._given or plan.market.traits).usual_rounds
            most = np.sort(offers, axis=1)
            contested = fit[1] + fit[2] * most[:, -1] + fit[3] * most[:, -2:-1].sum(axis=1)
            rounds = np.maximum(fit[0] + most[:, -1], np.rint(contested).astype(np.int64)) + plan.schedule.countdown
        held = np.ones(least.shape, bool)
        return Agreed(known, rounds, partner, price, share, partner >= 0, self.present(), held, events=self._events)

    def _troubled(self, agreed: Agreed) -> list[int]:
        """The runs in which a turn may be lost, or the negotiation cut off."""
        if not self.plan.secondaries:
            return []
        weak = agreed.known.control_db[..., 1 : 1 + self.plan.secondaries] < self._safe_db
        long = 2 * agreed.rounds > self.plan.schedule.max_rounds
        if self._given:
            # Nobody waits for a node that it does not speak to, but the timekeeper waits for all.
            asked = (self._given.actions[..., :1] == np.arange(self.plan.secondaries)) & (agreed.known.books[0] > 0)
            weak &= asked | weak.all(axis=1, keepdims=True) | weak.all(axis=2, keepdims=True)
        return np.flatnonzero(long | weak.any(axis=(1, 2))).tolist()

    def _talk(self, agreed: Agreed, run: int) -> None:
        known, market, talks, histories = (
            agreed.known,
            copy(self.plan.market),
            self._talks_of(run),
            self._histories[run],
        )
        market.algorithm = self._given.of_run(run) if self._given else market.algorithm
        away = self.links.away(run) if self.links.courses else ()
        talked = talks.negotiate(market, self.knowledge.views(known, run, histories), known.control_db[run], away)
        agreed.talked, agreed.rounds[run], agreed.partner[run] = talked, talked.rounds, -1
        for name, lease in talked.leases.items():
            if lease and name in talks.cheats:
                settled = told(talks.cheats[name].settle(histories[name], lease), self._events)
                self._conduct[run, lease.secondary, 1:] = settled.relays, settled.pays
            elif lease and name.startswith("PT") and name not in talked.lost:
                p, s, *contract = lease
                if market.terms.pins_leases or not np.isnan(known.books[0][run, p, s]):
                    agreed.partner[run, p], agreed.held[run, p] = s, talked.leases.get(f"ST{s}") == lease
                    agreed.price[run, p], agreed.share[run, p] = np.round(contract, 9)
                    known.committed[run, p, 1 + s] &= f"ST{s}" not in talked.lost

    def _commit(self, agreed: Agreed) -> Agreed:
        """Adds the rates, the schemes and the lead-in, as a PT and its ST choose them."""
        known, plan, leased = agreed.known, self.plan, agreed.leased
        if known.rates is None or self._watched or plan.phy.scheme._needs_setting:
            self._bet(agreed)
        elif agreed.columns is not None:
            places = self._runs[..., None], self._bands[:, None], agreed.columns
            rates = np.maximum(known.rates[places], 0)
            agreed.rate = np.where(leased, rates[..., 1], rates[..., 0])
            agreed.own_rate = np.where(np.isnan(known.believed_db[places][..., 3]), -1, rates[..., 3])
        else:
            agreed.rate = np.maximum(known.rates[..., 0], 0)
        if (old := self._standing) and plan.frames.delay and plan.secondaries:
            is_free = (agreed.partner == old.partner) | (known.waited[self._runs, agreed.partner] > 0)
            lead = lead_share(old.share, old.taus(plan), agreed.share, agreed.taus(plan))
            agreed.lead_share = np.where(leased & old.leased & is_free, lead, 0.0)
        return agreed

    def _bet(self, agreed: Agreed) -> None:
        phy, shape = self.plan.phy, agreed.partner.shape
        agreed.rate, agreed.own_rate = np.zeros(shape, np.int64), np.full(shape, -1)
        for run, p in np.ndindex(shape):
            if agreed.leased[run, p]:
                *links, own = (agreed.known.outlook(run, p, column) for column in agreed.columns[run, p])
                scheme, (rate, _, setting) = self.plan.market.bet(*(link or Outlook(UNKNOWN_DB) for link in links))
                agreed.bets[run, p], agreed.own_rate[run, p] = (
                    (scheme, setting),
                    its.index if (its := phy.rate_for(own)) else -1,
                )
            else:
                rate = phy.rate_for(agreed.known.outlook(run, p, 0))
            agreed.rate[run, p] = rate.index if rate else 0

    def advance(self, agreed: Agreed) -> list[Played]:
        """Sends the frames that lie before the next epoch, or after the last. An epoch's opening comes with it."""
        plan, send, rounds = self.plan, self._sending.send, agreed.rounds
        if not plan.schedule.lag:
            played = [send(agreed, rounds)]
        else:
            if self._standing:
                played = [send(self._standing, rounds)]
            else:
                played, nobody = [], np.zeros(agreed.partner.shape)
                opening = Agreed(
                    agreed.known, rounds, nobody.astype(int) - 1, nobody, nobody, nobody > 0, agreed.present
                )
                agreed.opening = send(self._commit(opening), None)
            played += [send(agreed, rounds)] if self.epoch + 1 == plan.epochs else []
            self._standing = agreed
        self._starts_s = self._starts_s + [self._sending.end(count) / plan.band_rate for count in rounds.tolist()]
        self.epoch, self.last = self.epoch + 1, played[-1] if played else None
        return played

    def epochs(self) -> Iterator[Played]:
        while self.epoch < self.plan.epochs:
            yield from self.advance(self.agree(self.sound()))
