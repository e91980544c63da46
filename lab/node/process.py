"""A node's hold on one radio's process: it starts it, notices when it is stuck, and sees that it ends silent."""

import codecs
import logging
import os
import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import chain
from queue import Empty, Queue, SimpleQueue
from typing import IO

from ...common.processes import start_python
from ...nodes.host.warm_up import rehearsal_of
from ...sdr import TransmitPermit, find_driver
from ..messages.commands import COMMANDS, Command
from ..messages.jobs import ASSIGNMENT, Assignment
from ..messages.reports import (
    REPORTS,
    Emit,
    Exited,
    Failed,
    Logged,
    Pulse,
    Reached,
    StartStep,
    Stuck,
    Unsilenced,
    Vital,
)
from ..threads import spawn
from . import silencer
from .children import Child, is_stopped, start_radio
from .guard import STUCK_S

LONGEST_LINE = 10_000
# A process that prints faster than it can be logged must wait, or its last lines would come after its end.
MOST_PIECES = 4
# UHD prints single letters, and never ends the line.
_PATIENCE_S = 0.5


def read_pieces(pipe: IO[bytes], pieces: Queue[bytes]) -> None:
    """For a thread of its own, since Windows cannot wait on a pipe for a limited time. The last piece is empty."""
    try:
        with pipe:
            while piece := os.read(pipe.fileno(), LONGEST_LINE):
                pieces.put(piece)
    finally:
        pieces.put(b"")


def whole_lines(pieces: Queue[bytes], patience_s: float = _PATIENCE_S) -> Iterator[str]:
    """One or more lines at a time. A line is cut only once it is ``patience_s`` old or ``LONGEST_LINE`` long."""
    decoder = codecs.getincrementaldecoder("utf-8")(errors="replace")
    unended, due = "", 0.0
    while True:
        try:
            piece = pieces.get(timeout=max(due - time.monotonic(), 0) if unended else None)
        except Empty:
            yield unended
            unended = ""
            continue
        text = unended + decoder.decode(piece, final=not piece)
        cut = text.rfind("\n") + 1
        if not piece or len(text) - cut >= LONGEST_LINE:
            cut = len(text)
        if cut or not unended:
            due = time.monotonic() + patience_s
        unended = text[cut:]
        if cut:
            yield text[:cut]
        if not piece:
            return


# The process's own guard comes first, because it can say where the trouble is.
_AFTER_THE_GUARD_S = 0.5
# For ending, and for silencing a radio whose process could not; and for a recording to reach its disk.
GRACE_S, RECORDING_GRACE_S = 10.0, 300.0
# A host's first run compiles.
_LOADING_S = 600.0
_LOOK_S = 0.1


