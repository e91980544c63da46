"""The simulation as a world for a run."""

from contextlib import ExitStack

from ..config.scenario import Scenario
from ..protocol.plan import Plan
from ..results.experiment import Experiment
from ..results.notes import Truth
from . import world
from .simulator import MeanSnrs, Simulator
from .warm_up import warm_up


class SimulatedWorld:
    def __init__(self, scenario: Scenario, *, record: bool = False, mean_snrs: MeanSnrs | None = None) -> None:
        self.scenario, self.plan, self.label = scenario, Plan(scenario), "simulated"
        self.simulator = Simulator(scenario, self.plan, mean_snrs)
        self._record = record

    @property
    def truth(self) -> Truth:
        return self.simulator.truth

    def run(self, experiment: Experiment) -> None:
        experiment.details.setdefault("positions", world.positions(self.scenario))
        experiment.details["timekeeper"] = self.simulator.timekeeper
        warm_up(self.scenario)
        with ExitStack():
            experiment.start()
            self.simulator.run(experiment, intake=experiment.intake)
