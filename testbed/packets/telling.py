"""Tells a watched run's epochs as the roles would, so that one scorer serves both levels. It also carries the flows."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby

from ...estimation import CEILING_DB, RunningAverage
from ...estimation.snr import cramer_rao_db
from ...nodes import events as told
from ...nodes.events import Event
from ...nodes.relays.scheme import way_number
from ...nodes.roles.forecasts import FLOOR_DB
from ...results.epoch_events import Burst
from ...results.experiment import Experiment
from ...scenario.network import TIMEKEEPER, node_names, receiver_of
from ...traffic import fragments
from ...traffic.flow import unpacked
from ...traffic.queueing import WatchedPacker
from .network import Network
from .sending import Agreed, Played

# Virtual time waits for a user's data, so much may be given at once.
_INTAKE_BYTES = 8 << 20


class _Flow:
    """Both ends. A packet's fate is drawn as if it were full; an item that has grown too old is not passed on."""

    def __init__(self, experiment: Experiment, sender: str) -> None:
        flow, self._gateway, self._sender = experiment.plan.flows[sender], experiment.gateway, sender
        self._packer, self._unpacker, self._is_new = WatchedPacker(flow.packer()), flow.unpacker(), True
        self._oldest_s = flow.oldest_s
        self.packets: dict[int, tuple[bytes, list[tuple[float, int]]]] = {}

    def take_in(self, now_s: float) -> None:
        self._packer.offer(self._gateway.intake(self._sender, self._is_new, _INTAKE_BYTES), now_s)

    def carried(self, loaded: list[told.Loaded]) -> Event:
        first, self._is_new = self._is_new, False
        return told.Carried(*self._packer.news(), loaded, first)

    def hear_report(self, now_s: float, is_heard: bool) -> Event:
        self.take_in(now_s)
        if (feedback := self._unpacker.feedback()) and is_heard:
            self._packer.hear(feedback)
        return self.carried([])

    def send(self, rows: list[list[int]], at: int, times_s: tuple[float, float, float]) -> tuple[Event, Event]:
        """``times_s``: when the slot is filled, when it begins, and how long after that it is decoded."""
        self.take_in(times_s[0])
        loaded, pieces, rides = [], [], []
        for *_, serial, size, tries, arrives in rows:
            if not tries:
                self.packets[serial] = fragments.pack(bytes(size), self._packer.take), self._packer.taken()
            payload, items = self.packets[serial]
            ages_s = [round(times_s[1] - came_s, 6) for came_s, _ in items]
            loaded += [told.Loaded(str(serial), at, ages_s)] * bool(items)
            if arrives and not (tries and min(ages_s, default=0.0) > self._oldest_s):
                for place, piece in unpacked(self._unpacker, payload, tries > 0):
                    pieces.append(piece)
                    rides.append(told.Ride(str(serial), place, at, round(times_s[2], 6)))
        return self.carried(loaded), told.Arrived(self._sender, pieces, rides, sum(len(data) for _, data in pieces))


