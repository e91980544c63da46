"""Serves one host's radios to one controller at a time, with a process for each radio."""

import logging
import os
import secrets
import socket
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import zmq
from zmq.auth.thread import ThreadAuthenticator

from ...common.errors import InputError, RunError
from ...common.logs import STATUS
from ...matching import code_digest
from ...scenario.keys import named_code
from ...scenario.loading import load_scenario
from ..fetching import list_files, read_piece
from ..files.keys import allow_list, endpoint, needs_keys, read_key
from ..files.lab import Lab, load_lab
from ..log_forwarding import LogForwarder
from ..messages.commands import Beat, Command
from ..messages.jobs import Assignment, Job, RunTask
from ..messages.orders import ENVELOPES, ORDERS, Alive, Leave, ListFiles, Open, Order, ReadFile, Stop, Tell
from ..messages.reports import REPORTS, TAGS, Busy, Failed, Files, Logged, NodeReport, Piece, Session, Tag, Unsilenced
from .guard import SILENCE_S
from .holdings import Holdings
from .process import RadioProcess

_MAX_MESSAGE_BYTES = 256 << 20
_KEPT_LINES = 1000


def node_folder(run: int) -> Path:
    """Where a remote node records a run."""
    return Path("runs", f"node-{run:08x}", "iq")


def _send(router: zmq.Socket[bytes], *frames: bytes) -> bool:
    """False if the controller that the first frame names is not connected."""
    try:
        router.send_multipart(frames)
    except zmq.ZMQError as error:
        if error.errno != zmq.EHOSTUNREACH:
            raise
        return False
    return True


