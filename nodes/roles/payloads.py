"""What transmitters put in their packets, and what receivers do with them."""

import math
from collections.abc import Callable, Sequence
from hashlib import shake_128

from ...control_channel.codec import Report
from ...modem import SlotReception
from ...scenario.network import sender_of
from ...traffic import fragments
from ...traffic.flow import Flow
from ...traffic.queueing import WatchedPacker
from ..events import Arrived, Carried, Constellation, Got, Loaded, Ride, Sent, Unsent
from ..receiver import digest_of, slot_measured
from ..requests import Intake, Samples, Steps
from ..schedules.frames import GUARD
from .receipts import OwnHistory, Receipts
from .role import Role
from .stint import Stint
from .strands import Actor

Modulate = Callable[[list[bytes]], Samples]

_PLOTTED_SYMBOLS = 200


class Source:
    """Fills packets with the user's data if there is any, and otherwise with the test pattern.

    The pattern derives from the seed and a sequence number.
    """

    def __init__(self, role: Role, flow: Flow | None, frame_length: float) -> None:
        self._role = role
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

    def send(
        self, actor: Actor, band: int, at: float, sizes: Sequence[int], modulate: Modulate, slot: str
    ) -> Steps[None]:
        """Fills packets of these sizes and sends them. They count as sent only if the radio takes them."""
        payloads, start = (yield from self._fill(actor, sizes, at)), actor.elapsed + at
        sent = Sent([digest_of(payload) for payload in payloads], sum(sizes), slot == "lone")
        left = yield from actor.send(band, at, samples := modulate(payloads), slot, sent.bytes, sent.digests)
        self.sent_until = start + len(samples) + 2 * GUARD if left else self.sent_until
        self.past.count(actor, list(sizes) if left else [])
        yield actor.tell(sent if left else Unsent())

    def _fill(self, actor: Actor, sizes: Sequence[int], at: float) -> Steps[list[bytes]]:
        role, first = self._role, self._sequence
        self._sequence += len(sizes)
        payloads = [
            shake_128(f"{role.control.seed} {role.name} {first + n}".encode()).digest(size)
            for n, size in enumerate(sizes)
        ]
        if self._sender:
            yield from self._take_in(actor, self._sender, 0 if isinstance(actor, Stint) else actor.now)
            packets = []
            for n, pattern in enumerate(payloads):
                payloads[n] = fragments.pack(pattern, self._sender.take)
                if ages_s := self._sender.ages_s(self._seconds(actor, at)):
                    packets.append(Loaded(digest_of(payloads[n]), at, ages_s))
            yield from self._tell(actor, self._sender, packets)
        return payloads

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

    def __init__(self, role: Role, flow: Flow | None, relay_decodes: bool = False) -> None:
        self.receipts, self._relay_decodes = Receipts(role), relay_decodes
        self._receiver = flow.unpacker() if flow else None

    def report(self, snr_db: tuple[float | None, ...]) -> Report:
        """This epoch's, with what has arrived. Call once."""
        return Report(snr_db, 0, self._receiver.feedback() if self._receiver else b"", self.receipts.turn_over())

    def take(self, actor: Actor, packets: Sequence[tuple[bytes | None, float]]) -> Steps[None]:
        """Each payload comes with the time at which its sender's window began."""
        good = [(payload, digest_of(payload), at) for payload, at in packets if payload is not None]
        self.receipts.of(actor).count([len(payload) for payload, _, _ in good])
        yield actor.tell(
            Got([(digest, len(payload)) for payload, digest, _ in good], isinstance(actor, Stint) and actor.is_opening)
        )
        if not self._receiver:
            return
        pieces, rides = [], []
        for payload, digest, at in good:
            for place, part in enumerate(fragments.unpack(payload)):
                if piece := self._receiver.take(*part):
                    pieces.append(piece)
                    rides.append(Ride(digest, place, at, round((actor.now - at) / actor.schedule.band_rate, 6)))
        if pieces:
            yield actor.tell(Arrived(sender_of(actor.name), pieces, rides, sum(len(data) for _, data in pieces)))

    def take_slot(
        self, actor: Actor, reception: SlotReception, at: float, last: bool, relayed: bool = False
    ) -> Steps[None]:
        arrivals = self.receipts.of(actor)
        if relayed and reception.relayed_snr_db is None:
            arrivals.losses.add_unrelayed(reception, self._relay_decodes)
        else:
            arrivals.losses.add(reception)
        arrivals.measure(reception.snr_db)
        yield from self.take(actor, [(payload, at) for payload in reception.payloads])
        yield actor.tell(slot_measured(reception))
        if last:
            after, before = _points(reception.symbols), _points(reception.direct_symbols)
            yield actor.tell(Constellation(after, before))


def _points(symbols: Samples | None) -> list[list[float]]:
    if symbols is None:
        return []
    shown = symbols[:_PLOTTED_SYMBOLS].astype(complex)
    return shown.view(float).round(3).reshape(-1, 2).tolist()
