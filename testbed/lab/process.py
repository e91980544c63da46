"""A node's hold on one radio's process: it starts it, notices when it is stuck, and sees that it ends silent."""

import json
import logging
import os
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue

from .guard import STUCK_S
from .line import Message, log_message
from .threads import spawn

# The process's own guard comes first, because it can say where the trouble is.
_AFTER_THE_GUARD_S = 0.5
# For ending, and for silencing a radio whose process could not; and for a recording to reach its disk.
GRACE_S, RECORDING_GRACE_S = 10.0, 300.0
# A host's first run compiles. A USRP loads its FPGA, and may have to wait for its neighbours to load theirs.
_LOADING_S, _OPENING_S, _OPENING_A_PLUTO_S = 600.0, 400.0, 30.0
_LOOK_S = 0.1
_LONGEST_OUTPUT = 10_000


def start_python(module: str, *arguments: str) -> subprocess.Popen[bytes]:
    """One of this package's modules in a process of its own, out of Ctrl-C's reach, with pipes to all its streams."""
    one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    return subprocess.Popen(
        [sys.executable, "-P", "-m", f"{__package__}.{module}", *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        # It finds modules where this process does, and not among whatever files lie in the working folder.
        env=os.environ | one_thread | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        # Not a session of its own: Linux would then ration all of its threads together.
        process_group=0,
    )


def _is_stopped(child: subprocess.Popen[bytes]) -> bool:
    """By a signal, where there are any."""
    with suppress(AttributeError, OSError):
        return os.waitid(os.P_PID, child.pid, os.WSTOPPED | os.WNOHANG | os.WNOWAIT) is not None
    return False


class RadioProcess:
    """``report`` is given all that the process says, from any thread, and last of all "exited".

    Threads carry both directions, so neither side ever waits for the other. It begins once ``after`` has ended.
    """

    def __init__(self, job: Message, report: Callable[[Message], None], after: "RadioProcess | None") -> None:
        self._job, self._report, self._name = job, report, job["settings"]["name"]
        self._commands: SimpleQueue[Message | None] = SimpleQueue()
        self.tell = self._commands.put
        self._allow(_LOADING_S, "")
        self._saving = False
        self._unsilenced, self._stuck, self._failure = False, "", ""
        self.ended = threading.Event()
        spawn(f"runs {self._name}", lambda: self._supervise(after), self._broke)

    def stop(self) -> None:
        self.tell(None)

    def _broke(self, cause: str) -> None:
        self._report({"kind": "failed", "message": cause, "exit_code": 1, "fatal": True})
        self.stop()

    def _supervise(self, after: "RadioProcess | None") -> None:
        try:
            if after:
                after.ended.wait()
            code = self._run(self._job, self._commands, self._report)
            cause = f"it was stuck {self._stuck}" if self._stuck else f"its process ended with code {code}"
            if self._unsilenced and self._job["permit"]:
                self._silence()
            self._report({"kind": "exited", "cause": cause, "clean": code == 0})
        finally:
            self.ended.set()

    def _silence(self) -> None:
        def hear(event: Message) -> None:
            if event["kind"] == "failed":
                self._failure = event["message"]
            else:
                self._report(event)

        self._failure = f"that took more than {GRACE_S:.0f} s"
        nothing: SimpleQueue[Message | None] = SimpleQueue()
        nothing.put(None)
        self._run(self._job | {"task": "silence"}, nothing, hear)
        if self._unsilenced:
            text = (
                f"{self._name} MAY STILL BE TRANSMITTING; switch it off. Its node could not silence it: {self._failure}"
            )
            self._report(log_message(logging.ERROR, text))
            self._report({"kind": "unsilenced", "message": text})
        else:
            self._report(log_message(logging.INFO, "Its node has silenced it."))

    def _run(self, job: Message, commands: "SimpleQueue[Message | None]", report: Callable[[Message], None]) -> int:
        self._allow(GRACE_S if job["task"] == "silence" else _LOADING_S, "while it loaded")
        child = start_python("worker", self._name)
        report(log_message(logging.INFO, f"It runs in process {child.pid}."))
        helpers = [
            spawn(f"hears {self._name}", lambda: self._read(child, report), self._broke),
            spawn(f"logs {self._name}'s output", lambda: self._read_output(child), self._broke),
        ]
        told = spawn(f"commands {self._name}", lambda: self._write(child, job, commands), self._broke)
        # Looks are counted, not seconds: time in which this process stood still is not the other's fault.
        looks_since_told = 0
        while child.poll() is None:
            helpers[0].join(_LOOK_S)
            if not helpers[0].is_alive():
                with suppress(subprocess.TimeoutExpired):
                    child.wait(_LOOK_S)
            self._looks += 1
            looks_since_told += not told.is_alive()
            waited_s = self._looks * _LOOK_S
            stuck = waited_s > self._allowed_s or (waited_s > STUCK_S + _AFTER_THE_GUARD_S and _is_stopped(child))
            if stuck and job["task"] != "silence":
                self._notice_stuck(f"for {waited_s:.1f} s {self._doing}")
            if stuck or (looks_since_told * _LOOK_S > GRACE_S and not self._saving):
                child.kill()
                child.wait()
        commands.put(None)
        for helper in helpers:
            # A process that a user's code started may hold the pipes open.
            helper.join(1.0)
        return child.returncode

    def _notice_stuck(self, how: str) -> None:
        self._stuck = how
        self._report(log_message(logging.WARNING, f"It is stuck {how}, and is being silenced."))

    def _write(self, child: subprocess.Popen[bytes], job: Message, commands: "SimpleQueue[Message | None]") -> None:
        assert child.stdin
        with suppress(OSError), child.stdin as pipe:
            command: Message | None = job
            while command is not None:
                pipe.write(json.dumps(command).encode() + b"\n")
                pipe.flush()
                command = commands.get()

    def _read(self, child: subprocess.Popen[bytes], report: Callable[[Message], None]) -> None:
        assert child.stdout
        with child.stdout as pipe:
            for event in (json.loads(line) for line in pipe if line.endswith(b"\n")):
                match event["kind"]:
                    case "pulse":
                        if not self._saving:
                            self._allow(self._job["patience_s"] + _AFTER_THE_GUARD_S, "without running at all")
                    case "closing":
                        self._unsilenced = True
                        self._allow(GRACE_S, "while it closed its radio")
                    case "silent":
                        self._unsilenced, self._saving = False, bool(self._job.get("record"))
                        self._allow(RECORDING_GRACE_S if self._saving else GRACE_S, "while it ended")
                    case "stuck":
                        self._notice_stuck(f"for {self._job['patience_s']:g} s {event['where']}")
                    case "step":
                        self._take_step(event["step"])
                        report(event)
                    case _:
                        report(event)

    def _take_step(self, step: str) -> None:
        pluto = self._job["settings"]["driver"] == "pluto"
        # A Pluto's oscillator comes up while it opens. Other radios send nothing until they are given samples.
        self._unsilenced |= step == "settling" or (step == "opening" and pluto)
        if step == "opening":
            self._allow(_OPENING_A_PLUTO_S if pluto else _OPENING_S, "while it opened its radio")
        else:
            self._allow(2 * _LOADING_S, "while it waited for the others")

    def _allow(self, seconds: float, doing: str) -> None:
        """The process must say something again within this time."""
        self._looks, self._allowed_s, self._doing = 0, seconds, doing

    def _read_output(self, child: subprocess.Popen[bytes]) -> None:
        """What vendor libraries and users' code print. UHD prints single letters, and never ends the line."""
        assert child.stderr
        with child.stderr as pipe:
            while data := os.read(pipe.fileno(), _LONGEST_OUTPUT):
                if text := data.decode(errors="replace").strip():
                    lines = "\n".join(f"| {line}" for line in text.splitlines() if line.strip())
                    self._report(log_message(logging.INFO, lines, "relaylab.output"))
