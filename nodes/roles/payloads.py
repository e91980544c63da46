"""What transmitters put in their packets, and what receivers do with them."""

import math
from collections import OrderedDict
from collections.abc import Container, Sequence
from functools import partial
from hashlib import shake_128

import numpy as np

from ...control_channel.codec import Ack, Report
from ...modem import Held, PacketFormat, SlotFormat, SlotReception, SoftBuffer
from ...scenario.network import sender_of
from ...traffic import fragments
from ...traffic.flow import Flow, unpacked
from ...traffic.queueing import WatchedPacker
from ..events import Arrived, Carried, Constellation, Got, Holding, Loaded, Owed, Ride, Sent, Unsent
from ..journal import WindowFormat, format_of
from ..receiver import digest_of, slot_measured
from ..relays.scheme import RelayScheme
from ..requests import Intake, Samples, Steps
from ..schedules.frames import GUARD
from ..schedules.schedule import Slot
from .receipts import OwnHistory, Receipts
from .retries import RETRY_EPOCHS, Acknowledger, Outbox, Packet, precedes, slot_number
from .role import Role
from .stint import Stint
from .strands import Actor

_PLOTTED_SYMBOLS = 200
# More packets than a sender has in the slots that it remembers.
_KEPT_DIGESTS = 1 << 15


