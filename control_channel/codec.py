"""The control messages and their bytes. All numbers are big-endian.

A packet's slot says who sent it and fixes its size, so no message carries an address or a length of its own.
"""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

NOBODY = 0xFF
_MISSING_DB = -0x8000
_STILL_OPEN = 0x8000
_NANO = 10**9
MAX_PIECE_BYTES = 0xFF


class PacketError(ValueError):
    """Bytes that are not a message of the expected kind: the sender's fault, never ours."""


def _unpack(layout: struct.Struct | str, data: bytes) -> tuple[int, ...]:
    try:
        return struct.unpack_from(layout, data) if isinstance(layout, str) else layout.unpack_from(data)
    except struct.error:
        raise PacketError(f"a message of {len(data)} bytes is too short") from None


@dataclass(frozen=True, slots=True)
class Beacon:
    """Marks the start of an epoch. ``copy`` says which of the epoch's beacon slots this is."""

    incarnation: int
    epoch: int
    copy: int

    KIND: ClassVar[int] = 1
    _LAYOUT: ClassVar[struct.Struct] = struct.Struct(">HI")
    BYTES: ClassVar[int] = _LAYOUT.size

    def pack(self) -> bytes:
        return self._LAYOUT.pack(self.incarnation, self.epoch << 2 | self.copy)

    @classmethod
    def unpack(cls, data: bytes) -> "Beacon":
        incarnation, counter = _unpack(cls._LAYOUT, data)
        return cls(incarnation, counter >> 2, counter & 3)


@dataclass(frozen=True, slots=True)
class Receipt:
    """What a receiver got in the epoch ``age`` before that of its report. Of age 0, it has nothing to tell.

    ``snr_db`` is the mean in the data slots, to 0.01 dB. ``loss`` is the share of packets, in fourteenths, that a
    slower rate might have saved; None if no slot was heard. It travels in the top four bits of ``payload_bytes``.
    """

    age: int = 0
    packets: int = 0
    payload_bytes: int = 0
    snr_db: float | None = None
    loss: float | None = None

    MAX_AGE: ClassVar[int] = 0xFF
    LOSS_STEPS: ClassVar[int] = 14
    _LAYOUT: ClassVar[struct.Struct] = struct.Struct(">IIh")
    BYTES: ClassVar[int] = _LAYOUT.size

    def pack(self) -> bytes:
        snr = _MISSING_DB if self.snr_db is None else round(self.snr_db * 100)
        level = 0 if self.loss is None else 1 + round(self.loss * self.LOSS_STEPS)
        return self._LAYOUT.pack(self.age << 24 | self.packets, level << 28 | self.payload_bytes, snr)

    @classmethod
    def unpack(cls, data: bytes) -> "Receipt":
        head, body, snr = _unpack(cls._LAYOUT, data)
        loss = (level - 1) / cls.LOSS_STEPS if (level := body >> 28) else None
        return cls(head >> 24, head & 0xFFFFFF, body & 0xFFFFFFF, None if snr == _MISSING_DB else snr / 100, loss)


@dataclass(frozen=True, slots=True)
class BackOff:
    """An SR's word on a link that overdrives it.

    Bit n of ``bands`` says that the SNR of band n is that of this epoch's quiet sounding, so data goes there at that
    power. ``next_db`` is how far under its usual power the ST is to send the next one; 0 asks for none.
    """

    bands: int = 0
    next_db: int = 0

    _LAYOUT: ClassVar[struct.Struct] = struct.Struct(">HB")
    BYTES: ClassVar[int] = _LAYOUT.size

    def pack(self) -> bytes:
        return self._LAYOUT.pack(self.bands, self.next_db)

    @classmethod
    def unpack(cls, data: bytes) -> "BackOff":
        return cls(*_unpack(cls._LAYOUT, data))


