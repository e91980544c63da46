"""A virtual USRP. The SoapySDR module in tests/support passes each call on to it as one line of text.

A reply is a code, then text. Samples follow a "write" request and a "read" reply as complex64.
"""

from collections import deque
from typing import BinaryIO

import numpy as np

from ..bands import Samples
from .barrier import Barrier
from .device import Fault, Reply, VirtualDevice, Warts

# The gains at which the channel's SNRs and the air's noise level hold.
NOMINAL_TX_GAIN_DB, NOMINAL_RX_GAIN_DB = 40.0, 30.0
_MASTER_CLOCK_HZ = 32e6
_MTU = 8160
_QUEUE_S, _TRANSIENT_S = 0.1, 20e-6
_END_BURST, _HAS_TIME = 2, 4
_TIMEOUT, _OVERFLOW, _LATE, _UNDERFLOW, _THROW = -1, -4, -6, -7, -100
_CHOICES = {
    "rx antenna": ("TX/RX", "RX2"),
    "tx antenna": ("TX/RX",),
    "device clock": ("internal", "external", "gpsdo"),
    "device time_source": ("none", "external", "gpsdo"),
}
_POWER_ON = {"rx antenna": "RX2", "tx antenna": "TX/RX", "device clock": "internal", "device time_source": "none"}
_POWER_ON |= {f"{side} {name}": value for side in ("rx", "tx") for name, value in (("gain", "0"), ("rate", "1e6"))}
_POWER_ON |= {"rx frequency": "1e8", "tx frequency": "1e8"}


