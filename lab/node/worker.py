"""The process of one radio. However it ends, it leaves the radio silent, or its node knows that it did not."""

import gc
import logging
import os
import sys
import traceback
from contextlib import ExitStack
from pkgutil import resolve_name
from typing import Any, Protocol

from ...nodes.host.warm_up import Rehearsal, rehearsal_of, rehearse
from ...scenario.keys import blame_named_code
from ...sdr import BandPlan, Channeliser, Chunk, RadioError, open_radio
from ...sdr.errors import SilenceError
from ...sdr.radio import QueuedRadio
from ..messages.commands import Command
from ..messages.jobs import LinkTask, RunTask
from ..messages.reports import Failed, Reached, Ready, Spectrum, Vital
from .guard import Guard
from .health import Health, settle
from .line import Line, line_to_node
from .run_task import RoleRunner
from .survey_task import Surveyor

_HEALTH_S = 0.25
# The threads that move samples need the interpreter several times a chunk, also while an algorithm computes.
_SWITCH_INTERVAL_S = 5e-4
_NICENESS = 5
# A lab carries a link test's messages, and leaves their meaning to the test's own package.
_LINK_RUNNER = "relaylab.testbed.link_test.on_radios:LinkRunner"

_log = logging.getLogger(f"{__package__}.worker")


class Task(Protocol):
    """What a radio does. ``step`` follows each chunk of samples."""

    def obey(self, command: Command) -> None: ...

    def step(self, chunk: Chunk) -> None: ...


def _give_way() -> None:
    """On a busy host this thread waits, and not those that move samples. Only Linux has a niceness for each thread."""
    if sys.platform == "linux":
        os.nice(_NICENESS)


def rehearse_radio(*rehearsal: Any) -> None:
    """Loads the kernels of the modem and of the bands, which are the same for any bands."""
    rehearse(Rehearsal(*rehearsal))
    idle: Any = QueuedRadio(1e6, 0, 1, False)
    Channeliser(idle, BandPlan(1, 125e3, 250e3, 915e6), history_s=0)


def _work(line: Line) -> None:
    assignment = line.assignment
    job, settings, plan = assignment.job, assignment.settings, assignment.settings.plan
    _log.info("It runs in process %d.", os.getpid())
    rehearse_radio(*rehearsal_of(job.scenario))
    with ExitStack() as stack:
        if isinstance(job.task, RunTask):
            make = RoleRunner(assignment, job.task, line.emit, stack)
        elif isinstance(job.task, LinkTask):
            make = resolve_name(_LINK_RUNNER)(assignment, job.task, line.emit)
        else:
            make = Surveyor(assignment, job.task, line.emit)
        # A full collection of everything loaded so far would take longer than a turnaround.
        gc.freeze()
        sys.setswitchinterval(_SWITCH_INTERVAL_S)
        line.emit(Reached("loaded"))
        if not line.await_start():
            return
        line.emit(Reached("opening"))
        try:
            radio = open_radio(settings, assignment.permit)
        except Exception as error:
            # It has closed whatever it had opened.
            line.emit(Vital("closing" if isinstance(error, SilenceError) else "silent"))
            raise
        with Guard(line, radio) as guard:
            _log.info("It is open: %s.", ", ".join(f"{key} {value}" for key, value in radio.readback.items()))
            line.emit(Reached("settling"))
            port = Channeliser(radio, plan, make.history_s)
            if port.turnaround_s > settings.turnaround_s:
                raise RadioError(f"{settings.name} needs air.turnaround_ms = {1e3 * port.turnaround_s:.0f} or more")
            if not settle(port, radio, guard.pulse):
                return
            if not radio.lockstep:
                _give_way()
            health, due = Health(port, radio), 0.0
            task: Task = make.attach(port, radio, health)
            line.emit(Ready(os.getpid(), dict(radio.readback)))
            wired = job.scenario.control.transport == "zmq"
            while guard.pulse():
                for command in line.commands():
                    task.obey(command)
                task.step(port.pump())
                if reporting := port.now >= due:
                    due = port.now + _HEALTH_S * plan.band_rate
                    line.emit(health.report())
                    if isinstance(job.task, RunTask) and job.task.watched:
                        hz, dbfs = port.spectrum()
                        line.emit(Spectrum(hz.tolist(), dbfs.round(1).tolist()))
                # The controller is one more host that a lock-step air waits for. A wired packet passes through it,
                # and must arrive within a turnaround.
                if radio.lockstep and (reporting or wired):
                    line.await_controller(guard.pulse)
            line.emit(health.report())


def _serve(line: Line) -> None:
    try:
        with blame_named_code(line.assignment.job.scenario):
            _work(line)
    except RadioError:
        # Once the line has ended, the guard closes the radio under the main loop.
        if line.open:
            raise


def main(held: list[int]) -> None:
    """``held`` are the assignment's descriptors, by their numbers in this process."""
    line, code = line_to_node(), 0
    line.assignment.held.update(zip(list(line.assignment.held), held, strict=True))
    try:
        _serve(line)
    except BaseException as error:
        foreseen = hasattr(error, "exit_code") or isinstance(error, OSError)
        if not foreseen:
            _log.info("%s", traceback.format_exc())
        message = (
            str(error) if foreseen else f"{line.assignment.settings.name} ended with {error!r}; see run.log, or -v"
        )
        code = getattr(error, "exit_code", 1)
        line.emit(Failed(message, code, fatal=not isinstance(error, RadioError) or error.lasting))
    line.close()
    # The reading thread may still hold the input, which an orderly exit would wait for.
    os._exit(code)
