"""Runs the roles again on the windows that they recorded, and reports what they make of them differently."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import cast

from ...config.scenario import Scenario
from ...experiment.conducting import World
from ...experiment.events import Described, Started
from ...experiment.experiment import Experiment
from ...experiment.warm_up import warm_up
from ...frontend.journal import JOURNAL, read_journal
from ...protocol.plan import Plan
from ...results.details import RunDetails
from ...results.store import read_info, read_records
from ...traffic.flow import Flow
from .differences import Differences
from .hindsight import keep_hindsight
from .player import Player, Stage
from .reach import Reach


class IqReplay(World):
    """``changed``: the scenario differs from the recorded one."""

    def __init__(self, run: Path, scenario: Scenario, changed: bool, reach: Reach) -> None:
        self.folder, self.scenario, self._run, self._changed = run / "iq", scenario, run, changed
        self._info = read_info(run)
        self.label = f"replayed IQ of a run that was {self._info.get('world')}"
        self._marks, self._note = reach
        # A process that was killed may have left a journal without a header.
        headers = (next(read_journal(path), {}) for path in sorted(self.folder.glob("*" + JOURNAL)))
        key = next(filter(None, headers), {}).get("key")
        # Roles behave differently in a run's last epoch, so the plan keeps the recorded number.
        epochs = self._info.get("epochs", scenario.epochs)
        self.plan = Plan(scenario.model_copy(update={"epochs": epochs}), key and bytes.fromhex(key))
        self._true_db: dict[tuple[str, str, int], float | None] = {}

    def truth(self, tx: str, rx: str, band: int, epoch: int, at: float) -> float | None:
        return self._true_db.get((tx, rx, band))

    def flow_ends(self, flow: Flow) -> tuple[bool, bool]:
        """The data comes out of the recording. No sink that belongs to a radio is opened."""
        return False, flow.at_controller

    def run(self, experiment: Experiment) -> None:
        details = self._info.get("details", {})
        keys = ("positions", "timekeeper", "shared_clocks", "file_bytes", "baselines")
        kept = cast(RunDetails, {key: details[key] for key in keys if key in details})
        experiment.hear(Described(kept | {"replay_of": str(self._run)}))
        experiment.remark(*filter(None, [self._note]))
        for sender, size in details.get("file_bytes", {}).items():
            if sender in experiment.gateway.flows:
                experiment.gateway.flows[sender].size = size
        warm_up(self.scenario)
        players: dict[str, Player] = {}
        differences = Differences(read_records(self._run))
        experiment.listeners.append(differences)
        with ExitStack() as files:
            # A replay that stops also says what differed until then.
            files.callback(lambda: experiment.remark(*differences.notes()))
            files.callback(lambda: experiment.hear(Described({"replay_differences": differences.details()})))
            stage = Stage(experiment, differences, files, self._changed)
            experiment.hear(Started(self.label))
            for mark, record in zip(self._marks, read_records(self._run), strict=False):
                self._true_db = {(e["tx"], e["rx"], e["band"]): e["true_db"] for e in record["estimates"]}
                # Senders first: a file's pieces are checked against it as they arrive.
                for stream, events in sorted(mark["events"].items(), key=lambda item: item[0][1:2] == "R"):
                    if stream not in players:
                        players[stream] = Player(self.folder / (stream + JOURNAL), stage)
                    players[stream].play_to(events)
                experiment.close_epoch(partial(keep_hindsight, record))
