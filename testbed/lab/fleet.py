"""The controller's side of its nodes: it starts their radios, watches them, starts them again and stops them."""

import json
import secrets
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, Self

import zmq

from ...matching import code_digest
from ..config.scenario import Scenario
from ..errors import InputError, RunError
from ..simulation.world import band_plan
from .keys import CONTROLLER, endpoint, needs_keys, read_key
from .line import Message
from .node import Node, make_router
from .setup import Lab

_BEAT_S, _NODE_SILENCE_S, _CONNECT_S = 0.1, 4.0, 10.0
# A host that has never run relaylab compiles its kernels first.
_START_S = 600.0
_STOP_S = 12.0
_MAX_RESTARTS = 3


@dataclass
class _Radio:
    host: str | None
    job: Message
    life: int = 0
    running: bool = False
    restarts: int = 0


class Fleet:
    """Making one checks every radio's settings; entering it starts them. Leaving it silences them.

    A thread owns the sockets, so the nodes hear that the controller lives however busy it is.
    """

    def __init__(self, lab: Lab, scenario: Scenario, jobs: dict[str, Message], transmit: bool) -> None:
        self._lab, self._transmit = lab, transmit
        self.iq_folder: Path | None = None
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
        self._started = self._stopping = False

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            context = stack.enter_context(zmq.Context())
            if None in self._hosts:
                self._serve_locally(context, stack)
            self._dealers = {host: stack.enter_context(self._connect(context, host)) for host in self._hosts}
            self._inlet, self._orders = (stack.enter_context(context.socket(zmq.PAIR)) for _ in range(2))
            self._inlet.linger = self._inlet.sndhwm = self._orders.rcvhwm = 0
            self._orders.bind("inproc://orders")
            self._inlet.connect("inproc://orders")
            thread = threading.Thread(target=self._carry, daemon=True)
            thread.start()
            stack.callback(thread.join)
            stack.callback(self._inlet.send_json, {"op": "stop"})
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _serve_locally(self, context: zmq.Context[Any], stack: ExitStack) -> None:
        router, stopped = stack.enter_context(make_router(context)), threading.Event()
        router.bind("inproc://local")
        node = Node(self._lab, None, self._transmit, list(self._code.values()), self.iq_folder)
        thread = threading.Thread(target=node.serve, args=(router, stopped), daemon=True)
        thread.start()
        stack.callback(thread.join)
        stack.callback(stopped.set)

    def _connect(self, context: zmq.Context[Any], host: str | None) -> zmq.Socket[bytes]:
        dealer = context.socket(zmq.DEALER)
        dealer.routing_id, dealer.linger, dealer.sndhwm, dealer.immediate = secrets.token_hex(8).encode(), 200, 0, 1
        if host in self._keys:
            dealer.curve_publickey, dealer.curve_secretkey, dealer.curve_serverkey = self._keys[host]
        dealer.connect("inproc://local" if host is None else "tcp://{}:{}".format(*endpoint(self._lab, host)))
        return dealer

    def tell(self, radio: str | None, do: str, **command: Any) -> None:
        """A command for one radio, or for all."""
        self._inlet.send_json({"op": "tell", "to": radio, "command": {"do": do, **command}})

    def events(self, timeout_s: float = 0.05) -> Iterator[Message]:
        """What has come, each with its ``radio``. "gone" follows when a radio's process or node has ended."""
        with suppress(Empty):
            yield self._events.get(timeout=timeout_s)
            for _ in range(self._events.qsize()):
                yield self._events.get()

    def start(self, tolerant: bool = False) -> dict[str, Message]:
        """Waits for each radio's "ready" or, if ``tolerant``, its "failed"."""
        began, states = time.monotonic(), dict[str, Message]()
        while len(states) < len(self._radios):
            for event in self.events():
                if event["kind"] == "gone" and states.get(event["radio"], {}).get("kind") != "failed":
                    event = {**event, "kind": "failed", "message": f"{event['radio']} ended early: {event['cause']}"}
                if event["kind"] in ("ready", "failed"):
                    states[event["radio"]] = event
            waited = time.monotonic() - began
            for name, radio in self._radios.items():
                if name not in states and waited > (_START_S if radio.host in self._heard else _CONNECT_S):
                    states[name] = {"kind": "failed", "message": self._why_silent(name, radio.host)}
            for state in () if tolerant else states.values():
                if state["kind"] == "failed":
                    raise failure(state)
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
        while time.monotonic() < leave_at and (not self._stopping or any(r.running for r in self._radios.values())):
            if time.monotonic() >= beat_at:
                beat_at = time.monotonic() + _BEAT_S
                self._send(self._hosts, {"op": "alive"})
            ready = dict(poller.poll(50))
            if self._orders in ready:
                order: Any = self._orders.recv_json()
                self._send([self._radios[order["to"]].host] if order.get("to") else self._hosts, order)
                if order["op"] == "stop":
                    self._stopping, leave_at = True, time.monotonic() + _STOP_S
            for host, dealer in self._dealers.items():
                if dealer in ready:
                    tag, event = map(json.loads, dealer.recv_multipart())
                    self._take(host, event | tag)
                elif host in self._sessions and time.monotonic() - self._heard[host] > _NODE_SILENCE_S:
                    self._lose(host)
        self._send(self._hosts, {"op": "leave"})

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
        radio = self._radios.get(event.get("radio", ""))
        if radio is None or event.get("life") != radio.life:
            return
        if event["kind"] == "wire":
            command = {"do": "wire", "key": event["key"], "packet": event["packet"]}
            self._send(self._hosts, {"op": "tell", "to": None, "command": command})
        elif event["kind"] == "exited":
            self._gone(event["radio"], f"its process ended with code {event['code']}")
            if self._started and radio.job["task"] == "run" and radio.restarts < _MAX_RESTARTS:
                radio.restarts += 1
                self._open(event["radio"])
        else:
            radio.running &= not event.get("fatal")
            self._events.put(event)

    def _open(self, name: str) -> None:
        radio = self._radios[name]
        if not self._stopping:
            radio.life, radio.running = radio.life + 1, True
            self._send([radio.host], {"op": "open", "radio": name, "life": radio.life, "job": radio.job})

    def _lose(self, host: str | None) -> None:
        self._sessions.pop(host, None)
        for name in [name for name, radio in self._radios.items() if radio.host == host]:
            self._gone(name, "its node stopped answering")

    def _gone(self, name: str, cause: str) -> None:
        if self._radios[name].running:
            self._radios[name].running = False
            self._events.put({"kind": "gone", "radio": name, "cause": cause})


def failure(event: Message) -> Exception:
    return (InputError if event.get("exit_code") == 2 else RunError)(event["message"])
