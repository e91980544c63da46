"""What every run has around it, in whatever world: its folder, its log, its observers and its report."""

import os
from typing import Protocol

from .config.scenario import Scenario
from .logs import run_log
from .protocol.plan import Plan
from .results.experiment import Experiment, Observer, Progress
from .results.notes import Truth
from .results.store import new_folder
from .results.summary import RunResult
from .traffic.gateway import Gateway


class World(Protocol):
    """Where the nodes live. Making one checks all its input, and neither writes a file nor starts anything."""

    scenario: Scenario
    plan: Plan
    label: str
    """What the results are: "simulated", "hardware", "replayed" and so on."""

    @property
    def truth(self) -> Truth | None: ...

    def run(self, experiment: Experiment) -> None:
        """Gets ready, calls ``experiment.start``, and feeds it until its last epoch is closed."""


def conduct(
    world: World,
    *,
    out: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
    live: Observer | None = None,
    connected: bool = True,
    report: bool = True,
) -> RunResult:
    """``connected``: the scenario's traffic comes from its files and ports, and not out of a recording."""
    scenario, plan = world.scenario, world.plan
    with Gateway(scenario, connected) as gateway, run_log(folder := new_folder(out)) as log:
        parts = {"truth": world.truth, "progress": progress, "live": live, "gateway": gateway}
        with Experiment(scenario, plan, world.label, folder, **parts) as experiment:
            world.run(experiment)
        if experiment.epoch < scenario.epochs:
            log.ending = f"the run was cut short after {experiment.epoch} of {scenario.epochs} epochs"
    if report:
        from .pages.report import write_run_page

        write_run_page(experiment.result())
    return experiment.result()
