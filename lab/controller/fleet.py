"""The controller's side of its nodes: it starts their radios, watches them, starts them again and stops them."""

import logging
import secrets
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple, Self

import zmq

from ...common.awake import awake_s
from ...common.errors import RunError
from ...common.logs import STATUS
from ...matching import code_digest
from ...nodes.host.host import band_plan
from ...scenario.keys import Scenario, named_code
from ..fetching import fetch
from ..files.keys import CONTROLLER, endpoint, needs_keys, read_key
from ..files.lab import Lab
from ..log_forwarding import LogForwarder
from ..messages.commands import Command, Proceed, Start, TakePacket
from ..messages.jobs import AnyTask, Job, RunTask, SurveyTask
from ..messages.orders import ORDERS, Alive, Leave, ListFiles, Open, Order, ReadFile, Stop, Tell
from ..messages.reports import (
    REPORTS,
    TAGS,
    Busy,
    Exited,
    Failed,
    Logged,
    NodeReport,
    Posted,
    Reached,
    Ready,
    Session,
    Tag,
    Unsilenced,
    Waiting,
)
from ..node.guard import SILENCE_S
from ..node.process import GRACE_S, RECORDING_GRACE_S
from ..node.server import Node, make_router, watch_connection
from ..threads import Spawned, spawn
from .starting import StartUp

_BEAT_S, _CONNECT_S = 0.1, 10.0
# How long a node may be silent. One that has died or is cut off loses its connection; a busy one keeps it.
_UNCONNECTED_S, _CONNECTED_S = 4.0, 60.0
# A host that has never run relaylab compiles its kernels first.
_START_S = 600.0
# A node gives a process time to end, and as long again to silencing its radio.
_STOP_S, _USUAL_STOP_S = 2 * GRACE_S + 5, 3.0
_MAX_RESTARTS = 3

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Gone:
    """A radio's process or its node has ended. ``for_good``: it will not be started again. ``interrupted``: it only
    missed the controller, as when a host stands still, and is being started again."""

    cause: str
    clean: bool = False
    for_good: bool = False
    interrupted: bool = False


class News(NamedTuple):
    radio: str
    report: NodeReport | Gone


@dataclass
class _Radio:
    host: str | None
    job: Job
    life: int = 0
    running: bool = False
    loading: bool = True
    waiting: bool = False
    failed: bool = False
    restarts: int = 0


class _Excuse(NamedTuple):
    """The others need not wait for these radios to load."""

    failed: frozenset[str]