class Teller:
    def __init__(self, network: Network, experiment: Experiment) -> None:
        self._network, self._experiment, self._plan = network, experiment, network.plan
        self._nodes = node_names(self._plan.primaries, self._plan.secondaries)
        self._senders = [name for name in self._nodes if "T" in name]
        self._flows = {sender: _Flow(experiment, sender) for sender in self._plan.flows}
        self._averages = defaultdict[tuple[int, int], RunningAverage](
            lambda: RunningAverage(self._plan.phy.average_window)
        )
        self._sizes = defaultdict[str, dict[int, int]](dict)
        self._starts_s, self._away = {0: 0.0}, dict[int, list[str]]()

    def _tell(self, node: str, epoch: int, event: Event) -> None:
        self._experiment.hear(replace(event, node=node, epoch=epoch))

    def epoch(self) -> None:
        """Takes the network through one, and closes those that are over."""
        network, plan = self._network, self._plan
        agreed = network.agree(known := network.sound())
        epoch, start_s = known.epoch, self._starts_s[known.epoch]
        self._starts_s[epoch + 1] = start_s + plan.schedule.end(int(agreed.rounds[0])) / plan.band_rate
        self._away[epoch] = network.links.away(0) if network.links.courses else []
        self._tell(TIMEKEEPER, epoch, told.Began())
        for node, event in self._agreeing(agreed):
            if node not in self._away[epoch]:
                self._tell(node, epoch, event)
        for played in network.advance(agreed):
            for part in filter(None, (played.agreed.opening, played)):
                self._sending(part)
            self._end(played)
            self._experiment.close_epoch()

    def _agreeing(self, agreed: Agreed) -> Iterator[tuple[str, Event]]:
        plan, known, knowledge = self._plan, agreed.known, self._network.knowledge
        readings = defaultdict[str, list[told.Reading]](list)
        for p, band in enumerate(self._network.links.ends):
            for column, (tx, rx) in enumerate(band):
                snr_db, average = float(known.measured_db[0, p, column]), self._averages[p, column]
                average.add(snr_db)
                bound = "floor" if snr_db <= knowledge.floor_db else "ceiling" if snr_db >= CEILING_DB else None
                errors = round(cramer_rao_db(10 ** (snr_db / 10), plan.phy.pilots), 2), round(average.mean_db or 0.0, 2)
                spread_db = 0.0 if known.spread_db is None else float(known.spread_db[0, p, column])
                effective_db = round(float(known.effective_db[0, p, column]), 2)
                readings[rx].append(told.Reading(tx, p, snr_db, *errors, bound, effective_db, 0, spread_db))
        yield from ((node, told.Synced("locked")) for node in self._nodes)
        yield from ((node, told.Sounded(its)) for node, its in readings.items())
        assert agreed.talked
        yield from ((event.node, event) for event in (*agreed.events, *agreed.talked.events))
        rates, rounds = plan.phy.code.rates, int(agreed.rounds[0])
        for p, s in enumerate(agreed.partner[0].tolist()):
            commit = told.Committed(None, rates[agreed.rate[0, p]].name, rounds)
            if s >= 0:
                (scheme, setting), extra_db = agreed.bets[0, p], float(knowledge.extra_db[0, p, 1 + s])
                lead = (
                    float(agreed.lead_share[0, p])
                    if self._plan.frames.delay and known.epoch and plan.schedule.lag
                    else 0.0
                )
                way = way_number(scheme.terms) if plan.market.relay.chooses else None
                commit = told.Committed(s, commit.rate, rounds, extra_db, setting, lead, way)
                own_rate, missed = agreed.own_rate[0, p], told.Missed("commit", f"PT{p}")
                yield (
                    f"ST{s}",
                    told.Serving(rates[own_rate].name if own_rate >= 0 else None) if agreed.served[0, p] else missed,
                )
                yield from (
                    (node, missed)
                    for node, heard in zip((f"PR{p}", f"SR{s}"), agreed.heard, strict=True)
                    if not heard[0, p]
                )
            yield f"PT{p}", commit

    def _sending(self, played: Played) -> None:
        plan, agreed, stretch, is_opening = self._plan, played.agreed, played.stretch(0), played.following is None
        epoch, frames, rate = agreed.known.epoch, plan.frames, plan.band_rate
        for (lane, frame), group in groupby(played.log.tolist(), lambda row: (row[0], row[1])):
            (is_own, p), rows, sender = (
                divmod(lane, plan.primaries),
                list(group),
                self._senders[played.lanes[0, lane, 0]],
            )
            window, last, early = frames.direct, frames.direct, 0
            if agreed.leased[0, p]:
                split = frames.split(agreed.share[0, p], agreed.bets[0, p][0].tau)
                window, last, early = (split.own, split.own, 0) if is_own else (split.source, split.relay, frames.delay)
            at, receiver = stretch.at(frame - early) + window.at, receiver_of(sender)
            fresh = {serial: size for *_, serial, size, tries, _ in rows if not tries}
            self._sizes[sender] |= fresh
            retries = [str(row[2]) for row in rows if row[4]]
            self._tell(sender, epoch, told.Sent(list(map(str, fresh)), sum(fresh.values()), False, retries))
            self._tell(
                receiver, epoch, told.Got([(str(row[2]), row[3]) for row in rows if row[5]], is_opening, retries)
            )
            if not is_own:
                self._experiment.burst(Burst(sender, p, epoch, at, at + window.length))
            if flow := self._flows.get(sender):
                at_s, ahead_s = (
                    self._starts_s[epoch] + at / rate,
                    (plan.schedule.turnaround + frames.length + window.at) / rate,
                )
                carried, arrived = flow.send(
                    rows, at, (max(at_s - ahead_s, 0.0), at_s, (stretch.at(frame) + last.end - at) / rate)
                )
                self._tell(sender, epoch, carried)
                self._tell(receiver, epoch, arrived)
        for lane in () if is_opening else range(2 * plan.primaries):
            receiver, direct_db = receiver_of(self._senders[played.lanes[0, lane, 0]]), played.snr_db[0, lane, 1]
            for frame, _, snr_db in played.sent_slots(0, lane):
                found = (
                    round(float(db), 2) if db > FLOOR_DB else None
                    for db in (snr_db, direct_db[min(frame, len(direct_db) - 1)])
                )
                self._tell(receiver, epoch, told.SlotMeasured(next(found), next(found)))

    def _end(self, played: Played) -> None:
        plan, agreed, epoch = self._plan, played.agreed, played.agreed.known.epoch
        assert agreed.talked
        serving = {f"ST{s}": p for p, s in enumerate(agreed.partner[0].tolist()) if s >= 0 and agreed.served[0, p]}
        for event in agreed.events:
            if isinstance(event, told.Behaved) and event.pays is not None and event.node in serving:
                withheld = int(played.slots[0, serving[event.node], :, 0].sum())
                self._experiment.hear(replace(event, withheld=withheld))
        for number, (sender, serials) in enumerate(zip(self._senders, played.owed, strict=True)):
            self._sizes[sender] = sizes = {serial: self._sizes[sender][serial] for serial in serials}
            if flow := self._flows.get(sender):
                flow.packets = {serial: flow.packets[serial] for serial in serials}
                link = (
                    (number, 0) if number < plan.primaries else (0, 1 + 2 * plan.secondaries + number - plan.primaries)
                )
                now_s = (
                    self._starts_s[epoch]
                    + played.stretch(0).at(int(played.frames[0]) - 1 - plan.frames.delay) / plan.band_rate
                )
                self._tell(
                    sender,
                    epoch,
                    flow.hear_report(
                        now_s - (plan.schedule.turnaround + plan.frames.length) / plan.band_rate,
                        agreed.known.reported[0][link],
                    ),
                )
            owed = [
                told.Owed(str(serial), size, flow.packets[serial][1] if flow else []) for serial, size in sizes.items()
            ]
            self._tell(sender, epoch, told.Holding(owed))
        away, schedule = self._away.pop(epoch), plan.schedule
        for node in (node for node in self._nodes if node not in away):
            packets = len(schedule.commits(0, 0) if node.startswith("PT") else schedule.reports(node))
            frames = int(played.frames[0]) * (node.startswith("P") or f"ST{node[2:]}" in serving)
            self._tell(node, epoch, told.Done(packets + agreed.talked.packets.get(node, 0), frames))
        del self._starts_s[epoch]
