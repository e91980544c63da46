"""What watches over a radio's process, in virtual time: its guard, its line to the controller, and its deadlines."""

import os
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from support.clock import VirtualClock
from support.labs import until

from relaylab.lab.messages.commands import COMMANDS, Beat, Go, Proceed
from relaylab.lab.messages.jobs import ASSIGNMENT
from relaylab.lab.messages.reports import REPORTS, Stuck, Vital, Waiting
from relaylab.lab.node import guard
from relaylab.lab.node.deadlines import SIGNAL_PROCESSING, STALL, Deadlines
from relaylab.lab.node.line import Line

NODE = "lab.node"


@pytest.fixture
def clock(monkeypatch):
    return VirtualClock(monkeypatch, f"{NODE}.guard", f"{NODE}.line", f"{NODE}.deadlines")


@pytest.fixture
def node(clock, monkeypatch):
    """The node's end of a process's `line`."""
    monkeypatch.setattr(ASSIGNMENT, "decode", bytes)
    (its_input, to_it), (from_it, its_output) = os.pipe(), os.pipe()
    with open(to_it, "wb", 0) as commands, open(from_it, "rb") as reports:
        commands.write(b"\n")
        line = Line(os.fdopen(its_input, "rb"), os.fdopen(its_output, "wb"))

        def tell(command):
            commands.write(COMMANDS.encode(command) + b"\n")
            until(lambda: line.silent_s == 0)

        def hear(kind):
            return next(report for report in map(REPORTS.decode, reports) if isinstance(report, kind))

        yield SimpleNamespace(line=line, tell=tell, hear=hear)


def silenced_at(clock, node, monkeypatch, *, lockstep, cut_s):
    """When the guard closes a radio whose main thread does nothing, and whose controller is heard until `cut_s`."""
    closed, exits = [], []
    monkeypatch.setattr(guard, "os", SimpleNamespace(_exit=exits.append))
    clock.woken = lambda: clock.now <= cut_s + 1e-9 and node.tell(Beat())
    with guard.Guard(node.line, SimpleNamespace(lockstep=lockstep, close=lambda: closed.append(clock.now))):
        until(lambda: closed)
    until(lambda: exits or not node.line.open)
    return closed[0], exits


@pytest.mark.parametrize("cut_s", [0, 1.5])
def test_a_radio_on_the_wall_clock_is_silenced_soon_after_its_link_is_cut(clock, node, monkeypatch, cut_s):
    closed_s, exits = silenced_at(clock, node, monkeypatch, lockstep=False, cut_s=cut_s)
    assert 1.2 < closed_s - cut_s < 1.4 and not exits
    assert [node.hear(Vital).sign for _ in range(3)] == ["abandoned", "closing", "silent"]


@pytest.mark.parametrize(("lockstep", "cut_s", "patience_s"), [(False, 99, 3), (True, 0, 60)])
def test_a_stuck_process_is_named_and_silenced_and_in_lock_step_the_controller_may_be_silent_meanwhile(
    clock, node, monkeypatch, lockstep, cut_s, patience_s
):
    closed_s, exits = silenced_at(clock, node, monkeypatch, lockstep=lockstep, cut_s=cut_s)
    assert closed_s == pytest.approx(patience_s, abs=0.06) and exits == [1]
    assert node.hear(Stuck).how.startswith(f"for {patience_s} s in ")


def test_a_process_that_stood_still_itself_looks_into_its_pipe_before_it_gives_up(clock, node):
    watch = guard.Guard(node.line, SimpleNamespace(lockstep=False))
    clock.now, clock.woken = 5.0, lambda: node.tell(Beat())
    assert watch.pulse()
    clock.now, clock.woken = 10.0, lambda: None
    assert not watch.pulse()


def test_a_radio_that_awaits_the_controller_has_its_earlier_commands_afterwards(node):
    """Its first question is lost, and an answer to an older one comes."""
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(node.line.await_controller, lambda: True)
        number = node.hear(Waiting).number
        node.tell(Proceed(number - 1))
        assert node.hear(Waiting).number == number and not waiting.done()
        node.tell(Go(7))
        node.tell(Proceed(number))
    assert list(node.line.commands()) == [Go(7)]


@pytest.mark.parametrize(
    ("algorithm_s", "other_s", "cause"),
    [(0.012, 0, "algorithm proxy"), (0.011, 0.012, SIGNAL_PROCESSING), (0.011, 0.011, STALL)],
)
def test_a_missed_deadline_is_blamed_on_what_took_the_time(clock, algorithm_s, other_s, cause):
    """A turnaround of 100 ms leaves 22.5 for work. What was done before the process last caught up does not count."""
    radio = SimpleNamespace(settings=SimpleNamespace(turnaround_s=0.1), lockstep=False, backlog=0)
    deadlines = Deadlines(radio, "proxy", 0, missed := Counter())
    with deadlines.in_algorithm():
        clock.sleep(1)
    deadlines.begin_step()
    with deadlines.in_algorithm():
        clock.sleep(algorithm_s)
    radio.backlog = 1
    deadlines.begin_step()
    clock.sleep(other_s)
    deadlines.miss("a burst")
    assert missed == {cause: 1}


@pytest.mark.parametrize(("backlog", "overdue"), [(100_000, False), (100_001, True)])
def test_an_answer_is_overdue_once_the_process_is_a_turnaround_behind(backlog, overdue):
    radio = SimpleNamespace(settings=SimpleNamespace(turnaround_s=0.1), sample_rate=1e6, backlog=backlog)
    assert Deadlines(radio, "proxy", 0, Counter()).overdue == overdue
