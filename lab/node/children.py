"""Starts the processes of a lab.

Loading the modem takes a process over two seconds. So on Linux one template process loads it, each radio's process is
a fork of that, and the template is kept for this program's later runs. multiprocessing's fork server does the same,
but it runs the user's main script again in each child, and gives no pipes to the child's streams.
"""

import atexit
import json
import os
import signal
import socket
import struct
import subprocess
import sys
import threading
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from ...common.processes import ONE_THREAD, child_environment, start_python

FORKS = sys.platform == "linux"
NUMBER = struct.Struct("i")
_LAUNCH = f"{__package__}.launch"


class _Template:
    """The template process, which is started when it is first needed and again if it has died."""

    def __init__(self) -> None:
        self._lock, self._process = threading.Lock(), None

    def start(self) -> socket.socket:
        with self._lock:
            if self._process is None or self._process.poll() is not None:
                self._requests, theirs = socket.socketpair()
                with theirs:
                    self._process = start_python(
                        _LAUNCH, stdin=theirs, stdout=subprocess.DEVNULL, stderr=None, **ONE_THREAD
                    )
                atexit.register(self._process.wait)
                atexit.register(self._process.kill)
            return self._requests


_template = _Template()


def load_ahead() -> None:
    """Lets the template load while its caller is still loading too."""
    if FORKS:
        _template.start()


class Forked:
    """As much of a ``Popen`` as a node needs. A fork is not this process's child, so it has a minder, which sends
    two numbers: its pid and its exit code."""

    def __init__(self, name: str, rehearsal: object, held: Collection[int]) -> None:
        self.pid: int | None = None
        self.returncode: int | None = None
        (its_input, to_it), (from_it, its_output), (printed, its_errors) = os.pipe(), os.pipe(), os.pipe()
        self.stdin, self.stdout, self.stderr = (
            os.fdopen(to_it, "wb"),
            os.fdopen(from_it, "rb"),
            os.fdopen(printed, "rb"),
        )
        self._minder, its_end = socket.socketpair()
        theirs = [its_end.detach(), its_input, its_output, its_errors]
        try:
            socket.send_fds(_template.start(), [b"f"], [*theirs, *held])
        finally:
            for descriptor in theirs:
                os.close(descriptor)
        self._minder.sendall(json.dumps([name, rehearsal, os.getcwd(), sys.path, child_environment()]).encode() + b"\n")

    def poll(self) -> int | None:
        return self.wait(0)

    def wait(self, timeout: float | None = None) -> int | None:
        while self.returncode is None:
            self._minder.settimeout(timeout)
            try:
                (number,) = NUMBER.unpack(self._minder.recv(NUMBER.size))
            except (BlockingIOError, TimeoutError):
                break
            except (OSError, struct.error):
                # The template or the minder has died.
                self._send_kill()
                self._end(1)
            else:
                if self.pid is None:
                    self.pid = number
                else:
                    self._end(number)
        return self.returncode

    def kill(self) -> None:
        """One that has not been forked yet has no radio, and ends as soon as it finds its input closed."""
        if self.poll() is None and not self._send_kill():
            self._end(-signal.SIGKILL)

    def _send_kill(self) -> bool:
        if self.pid:
            with suppress(ProcessLookupError):
                os.kill(self.pid, signal.SIGKILL)
        return bool(self.pid)

    def _end(self, code: int) -> None:
        self.returncode = code
        self._minder.close()


Child = subprocess.Popen[bytes] | Forked


def start_radio(name: str, rehearsal: object, held: Collection[int]) -> Child:
    """``held`` are descriptors for it to inherit. Only Linux has flows with any."""
    return Forked(name, rehearsal, held) if FORKS else start_python(_LAUNCH, name, **ONE_THREAD)


def is_stopped(child: Child) -> bool:
    """By a signal. Only Linux tells."""
    with suppress(OSError):
        return Path(f"/proc/{child.pid}/stat").read_bytes().rpartition(b") ")[2].startswith(b"T")
    return False
