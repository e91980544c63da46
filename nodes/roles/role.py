"""What all roles share: knowing the time, and sending and hearing control packets in their slots."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import closing
from hashlib import blake2s
from itertools import zip_longest
from operator import attrgetter
from typing import Any

from ...control_channel.codec import PacketError
from ...control_channel.seal import ANYWHERE, Place
from ..events import Missed, Rejected, Skipped
from ..receiver import ControlLink, ControlReceiver
from ..requests import Align, Collect, Post, Steps
from ..schedules.schedule import Schedule, Slot
from .strands import Actor, Strand


class Role(Actor, ABC):
    def __init__(self, name: str, schedule: Schedule, control: ControlLink, first_epoch: int) -> None:
        self.name, self.schedule, self.control = name, schedule, control
        self.epoch = first_epoch
        self.incarnation = 0
        # What a user's algorithm keeps across epochs.
        self.memory: dict[str, Any] = {}
        self.now = 0.0
        # The samples from the role's start to its present zero of time.
        self.elapsed = 0.0
        self.receiver = ControlReceiver()
        self._interrupted = first_epoch > 0
        self._packets = 0
        self._strands: list[Strand] = []

    def steps(self) -> Steps[None]:
        """The role's life from now on. A front end that lost count of its samples asks for a fresh one."""
        self.elapsed, self.now = self.elapsed + self.now, 0.0
        interrupted, self._interrupted = self._interrupted, True
        return self._weave(self.live(interrupted))

    def _weave(self, life: Steps[None]) -> Steps[None]:
        """Serves whichever strand can go on first. A frame that ends with its epoch comes before the next epoch."""
        main, self._strands = Strand(life), []
        with closing(life):
            while True:
                strand = min((*self._strands, main), key=attrgetter("due")) if self._strands else main
                try:
                    while True:
                        self.now, request = max(self.now, strand.due), strand.asked()
                        strand.request = strand.steps.send(None if request is None else (yield request))
                        if strand.due > self.now:
                            break
                except StopIteration:
                    if strand is main:
                        return
                    self._strands.remove(strand)

    @abstractmethod
    def live(self, interrupted: bool) -> Steps[None]:
        """``interrupted``: an earlier commit may still be running."""

    @property
    def air_s(self) -> float:
        """How long it has lived, by its own count of samples."""
        return (self.elapsed + self.now) / self.schedule.band_rate

    def align(self, origin: float, cfo: float = 0.0, drift: float = 0.0) -> Align:
        self.now -= origin
        self.elapsed += origin
        return Align(origin, cfo, drift)

    def say(self, kind: int, body: bytes, slot: Slot, label: str) -> Steps[bool]:
        """Sends a control packet, and returns whether it left."""
        place = Place(self.incarnation, self.epoch, slot.at)
        if not self.in_time(place.slot):
            yield self.tell(Skipped(label))
            return False
        packet = self.control.seal.close(kind, body, place, slot.size)
        self._packets += 1
        if self.control.wired:
            yield Post(place.pack(), packet)
            return True
        return (yield from self.send(self.schedule.control_band, place.slot, slot.format.modulate(packet), label))

    def hear(self, kind: int, slots: Sequence[Slot], label: str) -> Steps[list[bytes | None]]:
        """The bodies of the packets in these slots; None for each that was lost or is not ours."""
        if not slots:
            return []
        if apart := next((n for n in range(1, len(slots)) if slots[n].at != slots[n - 1].end), None):
            return (yield from self.hear(kind, slots[:apart], label)) + (
                yield from self.hear(kind, slots[apart:], label)
            )
        first, packets = slots[0].at, []
        if self.control.wired:
            yield self.wait(slots[-1].end)
            for slot in slots:
                packets.append((yield Collect(Place(self.incarnation, self.epoch, slot.at).pack())))
        else:
            samples = yield self.listen(self.schedule.control_band, first, slots[-1].end - first, label)
            for slot in slots:
                reception = self.receiver.receive(slot.format, samples[slot.at - first : slot.end - first])
                packets.append(reception and reception.payload)
        bodies = []
        for packet, slot in zip(packets, slots, strict=True):
            place = Place(self.incarnation, self.epoch, slot.at)
            bodies.append((yield from self.open(kind, packet, place, label)))
        return bodies

    def hear_any(self, kind: int, senders: Mapping[str, Sequence[Slot]], label: str) -> Steps[list[bytes | None]]:
        """Each sender's packet, from the first of its repeats that gets through."""
        bodies: dict[str, bytes | None] = dict.fromkeys(senders)
        for slots in zip_longest(*senders.values()):
            for sender, slot in zip(senders, slots, strict=True):
                if slot and bodies[sender] is None:
                    (bodies[sender],) = yield from self.hear(kind, (slot,), label)
        for sender, body in bodies.items():
            if body is None:
                yield self.tell(Missed(label, sender))
        return list(bodies.values())

    def open(self, kind: int, packet: bytes | None, place: Place, label: str) -> Steps[bytes | None]:
        if packet is None:
            return None
        try:
            body = self.control.seal.open(kind, packet, place)
        except PacketError:
            yield self.tell(Rejected(label))
            return None
        # A packet may hold numbers whose last bit differs between processors, so its place decides, if it has one.
        about = packet if place == ANYWHERE else place.pack()
        return None if self.control.extra_loss and self.chance(about) < self.control.extra_loss else body

    def chance(self, about: bytes) -> float:
        """A number from 0 to 1 that depends only on the seed, this node and ``about``."""
        digest = blake2s(f"{self.control.seed} {self.name} ".encode() + about, digest_size=6).digest()
        return int.from_bytes(digest, "big") / 2**48

    def take_packet_count(self) -> int:
        count, self._packets = self._packets, 0
        return count