@dataclass(frozen=True, slots=True)
class Report:
    """SNR estimates, to 0.01 dB, on their way to the node that needs them.

    ``waited`` is a secondary's count of epochs without a lease; ``feedback`` is a receiver's word on a file transfer.
    A PR's and an SR's has a ``receipt``, and an SR's a ``back_off``. Where nodes predict, the SNRs are means, each with
    a ``spread_db``, and ``drift_db`` is the pace that the node has seen; those travel to 0.1 dB.
    """

    snr_db: tuple[float | None, ...]
    waited: int = 0
    feedback: bytes = b""
    receipt: Receipt | None = None
    back_off: BackOff | None = None
    spread_db: tuple[float, ...] = ()
    drift_db: float | None = None

    KIND: ClassVar[int] = 2
    MAX_WAITED: ClassVar[int] = 0xFFFF

    @staticmethod
    def size(
        estimates: int, feedback_bytes: int = 0, receipt: bool = False, back_off: bool = False, spreads: bool = False
    ) -> int:
        optional = spreads * (estimates + 1) + receipt * Receipt.BYTES + back_off * BackOff.BYTES
        return 2 * estimates + 2 + optional + feedback_bytes

    def pack(self) -> bytes:
        values = [_MISSING_DB if value is None else round(value * 100) for value in self.snr_db]
        tenths = [NOBODY if db is None else min(round(10 * db), NOBODY - 1) for db in (*self.spread_db, self.drift_db)]
        parts = bytes(tenths if self.spread_db else ())
        parts += b"".join(part.pack() for part in (self.receipt, self.back_off) if part)
        return struct.pack(f">H{len(values)}h", self.waited, *values) + parts + self.feedback

    @classmethod
    def unpack(
        cls, data: bytes, estimates: int, receipt: bool = False, back_off: bool = False, spreads: bool = False
    ) -> "Report":
        waited, *values = _unpack(f">H{estimates}h", data)
        snr_db = tuple(None if value == _MISSING_DB else value / 100 for value in values)
        *tenths, drift = _unpack(f">{estimates + 1}B", data[cls.size(estimates) :]) if spreads else (NOBODY,)
        rest = data[cls.size(estimates, spreads=spreads) :]
        told = Receipt.unpack(rest) if receipt else None
        asked = BackOff.unpack(rest[receipt * Receipt.BYTES :]) if back_off else None
        feedback = data[cls.size(estimates, 0, receipt, back_off, spreads) :]
        return cls(
            snr_db,
            waited,
            feedback,
            told,
            asked,
            tuple(n / 10 for n in tenths),
            None if drift == NOBODY else drift / 10,
        )


@dataclass(frozen=True, slots=True)
class Ack:
    """A receiver's word on its last data slots: a byte for each, from the one with the number ``last`` backwards.

    A slot's packets fall into ``GROUPS``, each with a bit that says that all of it has arrived. ``HEARD`` says that the
    slot was strong enough to leave useful soft bits. For a sender that has missed acks, ``flawless`` is 1 if all of
    this stint has arrived so far, and 2 if so did all of the stint of the epoch before.
    """

    last: int
    slots: bytes
    flawless: int = 0

    KIND: ClassVar[int] = 5
    GROUPS: ClassVar[int] = 7
    HEARD: ClassVar[int] = 1 << GROUPS
    MOST_SLOTS: ClassVar[int] = 1000

    @staticmethod
    def size(slots: int) -> int:
        return 3 + slots

    def pack(self) -> bytes:
        return (self.flawless << 20 | self.last).to_bytes(3, "big") + self.slots

    @classmethod
    def unpack(cls, data: bytes) -> "Ack":
        high, low = _unpack(">BH", data)
        return cls((high & 15) << 16 | low, data[3:], high >> 4)


class Piece(NamedTuple):
    """An algorithm's opaque message, or a part of one if ``more`` follows. Numbers start at 1.

    ``to`` has bit n set if it is for peer n.
    """

    number: int
    to: int
    more: bool
    data: bytes

    @staticmethod
    def header_bytes(peers: int) -> int:
        return 3 + _mask_bytes(peers)


def _mask_bytes(peers: int) -> int:
    """A bit for each peer, and one for ``more``."""
    return peers // 8 + 1


