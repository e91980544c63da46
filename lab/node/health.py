"""Whether a radio keeps up with its device: at its start, and from then on."""

import logging
import math
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import asdict

from ...common.awake import awake_s
from ...sdr import Channeliser, RadioError
from ...sdr.drivers.streaming import Driver
from ..capacity import why_it_loses
from ..messages.reports import Figures, HealthReport
from .deadlines import STALL

LOSSES = ("overflows", "underflows", "timeouts", "resyncs", "lost_samples")
# A radio is ready once it has lost nothing for this long. In lock-step no load can make it lose anything, but a
# Pluto's driver must have looked at its flags twice.
_STEADY_S, _LOCKSTEP_STEADY_S = 1.0, 0.25
# A radio that keeps losing samples for this long as it starts is given up, with the likeliest cause.
_PATIENCE_S = 8.0

_log = logging.getLogger(__name__)


def in_words(faults: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {fault.replace('_', ' ')}" for fault, count in faults.items() if count)


class Health:
    """Counts from its making. While radios start they probe at once, which may clip and harms nothing."""

    def __init__(self, port: Channeliser, radio: Driver) -> None:
        self._port, self._radio = port, radio
        self._at_start, self._told = Counter(port.faults()), Counter[str]()
        self._began, self._cpu_s = port.now, time.process_time()
        self._told_stall_ms = 0.0
        self.missed = Counter[str]()
        radio.restart_timing()

    def faults(self) -> Counter[str]:
        return Counter(self._port.faults()) - self._at_start

    def figures(self) -> Figures:
        seconds = max(self._port.now - self._began, 1) / self._port.plan.band_rate
        return Figures(
            **asdict(self._radio.timing()), cpu_share=round((time.process_time() - self._cpu_s) / seconds, 3)
        )

    def report(self) -> HealthReport:
        faults = self.faults()
        if news := faults - self._told:
            _log.info("New faults: %s.", in_words(news))
        figures = self.figures()
        if (stall_ms := figures.worst_stall_ms or 0.0) > self._told_stall_ms + 1:
            _log.info("Its longest stall so far: %.0f ms.", stall_ms)
            self._told_stall_ms = stall_ms
        self._told = faults
        # Bursts that were handed over in time, and that the driver or the device then had to drop.
        dropped = Counter({STALL: faults["late_bursts"] + faults["refused_bursts"] - self.missed.total()})
        return HealthReport(dict(faults), figures, dict(self.missed + +dropped))


def settle(port: Channeliser, radio: Driver, going_on: Callable[[], bool]) -> bool:
    """Streams until the radio is ready and steady. False if it was told to stop first."""
    health, began, rate = Health(port, radio), awake_s(), port.plan.band_rate
    losses, lost_at, steady_from = 0, -math.inf, None
    while going_on():
        port.pump()
        faults = health.faults()
        if (now_lost := sum(faults[fault] for fault in LOSSES)) != losses:
            losses, lost_at, steady_from = now_lost, port.now, None
        if steady_from is None and port.ready:
            steady_from = port.now
        steady_s = 0.0 if steady_from is None else (port.now - steady_from) / rate
        if steady_s >= (_LOCKSTEP_STEADY_S if radio.lockstep else _STEADY_S) and port.ready:
            return True
        waited_s = port.now / rate if radio.lockstep else awake_s() - began
        if waited_s > _PATIENCE_S and (port.now - lost_at < 2 * _STEADY_S * rate or steady_from is not None):
            lost = in_words({fault: faults[fault] for fault in LOSSES}) or "it is always behind"
            raise RadioError(
                f"{radio.settings.name} keeps losing samples ({lost} in {waited_s:.0f} s): "
                + why_it_loses(radio.settings, radio.transmits, health.figures(), faults["lost_samples"] / waited_s)
            )
    return False
