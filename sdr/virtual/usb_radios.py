"""Virtual LimeSDRs, bladeRFs, RTL-SDRs and HackRFs: where their SoapySDR modules' source differs from a USRP's."""

import math
from typing import ClassVar

import numpy as np

from ..bands import Samples
from .barrier import Barrier
from .device import Fault, Warts
from .usrp import THROW, TIMEOUT, Answer, VirtualUsrp
from .usrp_sender import END_BURST, FRAME, HAS_TIME, EagerSender

_LATE, _UNDERFLOW = -6, -7
_DONE: Answer = 0, "", b""


class _UsbDevice(VirtualUsrp):
    """Each stream has a queue on the host, of ``_queue_samples``."""

    def __init__(self, barrier: Barrier, name: str, warts: Warts) -> None:
        super().__init__(barrier, name, warts)
        self._stream_arguments: dict[str, str] = {}

    def _queue_samples(self) -> int:
        return 1 << 22

    def _coerced(self, side: str, name: str, value: str) -> str:
        return value

    def _answer(self, words: list[str], data: bytes, connection: object) -> Answer:
        if words[0] in ("set", "setup") and int(words[1][2:] == "1") >= self.CHANNELS.get(words[1][:2], 1):
            return THROW, "invalid channel selection", b""
        if self.warts.old_module and words[1:3] == ["device", "clock"]:
            return _DONE
        if words[0] == "setup":
            self._stream_arguments = {key: value for key, _, value in (word.partition("=") for word in words[2:])}
            self._frames[words[1][:2]] = self._queue_samples() // FRAME
        return super()._answer(words, data, connection)


class VirtualLime(_UsbDevice):
    MODEL = "LimeSDR-USB"
    CHOICES: ClassVar = {
        "rx antenna": ("NONE", "LNAH", "LNAL", "LNAW", "LB1", "LB2"),
        "tx antenna": ("NONE", "BAND1", "BAND2"),
        "device clock": ("internal", "external"),
        "device sensor": ("clock_locked", "lms7_temp"),
    }
    ABOUT: ClassVar = {"boardSerialNumber": "serial", "firmwareVersion": "firmware"}
    GAINS_DB: ClassVar = {"rx": (-12.0, 61.0, 1.0, 30.0), "tx": (-12.0, 64.0, 2.0, 30.0)}
    USUAL_ANTENNAS: ClassVar = {"rx": "LNAW", "tx": "BAND1"}

    def __init__(self, barrier: Barrier, name: str, warts: Warts) -> None:
        super().__init__(barrier, name, warts)
        self._active: set[str] = set()
        self._has_rate = self._tx_uncalibrated = self._rx_uncalibrated = False
        self._fed_s = 0.0

    def _answer(self, words: list[str], data: bytes, connection: object) -> Answer:
        now_s = self._barrier.medium.seconds
        match words:
            case ["open", *_]:
                self._has_rate, self._tx_uncalibrated, self._active = False, False, set()
            case ["set", "rx" | "rx1", "rate", _]:
                self._has_rate = True
            case ["get", side, "rate"]:
                # The synthesiser's last bit. Timestamps go by the rate that was asked for.
                return 0, str(float(self._settings[f"{side} rate"]) * (1 - 2e-8)), b""
            case ["now"] | ["time", *_] if not self._has_rate:
                return THROW, "sample rate unset", b""
            case ["time", _, *what]:
                return (THROW, "unknown argument", b"") if what else _DONE
            case ["setup", "tx" | "tx1", *_] | ["set", "tx" | "tx1", "antenna" | "bandwidth", _]:
                self._tx_uncalibrated = True
            case ["setup", *_]:
                self._rx_uncalibrated = True
            case ["start", side]:
                # Either direction starts both. A later start finds the samples that have piled up since.
                running, self._rx_uncalibrated, late = self.streaming, False, self._rx_uncalibrated
                if self._tx_uncalibrated or (late and "tx" in self._active):
                    self.monitor.blip("calibration", self._chain.tx_hz, now_s, 1e-3)
                self._zero = self._zero if self._active else self._position
                self._tx_uncalibrated, self._active, self._fed_s = False, self._active | {side}, now_s
                return _DONE if running else super()._answer(["start", "rx"], data, connection)
            case ["stop", side]:
                self._active -= {side}
            case ["write", _, flags, time_ns, *_]:
                if int(flags) & HAS_TIME and int(time_ns) <= 0:
                    return _LATE, "", b""
                self._fed_s = now_s
            case ["status"]:
                # Counters, which asking clears. Only a queue that stays empty counts as an underflow.
                late, idle = _LATE in self._sender.statuses, now_s - self._fed_s > 0.1
                self._sender.statuses.clear()
                self._fed_s = now_s if idle else self._fed_s
                return _LATE if late else _UNDERFLOW if idle else TIMEOUT, "", b""
        return super()._answer(words, data, connection)

    def _tells_gap(self) -> bool:
        return False

    def _read(self, count: int, timeout_s: float) -> Answer:
        """A read runs on across lost samples."""
        code, text, samples = super()._read(count, timeout_s)
        if 0 < code < count and self._has(count - code):
            more, _, rest = super()._read(count - code, timeout_s)
            return code + max(more, 0), text, samples + rest
        return code, text, samples


