"""A sweep on radios. Each round runs every condition once, in a fresh random order, so drift favours none."""

import os
from collections.abc import Callable, Container, Mapping, Sequence
from itertools import count
from pathlib import Path

import numpy as np

from ...common.errors import RunError
from ...lab.files.lab import Lab, load_lab
from ...lab.virtual import check_transmit, is_virtual, open_lab
from ...results.store import COMPLETE
from ...scenario.keys import Scenario
from ...scenario.loading import load_scenario, resized
from ..on_radios import LabWorld
from ..runner import conduct
from .pools import Keep, Outcomes
from .trials import with_outage_rate

# So that no condition's algorithm sets the length of the baseline's epochs.
_NO_MARKET = {"market.algorithm": "paper", "market.fairness": False}


class Campaign:
    """The last condition has no secondaries: it measures what the primaries get without leases."""

    def __init__(
        self,
        lab: str | os.PathLike[str],
        transmit: bool,
        base: Scenario,
        conditions: Sequence[Mapping[str, object]],
        outage_rate: float,
    ) -> None:
        self._source, self._base, self._conditions, self._outage_rate = lab, base, conditions, outage_rate
        if not is_virtual(lab):
            setup = load_lab(lab)
            check_transmit(lab, transmit)
            self._check(setup)
        self.found_world: str | None = None
        """Only a run shows whether the radios are real."""

    def _check(self, lab: Lab) -> None:
        """Making a world checks it, so a bad condition is refused before any radio starts."""
        for point in range(len(self._conditions) + 1):
            self._world(lab, point, self._base.seed)

    def _world(self, lab: Lab, point: int, seed: int) -> LabWorld:
        leasing = point < len(self._conditions)
        scenario = load_scenario(lab.fit(self._base), self._conditions[point if leasing else 0], seed=seed)
        scenario = with_outage_rate(scenario, self._outage_rate)
        own = {sender: flow for sender, flow in scenario.traffic.items() if sender.startswith("PT")}
        alone = load_scenario(scenario.model_copy(update={"traffic": own}), _NO_MARKET)
        alone = resized(alone, scenario.network.primaries, 0)
        return LabWorld(scenario if leasing else alone, lab, full_size=scenario)

    def run(
        self, folder: Path, runs: int, seed_of: Callable[[int], int], done: Container[tuple[int, int]], keep: Keep
    ) -> Outcomes:
        with open_lab(self._source, self._base) as lab:
            self._check(lab)
            for run in range(runs):
                order = np.random.default_rng([self._base.seed, run]).permutation(len(self._conditions) + 1).tolist()
                for point in (point for point in order if (point, run) not in done):
                    world = self._world(lab, point, seed_of(run))
                    # A run that was cut short keeps its folder, and is made again beside it.
                    names = (folder / "runs" / f"round{run}-point{point}{'+' * tries}" for tries in count())
                    result = conduct(world, out=next(name for name in names if not name.exists()))
                    if result.status != COMPLETE:
                        raise RunError(f"{result.run_dir} was cut short; its run.log says why")
                    self.found_world = f"campaign: {result.world}"
                    keep(outcome := (point, run, result.metrics))
                    yield outcome
