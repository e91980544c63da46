"""Counts where an IQ replay's nodes measure, decode or send something else than the recorded ones did."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from ...protocol.events import Event, Reading, Sounded
from ...results.details import ReplayDifferences
from ...results.record import EpochRecord

# Estimates are rounded to 0.01 dB, and another processor may round one the other way.
_ROUNDING_DB = 0.015
_NAMED = 4


@dataclass
class _Shifts:
    """A link's estimates that differ, as the replayed less the recorded."""

    count: int = 0
    total_db: float = 0.0
    largest_db: float = 0.0


class Differences:
    """A listener that holds the replay against the recorded run's ``records``, which it reads as it needs them."""

    def __init__(self, records: Iterable[EpochRecord]) -> None:
        self.damaged = Counter[str]()
        """Windows that fail their checksum, by role."""
        self.unchecked = 0
        """Windows that were recorded without a checksum."""
        self.spared = Counter[str]()
        """Recorded control windows that a role no longer needed."""
        self.gained = Counter[str]()
        """Control packets that only today's receiver decodes, by role."""
        self.sent = Counter[str]()
        """Bursts with other content, by role and slot."""
        self._records: Iterator[EpochRecord] = iter(records)
        self._ahead: dict[int, EpochRecord] = {}
        self._read_to = self._estimates = 0
        self._links: dict[str, _Shifts] = {}
        self._more_bits, self._fewer_bits = Counter[str](), Counter[str]()

    def recorded_readings(self, event: Sounded) -> list[Reading] | None:
        """What that node read from the same soundings; None if the run kept no record of it."""
        record = self._record(event.epoch)
        kept = {(e["tx"], e["band"]): e for e in (record["estimates"] if record else ()) if e["rx"] == event.node}
        readings = []
        for new in event.readings:
            if (old := kept.get((new.tx, new.band))) is None or (snr_db := old["snr_db"]) is None:
                return None
            rest = old["std_db"] or 0.0, old["mean_snr_db"], old["bound"], old.get("effective_snr_db", snr_db)
            readings.append(Reading(new.tx, new.band, snr_db, *rest, old.get("back_off_db", 0)))
        return readings

    def hear(self, event: Event) -> None:
        if isinstance(event, Sounded) and (recorded := self.recorded_readings(event)):
            for new, old in zip(event.readings, recorded, strict=True):
                self._estimates += 1
                if abs(shift_db := new.snr_db - old.snr_db) > _ROUNDING_DB:
                    link = self._links.setdefault(f"{new.tx}-{event.node} on band {new.band}", _Shifts())
                    link.count += 1
                    link.total_db += shift_db
                    link.largest_db = max(link.largest_db, shift_db, key=abs)

    def epoch(self, record: EpochRecord) -> None:
        if (old := self._record(record["epoch"])) is None:
            return
        del self._ahead[record["epoch"]]
        sides = ("PR", record["primaries"], old["primaries"]), ("SR", record["secondaries"], old["secondaries"])
        for kind, users, recorded in sides:
            for index, (now, then) in enumerate(zip(users, recorded, strict=False)):
                if bits := now.get("delivered_bits", 0) - then.get("delivered_bits", 0):
                    (self._more_bits if bits > 0 else self._fewer_bits)[f"{kind}{index}"] += abs(bits)

    def _record(self, epoch: int) -> EpochRecord | None:
        while self._read_to <= epoch and (record := next(self._records, None)) is not None:
            self._ahead[self._read_to] = record
            self._read_to += 1
        return self._ahead.get(epoch)

    def details(self) -> ReplayDifferences:
        return {
            "estimates": self._estimates,
            "estimates_changed": sum(link.count for link in self._links.values()),
            "links": {
                name: {
                    "changed": link.count,
                    "mean_db": round(link.total_db / link.count, 2),
                    "largest_db": round(link.largest_db, 2),
                }
                for name, link in sorted(self._links.items(), key=lambda item: -abs(item[1].largest_db))
            },
            "more_bits": dict(self._more_bits),
            "fewer_bits": dict(self._fewer_bits),
            "more_control_packets": dict(self.gained),
            "spared_windows": dict(self.spared),
            "other_bursts": dict(self.sent),
            "damaged_windows": dict(self.damaged),
        }

    def notes(self) -> list[str]:
        """Nothing, if the replay is the recorded run over again."""
        details, notes = self.details(), []
        if links := details["links"]:
            mean_db = math.fsum(link.total_db for link in self._links.values()) / details["estimates_changed"]
            worst = _some([f"{name} (up to {link['largest_db']:+.2f} dB)" for name, link in links.items()])
            notes.append(
                f"{details['estimates_changed']:,} of {self._estimates:,} SNR estimates differ from the recorded ones, "
                f"by {mean_db:+.2f} dB on average: {worst}. The results show the new estimates. Reports, leases and "
                "rates still follow the old ones, as the recorded senders did."
            )
        for bits, word in ((self._more_bits, "more"), (self._fewer_bits, "fewer")):
            if bits:
                notes.append(f"In some epochs receivers decoded {word} bits than they had: {_counts(bits)}.")
        if self.gained:
            notes.append(f"Control packets that were lost now decode, and were not acted on: {_counts(self.gained)}.")
        if self.spared:
            notes.append(f"Control packets decoded sooner left recorded windows unused: {_counts(self.spared)}.")
        if self.sent:
            notes.append(
                f"Some bursts would now be different: {_counts(self.sent)}. Their receivers heard the recorded ones."
            )
        if self.damaged:
            notes.insert(0, f"Warning: {self.damage()}. Copy the iq folder again, unless you changed it on purpose.")
        elif notes and self.unchecked:
            notes.append(
                "This recording has no checksums, so these differences may come from damaged samples as well as from "
                "a changed receiver."
            )
        return notes

    def damage(self) -> str:
        return f"some windows no longer hold the samples that were recorded: {_counts(self.damaged)}"


def _counts(counts: Counter[str]) -> str:
    return _some([f"{name} ({count:,})" for name, count in counts.most_common()])


def _some(items: list[str]) -> str:
    return ", ".join(items[:_NAMED]) + (f" and {len(items) - _NAMED} more" if len(items) > _NAMED else "")
