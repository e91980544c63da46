"""A radio's part in a survey of links. There is no beacon: a pilot follows a packet that can be searched for."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from hashlib import blake2s
from typing import Any, Self

import numpy as np

from ...common.processes import usable_cores
from ...estimation import PilotEstimator, pilot_symbols
from ...estimation.paths import fit_paths
from ...estimation.snr import to_db
from ...modem import CODES, PULSE, SAMPLES_PER_SYMBOL, PacketFormat, Rate, SlotFormat, shape
from ...nodes.receiver import PACKET_CODE, SEARCH_WIDTH
from ...nodes.schedules.frames import GUARD, MIN_SLOT_SYMBOLS
from ...sdr import BandPlan, Channeliser, Chunk
from ...sdr.drivers.probe import Probe
from ...sdr.drivers.streaming import Driver
from ...sdr.radio import QueuedRadio
from ..messages.commands import BeQuiet, Command, HearItself, HearNoise, MeasureLink, SendPilots
from ..messages.jobs import Assignment, SurveyTask
from ..messages.reports import Answer, Emit, Found, LinkHeard, Noise, Obeyed, OwnEcho
from .health import Health

_PILOTS, _PILOT_KEY = 1024, 1000
# Far wider than a run searches, so that a radio that is off frequency is found and named.
_SHIFTS = (-3 * SEARCH_WIDTH, -SEARCH_WIDTH, SEARCH_WIDTH, 3 * SEARCH_WIDTH)
# Stalls are rare, so a real device is listened to for longer.
_LISTENING_S, _LOCKSTEP_LISTENING_S, _PIECE = 3.0, 1.0, 1024
_ECHO_TRIES = 3


def _frame_work_s(plan: BandPlan, sample_rate: float, symbols: int, rate: Rate) -> float:
    """The processor's time for the most that a role does before a deadline: filtering and decoding a whole frame."""
    slot, took = SlotFormat(max(symbols, 10 * MIN_SLOT_SYMBOLS), rate), []
    burst = np.pad(slot.modulate([bytes(size) for size in slot.packet_bytes]), GUARD)
    # An iterative decoder works hardest near its threshold.
    noise = np.random.default_rng(0).standard_normal(2 * len(burst), np.float32).view(np.complex64)
    burst += noise * np.float32((SAMPLES_PER_SYMBOL / 2 / 10 ** ((rate.threshold_db + 1) / 10)) ** 0.5)
    for _ in range(3):
        idle: Any = QueuedRadio(sample_rate, 0, 1, True)
        port, began = Channeliser(idle, plan, history_s=0), time.thread_time()
        port.write(0, len(burst), 1.0, burst, 0.0)
        slot.receive(burst)
        took.append(time.thread_time() - began)
    return min(took)


