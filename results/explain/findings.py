"""What a sweep's runs show: who wins, and what leasing gains over both baselines."""

from collections import Counter
from collections.abc import Mapping
from statistics import fmean
from typing import Any, NamedTuple

from ..grid import NO_LEASE, Grid, label, points_of
from ..intervals import Difference, Sample, paired
from ..metrics import metric_named
from .verdicts import Verdict, judge

_MOST_SPELT_OUT = 4
_GAINED = ("primary_goodput_bps", "primary_rate")


class Gain(NamedTuple):
    """The primaries' figure against one baseline: the ratio of the means, and the difference paired by run."""

    ratio: float | None
    difference: Difference

    @classmethod
    def of(cls, mine: Sample, baseline: Sample) -> "Gain | None":
        if not (difference := paired(mine, baseline)):
            return None
        base = fmean(baseline[run] for run in mine if run in baseline)
        return cls(1 + difference.mean / base if base else None, difference)


def times(ratio: float) -> str:
    return f"{ratio:,.{0 if ratio >= 100 else 1 if ratio >= 1.5 else 2}f}"


class Findings:
    """Points are known by their numbers. They are compared along ``key``, the last one that has several values.

    A campaign's last point is the measured one without secondaries.
    """

    def __init__(self, grid: Grid, campaign: bool, done: Mapping[tuple[int, int], Mapping[str, float | None]]) -> None:
        self.grid, self.campaign, leasing = grid, campaign, points_of(grid)
        self.points: list[dict[str, Any]] = leasing + [dict.fromkeys(grid, NO_LEASE)] * campaign
        self.leasing, self.finished = range(len(leasing)), len(done)
        self.varied = [key for key, values in grid.items() if len(values) > 1] or list(grid)[-1:]
        self.key = self.varied[-1]
        self._width = len(grid[self.key])
        self._samples: dict[tuple[int, str], dict[int, float]] = {}
        for (point, run), metrics in sorted(done.items()):
            for metric, value in metrics.items():
                if value is not None:
                    self._samples.setdefault((point, metric), {})[run] = value
        # The fullest run sets the order, in case older ones lack some.
        fullest = sorted(done.values(), key=len, reverse=True)
        known = {metric for _, metric in self._samples}
        self.metrics = [name for name in dict.fromkeys(name for one in fullest for name in one) if name in known]
        self.gained = next((metric for metric in _GAINED if metric in known), None)

    def sample(self, point: int, metric: str) -> Sample:
        return self._samples.get((point, metric), {})

    def name(self, point: int, without: str = "") -> str:
        if point not in self.leasing:
            return NO_LEASE
        return ", ".join(self.setting(key, self.points[point][key]) for key in self.varied if key != without)

    def setting(self, key: str, value: Any) -> str:
        """A word speaks for itself; a number needs its key."""
        texts = [label(other) for name in self.varied if name != key for other in self.grid[name]]
        if isinstance(value, str) and value not in texts:
            file, colon, name = value.rpartition(":")
            unique = sum(str(other).endswith(colon + name) for other in self.grid[key]) == 1
            return name if file and unique else value
        ends = [name.rpartition(".")[2] for name in self.varied]
        end = key.rpartition(".")[2]
        return f"{end if ends.count(end) == 1 else key} = {label(value)}"

    def reference(self, point: int) -> int:
        """The point from which this one's differences are taken."""
        return len(self.points) - 1 if self.campaign else point - point % self._width

    def difference(self, point: int, metric: str) -> Difference | None:
        other = self.reference(point)
        return None if other == point else paired(self.sample(point, metric), self.sample(other, metric))

    def verdicts(self, metric: str) -> dict[str, Verdict]:
        """One for each setting of the other keys, by its name."""
        names = [self.setting(self.key, value) for value in self.grid[self.key]]
        return {
            self.name(first, self.key): judge(metric, {x: self.sample(first + n, metric) for n, x in enumerate(names)})
            for first in self.leasing[:: self._width]
        }

    def tally(self, metric: str) -> str:
        """The verdict, or how many there are of each kind."""
        verdicts = list(self.verdicts(metric).values())
        if len(verdicts) == 1 or (len({verdict.text for verdict in verdicts}) == 1 and not verdicts[0].winner):
            return verdicts[0].text
        wins = Counter(verdict.winner for verdict in verdicts)
        if set(wins) == {None}:
            return f"No winner in any of {len(verdicts)} comparisons."
        verb = "wins" if metric_named(metric).better else "is highest"
        parts = [f"{f'{name} {verb}' if name else 'there is no winner'} in {n}" for name, n in wins.most_common()]
        return f"Of {len(verdicts)} comparisons, {'; '.join(parts)}."

    def gains(self, point: int) -> list[Gain | None]:
        """Over sending alone, and over sending alone at equal energy."""
        metric = self.gained or ""
        return [
            Gain.of(self.sample(point, metric), self.sample(point, name)) for name in metric_named(metric).baselines
        ]

    def _gain_sentence(self) -> str | None:
        if not self.gained:
            return None
        parts, columns = [], zip(*map(self.gains, self.leasing), strict=True)
        for gains, what in zip(columns, ("alone", "alone at equal energy"), strict=True):
            if not (column := list(filter(None, gains))):
                continue
            ratios = sorted(gain.ratio for gain in column if gain.ratio is not None)
            span = " to ".join(dict.fromkeys(map(times, ratios[:1] + ratios[-1:])))
            signs = Counter(None if gain.difference.half is None else gain.difference.sign for gain in column)
            words = {1: "higher", -1: "lower", 0: "not shown to differ", None: "without an interval"}
            each = " at each point" + " that has one" * (len(column) < len(gains))
            support = ", ".join(
                words[sign] + (f" at {count} of {len(column)} points" if len(signs) > 1 else each * (count > 1))
                for sign, count in signs.most_common()
            )
            size = f"{span} times that of sending {what}" if ratios else f"against nothing when sending {what}"
            parts.append(f"{size} ({support})")
        return f"The {metric_named(self.gained).words} is {', and '.join(parts)}." if parts else None

    def summary(self) -> tuple[str, ...]:
        """The verdict on the first metric, and the gain."""
        if not self.metrics:
            return ("No winner: no run has finished.",)
        metric = self.metrics[0]
        verdicts, title = self.verdicts(metric), metric_named(metric).heading
        lines = [f"{title}{f', by {self.key}' * (len(verdicts) > 1)}. {self.tally(metric)}"]
        if 1 < len(verdicts) <= _MOST_SPELT_OUT and len({verdict.text for verdict in verdicts.values()}) > 1:
            lines += [f"With {name}: {verdict.text}" for name, verdict in verdicts.items()]
        return (*lines, *filter(None, [self._gain_sentence()]))