class Turn(NamedTuple):
    """What a node says in one round of a negotiation.

    Until it knows the ``last_round``, it passes on ``chaired``: for how many rounds the timekeeper is known to have
    been there. So nodes that cannot hear the timekeeper still learn when it has gone.
    """

    idle_rounds: int
    last_round: int | None
    acks: Sequence[int] = ()
    pieces: Sequence[Piece] = ()
    chaired: int = 0

    def pack(self) -> bytes:
        last = _STILL_OPEN + self.chaired if self.last_round is None else self.last_round
        parts = [struct.pack(f">BH{len(self.acks)}H", min(self.idle_rounds, 0xFF), last, *self.acks)]
        for number, to, more, data in self.pieces:
            mask = (to << 1 | more).to_bytes(_mask_bytes(len(self.acks)), "big")
            parts += struct.pack(">HB", number, len(data)), mask, data
        return b"".join(parts)

    @staticmethod
    def size(peers: int, room: int) -> int:
        return 3 + 2 * peers + room

    @staticmethod
    def unpack(data: bytes, peers: int) -> "Turn":
        idle, last, *acks = _unpack(f">BH{peers}H", data)
        pieces, at, header = [], Turn.size(peers, 0), Piece.header_bytes(peers)
        while at + header <= len(data) and (data[at] or data[at + 1]):
            number, length = struct.unpack_from(">HB", data, at)
            mask = int.from_bytes(data[at + 3 : at + header], "big")
            at += header + length
            if at > len(data):
                raise PacketError("a piece runs past the end of its packet")
            pieces.append(Piece(number, mask >> 1, bool(mask & 1), data[at - length : at]))
        return (
            Turn(idle, last, acks, pieces) if last < _STILL_OPEN else Turn(idle, None, acks, pieces, last - _STILL_OPEN)
        )


TURN_KIND = 3


@dataclass(frozen=True, slots=True)
class Commit:
    """A primary's word on how its band is used. ``end`` is that of the epoch, in samples from its start.

    The frames that it governs end there, or on the continuous schedule begin there. ``rate`` is None when it will send
    lone packets. With a ``lead_share`` it fills a late relay's pipeline in the last frames of the lease before, in
    slots of that share. Prices and shares travel to nine places. Where PTs choose how they are relayed, ``way`` has the
    protocol's number, from 1, and τ in ten-thousandths.
    """

    run: int
    incarnation: int
    epoch: int
    end: int
    rate: int | None
    secondary: int | None = None
    price: float = 0.0
    share: float = 1.0
    relay_bits: int = 0
    lead_share: float = 0.0
    way: tuple[int, int] | None = None

    KIND: ClassVar[int] = 4
    _LAYOUT: ClassVar[struct.Struct] = struct.Struct(">IHIQBBIIB")
    BYTES: ClassVar[int] = _LAYOUT.size
    _TAIL: ClassVar[struct.Struct] = struct.Struct(">IH")

    @classmethod
    def size(cls, lead: bool, way: bool) -> int:
        return cls.BYTES + (cls._TAIL.size if way else 4 * lead)

    def grants(self, secondary: int, price: float, share: float) -> bool:
        mine = (self.secondary, round(self.price * _NANO), round(self.share * _NANO))
        return mine == (secondary, round(price * _NANO), round(share * _NANO))

    def pack(self) -> bytes:
        protocol, tau = self.way or (0, 0)
        tail = self._TAIL.pack(round(self.lead_share * _NANO), protocol << 14 | tau)
        return (
            self._LAYOUT.pack(
                self.run,
                self.incarnation,
                self.epoch,
                self.end,
                NOBODY if self.rate is None else self.rate,
                NOBODY if self.secondary is None else self.secondary,
                round(self.price * _NANO),
                round(self.share * _NANO),
                self.relay_bits,
            )
            + tail
        )[: self.size(bool(self.lead_share), bool(self.way))]

    @classmethod
    def unpack(cls, data: bytes) -> "Commit":
        run, incarnation, epoch, end, rate, secondary, price, share, relay_bits = _unpack(cls._LAYOUT, data)
        lead, way = cls._TAIL.unpack_from(data[cls.BYTES :] + bytes(cls._TAIL.size))
        protocol, tau = divmod(way, 1 << 14)
        if way and not (protocol and 0 < tau < 10_000 and (protocol > 1 or tau == 5000)):
            raise PacketError("a commit names no protocol, or a τ that it cannot have")
        if not lead <= share <= _NANO:
            raise PacketError("a commit names a share above 1, or a larger one for its lead")
        rate, secondary = (None if value == NOBODY else value for value in (rate, secondary))
        terms = price / _NANO, share / _NANO, relay_bits, lead / _NANO
        return cls(run, incarnation, epoch, end, rate, secondary, *terms, (protocol, tau) if way else None)
