"""Runs the roles again on the windows that they recorded, and checks that they send what they sent."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import islice
from pathlib import Path
from typing import Any, cast

import numpy as np

from ....sdr.iq import Recording, open_recording
from ...config.names import TIMEKEEPER, node_names
from ...config.scenario import Scenario
from ...errors import InputError, RunError
from ...experiment.conducting import World
from ...experiment.events import Described, Started
from ...experiment.experiment import Experiment
from ...experiment.warm_up import warm_up
from ...frontend.journal import JOURNAL, RESTART, Entry, damaged, describe, read_journal
from ...protocol.events import Event
from ...protocol.plan import Plan
from ...results.details import RunDetails
from ...results.epoch_events import Burst
from ...results.store import read_info, read_records
from ...roles.factory import make_role
from ...roles.requests import Collect, Intake, Listen, Request, Send
from ...traffic.flow import Flow
from .reach import Reach


def _same(asked: Entry, recorded: Entry) -> bool:
    """Numbers may differ by another processor's rounding."""

    def near(key: str, value: Any) -> bool:
        if key == "fingerprint":
            return bool(np.allclose(value, recorded[key], rtol=0, atol=0.01 + 1e-3 * math.sqrt(asked["count"])))
        return abs(value - recorded[key]) < 0.01 if isinstance(value, float) else value == recorded[key]

    return all(key in recorded and near(key, value) for key, value in asked.items())


def _in_words(entry: Entry) -> str:
    if "slot" not in entry:
        return {"post": "send a control packet", "align": "set its clock"}.get(event := str(entry["event"]), event)
    verb = "send" if entry["event"] == "send" else "listen to"
    return f"{verb} a {entry['slot']} slot of {entry['count']} samples on band {entry['band']} at {entry['at']:.0f}"


class _Player:
    """One role, fed from its journal."""

    def __init__(self, world: "IqReplay", stream: str, experiment: Experiment, files: ExitStack) -> None:
        self._path, self._world, self._experiment, self._files = (
            world.folder / (stream + JOURNAL),
            world,
            experiment,
            files,
        )
        self._entries: Iterator[Entry] = read_journal(self._path)
        header = next(self._entries, {})
        if header.get("role") not in (TIMEKEEPER, *node_names(world.plan.primaries, world.plan.secondaries)):
            raise InputError(
                f"{self._path} is of a node that this scenario lacks; an IQ replay cannot change the network"
            )
        self._role = make_role(header["role"], world.plan, header["first_epoch"])
        self._steps = self._request = self._recording = None
        self._events = self._taken_bytes = 0

    def play_to(self, events: int) -> None:
        for entry in islice(self._entries, events - self._events):
            self._events += 1
            try:
                answer = None if entry["event"] == RESTART else self._answer(entry)
            except (LookupError, TypeError, AttributeError) as error:
                raise damaged(self._path, self._events + 1) from error
            if entry["event"] == RESTART or self._steps is None:
                self._steps = self._role.steps()
            self._request = self._next_request(answer)
        if self._events < events:
            raise InputError(f"{self._path} ends before the run does; copy it again")

    def _next_request(self, answer: Any) -> Request | None:
        assert self._steps is not None
        while True:
            try:
                request = self._steps.send(answer)
            except StopIteration:
                return None
            if not isinstance(request, Event):
                return request
            self._experiment.hear(request)
            answer = None

    def _answer(self, entry: Entry) -> Any:
        request = self._request
        asked = {"event": "stop"} if request is None else describe(request)
        if not _same(asked, entry):
            raise self._world.divergence(self._role.name, self._role.epoch, _in_words(asked), _in_words(entry))
        match request:
            case Listen():
                samples = self._samples().read(entry["sample_start"], request.count)
                if len(samples) < request.count:
                    raise InputError(f"{self._samples().path} ends before its journal does; copy it again")
                return samples
            case Send(band, at, samples, epoch):
                if left := entry.get("answer", True):
                    self._experiment.burst(Burst(self._role.name, band, epoch, at, at + len(samples)))
                return left
            case Collect():
                return entry["answer"] and self._bytes(entry["answer"])
            case Intake():
                items = [self._bytes(data) for data in entry["answer"]]
                for item in items:
                    self._experiment.gateway.flows[self._role.name].replayed(self._taken_bytes, item)
                    self._taken_bytes += len(item)
                return items
        return None

    def _bytes(self, text: str) -> bytes:
        try:
            return bytes.fromhex(text)
        except ValueError:
            raise damaged(self._path, self._events + 1) from None

    def _samples(self) -> Recording:
        if self._recording is None:
            meta = self._path.with_name(self._path.name.removesuffix(JOURNAL) + ".sigmf-meta")
            self._recording = self._files.enter_context(open_recording(meta))
        return self._recording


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

    def divergence(self, node: str, epoch: int, asked: str, recorded: str) -> Exception:
        what = f"would {asked}, but with other content" if asked == recorded else f"would {asked}, and not {recorded}"
        head = f"in epoch {epoch} {node} {what}. The others' recordings do not hold that, so the replay stops"
        if self._changed:
            return InputError(f"with the changed settings, {head}; use --level radio to try them on this run's links")
        return RunError(f"{head}; the samples were changed, or recorded by another version of relaylab")

    def run(self, experiment: Experiment) -> None:
        details = self._info.get("details", {})
        kept = cast(
            RunDetails, {key: details[key] for key in ("positions", "timekeeper", "file_bytes") if key in details}
        )
        experiment.hear(Described(kept | {"replay_of": str(self._run)}))
        experiment.remark(*filter(None, [self._note]))
        for sender, size in details.get("file_bytes", {}).items():
            if sender in experiment.gateway.flows:
                experiment.gateway.flows[sender].size = size
        warm_up(self.scenario)
        players: dict[str, _Player] = {}
        with ExitStack() as files:
            experiment.hear(Started(self.label))
            for mark, record in zip(self._marks, read_records(self._run), strict=False):
                self._true_db = {(e["tx"], e["rx"], e["band"]): e["true_db"] for e in record["estimates"]}
                # Senders first: a file's pieces are checked against it as they arrive.
                for stream, events in sorted(mark["events"].items(), key=lambda item: item[0][1:2] == "R"):
                    if stream not in players:
                        players[stream] = _Player(self, stream, experiment, files)
                    players[stream].play_to(events)
                experiment.close_epoch()
