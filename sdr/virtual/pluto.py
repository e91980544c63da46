"""A virtual ADALM-Pluto behind libiio 0.x's text protocol. Like the real one it knows no timestamps."""

import errno
import secrets
from collections import deque
from typing import BinaryIO

import numpy as np

from .._buffer import SampleQueue
from .._keys import key
from ..bands import Samples
from .barrier import Barrier
from .device import Reply, VirtualDevice, Warts
from .monitor import Cause
from .transceiver import (
    ADC,
    DAC,
    REGISTER,
    RX,
    RX_LO,
    RX_STREAM,
    SECOND_TX,
    TX,
    TX_LO,
    TX_STREAM,
    Transceiver,
    describe,
)

# The gains at which the channel's SNRs and the air's noise level hold.
NOMINAL_TX_GAIN_DB, NOMINAL_RX_GAIN_DB = -30.0, 30.0
_MAX_BYTES = 1 << 26
_LO_LEAK, _CALIBRATION_TONE, _CALIBRATION_S = 1e-3, 0.5, 2e-3
_STATUS, _OVERFLOW, _UNDERFLOW = 0x80000088, 4, 1
# Above its lowest bit, timestamping firmware keeps here how many samples lie between two counters.
_CONTROL = 0x800000BC
_UNTRACKED_DC = 0.05


