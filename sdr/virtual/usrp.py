"""A virtual USRP. The SoapySDR module in tests/support passes each call on to it as one line of text.

A reply is a code, then text. Samples follow a "write" request and a "read" reply as complex64. The module opens a
connection for each stream, beside the one that holds the device. The sides of channel 1 are "rx1" and "tx1".
"""

import threading
from collections import deque
from typing import BinaryIO, ClassVar

import numpy as np

from ..bands import Samples
from .barrier import Barrier
from .device import Fault, Reply, VirtualDevice, Warts
from .usrp_sender import END_BURST, FRAME, HAS_TIME, Sender

# The gains at which the channel's SNRs and the air's noise level hold.
NOMINAL_TX_GAIN_DB, NOMINAL_RX_GAIN_DB = 40.0, 30.0
_MASTER_CLOCK_HZ = 32e6
# A call moves at most this many samples, so reads and writes are often partial.
_MTU = 4 * FRAME
_USUAL_FRAMES, _WIRE_BYTES = 16, 4
# What the device itself can hold back while its link is busy.
_DEVICE_FIFO_S = 0.01
_CLAIM_S, _STILL_S = 0.1, 0.4
# The converter's offset is calibrated by a retune of more than this, and rightly only while it streams.
_RECALIBRATING_HZ, _FIRST_DC = 200e6, 0.05
# What gets from a port with a cable to one without.
_UNCABLED = 1e-3
TIMEOUT, OVERFLOW, THROW = -1, -4, -100
Answer = tuple[int, str, bytes]


