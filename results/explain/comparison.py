"""What several stored runs show. Those that differ only in their seed are repeats of one condition."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

from ...common.toml import read_toml
from ..intervals import Difference, Sample, paired, unpaired
from ..metrics import Metrics, metric_named, without_sender
from ..store import read_info
from ..summary import RunResult, Tally
from .verdicts import Verdict, judge
from .wording import plain

_MOST_BLOCKS, _LEAST_EPOCHS, _MOST_SPELT_OUT = 10, 10, 3
_LONGEST_NAME = 40
_WORLD, _LENGTH = "world", "epochs"


def natural(name: str) -> list[str | int]:
    """A key that sorts run2 before run10."""
    return [int(part) if n % 2 else part.casefold() for n, part in enumerate(re.split(r"([0-9]{1,18})", name))]


def _flat(values: Mapping[str, Any], prefix: str = "") -> dict[str, str]:
    flat = {}
    for key, value in values.items():
        flat |= _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: plain(value, key)}
    return flat


def _settings(result: RunResult) -> dict[str, str]:
    """All that made a run what it is, also what no scenario key says."""
    details = result.details
    code = {key: details[key] for key in ("algorithm_digest", "rates_digest", "code_digests") if key in details}
    found = _flat(read_toml(result.run_dir / "scenario.toml")) | {_WORLD: result.world, _LENGTH: str(result.epochs)}
    found |= {key: digest[:12] for key, digest in _flat(code).items()}
    found |= _flat({key: details[key] for key in ("capture", "replay_of") if key in details})
    if (lab := result.run_dir / "lab.toml").is_file():
        # A virtual lab has new addresses each time.
        found |= {key: value for key, value in _flat(read_toml(lab), "lab.").items() if not key.endswith(".address")}
    return found


@dataclass
class Condition:
    settings: dict[str, str]
    name: str = ""
    runs: dict[int, Metrics] = field(default_factory=dict)
    """By seed."""
    blocks: list[Metrics] = field(default_factory=list)
    """Of a lone run's consecutive epochs, where they can be paired with the other runs'."""

    def sample(self, metric: str) -> Sample:
        return {seed: value for seed, run in self.runs.items() if (value := run.get(metric)) is not None}


def _blocks(result: RunResult) -> list[Metrics]:
    count, info, blocks = min(_MOST_BLOCKS, result.epochs // 2), read_info(result.run_dir), []
    for _, numbered in groupby(enumerate(result.records()), lambda item: item[0] * count // result.epochs):
        tally = Tally()
        for _, record in numbered:
            # A queue carries over from one block to the next, so blocks give a flow's figures no interval.
            record.pop("flows", None)
            tally.add(record)
        blocks.append(tally.result(result.run_dir, info).metrics)
    return blocks


def _differ(mine: Sample, theirs: Sample) -> Difference | None:
    return (paired if len(mine.keys() & theirs.keys()) > 1 else unpaired)(mine, theirs)


class Comparison:
    """Differences are from the first condition. ``method`` says what their intervals rest on, or why there are none."""

    def __init__(self, results: Sequence[RunResult]) -> None:
        names = [result.run_dir.resolve().name for result in results]
        names = names if len(set(names)) == len(names) else [str(result.run_dir) for result in results]
        runs = list(zip(names, results, strict=True))
        # The order of a shell's wildcard is nobody's choice.
        runs = sorted(runs, key=lambda run: natural(run[0])) if names == sorted(names) else runs
        self.names = [name if names.count(name) == 1 else f"{name} ({n})" for n, (name, _) in enumerate(runs, 1)]
        self.results = [result for _, result in runs]
        self.settings = list(map(_settings, self.results))
        keys = sorted({key for one in self.settings for key in one}, key=natural)
        self.differing = [key for key in keys if len({one.get(key) for one in self.settings}) > 1]
        self.conditions = self._grouped()
        # Runs have the metrics of their own flows, which come last.
        named = dict.fromkeys(metric for one in self.conditions for run in one.runs.values() for metric in run)
        self.metrics = [
            metric
            for metric in sorted(named, key=lambda name: name != without_sender(name))
            if any(one.sample(metric) for one in self.conditions)
        ]
        self.repeated = any(len(one.runs) > 1 for one in self.conditions)
        obstacle = self._why_epochs_do_not_pair()
        if not self.repeated and not obstacle:
            for condition, result in zip(self.conditions, self.results, strict=True):
                condition.blocks = _blocks(result)
        self.method = self._method(obstacle)

    def _grouped(self) -> list[Condition]:
        conditions: list[Condition] = []
        for name, result, settings in zip(self.names, self.results, self.settings, strict=True):
            seed, rest = int(settings.get("seed", 0)), {key: settings[key] for key in settings if key != "seed"}
            home = next((one for one in conditions if one.settings == rest and seed not in one.runs), None)
            if home is None:
                conditions.append(home := Condition(rest, name))
            home.runs[seed] = result.metrics
        keys = [key for key in self.differing if key != "seed"]
        described = [", ".join(f"{key} = {one.settings.get(key, '–')}" for key in keys) for one in conditions]
        clear = len(set(described)) == len(described) and all(0 < len(text) <= _LONGEST_NAME for text in described)
        for one, text in zip(conditions, described, strict=True):
            if len(one.runs) > 1:
                one.name = text if clear else f"{one.name} and {len(one.runs) - 1} more"
        return conditions

    def _why_epochs_do_not_pair(self) -> str | None:
        def some(key: str, text: str) -> bool:
            return any(text in one.get(key, "") for one in self.settings)

        obstacles = {
            "the runs are of different worlds": _WORLD in self.differing,
            "the runs have different seeds, and so different layouts and fades": "seed" in self.differing,
            "the runs are of different lengths": _LENGTH in self.differing,
            "the runs met different channels": any(
                key.startswith(("network.primaries", "network.secondaries", "channel.fading")) for key in self.differing
            ),
            "each epoch's channel follows from the last": some("channel.fading", "doppler")
            or some("channel.fading", ":")
            or any(one.get("channel.shadowing_epochs", "1") != "1" for one in self.settings)
            or some(_WORLD, "hardware")
            or some(_WORLD, "flowgraph")
            or some(_WORLD, "replay"),
            "the market may remember earlier epochs": some("market.fairness", "yes") or some("market.algorithm", ":"),
            "a selfish node's class may remember earlier epochs": any(
                re.fullmatch(r"behaviour\.\w+\.kind", key) for one in self.settings for key in one
            ),
            f"the runs have fewer than {_LEAST_EPOCHS} epochs": self.results[0].epochs < _LEAST_EPOCHS,
        }
        return next((text for text, applies in obstacles.items() if applies), None)

    def _method(self, obstacle: str | None) -> str:
        if self.repeated:
            return (
                "Runs that differ only in their seed are repeats of one condition, and the 95% intervals are over "
                "them. A difference is paired where two seeds or more are shared, and otherwise has Welch's interval."
            )
        if obstacle:
            return f"There are no intervals, not even over epochs, because {obstacle}."
        return (
            f"The 95% intervals pair the {self.results[0].epochs:,} epochs in {len(self.conditions[0].blocks)} "
            "consecutive blocks. They hold for this layout only."
        )

    def difference(self, condition: Condition, metric: str) -> Difference | None:
        first = self.conditions[0]
        whole = _differ(condition.sample(metric), first.sample(metric))
        if whole is None or not first.blocks:
            return whole
        mine, theirs = (
            {n: value for n, block in enumerate(one.blocks) if (value := block.get(metric)) is not None}
            for one in (condition, first)
        )
        spread = paired(mine, theirs)
        if spread is None or spread.half is None:
            return whole
        # A count is the sum of its blocks, not their mean.
        return Difference(whole.mean, spread.half * (spread.runs if metric_named(metric).is_total else 1), spread.runs)

    def verdict(self, metric: str) -> Verdict:
        if len(self.conditions) == 1:
            return Verdict(None, "No winner: these runs differ only in their seed.")
        if _WORLD in self.differing:
            return Verdict(None, "No winner: the runs are of different worlds.")
        if not self.repeated:
            return Verdict(None, "No winner: one run of each is a single layout, and another may reverse the order.")
        if metric_named(metric).is_total and _LENGTH in self.differing:
            return Verdict(None, "No winner: this is a count, and the runs are of different lengths.")
        return judge(metric, {one.name: one.sample(metric) for one in self.conditions}, _differ)

    def summary(self) -> tuple[str, ...]:
        """The verdict on the first metric that all have."""
        first, *others = self.conditions
        metric = next((name for name in self.metrics if all(one.sample(name) for one in self.conditions)), None)
        if metric is None:
            return ("No winner: these runs have no figure in common.",)
        meaning = metric_named(metric)
        lines = [f"{meaning.heading}. {self.verdict(metric).text}"]
        if not self.repeated and len(others) <= _MOST_SPELT_OUT:
            gaps = (
                f"{one.name} minus {first.name} is {self.difference(one, metric)}{meaning.suffix}" for one in others
            )
            lines.append(f"In these runs, {'; '.join(gaps)}.")
        lines.append(self.method)
        if not self.repeated:
            lines.append("For a verdict, add runs with other seeds, or use the command sweep.")
        return tuple(lines)
