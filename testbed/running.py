"""``run``: one experiment, from a scenario to a run folder."""

import os

from .config.loading import ScenarioSource, Settings, load_scenario
from .protocol.plan import Plan
from .results.experiment import Experiment, Progress
from .results.summary import RunResult
from .simulation import world
from .simulation.simulator import Simulator
from .simulation.warm_up import warm_up


def run(
    scenario: ScenarioSource = None,
    settings: Settings = (),
    *,
    seed: int | None = None,
    epochs: int | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
) -> RunResult:
    """Runs an experiment, and keeps it in the folder ``out``, by default a new one in runs/.

    The first four arguments are those of ``load_scenario``. ``progress`` is called with the epochs done and in all.
    """
    scenario = load_scenario(scenario, settings, seed=seed, epochs=epochs)
    plan = Plan(scenario)
    simulator = Simulator(scenario, plan)
    with Experiment(scenario, plan, "simulated", out=out, truth=simulator.truth, progress=progress) as experiment:
        experiment.details |= {"positions": world.positions(scenario), "timekeeper": simulator.timekeeper}
        warm_up(scenario)
        experiment.start()
        simulator.run(experiment)
    return experiment.result()
