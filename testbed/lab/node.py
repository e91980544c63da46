"""Serves one host's radios to one controller at a time, with a process for each radio.

All messages are JSON. The controller says "alive" several times a second, "open" and "tell" about a radio,
and "stop". The node answers "alive", and passes on whatever its radios' processes report.
"""

import json
import os
import secrets
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from queue import SimpleQueue
from typing import Any

import zmq
from zmq.auth.thread import ThreadAuthenticator

from ...matching import code_digest
from ..errors import InputError, RunError
from .keys import allow_list, endpoint, needs_keys, read_key
from .line import SILENCE_S, Message
from .setup import Lab, load_lab

_MAX_MESSAGE_BYTES = 256 << 20
_GRACE_S = 10.0


class _Process:
    """A radio's process. Threads carry both directions, so neither side ever waits for the other."""

    def __init__(self, job: Message, tag: Message, context: zmq.Context[Any], outlet: str) -> None:
        one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
        self.child = subprocess.Popen(
            [sys.executable, "-P", "-m", f"{__package__}.worker", tag["radio"]],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            # It finds modules where this process does, and not among whatever files lie in the working folder.
            env=os.environ | one_thread | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            start_new_session=True,
        )
        self._commands: SimpleQueue[Message | None] = SimpleQueue()
        self.tell = self._commands.put
        self.tell(job)
        threading.Thread(target=self._write, daemon=True).start()
        self.reader = threading.Thread(target=self._read, args=(tag, context, outlet), daemon=True)
        self.reader.start()

    def _write(self) -> None:
        assert self.child.stdin
        with suppress(OSError), self.child.stdin as pipe:
            for command in iter(self._commands.get, None):
                pipe.write(json.dumps(command).encode() + b"\n")
                pipe.flush()
        try:
            self.child.wait(_GRACE_S)
        except subprocess.TimeoutExpired:
            self.child.kill()

    def _read(self, tag: Message, context: zmq.Context[Any], outlet: str) -> None:
        assert self.child.stdout
        head = json.dumps(tag).encode()
        with context.socket(zmq.PUSH) as events, self.child.stdout as pipe:
            events.sndhwm = 0
            events.connect(outlet)
            for line in pipe:
                if line.endswith(b"\n"):
                    events.send_multipart([head, line])
            events.send_multipart([head, json.dumps({"kind": "exited", "code": self.child.wait()}).encode()])
        self.tell(None)


