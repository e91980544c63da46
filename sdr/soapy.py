"""USRPs, and any other SoapySDR device with hardware time: timestamps in, timed bursts out."""

from contextlib import suppress
from importlib import import_module
from time import sleep
from typing import Any

import numpy as np

from .bands import Samples
from .device import GAIN_TOLERANCE_DB, TUNING_TOLERANCE_HZ, DeviceRadio, RadioSettings, TransmitPermit
from .errors import RadioError
from .radio import Chunk

_INSTALL = (
    "SoapySDR is not on PyPI. Debian and Ubuntu: apt install python3-soapysdr soapysdr-module-uhd, and make the "
    "virtual environment with --system-site-packages. Elsewhere: conda install -c conda-forge soapysdr-module-uhd"
)
_TX, _RX = 0, 1
_END_BURST, _HAS_TIME = 2, 4
_TIMEOUT, _CORRUPT, _OVERFLOW, _LATE, _UNDERFLOW = -1, -3, -4, -6, -7
_TIMEOUT_US = 100_000
_TIMEOUTS_TO_REOPEN, _MAX_FAILURES = 2, 30
# Silence before each burst, while the transmit chain switches on.
_PAD_S = 50e-6
_LOCK_TRIES = 20


def _connect(settings: RadioSettings) -> Any:
    try:
        binding = import_module("SoapySDR")
    except ImportError as error:
        raise RadioError(f"the SoapySDR binding cannot be loaded ({error}). {_INSTALL}") from None
    try:
        # A string, because a dict fails on some builds.
        return binding.Device(settings.address)
    except RuntimeError as error:
        raise RadioError(
            f"{settings.name}: SoapySDR finds no device for {settings.address} ({error}); "
            "check its cable and serial, and that the driver's module is installed"
        ) from None


