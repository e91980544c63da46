"""The process of one radio. However it ends, it leaves the radio silent, or its node knows that it did not."""

import gc
import logging
import os
import sys
import traceback
from contextlib import ExitStack
from typing import Any, Protocol

from .....sdr import Channeliser, Chunk, RadioError, open_radio
from .....sdr.errors import AirError, SilenceError
from .....sdr.radio import QueuedRadio
from ....experiment.warm_up import warm_up
from ....protocol.blame import blame_named_code
from ..messages.commands import Command
from ..messages.jobs import LinkTask, RunTask
from ..messages.reports import Failed, Reached, Ready, Spectrum, Vital
from .guard import Guard
from .health import Health, settle
from .line import Line
from .link_task import LinkRunner
from .run_task import RoleRunner
from .survey_task import Surveyor

_HEALTH_S = 0.25
# The threads that move samples need the interpreter several times a chunk, also while an algorithm computes.
_SWITCH_INTERVAL_S = 5e-4
_NICENESS = 5

_log = logging.getLogger(f"{__package__}.worker")


class Task(Protocol):
    """What a radio does. ``step`` follows each chunk of samples."""

    def obey(self, command: Command) -> None: ...

    def step(self, chunk: Chunk) -> None: ...


def _give_way() -> None:
    """On a busy host this thread waits, and not those that move samples. Only Linux has a niceness for each thread."""
    if sys.platform == "linux":
        os.nice(_NICENESS)


def _work(line: Line) -> None:
    assignment = line.assignment
    job, settings, plan = assignment.job, assignment.settings, assignment.settings.plan
    warm_up(job.scenario, scoring=False)
    idle: Any = QueuedRadio(settings.sample_rate, 0, 1, False)
    Channeliser(idle, plan, history_s=0)
    with ExitStack() as stack:
        if isinstance(job.task, RunTask):
            make = RoleRunner(assignment, job.task, line.emit, stack)
        elif isinstance(job.task, LinkTask):
            make = LinkRunner(assignment, job.task, line.emit)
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
        with Guard(line, radio.close) as guard:
            _log.info("It is open: %s.", ", ".join(f"{key} {value}" for key, value in radio.readback.items()))
            line.emit(Reached("settling"))
            port = Channeliser(radio, plan, make.history_s)
            if port.turnaround_s > settings.turnaround_s:
                raise RadioError(f"{settings.name} needs air.turnaround_ms = {1e3 * port.turnaround_s:.0f} or more")
            if not settle(port, radio, guard.pulse):
                return
            _give_way()
            health, due = Health(port, radio), 0.0
            task: Task = make.attach(port, radio, health)
            line.emit(Ready(os.getpid(), dict(radio.readback)))
            while guard.pulse():
                for command in line.commands():
                    task.obey(command)
                task.step(port.pump())
                if port.now >= due:
                    due = port.now + _HEALTH_S * plan.band_rate
                    line.emit(health.report())
                    if isinstance(job.task, RunTask) and job.task.watched:
                        hz, dbfs = port.spectrum()
                        line.emit(Spectrum(hz.tolist(), dbfs.round(1).tolist()))
            line.emit(health.report())


def _serve(line: Line) -> None:
    try:
        with blame_named_code(line.assignment.job.scenario):
            _work(line)
    except RadioError:
        # Once the line has ended, the guard closes the radio under the main loop.
        if line.open:
            raise


def main() -> None:
    line, code = Line(), 0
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
        line.emit(Failed(message, code, fatal=isinstance(error, AirError) or not isinstance(error, RadioError)))
    line.close()
    # The reading thread may still hold the input, which an orderly exit would wait for.
    os._exit(code)
