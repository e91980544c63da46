"""The controller's side of its nodes: it starts their radios, watches them, starts them again and stops them."""

import json
import logging
import secrets
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, Self

import zmq

from ...matching import code_digest
from ..config.scenario import Scenario
from ..errors import InputError, RunError
from ..logs import STATUS
from ..simulation.world import band_plan
from .fetching import fetch
from .keys import CONTROLLER, endpoint, needs_keys, read_key
from .line import Message, Scribe
from .node import Node, make_router, watch_connection
from .process import GRACE_S, RECORDING_GRACE_S
from .setup import Lab
from .starting import StartUp
from .threads import Spawned, spawn

_BEAT_S, _NODE_SILENCE_S, _CONNECT_S = 0.1, 4.0, 10.0
# A host that has never run relaylab compiles its kernels first.
_START_S = 600.0
# A node gives a process time to end, and as long again to silencing its radio.
_STOP_S, _USUAL_STOP_S = 2 * GRACE_S + 5, 3.0
_MAX_RESTARTS = 3

_log = logging.getLogger(__name__)


@dataclass
class _Radio:
    host: str | None
    job: Message
    life: int = 0
    running: bool = False
    loaded: bool = False
    failed: bool = False
    restarts: int = 0


class Fleet:
    """Making one checks every radio's settings; entering it starts them. Leaving it silences them.

    A thread owns the sockets, so the nodes hear that the controller lives however busy it is.
    """

    def __init__(self, lab: Lab, scenario: Scenario, jobs: dict[str, Message], transmit: bool) -> None:
        self._lab, self._transmit = lab, transmit
        self.iq_folder: Path | None = None
        self.unfetched: dict[str, str] = {}
        """The hosts whose recordings did not come back when it was left, and why."""
        self._code = {key: getattr(scenario.market, key) for key in ("algorithm", "rates")}
        common = {
            "version": version("relaylab"),
            "transmit": transmit,
            "scenario": scenario.model_dump(mode="json"),
            "digests": {key: code_digest(spec) for key, spec in self._code.items()},
            "run": 0,
        }
        self._radios: dict[str, _Radio] = {}
        for name, job in jobs.items():
            tuning = lab.tuning(name, band_plan(scenario), scenario.air.turnaround_ms)
            tuning["try_link"] = job.get("try_link", False)
            lab.prepare(name, tuning, transmit)
            self._radios[name] = _Radio(lab.file.radios[name].host, common | job | {"tuning": tuning})
        self._hosts = list(dict.fromkeys(radio.host for radio in self._radios.values()))
        self._keys = {
            host: (*read_key(lab, CONTROLLER, secret=True), read_key(lab, host, secret=False)[0])
            for host in self._hosts
            if host is not None and needs_keys(lab, host)
        }
        self._sessions: dict[str | None, str] = {}
        self._heard: dict[str | None, float] = {}
        self._busy: set[str | None] = set()
        self._events: SimpleQueue[Message] = SimpleQueue()
        self._released = self._started = self._stopping = self._abandoned = False

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._scribe = stack.enter_context(closing(Scribe()))
            context = stack.enter_context(zmq.Context())
            if None in self._hosts:
                self._serve_locally(context, stack)
            self._dealers = {host: stack.enter_context(self._connect(context, host)) for host in self._hosts}
            self._inlet, self._orders = (stack.enter_context(context.socket(zmq.PAIR)) for _ in range(2))
            self._inlet.linger = self._orders.linger = self._inlet.sndhwm = self._orders.rcvhwm = 0
            self._orders.bind("inproc://orders")
            self._inlet.connect("inproc://orders")
            stack.callback(self._await, spawn("talks to the nodes", self._carry, self._broke))
            stack.callback(self._inlet.send_json, {"op": "stop"})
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
        self._events.put({"kind": "broken", "radio": "", "message": cause})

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

    def tell(self, radio: str | None, do: str, **command: Any) -> None:
        """A command for one radio, or for all."""
        self._inlet.send_json({"op": "tell", "to": radio, "command": {"do": do, **command}})

    def events(self, timeout_s: float = 0.05) -> Iterator[Message]:
        """What has come, each with its ``radio``. "gone" follows when a radio's process or node has ended."""
        events = []
        with suppress(Empty):
            events.append(self._events.get(timeout=timeout_s))
            events += [self._events.get() for _ in range(self._events.qsize())]
        for event in events:
            if event["kind"] == "broken":
                raise failure(event)
            yield event

    def start(self, tolerant: bool = False) -> dict[str, Message]:
        """Waits for each radio's "ready" or, if ``tolerant``, its "failed"."""
        start, states = StartUp(self._radios), dict[str, Message]()
        while len(states) < len(self._radios):
            for event in self.events():
                name = event["radio"]
                if event["kind"] == "gone" and states.get(name, {}).get("kind") != "failed":
                    event = {**event, "kind": "failed", "message": f"{name} ended early: {event['cause']}"}
                if event["kind"] in ("ready", "failed"):
                    states[name] = event
                elif event["kind"] == "step":
                    start.steps[name] = event["step"]
            for name, radio in self._radios.items():
                if name not in states and start.waited_s > (_START_S if radio.host in self._heard else _CONNECT_S):
                    states[name] = {"kind": "failed", "message": self._why_silent(name, radio.host)}
            start.steps |= {name: state["kind"] for name, state in states.items()}
            if not self._released and not {"connecting", "loading"} & set(start.steps.values()):
                # No radio streams while others load, which takes all of a small host's cores.
                self._inlet.send_json({"op": "release"})
            failed = [state for state in states.values() if state["kind"] == "failed" and not tolerant]
            start.show(last=bool(failed) or len(states) == len(self._radios))
            if failed:
                raise failure(failed[0])
        self._started = True
        return states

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
        for socket in (self._orders, *self._dealers.values()):
            poller.register(socket, zmq.POLLIN)
        while not self._stopping or any(radio.running for radio in self._radios.values()):
            if time.monotonic() > leave_at or self._abandoned:
                running = [name for name, radio in self._radios.items() if radio.running]
                _log.warning("%s did not confirm the stop; check that it is silent.", ", ".join(running))
                break
            if time.monotonic() >= beat_at:
                beat_at = time.monotonic() + _BEAT_S
                self._send(self._hosts, {"op": "alive"})
            ready = dict(poller.poll(50))
            if self._orders in ready:
                order: Any = self._orders.recv_json()
                if order["op"] == "release":
                    self._released = True
                    self._release(*self._radios)
                else:
                    self._send([self._radios[order["to"]].host] if order.get("to") else self._hosts, order)
                if order["op"] == "stop":
                    recording = any(radio.job.get("record") for radio in self._radios.values())
                    self._stopping, leave_at = True, time.monotonic() + _STOP_S + RECORDING_GRACE_S * recording
            for host, dealer in self._dealers.items():
                if dealer in ready:
                    tag, event = map(json.loads, dealer.recv_multipart())
                    self._take(host, event | tag)
                elif host in self._sessions and time.monotonic() - self._heard[host] > _NODE_SILENCE_S:
                    self._lose(host)
        self._fetch_recordings()
        self._send(self._hosts, {"op": "leave"})

    def _fetch_recordings(self) -> None:
        runs = {radio.host: radio.job["run"] for radio in self._radios.values() if radio.job.get("record")}
        for host, run in runs.items() if self._started else ():
            try:
                if host is not None and self.iq_folder:
                    fetch(
                        host,
                        lambda message, host=host, run=run: self._ask(host, message | {"run": run}),
                        self.iq_folder,
                    )
            except OSError as error:
                self.unfetched[str(host)] = str(error)

    def _ask(self, host: str, message: Message) -> Message:
        """A request and its answer, once the radios have stopped."""
        dealer, tag, began = self._dealers[host], secrets.token_hex(4), time.monotonic()
        self._send(self._hosts, {"op": "alive"})
        self._send([host], message | {"ask": tag})
        while time.monotonic() - began < (_CONNECT_S if host in self._sessions else 0) and not self._abandoned:
            if not dealer.poll(round(1e3 * _BEAT_S)):
                self._send(self._hosts, {"op": "alive"})
                continue
            head, answer = map(json.loads, dealer.recv_multipart())
            if head.get("ask") == tag:
                if answer["kind"] not in ("files", "piece"):
                    raise OSError(answer.get("message", "its node serves another controller"))
                return answer
        raise OSError("the fetching was interrupted" if self._abandoned else "its node does not answer")

    def _release(self, *names: str) -> None:
        for name in names:
            if (radio := self._radios[name]).loaded and self._released:
                radio.loaded = False
                self._send([radio.host], {"op": "tell", "to": name, "command": {"do": "start"}})

    def _send(self, hosts: list[str | None], message: Message) -> None:
        for host in hosts:
            with suppress(zmq.Again):
                self._dealers[host].send_json(message, zmq.NOBLOCK)

    def _take(self, host: str | None, event: Message) -> None:
        if event["kind"] == "busy":
            self._busy.add(host)
            return
        self._heard[host] = time.monotonic()
        if event["kind"] == "alive":
            if self._sessions.get(host) != event["session"]:
                self._lose(host)
                self._sessions[host] = event["session"]
                for name in [name for name, radio in self._radios.items() if radio.host == host]:
                    self._radios[name].restarts = 0
                    self._open(name)
            return
        if event["kind"] == "log":
            self._scribe.log(event, "/".join(filter(None, (host, event.get("radio")))))
            return
        radio = self._radios.get(event.get("radio", ""))
        if radio is None or (event.get("life") != radio.life and event["kind"] != "unsilenced"):
            return
        if event["kind"] == "wire":
            command = {"do": "wire", "key": event["key"], "packet": event["packet"]}
            self._send(self._hosts, {"op": "tell", "to": None, "command": command})
        elif event["kind"] == "exited":
            again = self._started and radio.job["task"] == "run" and not radio.failed
            given_up = f", and after {_MAX_RESTARTS} restarts it stays off" * (
                again and radio.restarts == _MAX_RESTARTS
            )
            self._gone(event["radio"], event["cause"] + given_up, event["clean"], bool(given_up))
            if again and not given_up:
                radio.restarts += 1
                self._open(event["radio"])
        else:
            radio.failed |= bool(event.get("fatal"))
            # A job that its node refused has no process to wait for.
            radio.running &= not event.get("refused")
            if event.get("step") == "loaded":
                radio.loaded = True
                self._release(event["radio"])
            self._events.put(event)

    def _open(self, name: str) -> None:
        radio = self._radios[name]
        if not self._stopping:
            radio.life, radio.running, radio.loaded = radio.life + 1, True, False
            job = radio.job | {"log_level": min(_log.getEffectiveLevel(), logging.INFO)}
            self._send([radio.host], {"op": "open", "radio": name, "life": radio.life, "job": job})
            self._events.put({"kind": "step", "radio": name, "step": "loading"})

    def _lose(self, host: str | None) -> None:
        self._sessions.pop(host, None)
        for name in [name for name, radio in self._radios.items() if radio.host == host]:
            self._gone(name, "its node stopped answering")

    def _gone(self, name: str, cause: str, clean: bool = False, for_good: bool = False) -> None:
        if self._radios[name].running:
            self._radios[name].running = False
            self._events.put({"kind": "gone", "radio": name, "cause": cause, "clean": clean, "for_good": for_good})


def failure(event: Message) -> Exception:
    return (InputError if event.get("exit_code") == 2 else RunError)(event["message"])
