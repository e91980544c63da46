"""A virtual ADALM-Pluto behind libiio 0.x's text protocol. Like the real one it knows no timestamps."""

import errno
from typing import BinaryIO

import numpy as np

from .._buffer import SampleQueue
from .._keys import key
from ..bands import Samples
from .barrier import Barrier
from .device import Reply, VirtualDevice, Warts
from .iio_context import ADC, DAC, POWER_ON, REGISTER, RX, RX_LO, TX, TX_LO, describe

# The gains at which the channel's SNRs and the air's noise level hold.
NOMINAL_TX_GAIN_DB, NOMINAL_RX_GAIN_DB = -30.0, 30.0
_LIMITS: dict[tuple[str, ...], tuple[float, float]] = {
    (*RX_LO, "frequency"): (325e6, 3800e6),
    (*TX_LO, "frequency"): (325e6, 3800e6),
    (*RX, "sampling_frequency"): (520_833, 61.44e6),
    (*RX, "hardwaregain"): (-3, 71),
    (*TX, "hardwaregain"): (-89.75, 0),
}
_MAX_BYTES = 1 << 26
_LO_LEAK, _RETUNING_TONE, _RETUNING_S = 1e-3, 0.5, 2e-3
_STATUS, _OVERFLOW, _UNDERFLOW = 0x80000088, 4, 1