class Fleet:
    """Making one checks every radio's settings; entering it starts them. Leaving it silences them.

    A thread owns the sockets, so the nodes hear that the controller lives however busy it is.
    """

    def __init__(self, lab: Lab, scenario: Scenario, tasks: Mapping[str, AnyTask], transmit: bool) -> None:
        self._lab, self._transmit = lab, transmit
        self.iq_folder: Path | None = None
        self.unfetched: dict[str, str] = {}
        """The hosts whose recordings did not come back when it was left, and why."""
        self._code = named_code(scenario)
        digests = {key: code_digest(spec) for key, spec in self._code.items()}
        self._radios: dict[str, _Radio] = {}
        for name, task in tasks.items():
            tuning = lab.tuning(name, band_plan(scenario), scenario.air.turnaround_ms)
            tuning = replace(tuning, try_link=isinstance(task, SurveyTask) and task.try_link)
            lab.prepare(name, tuning, transmit)
            job = Job(
                version=version("relaylab"),
                transmit=transmit,
                scenario=scenario,
                digests=digests,
                tuning=tuning,
                task=task,
            )
            self._radios[name] = _Radio(lab.file.radios[name].host, job)
        self._hosts = list(dict.fromkeys(radio.host for radio in self._radios.values()))
        self._keys = {
            host: (*read_key(lab, CONTROLLER, secret=True), read_key(lab, host, secret=False)[0])
            for host in self._hosts
            if host is not None and needs_keys(lab, host)
        }
        self._sessions: dict[str | None, str] = {}
        self._heard: dict[str | None, float] = {}
        self._busy: set[str | None] = set()
        self._orders: SimpleQueue[Tell | Stop | _Excuse] = SimpleQueue()
        self._news: SimpleQueue[News | RunError] = SimpleQueue()
        # None until ``start`` is called, before which the controller may still be loading.
        self._excused: frozenset[str] | None = None
        self._started = self._stopping = self._abandoned = False

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._forwarder = LogForwarder()
            stack.callback(self._forwarder.stop)
            context = stack.enter_context(zmq.Context())
            if None in self._hosts:
                self._serve_locally(context, stack)
            self._dealers = {host: stack.enter_context(self._connect(context, host)) for host in self._hosts}
            self._bell, self._ear = (stack.enter_context(context.socket(zmq.PAIR)) for _ in range(2))
            self._bell.linger = self._ear.linger = self._bell.sndhwm = self._ear.rcvhwm = 0
            self._ear.bind("inproc://orders")
            self._bell.connect("inproc://orders")
            stack.callback(self._await, spawn("talks to the nodes", self._carry, self._broke))
            stack.callback(self._order, Stop())
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _await(self, carrier: Spawned) -> None:
        try:
            while not carrier.ended.wait(_USUAL_STOP_S):
                if running := [name for name, radio in self._radios.items() if radio.running]:
                    STATUS.info("Waiting for %s to stop.", ", ".join(running))
        finally:
            # A second Ctrl-C leaves the recordings where they are.
            self._abandoned = True
            carrier.outwait()

    def _broke(self, cause: str) -> None:
        self._news.put(RunError(cause))

    def _serve_locally(self, context: zmq.Context[Any], stack: ExitStack) -> None:
        router, stopped = stack.enter_context(make_router(context)), threading.Event()
        router.bind("inproc://local")
        node = Node(self._lab, None, self._transmit, list(self._code.values()), self.iq_folder)
        stack.callback(spawn("serves this computer's radios", lambda: node.serve(router, stopped), self._broke).outwait)
        stack.callback(stopped.set)

    def _connect(self, context: zmq.Context[Any], host: str | None) -> zmq.Socket[bytes]:
        dealer = context.socket(zmq.DEALER)
        dealer.routing_id, dealer.linger, dealer.sndhwm, dealer.immediate = secrets.token_hex(8).encode(), 200, 0, 1
        watch_connection(dealer)
        if host in self._keys:
            dealer.curve_publickey, dealer.curve_secretkey, dealer.curve_serverkey = self._keys[host]
        dealer.connect("inproc://local" if host is None else "tcp://{}:{}".format(*endpoint(self._lab, host)))
        return dealer

    def _order(self, order: Tell | Stop | _Excuse) -> None:
        self._orders.put(order)
        self._bell.send(b"")

    def tell(self, radio: str, command: Command) -> None:
        self._order(Tell(radio, command))

    def news(self, timeout_s: float = 0.05) -> Iterator[News]:
        """What has come from the radios."""
        come = []
        with suppress(Empty):
            come.append(self._news.get(timeout=timeout_s))
            come += [self._news.get() for _ in range(self._news.qsize())]
        for news in come:
            if isinstance(news, RunError):
                raise news
            if not isinstance(news.report, Waiting):
                yield news
            elif not self._bell.closed:
                self.tell(news.radio, Proceed(news.report.number))

    def start(self, tolerant: bool = False) -> tuple[dict[str, Ready], dict[str, Failed]]:
        """Waits until each radio is ready or, if ``tolerant``, has failed."""
        unsilenced: list[News] = []
        try:
            ready, failed = self._gather(tolerant, unsilenced)
        finally:
            for news in unsilenced:
                self._news.put(news)
        for radio in self._radios.values():
            radio.restarts = 0
        self._started = True
        return ready, failed

    def _gather(self, tolerant: bool, unsilenced: list[News]) -> tuple[dict[str, Ready], dict[str, Failed]]:
        start, ready, failed = StartUp(self._radios), dict[str, Ready](), dict[str, Failed]()
        while not start.is_current() or len(ready) + len(failed) < len(self._radios):
            for name, report in self.news():
                match report:
                    case Ready():
                        ready[name] = report
                    case Failed():
                        failed[name] = report
                    case Gone(cause, interrupted=True):
                        _log.warning("%s was interrupted while it started (%s), and starts again.", name, cause)
                        ready.pop(name, None)
                    case Gone(cause):
                        failed.setdefault(name, Failed(f"{name} ended early: {cause}"))
                    case Reached(step):
                        start.steps[name] = step
                    case Unsilenced():
                        unsilenced.append(News(name, report))
            for name, radio in self._radios.items():
                if name not in ready and start.waited_s > (_START_S if radio.host in self._heard else _CONNECT_S):
                    failed.setdefault(name, Failed(self._why_silent(name, radio.host)))
            ready = {name: state for name, state in ready.items() if name not in failed}
            start.steps |= dict.fromkeys(ready, "ready") | dict.fromkeys(failed, "failed")
            if failed and not tolerant:
                start.show(last=True)
                raise next(iter(failed.values())).error()
            if failed.keys() != self._excused:
                self._order(_Excuse(frozenset(failed)))
            if len(ready) + len(failed) < len(self._radios):
                start.show()
        start.show(last=True)
        return ready, failed

    def _why_silent(self, radio: str, host: str | None) -> str:
        if host is None or host in self._heard:
            return f"{radio} did not get ready in {_START_S:.0f} s"
        if host in self._busy:
            return f"the node on {host} is serving another controller"
        return (
            f"no node answers on {host} at {self._lab.file.hosts[host].address}; start `relaylab node` there, "
            "and check that it lists this controller's key"
        )

    def _carry(self) -> None:
        poller, beat_at, leave_at = zmq.Poller(), 0.0, float("inf")
        for socket in (self._ear, *self._dealers.values()):
            poller.register(socket, zmq.POLLIN)
        while not self._stopping or any(radio.running for radio in self._radios.values()):
            if awake_s() > leave_at or self._abandoned:
                running = [name for name, radio in self._radios.items() if radio.running]
                _log.warning("%s did not confirm the stop; check that it is silent.", ", ".join(running))
                break
            if awake_s() >= beat_at:
                beat_at = awake_s() + _BEAT_S
                self._send(self._hosts, Alive())
            ready = dict(poller.poll(50))
            if self._ear in ready:
                self._ear.recv()
                match order := self._orders.get():
                    case _Excuse(failed):
                        self._excused = failed
                        self._release()
                    case Tell(to):
                        self._send([self._radios[to].host] if to else self._hosts, order)
                    case Stop():
                        self._send(self._hosts, order)
                        recording = any(radio.job.records for radio in self._radios.values())
                        self._stopping, leave_at = True, awake_s() + _STOP_S + RECORDING_GRACE_S * recording
            for host, dealer in self._dealers.items():
                if dealer in ready:
                    self._take(host, *self._receive(host))
                elif host in self._sessions and not self._answers(host):
                    self._lose(host, Gone("its node stopped answering"))
        self._fetch_recordings()
        self._send(self._hosts, Leave())

    def _answers(self, host: str | None) -> bool:
        connected = self._dealers[host].poll(0, zmq.POLLOUT)
        return awake_s() - self._heard[host] < (_CONNECTED_S if connected else _UNCONNECTED_S)

    def _receive(self, host: str | None) -> tuple[Tag, NodeReport]:
        tag, report = self._dealers[host].recv_multipart()
        return TAGS.decode(tag), REPORTS.decode(report)

    def _fetch_recordings(self) -> None:
        tasks = {radio.host: radio.job.task for radio in self._radios.values() if radio.job.records}
        for host, task in tasks.items() if self._started else ():
            try:
                if host is not None and self.iq_folder and isinstance(task, RunTask):
                    fetch(host, task.run, partial(self._ask, host), self.iq_folder)
            except OSError as error:
                self.unfetched[str(host)] = str(error)

    def _ask(self, host: str, order: ListFiles | ReadFile) -> NodeReport:
        """A request and its answer, once the radios have stopped."""
        order, began = replace(order, ask=secrets.token_hex(4)), awake_s()
        self._send(self._hosts, Alive())
        self._send([host], order)
        while awake_s() - began < (_CONNECT_S if host in self._sessions else 0) and not self._abandoned:
            if not self._dealers[host].poll(round(1e3 * _BEAT_S)):
                self._send(self._hosts, Alive())
                continue
            tag, answer = self._receive(host)
            if tag.ask == order.ask:
                return answer
        raise OSError("the fetching was interrupted" if self._abandoned else "its node does not answer")

    def _release(self) -> None:
        """At the start no radio streams while others load, which takes all of a small host's cores."""
        loading = {name for name, radio in self._radios.items() if radio.loading}
        loaded = self._excused is not None and loading <= self._excused
        for name, radio in self._radios.items() if self._started or loaded else ():
            if radio.waiting:
                radio.waiting = False
                self._send([radio.host], Tell(name, Start()))

    def _send(self, hosts: list[str | None], order: Order) -> None:
        text = ORDERS.encode(order)
        for host in hosts:
            with suppress(zmq.Again):
                self._dealers[host].send(text, zmq.NOBLOCK)

    def _take(self, host: str | None, tag: Tag, report: NodeReport) -> None:
        if isinstance(report, Busy):
            self._busy.add(host)
            return
        self._heard[host] = awake_s()
        if isinstance(report, Session):
            if self._sessions.get(host) != report.session:
                self._lose(host, Gone("its node lost touch with the controller", interrupted=not self._stopping))
                self._sessions[host] = report.session
                for name in [name for name, radio in self._radios.items() if radio.host == host]:
                    self._radios[name].restarts = 0
                    self._open(name)
        elif isinstance(report, Logged):
            self._forwarder.log(report, "/".join(filter(None, (host, tag.radio))))
        elif (radio := self._radios.get(name := tag.radio or "")) and (
            tag.life == radio.life or isinstance(report, Unsilenced)
        ):
            self._take_from(name, radio, report)

    def _take_from(self, name: str, radio: _Radio, report: NodeReport) -> None:
        match report:
            case Posted(key, packet):
                self._send(self._hosts, Tell(None, TakePacket(key, packet)))
                return
            case Exited(cause, clean, abandoned):
                if clean and not self._stopping:
                    cause += f", after {SILENCE_S:g} s without the controller" if abandoned else ", as on a signal"
                again = (isinstance(radio.job.task, RunTask) if self._started else clean) and not radio.failed
                # Missing the controller during a run is not the radio's fault.
                counted = not (abandoned and self._started)
                given_up = again and counted and radio.restarts == _MAX_RESTARTS
                cause += f", and after {_MAX_RESTARTS} restarts it stays off" * given_up
                self._gone(name, Gone(cause, clean, given_up, interrupted=clean and again and not given_up))
                if again and not given_up:
                    radio.restarts += counted
                    self._open(name)
                return
            case Failed():
                radio.failed |= report.fatal
                radio.running &= not report.refused
            case Reached("loaded"):
                radio.loading, radio.waiting = False, True
                self._release()
        self._news.put(News(name, report))

    def _open(self, name: str) -> None:
        radio = self._radios[name]
        if not self._stopping:
            radio.life, radio.running, radio.loading, radio.waiting = radio.life + 1, True, True, False
            job = replace(radio.job, log_level=min(_log.getEffectiveLevel(), logging.INFO))
            self._send([radio.host], Open(name, radio.life, job))
            self._news.put(News(name, Reached("loading")))

    def _lose(self, host: str | None, gone: Gone) -> None:
        self._sessions.pop(host, None)
        for name in [name for name, radio in self._radios.items() if radio.host == host]:
            self._gone(name, gone)

    def _gone(self, name: str, gone: Gone) -> None:
        if self._radios[name].running:
            self._radios[name].running = False
            self._news.put(News(name, gone))
