"""What a controller, a node and a radio's process say to each other arrives as it left, or is refused."""

import json
import math
import os
import threading

import numpy as np
import pytest
import zmq
from support.clock import VirtualClock
from support.labs import until
from support.network import TWO_RELAYS, simulate

from relaylab.lab.files.lab import load_lab
from relaylab.lab.messages.orders import ORDERS, Alive
from relaylab.lab.messages.reports import REPORTS, TAGS, Failed, Tag, Told, Unsilenced
from relaylab.lab.node.server import Node, make_router
from relaylab.nodes.events import Arrived, Negotiated, RoleEvent, SlotMeasured
from relaylab.scenario.loading import shipped


def sent(event):
    return REPORTS.decode(REPORTS.encode(Told(event))).event


def test_every_event_of_a_run_crosses_unchanged(tmp_path):
    events = []

    class Collector:
        def __init__(self, simulator):
            self.hear, self.epoch = events.append, lambda record: None

    (file := tmp_path / "all.bin").write_bytes(bytes(range(256)))
    simulate(tmp_path, TWO_RELAYS | {"traffic.PT0.file": str(file)}, observer=Collector, epochs=2, record=True)
    told = [event for event in events if isinstance(event, RoleEvent)]
    assert {Arrived, Negotiated, SlotMeasured} <= set(map(type, told))
    for event in told:
        again = sent(event)
        assert REPORTS.encode(Told(again)) == REPORTS.encode(Told(event))
        assert again == event or isinstance(event, Negotiated)
        if isinstance(event, Negotiated):
            assert (again.lease, again.absent, again.exchanged) == (event.lease, event.absent, event.exchanged)


def test_numpy_numbers_and_infinities_cross():
    event = SlotMeasured(np.float32(1.5), -math.inf, epoch=np.int64(4))
    assert sent(event) == SlotMeasured(1.5, -math.inf, epoch=4)


def test_the_name_of_a_file_that_is_no_utf_8_crosses():
    failed = Failed(os.fsdecode(b"caf\xe9/run is full"))
    assert REPORTS.decode(REPORTS.encode(failed)) == failed


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (b'{"op": "read", "run": 1, "name": "a"}', "read.offset: Field required"),
        (b'{"op": "tell", "to": null, "command": {"do": "go", "first_epoch": "soon"}}', "go.first_epoch"),
        (b'{"op": "dance"}', "dance"),
        (b"\xff", "Invalid JSON"),
    ],
)
def test_a_malformed_order_is_refused_by_its_field(text, cause):
    with pytest.raises(ValueError, match=cause):
        ORDERS.decode(text)


def test_another_releases_job_is_refused_by_its_version():
    node, stopped = Node(load_lab(shipped("labs")["bench"]), None, False, ()), threading.Event()
    with zmq.Context() as context, make_router(context) as router, context.socket(zmq.DEALER) as dealer:
        router.bind("inproc://node")
        dealer.connect("inproc://node")
        (serving := threading.Thread(target=node.serve, args=(router, stopped))).start()
        job = {"version": "0.1.0", "task": "run"}
        dealer.send(json.dumps({"op": "open", "radio": "a", "life": 1, "job": job}).encode())
        tag, answer = dealer.recv_multipart() if dealer.poll(30_000) else (b"", b"")
        stopped.set()
        serving.join()
    refusal = REPORTS.decode(answer)
    assert TAGS.decode(tag) == Tag("a", 1) and isinstance(refusal, Failed)
    assert refusal.message.endswith("and the controller 0.1.0") and refusal.exit_code == 2


def test_a_node_holds_its_reports_for_a_slow_controller_and_gives_up_one_that_has_gone(monkeypatch):
    clock, said, stopped = VirtualClock(monkeypatch, "lab.node.server"), [], threading.Event()
    node = Node(load_lab(shipped("labs")["bench"]), None, False, (), say=said.append)
    with zmq.Context() as context, make_router(context) as router, context.socket(zmq.DEALER) as dealer:

        def hear():
            return REPORTS.decode(dealer.recv_multipart()[1])

        router.bind("inproc://node")
        dealer.connect("inproc://node")
        (serving := threading.Thread(target=node.serve, args=(router, stopped))).start()
        try:
            dealer.send(ORDERS.encode(Alive()))
            session = hear()
            clock.sleep(600)
            # From now on it only tries whether the connection stands.
            assert hear() == session
            node._report(Tag("one"), warning := Unsilenced("one may be transmitting"))
            assert [hear() for _ in range(3)] == [session] * 3
            dealer.send(ORDERS.encode(Alive()))
            while (report := hear()) != warning:
                assert report == session
            assert said == ["A controller has connected."]
            dealer.close(linger=0)
            clock.sleep(1.3)
            until(lambda: said[-1].startswith("The controller has gone"))
        finally:
            stopped.set()
            serving.join()
