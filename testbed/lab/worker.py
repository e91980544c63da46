"""The process of one radio. However it ends, it leaves the radio silent, or its node knows that it did not."""

import gc
import logging
import os
import sys
import traceback
from contextlib import ExitStack
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, Protocol

from .guard import Guard
from .line import Line, Message

if TYPE_CHECKING:
    from ...sdr import Chunk, RadioSettings, TransmitPermit

_HEALTH_S = 0.25
# The threads that move samples need the interpreter several times a chunk, also while an algorithm computes.
_SWITCH_INTERVAL_S = 5e-4
_NICENESS = 5

_log = logging.getLogger(f"{__package__}.worker")


class Task(Protocol):
    """What a radio does. ``step`` follows each chunk of samples."""

    def obey(self, command: Message) -> None: ...

    def step(self, chunk: "Chunk") -> None: ...


def _give_way() -> None:
    """On a busy host this thread waits, and not those that move samples. Only Linux has a niceness for each thread."""
    if sys.platform == "linux":
        os.nice(_NICENESS)


def _work(line: Line, settings: "RadioSettings", permit: "TransmitPermit | None") -> None:
    # Imported here, so that the line is up while the kernels load.
    from ...sdr import Channeliser, RadioError, open_radio
    from ...sdr.errors import SilenceError
    from ...sdr.radio import QueuedRadio
    from ..config.scenario import Scenario
    from ..simulation.warm_up import warm_up
    from .health import Health, settle
    from .station import Station
    from .surveyor import Surveyor

    job, plan = line.job, settings.plan
    scenario = Scenario.model_validate(job["scenario"])
    warm_up(scenario, scoring=False)
    idle: Any = QueuedRadio(settings.sample_rate, 0, 1, False)
    Channeliser(idle, plan, history_s=0)
    with ExitStack() as stack:
        make = Station(job, scenario, line.emit, stack) if job["task"] == "run" else Surveyor(job, line.emit)
        # A full collection of everything loaded so far would take longer than a turnaround.
        gc.freeze()
        sys.setswitchinterval(_SWITCH_INTERVAL_S)
        line.emit({"kind": "step", "step": "loaded"})
        if not line.await_start():
            return
        line.emit({"kind": "step", "step": "opening"})
        try:
            radio = open_radio(settings, permit)
        except Exception as error:
            # It has closed whatever it had opened.
            line.emit({"kind": "closing" if isinstance(error, SilenceError) else "silent"})
            raise
        with Guard(line, radio.close) as guard:
            _log.info("It is open: %s.", ", ".join(f"{key} {value}" for key, value in radio.readback.items()))
            line.emit({"kind": "step", "step": "settling"})
            port = Channeliser(radio, plan, make.history_s)
            if port.turnaround_s > settings.turnaround_s:
                raise RadioError(f"{settings.name} needs air.turnaround_ms = {1e3 * port.turnaround_s:.0f} or more")
            if not settle(port, radio, guard.pulse):
                return
            _give_way()
            health, due = Health(port, radio), 0.0
            task: Task = make.attach(port, radio, health)
            ready = {"pid": os.getpid(), "turnaround_s": port.turnaround_s, "readback": radio.readback}
            line.emit({"kind": "ready", **ready})
            while guard.pulse():
                for command in line.commands():
                    task.obey(command)
                task.step(port.pump())
                if port.now >= due:
                    due = port.now + _HEALTH_S * plan.band_rate
                    line.emit({"kind": "health", **asdict(health.report())})
                    if job.get("watched"):
                        hz, dbfs = port.spectrum()
                        line.emit({"kind": "spectrum", "hz": hz.tolist(), "dbfs": dbfs.round(1).tolist()})
            line.emit({"kind": "health", **asdict(health.report())})


def _serve(line: Line) -> None:
    from ...sdr import BandPlan, RadioError, RadioSettings, TransmitPermit
    from ...sdr.opening import silence_radio

    job = line.job
    settings = RadioSettings(**job["settings"] | {"plan": BandPlan(**job["settings"]["plan"])})
    permit = job["permit"] and TransmitPermit(**job["permit"])
    if job["task"] == "silence":
        silence_radio(settings, permit)
        line.emit({"kind": "silent"})
        return
    try:
        _work(line, settings, permit)
    except RadioError:
        # Once the line has ended, the guard closes the radio under the main loop.
        if line.open:
            raise


def main() -> None:
    line, code = Line(), 0
    try:
        _serve(line)
    except BaseException as error:
        from ...sdr import RadioError

        foreseen = hasattr(error, "exit_code") or isinstance(error, OSError)
        if not foreseen:
            _log.info("%s", traceback.format_exc())
        message = str(error) if foreseen else f"{line.job['settings']['name']} ended with {error!r}; see run.log, or -v"
        code = getattr(error, "exit_code", 1)
        line.emit({"kind": "failed", "message": message, "exit_code": code, "fatal": not isinstance(error, RadioError)})
    line.close()
    # The reading thread may still hold the input, which an orderly exit would wait for.
    os._exit(code)


if __name__ == "__main__":
    main()
