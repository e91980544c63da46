"""The data frames under one epoch's commits: what they deliver, and what the nodes learn from them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache, partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from ...matching.history import PastEpoch
from ...matching.terms import Floats
from ...modem import KEPT_SLOTS
from ...nodes.events import Event
from ...nodes.plan import Plan
from ...nodes.rates import slot_packets
from ...nodes.relays.scheme import RelayScheme
from ...nodes.roles.forecasts import FLOOR_DB
from ...nodes.roles.margins import SlotLosses
from ...nodes.schedules.schedule import Stretch
from ...results.scoring.air_time import governed
from . import draws
from .formats import DIRECT, OWN, RELAYED, Formats
from .knowledge import Knowledge, Known
from .links import NO_LINK_DB, Links
from .talks import Talked

# Fewer losses than this share of a lease's packets cannot move a margin, even if its best slots have them all.
_NOTICED_LOSS = 0.01
# An outbox has room for this many packets that wait for a place of their size.
_WAITING = 256


@dataclass
class Agreed:
    """An epoch's commits. Arrays are [run, band], and what is said of an ST is of the one that the commit names."""

    known: Known
    rounds: Any
    partner: Any
    price: Floats
    share: Floats
    leased: Any
    present: Any
    """Whether the PT took part."""
    held: Any = True
    """Whether the ST holds the lease too."""
    talked: Talked | None = None
    events: list[Event] = field(default_factory=list)
    columns: Any = None
    """Those of its direct link, its two hops and its ST's own link."""
    served: Any = False
    heard: tuple[Any, Any] = True, True
    """Whether the PR has the commit, and the SR."""
    rate: Any = None
    own_rate: Any = None
    bets: dict[tuple[int, int], tuple[RelayScheme, int]] = field(default_factory=dict)
    lead_share: Any = 0.0
    promised: Any = None
    relays: Any = 1.0
    pays: Any = 1.0
    opening: "Played | None" = None

    def taus(self, plan: Plan) -> Floats:
        taus = np.full(self.partner.shape, plan.phy.scheme.tau)
        for place, (scheme, _) in self.bets.items():
            taus[place] = scheme.tau
        return taus


@dataclass
class Played:
    """A run's lanes are its primaries, and then the secondaries on their bands. ``draws.carry`` has the rest."""

    plan: Plan
    agreed: Agreed
    following: Any
    frames: Any
    lanes: Any
    snr_db: Any = None
    tallies: Any = None
    slots: Any = None
    log: Any = None
    owed: list[list[int]] = field(default_factory=list)
    """In a watched run, each sender's packets that may be sent again."""

    @property
    def rates(self) -> Floats:
        """What each lane delivered, in the market's unit."""
        symbols = self.plan.frames.symbols_in(1) * self.frames[:, None]
        return np.round(self.plan.market.terms.frame_length * 8 * self.tallies[..., draws.GOT_BYTES] / symbols, 9)

    def stretch(self, run: int) -> Stretch:
        rounds, schedule = int(self.agreed.rounds[run]), self.plan.schedule
        if self.following is None:
            return schedule.own_frames(rounds)
        return schedule.stretch(self.agreed.known.epoch, rounds, int(self.following[run]))

    def sent_slots(self, run: int, lane: int) -> Iterator[tuple[int, bool, float]]:
        """Each one's place among the lane's, whether its relay withheld it, and its SNR."""
        first, last = 0 if self.lanes[run, lane, 3] else self.lanes[run, lane, 2], self.snr_db.shape[3] - 1
        for frame in range(first, self.lanes[run, lane, 1]) if self.lanes[run, lane, 4] else ():
            withheld = int(self.slots[run, lane, frame, 0])
            yield frame, bool(withheld), float(self.snr_db[run, lane, withheld, min(frame, last)])

    def pasts(self, run: int) -> Iterator[tuple[str, tuple[int, int], PastEpoch]]:
        """Each sender's entry for its history, with the link whose report brings the receipt."""
        agreed, plan, rates = self.agreed, self.plan, self.rates[run].tolist()

        def past(lane: int | None, **lease: Any) -> PastEpoch:
            tally = [0] * draws.TALLIES if lane is None else self.tallies[run, lane].tolist()
            snrs = [] if lane is None else [10 ** (db / 10) for _, _, db in self.sent_slots(run, lane) if db > FLOOR_DB]
            return PastEpoch(
                epoch=agreed.known.epoch,
                sent_packets=tally[draws.SENT],
                sent_bits=8 * tally[draws.SENT_BYTES],
                delivered_packets=tally[draws.GOT],
                delivered_bits=8 * tally[draws.GOT_BYTES],
                delivered_rate=0.0 if lane is None else rates[lane],
                slot_snr_db=round(10 * math.log10(sum(snrs) / len(snrs)), 2) if snrs else None,
                **lease,
            )

        others = {s: past(None) for s in range(plan.secondaries)}
        for p, s in enumerate(agreed.partner[run].tolist()):
            contract = {"price": round(float(agreed.price[run, p]), 9), "share": round(float(agreed.share[run, p]), 9)}
            promised = np.nan_to_num((agreed.known.direct_rate if agreed.promised is None else agreed.promised)[run, p])
            if agreed.present[run, p]:
                yield (
                    f"PT{p}",
                    (p, 0),
                    past(p, promised_rate=float(promised), **(contract | {"partner": s} if s >= 0 else {})),
                )
            if s >= 0 and agreed.served[run, p]:
                promised = (1 - contract["share"]) * np.nan_to_num(agreed.known.books[1][run, p, s])
                others[s] = past(plan.primaries + p, partner=p, promised_rate=float(promised), **contract)
        yield from ((f"ST{s}", (0, 1 + 2 * plan.secondaries + s), one) for s, one in others.items())