class RadioProcess:
    """``report`` is given all that the process says, from any thread, and last of all ``Exited``.

    Threads carry both directions, so neither side ever waits for the other. It begins once ``after`` has ended.
    """

    def __init__(self, assignment: Assignment, report: Emit, after: "RadioProcess | None") -> None:
        self._assignment, self._report, self._name = assignment, report, assignment.settings.name
        self._driver = find_driver(assignment.settings.driver)
        self._commands: SimpleQueue[Command | None] = SimpleQueue()
        self.tell = self._commands.put
        self._allow(_LOADING_S, "while it loaded")
        self._saving, self._unsilenced, self._abandoned, self._stuck = False, False, False, ""
        self.ended = threading.Event()
        spawn(f"runs {self._name}", lambda: self._supervise(after), self._broke)

    def stop(self) -> None:
        self.tell(None)

    def _broke(self, cause: str) -> None:
        self._report(Failed(cause))
        self.stop()

    def _log(self, level: int, text: str) -> None:
        self._report(Logged(level, text, __name__))

    def _supervise(self, after: "RadioProcess | None") -> None:
        try:
            if after:
                after.ended.wait()
            code = self._run()
            cause = f"it was stuck {self._stuck}" if self._stuck else f"its process ended with code {code}"
            if self._unsilenced and (permit := self._assignment.permit):
                self._silence(permit)
            self._report(Exited(cause, clean=code == 0, abandoned=self._abandoned))
        finally:
            self.ended.set()

    def _silence(self, permit: TransmitPermit) -> None:
        with start_python(silencer.__name__, self._name) as child:
            try:
                what = silencer.TO_SILENCE.dump_json((self._assignment.settings, permit))
                cause, output = child.communicate(what, GRACE_S)
            except subprocess.TimeoutExpired:
                child.kill()
                cause, output = f"that took more than {GRACE_S:.0f} s".encode(), child.communicate()[1]
        self._log_output(output.decode(errors="replace"))
        if child.returncode == 0:
            self._log(logging.INFO, "Its node has silenced it.")
            return
        why = cause.decode(errors="replace") or f"the attempt ended with code {child.returncode}"
        text = f"{self._name} MAY STILL BE TRANSMITTING; switch it off. Its node could not silence it: {why}"
        self._log(logging.ERROR, text)
        self._report(Unsilenced(text))

    def _run(self) -> int:
        held = self._assignment.held.values()
        try:
            child = start_radio(self._name, rehearsal_of(self._assignment.job.scenario).built_in(), held)
        finally:
            for descriptor in held:
                os.close(descriptor)
        helpers = [
            spawn(f"hears {self._name}", lambda: self._read(child), self._broke),
            spawn(f"logs {self._name}'s output", lambda: self._read_output(child), self._broke),
        ]
        told = spawn(f"commands {self._name}", lambda: self._write(child), self._broke)
        # Looks are counted, not seconds: time in which this process stood still is not the other's fault.
        looks_since_told = 0
        while (code := child.poll()) is None:
            helpers[0].join(_LOOK_S)
            if not helpers[0].is_alive():
                with suppress(subprocess.TimeoutExpired):
                    child.wait(_LOOK_S)
            self._looks += 1
            looks_since_told += not told.is_alive()
            waited_s = self._looks * _LOOK_S
            stuck = waited_s > self._allowed_s or (waited_s > STUCK_S + _AFTER_THE_GUARD_S and is_stopped(child))
            if stuck:
                self._notice_stuck(f"for {waited_s:.1f} s {self._doing}")
            # One that has not been forked yet has nothing to close.
            overdue = looks_since_told * _LOOK_S > (GRACE_S if child.pid else 0)
            if stuck or (overdue and not self._saving):
                child.kill()
                child.wait()
        self.stop()
        for helper in helpers:
            # A process that a user's code started may hold the pipes open.
            helper.join(1.0)
        return code

    def _notice_stuck(self, how: str) -> None:
        self._stuck = how
        self._log(logging.WARNING, f"It is stuck {how}, and is being silenced.")

    def _write(self, child: Child) -> None:
        assert child.stdin
        with suppress(OSError), child.stdin as pipe:
            for line in chain(
                [ASSIGNMENT.encode(self._assignment)], map(COMMANDS.encode, iter(self._commands.get, None))
            ):
                pipe.write(line + b"\n")
                pipe.flush()

    def _read(self, child: Child) -> None:
        assert child.stdout
        with child.stdout as pipe:
            for report in (REPORTS.decode(line) for line in pipe if line.endswith(b"\n")):
                match report:
                    case Pulse(patience_s):
                        if not self._saving:
                            self._allow(patience_s + _AFTER_THE_GUARD_S, "without running at all")
                    case Vital("abandoned"):
                        self._abandoned = True
                    case Vital("closing"):
                        self._unsilenced = True
                        self._allow(GRACE_S, "while it closed its radio")
                    case Vital("silent"):
                        self._unsilenced, self._saving = False, self._assignment.job.records
                        self._allow(RECORDING_GRACE_S if self._saving else GRACE_S, "while it ended")
                    case Stuck(how):
                        self._notice_stuck(how)
                    case Reached(step):
                        self._take_step(step)
                        self._report(report)
                    case _:
                        self._report(report)

    def _take_step(self, step: StartStep) -> None:
        self._unsilenced |= step == "settling" or (step == "opening" and self._driver.emits_while_opening)
        if step == "opening":
            self._allow(self._driver.opening_s, "while it opened its radio")
        else:
            self._allow(2 * _LOADING_S, "while it waited for the others")

    def _allow(self, seconds: float, doing: str) -> None:
        """The process must say something again within this time."""
        self._looks, self._allowed_s, self._doing = 0, seconds, doing

    def _read_output(self, child: Child) -> None:
        """What vendor libraries and users' code print."""
        assert child.stderr
        pieces = Queue[bytes](MOST_PIECES)
        spawn(f"reads {self._name}'s output", partial(read_pieces, child.stderr, pieces), self._broke)
        for text in whole_lines(pieces):
            self._log_output(text)

    def _log_output(self, text: str) -> None:
        if lines := [f"| {line.rstrip()}" for line in text.splitlines() if line.strip()]:
            self._report(Logged(logging.INFO, "\n".join(lines), "relaylab.output"))