class Source:
    """Fills packets with the user's data if there is any, and otherwise with the test pattern.

    The pattern derives from the seed and a sequence number.
    """

    def __init__(self, role: Role, flow: Flow | None, frame_length: float, retries: int) -> None:
        self._role, self._outbox = role, Outbox(retries) if retries else None
        self._oldest_s = flow.oldest_s if flow else math.inf
        self.past = OwnHistory(role, frame_length)
        self._sequence = role.epoch << 32
        self._sender = WatchedPacker(flow.packer()) if flow else None
        # The role's air time at which the source starts: that of its first beacon, or of a lone packet before that.
        self._zero_s: float | None = None
        self._told = False
        self.sent_until = -math.inf
        """The end of its last data slot, in samples from the role's start."""

    def hear(self, report: Report | None) -> Steps[None]:
        """Call once an epoch, with the receiver's report if it came."""
        self.past.hear(report)
        if self._sender:
            yield from self._take_in(self._role, self._sender, 0)
            if report:
                self._sender.hear(report.feedback)
            yield from self._tell(self._role, self._sender, [])

    def hear_ack(self, slot: Slot) -> Steps[None]:
        if self._outbox and self._outbox.awaits_news:
            (body,) = yield from self._role.hear(Ack.KIND, (slot,), "ack")
            if body:
                self._outbox.hear(Ack.unpack(body))

    def tell_owed(self, stint: Stint) -> Steps[None]:
        if self._outbox:
            self._outbox.weed(stint.epoch, partial(self._is_wanted, self._seconds(stint, stint.now)))
            owed = (Owed(one.digest, len(one.payload), one.items or []) for one in self._outbox.packets)
            yield stint.tell(Holding(list(owed)))

    def send(
        self,
        stint: Stint,
        frame: int,
        band: int,
        at: float,
        slot: SlotFormat,
        name: str,
        tagged: bool = True,
        gain: float = 1,
    ) -> Steps[None]:
        """Fills a data slot and sends it. Unless retries may be ``tagged``, they are plain repeats.

        Retries go first, but those of little worth take only the places that no new data wants.
        """
        outbox, sizes, packets = self._outbox, slot.packet_bytes, dict[int, Packet]()
        if outbox:
            outbox.weed(stint.epoch, partial(self._is_wanted, self._seconds(stint, at)))
            packets = outbox.take(slot, range(len(sizes)), tagged, spare=False)
        fresh = [index for index in range(len(sizes)) if index not in packets]
        packets |= zip(fresh, (yield from self._fill(stint, [sizes[index] for index in fresh])), strict=True)
        if outbox:
            packets |= outbox.take(slot, (index for index in fresh if packets[index].items == []), tagged, spare=True)
        ordered = [packets[index] for index in range(len(sizes))]
        retries = {index: packet.first for index, packet in enumerate(ordered) if packet.first and tagged}
        samples = np.float32(gain) * slot.modulate([packet.payload for packet in ordered], retries)
        left = yield from self._radiate(stint, band, at, ordered, samples, name)
        if outbox:
            outbox.sent(stint.epoch, stint.elapsed + at, slot_number(stint, frame), slot, ordered, tagged, left)

    def send_lone(self, actor: Actor, band: int, at: float, lone: PacketFormat) -> Steps[None]:
        packets = yield from self._fill(actor, [lone.payload_bytes])
        yield from self._radiate(actor, band, at, packets, lone.modulate(packets[0].payload), "lone")

    def _is_wanted(self, now_s: float, packet: Packet) -> bool:
        return not packet.items or now_s - max(came_s for came_s, _ in packet.items) <= self._oldest_s

    def _radiate(
        self, actor: Actor, band: int, at: float, packets: list[Packet], samples: Samples, name: str
    ) -> Steps[bool]:
        """They count as sent only if the radio takes them."""
        if self._sender:
            at_s, laden = self._seconds(actor, at), (one for one in packets if one.items)
            loaded = [
                Loaded(one.digest, at, [round(at_s - came_s, 6) for came_s, _ in one.items or ()]) for one in laden
            ]
            yield from self._tell(actor, self._sender, loaded)
        sizes, again = (
            [len(one.payload) for one in packets if not one.tries],
            [one.digest for one in packets if one.tries],
        )
        sent = Sent([one.digest for one in packets if not one.tries], sum(sizes), name == "lone", again)
        start = actor.elapsed + at
        left = yield from actor.send(band, at, samples, name, sent.bytes, sent.digests)
        self.sent_until = start + len(samples) + 2 * GUARD if left else self.sent_until
        self.past.count(actor, sizes if left else [])
        yield actor.tell(sent if left else Unsent())
        return left

    def _fill(self, actor: Actor, sizes: Sequence[int]) -> Steps[list[Packet]]:
        role, sender, packets = self._role, self._sender, []
        if sender:
            yield from self._take_in(actor, sender, 0 if isinstance(actor, Stint) else actor.now)
        for size in sizes:
            payload = shake_128(f"{role.control.seed} {role.name} {self._sequence}".encode()).digest(size)
            payload, self._sequence = fragments.pack(payload, sender.take) if sender else payload, self._sequence + 1
            packets.append(Packet(payload, digest_of(payload), sender and sender.taken()))
        return packets

    def _seconds(self, actor: Actor, at: float) -> float:
        """A time of its epoch on the source's clock."""
        return (actor.elapsed + at) / actor.schedule.band_rate - (self._zero_s or 0.0)

    def _take_in(self, actor: Actor, sender: WatchedPacker, zero: float) -> Steps[None]:
        if self._zero_s is None:
            self._zero_s = self._seconds(actor, zero)
        sender.offer((yield Intake()), self._seconds(actor, actor.now))

    def _tell(self, actor: Actor, sender: WatchedPacker, packets: list[Loaded]) -> Steps[None]:
        if any(news := sender.news()) or packets or not self._told:
            first, self._told = not self._told, True
            yield actor.tell(Carried(*news, packets, first))


