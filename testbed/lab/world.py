"""A lab as the world of a run. The controller starts, watches and scores; it takes no part in a negotiation."""

import logging
import secrets
import shutil
from contextlib import ExitStack

import numpy as np

from ...sdr.device import LOCKSTEP_FIRMWARE
from ..config.names import TIMEKEEPER, node_names
from ..config.scenario import Scenario
from ..errors import InputError
from ..logs import STATUS
from ..protocol.plan import Plan
from ..replays.casting import Cast, CastCapture, cast_capture
from ..replays.recorder import Marks
from ..results.experiment import Experiment
from ..simulation import world
from ..simulation.warm_up import warm_up
from .emulation import EmulatedLinks
from .fleet import Fleet
from .node import node_folder
from .setup import Lab
from .watch import Watch

_log = logging.getLogger(__name__)


def _capture_for(lab: Lab, scenario: Scenario) -> CastCapture | None:
    emulation, network = lab.file.emulation, scenario.network
    if emulation.source != "capture" or emulation.capture is None:
        return None
    cast = Cast(**emulation.model_dump(exclude={"source", "capture"}))
    capture = cast_capture(lab.beside(emulation.capture), scenario, cast)
    size = capture.scenario.network.primaries, capture.scenario.network.secondaries
    if size != (network.primaries, network.secondaries):
        raise InputError(
            f"{lab.path}: the capture's cast is {size[0]} × {size[1]} and the run's {network.primaries} × "
            f"{network.secondaries}; give emulation.primaries and emulation.secondaries, or another size of network"
        )
    return capture


class LabWorld:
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
        network, key = scenario.network, secrets.token_bytes(32)
        self.scenario, self.plan, self._lab, self._record = scenario, Plan(scenario, key), lab, record
        nodes, self._timekeeper = node_names(network.primaries, network.secondaries), world.timekeeper_node(scenario)
        hosted = {name: [role for role in radio.roles if role in nodes] for name, radio in lab.file.radios.items()}
        self.roles = {
            name: roles + [TIMEKEEPER] * (self._timekeeper in roles) for name, roles in hosted.items() if roles
        }
        if lacking := set(nodes).difference(*hosted.values()):
            raise InputError(f"{lab.path} has no radio with the role {min(lacking)}; add one, or run fewer users")
        self._capture, emulated = _capture_for(lab, full_size or scenario), lab.file.emulation.source != "off"
        capture_db = None
        if self._capture:
            used = self._capture.snr_db[: scenario.epochs].round(2)
            capture_db = np.where(np.isnan(used), None, used).tolist()  # pyright: ignore
        self._links = EmulatedLinks(scenario, self.plan, capture_db) if emulated else None
        self.label = "hardware" + " with emulated fading" * emulated
        job = {"task": "run", "key": key.hex(), "run": self.plan.seal.run, "record": record, "watched": watched}
        job |= {"algorithm": scenario.market.algorithm, "emulated": emulated, "capture_db": capture_db}
        self._fleet = Fleet(lab, scenario, {name: job | {"roles": roles} for name, roles in self.roles.items()}, True)

    def truth(self, tx: str, rx: str, band: int, epoch: int, at: float) -> float | None:
        return self._links.snr_db(tx, rx, band, epoch, at) if self._links else self._lab.true_snr_db.get((tx, rx, band))

    def run(self, experiment: Experiment) -> None:
        self._describe(experiment)
        STATUS.info("Loading the modem; the first time, that compiles for a minute.")
        warm_up(self.scenario)
        self._fleet.iq_folder = experiment.folder / "iq"
        watch = Watch(self.roles, self._fleet, experiment)
        with ExitStack() as stack:
            if self._record:
                experiment.observers.append(stack.enter_context(Marks(self._fleet.iq_folder)))
            stack.callback(self._finish, watch, experiment)
            watch.begin(stack.enter_context(self._fleet).start())
            firmwares = {str(radio["firmware"]) for radio in experiment.details["radios"].values()}
            if virtual := max((name for name in firmwares if name.startswith(LOCKSTEP_FIRMWARE)), default=None):
                kind = "virtual radios" if virtual == LOCKSTEP_FIRMWARE else "paced virtual radios"
                experiment.store.update(world=self.label.replace("hardware", f"simulated ({kind})"))
            experiment.start()
            watch.run()

    def _finish(self, watch: Watch, experiment: Experiment) -> None:
        """Once the radios have stopped, however the run ended."""
        watch.finish()
        for host, cause in self._fleet.unfetched.items():
            experiment.notes.append(
                f"The recordings on {host} did not come back: {cause}. To replay the IQ, copy "
                f"{node_folder(self.plan.seal.run).as_posix()} from there into this run's iq folder."
            )
            _log.warning("%s", experiment.notes[-1])

    def _describe(self, experiment: Experiment) -> None:
        lab, scenario = self._lab, self.scenario
        shutil.copyfile(lab.path, experiment.folder / "lab.toml")
        if lab.calibration:
            shutil.copyfile(lab.calibration_path, experiment.folder / "lab.calibration.toml")
        placed = lab.file.emulation.source == "scenario" or lab.true_snr_db
        experiment.details |= {
            "timekeeper": self._timekeeper,
            "positions": world.positions(scenario) if placed else None,
        }
        experiment.notes.append(
            f"The lab ran {scenario.network.primaries} × {scenario.network.secondaries} users on {len(self.roles)} "
            f"radios at {scenario.air.carrier_hz / 1e6:g} MHz, {scenario.air.symbol_rate / 1e3:g} ksym/s and "
            f"{scenario.air.turnaround_ms:g} ms of turnaround."
        )
        if self._links:
            experiment.notes.append("True SNRs are the emulated ones. A link that is really weaker stays weaker.")
        if self._capture:
            experiment.details["capture"] = self._capture.details
            experiment.notes += self._capture.notes