class VirtualUsrp(VirtualDevice):
    """A B210. Its subclasses in ``usb_radios`` are other makers' devices."""

    # A B2xx on USB 3: 61.44 MS/s of four bytes.
    LINK_MIB_S = 234.0
    MODEL = "B210"
    CHANNELS: ClassVar = {"rx": 2, "tx": 2}
    CHOICES: ClassVar[dict[str, tuple[str, ...]]] = {
        "rx antenna": ("TX/RX", "RX2"),
        "tx antenna": ("TX/RX",),
        "device clock": ("internal", "external", "gpsdo"),
        "device time_source": ("none", "external", "gpsdo"),
        "device sensor": ("ref_locked",),
    }
    # Its hardware information: each key, and what it holds.
    ABOUT: ClassVar = {"mboard_serial": "serial", "fw_version": "firmware"}
    # The least, the most, the step, and the nominal one.
    GAINS_DB: ClassVar = {"rx": (0.0, 76.0, 1.0, NOMINAL_RX_GAIN_DB), "tx": (0.0, 89.75, 0.25, NOMINAL_TX_GAIN_DB)}
    USUAL_ANTENNAS: ClassVar = {"rx": "RX2", "tx": "TX/RX"}

    def __init__(self, barrier: Barrier, name: str, warts: Warts) -> None:
        super().__init__(barrier, name, warts, 1e6, 1e8)
        self.serial = name
        self._settings = {"device clock": "internal", "device time_source": "none", "device mtu": str(FRAME)}
        for side in ("rx", "rx1", "tx", "tx1"):
            first = {"gain": "0", "rate": "1e6", "frequency": "1e8", "bandwidth": "18e6", "correction": "0"}
            first["antenna"] = self.USUAL_ANTENNAS[side[:2]]
            self._settings |= {f"{side} {key}": value for key, value in first.items()}
        # The channel of each side's stream.
        self._streamed: dict[str, int] = dict.fromkeys(("rx", "tx"), warts.cabled_channel)
        # The index at which its hardware time is 0.
        self._zero = 0
        self._expected: int | None = None
        self._wedged = False
        self._sender = Sender()
        self._frames: dict[str, int] = dict.fromkeys(("rx", "tx"), _USUAL_FRAMES)
        self._crossing: deque[tuple[float, int, Samples]] = deque()
        self._dc = 0.0
        # The connection that has claimed it.
        self._holder: object = None
        self._apply()

    @property
    def streaming(self) -> bool:
        return self._chain.listening

    @property
    def silent(self) -> bool:
        muted = float(self._used("tx", "gain")) < self.GAINS_DB["tx"][0] + 1
        return not self._sender.open and (not self._sender.frames or muted)

    def serve(self, requests: BinaryIO, reply: Reply) -> None:
        holds = True
        try:
            while line := requests.readline(1024):
                words = line.decode("ascii").split()
                data = requests.read(8 * int(words[1])) if words[0] == "write" else b""
                # The library streams by itself, and these three only meet its buffers.
                remote = words[0] not in ("read", "write", "status")
                if self._cable and remote:
                    self._cable.wait_until(self._barrier.now() + self._cable.round_trip_s)
                with self._barrier.lock:
                    if remote:
                        self._barrier.catch_up()
                    code, text, samples = self._answer(words, data, requests)
                holds &= words[0] != "stream" and (words[0], code) != ("open", THROW)
                reply(f"{code} {text}\n".encode() + samples)
        finally:
            with self._barrier.lock:
                if holds:
                    self._listen(0)
                    self._sender, self._holder = type(self._sender)(), None

    def _open(self, connection: object) -> bool:
        """The library claims every free B2xx on the host for a moment, and does not find one that is claimed."""
        if self._holder is not None:
            return False
        free = [one for one in self._barrier.devices if isinstance(one, VirtualUsrp) and one._holder is None]
        for device in free:
            device._holder = connection
        threading.Condition(self._barrier.lock).wait(_CLAIM_S)
        for device in free:
            device._holder = connection if device is self else None
        return True

    def _answer(self, words: list[str], data: bytes, connection: object) -> Answer:
        match words:
            case ["open", rx_frames, tx_frames]:
                if not self._open(connection):
                    return THROW, "LookupError: KeyError: No devices found", b""
                self._frames = {"rx": int(rx_frames), "tx": int(tx_frames)}
            case ["get", "device", "model"]:
                return 0, f"relaylab virtual {self.MODEL}", b""
            case ["list", "device", "about"]:
                return 0, " ".join(f"{key} {what}" for key, what in self.ABOUT.items()), b""
            case ["get", side, "channels"]:
                return 0, str(self.CHANNELS[side]), b""
            case ["list", side, "gain"]:
                return 0, "{} {}".format(*self.GAINS_DB[side[:2]]), b""
            case ["setup", side, *_]:
                self.log.append((f"{side} stream", " ".join(words[2:])))
                self._streamed[side[:2]] = int(side[2:] or 0)
                self._apply()
            case ["get", "device", "serial"]:
                return 0, self.serial, b""
            case ["get", "device", "firmware"]:
                return 0, self.firmware, b""
            case ["get", "device", "ref_locked"]:
                return 0, str(self._settings["device clock"] != "internal" and self.warts.reference).lower(), b""
            case ["get", side, name]:
                return 0, self._settings[f"{side} {name}"], b""
            case ["list", side, name]:
                return 0, " ".join(self.CHOICES.get(f"{side.rstrip('1')} {name}", ())), b""
            case ["set", _, name, _] if name in self._refused:
                return THROW, "RuntimeError: the control transfer failed", b""
            case ["set", side, name, value]:
                choices = self.CHOICES.get(f"{side.rstrip('1')} {name}")
                if choices and value not in choices:
                    return THROW, f"invalid {name} {value}; the choices are {', '.join(choices)}", b""
                self._set(side, name, value)
            case ["time", time_ns, *what]:
                if what and not (self.warts.reference and self._settings["device time_source"] != "none"):
                    return THROW, "no PPS detected within the time interval", b""
                # A pulse comes at each whole second of true time.
                at = self._chain.clock.position(self._barrier.medium.seconds // 1) if what else self._position
                self._zero = round(at - int(time_ns) * self._chain.clock.rate / 1e9)
            case ["now"]:
                return 0, str(round((self._position - self._zero) * 1e9 / self._chain.clock.rate)), b""
            case ["start" | "stop" as verb, "rx"]:
                self._listen(self._frames["rx"] * FRAME if verb == "start" else 0)
                self._crossing.clear()
                self._expected = None
            case ["close", "rx"]:
                self._wedged = False
            case ["read", count, timeout_us]:
                return self._read(min(int(count), _MTU), int(timeout_us) / 1e6)
            case ["write", _, flags, time_ns, *timeout_us]:
                timeout_s = int(timeout_us[0]) / 1e6 if timeout_us else 0.1
                return self._write(np.frombuffer(data, np.complex64), int(flags), int(time_ns), timeout_s), "", b""
            case ["status"]:
                return self._sender.statuses.popleft() if self._sender.statuses else TIMEOUT, "", b""
        return 0, "", b""

    def _set(self, side: str, name: str, value: str) -> None:
        self.log.append((f"{side} {name}", value))
        if name in self.warts.ignores:
            return
        if name == "gain":
            least, most, step, _ = self.GAINS_DB[side[:2]]
            value = str(min(max(round(float(value) / step) * step, least), most))
            if side[:2] == "tx" and self._sender.sending(self._position):
                self.monitor.blip("gain spike", self._chain.tx_hz, self._barrier.medium.seconds, 1e-5)
        self._settings[f"{side} {name}"] = self._coerced(side[:2], name, value)
        self._apply()

    def _coerced(self, side: str, name: str, value: str) -> str:
        """What a setting becomes, with whatever else setting it does."""
        if name == "frequency":
            value = str(min(max(float(value), 70e6), 6e9))
            if side == "rx" and abs(float(value) - self._chain.rx_hz) > _RECALIBRATING_HZ:
                self._dc = 0.0 if self.streaming else _FIRST_DC
        elif name == "rate":
            value = str(_MASTER_CLOCK_HZ / max(round(_MASTER_CLOCK_HZ / float(value)), 1))
            self._zero -= 123_456_789
        return value

    def _used(self, side: str, name: str) -> str:
        """A setting of the channel that this side streams."""
        return self._settings[f"{side}{self._streamed[side] or ''} {name}"]

    def _gain(self, side: str) -> float:
        return 10 ** ((float(self._used(side, "gain")) - self.GAINS_DB[side][3]) / 20)

    def _apply(self) -> None:
        chain, warts = self._chain, self.warts
        disciplined = self._settings["device clock"] != "internal" and warts.reference
        ppm = 0.0 if disciplined else self.ppm - float(self._used("rx", "correction"))
        if (clock := (float(self._used("rx", "rate")), ppm)) != (chain.clock.rate, chain.clock.ppm):
            self._set_clock(*clock)
        chain.rx_hz, chain.tx_hz = float(self._used("rx", "frequency")), float(self._used("tx", "frequency"))
        cabled = {side: channel == warts.cabled_channel for side, channel in self._streamed.items()}
        port = warts.cabled_antenna if warts.cabled_antenna in self.CHOICES["rx antenna"] else self.USUAL_ANTENNAS["rx"]
        chain.rx_gain = self._gain("rx")
        chain.tx_gain = self._gain("tx") * 10 ** (-warts.tx_loss_db / 20) * (1.0 if cabled["tx"] else _UNCABLED)
        chain.antenna_gain = 1.0 if cabled["rx"] and self._used("rx", "antenna") == port else _UNCABLED

    def _suffer(self, fault: Fault, samples: int) -> None:
        if fault == "wedge":
            self._wedged = True
        elif fault == "jump":
            self._zero -= samples
        super()._suffer(fault, samples)

    def _overflow(self) -> None:
        """It shows when the reader comes to the gap."""

    def _ship(self, index: int, samples: Samples) -> None:
        assert self._cable
        now_s = self._barrier.medium.seconds
        while self._crossing and self._crossing[0][0] <= now_s:
            self._land(*self._crossing.popleft()[1:])
        if self._cable.backlog_s(now_s) < _DEVICE_FIFO_S:
            crossed_s = self._cable.book(_WIRE_BYTES * len(samples), now_s)
            self._crossing.append((crossed_s + self._cable.round_trip_s / 2, index, samples))

    def _read(self, count: int, timeout_s: float) -> Answer:
        medium = self._barrier.medium
        if self._wedged and self._expected is not None:
            self._expected = None
            return OVERFLOW, "", b""
        until_s, holder = medium.seconds + timeout_s, self._holder

        def arrived() -> bool:
            return self._has(count) and not self._wedged and self._holder is holder

        # No call into a real library waits for ever. An air that stands still has not timed out, and gives nothing.
        if not self._barrier.wait(self, lambda: arrived() or (medium.seconds >= until_s and self._has(0)), _STILL_S):
            return 0, "", b""
        if not arrived():
            return TIMEOUT, "", b""
        index = self._received.first_index()
        if self._expected not in (None, index) and self._tells_gap():
            self._expected = index
            return OVERFLOW, "", b""
        samples = self._received.take(count) + np.complex64(self._dc)
        self._expected = index + len(samples)
        time_ns = round((index - self._zero) * 1e9 / self._chain.clock.rate)
        return len(samples), f"{HAS_TIME} {time_ns}", samples.tobytes()

    def _tells_gap(self) -> bool:
        return True

    def _write(self, samples: Samples, flags: int, time_ns: int, timeout_s: float) -> int:
        """Takes whole frames while it has room for them, and waits for room until the timeout."""
        self._await_write()
        clock, medium, sender, cable = self._chain.clock, self._barrier.medium, self._sender, self._cable
        until_s, taken = medium.seconds + timeout_s, 0
        stamp = self._zero + round(time_ns * clock.rate / 1e9) if flags & HAS_TIME else None

        def room() -> bool:
            return sender.frames < self._frames["tx"]

        while taken < min(len(samples), _MTU):
            self._barrier.wait(self, lambda: room() or medium.seconds >= until_s)
            if not room():
                break
            frame, arrival = samples[taken : taken + FRAME], self._position
            if cable:
                crossed_s = cable.book(_WIRE_BYTES * len(frame), self._barrier.now()) + cable.round_trip_s / 2
                arrival = max(arrival, round(clock.position(crossed_s)))
            last = bool(flags & END_BURST) and taken + len(frame) == len(samples)
            sender.take(frame, arrival, None if stamp is None else stamp + taken, last, clock.rate)
            taken += len(frame)
        self.samples_sent += taken
        return taken or TIMEOUT

    def _supply(self, first: int, end: int) -> Samples | None:
        samples = self._sender.play(first, end, round(self.warts.delay_us * 1e-6 * self._chain.clock.rate))
        self._watch(first, samples)
        return samples
