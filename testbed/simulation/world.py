"""The simulation as a world for a run."""

import logging
import time
from contextlib import ExitStack
from functools import partial
from typing import Literal

import numpy as np

from ...channels.geometry import positions
from ...channels.models import make_channel
from ...channels.remarks import channel_remarks, pinned_links
from ...channels.role_assignment import CastCapture
from ...channels.scenario_events import course_of
from ...common.logs import STATUS
from ...estimation import CEILING_DB
from ...nodes.events import Constellation, Event
from ...nodes.host.host import Host
from ...nodes.host.recorder import Recorder
from ...nodes.plan import Plan
from ...results.baselines import Baselines, OwnBaseline, make_baselines
from ...results.details import RunDetails
from ...results.energy import EnergyScale, RelayPower, scenarios_power
from ...results.events import Described, SpectrumMeasured, Started
from ...results.experiment import Experiment
from ...results.explain.logbook import FaultLog
from ...results.listeners import marking
from ...results.record import EpochRecord
from ...scenario.keys import Scenario
from ..runner import World, warm_up
from .baselines import SimulatedBaselines
from .simulator import Simulator

_BINS, _AVERAGES = 64, 32
_BEHIND_S = 2.0
# Virtual time waits for a user's data, so much may be given at once.
_INTAKE_BYTES = 8 << 20

_log = logging.getLogger(__name__)


class SimulatedWorld(World):
    """With a ``capture``, the links are its snapshots, one for each epoch.

    The ``baselines`` are run "beside" it, on another core if that pays; "within" this process; or not at all.
    """

    has_simulated_radios = True

    def __init__(
        self,
        scenario: Scenario,
        *,
        record: bool = False,
        capture: CastCapture | None = None,
        baselines: Literal["beside", "within"] | None = "beside",
    ) -> None:
        self.scenario, self.plan = scenario, Plan(scenario)
        self.label = "replayed links, simulated radios" if capture else "simulated"
        self._record, self._capture, self._baselines = record, capture, baselines
        self.course = course_of(scenario)
        self.simulator = Simulator(scenario, self.plan, make_channel(scenario, capture and capture.links), self.course)
        self._supplied: dict[str, Host] = {}

    def baselines(self) -> Baselines:
        if not self._baselines:
            return Baselines()
        if not self.plan.secondaries:
            return OwnBaseline()
        capture, paced = self._capture, any(flow.real_time for flow in self.plan.flows.values())
        beside = self._baselines == "beside"
        make = partial(SimulatedBaselines, self.scenario, capture and capture.links, beside=beside, paced=paced)
        return make_baselines(self.scenario, self.relay_power(), make)

    def relay_power(self) -> RelayPower:
        return self._capture.relay_power if self._capture else scenarios_power(self.scenario)

    def energy_scale(self) -> EnergyScale:
        return EnergyScale.of(self.scenario, self.relay_power(), has_scenarios_air=self._capture is None)

    def truth(self, tx: str, rx: str, band: int, epoch: int, at: float) -> float | None:
        return self.simulator.truth(tx, rx, band, epoch, at)

    def run(self, experiment: Experiment) -> None:
        self._describe(experiment)
        warm_up(self.scenario)
        experiment.listeners.append(FaultLog())
        if experiment.watched or any(flow.real_time for flow in self.plan.flows.values()):
            experiment.listeners.append(_RealTime(self.simulator, experiment))
        with ExitStack() as stack:
            recording = {}
            if self._record:
                folder = stack.enter_context(marking(experiment))
                recorder = stack.enter_context(Recorder(folder, self.scenario, real_time=False))
                recording = {"wrap": recorder.wrap, "made": recorder.start_over}
            experiment.hear(Started(self.label))
            for _ in self.simulator.epochs(experiment, intake=partial(self._intake, experiment), **recording):
                pass

    def _describe(self, experiment: Experiment) -> None:
        capture, details = self._capture, RunDetails(timekeeper=self.simulator.timekeeper)
        experiment.remark(*channel_remarks(self.scenario, captured=capture is not None))
        sources = self.course.sources if self.course else []
        for one in sources:
            for note in one.waveform.notes:
                _log.warning("%s: %s", one.event.recording, note)
        if digests := {f"events.{one.entry}.signal": digest for one in sources if (digest := one.waveform.sha256)}:
            details["signal_digests"] = digests
        experiment.remark(*pinned_links(self.scenario))
        if capture is None:
            experiment.hear(Described(details | {"positions": positions(self.scenario)}))
            return
        experiment.hear(Described(details | {"positions": None, "capture": capture.details}))
        experiment.remark(
            *capture.remarks(on_simulated_air=True),
            f"The control band is not from the capture: every pair has {self.scenario.control.snr_db:g} dB on it.",
        )
        links = capture.markets(1)
        if strong := sum(int((hop > CEILING_DB).sum()) for hop in (links.direct, links.first_hop, links.own)):
            experiment.remark(
                f"{strong:,} or more values are above the {CEILING_DB:g} dB at which the nodes' estimates stop, so "
                "leases may differ from those at model level; power offsets bring them down."
            )

    def _intake(self, experiment: Experiment, sender: str) -> list[bytes]:
        before, self._supplied[sender] = self._supplied.get(sender), self.simulator.hosts[sender]
        return experiment.gateway.intake(sender, before is not self._supplied[sender], _INTAKE_BYTES)


class _RealTime:
    """For people and programs outside the simulation: holds it back to the wall clock, and tells its spectrum."""

    def __init__(self, simulator: Simulator, experiment: Experiment) -> None:
        self._simulator, self._experiment = simulator, experiment
        self._started = time.perf_counter()
        self._relied_on = any(flow.real_time for flow in experiment.plan.flows.values())

    def hear(self, event: Event) -> None:
        if isinstance(event, Started):
            self._started = time.perf_counter()
        ahead_s = self._started + self._simulator.now_s - time.perf_counter()
        time.sleep(max(ahead_s, 0))
        if self._relied_on and ahead_s < -_BEHIND_S:
            self._relied_on = False
            STATUS.info("The simulation has fallen behind the wall clock, so programs see other rates than it reports.")
        if isinstance(event, Constellation) and self._experiment.watched:
            self._experiment.hear(SpectrumMeasured(*self._spectrum(event.node), node=event.node, epoch=event.epoch))

    def epoch(self, record: EpochRecord) -> None:
        """Events come often enough to keep the pace."""

    def _spectrum(self, node: str) -> tuple[list[float], list[float]]:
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
        return hz, dbfs