class SoapyRadio(DeviceRadio):
    def __init__(self, settings: RadioSettings, permit: TransmitPermit | None) -> None:
        super().__init__(settings, permit)
        self._device = _connect(settings)
        self._rx = self._tx = None
        # A timestamp and the counter's value at it.
        self._anchor: tuple[int, int] | None = None
        self._failures = self._last_sent = 0
        self._in_burst = self._gap_expected = self._must_resync = False
        try:
            self._configure()
        except BaseException as error:
            self.close()
            if isinstance(error, RuntimeError) and not isinstance(error, RadioError):
                raise RadioError(f"{settings.name} refused a setting: {error}") from None
            raise

    def _configure(self) -> None:
        device, settings = self._device, self.settings
        about = dict(device.getHardwareInfo())
        self.readback |= {"model": device.getHardwareKey(), "serial": about.get("mboard_serial", about.get("serial"))}
        self.readback["firmware"] = about.get("fw_version", about.get("version"))
        if not device.hasHardwareTime():
            raise RadioError(f"{settings.name} has no hardware time, so it cannot keep to slots through SoapySDR")
        self._choose_sources()
        device.setSampleRate(_RX, 0, float(settings.sample_rate))
        if self.transmits:
            device.setSampleRate(_TX, 0, float(device.getSampleRate(_RX, 0)))
        self._accept_rate(device.getSampleRate(_RX, 0), 0.7, 0.2)
        self._pad = max(round(_PAD_S * self.sample_rate), 1)
        if device.hasGainMode(_RX, 0):
            device.setGainMode(_RX, 0, False)
            self._expect("gain_mode", "manual", "automatic" if device.getGainMode(_RX, 0) else "manual")
        self._tune(_RX, "rx", settings.rx_antenna)
        device.setGain(_RX, 0, float(settings.rx_gain_db))
        self._expect("rx_gain_db", settings.rx_gain_db, device.getGain(_RX, 0), GAIN_TOLERANCE_DB)
        if self.transmits:
            self._expect("tx_sample_rate", self.sample_rate, device.getSampleRate(_TX, 0), 1e-9 * self.sample_rate)
            self._tx = device.setupStream(_TX, "CF32", [0])
            device.setGain(_TX, 0, device.getGainRange(_TX, 0).minimum())
            self._tune(_TX, "tx", settings.tx_antenna)
            device.setGain(_TX, 0, float(settings.tx_gain_db))
            self._expect_tx_gain(device.getGain(_TX, 0))
            device.activateStream(self._tx)
        # Changing a rate or a source loses the time, so it is set last.
        try:
            device.setHardwareTime(0, "UNKNOWN_PPS" if settings.pps else "")
        except RuntimeError as error:
            mend = "; check the PPS cable, or set pps = false" if settings.pps else ""
            raise RadioError(f"{settings.name} could not set its time ({error}){mend}") from None
        self._start_receiving()

    def _choose_sources(self) -> None:
        device, settings = self._device, self.settings
        if settings.clock != "internal" or device.listClockSources():
            device.setClockSource(settings.clock)
            self._expect("clock", settings.clock, device.getClockSource())
        if settings.pps:
            source = "gpsdo" if settings.clock == "gpsdo" else "external"
            device.setTimeSource(source)
            self._expect("time_source", source, device.getTimeSource())
        if settings.clock == "internal" or "ref_locked" not in device.listSensors():
            return
        for _ in range(_LOCK_TRIES):
            if device.readSensor("ref_locked").lower() == "true":
                self.readback["ref_locked"] = True
                return
            sleep(0.1)
        raise RadioError(
            f"{settings.name} does not lock to its {settings.clock} reference; check the 10 MHz cable, "
            'or set clock = "internal"'
        )

    def _tune(self, direction: int, prefix: str, antenna: str | None) -> None:
        device, carrier_hz = self._device, self.settings.plan.carrier_hz
        device.setFrequency(direction, 0, float(carrier_hz))
        self._expect(f"{prefix}_frequency_hz", carrier_hz, device.getFrequency(direction, 0), TUNING_TOLERANCE_HZ)
        self.readback[f"{prefix}_antennas"] = list(device.listAntennas(direction, 0))
        if antenna:
            device.setAntenna(direction, 0, antenna)
        found = device.getAntenna(direction, 0)
        self._expect(f"{prefix}_antenna", antenna or found, found)

    def _start_receiving(self) -> None:
        self._stop(self._rx)
        self._rx = self._device.setupStream(_RX, "CF32", [0])
        self._device.activateStream(self._rx)

    def _stop(self, stream: Any) -> None:
        if stream is not None:
            with suppress(RuntimeError):
                self._device.deactivateStream(stream)
                self._device.closeStream(stream)

    @property
    def ready(self) -> bool:
        return not self._closed and self._anchor is not None

    def read(self) -> Chunk:
        self._check_open()
        try:
            return self._exchange()
        except RadioError:
            raise
        except RuntimeError as error:
            raise RadioError(f"{self.settings.name} stopped answering ({error}); check its cable") from None

    def _exchange(self) -> Chunk:
        samples = np.empty(self.max_chunk, np.complex64)
        result = self._device.readStream(self._rx, [samples], self.max_chunk, timeoutUs=_TIMEOUT_US)
        if result.ret <= 0:
            self._recover(result.ret)
            return self._nothing()
        index = self._place(result.timeNs if result.flags & _HAS_TIME else None)
        gap, self._newest = index - self._newest, index + result.ret
        self._counts["lost_samples"] += gap
        self._failures, self._gap_expected = 0, False
        if self._tx is not None:
            self._hear_status()
        resync, self._must_resync = self._must_resync, False
        if resync:
            self._counts["resyncs"] += 1
            self._bursts = []
        if self._tx is not None:
            self._feed()
        return Chunk(index, samples[: result.ret], gap, resync)

    def _recover(self, code: int) -> None:
        self._failures += 1
        self._gap_expected = True
        self._counts["overflows" if code in (_OVERFLOW, _CORRUPT) else "timeouts"] += 1
        if self._failures > _MAX_FAILURES:
            raise RadioError(f"{self.settings.name} delivers no samples (SoapySDR code {code}); check its cable")
        if code not in (_OVERFLOW, _CORRUPT) and self._failures % _TIMEOUTS_TO_REOPEN == 0:
            # After an overflow some devices time out for ever.
            self._counts["reopened_streams"] += 1
            self._start_receiving()

    def _place(self, time_ns: int | None) -> int:
        """The counter at the first sample just read."""
        if time_ns is None:
            if self._anchor is None or self._gap_expected:
                raise RadioError(f"{self.settings.name} gives samples without timestamps, so it cannot keep to slots")
            return self._newest
        if self._anchor is not None:
            index = self._anchor[1] + round((time_ns - self._anchor[0]) * self.sample_rate / 1e9)
            if abs(index - self._newest) <= 1:
                return self._newest
            if self._gap_expected and 0 < index - self._newest < 10 * self.sample_rate:
                return index
            self._must_resync = True
        self._anchor = time_ns, self._newest
        return self._newest

    def _hear_status(self) -> None:
        for _ in range(16):
            code = self._device.readStreamStatus(self._tx, timeoutUs=0).ret
            if code == _LATE:
                self._counts["late_bursts"] += 1
            elif code in (_UNDERFLOW, _CORRUPT):
                # After either, the rest of the burst is out of place, perhaps outside its slot.
                self._counts.update(underflows=1, spilled_samples=self._last_sent)
                self._must_resync, self._last_sent = True, 0
            elif code != 0:
                return

    def _feed(self) -> None:
        """Hands over the next stretch. The end of a burst goes with its last samples, or the device underflows."""
        first, end = self._fed, self._newest + self.lead - self._pad
        if first < self._newest + self.lead // 4:
            late = [burst for burst in self._bursts if burst[0] < end]
            self._counts["late_bursts"] += len(late)
            self._bursts = [burst for burst in self._bursts if burst[0] >= end]
            first = end
        block = self._mix(first, end)
        goes_on = any(index < end + self._pad for index, _ in self._bursts)
        if block is None and (goes_on or self._in_burst):
            block = np.zeros(max(end - first, 1), np.complex64)
        if block is not None:
            self._write(block, first, goes_on)

    def _write(self, block: Samples, index: int, goes_on: bool) -> None:
        assert self._anchor is not None
        time_ns = self._anchor[0] + round((index - self._anchor[1]) * 1e9 / self.sample_rate)
        self._last_sent = int(np.count_nonzero(block))
        while len(block):
            flags = (0 if self._in_burst else _HAS_TIME) | (0 if goes_on else _END_BURST)
            count = self._device.writeStream(self._tx, [block], len(block), flags, time_ns, _TIMEOUT_US).ret
            if count <= 0:
                self._counts["timeouts"] += 1
                self._must_resync = True
                return
            block, self._in_burst = block[count:], True
        self._in_burst = goes_on

    def close(self) -> None:
        if self._closed:
            return
        super().close()
        if self._tx is not None:
            with suppress(RuntimeError):
                self._device.setGain(_TX, 0, self._device.getGainRange(_TX, 0).minimum())
                if self._in_burst:
                    self._write(np.zeros(1, np.complex64), self._fed, goes_on=False)
        self._stop(self._tx)
        self._stop(self._rx)
        with suppress(RuntimeError):
            self._device.close()
