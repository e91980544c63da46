"""A lab as the world of a run. The controller starts, watches and scores; it takes no part in a negotiation."""

import secrets
import shutil
import time
from base64 import b64encode
from collections import Counter
from contextlib import ExitStack

import numpy as np

from ..config.names import TIMEKEEPER, node_names
from ..config.scenario import Scenario
from ..errors import InputError, RunError
from ..protocol.plan import Plan
from ..replays.casting import Cast, CastCapture, cast_capture
from ..replays.recorder import Marks
from ..results.experiment import Experiment
from ..results.notes import Burst
from ..simulation import world
from ..simulation.warm_up import warm_up
from .emulation import EmulatedLinks
from .fleet import Fleet, failure
from .line import Message
from .setup import Lab

TIMEKEEPER_PATIENCE_S = 120.0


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
        job |= {"emulated": emulated, "capture_db": capture_db}
        self._fleet = Fleet(lab, scenario, {name: job | {"roles": roles} for name, roles in self.roles.items()}, True)

    def truth(self, tx: str, rx: str, band: int, epoch: int, at: float) -> float | None:
        return self._links.snr_db(tx, rx, band, epoch, at) if self._links else self._lab.true_snr_db.get((tx, rx, band))

    def run(self, experiment: Experiment) -> None:
        self._describe(experiment)
        warm_up(self.scenario)
        self._fleet.iq_folder = experiment.folder / "iq"
        watch = _Watch(self.roles, self._fleet, experiment)
        with ExitStack() as stack:
            if self._record:
                experiment.observers.append(stack.enter_context(Marks(self._fleet.iq_folder)))
            states = stack.enter_context(self._fleet).start()
            radios = {name: watch.describe(name, state) for name, state in states.items()}
            if any(radio["firmware"] == "virtual" for radio in radios.values()):
                experiment.store.update(world=self.label.replace("hardware", "simulated (virtual radios)"))
            experiment.details["radios"] = radios
            experiment.start()
            watch.run()
        for event in self._fleet.events(0):
            if event["kind"] == "health":
                watch.count_faults(event)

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
        if self._record and (hosts := {lab.file.radios[name].host or "" for name in self.roles} - {""}):
            experiment.notes.append(
                f"To replay the IQ, copy runs/node-{self.plan.seal.run:08x}/iq from {' and '.join(sorted(hosts))} "
                "into this run's iq folder."
            )


class _Watch:
    """Feeds the radios' reports to the experiment, and knows when nothing more can come for an epoch."""

    def __init__(self, roles: dict[str, list[str]], fleet: Fleet, experiment: Experiment) -> None:
        self._roles, self._fleet, self._experiment = roles, fleet, experiment
        self._keeper = next(name for name in roles if TIMEKEEPER in roles[name])
        self._begun = self._over = -1
        # The epoch in which each role is taking part.
        self._busy: dict[str, int] = {}
        self._going: set[str] = set()
        self._keeper_started = False
        self._keeper_lost_at: float | None = None
        self._earlier_faults = {name: Counter[str]() for name in roles}

    def describe(self, radio: str, ready: Message) -> Message:
        return {"roles": self._roles[radio], "pid": ready["pid"], **ready["readback"]}

    def run(self) -> None:
        experiment = self._experiment
        for radio in self._roles:
            if radio != self._keeper:
                self._go(radio)
        awaited = set(self._roles) - {self._keeper}
        while experiment.epoch < experiment.plan.epochs:
            for event in self._fleet.events():
                awaited -= {event["radio"]} if event["kind"] in ("going", "gone") else set()
                self._take(event)
            if not awaited and not self._keeper_started and self._keeper_lost_at is None:
                # Last, so that everybody hears the first beacon.
                self._go(self._keeper)
            self._pass_on_data(self._going)
            while experiment.epoch <= self._over and experiment.epoch not in self._busy.values():
                experiment.close_epoch()
            if self._keeper_lost_at is not None and time.monotonic() - self._keeper_lost_at > TIMEKEEPER_PATIENCE_S:
                raise RunError(f"the timekeeper's radio, {self._keeper}, did not come back; the run is cut short")

    def _go(self, radio: str) -> None:
        if self._begun + 1 < self._experiment.plan.epochs:
            self._fleet.tell(radio, "go", first_epoch=self._begun + 1)
            self._pass_on_data({radio}, fresh=True)
        if radio == self._keeper:
            self._keeper_started, self._keeper_lost_at = True, None

    def _pass_on_data(self, radios: set[str], fresh: bool = False) -> None:
        for radio in radios:
            for role in self._experiment.plan.carriers.keys() & self._roles[radio]:
                for item in self._experiment.intake(role, fresh):
                    self._fleet.tell(radio, "data", role=role, data=b64encode(item).decode())

    def count_faults(self, event: Message) -> None:
        self._experiment.details["radios"][event["radio"]]["cpu_share"] = event["cpu_share"]
        self._experiment.faults[event["radio"]] = dict(self._earlier_faults[event["radio"]] + Counter(event["faults"]))

    def _take(self, event: Message) -> None:
        experiment, radio = self._experiment, event["radio"]
        match event["kind"]:
            case "note":
                self._follow(event["event"])
                experiment.note(event["event"])
            case "burst":
                experiment.burst(Burst(*event["burst"]))
            case "over":
                self._over = max(self._over, event["epoch"])
            case "health":
                self.count_faults(event)
            case "spectrum":
                experiment.note(event | {"node": radio, "epoch": experiment.epoch})
            case "going":
                self._going.add(radio)
            case "ready":
                experiment.details["radios"][radio] = self.describe(radio, event)
                experiment.notes.append(f"{radio} came back after epoch {self._begun} had begun.")
                self._go(radio)
            case "failed" if event["fatal"]:
                raise failure(event)
            case "failed":
                experiment.notes.append(f"In epoch {experiment.epoch}: {event['message']}.")
            case "gone":
                self._lose(radio, event["cause"])

    def _follow(self, note: Message) -> None:
        if note["kind"] == "begin" or note.get("state") == "locked":
            self._begun = max(self._begun, note["epoch"])
        if note["kind"] == "sync" and note["state"] != "searching":
            self._busy[note["node"]] = note["epoch"]
        elif note["kind"] in ("sync", "done"):
            self._busy.pop(note["node"], None)

    def _lose(self, radio: str, cause: str) -> None:
        experiment = self._experiment
        experiment.notes.append(f"{radio} was lost in epoch {experiment.epoch}: {cause}.")
        self._earlier_faults[radio] = Counter(experiment.faults.get(radio, {})) + Counter(process_losses=1)
        experiment.faults[radio] = dict(self._earlier_faults[radio])
        self._going.discard(radio)
        for role in self._roles[radio]:
            self._busy.pop(role, None)
        if radio == self._keeper:
            self._over, self._keeper_lost_at = self._begun, self._keeper_lost_at or time.monotonic()
