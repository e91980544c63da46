"""A lab as the world of a run. The controller starts, watches and scores; it takes no part in a negotiation."""

import logging
import secrets
import shutil
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from statistics import fmean

import numpy as np

from ..channels.emulation import EmulatedLinks
from ..channels.geometry import central_node, positions, timekeeper_node
from ..channels.remarks import channel_remarks, emulation_remarks, followed, in_a_lab, pinned_links, unemulated_remarks
from ..channels.role_assignment import Cast, CastCapture, cast_capture
from ..common.errors import InputError
from ..common.logs import STATUS
from ..lab.controller.controller import Controller
from ..lab.controller.fleet import Fleet
from ..lab.files.lab import Lab
from ..lab.files.sharing import shared_clock_remarks, shared_clocks
from ..lab.messages.jobs import RunTask
from ..lab.messages.reports import Ready
from ..lab.node.server import node_folder
from ..nodes.host.emulation import emulated_length
from ..nodes.plan import Plan
from ..nodes.pricing import formula_rates
from ..results.baselines import Baselines, ModelledBaselines, OwnBaseline, make_baselines
from ..results.energy import NO_RELAYS, RelayPower, scenarios_power
from ..results.events import Described, Started
from ..results.experiment import Experiment
from ..results.listeners import marking
from ..scenario.keys import Scenario
from ..scenario.network import TIMEKEEPER, node_names
from ..sdr.device import LOCKSTEP_FIRMWARE
from ..traffic.flow import Flow, HeldFlow
from .runner import World, warm_up


def with_listeners(scenario: Scenario, listeners: Mapping[str, str]) -> Scenario:
    """The scenario with its timekeeper on a radio that transmits. ``listeners`` has those nodes, with their radios."""
    if listeners and scenario.control.transport != "zmq":
        node, radio = next(iter(listeners.items()))
        raise InputError(
            f"{node} is on {radio}, which can only receive, so its reports need the wire; set control.transport=zmq"
        )
    if (keeper := timekeeper_node(scenario)) not in listeners:
        return scenario
    if scenario.network.timekeeper.lower() != "auto":
        raise InputError(
            f"network.timekeeper is {keeper}, and its radio, {listeners[keeper]}, cannot send the beacon; "
            'name another node, or "auto"'
        )
    network = scenario.network.model_copy(update={"timekeeper": central_node(scenario, but=listeners)})
    return scenario.model_copy(update={"network": network})


def listener_remarks(listeners: Mapping[str, str]) -> list[str]:
    if not listeners:
        return []
    return [
        f"The reports of {', '.join(listeners)} went over the wire, because {', '.join(sorted({*listeners.values()}))} "
        "can only receive. So did every other control packet but the beacon: none took air time or met the air's noise."
    ]


_log = logging.getLogger(__name__)


def _capture_for(lab: Lab, scenario: Scenario) -> CastCapture | None:
    emulation, network = lab.file.emulation, scenario.network
    if emulation.source != "capture" or emulation.capture is None:
        return None
    cast = Cast(**emulation.model_dump(exclude={"source", "capture"}))
    capture = cast_capture(lab.beside(emulation.capture), scenario, cast, formula_rates)
    size = capture.scenario.network.primaries, capture.scenario.network.secondaries
    if size != (network.primaries, network.secondaries):
        raise InputError(
            f"{lab.path}: the capture's cast is {size[0]} × {size[1]} and the run's {network.primaries} × "
            f"{network.secondaries}; give emulation.primaries and emulation.secondaries, or another size of network"
        )
    return capture