class VirtualLimeMini(VirtualLime):
    MODEL = "LimeSDR-Mini"
    CHANNELS: ClassVar = {"rx": 1, "tx": 1}
    CHOICES: ClassVar = VirtualLime.CHOICES | {
        "rx antenna": ("NONE", "LNAH", "LNAL_NC", "LNAW", "Auto"),
        "tx antenna": ("NONE", "BAND1", "BAND2", "Auto"),
    }
    USUAL_ANTENNAS: ClassVar = {"rx": "LNAW", "tx": "BAND2"}


class VirtualBlade2(_UsbDevice):
    MODEL = "bladerf2"
    CHOICES: ClassVar = {
        "rx antenna": ("RX",),
        "tx antenna": ("TX",),
        "rx bandwidths": ("200e3", "56e6"),
        "tx bandwidths": ("200e3", "56e6"),
        "device clock": ("internal", "ref_in"),
        "device sensor": ("RFIC_TEMP",),
    }
    ABOUT: ClassVar = {"serial": "serial", "fw_version": "firmware"}
    GAINS_DB: ClassVar = {"rx": (-16.0, 60.0, 1.0, 30.0), "tx": (-23.75, 66.0, 1.0, 30.0)}
    USUAL_ANTENNAS: ClassVar = {"rx": "RX", "tx": "TX"}

    def __init__(self, barrier: Barrier, name: str, warts: Warts) -> None:
        super().__init__(barrier, name, warts)
        self._sender = EagerSender()
        self._cut_short = False

    @property
    def _buffer(self) -> int:
        return int(self._stream_arguments.get("buflen", 4096))

    def _queue_samples(self) -> int:
        return self._buffer * int(self._stream_arguments.get("buffers", 32))

    def _coerced(self, side: str, name: str, value: str) -> str:
        if name == "rate":
            self._zero = self._position
            return str(math.floor(float(value)))
        return value

    def _apply(self) -> None:
        """Noise from the rest of the filter's width folds into the span."""
        super()._apply()
        self._chain.antenna_gain *= min(1.5 * self._chain.clock.rate / float(self._used("rx", "bandwidth")), 1) ** 0.5

    def _answer(self, words: list[str], data: bytes, connection: object) -> Answer:
        match words:
            case ["get", "device", "mtu"]:
                return 0, str(self._buffer), b""
            case ["time", _, _]:
                return _DONE
            case ["setup", "rx1" | "tx1", *_] if self.warts.old_module:
                return THROW, "setupStream invalid channel selection", b""
            case ["setup", "tx" | "tx1", *_]:
                self.monitor.blip("oscillator leak", self._chain.tx_hz, self._barrier.medium.seconds, 1e-3)
        return super()._answer(words, data, connection)

    def _tells_gap(self) -> bool:
        """Only a gap within a read is reported."""
        return self._cut_short

    def _read(self, count: int, timeout_s: float) -> Answer:
        answer = super()._read(count := min(count, self._buffer), timeout_s)
        self._cut_short = 0 < answer[0] < count
        return answer

    def _write(self, samples: Samples, flags: int, time_ns: int, timeout_s: float) -> int:
        self._await_write()
        medium, sender, cable, clock = self._barrier.medium, self._sender, self._cable, self._chain.clock
        assert isinstance(sender, EagerSender)
        piece, until_s = samples[: self._buffer], medium.seconds + timeout_s
        most = self._queue_samples() - len(piece)
        self._barrier.wait(self, lambda: sender.samples <= most or medium.seconds >= until_s)
        if sender.samples > most:
            return TIMEOUT
        arrival = self._position
        if cable:
            crossed_s = cable.book(4 * len(piece), self._barrier.now()) + cable.round_trip_s / 2
            arrival = max(arrival, round(clock.position(crossed_s)))
        # Twelve bits, which wrap at +1.
        words = (np.trunc(piece.view(np.float32) * 2048) + 2048) % 4096 - 2048
        stamp = self._zero + round(time_ns * clock.rate / 1e9) if flags & HAS_TIME else None
        ends = bool(flags & END_BURST) and len(piece) == len(samples)
        if not sender.offer((words / 2048).view(np.complex64), arrival, stamp, ends, self._buffer):
            return _LATE
        self.samples_sent += len(piece)
        return len(piece)


class VirtualBlade1(VirtualBlade2):
    MODEL = "bladerf1"
    CHANNELS: ClassVar = {"rx": 1, "tx": 1}
    CHOICES: ClassVar = VirtualBlade2.CHOICES | {
        "rx bandwidths": ("1.5e6", "28e6"),
        "tx bandwidths": ("1.5e6", "28e6"),
        "device clock": ("internal",),
        "device sensor": (),
    }
    GAINS_DB: ClassVar = {"rx": (-1.0, 60.0, 1.0, 30.0), "tx": (17.0, 73.0, 1.0, 30.0)}


