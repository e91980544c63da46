"""A link capture as the world of a run, which goes straight to matching."""

from typing import Any

from ....matching import Market, solve
from ...channels.casting import CastCapture
from ...channels.levels import model_level_notes
from ...experiment.conducting import World
from ...experiment.events import Described, Started
from ...experiment.experiment import Experiment
from ...protocol.plan import Plan
from ...results.modelled import modelled_record


class ModelReplay(World):
    label = "replayed links, modelled"

    def __init__(self, capture: CastCapture) -> None:
        self._notes = model_level_notes([capture.scenario], captured=True)
        self.scenario, self._capture = capture.scenario.model_copy(update={"traffic": {}}), capture
        self.plan = Plan(self.scenario)
        self._markets = capture.markets(self.scenario.estimation.window)

    def run(self, experiment: Experiment) -> None:
        plan, times = self.plan, self._capture.times - self._capture.times[0]
        experiment.hear(Described({"capture": self._capture.details, "positions": None}))
        experiment.remark(
            *self._capture.remarks(), "At model level nothing is sent: rates are promised, and no bits are carried."
        )
        experiment.remark(*self._notes)
        # The first market loads the kernels, outside the timing.
        solve(Market.from_snr(self._markets[0], plan.terms, plan.rates), "paper")
        experiment.hear(Started(self.label))
        waited = None
        memory: dict[Any, Any] = {}
        for epoch in range(plan.epochs):
            lap, row = divmod(epoch, len(times))
            market = Market.from_snr(self._markets[row], plan.terms, plan.rates, waited)
            outcome = solve(market, plan.algorithm, plan.seed, epoch, memory)
            waited = market.waited_after(outcome.leases)
            experiment.add(modelled_record(plan, epoch, float(times[row] + lap * (times[-1] + 1)), market, outcome))
