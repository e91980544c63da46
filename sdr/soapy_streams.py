"""A SoapySDR device's two streams: timestamps in, timed bursts out."""

import logging
import re
import time
from collections import deque
from contextlib import suppress
from typing import Any

import numpy as np

from .bands import Samples
from .device import RadioSettings, TransmitPermit
from .errors import RadioError
from .streaming import WIRE_BYTES, StreamedRadio

TX, RX = 0, 1
_END_BURST, _HAS_TIME = 2, 4
_CORRUPT, _OVERFLOW, _LATE, _UNDERFLOW = -3, -4, -6, -7
_TIMEOUT_US = 100_000
_TIMEOUTS_TO_REOPEN, _MAX_FAILURES = 2, 30
# Silence before each burst, while the transmit chain switches on.
_PAD_S = 50e-6
# srsRAN's calibration at 1.92 MS/s.
_B2XX_DELAY_S = 30e-6
_TRIAL_S, _TRIAL_SAMPLES = 0.5, 1 << 15
_MOST_STATUSES = 256
# Twice what the device holds.
_KEPT_WRITES = 16

_log = logging.getLogger(__name__)


class SoapyStreams(StreamedRadio):
    def __init__(self, settings: RadioSettings, permit: TransmitPermit | None, device: Any) -> None:
        super().__init__(settings, permit)
        self._device = device
        self._rx = self._tx = None
        # A timestamp and the counter's value at it.
        self._anchor: tuple[int, int] | None = None
        self._failures = 0
        # When each recent write ends by the device's clock, and how many of its samples were not silence.
        self._written: deque[tuple[int, int]] = deque(maxlen=_KEPT_WRITES)
        self._gap_expected = self._was_late = False
        # Where the open burst goes on, and that sample's time, if there is one.
        self._open_at: tuple[int, int] | None = None

    @property
    def tx_delay_s(self) -> float:
        if self.settings.tx_delay_s is not None:
            return self.settings.tx_delay_s
        return _B2XX_DELAY_S if re.search(r"\bB2\d\d", str(self.readback.get("model"))) else 0.0

    @property
    def _pad(self) -> int:
        return max(round(_PAD_S * self.sample_rate), 1)

    def _horizon(self) -> int:
        return self._fed + self._pad

    def _start_receiving(self) -> None:
        with suppress(RuntimeError):
            self._stop_receiving()
        self._rx = self._device.setupStream(RX, "CF32", [0])
        self._device.activateStream(self._rx)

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

    def _fetch(self) -> None:
        if self._rx is None:
            self._start_receiving()
        samples = np.empty(self.max_chunk, np.complex64)
        result = self._device.readStream(self._rx, [samples], self.max_chunk, timeoutUs=_TIMEOUT_US)
        if result.ret < 0:
            self._recover(result.ret)
        if result.ret <= 0:
            return
        with self._news:
            index, resync = self._place(result.timeNs if result.flags & _HAS_TIME else None)
            self._put(index, samples[: result.ret], resync)
        self._failures, self._gap_expected = 0, False
        if resync:
            _log.info("%s lost count of its samples: its clock jumped.", self.settings.name)

    def _recover(self, code: int) -> None:
        self._failures += 1
        self._gap_expected, overflow = True, code in (_OVERFLOW, _CORRUPT)
        if self._failures > _MAX_FAILURES:
            raise RadioError(f"{self.settings.name} delivers no samples (SoapySDR code {code}); check its cable")
        # After an overflow some devices time out for ever.
        reopen = not overflow and self._failures % _TIMEOUTS_TO_REOPEN == 0
        with self._news:
            self._counts["overflows" if overflow else "timeouts"] += 1
            self._counts["reopened_streams"] += reopen
        if reopen:
            self._start_receiving()

    def _place(self, time_ns: int | None) -> tuple[int, bool]:
        """The counter at the first sample just read, and whether an unknown time passed before it."""
        if time_ns is None:
            if self._anchor is None or self._gap_expected:
                raise RadioError(f"{self.settings.name} gives samples without timestamps, so it cannot keep to slots")
            return self._arrived, False
        if self._anchor is not None:
            index = self._anchor[1] + round((time_ns - self._anchor[0]) * self.sample_rate / 1e9)
            if abs(index - self._arrived) <= 1:
                return self._arrived, False
            if self._gap_expected and 0 < index - self._arrived < 10 * self.sample_rate:
                return index, False
        jumped, self._anchor = self._anchor is not None, (time_ns, self._arrived)
        return self._arrived, jumped

    def _wanted_at(self) -> int | None:
        return None if self._anchor is None else self._fed + self.max_chunk // 2 - self._feed_lead

    def _feed(self) -> None:
        """Hands over the next stretch. The end of a burst goes with its last samples, or the device underflows."""
        with self._news:
            assert self._anchor is not None
            present = self._present()
            first, end = self._fed, present + self._feed_lead + (0 if self.lockstep else self.max_chunk // 2)
            if first < present + self._pad:
                first = end
                self._drop_bursts_before(end + self._pad)
            block = self._mix(first, end)
            goes_on = any(index < end + self._pad for index, _ in self._bursts)
            seconds = (first - self._anchor[1]) / self.sample_rate - self.tx_delay_s
            time_ns = self._anchor[0] + round(1e9 * seconds)
        # Within a burst the device takes no notice of the time, so only what adjoins may follow.
        if self._open_at and abs(self._open_at[1] - time_ns) > 1e9 / self.sample_rate:
            self._end_burst()
        if block is None and first < end and (goes_on or self._open_at):
            block = np.zeros(end - first, np.complex64)
        if block is not None:
            self._write(block, first, time_ns, goes_on)
        self._hear_status()

    def _write(self, block: Samples, index: int, time_ns: int, goes_on: bool) -> bool:
        """Every piece is stamped: after a late one was dropped, one without a time would go out at once."""
        self._written.append((time_ns + round(1e9 * len(block) / self.sample_rate), int(np.count_nonzero(block))))
        flags, done = _HAS_TIME | (0 if goes_on else _END_BURST), 0
        while done < len(block):
            stamp, rest = time_ns + round(1e9 * done / self.sample_rate), block[done:]
            count = self._device.writeStream(self._tx, [rest], len(rest), flags, stamp, _TIMEOUT_US).ret
            with self._news:
                self._moved += max(count, 0)
                self._counts["timeouts"] += count <= 0
            if count <= 0:
                return False
            done += count
            self._open_at = index + done, time_ns + round(1e9 * done / self.sample_rate)
        self._open_at = self._open_at if goes_on else None
        return True

    def _end_burst(self) -> None:
        if self._open_at and not self._write(np.zeros(1, np.complex64), *self._open_at, goes_on=False):
            raise RuntimeError("it takes no more samples")

    def _hear_status(self) -> None:
        codes = []
        for _ in range(_MOST_STATUSES):
            if (code := self._device.readStreamStatus(self._tx, timeoutUs=0).ret) not in (
                0,
                _LATE,
                _UNDERFLOW,
                _CORRUPT,
            ):
                break
            codes.append(code)
        with self._news:
            # The device reports each frame of a late burst.
            self._counts["late_bursts"] += _LATE in codes and not self._was_late
            self._counts["underflows"] += _UNDERFLOW in codes
            # A frame that was lost on the way puts the rest of its burst early.
            self._counts["spilled_samples"] += sum(count for _, count in self._written) if _CORRUPT in codes else 0
        self._was_late = _LATE in codes
        if _CORRUPT in codes:
            self._end_burst()

    def _await_threads(self) -> None:
        """Every call into the library times out."""
        self._join(0.6)

    def _await_burst(self) -> None:
        """What the device already holds cannot be called back. The received timestamps tell when it has gone."""
        if not self._written or self._rx is None or not self._join(0):
            return
        samples, until = np.empty(self.max_chunk, np.complex64), time.monotonic() + self.settings.turnaround_s + 0.3
        while time.monotonic() < until:
            result = self._device.readStream(self._rx, [samples], len(samples), timeoutUs=_TIMEOUT_US)
            if result.ret > 0 and result.timeNs > self._written[-1][0] + 1e9 * self.tx_delay_s:
                return

    def _close_device(self) -> None:
        if not self._join(5.0):
            raise TimeoutError("a transfer does not end")
        with suppress(RuntimeError):
            self._stop(self._tx)
        with suppress(RuntimeError):
            self._stop_receiving()
        self._device.close()
