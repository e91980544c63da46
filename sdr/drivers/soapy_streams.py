"""A SoapySDR device's two streams, and what their return codes mean."""

import re
import time
from contextlib import suppress
from importlib import import_module
from typing import Any

import numpy as np

from ..bands import Samples
from ..device import RadioSettings, TransmitPermit
from ..errors import RadioError
from .streaming import WIRE_BYTES
from .timed import TimedDriver

TX, RX = 0, 1
_END_BURST, _HAS_TIME = 2, 4
_CORRUPT, _OVERFLOW, LATE, _UNDERFLOW = -3, -4, -6, -7
_TIMEOUT_US = 100_000
_TIMEOUTS_TO_REOPEN, _MAX_FAILURES = 2, 30
# srsRAN's calibration at 1.92 MS/s.
_B2XX_DELAY_S = 30e-6
_TRIAL_S, _TRIAL_SAMPLES = 0.5, 1 << 15
_MOST_STATUSES = 256


class SoapyStreams(TimedDriver):
    """The half of the SoapySDR driver that moves samples."""

    # Whether an underflow in the stream's status means that a burst was starved.
    _tells_underflows = True

    def __init__(self, settings: RadioSettings, permit: TransmitPermit | None, device: Any) -> None:
        super().__init__(settings, permit)
        self._device, self._channel = device, settings.channel
        self._rx = self._tx = None
        self._failures = 0
        self._was_late = False

    @property
    def tx_delay_s(self) -> float:
        if self.settings.tx_delay_s is not None:
            return self.settings.tx_delay_s
        return _B2XX_DELAY_S if re.search(r"\bB2\d\d", str(self.readback.get("model"))) else 0.0

    def _start_receiving(self) -> None:
        with suppress(RuntimeError):
            self._stop_receiving()
        self._rx = self._set_up_stream(RX)
        self._activate(self._rx)

    def _set_up_stream(self, direction: int) -> Any:
        arguments = import_module("SoapySDR").KwargsFromString(self.settings.stream_arguments)
        return self._device.setupStream(direction, "CF32", [self._channel], arguments)

    def _activate(self, stream: Any) -> None:
        if code := self._device.activateStream(stream):
            raise RadioError(f"{self.settings.name} does not start its stream (SoapySDR code {code}); check its cable")

    def _stop_receiving(self) -> None:
        stream, self._rx = self._rx, None
        self._stop(stream)

    def _stop(self, stream: Any) -> None:
        if stream is not None:
            try:
                self._device.deactivateStream(stream)
            finally:
                self._device.closeStream(stream)

    def _try_stream(self, sample_rate: float) -> tuple[float, bool]:
        """The MiB/s that arrive of a stream at this rate, and whether that is all of it."""
        self._start_receiving()
        samples, until = np.empty(_TRIAL_SAMPLES, np.complex64), time.monotonic() + _TRIAL_S
        pieces: list[tuple[int, int]] = []
        while time.monotonic() < until:
            result = self._device.readStream(self._rx, [samples], len(samples), timeoutUs=_TIMEOUT_US)
            pieces += [(result.timeNs, result.ret)] * (result.ret > 0)
        self._stop_receiving()
        seconds = (pieces[-1][0] - pieces[0][0]) / 1e9 if pieces else 0
        rate = sum(count for _, count in pieces[:-1]) / seconds if seconds > 0 else 0.0
        return WIRE_BYTES * rate / 2**20, rate > 0.999 * sample_rate

    def receive(self, count: int) -> tuple[Samples, int | None] | None:
        if self._rx is None:
            self._start_receiving()
        samples = np.empty(count, np.complex64)
        result = self._device.readStream(self._rx, [samples], count, timeoutUs=_TIMEOUT_US)
        if result.ret < 0 and not self._closed:
            self._recover(result.ret)
        if result.ret <= 0:
            return None
        self._failures = 0
        return samples[: result.ret], result.timeNs if result.flags & _HAS_TIME else None

    def _recover(self, code: int) -> None:
        self._failures += 1
        overflow = code in (_OVERFLOW, _CORRUPT)
        if self._failures > _MAX_FAILURES:
            raise RadioError(f"{self.settings.name} delivers no samples (SoapySDR code {code}); check its cable")
        # After an overflow some devices time out for ever.
        reopen = not overflow and self._failures % _TIMEOUTS_TO_REOPEN == 0
        self.report_gap("overflows" if overflow else "timeouts")
        self.count_fault("reopened_streams", reopen)
        if reopen:
            self._start_receiving()

    def transmit(self, samples: Samples, time_ns: int, ends_burst: bool) -> int:
        flags = _HAS_TIME | (_END_BURST if ends_burst else 0)
        return self._device.writeStream(self._tx, [samples], len(samples), flags, time_ns, _TIMEOUT_US).ret

    def check_sent(self) -> None:
        codes = []
        for _ in range(_MOST_STATUSES):
            if (code := self._device.readStreamStatus(self._tx, timeoutUs=0).ret) not in (
                0,
                LATE,
                _UNDERFLOW,
                _CORRUPT,
            ):
                break
            codes.append(code)
        with self._news:
            # The device reports each frame of a late burst.
            self._counts["late_bursts"] += LATE in codes and not self._was_late
            self._counts["underflows"] += _UNDERFLOW in codes and self._tells_underflows
            # A frame that was lost on the way puts the rest of its burst early.
            self._counts["spilled_samples"] += sum(count for _, count in self._written) if _CORRUPT in codes else 0
        self._was_late = LATE in codes
        if _CORRUPT in codes:
            self._end_burst()

    def _await_burst(self) -> None:
        if self._rx is not None:
            super()._await_burst()

    def release(self) -> None:
        with suppress(RuntimeError):
            self._stop(self._tx)
        with suppress(RuntimeError):
            self._stop_receiving()
        self._device.close()