class VirtualPluto(VirtualDevice):
    def __init__(self, barrier: Barrier, name: str, warts: Warts) -> None:
        super().__init__(barrier, name, warts, 30.72e6, 2.4e9)
        self.serial = f"{key(0, 'serial', name):016x}"
        self._attributes = dict(POWER_ON)
        self._kernel_buffers = {ADC: 4, DAC: 4}
        self._flags, self._register = {ADC: 0, DAC: 0}, {ADC: 0, DAC: 0}
        # The connection that holds each open buffer, and its length.
        self._buffers: dict[str, tuple[object, int]] = {}
        self._queued, self._partial = SampleQueue(), b""
        self._cyclic = False
        self._cycle: Samples | None = None
        self._latency: int | None = None
        self._tone_until_s = 0.0
        self._random = np.random.default_rng(key(barrier.medium.seed, "latency", name))
        self._apply()

    @property
    def streaming(self) -> bool:
        return ADC in self._buffers or (DAC in self._buffers and not self._cyclic)

    @property
    def silent(self) -> bool:
        return DAC not in self._buffers and self._attributes[*TX_LO, "powerdown"] == "1"

    def serve(self, requests: BinaryIO, reply: Reply) -> None:
        try:
            while line := requests.readline(1024):
                words = line.decode("ascii", "replace").split()
                if words == ["EXIT"]:
                    return
                if words:
                    try:
                        reply(self._answer(words, requests, reply))
                    except (ValueError, LookupError):
                        reply(b"%d\n" % -errno.EINVAL)
        finally:
            with self._barrier.lock:
                for device in [device for device, (owner, _) in self._buffers.items() if owner is requests]:
                    self._close(device)

    def _answer(self, words: list[str], requests: BinaryIO, reply: Reply) -> bytes:
        data = b""
        if words[0] in ("WRITE", "WRITEBUF"):
            if not 0 <= int(words[-1]) <= _MAX_BYTES:
                raise ValueError
            if words[0] == "WRITEBUF":
                reply(b"0\n")
            if len(data := requests.read(int(words[-1]))) < int(words[-1]):
                raise ConnectionResetError
        with self._barrier.lock:
            match words:
                case ["PRINT"]:
                    return _text(describe(self.serial))
                case ["VERSION"]:
                    return b"0.25.virtual\n"
                case ["TIMEOUT", _]:
                    return b"0\n"
                case ["SET", device, "BUFFERS_COUNT", count] if device in (ADC, DAC) and 0 < int(count) <= 64:
                    self._kernel_buffers[device] = int(count)
                    return b"0\n"
                case ["OPEN", device, samples, _, *cyclic] if device in (ADC, DAC):
                    return b"%d\n" % self._open(device, int(samples), bool(cyclic), requests)
                case ["CLOSE", device] if self._buffers[device][0] is requests:
                    self._close(device)
                    return b"0\n"
                case ["READ", device, "DEBUG", name] if name == REGISTER:
                    return _text(hex(self._flags[device] if self._register[device] == _STATUS else 0) + "\0")
                case ["WRITE", device, "DEBUG", name, _] if name == REGISTER:
                    self._register[device], *value = (int(word, 0) for word in data.rstrip(b"\0").split())
                    self._flags[device] &= ~value[0] if value and self._register[device] == _STATUS else ~0
                case ["READ", *place]:
                    return _text(self._attributes[tuple(place)] + "\0")
                case ["WRITE", *place, _] if tuple(place) in self._attributes:
                    self._set(tuple(place), data.rstrip(b"\0").decode("ascii"))
                case ["READBUF", device, size] if device == ADC and 0 < int(size) <= 4 * self._buffers[ADC][1]:
                    return self._read(int(size) // 4)
                case ["WRITEBUF", device, _] if device == DAC:
                    self._write(data)
                case _:
                    raise ValueError
        return b"%d\n" % len(data)

    def _set(self, place: tuple[str, ...], text: str) -> None:
        attributes = self._attributes
        if place in _LIMITS and not _LIMITS[place][0] <= float(text) <= _LIMITS[place][1]:
            raise ValueError
        self.log.append((f"{'tx' if place[:3] in (TX, TX_LO) else 'rx'} {place[-1]}", text[:40]))
        if place == (*RX, "hardwaregain") and attributes[*RX, "gain_control_mode"] != "manual":
            return
        if place[-1] == "hardwaregain":
            steps = 4 if place[:3] == TX else 1
            text = f"{round(steps * float(text)) / steps:f} dB"
        elif place[-1] == "sampling_frequency":
            self._set_clock(float(text), self._own_ppm)
            attributes |= {place: POWER_ON[place] for place in ((*RX, "hardwaregain"), (*TX, "hardwaregain"))}
        elif place == (*TX_LO, "frequency") and text != attributes[place]:
            self._tone_until_s = self._barrier.medium.seconds + _RETUNING_S
        attributes[place] = text
        self._apply()

    def _number(self, *place: str) -> float:
        return float(self._attributes[place].split()[0])

    def _apply(self) -> None:
        station = self._station
        station.rx_hz, station.tx_hz = self._number(*RX_LO, "frequency"), self._number(*TX_LO, "frequency")
        station.rx_gain = 10 ** ((self._number(*RX, "hardwaregain") - NOMINAL_RX_GAIN_DB) / 20)
        station.tx_gain = 10 ** ((self._number(*TX, "hardwaregain") - NOMINAL_TX_GAIN_DB - self.warts.tx_loss_db) / 20)

    def _open(self, device: str, samples: int, cyclic: bool, owner: object) -> int:
        if device in self._buffers:
            return -errno.EBUSY
        if not 0 < 4 * samples <= _MAX_BYTES:
            raise ValueError
        self._buffers[device] = owner, samples
        if device == ADC:
            self._listen(self._kernel_buffers[ADC] * samples + self._barrier.medium.block)
        else:
            self._cyclic = cyclic
        # The converters ran while no buffer was there.
        self._flags[device] |= _OVERFLOW if device == ADC else _UNDERFLOW
        return 0

    def _close(self, device: str) -> None:
        del self._buffers[device]
        if device == ADC:
            self._listen(0)
        else:
            self._queued.clear()
            self._partial, self._cycle, self._latency = b"", None, None
            self._barrier.lock.notify_all()

    def _read(self, count: int) -> bytes:
        self._barrier.wait(self, lambda: self._has(count))
        values = self._received.take(count, across_gaps=True).view(np.float32)
        return b"%d\n00000003\n" % (4 * count) + np.clip(np.rint(2048 * values), -2048, 2047).astype("<i2").tobytes()

    def _write(self, data: bytes) -> None:
        length = self._buffers[DAC][1]
        self.samples_sent += len(data) // 4
        self._partial += data
        while len(self._partial) >= 4 * length:
            whole, self._partial = self._partial[: 4 * length], self._partial[4 * length :]
            # The converter takes the top 12 bits.
            samples = ((np.frombuffer(whole, "<i2") & ~15) * np.float32(1 / 32768)).view(np.complex64)
            if self._cyclic:
                self._cycle = samples
                continue
            self._barrier.wait(self, lambda: len(self._queued) <= (self._kernel_buffers[DAC] - 1) * length)
            self._queued.put(0, samples)
            if self._latency is None:
                self._latency = int(self._random.integers(100, 4000))

    def _overflow(self) -> None:
        self._flags[ADC] |= _OVERFLOW

    def _supply(self, first: int, end: int) -> Samples | None:
        station, medium, count = self._station, self._barrier.medium, end - first
        samples = None if self._cycle is None else self._cycle[np.arange(first, end) % len(self._cycle)]
        if self._latency is not None:
            idle = min(self._latency, count)
            self._latency -= idle
            taken = self._queued.take(count - idle, across_gaps=True)
            if len(taken) < count - idle:
                self._flags[DAC] |= _UNDERFLOW
            if taken.any():
                samples = np.pad(taken, (idle, count - idle - len(taken)))
        if medium.seconds < self._tone_until_s:
            # The calibration tone takes no notice of the gain.
            return np.full(count, _RETUNING_TONE / station.tx_gain, np.complex64)
        if self._attributes[*TX_LO, "powerdown"] == "1" or abs(station.tx_hz - medium.plan.carrier_hz) > medium.rate:
            return None
        return samples if DAC in self._buffers else np.full(count, _LO_LEAK, np.complex64)


def _text(value: str) -> bytes:
    return b"%d\n%s\n" % (len(value), value.encode())
