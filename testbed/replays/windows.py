"""Reads one role's recorded windows with today's receiver. It knows nothing of the rules that the role followed."""

import re
from collections import Counter, deque
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from ...common.errors import InputError
from ...common.stored import checked
from ...estimation import SnrEstimate
from ...modem import Held, PacketFormat, SlotFormat, SlotReception, SoftBuffer
from ...nodes.events import SlotMeasured
from ...nodes.journal import JOURNAL, SentLine, WindowFormat, WindowLine, checksum, read_journal
from ...nodes.phy import Phy
from ...nodes.receiver import PACKET_CODE, lone_packets, pilot_of, slot_measured
from ...nodes.relays.scheme import keeping
from ...nodes.requests import Samples
from ...results.record import EpochRecord
from ...scenario.migrations import FirstJournal
from ...scenario.network import TIMEKEEPER
from ...sdr.iq import Recording
from ...sdr.iq.opening import open_unchecked


@dataclass
class Heard:
    """What one role's windows of one epoch hold."""

    estimates: dict[tuple[str, int, bool], SnrEstimate] = field(default_factory=dict)
    """By sender, band, and whether the sounding was the quiet one."""
    slots: list[SlotMeasured] = field(default_factory=list)
    payloads: list[bytes] = field(default_factory=list)
    """Those with a good CRC."""
    late: set[bytes] = field(default_factory=set)
    """Those of them that may be retries."""
    sent: Counter[str] = field(default_factory=Counter)
    """The digests of the packets that it sent."""
    damaged: int = 0
    unchecked: int = 0


class Stream:
    """The journal and the samples of one role in one process. ``has_digests``: its format notes what was sent."""

    def __init__(self, journal: Path, phy: Phy, files: ExitStack) -> None:
        self._path, self._phy, self._files = journal, phy, files
        header, self._lines = read_journal(journal)
        if not (header and re.fullmatch(rf"[PS][TR]\d+|{TIMEKEEPER}", header.get("role", ""))):
            raise InputError(f"{journal} does not name its role; copy it again")
        self.role, self.has_digests = header["role"], header["format"] > 1
        self._earlier = None if self.has_digests else FirstJournal(self.role, phy.pilots)
        self._taken, self._next = 0, next(self._lines, None)
        self._ahead: list[tuple[str, Any]] = []
        # A late relay's burst comes some frames after the source's.
        self._awaiting, self._soft = deque[tuple[int, Samples]](), SoftBuffer()

    def read(self, record: EpochRecord, lines: int, into: Heard) -> None:
        """Up to that many lines in all. Those of the next epoch, which may have begun, wait for its record."""
        ahead, self._ahead = self._ahead, []
        for origin, line in ahead:
            self._take(origin, line, record, into)
        while self._taken < lines:
            if self._next is None:
                raise InputError(f"{self._path} ends before the run does; copy it again")
            self._take(*self._next, record, into)
            self._taken, self._next = self._taken + 1, next(self._lines, None)

    def _take(self, origin: str, line: Any, record: EpochRecord, into: Heard) -> None:
        try:
            # Format 1 has lines without an epoch, whose order matters.
            if line.get("epoch", 0) > record["epoch"] or (self._earlier and self._ahead):
                self._ahead.append((origin, line))
                return
            if self._earlier:
                line = self._earlier.window(line, record, partial(self._samples, line))
        except (LookupError, TypeError, AttributeError, ValueError) as error:
            raise _damaged(origin, error) from None
        if line and line.get("event") == "send":
            into.sent.update(checked(line, SentLine, origin)["digests"])
        elif line is not None:
            self._window(checked(line, WindowLine, origin), origin, line["epoch"] == record["epoch"], into)

    @cached_property
    def _recording(self) -> Recording:
        meta = self._path.with_name(self._path.name.removesuffix(JOURNAL) + ".sigmf-meta")
        return self._files.enter_context(open_unchecked(meta))

    def _samples(self, line: WindowLine) -> Samples:
        start, count = line["sample_start"], line["count"]
        if min(start, count) < 0 or len(samples := self._recording.read(start, count)) < count:
            raise InputError(f"{self._recording.path} ends before its journal does; copy it again")
        return samples

    def _window(self, line: WindowLine, origin: str, in_time: bool, into: Heard) -> None:
        samples, holds = self._samples(line), line.get("holds", {})
        into.unchecked += "crc32" not in line
        into.damaged += "crc32" in line and checksum(samples) != line["crc32"]
        try:
            if "pilots" in holds:
                estimate = pilot_of(line["source"], holds["pilots"]).measure(samples).estimate
                link = line["source"], line["band"], line["slot"] != "sounding"
                into.estimates |= {link: estimate} if in_time else {}
            elif "bytes" in holds:
                packet = PacketFormat(PACKET_CODE.rate_named(holds["rate"]), holds["bytes"], searchable=True)
                # A node may search one stretch at several carriers.
                found = (one.payload for one in lone_packets(packet, samples, holds["max_cfo"]))
                into.payloads += [payload for payload in found if payload not in into.payloads[-1:]]
            elif holds and (reception := self._slot(line, holds, samples)):
                into.slots += [slot_measured(reception)] * (line["slot"] != "opening")
                into.payloads += [payload for payload in reception.payloads if payload is not None]
                late = (
                    reception.retries if "number" in holds or not self._phy.retries else range(len(reception.payloads))
                )
                into.late.update(filter(None, (reception.payloads[index] for index in late)))
        except (LookupError, ValueError) as error:
            raise _damaged(origin, error) from error

    def _slot(self, line: WindowLine, holds: WindowFormat, samples: Samples) -> SlotReception | None:
        slot, awaiting = SlotFormat(holds["symbols"], self._phy.code.rate_named(holds["rate"])), self._awaiting
        if "relay_symbols" not in holds:
            return slot.receive(samples, held=self._held(holds))
        while awaiting and awaiting[0][0] != line["epoch"]:
            awaiting.popleft()
        if line["slot"] == "source":
            awaiting.append((line["epoch"], samples))
            return None
        relay = self._phy.scheme_of(holds.get("way")).relay(slot, holds["relay_symbols"], holds["setting"])
        return relay.combine(awaiting.popleft()[1], samples, **keeping(self._held(holds)))

    def _held(self, holds: WindowFormat) -> Held | None:
        return self._soft.for_slot(holds["number"]) if "number" in holds else None


def _damaged(origin: str, error: Exception) -> Exception:
    if isinstance(error, InputError):
        return error
    return InputError(f"{origin}: not as `run --record` wrote it ({error!r}); copy the file again")
