"""The ADALM-Pluto through pyadi-iio.

Stock firmware has no timestamps, so both directions stream without pause and the count of samples is the
clock. The radio hears a burst of its own to learn the offset between the streams, again after any loss.
"""

from contextlib import suppress
from importlib import import_module
from typing import Any

import numpy as np

from ._keys import uniform
from ._probe import Probe
from .device import GAIN_TOLERANCE_DB, TUNING_TOLERANCE_HZ, DeviceRadio, RadioSettings, TransmitPermit
from .errors import RadioError
from .radio import Chunk

_INSTALL = (
    "Install libiio 0.x (Debian and Ubuntu: apt install libiio0; Windows: Analog Devices' libiio installer), "
    "then: pip install pyadi-iio==0.0.21 pylibiio==0.25"
)
# The FPGA's status register; writing a flag clears it.
_STATUS, _OVERFLOW, _UNDERFLOW = 0x80000088, 4, 1
_KERNEL_BUFFERS = 8
_PREFILL_BLOCKS = 4
# Opening buffers is slow, so samples lost in the first blocks are expected and do not matter.
_SETTLING_BLOCKS = 8
_MAX_PROBES, _PROBE_SPREAD_BLOCKS = 20, 8
_MAX_TIMEOUTS = 3
_LEAST_GAIN_DB = -89.75


def _connect(settings: RadioSettings) -> Any:
    try:
        adi = import_module("adi")
    except (ImportError, OSError, AttributeError, TypeError) as error:
        raise RadioError(f"pyadi-iio or libiio cannot be loaded ({error}). {_INSTALL}") from None
    try:
        return adi.Pluto(settings.address)
    except Exception as error:  # pyadi-iio raises no narrower type
        raise RadioError(
            f"{settings.name}: no Pluto answers at {settings.address} ({error}); check its cable and its address"
        ) from None


