"""A link test on a lab's radios. The controller draws the fades, and the receivers emulate them."""

import logging
import math
from collections.abc import Iterable
from typing import Self

import numpy as np

from ...channels.models import make_channel
from ...common.errors import InputError, RunError
from ...lab.controller.fleet import Fleet
from ...lab.controller.questions import Questions
from ...lab.files.lab import Lab
from ...lab.files.sharing import loops
from ...lab.messages.commands import BeginBatch, Command, EndBatch
from ...lab.messages.jobs import Assignment, LinkTask
from ...lab.messages.link import Batch, Packets, Tally
from ...lab.messages.reports import Answer, Emit, Found, Obeyed, Tallied
from ...lab.node.health import Health
from ...nodes.host.emulation import Emulator
from ...nodes.host.host import Host
from ...nodes.requests import Request, Send, Steps, intercept
from ...scenario.keys import Scenario
from ...sdr import Channeliser, Chunk
from ...sdr.device import LOCKSTEP_FIRMWARE
from ...sdr.drivers.streaming import Driver
from .bench import Carried, LinkBench, fade
from .plan import BAND, HOPS, RELAY, SOURCE, LinkPlan
from .roles import LinkRole, make_link_role

# A burst that was dropped, or samples that were lost, would be taken for a fade.
_SPOILING = ("late_bursts", "refused_bursts", "underflows", "lost_samples", "stale_reads")


class _Fades:
    """The batch's SNRs, for an emulator. A link role's epoch is its packet."""

    snrs_db: list[list[float]]

    def snr_db(self, tx: str, rx: str, band: int, epoch: int, at: float) -> float:
        return self.snrs_db[HOPS.index((tx, rx))][epoch]


class LinkRunner:
    def __init__(self, assignment: Assignment, task: LinkTask, emit: Emit) -> None:
        self._names, self._emit = task.roles, emit
        self._link = link = LinkPlan(assignment.job.scenario, task.packets, pipelined=True)
        self.history_s = (2 * link.frame + 4 * link.beacon_length + 2 * link.turnaround) / link.plan.band_rate
        self._backoff = np.float32(10 ** (-assignment.job.tuning.backoff_db / 20))
        self._fades = _Fades()
        self._emulators = {name: Emulator(name, link.plan.phy, link.plan.seed, self._fades) for name in task.roles}
        self._roles: list[LinkRole] = []
        self._host: Host | None = None
        self._ending = False

    def attach(self, port: Channeliser, radio: Driver, health: Health) -> Self:
        self._port, self._health = port, health
        port.hears_itself = loops(self._names)
        return self

    def obey(self, command: Command) -> None:
        link, port = self._link, self._port
        match command:
            case BeginBatch(batch, snrs_db):
                self._fades.snrs_db, self._faults = snrs_db, port.faults()
                self._roles = [make_link_role(name, link, batch) for name in self._names]
                self._host = Host(
                    port, port.plan, self._roles, lambda event: None, wrap=self._wrap, hears_itself=port.hears_itself
                )
                self._answer(Obeyed())
            case EndBatch():
                self._ending = True

    def step(self, chunk: Chunk) -> None:
        self._port.take_log()
        if not (host := self._host):
            return
        host.run()
        if self._ending and (host.due == math.inf or not self._under_way()):
            host.stop()
            self._host, self._ending, faults = None, False, self._port.faults()
            for role in self._roles:
                role.tally.whole &= all(faults[fault] == self._faults[fault] for fault in _SPOILING)
            self._answer(Tallied({role.name: role.tally for role in self._roles}))

    def _under_way(self) -> bool:
        return any(role.locked and not role.tally.whole for role in self._roles)

    def _answer(self, found: Found) -> None:
        self._emit(Answer(found, dict(self._health.faults()), self._health.figures()))

    def _wrap(self, name: str, steps: Steps[None]) -> Steps[None]:
        def asked(request: Request) -> Request:
            if type(request) is Send and request.band == BAND and self._backoff != 1:
                return request._replace(samples=request.samples * self._backoff)
            return request

        def heard(request: Request, answer: object) -> object:
            faded = self._emulators[name].heard(request, answer)
            # The node reports the real link, which limits what can be emulated.
            return answer if getattr(request, "slot", None) == "sounding" else faded

        return intercept(steps, asked, heard)


# The nodes keep time by one beacon for so long.
_BATCH_SAMPLES, _BATCH_PACKETS = 500_000, 250
# A real link this little over the rate's threshold loses packets that the emulated fade would have spared.
_HEADROOM_DB = 3.0

