"""Drivers for SoapySDR modules that behave unlike SoapyUHD. They follow those modules' source, and have met no device.

Read in: LimeSuite 1851b85 (SoapyLMS7, Streamer), SoapyBladeRF 3d36e42 with libbladeRF and its FPGA source,
SoapyRTLSDR b1f568d, and SoapyHackRF 6c0c33f.
"""

import math
import re
import time
from typing import Any, ClassVar

import numpy as np

from ..bands import Samples
from ..device import RadioSettings, TransmitPermit, parse_arguments
from ..errors import RadioError, SettingsError
from .soapy import SoapyRadio
from .soapy_streams import LATE, RX, TX

# SoapyBladeRF multiplies by 2048, and the converter's twelve bits end at 2047.
_BLADERF_FULL_SCALE = 2047 / 2048
_BLADERF_CROSSING_S = 1e-3


class _UsbRadio(SoapyRadio):
    """A device that is chosen by its serial, has no PPS input, and cannot say whether it is locked to a reference."""

    opening_s = 120.0
    # The lab file's name for each outside clock, and the module's.
    _clocks: ClassVar[dict[str, str]] = {}
    _version_with_clocks: ClassVar[str]

    @classmethod
    def check_address(cls, settings: RadioSettings) -> None:
        """Without a serial these modules open whichever device they list first."""
        super().check_address(settings)
        if not parse_arguments(settings.address).get("serial"):
            raise SettingsError(f"{settings.name} needs its serial; relaylab never searches for radios")
        if settings.pps:
            raise SettingsError(f"{settings.name} cannot set its time on a pulse; remove pps")
        if settings.clock not in (clocks := ("internal", *cls._clocks)):
            raise SettingsError(f"{settings.name} has no {settings.clock} clock; give {' or '.join(clocks)}")

    def _choose_sources(self) -> None:
        """They open on their own clock, and a LimeSDR Mini takes even that choice as an error."""
        if source := self._clocks.get(self.settings.clock):
            if source not in self._device.listClockSources():
                raise RadioError(
                    f"{self.settings.name} offers no outside clock; that takes {self._version_with_clocks}, "
                    "and a board with such an input"
                )
            self._device.setClockSource(source)
            self.expect("clock", source, self._device.getClockSource())

    def _tune_receiver(self) -> None:
        self._tune(RX, "rx", self.settings.rx_antenna)

    def _place(self, time_ns: int | None) -> tuple[int, bool]:
        """Lost samples may show only as a step in the timestamps."""
        told, self._gap_expected = self._gap_expected, True
        index, resync = super()._place(time_ns)
        self._counts["overflows"] += index > self._arrived and not told
        return index, resync


class LimeRadio(_UsbRadio):
    """The driver "lime". Starting a stream calibrates each side that has been set up, so a listener leaves TX alone."""

    _module = "lms7"
    _clocks: ClassVar = {"external": "external"}
    _version_with_clocks = "LimeSuite newer than 22.09"
    # It reports one whenever it has had nothing to send for 100 ms.
    _tells_underflows = False

    def _start_transmitter(self) -> None:
        """Starting either stream starts both, so this one waits for the other."""

    def _start_receiving(self) -> None:
        """A stream that is set up again would be calibrated under a live transmitter, so it is only started again."""
        if self._rx is not None:
            self._device.deactivateStream(self._rx)
            self._activate(self._rx)
            return
        super()._start_receiving()
        if self._tx is not None:
            self._activate(self._tx)

    def _stamping_rate(self, asked: float, found: float) -> float:
        """Its synthesiser misses the rate by a little, and its timestamps take no notice."""
        self.expect("sample_rate", asked, found, 1e-5 * asked)
        return asked

    def _set_time(self) -> None:
        """Its streams count from their start, whatever time is set."""


