"""A Pluto's two streams of samples.

Stock firmware has no timestamps, so both run without pause and the count of received samples is the clock. The
radio hears a probe of its own to learn the offset between them. An underflow shifts that offset, and it is learnt
again; an overflow breaks the count itself. A request that fails or times out is the end of the connection.
"""

import errno
import logging
import math
import threading
import time
from abc import abstractmethod
from collections.abc import Callable
from importlib import import_module
from statistics import median
from typing import Any

import numpy as np

from .._keys import uniform
from ..bands import Samples
from ..device import RadioSettings, TransmitPermit
from ..errors import RadioError, TakenError
from ..radio import Chunk, mix
from .probe import Probe
from .streaming import WIRE_BYTES, Driver

# The FPGA's status register; writing a flag clears it. Reading it costs two round trips.
_STATUS, _OVERFLOW, _UNDERFLOW = 0x80000088, 4, 1
_FLAGS_EVERY_S = 0.1
# A host may stall this long without losing count, if the kernel's most buffers reach that far.
_RECEIVE_QUEUE_S, _MOST_BUFFERS, _TRANSMIT_BUFFERS = 0.4, 64, 12
_MAX_PROBES, _PROBE_SPREAD_BLOCKS = 20, 8
_OPENING_BLOCKS = 2
_TRIAL_SAMPLES, _TRIAL_BUFFERS = 1 << 16, 4
# The link and the converters hide about this share of the lead, with a block on its way.
_SAFE_SHARE = 0.45
_BUSY_S = 1.0

_log = logging.getLogger(__name__)


def _take_flag(device: Any, mask: int) -> bool:
    if flagged := bool(device.reg_read(_STATUS) & mask):
        device.reg_write(_STATUS, mask)
    return flagged


