"""A radio's part in a link test: it hosts its nodes batch by batch, and emulates each packet's fade."""

import math
from typing import Self

import numpy as np

from .....sdr import Channeliser, Chunk
from .....sdr.streaming import Driver
from ....channels.emulation import Emulator
from ....frontend.host import Host
from ....protocol.link_plan import BAND, HOPS, LinkPlan
from ....roles.link import LinkRole, make_link_role
from ....roles.requests import Request, Send, Steps, intercept
from ..files.sharing import loops
from ..messages.commands import BeginBatch, Command, EndBatch
from ..messages.jobs import Assignment, LinkTask
from ..messages.reports import Answer, Emit, Found, Obeyed, Tallied
from .health import Health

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
        self._emulators = {name: Emulator(name, link.plan, self._fades) for name in task.roles}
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
