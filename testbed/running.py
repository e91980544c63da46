"""``run``: one experiment, from a scenario to a run folder."""

import os

from .conducting import conduct
from .config.loading import ScenarioSource, Settings, load_scenario
from .results.experiment import Progress
from .results.summary import RunResult
from .simulation.simulated import SimulatedWorld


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

    The first four arguments are those of ``load_scenario``. ``progress`` is called with the epochs done
    and in all.
    """
    scenario = load_scenario(scenario, settings, seed=seed, epochs=epochs)
    return conduct(SimulatedWorld(scenario), out=out, progress=progress)
