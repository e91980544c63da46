"""A link capture as the world of a run: it drives the simulated air, or goes straight to matching."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...estimation import CEILING_DB
from ...matching import Market, solve
from ..protocol.plan import Plan
from ..results.experiment import Experiment
from ..results.modelled import modelled_record
from ..simulation.simulated import SimulatedWorld
from .casting import CastCapture


def _describe(experiment: Experiment, capture: CastCapture) -> None:
    experiment.details |= {"capture": capture.details, "positions": None}
    experiment.notes += capture.notes
    if capture.scenario.epochs > len(capture.times):
        experiment.notes.append(f"After its {len(capture.times):,} snapshots the capture was repeated from its start.")


class RadioReplay(SimulatedWorld):
    """Each snapshot holds for one epoch, and an absent link carries nothing."""

    def __init__(self, capture: CastCapture, record: bool = False) -> None:
        self._capture = capture
        super().__init__(capture.scenario, record=record, mean_snrs=self._snrs)
        self.label = "replayed links, simulated radios"

    def _snrs(self, epoch: int) -> NDArray[np.float64]:
        data = np.nan_to_num(10 ** (self._capture.snr_db[epoch % len(self._capture.snr_db)] / 10))
        return np.concatenate([data, np.full_like(data[:1], 10 ** (self.scenario.control.snr_db / 10))])

    def run(self, experiment: Experiment) -> None:
        _describe(experiment, self._capture)
        experiment.notes.append(
            f"The control band is not from the capture: every pair has {self.scenario.control.snr_db:g} dB on it."
        )
        links = self._capture.markets(1)
        if strong := sum(int((hop > CEILING_DB).sum()) for hop in (links.direct, links.first_hop, links.own)):
            experiment.notes.append(
                f"{strong:,} or more values are above the {CEILING_DB:g} dB at which the nodes' estimates stop, so "
                "leases may differ from those at model level; power offsets bring them down."
            )
        super().run(experiment)


class ModelReplay:
    label, truth = "replayed links, modelled", None

    def __init__(self, capture: CastCapture) -> None:
        self.scenario, self.plan, self._capture = capture.scenario, Plan(capture.scenario), capture
        self._markets = capture.markets(self.scenario.estimation.window)

    def run(self, experiment: Experiment) -> None:
        plan, times = self.plan, self._capture.times - self._capture.times[0]
        _describe(experiment, self._capture)
        experiment.notes.append("At model level nothing is sent: rates are promised, and no bits are delivered.")
        # The first market loads the kernels, outside the timing.
        solve(Market.from_snr(self._markets[0], plan.terms, plan.rates), "paper")
        experiment.start()
        waited = None
        memory: dict[Any, Any] = {}
        for epoch in range(plan.epochs):
            lap, row = divmod(epoch, len(times))
            market = Market.from_snr(self._markets[row], plan.terms, plan.rates, waited)
            outcome = solve(market, plan.algorithm, plan.seed, epoch, memory)
            waited = market.waited_after(outcome.leases)
            experiment.add(modelled_record(plan, epoch, float(times[row] + lap * (times[-1] + 1)), market, outcome))
