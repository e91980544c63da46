"""What every run has around it, in whatever world: its folder, its log and its listeners."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from ...matching import code_digest
from ..channels.course import Course
from ..config.scenario import Scenario, named_code
from ..config.stored import keep_code
from ..folders import new_folder
from ..frontend.gateway import Gateway
from ..logs import run_log
from ..progress import Progress
from ..protocol.blame import after_failure, blame_named_code
from ..protocol.plan import Plan
from ..results.baselines import Baselines
from ..results.details import RunDetails
from ..results.scorer import Scorer
from ..results.summary import RunResult
from ..traffic.flow import Flow
from .commentary import Commentary
from .events import Described
from .experiment import Experiment, Listener
from .keeper import Keeper
from .logbook import Logbook
from .onlookers import Onlooker, ShowLive, ShowProgress


class World(ABC):
    """Where the nodes live. Making one checks all its input, and neither writes a file nor starts anything."""

    scenario: Scenario
    plan: Plan
    label: str
    """What the results are: "simulated", "hardware", "replayed" and so on."""
    has_simulated_radios = False
    """Whether the radios have the faults that the scenario gives them, and no others."""
    course: Course | None = None
    """The scenario's events, where the world follows some."""

    def truth(self, tx: str, rx: str, band: int, epoch: int, at: float) -> float | None:
        """A link's true SNR in dB, that many samples into an epoch; None where nobody knows it."""
        return None

    def baselines(self) -> Baselines:
        """Starts whatever gives them."""
        return Baselines()

    def flow_ends(self, flow: Flow) -> tuple[bool, bool]:
        """Whether a flow's source, and its sink, are in this process."""
        return True, True

    @abstractmethod
    def run(self, experiment: Experiment) -> None:
        """Gets ready, tells the experiment that it has ``Started``, and feeds it until its last epoch is closed."""


def conduct(
    world: World,
    *,
    out: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
    live: Onlooker | None = None,
    opened: Callable[[Path], None] | None = None,
) -> RunResult:
    """``opened`` is told the folder as soon as the run is kept there."""
    scenario, plan = world.scenario, world.plan
    with blame_named_code(scenario):
        gateway = Gateway(scenario, world.flow_ends)
    with gateway, run_log(folder := new_folder(out)) as log, closing(world.baselines()) as baselines:
        simulated = scenario if world.has_simulated_radios else None
        keeper, commentary = Keeper(folder, scenario, world.label, baselines), Commentary(plan, simulated)
        if opened:
            opened(folder)
        listeners: list[Listener] = [baselines, keeper, commentary, Logbook(plan)]
        listeners += [ShowLive(live)] if live else []
        listeners += [ShowProgress(progress, scenario.epochs)] if progress else []
        scorer = Scorer(plan, world.truth, simulated, world.course)
        experiment = Experiment(plan, folder, scorer, gateway, listeners, watched=live is not None)
        try:
            with blame_named_code(scenario):
                try:
                    gateway.open_sinks(folder)
                    experiment.hear(Described(_inputs(scenario, gateway)))
                    keep_code(scenario, folder)
                    if progress:
                        progress(0, scenario.epochs)
                    world.run(experiment)
                    if world.course:
                        experiment.remark(*world.course.unreached(experiment.epoch))
                except BaseException:
                    after_failure(lambda: _end_flows(experiment))
                    raise
                _end_flows(experiment)
        except BaseException as error:
            experiment.remark(*commentary.sentences(failed=True))
            keeper.close(error)
            raise
        experiment.remark(*commentary.sentences(failed=False))
        keeper.close(None)
        if experiment.epoch < scenario.epochs:
            log.ending = f"the run was cut short after {experiment.epoch} of {scenario.epochs} epochs"
    return keeper.result()


def _inputs(scenario: Scenario, gateway: Gateway) -> RunDetails:
    details: RunDetails = {}
    if digest := code_digest(scenario.market.algorithm):
        details["algorithm_digest"] = digest
    if digest := code_digest(scenario.market.rates):
        details["rates_digest"] = digest
    if others := {key: spec for key, spec in named_code(scenario).items() if not key.startswith("market.")}:
        details["code_digests"] = {key: code_digest(spec) for key, spec in others.items()}
    if sizes := {sender: flow.size for sender, flow in gateway.flows.items() if flow.size is not None}:
        details["file_bytes"] = sizes
    return details


def _end_flows(experiment: Experiment) -> None:
    experiment.gateway.close()
    if not experiment.finished:
        experiment.forget_under_way()
    if results := {flow: flow.result() for flow in experiment.gateway.flows.values()}:
        experiment.hear(Described({"traffic": {flow.sender: figures for flow, (figures, _) in results.items()}}))
        experiment.remark(*(f"{flow.sender} to {flow.receiver}: {text}" for flow, (_, text) in results.items()))
