"""Feeds one role from its journal, for as long as it keeps to the recorded schedule."""

import math
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from ....control_channel.codec import Commit
from ....sdr.iq import Recording, open_recording
from ...config.names import TIMEKEEPER, node_names
from ...errors import InputError, RunError
from ...experiment.experiment import Experiment
from ...frontend.journal import JOURNAL, RESTART, Entry, checksum, damaged, describe, read_journal
from ...protocol.events import Event, Sounded
from ...protocol.frames import GUARD
from ...results.epoch_events import Burst
from ...roles.factory import make_role
from ...roles.requests import Align, Collect, Intake, Listen, Request, Send, Vouch
from ...traffic.items import aged
from .differences import Differences
from .recorded_receiver import RecordedReceiver

# A role listens to these until it has what it needs, so a better receiver stops sooner.
_REPEATED = {"search", "beacon", "report", "negotiation", "commit"}
_OPTIONAL = {"sounding", "report", "negotiation"}
# More than the repeats of every report in the largest network.
_LOOK_AHEAD = 256
_CONTENT = {"fingerprint", "packet"}


class Stage(NamedTuple):
    """What all players share. ``changed``: the scenario differs from the recorded one."""

    experiment: Experiment
    differences: Differences
    files: ExitStack
    changed: bool


def _same_place(asked: Entry, recorded: Entry) -> bool:
    """Whether two requests differ at most in what they send, or by another processor's rounding."""
    if asked["event"] == recorded["event"] == "align":
        # The windows were cut by the recorded clock, which serves as well if both found the same beacon.
        return abs(asked["origin"] - recorded["origin"]) < GUARD

    def near(key: str, value: Any) -> bool:
        return abs(value - recorded[key]) < 0.01 if isinstance(value, float) else value == recorded[key]

    return all(key in recorded and (key in _CONTENT or near(key, value)) for key, value in asked.items())


def _same_content(asked: Entry, recorded: Entry) -> bool:
    if "fingerprint" not in asked:
        return asked.get("packet") == recorded.get("packet")
    slack = 0.01 + 1e-3 * math.sqrt(asked["count"])
    pairs = zip(asked["fingerprint"], recorded["fingerprint"], strict=False)
    return len(recorded["fingerprint"]) == len(asked["fingerprint"]) and all(abs(a - b) <= slack for a, b in pairs)


def _is_relayed(entry: Entry) -> bool:
    """What a relay sends, and whether it does, is its receiver's work."""
    return entry["event"] == "send" and entry["slot"] == "relay"


def _is_commit(entry: Entry) -> bool:
    return entry.get("slot") == "commit" or ("packet" in entry and int(entry["packet"][1], 16) == Commit.KIND)


def _in_words(entry: Entry) -> str:
    if "slot" not in entry:
        return {"post": "send a control packet", "align": "set its clock"}.get(event := str(entry["event"]), event)
    verb = "send" if entry["event"] == "send" else "listen to"
    slot = "an own" if entry["slot"] == "own" else f"a {entry['slot']}"
    return f"{verb} {slot} slot of {entry['count']} samples on band {entry['band']} at {entry['at']:.0f}"


