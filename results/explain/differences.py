"""Where today's receiver reads a recording differently from the one that made it."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass

from ..details import ReplayDifferences

_NAMED = 4
# Estimates are rounded to 0.01 dB, and another processor may round one the other way.
_ROUNDING_DB = 0.015


@dataclass
class _Shifts:
    """A link's estimates that differ, as the replayed less the recorded."""

    count: int = 0
    total_db: float = 0.0
    largest_db: float = 0.0


class Differences:
    def __init__(self) -> None:
        self.damaged, self.unchecked = Counter[str](), 0
        """Windows that fail their checksum, by role; and those that were recorded without one."""
        self._estimates, self._links = 0, defaultdict[str, _Shifts](_Shifts)
        self._more_bits, self._fewer_bits = Counter[str](), Counter[str]()

    def estimate(self, link: str, shift_db: float) -> bool:
        """Returns whether this link has ever differed."""
        self._estimates += 1
        if abs(shift_db) > _ROUNDING_DB:
            shifts = self._links[link]
            shifts.count += 1
            shifts.total_db += shift_db
            shifts.largest_db = max(shifts.largest_db, shift_db, key=abs)
        return link in self._links

    def bits(self, receiver: str, more: int) -> None:
        if more:
            (self._more_bits if more > 0 else self._fewer_bits)[receiver] += abs(more)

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
            "damaged_windows": dict(+self.damaged),
        }

    def notes(self, has_flows: bool) -> list[str]:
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
        if has_flows and self._more_bits + self._fewer_bits:
            notes.append("The flows' delays are still the recorded run's.")
        if self.damaged.total():
            notes.insert(
                0,
                f"Warning: some windows no longer hold the samples that were recorded: {_counts(+self.damaged)}. "
                "Copy the iq folder again, unless you changed it on purpose.",
            )
        elif notes and self.unchecked:
            notes.append(
                "This recording has no checksums, so these differences may come from damaged samples as well as from "
                "a changed receiver."
            )
        return notes


def _counts(counts: Counter[str]) -> str:
    return _some([f"{name} ({count:,})" for name, count in counts.most_common()])


def _some(items: list[str]) -> str:
    return ", ".join(items[:_NAMED]) + (f" and {len(items) - _NAMED} more" if len(items) > _NAMED else "")
