"""Intervals, and what they allow one to say. A sample is a value for each run, by the run's number."""

import math
from collections.abc import Mapping, Sequence
from statistics import fmean, stdev, variance
from typing import NamedTuple

Sample = Mapping[int, float]

# Closer than this, two values differ only by the order of their sums.
_ROUNDING = 1e-9


def student(degrees: float) -> float:
    """Standard errors from the middle of a 95% interval to its end."""
    from scipy.special import stdtrit

    return float(stdtrit(degrees, 0.975))


def interval(values: Sequence[float]) -> tuple[float | None, float | None, float | None]:
    """The mean and Student's 95% interval. Each value is a whole run, so epochs within one may be correlated."""
    if len(values) < 2:
        return (values[0] if values else None), None, None
    mean, half = fmean(values), student(len(values) - 1) * stdev(values) / math.sqrt(len(values))
    return mean, mean - half, mean + half


def short(value: float, digits: int = 4, sign: str = "") -> str:
    if abs(value) < _ROUNDING:
        return "0"
    if abs(value) < 1e-4:
        return f"{value:{sign}.{digits - 1 - math.floor(math.log10(abs(value)))}f}".rstrip("0")
    return f"{value:{sign},.0f}" if abs(value) >= 10**digits - 0.5 else f"{value:{sign},.{digits}g}"


def with_spread(mean: float, high: float | None) -> str:
    return short(mean) + ("" if high is None else f" ± {short(high - mean, 2)}")


def summed_up(sample: Sample) -> str:
    mean, _, high = interval(list(sample.values()))
    return "–" if mean is None else with_spread(mean, high)


class Difference(NamedTuple):
    """``half`` is half the width of its 95% interval, and None if there is none."""

    mean: float
    half: float | None
    runs: int

    @property
    def sign(self) -> int:
        """The sign that the interval supports; 0 if it supports neither."""
        if self.half is None or abs(self.mean) <= self.half:
            return 0
        return 1 if self.mean > 0 else -1

    @property
    def constant(self) -> bool:
        """Whether it was the same in every run."""
        return self.half is not None and self.half <= _ROUNDING * abs(self.mean)

    def __str__(self) -> str:
        if self.half is None:
            return short(self.mean, 3, "+")
        low, high = (short(self.mean + side * self.half, 3, "+") for side in (-1, 1))
        return f"{short(self.mean, 3, '+')} ({low} to {high})"


def _minus(one: float, other: float) -> float:
    return 0.0 if math.isclose(one, other, rel_tol=_ROUNDING) else one - other


def paired(mine: Sample, theirs: Sample) -> Difference | None:
    pairs = [(mine[run], theirs[run]) for run in mine if run in theirs]
    mean, _, high = interval([_minus(a, b) for a, b in pairs])
    return None if mean is None else Difference(mean, None if high is None else high - mean, len(pairs))


def unpaired(mine: Sample, theirs: Sample) -> Difference | None:
    """Welch's interval, for runs that have no seeds in common."""
    samples = [list(mine.values()), list(theirs.values())]
    if not (count := min(map(len, samples))):
        return None
    mean = _minus(fmean(samples[0]), fmean(samples[1]))
    if count < 2:
        return Difference(mean, None, count)
    parts = [variance(values) / len(values) if _minus(max(values), min(values)) else 0.0 for values in samples]
    if not sum(parts):
        return Difference(mean, 0.0, count)
    degrees = 1 / sum((part / sum(parts)) ** 2 / (len(values) - 1) for part, values in zip(parts, samples, strict=True))
    return Difference(mean, student(degrees) * math.sqrt(sum(parts)), count)
