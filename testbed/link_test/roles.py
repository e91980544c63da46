"""The source, the relay and the destination of a link test. Each lives for one batch, and fills in a ``Tally``."""

from abc import abstractmethod
from collections import deque

from ...estimation.snr import to_db
from ...lab.messages.link import Batch, Outcome, Tally
from ...modem import Reception, SlotReception
from ...nodes.requests import Listen, Samples, Steps
from ...nodes.roles.role import Role
from ...nodes.schedules.frames import GUARD, Window
from .plan import BAND, DESTINATION, RELAY, SOURCE, LinkPlan


def judge(sent: bytes, reception: SlotReception) -> Outcome:
    """A packet that failed its CRC has the errors of the decoder's best guess. Without one, half its bits are wrong."""
    payload = reception.payloads[0]
    guess = payload if payload is not None else next(iter(reception.guesses), None)
    wrong = 4 * len(sent) if guess is None else (int.from_bytes(guess) ^ int.from_bytes(sent)).bit_count()
    return Outcome(payload != sent, wrong, reception.evm_db)


class LinkRole(Role):
    """Its ``epoch`` is the packet that it has in hand, by which emulation knows the fade."""

    def __init__(self, name: str, link: LinkPlan, batch: Batch) -> None:
        super().__init__(name, link.plan.schedule, link.plan.control, 0)
        self._phy = link.plan.phy
        self.link, self.batch, self.tally = link, batch, Tally()
        self.locked = False

    def live(self, interrupted: bool) -> Steps[None]:
        # A radio that lost count of its samples has lost the batch.
        if not interrupted:
            yield from self.lock()
            self.locked = True
            yield from self.take_part()
            self.tally.whole = True

    @abstractmethod
    def take_part(self) -> Steps[None]: ...

    def lock(self) -> Steps[None]:
        """Searches for the batch's beacon, and takes its time and carrier."""
        link, mark, start = self.link, self.link.mark(self.batch), 0
        while True:
            found: list[tuple[Reception, float]] = []
            for shift, width in self._phy.searches:
                samples = yield self.listen(
                    self.schedule.control_band, start, 2 * link.beacon_length, "search", None, shift
                )
                found += [(one, shift) for one in link.beacon.search(samples, width) if one.payload == mark]
            if found:
                beacon, shift = max(found, key=lambda one: one[0].snr_db)
                yield self.align(start + beacon.start - GUARD, beacon.cfo + shift)
                return
            start += link.beacon_length

    def _sound(self, sender: str) -> Steps[None]:
        samples = yield self.listen(BAND, *self.link.soundings[sender], "sounding", sender)
        estimate = self._phy.pilot(sender).estimate(samples)
        heard = estimate.bound != "floor"
        self.tally.sounded_db[sender] = to_db(estimate.signal_power / estimate.noise_power) if heard else None

    def _hear(self, packet: int, window: Window, sender: str) -> Listen:
        self.epoch = packet
        return self.listen(BAND, *window, "source" if sender == SOURCE else "relay", sender)

    def _send(self, window: Window, samples: Samples, slot: str) -> Steps[None]:
        self.tally.unsent += not (yield from self.send(BAND, window.at, samples, slot))


class LinkSource(LinkRole):
    def lock(self) -> Steps[None]:
        yield self.align(2 * self.link.turnaround + GUARD)
        beacon = self.link.beacon.modulate(self.link.mark(self.batch))
        yield from self.send(self.schedule.control_band, 0, beacon, "beacon")

    def take_part(self) -> Steps[None]:
        link = self.link
        yield from self._send(link.soundings[SOURCE], self._phy.pilot(SOURCE).samples, "sounding")
        for packet in range(self.batch.count):
            window = link.source_window(packet)
            yield self.wait(window.at - 2 * link.turnaround - link.frame)
            yield from self._send(window, link.slot.modulate([link.payload(self.batch, packet)]), "source")
        yield self.wait(link.end(self.batch) + link.turnaround)


class LinkRelay(LinkRole):
    def take_part(self) -> Steps[None]:
        link = self.link
        assert link.relay
        yield from self._send(link.soundings[RELAY], self._phy.pilot(RELAY).samples, "sounding")
        yield from self._sound(SOURCE)
        for packet in range(self.batch.count):
            burst = link.relay.forward((yield self._hear(packet, link.source_window(packet), SOURCE))).samples
            if burst is not None:
                yield from self._send(link.relay_window(packet), burst, "relay")
        yield self.wait(link.end(self.batch))


class LinkDestination(LinkRole):
    def take_part(self) -> Steps[None]:
        link, count, copies = self.link, self.batch.count, deque[Samples]()
        for sender in (SOURCE, RELAY) if link.relay else (SOURCE,):
            yield from self._sound(sender)
        for frame in range(count + link.delay):
            if frame < count:
                copies.append((yield self._hear(frame, link.source_window(frame), SOURCE)))
            if (packet := frame - link.delay) < 0:
                continue
            if link.relay:
                relayed = yield self._hear(packet, link.relay_window(packet), RELAY)
                reception = link.relay.combine(copies.popleft(), relayed)
            else:
                reception = link.slot.receive(copies.popleft())
            self.tally.outcomes.append(judge(link.payload(self.batch, packet), reception))


def make_link_role(name: str, link: LinkPlan, batch: Batch) -> LinkRole:
    return {SOURCE: LinkSource, RELAY: LinkRelay, DESTINATION: LinkDestination}[name](name, link, batch)
