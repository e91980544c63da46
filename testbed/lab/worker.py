"""The process of one radio. However it ends, it leaves the radio silent."""

import gc
import os
import time
import traceback
from collections import Counter
from contextlib import ExitStack
from typing import Any, Protocol

from .line import Line, Message

_HEALTH_S = 0.25


class Task(Protocol):
    """What a radio does. ``step`` follows each chunk of samples."""

    def obey(self, command: Message) -> None: ...

    def step(self) -> None: ...


def _work(line: Line) -> None:
    # Imported here, so that the line is up while the kernels load.
    from ...sdr import BandPlan, Channeliser, RadioError, RadioSettings, TransmitPermit, open_radio
    from ...sdr.radio import QueuedRadio
    from ..config.scenario import Scenario
    from ..simulation.warm_up import warm_up
    from .station import Station
    from .surveyor import Surveyor

    job = line.job
    plan = BandPlan(**job["settings"]["plan"])
    settings = RadioSettings(**job["settings"] | {"plan": plan})
    permit = job["permit"] and TransmitPermit(**job["permit"])
    scenario = Scenario.model_validate(job["scenario"])
    warm_up(scenario, scoring=False)
    idle: Any = QueuedRadio(settings.sample_rate, 0, 1, False)
    Channeliser(idle, plan, history_s=0)
    with ExitStack() as stack:
        make = Station(job, scenario, line.emit, stack) if job["task"] == "run" else Surveyor(job, line.emit)
        # A full collection of everything loaded so far would take longer than a turnaround.
        gc.freeze()
        if not line.open:
            return
        radio = stack.enter_context(open_radio(settings, permit))
        port = Channeliser(radio, plan, make.history_s)
        if port.turnaround_s > settings.turnaround_s:
            raise RadioError(f"{settings.name} needs air.turnaround_ms = {1e3 * port.turnaround_s:.0f} or more")
        while line.open and not port.ready:
            port.pump()
        task: Task = make.attach(port)
        line.emit({"kind": "ready", "pid": os.getpid(), "turnaround_s": port.turnaround_s, "readback": radio.readback})
        due, began, cpu_s = 0.0, port.now, time.process_time()

        # While radios start they probe at once, which may clip or lose samples and harms nothing.
        at_start = Counter(port.faults())

        def tell_health() -> None:
            cpu_share = (time.process_time() - cpu_s) * plan.band_rate / max(port.now - began, 1)
            line.emit({"kind": "health", "faults": Counter(port.faults()) - at_start, "cpu_share": round(cpu_share, 3)})

        while line.open:
            for command in line.commands():
                task.obey(command)
            port.pump()
            task.step()
            if port.now >= due:
                due = port.now + _HEALTH_S * plan.band_rate
                tell_health()
                if job.get("watched"):
                    hz, dbfs = port.spectrum()
                    line.emit({"kind": "spectrum", "hz": hz.tolist(), "dbfs": dbfs.round(1).tolist()})
        tell_health()


def main() -> None:
    line, code = Line(), 0
    try:
        _work(line)
    except Exception as error:
        from ...sdr import RadioError

        if not hasattr(error, "exit_code") and not isinstance(error, OSError):
            traceback.print_exc()
        code = getattr(error, "exit_code", 1)
        line.emit(
            {"kind": "failed", "message": str(error), "exit_code": code, "fatal": not isinstance(error, RadioError)}
        )
    line.close()
    # The reading thread may still hold the input, which an orderly exit would wait for.
    os._exit(code)


if __name__ == "__main__":
    main()