class Node:
    """``code`` lists the users' code that it may run; ``iq_folder`` is where it records."""

    def __init__(
        self,
        lab: Lab,
        host: str | None,
        transmit: bool,
        code: Sequence[str],
        iq_folder: Path | None = None,
        say: Callable[[str], None] = lambda text: None,
    ) -> None:
        self._lab, self._host, self._transmit, self._iq_folder, self._tell = lab, host, transmit, iq_folder, say
        self._code = {(code_digest(spec), spec.rpartition(":")[2]): spec for spec in code if ":" in spec}
        # Each radio's latest process, and the radios whose process has not been told to stop.
        self._processes: dict[str, RadioProcess] = {}
        self._running: set[str] = set()
        self._holdings = Holdings()
        self._owner: bytes | None = None
        self._session, self._heard = "", 0.0
        # A controller that was cut off gets the log's lines when it is back.
        self._last_owner: bytes | None = None
        self._untold: deque[list[bytes]] = deque(maxlen=_KEPT_LINES)
        self._reporting = threading.Lock()

    def serve(self, router: zmq.Socket[bytes], stopped: threading.Event) -> None:
        with router.context.socket(zmq.PULL) as events, router.context.socket(zmq.PUSH) as self._outlet:
            events.rcvhwm = events.linger = self._outlet.sndhwm = self._outlet.linger = 0
            events.bind(address := f"inproc://events-{secrets.token_hex(4)}")
            self._outlet.connect(address)
            self._forwarder, poller = LogForwarder(), zmq.Poller()
            poller.register(router, zmq.POLLIN)
            try:
                while not stopped.is_set():
                    # A controller that is only slow is waited for. Reports stay here meanwhile, because its link may
                    # be dead; and radios that follow the wall clock stop by themselves.
                    silent = self._owner if time.monotonic() - self._heard > SILENCE_S else None
                    poller.register(events, 0 if silent else zmq.POLLIN)
                    ready = dict(poller.poll(50))
                    if router in ready:
                        self._take(router, *router.recv_multipart())
                    elif silent and not _send(
                        router, silent, TAGS.encode(Tag()), REPORTS.encode(Session(self._session))
                    ):
                        self._say("The controller has gone, so the radios fall silent.")
                        self._stop(*self._running)
                        self._owner = None
                    if events in ready:
                        self._pass_on(router, events.recv_multipart())
            finally:
                self._stop(*self._running)
                for process in self._processes.values():
                    process.ended.wait()
                self._holdings.release()
                self._forwarder.stop()

    def _report(self, tag: Tag, report: NodeReport) -> None:
        """From any thread."""
        if isinstance(report, Logged) and self._host is not None and tag.radio:
            self._forwarder.log(report, tag.radio)
        with self._reporting:
            if not self._outlet.closed:
                self._outlet.send_multipart([TAGS.encode(tag), REPORTS.encode(report)])

    def _pass_on(self, router: zmq.Socket[bytes], frames: list[bytes]) -> None:
        told = self._owner and _send(router, self._owner, *frames)
        if not told and isinstance(REPORTS.decode(frames[1]), Logged | Unsilenced):
            self._untold.append(frames)

    def _say(self, text: str) -> None:
        self._tell(text)
        if self._host is not None and self._processes:
            self._report(Tag(), Logged(logging.INFO, text, __name__))

    def _take(self, router: zmq.Socket[bytes], sender: bytes, *frames: bytes) -> None:
        tag = Tag()
        try:
            envelope = ENVELOPES.decode(frames[-1])
            tag = Tag(envelope.radio, envelope.life, envelope.ask)
            if envelope.job and envelope.job.version != (own := version("relaylab")):
                raise InputError(
                    f"the node on {self._host} runs relaylab {own} and the controller {envelope.job.version}"
                )
            answer = self._obey(router, sender, ORDERS.decode(frames[-1]))
        except (ValueError, OSError) as error:
            cause = str(error) if hasattr(error, "exit_code") else f"a message was not understood ({error!s:.200})"
            self._say(f"Refused: {cause}")
            answer = Failed(cause, getattr(error, "exit_code", 1), refused=True)
        if answer:
            _send(router, sender, TAGS.encode(tag), REPORTS.encode(answer))

    def _obey(self, router: zmq.Socket[bytes], sender: bytes, order: Order) -> NodeReport | None:
        if self._owner is None and isinstance(order, Alive):
            self._owner, self._session = sender, secrets.token_hex(8)
            for frames in self._untold if sender == self._last_owner else ():
                _send(router, sender, *frames)
            self._untold.clear()
            self._last_owner = sender
            self._say("A controller has connected.")
        if sender != self._owner:
            return Busy()
        self._heard = time.monotonic()
        match order:
            case Alive():
                self._command(None, Beat())
                return Session(self._session)
            case Open(radio, life, job):
                assignment = self._assign(radio, job)
                self._stop(radio)
                report = partial(self._report, Tag(radio, life))
                assignment = replace(assignment, held=self._hold(radio, assignment.job))
                self._processes[radio] = RadioProcess(assignment, report, self._processes.get(radio))
                self._running.add(radio)
                self._say(f"{radio} is starting.")
            case Tell(to, command):
                self._command(to, command)
            case Stop():
                self._stop(*self._running)
            case ListFiles(run):
                return Files(list_files(node_folder(run)))
            case ReadFile(run, name, offset):
                return Piece(read_piece(node_folder(run), name, offset))
            case Leave():
                self._stop(*self._running)
                self._holdings.release()
                self._owner = None
                self._say("The controller has finished.")
        return None

    def _hold(self, radio: str, job: Job) -> dict[str, int]:
        try:
            return self._holdings.lend(
                job, lambda text: self._report(Tag(radio), Logged(logging.INFO, text, STATUS.name))
            )
        except InputError as error:
            raise InputError(f"on {self._host}, {error}" if self._host else str(error)) from None

    def _command(self, to: str | None, command: Command) -> None:
        for radio in self._running:
            if to in (None, radio):
                self._processes[radio].tell(command)

    def _assign(self, radio: str, job: Job) -> Assignment:
        entry, name = self._lab.file.radios.get(radio), f"the node on {self._host}"
        if entry is None or entry.host != self._host:
            raise InputError(f"{name} has no radio {radio}; give both computers the same lab file")
        driver = self._lab.driver(radio)
        if job.transmit and not self._transmit and driver.radiates and driver.can_transmit:
            raise InputError(f"{name} may not transmit; start it again with --transmit")
        settings, permit = self._lab.prepare(radio, job.tuning, job.transmit)
        own_code = {}
        for key, spec in named_code(job.scenario).items():
            wanted = job.digests.get(key), spec.rpartition(":")[2]
            if wanted not in self._code:
                raise InputError(
                    f"{name} does not have the same file as {spec}; copy it there, and start the node "
                    f"with --code FILE.py:{wanted[1]}"
                )
            own_code[key] = self._code[wanted]
        lockstep, run = self._lab.file.lockstep, job.task.run if isinstance(job.task, RunTask) else 0
        return Assignment(
            job=replace(job, scenario=load_scenario(job.scenario, own_code)),
            settings=settings,
            permit=permit,
            iq_folder=str((self._iq_folder or node_folder(run)).absolute()),
            algorithm_s=lockstep.algorithm_ms / 1e3 if lockstep else 0.0,
        )

    def _stop(self, *radios: str) -> None:
        for radio in self._running.intersection(radios):
            self._running.remove(radio)
            self._processes[radio].stop()


def watch_connection(socket: zmq.Socket[bytes]) -> None:
    """Gives a dead connection up and makes a new one, where TCP would wait ever longer between its tries."""
    socket.heartbeat_ivl, socket.heartbeat_timeout, socket.connect_timeout = 1000, 5000, 2000


def make_router(context: zmq.Context[Any]) -> zmq.Socket[bytes]:
    router = context.socket(zmq.ROUTER)
    router.linger = router.sndhwm = 0
    watch_connection(router)
    router.maxmsgsize, router.router_handover, router.router_mandatory = _MAX_MESSAGE_BYTES, 1, 1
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
        mode = "transmitting" if transmit or not setup.radiates else "listening only"
        say(f"Serving {host} on {name}:{port}{' to listed keys' * secured}, {mode}.")
        node.serve(router, stopped or threading.Event())
