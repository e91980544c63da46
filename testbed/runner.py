"""What every run has around it, in whatever world: its folder, its log and its listeners."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from ..channels.scenario_events import Course
from ..common.blame import after_failure
from ..common.folders import new_folder
from ..common.logs import STATUS, Progress, run_log
from ..matching import code_digest
from ..nodes.host.gateway import Gateway
from ..nodes.host.warm_up import rehearsal_of, rehearse
from ..nodes.plan import Plan
from ..results.baselines import Baselines
from ..results.details import RunDetails
from ..results.energy import NO_RELAYS, EnergyScale, RelayPower
from ..results.events import Described
from ..results.experiment import Experiment, Listener
from ..results.explain.logbook import Logbook
from ..results.explain.notes import Commentary, Ending
from ..results.listeners import Keeper, Onlooker, ShowLive, ShowProgress
from ..results.scoring.scorer import Scorer
from ..results.store import read_info
from ..results.summary import RunResult, load_run
from ..scenario.consent import keep_code
from ..scenario.keys import Scenario, blame_named_code, named_code
from ..traffic.flow import Flow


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

    def relay_power(self) -> RelayPower:
        """Before ``network.power_db``."""
        return NO_RELAYS

    def energy_scale(self) -> EnergyScale | None:
        """None where energy is not counted."""
        return EnergyScale.of(self.scenario, self.relay_power(), has_scenarios_air=False)

    def baselines(self) -> Baselines:
        """Starts whatever gives them."""
        return Baselines()

    def flow_ends(self, flow: Flow) -> tuple[bool, bool]:
        """Whether a flow's source, and its sink, are in this process."""
        return True, True

    @abstractmethod
    def run(self, experiment: Experiment) -> None:
        """Gets ready, tells the experiment that it has ``Started``, and feeds it until its last epoch is closed."""


def warm_up(scenario: Scenario) -> None:
    """Compiles or loads the nodes' kernels and the scorer's, so that no slot and no timing waits for one."""
    plan, events = rehearse(rehearsal_of(scenario))
    scorer = Scorer(plan, None)
    for event in events:
        scorer.hear(event)
    scorer.close_epoch()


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
        scorer = Scorer(plan, world.truth, simulated, world.course, world.energy_scale())
        experiment = Experiment(plan, folder, scorer, gateway, listeners, watched=live is not None)
        try:
            with blame_named_code(scenario):
                try:
                    gateway.open_sinks(folder)
                    experiment.hear(Described(_inputs(scenario, gateway)))
                    if isinstance(power := world.relay_power(), str) and power != NO_RELAYS:
                        experiment.hear(Described({"energy_in_own_power": True}))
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
                keeper.amend()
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


def reported(result: RunResult) -> RunResult:
    """The same result, once its report is written."""
    try:
        # Matplotlib takes a while to load, and a refused run needs none of it.
        from ..report.writing import write_run_page

        write_run_page(result)
    except BaseException:
        STATUS.info("The report was not written; `relaylab report %s` makes it.", result.run_dir)
        raise
    return result


def _announce(ending: Ending, folder: Path, tell: Callable[..., None]) -> None:
    tell("ended", text=ending.sentence(), finished=ending.finished)
    # A failure's cause is the command's last line.
    STATUS.info("%s Its folder is %s", ending.sentence(with_cause=False), folder)


def _wind_up(folder: Path, error: BaseException, tell: Callable[..., None]) -> None:
    """After a stop or a failure. Nothing that goes wrong here may hide ``error``."""
    cause = str(error) or type(error).__name__
    try:
        result = load_run(folder)
        ending = Ending(result.epochs, read_info(folder)["epochs"], cause)
        if not result.epochs and getattr(error, "exit_code", None) == 2:
            # Bad input is answered at once, in one line.
            tell("ended", text=ending.sentence(), finished=False)
            return
        _announce(ending, folder, tell)
        STATUS.info("The report is %s", reported(result).run_dir / "report.html")
    except Exception as trouble:
        STATUS.info("%s could not be summed up: %s", folder, trouble)


def conduct_and_report(
    world: World, *, out: str | os.PathLike[str] | None, progress: Progress | None, live: Onlooker | None = None
) -> RunResult:
    """Runs it, says how it ended and where its folder is, and writes its report, also after Ctrl-C or a failure."""
    folders: list[Path] = []

    def tell(kind: str, **fields: object) -> None:
        if live:
            live.note({"kind": kind, "node": "", **fields})

    def opened(folder: Path) -> None:
        folders.append(folder)
        tell("opened", folder=str(folder.resolve()), epochs=world.scenario.epochs)

    try:
        result = conduct(world, out=out, progress=progress, live=live, opened=opened)
    except BaseException as error:
        if folders:
            _wind_up(folders[0], error, tell)
        raise
    _announce(Ending(result.epochs, world.scenario.epochs, None), result.run_dir, tell)
    return reported(result)