class Sending:
    def __init__(self, plan: Plan, links: Links, knowledge: Knowledge, seeds: Any, watched: bool) -> None:
        self._plan, self._links, self._knowledge, self._seeds, self._watched = plan, links, knowledge, seeds, watched
        code, schedule, self._formats = plan.phy.code, plan.schedule, Formats(plan)
        steps = zip(code.rates, code.modcods, strict=True)
        self._ladder = np.array([(rate.threshold_db, rate.bits_per_symbol, step.bits) for rate, step in steps]).T.copy()
        # An ack's turn comes, on average, a quarter of the way through the slots that it tells of. It and the retry
        # are each made a frame and a turnaround ahead.
        self._wait = wait = 3 + 2 * plan.frames.delay + math.ceil(schedule.acks.frames / 4) if schedule.acks else 0
        self._most_packets = 2 + max(
            sum(count for _, count in slot_packets(plan.frames.symbols, one)) for one in code.rates
        )
        senders = len(seeds), plan.primaries + plan.secondaries
        # A run that is watched tells of every packet that its last lease leaves under way.
        room = 1 + bool(wait) * ((wait + 1 + watched * plan.frames.count) * self._most_packets + _WAITING)
        self._outboxes = np.zeros((*senders, room, draws.OWED)), np.zeros((*senders, 4), np.int64)
        self._decoders = np.full((len(seeds), plan.primaries), -1)
        self.end = lru_cache(1 << 13)(schedule.end)
        self._governed = lru_cache(1 << 13)(partial(governed, schedule))
        self._places = np.arange(len(seeds))[:, None, None], np.arange(plan.primaries)[:, None]

    def forget(self, run: int, node: str) -> None:
        """If either end of a link starts afresh, its sender's next slot finds all that it owes too old."""
        sender = int(node[2:]) + self._plan.primaries * node.startswith("S")
        self._outboxes[0][run, sender, :, draws.BORN] = -KEPT_SLOTS

    def send(self, agreed: Agreed, following: Any) -> Played:
        """``following`` are the next epoch's rounds. Without them, these are the frames that open a run."""
        plan, known, primaries = self._plan, agreed.known, self._plan.primaries
        is_last = following is not None and known.epoch + 1 == plan.epochs
        if following is None:
            frames = np.array([plan.schedule.frame_count(rounds) for rounds in agreed.rounds.tolist()])
        else:
            like, pairs = known.epoch if is_last else 0, zip(agreed.rounds.tolist(), following.tolist(), strict=True)
            frames = np.array([self._governed(like, *pair)[0] for pair in pairs])
        played = Played(plan, agreed, following, frames, self._lanes(agreed, frames))
        if plan.phy.retries:
            self._change_decoders(agreed)
        if following is None:
            waits = plan.schedule.turnaround + plan.frames.length + plan.schedule.reported
            played.lanes[:, :primaries, 2] = sum(at <= waits for at in map(played.stretch(0).at, range(frames[0])))
            played.lanes[:, :primaries, 3], played.lanes[:, :primaries, 5] = self._formats[DIRECT, 0.0, 0.5, 0], 0
        links_db = self._in_frames(played) if self._links.vary else self._as_sounded(agreed)
        played.snr_db, relays = self._received(agreed, links_db), np.ones(played.lanes.shape[:2])
        if plan.secondaries:
            relays[:, :primaries] = np.where(agreed.leased, agreed.relays * agreed.served, 1.0)
        # The last lease's frames lie after the last epoch, and so among no windows for acks.
        wait = 0 if is_last and plan.schedule.lag else self._wait
        log = np.empty((self._watched * played.lanes[..., 1].sum() * self._most_packets, 6), np.int64)
        played.tallies, played.slots, logged = draws.carry(
            played.lanes,
            played.snr_db,
            relays,
            self._formats.table,
            self._ladder,
            (plan.phy.retries, wait),
            self._outboxes,
            self._seeds,
            -2 if following is None else known.epoch,
            log,
        )
        played.log = log[:logged]
        for ring, (head, tail, *_) in (
            zip(self._outboxes[0][0], self._outboxes[1][0], strict=True) if self._watched else ()
        ):
            played.owed.append([int(ring[at % len(ring), draws.SERIAL]) for at in range(head, tail)])
        if self._knowledge.forecasts:
            self._forecast(played, links_db)
        if following is not None:
            self._learn_margins(played, links_db)
        return played

    def _change_decoders(self, agreed: Agreed) -> None:
        """A decoding relay holds the soft bits in its PR's place, so they are lost when it comes or goes."""
        decoders = np.where(self._plan.phy.scheme.decodes, agreed.partner, -1)
        for place, (scheme, _) in agreed.bets.items():
            decoders[place] = agreed.partner[place] if scheme.decodes else -1
        self._outboxes[0][(*np.nonzero(decoders != self._decoders), slice(None), draws.SHARE_HAD)] = 0
        self._decoders = decoders

    def _lanes(self, agreed: Agreed, frames: Any) -> Any:
        plan, formats, rows = self._plan, self._formats, []
        formats.trim()
        shape, delay = agreed.partner.shape, plan.frames.delay

        def flat(values: Any) -> list[Any]:
            return values.ravel().tolist() if isinstance(values, np.ndarray) else [values] * agreed.partner.size

        taus = agreed.taus(plan) if agreed.bets else plan.phy.scheme.tau
        each = (
            agreed.partner,
            agreed.share,
            taus,
            agreed.rate,
            agreed.lead_share,
            agreed.own_rate,
            agreed.served,
            agreed.present,
        )
        counts, primaries = frames.tolist(), shape[1]
        for n, (s, share, tau, rate, lead, own_rate, served, present) in enumerate(zip(*map(flat, each), strict=True)):
            count, p = counts[n // primaries] * present, n % primaries
            if s < 0:
                rows += p, count, 0, 0, formats[DIRECT, 0.0, 0.5, rate], rate, rate, 0, 0, 0, 0, 0, 0, 0
                continue
            leading, own = formats[RELAYED, lead, tau, rate] if lead else 0, formats[OWN, share, tau, own_rate]
            rows += p, count, delay, leading, formats[RELAYED, share, tau, rate], rate, rate
            rows += primaries + s, count * served, 0, 0, own * (own_rate >= 0), own_rate, own_rate
        return np.array(rows, np.int64).reshape(*shape, 2, 7).swapaxes(1, 2).reshape(shape[0], -1, 7).copy()

    def _as_sounded(self, agreed: Agreed) -> Floats:
        """[run, band, the lease's four links, frame]."""
        true_db = agreed.known.true_db
        return (true_db[..., :1] if agreed.columns is None else true_db[(*self._places, agreed.columns)])[..., None]

    def _in_frames(self, played: Played) -> Floats:
        """A relayed slot is counted in the frame in which its relay sends it."""
        agreed, frames, taus = played.agreed, self._plan.frames, played.agreed.taus(self._plan)
        links_db = np.full((*agreed.partner.shape, 4, played.frames.max()), NO_LINK_DB)
        for run, p in np.ndindex(agreed.partner.shape):
            stretch, slots = played.stretch(run), [(0, frames.direct, 0)]
            if agreed.leased[run, p]:
                split, late = frames.split(float(agreed.share[run, p]), float(taus[run, p])), frames.delay
                windows = split.source, split.source, split.relay, split.own
                slots = list(zip(agreed.columns[run, p].tolist(), windows, (late, late, 0, 0), strict=True))
            starts = np.array([stretch.at(frame) for frame in range(-frames.delay, stretch.frames)])
            for n, (column, window, early) in enumerate(slots):
                middles = starts[frames.delay - early :][: stretch.frames] + window.at + window.length / 2
                links_db[run, p, n, : stretch.frames] = self._links.in_slots(
                    run, p, column, agreed.known.epoch, middles, window.length
                )
        return links_db

    def _received(self, agreed: Agreed, links_db: Floats) -> Floats:
        """[run, lane, with the relay and without, frame]. A receiver without the commit gets nothing of a lease."""
        runs, primaries, _, frames = links_db.shape
        snr_db = np.empty((runs, 2 * primaries, 2, frames))
        snr_db[:, :primaries], snr_db[:, primaries:] = links_db[:, :, :1], links_db[:, :, -1:]
        if agreed.columns is None:
            return snr_db
        leased, scheme = agreed.leased, self._plan.phy.scheme
        for (run, p), (its, setting) in agreed.bets.items():
            snr_db[run, p, 0] = its._as_one_link_db(setting, *links_db[run, p, :3])
        if not scheme._needs_setting and not agreed.bets:
            snr_db[:, :primaries, 0][leased] = scheme._as_one_link_db(0, *links_db[leased].swapaxes(0, 1)[:3])
        snr_db[:, :primaries][leased & ~agreed.heard[0]] = snr_db[:, primaries:][~agreed.heard[1]] = NO_LINK_DB
        return snr_db

    def _forecast(self, played: Played, links_db: Floats) -> None:
        agreed, stint = played.agreed, SimpleNamespace(schedule=self._plan.schedule)
        for run, p in np.ndindex(agreed.partner.shape):
            nodes, (direct, first, second, own) = (
                self._knowledge.forecasts[run],
                links_db[run, p, :, : played.frames[run]],
            )
            pt, s = f"PT{p}", agreed.partner[run, p]
            heard = [(f"PR{p}", pt, np.maximum(direct, FLOOR_DB) if s >= 0 else direct, True)]
            if s >= 0 and agreed.served[run, p]:
                heard += [
                    (f"PR{p}", f"ST{s}", np.minimum(first, second), False),
                    (f"ST{s}", pt, first, True),
                    (f"SR{s}", f"ST{s}", own, True),
                ]
            for rx, tx, snrs_db, is_level in heard:
                for snr_db in snrs_db[snrs_db >= FLOOR_DB].tolist():
                    nodes[rx].hear_slot((tx, p), stint, snr_db, is_level)  # pyright: ignore[reportArgumentType]

    def _learn_margins(self, played: Played, links_db: Floats) -> None:
        agreed: Any = played.agreed
        knowledge, plan, tallies = self._knowledge, self._plan, played.tallies
        noticed = tallies[..., draws.FIRST_LOST] > _NOTICED_LOSS * tallies[..., draws.SENT]
        # Below the slowest rate there is nothing to go to.
        noticed &= played.lanes[..., 6] > 0
        if not (plan.phy.scheme.decodes or plan.market.relay.chooses) and plan.behaviours:
            noticed &= (played.slots[..., 2] > played.slots[..., 0] * played.slots[..., 1]).any(axis=2)
        if knowledge.margins:
            extra_db = knowledge.extra_db
            kept = extra_db[(*self._places, agreed.columns)] if plan.secondaries else extra_db[..., :1]
            noticed[:, : plan.primaries] |= np.where(agreed.leased, kept[..., kept.shape[2] // 2], kept[..., 0]) > 0
            noticed[:, plan.primaries :] |= agreed.served & (kept[..., -1] > 0)
        for run, lane in zip(*(axis.tolist() for axis in np.nonzero(noticed)), strict=True):
            is_own, p = divmod(lane, plan.primaries)
            is_relayed = agreed.leased[run, p] and not is_own
            column = int(agreed.columns[run, p, 3 if is_own else 1]) if agreed.leased[run, p] else 0
            if agreed.known.spread_db is not None and agreed.known.spread_db[run, p, column]:
                continue
            scheme = agreed.bets[run, p][0] if (run, p) in agreed.bets else plan.phy.scheme
            losses, decodes = SlotLosses(), is_relayed and scheme.decodes
            rate = plan.phy.code.rates[played.lanes[run, lane, 6]]
            for frame, withheld, snr_db in played.sent_slots(run, lane):
                _, first_tries, lost = played.slots[run, lane, frame].tolist()
                is_weak = decodes and links_db[run, p, 1, min(frame, links_db.shape[3] - 1)] < rate.threshold_db
                if withheld or (is_weak and lost == first_tries):
                    losses.add_unrelayed(lost > 0, decodes)
                elif snr_db > FLOOR_DB:
                    losses.count(snr_db, lost, first_tries)
            knowledge.margins[run].learn(str(column), p, rate, losses.share, None if decodes else losses.snr_db)