class VirtualPluto(VirtualDevice):
    # Analog Devices' measurement over `ip:`.
    LINK_MIB_S = 20.4

    def __init__(self, barrier: Barrier, name: str, warts: Warts) -> None:
        super().__init__(barrier, name, warts, 30.72e6, 2.4e9)
        self.serial = secrets.token_hex(8)
        self._chip = Transceiver(self._calibrate, warts.transmitters)
        self._kernel_buffers = {ADC: 4, DAC: 4}
        self._flags, self._control, self._register = ({ADC: 0, DAC: 0} for _ in range(3))
        # The connections that share each open buffer, and its length.
        self._buffers: dict[str, tuple[set[object], int]] = {}
        self._queued, self._partial = SampleQueue(), b""
        # When the last samples each way had crossed the link, and the buffers that are on their way to the converter.
        self._crossed_s = {"READBUF": 0.0, "WRITEBUF": 0.0}
        self._coming: deque[tuple[float, Samples]] = deque()
        self._cyclic = dict[str, bool]()
        self._cycle: Samples | None = None
        self._latency: int | None = None
        self._tone_until_s = self._tone_hz = 0.0
        self._random = np.random.default_rng(key(barrier.medium.seed, "latency", name))
        self._apply()

    @property
    def streaming(self) -> bool:
        return not all(self._cyclic[device] for device in self._buffers)

    @property
    def silent(self) -> bool:
        chip = self._chip
        return DAC not in self._buffers and (not chip.oscillating or (chip.turned_down and not self._tones))

    def serve(self, requests: BinaryIO, reply: Reply) -> None:
        try:
            while line := requests.readline(1024):
                words = line.decode("ascii", "replace").split()
                if words == ["EXIT"]:
                    return
                if words:
                    came_s = self._barrier.now()
                    try:
                        answer = self._answer(words, requests, reply, came_s)
                    except (ValueError, LookupError):
                        answer = b"%d\n" % -errno.EINVAL
                    if self._cable:
                        self._cable.wait_until(max(came_s, self._crossed_s.get(words[0], 0)) + self._cable.round_trip_s)
                    reply(answer)
        finally:
            with self._barrier.lock:
                for device in [device for device, (owners, _) in self._buffers.items() if requests in owners]:
                    self._close(device, requests)

    def _answer(self, words: list[str], requests: BinaryIO, reply: Reply, came_s: float) -> bytes:
        data = b""
        if words[0] in ("WRITE", "WRITEBUF"):
            if not 0 <= int(words[-1]) <= _MAX_BYTES:
                raise ValueError
            if words[0] == "WRITEBUF":
                reply(b"0\n")
            if len(data := requests.read(int(words[-1]))) < int(words[-1]):
                raise ConnectionResetError
            if words[0] == "WRITEBUF" and self._cable:
                # The samples set out once the request has been acknowledged.
                sent_s = max(came_s + self._cable.round_trip_s, self._barrier.now())
                self._crossed_s["WRITEBUF"] = self._cable.book(len(data), sent_s)
        with self._barrier.lock:
            if words[0] not in self._crossed_s:
                self._barrier.catch_up()
            match words:
                case ["PRINT" | "ZPRINT"] if self.warts.busy:
                    return b"%d\n" % -errno.EBUSY
                case ["PRINT"]:
                    return _text(describe(self.serial, self.firmware, self._chip.places))
                case ["VERSION"]:
                    return b"0.25.virtual\n"
                case ["TIMEOUT", _]:
                    return b"0\n"
                case ["SET", device, "BUFFERS_COUNT", count] if device in (ADC, DAC) and 0 < int(count) <= 64:
                    self._kernel_buffers |= {} if device in self._buffers else {device: int(count)}
                    return b"0\n"
                case ["OPEN", device, samples, _, *cyclic] if device in (ADC, DAC):
                    return b"%d\n" % self._open(device, int(samples), bool(cyclic), requests)
                case ["CLOSE", device] if requests in self._buffers[device][0]:
                    self._close(device, requests)
                    return b"0\n"
                case ["READ", device, "DEBUG", name] if name == REGISTER:
                    held = {_STATUS: self._flags[device], _CONTROL: self._control[device]}
                    return _text(hex(held.get(self._register[device], 0)) + "\0")
                case ["WRITE", device, "DEBUG", name, _] if name == REGISTER:
                    self._register[device], *value = (int(word, 0) for word in data.rstrip(b"\0").split())
                    self._flags[device] &= ~value[0] if value and self._register[device] == _STATUS else ~0
                    self._control |= {device: value[0]} if value and self._register[device] == _CONTROL else {}
                case ["READ", *place]:
                    return _text(self._chip.read(tuple(place)) + "\0")
                case ["WRITE", *_, name, _] if name in self._refused:
                    return b"%d\n" % -errno.EIO
                case ["WRITE", *place, _] if tuple(place) in self._chip.places:
                    self._set(tuple(place), data.rstrip(b"\0").decode("ascii"))
                case ["READBUF", device, size] if device == ADC and 0 < int(size) <= 4 * self._buffers[ADC][1]:
                    return self._read(int(size) // 4, came_s)
                case ["WRITEBUF", device, _] if device == DAC:
                    self._write(data)
                case _:
                    raise ValueError
        return b"%d\n" % len(data)

    def _set(self, place: tuple[str, ...], text: str) -> None:
        self._chip.write(place, text)
        sends = place[:3] in (TX, SECOND_TX, TX_LO) or place[0] == DAC or text == "tx_quad"
        self.log.append((f"{'tx' if sends else 'rx'} {place[-1]}", text[:40]))
        if self._chip.rate != self._chain.clock.rate:
            self._set_clock(self._chip.rate, self.ppm)
        self._apply()

    def _calibrate(self) -> None:
        """The chip powers its oscillator up for this, and takes no notice of the gain."""
        now_s, self._tone_hz = self._barrier.medium.seconds, self._chip.number(*TX_LO, "frequency")
        self._tone_until_s = now_s + _CALIBRATION_S
        self.monitor.blip("calibration", self._tone_hz, now_s, _CALIBRATION_S)

    def _apply(self) -> None:
        chain, number = self._chain, self._chip.number
        chain.rx_hz, chain.tx_hz = number(*RX_LO, "frequency"), number(*TX_LO, "frequency")
        chain.rx_gain = 10 ** ((number(*RX, "hardwaregain") - NOMINAL_RX_GAIN_DB) / 20)
        chain.tx_gain = 10 ** ((number(*TX, "hardwaregain") - NOMINAL_TX_GAIN_DB - self.warts.tx_loss_db) / 20)
        chain.antenna_gain = float(self._chip.hearing)
        self._tones = self._chip.tones(DAC in self._buffers)
        sounding: set[tuple[Cause, float]] = {("tone generator", chain.tx_hz + hz) for hz, _ in self._tones}
        sounding.add(("oscillator leak", chain.tx_hz))
        self.monitor.tones(sounding if self._chip.oscillating else set(), self._barrier.medium.seconds)

    def _open(self, device: str, samples: int, cyclic: bool, owner: object) -> int:
        if device in self._buffers:
            if cyclic or self._cyclic[device]:
                return -errno.EBUSY
            self._buffers[device][0].add(owner)
            return 0
        if not 0 < 4 * samples <= _MAX_BYTES:
            raise ValueError
        self._buffers[device], self._cyclic[device] = ({owner}, samples), cyclic
        if device == ADC:
            self._listen(self._kernel_buffers[ADC] * samples * self._chip.dividers[RX_STREAM])
            # In lock-step a block comes whole, and must fit beside what the host has yet to fetch.
            self._capacity += 0 if self._cable else self._barrier.medium.block
        else:
            self._apply()
        # The converters ran while no buffer was there.
        self._flags[device] |= _OVERFLOW if device == ADC else _UNDERFLOW
        return 0

    def _close(self, device: str, owner: object) -> None:
        self._buffers[device][0].remove(owner)
        if self._buffers[device][0]:
            return
        del self._buffers[device]
        if device == ADC:
            self._listen(0)
        else:
            self._queued.clear()
            self._coming.clear()
            self._partial, self._cycle, self._latency = b"", None, None
            self._chip.resume_tones()
            self._apply()
            self._barrier.wake()

    def _read(self, count: int, came_s: float) -> bytes:
        divider = self._chip.dividers[RX_STREAM]
        self._barrier.wait(self, lambda: self._has(count * divider))
        samples = self._received.take(count * divider, across_gaps=True)
        if self._cable:
            medium = self._barrier.medium
            whole_s = medium.seconds - medium.block / medium.rate - len(self._received) / self._chain.clock.rate
            self._crossed_s["READBUF"] = self._cable.book(4 * count, max(came_s, whole_s))
        values = (samples.reshape(count, divider).mean(axis=1) if divider > 1 else samples).view(np.float32)
        values = values if self._chip.tracking else values + _UNTRACKED_DC
        words = np.clip(np.rint(2048 * values), -2048, 2047).astype("<i2")
        if every := self._control[ADC] >> 1:
            words[:: 2 * every] = np.int16(self._sampled % 32768)
        return b"%d\n00000003\n" % (4 * count) + words.tobytes()

    def _write(self, data: bytes) -> None:
        length, divider = self._buffers[DAC][1], self._chip.dividers[TX_STREAM]
        self._await_write()
        self.samples_sent += len(data) // 4
        self._partial += data
        while len(self._partial) >= 4 * length:
            whole, self._partial = self._partial[: 4 * length], self._partial[4 * length :]
            # The converter takes the top 12 bits.
            samples = ((np.frombuffer(whole, "<i2") & ~15) * np.float32(1 / 32768)).view(np.complex64)
            samples = samples.repeat(divider) if divider > 1 else samples
            if self._cyclic[DAC]:
                self._cycle = samples
                continue
            room = (self._kernel_buffers[DAC] - 1) * len(samples)
            self._barrier.wait(self, lambda room=room: len(self._queued) + len(self._coming) * length * divider <= room)
            self._coming.append(
                (self._crossed_s["WRITEBUF"] + self._cable.round_trip_s / 2 if self._cable else 0, samples)
            )

    def _overflow(self) -> None:
        self._flags[ADC] |= _OVERFLOW

    def _supply(self, first: int, end: int) -> Samples | None:
        chain, medium, count = self._chain, self._barrier.medium, end - first
        samples = None if self._cycle is None else self._cycle[np.arange(first, end) % len(self._cycle)]
        while self._coming and self._coming[0][0] <= medium.seconds:
            self._queued.put(0, self._coming.popleft()[1])
            if self._latency is None:
                self._latency = int(self._random.integers(100, 4000))
        if self._latency is not None:
            idle = min(self._latency, count)
            self._latency -= idle
            taken = self._queued.take(count - idle, across_gaps=True)
            if len(taken) < count - idle:
                self._flags[DAC] |= _UNDERFLOW
            if taken.any():
                samples = taken if len(taken) == count else np.pad(taken, (idle, count - idle - len(taken)))
        self._watch(first, samples if self._chip.oscillating else None)
        if abs(chain.tx_hz - medium.plan.carrier_hz) > medium.rate:
            return None
        if medium.seconds < self._tone_until_s and self._tone_hz == chain.tx_hz:
            return np.full(count, _CALIBRATION_TONE / chain.tx_gain, np.complex64)
        # The monitor has the leak all along. Working it out for an idle stream would double the air's cost.
        if not self._chip.oscillating or (samples is None and DAC in self._buffers and not self._tones):
            return None
        sent = np.full(count, _LO_LEAK, np.complex64) if samples is None else samples + np.complex64(_LO_LEAK)
        for hz, amplitude in self._tones:
            sent += amplitude / 2 * np.exp(2j * np.pi * hz / chain.clock.rate * np.arange(first, end))
        return sent


def _text(value: str) -> bytes:
    return b"%d\n%s\n" % (len(value), value.encode())