class PlutoRadio(DeviceRadio):
    def __init__(self, settings: RadioSettings, permit: TransmitPermit | None) -> None:
        super().__init__(settings, permit)
        self._sdr: Any = _connect(settings)
        self._blocks = self._probes = self._failed_probes = self._timeouts = self._last_sent = 0
        self._probe: Probe | None = None
        self._probe_at = 0
        self._aligned = self._tuned_to_send = False
        try:
            self._configure()
        except BaseException as error:
            self.close()
            if isinstance(error, OSError | ValueError | KeyError) and not hasattr(error, "exit_code"):
                raise RadioError(f"{settings.name} refused a setting: {error}; check it against the profile") from None
            raise

    def _configure(self) -> None:
        sdr, settings, carrier_hz = self._sdr, self.settings, int(self.settings.plan.carrier_hz)
        about = sdr.ctx.attrs
        self.readback |= {"model": about.get("hw_model"), "serial": about.get("hw_serial")}
        self.readback["firmware"] = about.get("fw_version")
        if settings.serial and settings.serial.lower() != str(about.get("hw_serial")).lower():
            raise RadioError(
                f"{settings.name}: the Pluto at {settings.address} has the serial {about.get('hw_serial')}, "
                f"not {settings.serial}; are two radios swapped?"
            )
        if self.transmits:
            self._tuned_to_send = True
            self._power_down(True)
        # A change of rate resets the gains, so it comes first.
        sdr.sample_rate = int(settings.sample_rate)
        self._accept_rate(float(sdr.sample_rate), 0.78, 1 / 6)
        sdr.rx_rf_bandwidth = bandwidth_hz = int(self.sample_rate)
        sdr.rx_lo = carrier_hz
        sdr.gain_control_mode_chan0 = "manual"
        sdr.rx_hardwaregain_chan0 = float(round(settings.rx_gain_db))
        self._expect("rx_bandwidth_hz", bandwidth_hz, sdr.rx_rf_bandwidth, 0.1 * bandwidth_hz)
        self._expect("rx_frequency_hz", carrier_hz, sdr.rx_lo, TUNING_TOLERANCE_HZ)
        self._expect("gain_mode", "manual", sdr.gain_control_mode_chan0)
        self._expect("rx_gain_db", settings.rx_gain_db, sdr.rx_hardwaregain_chan0, GAIN_TOLERANCE_DB)
        sdr.rx_buffer_size = self.max_chunk
        sdr._rxadc.set_kernel_buffers_count(_KERNEL_BUFFERS)
        if not self.transmits:
            return
        sdr.tx_hardwaregain_chan0 = _LEAST_GAIN_DB
        sdr.tx_rf_bandwidth = bandwidth_hz
        # Retuning makes the chip calibrate with a strong tone, so it is done only when needed, and is reported.
        self.readback["retuned"] = abs(sdr.tx_lo - carrier_hz) > TUNING_TOLERANCE_HZ
        if self.readback["retuned"]:
            sdr.tx_lo = carrier_hz
        self._expect("tx_bandwidth_hz", bandwidth_hz, sdr.tx_rf_bandwidth, 0.1 * bandwidth_hz)
        self._expect("tx_frequency_hz", carrier_hz, sdr.tx_lo, TUNING_TOLERANCE_HZ)
        sdr.tx_hardwaregain_chan0 = float(np.floor(4 * settings.tx_gain_db) / 4)
        self._expect_tx_gain(sdr.tx_hardwaregain_chan0)
        sdr.tx_cyclic_buffer = False
        sdr._txdac.set_kernel_buffers_count(_KERNEL_BUFFERS)
        self._power_down(False)

    def _power_down(self, off: bool) -> None:
        self._sdr._ctrl.find_channel("altvoltage1", True).attrs["powerdown"].value = str(int(off))

    @property
    def ready(self) -> bool:
        timed = self._aligned and self._fed <= self._newest + self.lead
        return not self._closed and self._blocks > _SETTLING_BLOCKS and (timed or not self.transmits)

    def read(self) -> Chunk:
        self._check_open()
        try:
            chunk = self._exchange()
        except OSError as error:
            self._timeouts += 1
            self._counts["timeouts"] += 1
            if self._timeouts >= _MAX_TIMEOUTS:
                raise RadioError(f"{self.settings.name} stopped answering ({error}); check its cable") from None
            return self._start_over()
        self._timeouts = 0
        return chunk

    def _exchange(self) -> Chunk:
        samples = self._sdr.rx().astype(np.complex64)
        samples *= np.float32(1 / 2048)
        self._blocks += 1
        # The flags are read before the next block is pushed: after an underflow it would go out late.
        overflow, underflow = self._take_flags() if self._blocks >= _SETTLING_BLOCKS else (False, False)
        if self._blocks > _SETTLING_BLOCKS and (overflow or underflow):
            self._counts.update(overflows=int(overflow), underflows=int(underflow))
            self._counts["spilled_samples"] += self._last_sent * underflow
            return self._start_over()
        chunk = Chunk(self._newest, samples)
        self._newest += len(samples)
        if self._aligned:
            while self._fed + self.max_chunk <= self._newest + self.lead:
                self._push()
        elif self.transmits:
            self._align(chunk)
        return chunk

    def _take_flags(self) -> tuple[bool, bool]:
        def take(device: Any, mask: int) -> bool:
            if flagged := bool(device.reg_read(_STATUS) & mask):
                device.reg_write(_STATUS, mask)
            return flagged

        return take(self._sdr._rxadc, _OVERFLOW), self.transmits and take(self._sdr._txdac, _UNDERFLOW)

    def _align(self, chunk: Chunk) -> None:
        """Until the offset is known, ``_fed`` is only a guess, and one block goes out for each that comes in."""
        if self._blocks == 1:
            self._fed = self._newest
            for _ in range(_PREFILL_BLOCKS - 1):
                self._push()
        if self._probe:
            heard_at = self._probe.find(chunk.index, chunk.samples)
            if heard_at is not None:
                self.readback["stream_offset_samples"] = heard_at - self._probe_at
                self._fed += heard_at - self._probe_at
                self._aligned, self._probe, self._failed_probes = True, None, 0
            elif self._newest > self._probe_at + 3 * len(self._probe.samples) + 2 * _KERNEL_BUFFERS * self.max_chunk:
                self._probe, self._failed_probes = None, self._failed_probes + 1
        elif self._failed_probes >= _MAX_PROBES:
            raise RadioError(
                f"{self.settings.name} does not hear its own transmitter, so it cannot time its bursts; "
                "raise tx_gain_db or rx_gain_db, and check that both of its ports are connected"
            )
        elif self._blocks >= _SETTLING_BLOCKS:
            self._probes += 1
            self._probe = Probe(self.settings.plan, self.sample_rate, self.settings.name, self._probes)
            # Radios that start together would drown each other's probes at every try.
            spread = _PROBE_SPREAD_BLOCKS * min(1 + self._failed_probes, 4) * self.max_chunk
            self._probe_at = self._fed + int(uniform(self._probes, "wait", self.settings.name) * spread)
            self._bursts.append((self._probe_at, self._probe.samples))
        self._push()

    def _push(self) -> None:
        """Always one whole block: the device sends only full buffers, and the first fixes their length."""
        block = self._mix(self._fed, self._fed + self.max_chunk)
        self._last_sent = 0 if block is None else int(np.count_nonzero(block))
        # +32768 would wrap.
        self._sdr.tx(np.zeros(self.max_chunk, np.complex64) if block is None else np.rint(block * np.float32(32767)))

    def _start_over(self) -> Chunk:
        self._destroy_buffers()
        self._bursts, self._probe, self._aligned, self._blocks, self._last_sent = [], None, False, 0, 0
        self._counts["resyncs"] += 1
        return Chunk(self._newest, np.empty(0, np.complex64), resync=True)

    def _destroy_buffers(self) -> None:
        self._sdr.tx_destroy_buffer()
        self._sdr.rx_destroy_buffer()

    def close(self) -> None:
        if self._closed:
            return
        super().close()
        # Buffers that outlive their device crash the process.
        self._destroy_buffers()
        if self._tuned_to_send:
            with suppress(OSError):
                self._sdr.tx_hardwaregain_chan0 = _LEAST_GAIN_DB
                self._power_down(True)
        del self._sdr