_log = logging.getLogger(__name__)


class LabBench(LinkBench):
    """The scenario must already fit the lab."""

    def __init__(self, scenario: Scenario, packets: Packets, lab: Lab, relayed: bool) -> None:
        self.link = link = LinkPlan(scenario, packets, pipelined=True)
        self.batch_packets = min(max(_BATCH_SAMPLES // link.frame, 1), _BATCH_PACKETS)
        hosted = {name: [role for role in one.roles if role in link.nodes] for name, one in lab.file.radios.items()}
        if lacking := {*link.nodes, *[RELAY] * relayed}.difference(*hosted.values()):
            raise InputError(f"{lab.path} has no radio with the role {min(lacking)}; add one, or use --protocol direct")
        tasks = {
            name: LinkTask(roles=roles, packets=packets)
            for name, roles in hosted.items()
            if roles or lab.driver(name).stepped_by
        }
        self._source = next(name for name, roles in hosted.items() if SOURCE in roles)
        self._others = [name for name, roles in hosted.items() if roles and name != self._source]
        self._radios = Questions(Fleet(lab, scenario, tasks, True), tasks)
        airs = {f"simulated ({air})" if (air := lab.driver(name).stepped_by) else "hardware" for name in tasks}
        self.label = " and ".join(sorted(airs)) + " with emulated fading"
        self._weakest_db: dict[tuple[str, str], float] = {}
        self._capped: set[tuple[str, str]] = set()

    def __enter__(self) -> Self:
        firmwares = {str(readback["firmware"]) for readback in self._radios.__enter__().readbacks.values()}
        if virtual := max((name for name in firmwares if name.startswith(LOCKSTEP_FIRMWARE)), default=None):
            kind = "virtual radios" if virtual == LOCKSTEP_FIRMWARE else "paced virtual radios"
            self.label = self.label.replace("hardware", f"simulated ({kind})")
        return self

    def __exit__(self, *_: object) -> None:
        self._radios.__exit__()
        for message in self._radios.unsilenced:
            _log.warning("%s", message)

    def tune(self, scenario: Scenario) -> None:
        self._channel, self._now_s = make_channel(scenario), 0.0

    def carry(self, batch: Batch) -> Carried:
        link, ask = self.link, self._radios.ask
        self._channel.next_block(self._now_s)
        snrs = fade(self._channel, link, batch, self._now_s)
        self._now_s += link.end(batch) / link.plan.band_rate
        snrs_db = 10 * np.log10(np.maximum(snrs, 1e-20))
        # The others search before the source begins, and stop after it has ended.
        for radios in (self._others, [self._source]):
            ask(radios, BeginBatch(batch, snrs_db.tolist()), Obeyed)
        answers = ask([self._source], EndBatch(), Tallied) | ask(self._others, EndBatch(), Tallied)
        tallies = {node: tally for answer in answers.values() for node, tally in answer.tallies.items()}
        if all(tally.whole and not tally.unsent for tally in tallies.values()):
            self._check_links(tallies, np.median(snrs_db, axis=1).tolist())
        return Carried(tallies, snrs)

    def _check_links(self, tallies: dict[str, Tally], wanted_db: list[float]) -> None:
        for hop, usual_db in zip(self.link.hops, wanted_db, strict=True):
            if (real_db := tallies[hop[1]].sounded_db[hop[0]]) is None:
                raise RunError(f"{hop[1]} does not hear {hop[0]}, so no fade can be emulated; see `relaylab doctor`")
            self._weakest_db[hop] = min(real_db, self._weakest_db.get(hop, real_db))
            if real_db < max(usual_db, self.link.rate.threshold_db + _HEADROOM_DB):
                self._capped.add(hop)

    def remarks(self) -> Iterable[str]:
        yield "The receivers emulated each packet's fade as one flat gain, by turning it down and adding noise."
        for hop in sorted(self._capped):
            yield (
                f"{' to '.join(hop)} really had only {self._weakest_db[hop]:.0f} dB. Emulation cannot make a link "
                "stronger, so its packets had no more than that, whatever the point's SNR."
            )
        for name, answer in self._radios.latest.items():
            if faults := ", ".join(f"{fault} {count:,}" for fault, count in answer.faults.items() if count):
                yield f"Faults on {name}: {faults}."
        yield from self._radios.unsilenced