class PlutoStreams(Driver):
    def __init__(self, settings: RadioSettings, permit: TransmitPermit | None, sdr: Any) -> None:
        super().__init__(settings, permit)
        self._sdr: Any = sdr
        self._rx = self._tx = None
        # Whether each reply on the control connection is known to answer its own request.
        self._in_step = True
        self._overflow_seen = self._underflow_seen = self._ran_low = False
        self._stopped = threading.Event()
        # In lock-step the flags are looked at by the count of samples, as often as a real device's.
        self._look_at = 0.0
        # Samples of bursts: taken to be pushed, pushed, and known to have gone into an unbroken stream.
        self._taken = self._pushed = self._confirmed = 0
        # Whether the offset is known; whether it has been since the count began; whether the stream must start again.
        self._aligned = self._timed = self._spoilt = self._hurrying = False
        # Until the offset is known, ``_fed`` and the places of the probes are only a guess.
        self._probes: list[tuple[int, Probe]] = []
        self._unsent_probes: list[tuple[int, Samples]] = []
        self._probes_made = self._tries = self._next_probe_at = 0

    @property
    def ready(self) -> bool:
        return super().ready and (not self.transmits or (self._aligned and self._fed <= self._newest + self.lead))

    def _accepting(self) -> bool:
        """While it learns its offset again a burst waits, and is dropped if its time comes first."""
        return self.transmits and self._timed and super().ready

    @abstractmethod
    def _check_tuning(self) -> None:
        """Raises if another program has changed it."""

    def _claim(self, device: Any) -> object:
        """Gives a cyclic buffer, which is refused while anybody streams. Programs may share an ordinary one."""
        until = time.monotonic() + _BUSY_S
        while True:
            try:
                return self._open_buffer(device, 1024, _TRIAL_BUFFERS, cyclic=True)
            except OSError as error:
                # What a kernel without cyclic buffers answers, once the device has been found free.
                if error.errno == errno.EPERM:
                    return None
                if error.errno != errno.EBUSY:
                    raise
                if time.monotonic() > until:
                    raise RadioError(f"{self.settings.name} is busy: close the program that streams from it") from None
                time.sleep(0.05)

    def _open_buffer(self, device: Any, samples: int, count: int, cyclic: bool = False) -> Any:
        for name in ("voltage0", "voltage1"):
            device.find_channel(name, device is self._sdr._txdac).enabled = True
        device.set_kernel_buffers_count(count)
        buffer = import_module("iio").Buffer(device, samples, cyclic)
        # A buffer that outlives its context crashes the process.
        buffer.context = self._sdr.ctx
        return buffer

    def _measure_link(self) -> float:
        """Lets samples pile up in the device, and times their fetching. Gives MiB/s."""

        def timed(request: Any) -> float:
            began = time.perf_counter()
            request()
            return time.perf_counter() - began

        trips_s = [timed(lambda: self._sdr._ctrl.attrs["calib_mode"].value) for _ in range(15)]
        buffer = self._open_buffer(self._sdr._rxadc, _TRIAL_SAMPLES, _TRIAL_BUFFERS)
        try:
            buffer.refill()
            time.sleep(_TRIAL_BUFFERS * _TRIAL_SAMPLES / self.sample_rate)
            fetch_s = min(timed(buffer.refill) for _ in range(_TRIAL_BUFFERS))
        finally:
            del buffer
        self.readback["round_trip_ms"] = round(1e3 * median(trips_s), 2)
        crossing_s = max(fetch_s - min(trips_s), fetch_s / 2)
        self.readback["link_mib_s"] = mib_s = round(WIRE_BYTES * _TRIAL_SAMPLES / 2**20 / crossing_s, 1)
        return mib_s

    @property
    def _receive_buffers(self) -> int:
        return min(max(math.ceil(_RECEIVE_QUEUE_S * self.sample_rate / self.max_chunk), 4), _MOST_BUFFERS)

    @property
    def _probe_patience(self) -> int:
        """A probe that is not heard by then was drowned: the guess is out by no more than what the device holds."""
        return (self._receive_buffers + _TRANSMIT_BUFFERS + 4) * self.max_chunk

    def _loops(self) -> dict[str, Callable[[], None]]:
        return super()._loops() | ({} if self.lockstep else {"flags": self._watch_flags})

    def _watch_flags(self) -> None:
        """In a thread of its own, so that neither stream waits for the round trips."""
        while not self._stopped.wait(_FLAGS_EVERY_S) and not self._closed:
            self._look_at_flags()

    def _look_at_flags(self) -> None:
        """Each stream's own thread clears its flag."""
        self._check_tuning()
        self._overflow_seen |= bool(self._sdr._rxadc.reg_read(_STATUS) & _OVERFLOW)
        if self._tx is not None:
            pushed = self._pushed
            if self._sdr._txdac.reg_read(_STATUS) & _UNDERFLOW:
                self._underflow_seen = True
            else:
                self._confirmed = max(self._confirmed, pushed)

    def _fail(self, error: BaseException) -> None:
        cancelled = self._stopped.is_set() and threading.current_thread().name != "flags"
        self._in_step &= isinstance(error, TakenError) or cancelled
        super()._fail(error)

    def _fetch(self) -> None:
        adc, fresh = self._sdr._rxadc, self._rx is None
        self._rx = self._rx or self._open_buffer(adc, self.max_chunk, self._receive_buffers)
        self._rx.refill()
        samples = np.frombuffer(self._rx.read(), "<i2") * np.float32(1 / 2048)
        if self.lockstep and self._arrived >= self._look_at:
            self._look_at = self._arrived + _FLAGS_EVERY_S * self.sample_rate
            self._look_at_flags()
        if fresh or self._overflow_seen:
            self._overflow_seen = False
            # The converter ran while no buffer was there, so a fresh stream's flag means nothing.
            if _take_flag(adc, _OVERFLOW) and not fresh:
                self._lose_count()
                return
        self._put(self._arrived, samples.view(np.complex64))

    def _lose_count(self) -> None:
        _log.info("%s lost count of its samples, and starts again: its receive queue overflowed.", self.settings.name)
        self._rx = None
        with self._news:
            self._counts["overflows"] += 1
            self._lose_offset()
            self._timed, self._spoilt = False, self._tx is not None
            self._put(self._arrived, np.empty(0, np.complex64), resync=True)

    def _lose_offset(self) -> None:
        self._aligned, self._probes, self._unsent_probes, self._tries = False, [], [], 0
        self._next_probe_at = 0

    def _wanted_at(self) -> int | None:
        if self._spoilt:
            return 0
        if self._tx is None:
            return 0 if self._pace.position() else None
        # In lock-step no clock tells how stale the guess is, and more blocks would only queue up behind the probe.
        pause = self._probe_patience if self.lockstep and self._hurrying else 0
        return self._fed + self.max_chunk - self._feed_lead + pause

    def _feed(self) -> None:
        if self._tx is None and not self._spoilt:
            self._begin_sending()
        elif self._in_doubt() and self._underflowed():
            self._tx = None
        else:
            self._push()

    def _in_doubt(self) -> bool:
        """After an underflow a burst would go out late. Only a queue that never ran low vouches that there was none,
        and in lock-step no clock tells how low it ran."""
        with self._news:
            self._ran_low |= self.lockstep or self._fed - self._present() < _SAFE_SHARE * self._feed_lead
            bursting = any(index < self._fed + self.max_chunk for index, _ in self._bursts)
            return self._spoilt or self._underflow_seen or (self._ran_low and bursting)

    def _underflowed(self) -> bool:
        self._underflow_seen, self._ran_low, confirmed = False, False, self._confirmed
        underflow = _take_flag(self._sdr._txdac, _UNDERFLOW)
        with self._news:
            broken, self._spoilt, self._confirmed = underflow or self._spoilt, False, self._taken
            if underflow:
                self._counts["underflows"] += 1
                self._counts["spilled_samples"] += self._taken - confirmed
                _log.info("%s starts its transmit stream again: it ran dry.", self.settings.name)
                if self._aligned:
                    self._drop_bursts_before(self._fed)
                self._lose_offset()
            return broken

    def _begin_sending(self) -> None:
        """A radio that has a network to get back to probes at once, unless that has just failed."""
        hurrying = self._timed and not self._hurrying
        probe = self._new_probe() if hurrying else None
        buffer = self._open_buffer(self._sdr._txdac, self.max_chunk, _TRANSMIT_BUFFERS)
        with self._news:
            first = self._present()
        for _ in range(_OPENING_BLOCKS):
            buffer.write(bytearray(WIRE_BYTES * self.max_chunk))
            buffer.push()
        # The converter ran while no buffer was there.
        _take_flag(self._sdr._txdac, _UNDERFLOW)
        with self._news:
            self._lose_offset()
            self._tx, self._fed, self._hurrying = buffer, first + _OPENING_BLOCKS * self.max_chunk, hurrying
            if probe:
                self._add_probe(probe, 0)
        while self._fed < first + self._feed_lead + _OPENING_BLOCKS * self.max_chunk and not self._aligned:
            self._push()

    def _push(self) -> None:
        """Always one whole block: the device sends only full buffers."""
        with self._news:
            first, end = self._fed, self._fed + self.max_chunk
            if self._aligned:
                block = self._mix(first, end)
                self._taken += 0 if block is None else int(np.count_nonzero(block))
            else:
                self._fed, block = end, mix(self._unsent_probes, first, end)
            self._moved += self.max_chunk
        if block is None:
            data = bytearray(WIRE_BYTES * self.max_chunk)
        else:
            # +32768 would wrap.
            data = bytearray(np.rint(block.view(np.float32) * np.float32(32767)).astype("<i2"))
        assert self._tx is not None
        self._tx.write(data)
        self._tx.push()
        self._pushed = self._taken

    def _examine(self, chunk: Chunk) -> None:
        # Another thread may close the radio meanwhile.
        if self._aligned or not self.transmits or not len(chunk.samples) or (sdr := self._sdr) is None:
            return
        probes = self._probes
        offsets = [found - at for at, probe in probes if (found := probe.find(chunk.index, chunk.samples)) is not None]
        # The host that let its transmitter run dry may have lost received samples too, and its roles' time with them.
        if offsets and (self._overflow_seen or sdr._rxadc.reg_read(_STATUS) & _OVERFLOW):
            self._overflow_seen = True
            return
        patience = self._probe_patience
        wanted = (
            not offsets
            and not (self.lockstep and self._hurrying)
            and self._tries < _MAX_PROBES
            and self._newest >= self._next_probe_at
        )
        probe = self._new_probe() if wanted else None
        with self._news:
            if probes is not self._probes or self._tx is None or self._spoilt or self._unread_resyncs:
                return
            probes[:] = [(at, one) for at, one in probes if self._newest < at + 3 * len(one.samples) + patience]
            if offsets:
                self._align(offsets[0])
            elif probe:
                # Radios that start together would drown each other's probes at every try.
                spread = _PROBE_SPREAD_BLOCKS * min(1 + self._tries, 4) * self.max_chunk
                self._add_probe(probe, int(uniform(self._probes_made, "wait", self.settings.name) * spread))
            elif not probes and self._tries >= _MAX_PROBES:
                raise RadioError(
                    f"{self.settings.name} does not hear its own transmitter, so it cannot time its bursts; "
                    "raise tx_gain_db or rx_gain_db, and check that both of its ports are connected"
                )

    def _new_probe(self) -> Probe:
        return Probe(self.settings.plan, self.sample_rate, self.settings.name, self._probes_made)

    def _add_probe(self, probe: Probe, delay: int) -> None:
        at = self._fed + delay
        self._probes.append((at, probe))
        self._unsent_probes.append((at, probe.samples))
        self._probes_made, self._tries = self._probes_made + 1, self._tries + 1
        self._next_probe_at = at + 3 * len(probe.samples) + 2 * self.max_chunk

    def _align(self, offset: int) -> None:
        self.readback["stream_offset_samples"] = offset
        self._fed += offset
        self._drop_bursts_before(self._fed)
        self._lose_offset()
        self._aligned, self._timed, self._hurrying = True, True, False
        self._wake()

    def _end_streams(self) -> bool:
        """Whether their threads have ended."""
        self._stopped.set()
        if not self._join(0.1):
            for buffer in (self._rx, self._tx):
                if buffer:
                    buffer.cancel()
        if ended := self._join(2.0):
            self._rx = self._tx = None
            # Its traceback holds a buffer too.
            self._error = self._error and RadioError(str(self._error))
        return ended

    def _close_streams(self) -> None:
        if not self._end_streams():
            self._in_step = False
            raise TimeoutError("a transfer does not end")