class LabWorld(World):
    """The scenario must already fit the lab. If its secondaries were taken out, ``full_size`` has them."""

    def __init__(
        self,
        scenario: Scenario,
        lab: Lab,
        *,
        record: bool = False,
        watched: bool = False,
        full_size: Scenario | None = None,
    ) -> None:
        scenario, self._unfollowed = followed(scenario, in_a_lab(lab.file.emulation.source))
        scenario = with_listeners(scenario, lab.listeners(scenario))
        network, key = scenario.network, secrets.token_bytes(32)
        if above := [name for name, power_db in network.power_db.items() if power_db > 0]:
            raise InputError(
                f"network.power_db.{above[0]} is above 0, and a radio already sends as strongly as its lab file "
                "allows; lower the other nodes' instead"
            )
        self.scenario, self.plan, self._lab, self._record = scenario, Plan(scenario, key), lab, record
        nodes, self._timekeeper = node_names(network.primaries, network.secondaries), timekeeper_node(scenario)
        hosted = {name: [role for role in radio.roles if role in nodes] for name, radio in lab.file.radios.items()}
        self.roles = {
            name: roles + [TIMEKEEPER] * (self._timekeeper in roles)
            for name, roles in hosted.items()
            if roles or lab.driver(name).stepped_by
        }
        if lacking := set(nodes).difference(*hosted.values()):
            raise InputError(f"{lab.path} has no radio with the role {min(lacking)}; add one, or run fewer users")
        self._capture, emulated = _capture_for(lab, full_size or scenario), lab.file.emulation.source != "off"
        capture_db = None
        if self._capture:
            used = self._capture.snr_db[: scenario.epochs].round(2)
            capture_db = np.where(np.isnan(used), None, used).tolist()  # pyright: ignore
        self._emulated = emulated
        self._links = EmulatedLinks(scenario, emulated_length(self.plan.schedule), capture_db) if emulated else None
        self.course = self._links and self._links.course
        airs = {f"simulated ({air})" if (air := lab.driver(name).stepped_by) else "hardware" for name in self.roles}
        self.label = " and ".join(sorted(airs)) + " with emulated fading" * emulated
        task = RunTask(
            roles=[],
            key=key,
            run=self.plan.control.seal.run,
            record=record,
            watched=watched,
            emulated=emulated,
            capture_db=capture_db,
        )
        self._fleet = Fleet(
            lab, scenario, {name: replace(task, roles=roles) for name, roles in self.roles.items()}, True
        )

    def flow_ends(self, flow: Flow) -> tuple[bool, bool]:
        return flow.at_controller, flow.at_controller

    def baselines(self) -> Baselines:
        if not self.plan.secondaries:
            return OwnBaseline()
        return make_baselines(self.scenario, self.relay_power(), partial(ModelledBaselines, self.scenario, self.plan))

    def relay_power(self) -> RelayPower:
        """Where the links follow a capture or the scenario, theirs. Otherwise from the transmitters' levels."""
        lab = self._lab
        if not self.plan.secondaries:
            return NO_RELAYS
        if self._capture:
            return self._capture.relay_power
        if self._emulated or lab.has_scenarios_air:
            return scenarios_power(self.scenario)
        senders = [[name for name, roles in self.roles.items() if kind in str(roles)] for kind in ("PT", "ST")]
        if len({lab.file.radios[name].profile for names in senders for name in names}) > 1:
            return "the transmitters are of different kinds, whose gains do not compare"
        if any(lab.driver(name).stepped_by for names in senders for name in names):
            return "the flowgraph sets the senders' powers"
        primary, secondary = (
            fmean(levels.tx_gain_db - levels.backoff_db for levels in map(lab.levels, names)) for names in senders
        )
        return secondary - primary

    def truth(self, tx: str, rx: str, band: int, epoch: int, at: float) -> float | None:
        if self._links:
            return self._links.snr_db(tx, rx, band, epoch, at)
        snr_db = self._lab.true_snr_db.get((tx, rx, band))
        return None if snr_db is None else snr_db + self.plan.powers_db.get(tx, 0.0) * (band != self.plan.control_band)

    def run(self, experiment: Experiment) -> None:
        self._describe(experiment)
        self._fleet.iq_folder = experiment.folder / "iq"
        controller = Controller(self.roles, self._fleet, experiment)
        with ExitStack() as stack:
            if self._record:
                stack.enter_context(marking(experiment))
            stack.callback(self._finish, controller, experiment)
            stack.enter_context(self._fleet)
            STATUS.info("Loading the modem; the first time, that compiles for a minute.")
            warm_up(self.scenario)
            ready, _ = self._fleet.start()
            controller.begin(ready)
            experiment.hear(Started(self._label_of(ready.values())))
            while not experiment.finished:
                controller.step()

    def _label_of(self, radios: Iterable[Ready]) -> str:
        firmwares = {str(radio.readback["firmware"]) for radio in radios}
        if virtual := max((name for name in firmwares if name.startswith(LOCKSTEP_FIRMWARE)), default=None):
            kind = "virtual radios" if virtual == LOCKSTEP_FIRMWARE else "paced virtual radios"
            return self.label.replace("hardware", f"simulated ({kind})")
        return self.label

    def _finish(self, controller: Controller, experiment: Experiment) -> None:
        """Once the radios have stopped, however the run ended."""
        controller.finish()
        for host, cause in self._fleet.unfetched.items():
            text = (
                f"The recordings on {host} did not come back: {cause}. To replay the IQ, copy "
                f"{node_folder(self.plan.control.seal.run).as_posix()} from there into this run's iq folder."
            )
            experiment.remark(text)
            _log.warning("%s", text)

    def _describe(self, experiment: Experiment) -> None:
        lab, scenario = self._lab, self.scenario
        shutil.copyfile(lab.path, experiment.folder / "lab.toml")
        if lab.calibration:
            shutil.copyfile(lab.calibration_path, experiment.folder / "lab.calibration.toml")
        placed = lab.file.emulation.source == "scenario" or lab.true_snr_db
        experiment.hear(
            Described({"timekeeper": self._timekeeper, "positions": positions(scenario) if placed else None})
        )
        experiment.remark(
            f"The lab ran {scenario.network.primaries} × {scenario.network.secondaries} users on {len(self.roles)} "
            f"radio{'s' * (len(self.roles) > 1)} at {scenario.air.carrier_hz / 1e6:g} MHz, "
            f"{scenario.air.symbol_rate / 1e3:g} ksym/s and "
            f"{scenario.air.turnaround_ms:g} ms of turnaround."
        )
        shared = shared_clocks(lab.file, scenario.network)
        experiment.hear(Described({"shared_clocks": shared}))
        experiment.remark(*shared_clock_remarks(shared), *listener_remarks(lab.listeners(scenario)))
        for flow in self.plan.flows.values():
            host = next(radio.host for radio in lab.file.radios.values() if flow.receiver in radio.roles)
            if host and not flow.at_controller and not isinstance(flow, HeldFlow):
                folder = node_folder(self.plan.control.seal.run).parent.as_posix()
                experiment.remark(f"What {flow.receiver} receives stays on {host}, in {folder}.")
        for text in self._unfollowed:
            STATUS.info("%s", text)
        experiment.remark(*self._unfollowed, *pinned_links(scenario))
        if self.course and not all(event.period.in_epochs for event in scenario.events):
            experiment.remark(f"Emulation times events as if each epoch took {self.course.start_s(1):.3g} s.")
        if self._links:
            experiment.remark("True SNRs are the emulated ones. A link that is really weaker stays weaker.")
            experiment.remark(*emulation_remarks(self._links.channel))
        if self._links or lab.has_scenarios_air:
            experiment.remark(*channel_remarks(scenario, captured=self._capture is not None))
        else:
            experiment.remark(*unemulated_remarks(scenario))
        if self._capture:
            experiment.hear(Described({"capture": self._capture.details}))
            experiment.remark(*self._capture.remarks())
