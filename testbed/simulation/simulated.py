"""The simulation as a world for a run."""

import time
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from ..config.scenario import Scenario
from ..frontend.host import Host
from ..protocol.plan import Plan
from ..replays.recorder import Marks, Recorder
from ..results.experiment import Experiment
from ..results.logbook import FaultLog
from ..results.notes import Truth
from . import world
from .simulator import MeanSnrs, Simulator
from .warm_up import warm_up

_BINS, _AVERAGES = 64, 32
# Virtual time waits for a user's data; only a line of a journal limits how much is given at once.
_INTAKE_BYTES = 8 << 20


class SimulatedWorld:
    def __init__(self, scenario: Scenario, *, record: bool = False, mean_snrs: MeanSnrs | None = None) -> None:
        self.scenario, self.plan, self.label = scenario, Plan(scenario), "simulated"
        self.simulator = Simulator(scenario, self.plan, mean_snrs)
        self._record = record
        self._supplied: dict[str, Host] = {}

    @property
    def truth(self) -> Truth:
        return self.simulator.truth

    def run(self, experiment: Experiment) -> None:
        experiment.details.setdefault("positions", world.positions(self.scenario))
        experiment.details["timekeeper"] = self.simulator.timekeeper
        warm_up(self.scenario)
        experiment.observers.append(FaultLog(experiment.faults))
        if experiment.watched or "udp" in self.plan.carriers.values():
            experiment.observers.append(_RealTime(self.simulator, experiment))
        with ExitStack() as stack:
            recording: dict[str, Any] = {}
            if self._record:
                folder = experiment.folder / "iq"
                recording["wrap"] = stack.enter_context(
                    Recorder(folder, self.scenario, self.plan, real_time=False)
                ).wrap
                experiment.observers.append(stack.enter_context(Marks(folder)))
            experiment.start()
            self.simulator.run(experiment, intake=partial(self._intake, experiment), **recording)

    def _intake(self, experiment: Experiment, sender: str) -> list[bytes]:
        before, self._supplied[sender] = self._supplied.get(sender), self.simulator.hosts[sender]
        return experiment.intake(sender, before is not self._supplied[sender], _INTAKE_BYTES)


class _RealTime:
    """For people and programs outside the simulation: holds it back to the wall clock, and notes its spectrum."""

    def __init__(self, simulator: Simulator, experiment: Experiment) -> None:
        self._simulator, self._experiment = simulator, experiment
        self._started = time.perf_counter()

    def note(self, event: dict[str, Any]) -> None:
        time.sleep(max(self._started + self._simulator.now_s - time.perf_counter(), 0))
        if event["kind"] == "constellation" and self._experiment.watched:
            self._experiment.note({**self._spectrum(event["node"]), "node": event["node"], "epoch": event["epoch"]})

    def epoch(self, record: dict[str, Any]) -> None:
        """Notes come often enough to keep the pace."""

    def _spectrum(self, node: str) -> dict[str, Any]:
        air, count = self._simulator.air, _BINS * _AVERAGES
        port, window = air.port(node), np.hanning(_BINS + 1)[:-1]
        within = (np.arange(_BINS) / _BINS - 0.5) * air.plan.band_rate
        shown = np.abs(within) < air.plan.spacing_hz / 2
        hz, dbfs = [], []
        for band, centre_hz in enumerate(air.plan.offsets_hz):
            pieces = port.read(band, port.now - count, 1.0, count, 0.0).reshape(_AVERAGES, _BINS)
            power = np.fft.fftshift(np.mean(np.abs(np.fft.fft(pieces * window / window.sum())) ** 2, axis=0))
            hz += (centre_hz + within[shown]).tolist()
            dbfs += (10 * np.log10(power[shown] + 1e-20)).round(1).tolist()
        return {"kind": "spectrum", "hz": hz, "dbfs": dbfs}