class Sink:
    """Tells the scorer what arrived. Only the scorer knows whether it equals what was sent."""

    def __init__(self, role: Role, flow: Flow | None) -> None:
        self._role, self.receipts = role, Receipts(role)
        self._receiver = flow.unpacker() if flow else None
        self._acks = role.schedule.acks and Acknowledger(role.schedule.acks.frames)
        self._first_epoch = role.epoch
        self._soft, self._had = SoftBuffer(), OrderedDict[str, None]()

    def report(self) -> Report:
        """This epoch's, with what has arrived. Call once."""
        return Report((), 0, self._receiver.feedback() if self._receiver else b"", self.receipts.turn_over())

    def holds(self, stint: Stint, frame: int, slot: SlotFormat, tagged: bool = True) -> WindowFormat:
        """For the recording of that frame's windows."""
        return format_of(slot) | (WindowFormat(number=slot_number(stint, frame)) if self._acks and tagged else {})

    def held(self, stint: Stint, frame: int) -> Held | None:
        return self._soft.for_slot(slot_number(stint, frame)) if self._acks else None

    def acknowledge(self, slot: Slot) -> Steps[None]:
        if self._acks and self._role.in_time(slot.at) and (ack := self._acks.next_ack()):
            yield from self._role.say(Ack.KIND, ack.pack(), slot, "ack")

    def take(
        self,
        actor: Actor,
        packets: Sequence[tuple[bytes | None, float]],
        late: Container[int] = (),
        doubted: Container[int] = (),
    ) -> Steps[None]:
        """Each payload comes with the time at which its sender's window began. The ``late`` ones may be retries.

        The ``doubted`` ones are kept from the flow.
        """
        good = []
        for index, (payload, at) in enumerate(packets):
            if payload is not None and not ((digest := digest_of(payload)) in self._had and index in late):
                good.append((payload, digest, at, index))
                self._had.update({digest: None} if self._acks else {})
        while len(self._had) > _KEPT_DIGESTS:
            self._had.popitem(last=False)
        self.receipts.of(actor).count([len(payload) for payload, *_ in good])
        again = [digest for _, digest, _, index in good if index in late]
        opening = isinstance(actor, Stint) and actor.is_opening
        yield actor.tell(Got([(digest, len(payload)) for payload, digest, *_ in good], opening, again))
        if not self._receiver:
            return
        pieces, rides = [], []
        for payload, digest, at, index in good:
            for place, piece in () if index in doubted else unpacked(self._receiver, payload, index in late):
                pieces.append(piece)
                rides.append(Ride(digest, place, at, round((actor.now - at) / actor.schedule.band_rate, 6)))
        if pieces:
            yield actor.tell(Arrived(sender_of(actor.name), pieces, rides, sum(len(data) for _, data in pieces)))

    def take_slot(
        self,
        stint: Stint,
        frame: int,
        slot: SlotFormat,
        reception: SlotReception,
        at: float,
        scheme: RelayScheme | None = None,
    ) -> Steps[None]:
        relayed, tagged = scheme is not None, scheme is None or scheme.keeps_soft_bits
        is_last = stint.is_last(frame, 1 + relayed * stint.schedule.frames.delay)
        if self._acks:
            self._acks.add(slot_number(stint, frame), slot, reception, is_last and stint.is_sure(frame))
        # Before it was restarted, it may have passed these on already.
        restarted = 0 < self._first_epoch > stint.epoch - RETRY_EPOCHS
        doubted = [
            index for index, first in reception.retries.items() if restarted and precedes(first, self._first_epoch)
        ]
        late = reception.retries if tagged or not self._acks else range(len(reception.payloads))
        yield from self.take(stint, [(payload, at) for payload in reception.payloads], late, doubted)
        if stint.is_opening:
            return
        arrivals = self.receipts.of(stint)
        if scheme and reception.relayed_snr_db is None:
            arrivals.losses.add_unrelayed(None in reception.payloads, scheme.decodes)
        else:
            arrivals.losses.add(reception)
        arrivals.measure(reception.snr_db)
        yield stint.tell(slot_measured(reception))
        if is_last:
            after, before = _points(reception.symbols), _points(reception.direct_symbols)
            yield stint.tell(Constellation(after, before, slot.rate.name, relayed))


def _points(symbols: Samples | None) -> list[list[float]]:
    if symbols is None:
        return []
    shown = symbols[:_PLOTTED_SYMBOLS].astype(complex)
    return shown.view(float).round(3).reshape(-1, 2).tolist()