class BladeRadio(_UsbRadio):
    """The driver "bladerf"."""

    emits_while_opening = True
    _module = "bladerf"
    _clocks: ClassVar = {"external": "ref_in"}
    _version_with_clocks = "SoapyBladeRF 0.4.2 or newer"
    # Ending a burst fills its buffer with zeros, and a burst that begins among those is refused.
    _sends_silence = True

    def __init__(self, settings: RadioSettings, permit: TransmitPermit | None) -> None:
        super().__init__(settings, permit)
        self._buffer, self._dropping = 0, False
        self._now_ns = self._resume_ns = self._asked_at = 0.0
        # Which of the last samples written were not silence.
        self._signal = np.empty(0, bool)

    @property
    def tx_delay_s(self) -> float:
        """In whole samples: a piece whose time is rounded down into the last one is refused."""
        return round(super().tx_delay_s * self.sample_rate) / self.sample_rate

    def _tune(self, direction: int, prefix: str, antenna: str | None) -> None:
        """Its filters do not follow the rate, and would let in the noise of many times the span."""
        super()._tune(direction, prefix, antenna)
        device, channel = self._device, self._channel
        wanted = max(self.sample_rate, device.getBandwidthRange(direction, channel)[0].minimum())
        device.setBandwidth(direction, channel, float(wanted))
        self.expect(f"{prefix}_bandwidth_hz", wanted, device.getBandwidth(direction, channel), wanted / 2)

    def _set_up_stream(self, direction: int) -> Any:
        try:
            return super()._set_up_stream(direction)
        except RuntimeError as error:
            if not self._channel:
                raise
            raise RadioError(
                f"{self.settings.name} does not stream channel 1 ({error}); that takes SoapyBladeRF newer than 0.4.2"
            ) from None

    def _set_up_transmitter(self) -> None:
        super()._set_up_transmitter()
        self._buffer = self._device.getStreamMTU(self._tx)

    def _least_gain_db(self) -> float:
        """The module rounds to whole dB."""
        return float(math.ceil(self._device.getGainRange(TX, self._channel).minimum()))

    def transmit(self, samples: Samples, time_ns: int, ends_burst: bool) -> int:
        """The device sends late samples at once and says nothing, so its clock is read around each buffer."""
        piece = samples[: self._buffer]
        ends_burst &= len(piece) == len(samples)
        if time.monotonic() - self._asked_at > _BLADERF_CROSSING_S / 2:
            self._ask_time()
        if self._is_late(time_ns) or time_ns < self._resume_ns:
            if ends_burst:
                super().transmit(np.zeros(1, np.complex64), time_ns, True)
            return self._drop(piece)
        values = np.clip(piece.view(np.float32), -_BLADERF_FULL_SCALE, _BLADERF_FULL_SCALE)
        if (taken := super().transmit(values.view(np.complex64), time_ns, ends_burst)) == LATE:
            return self._drop(piece)
        self._signal = np.append(self._signal, piece[: max(taken, 0)] != 0)[-2 * self._buffer :]
        self._dropping = False
        self._ask_time()
        self._is_late(time_ns)
        return taken

    def _ask_time(self) -> None:
        self._now_ns, self._asked_at = self._device.getHardwareTime(), time.monotonic()

    def _is_late(self, time_ns: int) -> bool:
        """If so, counts what may leave late, and plans a pause: without one, all that follows would stay as late."""
        # A piece also takes along what has waited for its buffer to fill.
        buffer_ns = 1e9 * self._buffer / self.sample_rate
        if time_ns - buffer_ns >= self._now_ns + 1e9 * _BLADERF_CROSSING_S:
            return False
        self.count_fault("spilled_samples", int(self._signal.sum()))
        self._signal, self._resume_ns = self._signal[:0], self._now_ns + 4 * buffer_ns + 1e9 * _BLADERF_CROSSING_S
        return True

    def _drop(self, piece: Samples) -> int:
        if piece.any() and not self._dropping:
            self._dropping = True
            self.count_fault("late_bursts")
        return len(piece)


class SoapyReceiver(_UsbRadio):
    """The driver "soapy-rx": any device that only receives, such as an RTL-SDR. Its count of samples is its clock."""

    can_transmit = timestamps = full_duplex = False
    offset_mend = ", or add that figure to its correction_ppm"
    _module = "rtlsdr"

    def _identify(self, about: dict[str, str]) -> None:
        super()._identify({"serial": parse_arguments(self.settings.address)["serial"]} | about)

    def _tune_receiver(self) -> None:
        """The correction is a part of an RTL-SDR's frequency, which tuning may clear, so it comes last."""
        super()._tune_receiver()
        device, channel, ppm = self._device, self._channel, self.settings.correction_ppm
        if not ppm:
            return
        if not device.hasFrequencyCorrection(RX, channel):
            raise RadioError(f"{self.settings.name} cannot correct its oscillator; remove correction_ppm")
        device.setFrequencyCorrection(RX, channel, float(ppm))
        self.expect("correction_ppm", ppm, device.getFrequencyCorrection(RX, channel), 0.5)

    def _set_time(self) -> None:
        """It has none."""

    def _place(self, time_ns: int | None) -> tuple[int, bool]:
        """An RTL-SDR's timestamps are the host's count of what arrived, and know nothing of what did not."""
        return self._arrived, self._gap_expected and self._arrived > 0


class HackRfReceiver(SoapyReceiver):
    """The driver "hackrf". A HackRF is deaf while it sends and has no timestamps, so it only receives."""

    offset_mend = ""
    _module = "hackrf"

    @classmethod
    def check_address(cls, settings: RadioSettings) -> None:
        super().check_address(settings)
        given = parse_arguments(settings.address)
        if given.get("driver") == "hackrf" and not re.fullmatch("[0-9a-f]{32}", given["serial"]):
            raise SettingsError(f"{settings.name} needs all 32 digits of its serial, as `hackrf_info` prints them")

    def _set_rx_gain(self, gain_db: float) -> None:
        """The module would split a total into parts that the device rounds down by up to 7 dB, and not say so."""
        lna_db = min(8 * round(gain_db / 16), 40)
        for stage, db in (("AMP", 0), ("LNA", lna_db), ("VGA", 2 * round((gain_db - lna_db) / 2))):
            self._device.setGain(RX, self._channel, stage, float(db))