class Player:
    def __init__(self, path: Path, stage: Stage) -> None:
        self._path, self._changed, plan = path, stage.changed, stage.experiment.plan
        self._experiment, self._differences, self._files = stage.experiment, stage.differences, stage.files
        self._entries: Iterator[Entry] = read_journal(self._path)
        header = next(self._entries, {})
        if header.get("role") not in (TIMEKEEPER, *node_names(plan.primaries, plan.secondaries)):
            raise InputError(
                f"{self._path} is of a node that this scenario lacks; an IQ replay cannot change the network"
            )
        self._role = make_role(header["role"], plan, header["first_epoch"])
        self._role.receiver = self._receiver = RecordedReceiver(self._role.name, self._differences.gained)
        self._steps = self._request = self._recording = None
        self._events = self._taken_bytes = 0
        # Recorded requests that the role has left out since the last one that it made.
        self._passed: list[Entry] = []
        self._ahead = deque[Entry]()

    def play_to(self, events: int) -> None:
        while self._events < events:
            if (entry := self._ahead.popleft() if self._ahead else next(self._entries, None)) is None:
                raise InputError(f"{self._path} ends before the run does; copy it again")
            self._events += 1
            try:
                if entry["event"] != RESTART and not self._reaches(entry):
                    continue
                answer = None if entry["event"] == RESTART else self._answer(entry)
            except (LookupError, TypeError, AttributeError) as error:
                raise damaged(self._path, self._events + 1) from error
            if entry["event"] == RESTART or self._steps is None:
                self._steps, self._passed = self._role.steps(), []
            self._request = self._next_request(answer)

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
            answer = self._differences.recorded_readings(request) if isinstance(request, Sounded) else None

    def _reaches(self, entry: Entry) -> bool:
        """Whether the role now makes this recorded request. False if it may do without; else the schedules part."""
        name, differences = self._role.name, self._differences
        while True:
            asked = {"event": "stop"} if self._request is None else describe(self._request)
            if _same_place(asked, entry):
                break
            if self._is_optional(asked) and not self._comes_later(asked, entry):
                differences.sent[f"{name} {asked['slot']}"] += 1
                self._request = self._next_request(False)
            elif self._may_pass(entry):
                self._passed.append(entry)
                return False
            else:
                raise self._parting(f"{_in_words(asked)}, and not {_in_words([*self._passed, entry][0])}")
        for passed in self._passed:
            if passed["event"] == "send":
                differences.sent[f"{name} {passed['slot']}"] += 1
            else:
                differences.spared[name] += 1
        self._passed.clear()
        if not _same_content(asked, entry):
            # A commit sets the schedule of the data frames. And a changed setting must not seem to have been tried.
            if _is_commit(asked) or (self._changed and not _is_relayed(asked)):
                raise self._parting(f"{_in_words(asked)}, but with other content")
            differences.sent[f"{name} {asked.get('slot', 'control')}"] += 1
        return True

    def _is_optional(self, entry: Entry) -> bool:
        """A burst that a node sends or not by what it decoded, and how soon. No schedule rests on it."""
        return _is_relayed(entry) or (entry["event"] == "send" and entry["slot"] in _OPTIONAL and not self._changed)

    def _may_pass(self, entry: Entry) -> bool:
        return (entry["event"] == "listen" and entry["slot"] in _REPEATED) or self._is_optional(entry)

    def _comes_later(self, asked: Entry, entry: Entry) -> bool:
        """Whether the journal holds this request behind others that the role may leave out, from ``entry`` on."""
        for n in range(_LOOK_AHEAD):
            if not self._may_pass(entry):
                break
            self._ahead.extend(islice(self._entries, max(n + 1 - len(self._ahead), 0)))
            if n >= len(self._ahead):
                break
            if _same_place(asked, entry := self._ahead[n]):
                return True
        return False

    def _parting(self, what: str) -> Exception:
        head = f"in epoch {self._role.epoch} {self._role.name} would {what}"
        head += ". The recording does not hold that, so the replay stops"
        if self._differences.damaged:
            return RunError(f"{head}; {self._differences.damage()}. Copy the iq folder again")
        if self._changed:
            return InputError(f"with the changed settings, {head}; use --level radio to try them on this run's links")
        cause = "the samples were changed, or another" if self._differences.unchecked else "another"
        return RunError(f"{head}; {cause} receiver made the recording. Use --level radio to go on from its links")

    def _answer(self, entry: Entry) -> Any:
        match request := self._request:
            case Listen():
                samples = self._samples().read(entry["sample_start"], request.count)
                if len(samples) < request.count:
                    raise InputError(f"{self._samples().path} ends before its journal does; copy it again")
                # Checksums came with the receiver that cleans its windows.
                self._receiver.plain = "crc32" not in entry
                if "crc32" not in entry:
                    self._differences.unchecked += 1
                elif checksum(samples) != entry["crc32"]:
                    self._differences.damaged[self._role.name] += 1
                return samples
            case Align(origin):
                self._role.now += origin - entry["origin"]
                self._role.elapsed += entry["origin"] - origin
            case Send(band, at, samples, epoch):
                if left := entry.get("answer", True):
                    self._experiment.burst(Burst(self._role.name, band, epoch, at, at + len(samples)))
                return left
            case Collect():
                return entry["answer"] and self._bytes(entry["answer"])
            case Vouch(receipt):
                if len(recorded := self._bytes(entry["answer"])) != len(receipt):
                    raise damaged(self._path, self._events + 1)
                return recorded
            case Intake():
                items = [self._bytes(data) for data in entry["answer"]]
                for item in items:
                    self._experiment.gateway.flows[self._role.name].replayed(self._taken_bytes, item)
                    self._taken_bytes += len(item)
                waits_s = entry.get("waited_s", [0.0] * len(items))
                return [aged(item, 0.0 + waits_s[n]) for n, item in enumerate(items)]
        return None

    def _bytes(self, text: str) -> bytes:
        try:
            return bytes.fromhex(text)
        except ValueError:
            raise damaged(self._path, self._events + 1) from None

    def _samples(self) -> Recording:
        if self._recording is None:
            meta = self._path.with_name(self._path.name.removesuffix(JOURNAL) + ".sigmf-meta")
            self._recording = self._files.enter_context(open_recording(meta, "cf32:exact"))
        return self._recording