class VirtualUsrp(VirtualDevice):
    def __init__(self, barrier: Barrier, name: str, warts: Warts) -> None:
        super().__init__(barrier, name, warts, 1e6, 1e8)
        self.serial = name
        self._settings = dict(_POWER_ON)
        # The index at which its hardware time is 0.
        self._zero = 0
        self._expected: int | None = None
        self._wedged = False
        self._pieces: list[tuple[int, Samples]] = []
        # Where the open burst goes on, if there is one.
        self._burst_end: int | None = None
        self._discarding = self._starved = False
        self._statuses: deque[int] = deque(maxlen=64)
        self._apply()

    @property
    def streaming(self) -> bool:
        return self._station.listening

    @property
    def silent(self) -> bool:
        return not self._pieces and self._burst_end is None

    def serve(self, requests: BinaryIO, reply: Reply) -> None:
        try:
            while line := requests.readline(1024):
                words = line.decode("ascii").split()
                data = requests.read(8 * int(words[1])) if words[0] == "write" else b""
                with self._barrier.lock:
                    code, text, samples = self._answer(words, data)
                reply(f"{code} {text}\n".encode() + samples)
        finally:
            with self._barrier.lock:
                self._listen(0)
                self._stop_sending()

    def _answer(self, words: list[str], data: bytes) -> tuple[int, str, bytes]:
        match words:
            case ["get", "device", "serial"]:
                return 0, self.serial, b""
            case ["get", "device", "ref_locked"]:
                return 0, str(self._settings["device clock"] != "internal" and self.warts.reference).lower(), b""
            case ["get", side, name]:
                return 0, self._settings[f"{side} {name}"], b""
            case ["list", side, name]:
                return 0, " ".join(_CHOICES[f"{side} {name}"]), b""
            case ["set", side, name, value]:
                choices = _CHOICES.get(f"{side} {name}")
                if choices and value not in choices:
                    return _THROW, f"invalid {name} {value}; the choices are {', '.join(choices)}", b""
                self._set(side, name, value)
            case ["time", time_ns, *what]:
                if what and not (self.warts.reference and self._settings["device time_source"] != "none"):
                    return _THROW, "no PPS detected within the time interval", b""
                # A pulse comes at each whole second of true time.
                at = self._station.clock.position(self._barrier.medium.seconds // 1) if what else self._position
                self._zero = round(at - int(time_ns) * self._station.clock.rate / 1e9)
            case ["start" | "stop" as verb, "rx"]:
                self._listen(round(_QUEUE_S * self._station.clock.rate) if verb == "start" else 0)
                self._expected = None
            case ["close", "rx"]:
                self._wedged = False
            case ["stop" | "close", "tx"]:
                self._stop_sending()
            case ["read", count, timeout_us]:
                return self._read(min(int(count), _MTU), int(timeout_us) / 1e6)
            case ["write", _, flags, time_ns]:
                return self._write(np.frombuffer(data, np.complex64), int(flags), int(time_ns)), "", b""
            case ["status"]:
                return self._statuses.popleft() if self._statuses else _TIMEOUT, "", b""
        return 0, "", b""

    def _set(self, side: str, name: str, value: str) -> None:
        self.log.append((f"{side} {name}", value))
        if name in self.warts.ignores:
            return
        if name == "gain":
            step, most = (0.25, 89.75) if side == "tx" else (1.0, 76.0)
            value = str(min(max(round(float(value) / step) * step, 0.0), most))
        elif name == "frequency":
            value = str(min(max(float(value), 70e6), 6e9))
        elif name == "rate":
            value = str(_MASTER_CLOCK_HZ / max(round(_MASTER_CLOCK_HZ / float(value)), 1))
            self._zero -= 123_456_789
        self._settings[f"{side} {name}"] = value
        self._apply()

    def _apply(self) -> None:
        settings, station = self._settings, self._station
        disciplined = settings["device clock"] != "internal" and self.warts.reference
        clock = float(settings["rx rate"]), 0.0 if disciplined else self._own_ppm
        if clock != (station.clock.rate, station.clock.ppm):
            self._set_clock(*clock)
        station.rx_hz, station.tx_hz = float(settings["rx frequency"]), float(settings["tx frequency"])
        station.rx_gain = 10 ** ((float(settings["rx gain"]) - NOMINAL_RX_GAIN_DB) / 20)
        station.tx_gain = 10 ** ((float(settings["tx gain"]) - NOMINAL_TX_GAIN_DB - self.warts.tx_loss_db) / 20)
        station.antenna_gain = 1.0 if settings["rx antenna"] == self.warts.cabled_antenna else 1e-3

    def _suffer(self, fault: Fault, samples: int) -> None:
        if fault == "wedge":
            self._wedged = True
        elif fault == "jump":
            self._zero -= samples
        super()._suffer(fault, samples)

    def _overflow(self) -> None:
        """It shows when the reader comes to the gap."""

    def _read(self, count: int, timeout_s: float) -> tuple[int, str, bytes]:
        medium = self._barrier.medium
        if self._wedged and self._expected is not None:
            self._expected = None
            return _OVERFLOW, "", b""
        until_s = medium.seconds + timeout_s

        def arrived() -> bool:
            return self._has(count) and not self._wedged

        self._barrier.wait(self, lambda: arrived() or (medium.seconds >= until_s and self._has(0)))
        if not arrived():
            return _TIMEOUT, "", b""
        index = self._received.first_index()
        if self._expected not in (None, index):
            self._expected = index
            return _OVERFLOW, "", b""
        samples = self._received.take(count)
        self._expected = index + len(samples)
        time_ns = round((index - self._zero) * 1e9 / self._station.clock.rate)
        return len(samples), f"{_HAS_TIME} {time_ns}", samples.tobytes()

    def _write(self, samples: Samples, flags: int, time_ns: int) -> int:
        rate, whole = self._station.clock.rate, len(samples) <= _MTU
        samples = samples[:_MTU].copy()
        self.samples_sent += len(samples)
        if self._burst_end is None and not self._discarding:
            self._burst_end = self._zero + round(time_ns * rate / 1e9) if flags & _HAS_TIME else self._position
            samples[: round(_TRANSIENT_S * rate)] = 0
            if self._burst_end < self._position:
                self._statuses.append(_LATE)
                self._burst_end, self._discarding = None, True
        if self._burst_end is not None:
            index = max(self._burst_end, self._position)
            self._pieces.append((index, samples))
            self._burst_end, self._starved = index + len(samples), False
        if flags & _END_BURST and whole:
            self._burst_end, self._discarding = None, False
        return len(samples)

    def _stop_sending(self) -> None:
        self._pieces, self._burst_end, self._discarding = [], None, False

    def _supply(self, first: int, end: int) -> Samples | None:
        if self._burst_end is not None and self._burst_end < end and not self._starved:
            self._statuses.append(_UNDERFLOW)
            self._starved = True
        due = [(index, samples) for index, samples in self._pieces if index < end]
        self._pieces = [(index, samples) for index, samples in self._pieces if index + len(samples) > end]
        if not due:
            return None
        block = np.zeros(end - first, np.complex64)
        for index, samples in due:
            part = samples[max(first - index, 0) : end - index]
            block[max(index - first, 0) :][: len(part)] = part
        return block
