"""Hybrid ARQ as the two ends keep it: which packets are owed, and what a receiver says of each slot."""

import math
from bisect import insort
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from operator import attrgetter

from ...control_channel.codec import Ack
from ...modem import KEPT_SLOTS, Retry, SlotFormat, SlotReception, can_retry
from .stint import Stint

_FRAMES, _EPOCHS = 1 << 12, 1 << 7
RETRY_EPOCHS = _EPOCHS // 2
# Under its rate's threshold, from which on a slot has left the receiver too little to build on.
UNHEARD_DB = 10.0
_TELLINGS = 2
# Places for this many times its bytes are sure to bring a packet through.
ENOUGH = 1.5
# A packet is not worth a place of over so many times its bytes, and neither is one of mere filler.
MOST_WASTE = 6


def slot_number(stint: Stint, frame: int) -> int:
    """What both ends call a data slot. It comes again after 128 epochs."""
    return (2 * (stint.epoch % _EPOCHS) + stint.is_opening) * _FRAMES + frame % _FRAMES


def precedes(number: int, epoch: int) -> bool:
    """Whether that slot is of one of the 64 epochs before this."""
    return 0 < (epoch - number // (2 * _FRAMES)) % _EPOCHS <= RETRY_EPOCHS


def _follows(number: int, earlier: int) -> bool:
    """Whether a slot is of the stint one epoch after the other's."""
    return (number // _FRAMES - earlier // _FRAMES) % (2 * _EPOCHS) == 2


def _behind(number: int, last: int) -> int | None:
    """By how many frames a slot lies before the last, if that is of the same stint."""
    frames = (last - number) % _FRAMES
    return frames if number // _FRAMES == last // _FRAMES and frames < _FRAMES // 2 else None


def _group(index: int, count: int) -> int:
    return 1 << index * min(count, Ack.GROUPS) // count


@dataclass(eq=False)
class Packet:
    """``items`` has, for each fragment of users' data, when its item came and its bytes; None for the test pattern."""

    payload: bytes
    digest: str
    items: list[tuple[float, int]] | None
    tries: int = 0
    first: Retry | None = None
    """Where it was first put, and what its tries have carried."""
    born: tuple[int, int] = (0, 0)
    """The sender's epoch then, and its count of slots."""


@dataclass
class _Flying:
    at: float
    number: int
    packets: list[Packet]


@dataclass
class Outbox:
    """A sender's packets that may have to go again. It repeats none without news, since the fault may be the acks'."""

    retries: int
    _flying: list[_Flying] = field(default_factory=list)
    _due: list[Packet] = field(default_factory=list)
    _slots: int = 0

    @property
    def awaits_news(self) -> bool:
        return bool(self._flying)

    @property
    def packets(self) -> Iterable[Packet]:
        yield from self._due
        for slot in self._flying:
            yield from slot.packets

    def hear(self, ack: Ack) -> None:
        """A slot that is older than all that the ack tells of counts as lost, unless its stint was flawless."""
        told = [n for n, slot in enumerate(self._flying) if _behind(slot.number, ack.last) is not None]
        for _ in range(told[-1] + 1 if told else 0):
            slot = self._flying.pop(0)
            behind = _behind(slot.number, ack.last)
            if ack.flawless > (0 if behind is not None else 1 if _follows(ack.last, slot.number) else 2):
                continue
            news = ack.slots[behind] if behind is not None and behind < len(ack.slots) else 0
            for index, packet in enumerate(slot.packets):
                if packet.first and packet.tries <= self.retries and not news & _group(index, len(slot.packets)):
                    if packet.tries <= 1 and not news & Ack.HEARD:
                        packet.first = packet.first._replace(sent=0.0)
                    self._due.append(packet)

    def weed(self, epoch: int, is_wanted: Callable[[Packet], bool]) -> None:
        """Gives up those that are not wanted any more, and those that the receiver may have forgotten."""
        oldest = epoch - RETRY_EPOCHS, self._slots - KEPT_SLOTS + 1
        self._due = [
            one for one in self._due if one.born[0] >= oldest[0] and one.born[1] >= oldest[1] and is_wanted(one)
        ]

    def take(self, slot: SlotFormat, free: Iterable[int], tagged: bool, spare: bool) -> dict[int, Packet]:
        """Due packets for those places, the oldest first. Unless these are ``spare``, only what is worth a place.

        Each takes the smallest place that holds it, or else the largest. Without a tag it needs one of its own size.
        One whose tries would not suffice at this rate waits for a faster one.
        """
        sizes, taken = slot.packet_bytes, {}
        free = sorted((n for n in free if not tagged or slot.retry_bits(n)), key=sizes.__getitem__)
        for packet in sorted(self._due, key=attrgetter("born")) if free else ():
            size, least = len(packet.payload), min(len(packet.payload), max(sizes))
            most = size if not tagged else math.inf if spare else MOST_WASTE * size
            if least < size and (not tagged or least * (self.retries + 1 - packet.tries) < ENOUGH * size):
                continue
            if (index := next((n for n in free if least <= sizes[n] <= most), None)) is not None and (
                spare or packet.items != []
            ):
                taken[index] = packet
                free.remove(index)
                self._due.remove(packet)
        return taken

    def sent(
        self, epoch: int, at: float, number: int, slot: SlotFormat, packets: list[Packet], tagged: bool, left: bool
    ) -> None:
        """Two stints may fill their slots in another order than that of their times, ``at``."""
        self._slots += 1
        for index, packet in enumerate(packets):
            is_new = packet.first is None
            if is_new and can_retry(index, len(packet.payload)):
                packet.first, packet.born = Retry(number, index, 0.0), (epoch, self._slots)
            if packet.first and left and tagged:
                bits = slot.code_bits(index) if is_new else slot.retry_bits(index)
                packet.first = packet.first._replace(sent=packet.first.sent + bits / (8 * len(packet.payload)))
            packet.tries += left
        if left:
            insort(self._flying, _Flying(at, number, packets), key=attrgetter("at"))
            del self._flying[:-KEPT_SLOTS]
        else:
            self._due += [packet for packet in packets if packet.first]


@dataclass
class _Stint:
    last: int
    news: deque[int]
    flawless: int
    is_over: bool = False
    untold: int = 0
    tellings: int = 0


class Acknowledger:
    """A receiver's news of its last slots. An ack tells of one stint, and the older slots go first."""

    def __init__(self, slots: int) -> None:
        self._slots, self._stints = slots, deque[_Stint](maxlen=3)

    def add(self, number: int, slot: SlotFormat, reception: SlotReception, is_last: bool = False) -> None:
        """Call for each frame of a stint, in order. The format may be a wrong guess, but then nothing arrives."""
        count, snr_db, groups = len(reception.payloads), reception.snr_db, {}
        for index, payload in enumerate(reception.payloads):
            groups[bit] = groups.get(bit := _group(index, count), True) and payload is not None
        heard = snr_db is not None and snr_db > slot.rate.threshold_db - UNHEARD_DB
        stint = next((one for one in self._stints if _behind(one.last, number) == 1), None)
        if stint is None:
            before = any(one.flawless and one.is_over and _follows(number, one.last) for one in self._stints)
            self._stints.append(stint := _Stint(number, deque([0] * self._slots, 4 * self._slots), 1 + before))
        stint.news.appendleft(Ack.HEARD * heard | sum(bit for bit, arrived in groups.items() if arrived))
        stint.last, stint.is_over, stint.flawless = number, is_last, stint.flawless * all(groups.values())
        stint.untold, stint.tellings = min(stint.untold + 1, 3 * self._slots), 0

    def next_ack(self) -> Ack | None:
        if (stint := next((one for one in self._stints if one.tellings < _TELLINGS), None)) is None:
            return None
        stint.untold = skipped = max(stint.untold - self._slots, 0)
        stint.tellings += not skipped
        last = stint.last - stint.last % _FRAMES + (stint.last - skipped) % _FRAMES
        return Ack(last, bytes(stint.news)[skipped:][: self._slots], stint.flawless)