class Node:
    """``code`` lists the users' algorithms and rate models that it may run; ``iq_folder`` is where it records."""

    def __init__(
        self,
        lab: Lab,
        host: str | None,
        transmit: bool,
        code: Sequence[str],
        iq_folder: Path | None = None,
        say: Callable[[str], None] = lambda text: None,
    ) -> None:
        self._lab, self._host, self._transmit, self._iq_folder, self._say = lab, host, transmit, iq_folder, say
        self._code = {(code_digest(spec), spec.rpartition(":")[2]): spec for spec in code if ":" in spec}
        self._processes: dict[str, _Process] = {}
        self._ending: list[_Process] = []
        self._owner: bytes | None = None
        self._session, self._heard = "", 0.0
        self._outlet = f"inproc://events-{secrets.token_hex(4)}"

    def serve(self, router: zmq.Socket[bytes], stopped: threading.Event) -> None:
        with router.context.socket(zmq.PULL) as events:
            events.rcvhwm, events.linger = 0, 0
            events.bind(self._outlet)
            poller = zmq.Poller()
            poller.register(router, zmq.POLLIN)
            poller.register(events, zmq.POLLIN)
            try:
                while not stopped.is_set():
                    ready = dict(poller.poll(50))
                    if router in ready:
                        self._take(router, *router.recv_multipart())
                    elif self._owner and time.monotonic() - self._heard > SILENCE_S:
                        self._say("The controller has gone, so the radios are silent.")
                        self._stop(*self._processes)
                        self._owner = None
                    if events in ready:
                        frames = events.recv_multipart()
                        if self._owner:
                            router.send_multipart([self._owner, *frames])
            finally:
                self._stop(*self._processes)
                for process in self._ending:
                    process.reader.join()

    def _take(self, router: zmq.Socket[bytes], sender: bytes, *frames: bytes) -> None:
        tag: Message = {}
        try:
            message = json.loads(frames[-1])
            tag = {key: message[key] for key in ("radio", "life") if key in message}
            answer = self._obey(router.context, sender, message)
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError, OSError) as error:
            cause = str(error) if hasattr(error, "exit_code") else f"a message was not understood ({error!r:.200})"
            self._say(f"Refused: {cause}")
            answer = {"kind": "failed", "message": cause, "exit_code": getattr(error, "exit_code", 1), "fatal": True}
        if answer:
            router.send_multipart([sender, json.dumps(tag).encode(), json.dumps(answer).encode()])

    def _obey(self, context: zmq.Context[Any], sender: bytes, message: Message) -> Message | None:
        if self._owner is None and message["op"] == "alive":
            self._owner, self._session = sender, secrets.token_hex(8)
            self._say("A controller has connected.")
        if sender != self._owner:
            return {"kind": "busy"}
        self._heard = time.monotonic()
        match message["op"]:
            case "alive":
                for process in self._processes.values():
                    process.tell({"do": "alive"})
                return {"kind": "alive", "session": self._session}
            case "open":
                radio, job = message["radio"], self._checked(message["radio"], message["job"])
                self._stop(radio)
                self._processes[radio] = _Process(job, {"radio": radio, "life": message["life"]}, context, self._outlet)
                self._say(f"{radio} runs in process {self._processes[radio].child.pid}.")
            case "tell":
                for radio, process in self._processes.items():
                    if message["to"] in (None, radio):
                        process.tell(dict(message["command"]))
            case "stop":
                self._stop(*self._processes)
            case "leave":
                self._stop(*self._processes)
                self._owner = None
                self._say("The controller has finished.")
            case other:
                raise ValueError(other)
        return None

    def _checked(self, radio: str, job: Message) -> Message:
        """The controller's job, under this host's own lab file, limits and code."""
        entry, name = self._lab.file.radios.get(radio), f"the node on {self._host}"
        if job["version"] != version("relaylab"):
            raise InputError(f"{name} runs relaylab {version('relaylab')} and the controller {job['version']}")
        if entry is None or entry.host != self._host:
            raise InputError(f"{name} has no radio {radio}; give both computers the same lab file")
        if job["transmit"] and not self._transmit:
            raise InputError(f"{name} may not transmit; start it again with --transmit")
        settings, permit = self._lab.prepare(radio, job["tuning"], bool(job["transmit"]))
        market = job["scenario"]["market"]
        for key in ("algorithm", "rates"):
            if ":" in market[key]:
                wanted = job["digests"][key], market[key].rpartition(":")[2]
                if wanted not in self._code:
                    raise InputError(
                        f"{name} does not have the same file as {market[key]}; copy it there, and start the node "
                        f"with --code FILE.py:{wanted[1]}"
                    )
                market[key] = self._code[wanted]
        folder = self._iq_folder or Path("runs", f"node-{int(job['run']):08x}", "iq")
        local = {"settings": asdict(settings), "permit": permit and asdict(permit), "iq_folder": str(folder.absolute())}
        return job | local

    def _stop(self, *radios: str) -> None:
        self._ending = [process for process in self._ending if process.reader.is_alive()]
        for radio in radios:
            if process := self._processes.pop(radio, None):
                process.tell(None)
                self._ending.append(process)


def make_router(context: zmq.Context[Any]) -> zmq.Socket[bytes]:
    router = context.socket(zmq.ROUTER)
    router.linger = router.sndhwm = 0
    router.maxmsgsize, router.router_handover = _MAX_MESSAGE_BYTES, 1
    return router


def serve_node(
    lab: str | os.PathLike[str],
    host: str | None = None,
    *,
    transmit: bool = False,
    code: Sequence[str] = (),
    stopped: threading.Event | None = None,
    say: Callable[[str], None] = lambda text: None,
) -> None:
    """Serves the radios of one of a lab's hosts, until ``stopped`` is set. ``say`` is told what happens."""
    setup = load_lab(lab, calibrated=False)
    hosts = list(setup.file.hosts)
    host = hosts[0] if host is None and len(hosts) == 1 else host
    if host is None or host not in hosts:
        mend = f"give --host {' or '.join(hosts)}" if hosts else "it has no [hosts.NAME], and `run` starts local nodes"
        raise InputError(f"{setup.path} does not say which host this is: {mend}")
    if odd := [spec for spec in code if ":" not in spec]:
        raise InputError(f"--code {odd[0]}: write it as file.py:object or module:object")
    node, (name, port) = Node(setup, host, transmit, code, say=say), endpoint(setup, host)
    with ExitStack() as stack:
        context = stack.enter_context(zmq.Context())
        router = stack.enter_context(make_router(context))
        if secured := needs_keys(setup, host):
            router.curve_publickey, router.curve_secretkey = read_key(setup, host, secret=True)
            router.curve_server, allowed = True, allow_list(setup)
            guard = ThreadAuthenticator(context)
            guard.start()
            stack.callback(guard.stop)
            guard.configure_curve("*", allowed)
        try:
            router.bind(f"tcp://{socket.gethostbyname(name)}:{port}")
        except (zmq.ZMQError, OSError) as error:
            raise RunError(f"cannot listen on {name}:{port} ({error}); is this {host}, and is the port free?") from None
        mode = "transmitting" if transmit else "listening only"
        say(f"Serving {host} on {name}:{port}{' to listed keys' * secured}, {mode}.")
        node.serve(router, stopped or threading.Event())