class VirtualRtl(_UsbDevice):
    """A scripted "drop" is a loss on its USB link, of which nobody learns. A full queue on the host is reported."""

    LINK_MIB_S = 30.0
    MODEL = "R820T"
    CHANNELS: ClassVar = {"rx": 1, "tx": 0}
    CHOICES: ClassVar = {"rx antenna": ("RX",), "rx corrections": ("-1000", "1000")}
    # The real one has no firmware either, but its host must know whether this one waits.
    ABOUT: ClassVar = {"version": "firmware"}
    # At a gain of 30 dB its noise is 15 dB above the others', and so just above the rounding of eight bits.
    GAINS_DB: ClassVar = {"rx": (0.0, 49.6, 1.0, 15.0), "tx": (0.0, 0.0, 1.0, 0.0)}
    USUAL_ANTENNAS: ClassVar = {"rx": "RX", "tx": ""}

    def __init__(self, barrier: Barrier, name: str, warts: Warts) -> None:
        super().__init__(barrier, name, warts)
        self._counted = self._unseen = 0

    @property
    def _buffer(self) -> int:
        return int(self._stream_arguments.get("bufflen", 262_144)) // 2

    def _queue_samples(self) -> int:
        return self._buffer * int(self._stream_arguments.get("buffers", 15))

    def _answer(self, words: list[str], data: bytes, connection: object) -> Answer:
        match words:
            case ["set", "rx", "rate", rate] if not (225e3 < float(rate) <= 300e3 or 900e3 < float(rate) <= 3.2e6):
                return THROW, "setSampleRate failed: RTL-SDR does not support this sample rate", b""
            case ["set", "rx", "frequency", hz]:
                if not 24e6 <= float(hz) <= 1766e6:
                    return THROW, "setFrequency failed", b""
                self._settings["rx correction"] = "0"
        return super()._answer(words, data, connection)

    def _suffer(self, fault: Fault, samples: int) -> None:
        self._unseen += samples * (fault == "drop")
        super()._suffer(fault, samples)

    def _tells_gap(self) -> bool:
        unseen, self._unseen = self._unseen, 0
        return self._received.first_index() - (self._expected or 0) > unseen

    def _has(self, count: int) -> bool:
        """Samples reach the host a whole buffer at a time."""
        return super()._has(count and max(count, self._buffer - self._counted % self._buffer))

    def _read(self, count: int, timeout_s: float) -> Answer:
        code, text, data = super()._read(min(count, self._buffer - self._counted % self._buffer), timeout_s)
        if code <= 0:
            return code, text, data
        levels = np.clip(np.round(np.frombuffer(data, np.float32) * 128 + 127.5), 0, 255)
        time_ns, self._counted = round(1e9 * self._counted / self._chain.clock.rate), self._counted + code
        return code, f"{HAS_TIME} {time_ns}", ((levels - 127.4) / 128).astype(np.float32).tobytes()


class VirtualHackRf(VirtualRtl):
    """Only its receiver. Its module reads back the gains that it was given, whatever the device made of them."""

    MODEL = "HackRF One"
    CHANNELS: ClassVar = {"rx": 1, "tx": 1}
    CHOICES: ClassVar = {"rx antenna": ("TX/RX",)}
    GAINS_DB: ClassVar = {"rx": (0.0, 116.0, 1.0, 15.0), "tx": (0.0, 61.0, 1.0, 0.0)}
    USUAL_ANTENNAS: ClassVar = {"rx": "TX/RX", "tx": "TX/RX"}
    _STEPS_DB: ClassVar = {"LNA": 8, "VGA": 2, "AMP": 14}

    def __init__(self, barrier: Barrier, name: str, warts: Warts) -> None:
        self._stages_db = {"LNA": 16, "VGA": 16, "AMP": 0}
        super().__init__(barrier, name, warts)

    @property
    def _buffer(self) -> int:
        return 131_072

    def _answer(self, words: list[str], data: bytes, connection: object) -> Answer:
        match words:
            case ["set", "rx", "gain", db]:
                vga_db = int(float(db)) // 3 & ~1
                self._stages_db = {"LNA": int(float(db)) - vga_db, "VGA": vga_db, "AMP": 0}
            case ["set", "rx", stage, db] if stage in self._stages_db:
                self._stages_db[stage] = int(float(db))
            case ["get", "rx", "gain"]:
                return 0, str(sum(self._stages_db.values())), b""
        return _UsbDevice._answer(self, words, data, connection)

    def _gain(self, side: str) -> float:
        real_db = sum(db // self._STEPS_DB[stage] * self._STEPS_DB[stage] for stage, db in self._stages_db.items())
        return 10 ** ((real_db - self.GAINS_DB["rx"][3]) / 20)

    def _read(self, count: int, timeout_s: float) -> Answer:
        code, _, data = super()._read(count, timeout_s)
        return code, "0 0", data


MODELS: dict[str, type[VirtualUsrp]] = {
    "limesdr": VirtualLime,
    "limesdr-mini": VirtualLimeMini,
    "bladerf2": VirtualBlade2,
    "bladerf1": VirtualBlade1,
    "rtl-sdr": VirtualRtl,
    "hackrf": VirtualHackRf,
}