class Surveyor:
    """Each command is answered by one ``Answer``, once enough samples have passed."""

    def __init__(self, assignment: Assignment, task: SurveyTask, emit: Emit) -> None:
        self._emit, self._name, self._key, tuning = emit, assignment.settings.name, task.key, assignment.job.tuning
        self._backoff = 10 ** (-tuning.backoff_db / 20)
        symbols = pilot_symbols(_PILOTS, _PILOT_KEY)
        self._pilot, self._estimator = shape(symbols), PilotEstimator(symbols, PULSE, SAMPLES_PER_SYMBOL)
        self._packet = PacketFormat(PACKET_CODE.rates[0], 4, searchable=True)
        self._period = self._packet.samples + len(self._pilot) + 4 * GUARD
        self.history_s = 4 * self._period / tuning.plan.band_rate + 2 * tuning.turnaround_s
        frame_symbols = assignment.job.scenario.frame.symbols
        fastest = CODES[assignment.job.scenario.modem.code].rates[-1]
        self._work_s = _frame_work_s(tuning.plan, tuning.sample_rate, frame_symbols, fastest)
        self._work_share = self._work_s * tuning.plan.symbol_rate / frame_symbols
        self._task: Iterator[Found | None] = iter(())
        self._sending: Iterator[Found | None] = iter(())

    def attach(self, port: Channeliser, radio: Driver, health: Health) -> Self:
        self._port, self._radio, self._health = port, radio, health
        port.hears_itself = True
        self._turnaround = radio.settings.turnaround_s * port.plan.band_rate
        return self

    def obey(self, command: Command) -> None:
        match command:
            case HearNoise():
                self._task = self._listen()
            case HearItself():
                self._task = self._echo()
            case SendPilots(band):
                self._sending = self._send(band)
            case BeQuiet():
                self._sending = self._quiet()
            case MeasureLink(band, sender):
                self._task = self._measure(band, sender)

    def step(self, chunk: Chunk) -> None:
        self._chunk = chunk
        for task in (self._sending, self._task):
            if (found := next(task, None)) is not None:
                self._emit(Answer(found, dict(self._health.faults()), self._health.figures()))

    def _wait(self, samples: float) -> Iterator[None]:
        until = self._port.now + samples
        while self._port.now < until:
            yield

    def _mark(self, sender: str) -> bytes:
        return blake2s(f"{self._key} {sender}".encode(), digest_size=4).digest()

    def _listen(self) -> Iterator[Found | None]:
        port, window = self._port, np.hanning(_PIECE)
        first, cpu, powers = port.now, time.process_time(), []
        self._radio.restart_timing()
        while (
            port.now < first + (_LOCKSTEP_LISTENING_S if self._radio.lockstep else _LISTENING_S) * port.plan.band_rate
        ):
            yield from self._wait(_PIECE)
            pieces = [port.read(band, port.now - _PIECE, 1.0, _PIECE, 0.0) for band in range(port.plan.bands)]
            # Within the symbol rate only: a band's edges hold its neighbours and the mixer's DC.
            spectra = np.fft.fft(pieces * window, norm="ortho")[:, np.abs(np.fft.fftfreq(_PIECE)) < 0.25]
            powers.append(np.mean(np.abs(spectra) ** 2, axis=1) / np.mean(window**2))
        seconds, levels_db = (port.now - first) / port.plan.band_rate, 10 * np.log10(np.add(powers, 1e-20))
        yield Noise(
            floor_dbfs=np.percentile(levels_db, 20, axis=0).round(1).tolist(),
            peak_dbfs=levels_db.max(axis=0).round(1).tolist(),
            cpu_share=(time.process_time() - cpu) / seconds,
            seconds=seconds,
            cores=usable_cores(),
            work_ms=1e3 * self._work_s,
            work_share=self._work_share,
        )

    def _echo(self) -> Iterator[Found | None]:
        """How much later than it meant to the radio hears a burst of its own."""
        radio, error_us = self._radio, None
        turnaround = round(radio.settings.turnaround_s * radio.sample_rate)
        for attempt in range(_ECHO_TRIES):
            probe = Probe(self._port.plan, radio.sample_rate, f"{self._name} echo", attempt)
            at = self._chunk.index + len(self._chunk.samples) + turnaround - radio.max_chunk
            radio.send(at, probe.samples)
            while error_us is None and self._chunk.index < at + 3 * len(probe.samples) + radio.max_chunk:
                yield
                if len(self._chunk.samples) and (found := probe.find(self._chunk.index, self._chunk.samples)):
                    error_us = 1e6 * (found - at) / radio.sample_rate
            if error_us is not None:
                break
        yield OwnEcho(error_us, round(1e6 * (radio.settings.tx_delay_s or 0), 1))

    def _send(self, band: int) -> Iterator[Found | None]:
        port, gap = self._port, np.zeros(2 * GUARD, np.complex64)
        burst = np.concatenate([self._packet.modulate(self._mark(self._name)), gap, self._pilot])
        burst *= np.float32(self._backoff if band < port.plan.bands - 1 else 1)
        first = at = math.ceil(port.now + self._turnaround)
        while True:
            at = max(at, math.ceil(port.now + self._turnaround))
            while port.ready and at < port.now + self._turnaround + self._period:
                port.write(band, at, 1.0, burst, 0.0)
                at += self._period
            port.take_log()
            begun, first = port.now >= first, math.inf if port.now >= first else first
            yield Obeyed() if begun else None

    def _quiet(self) -> Iterator[Found | None]:
        self._port.cancel()
        yield from self._wait(self._turnaround)
        yield Obeyed()

    def _measure(self, band: int, sender: str) -> Iterator[Found | None]:
        port, rate = self._port, self._port.plan.band_rate
        start, clipped = math.ceil(port.now + self._turnaround), port.faults()["clipped_received"]
        yield from self._wait(self._turnaround + 2 * self._period + 4 * GUARD)
        found = []
        for shift in _SHIFTS:
            samples = port.read(band, start, 1.0, self._period + self._packet.samples + GUARD, shift * rate)
            receptions = self._packet.search(samples, SEARCH_WIDTH)
            found += [(r.snr_db, r.start, r.cfo + shift) for r in receptions if r.payload == self._mark(sender)]
            yield
        reading = LinkHeard(clipped=port.faults()["clipped_received"] - clipped)
        if found:
            _, at, cfo = max(found)
            window = start + round(at) + self._packet.samples + GUARD, 1.0, len(self._pilot) + 2 * GUARD
            estimate = self._estimator.measure(heard := port.read(band, *window, cfo * rate), 0.002)
            if estimate.bound != "floor":
                paths = fit_paths(heard, self._pilot, estimate.cfo, GUARD, rate)
                reading = replace(
                    reading,
                    snr_db=estimate.snr_db,
                    uncapped_snr_db=round(to_db(estimate.signal_power / estimate.noise_power), 2),
                    std_db=estimate.std_db,
                    level_dbfs=round(to_db(estimate.signal_power / SAMPLES_PER_SYMBOL), 1),
                    offset_hz=round((cfo + estimate.cfo) * rate, 1),
                    paths=tuple((delay_s, gain.real, gain.imag) for delay_s, gain in paths),
                )
        yield reading
