"""Where the bands lie in a radio's span, and the interface through which a front end uses them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from .errors import SettingsError

Samples = NDArray[np.complex64]

# Half the width of a root-raised-cosine signal with roll-off 0.35, in symbol rates.
HALF_WIDTH = 0.675
# Two oscillators of ±25 ppm differ by this much.
WORST_OFFSET = 50e-6
# The part of a device's sample rate that its own filters leave flat.
USABLE_SPAN = 0.8


@dataclass(frozen=True)
class BandPlan:
    """Equally spaced bands above the carrier. The last one is the control band.

    All lie on one side, so a mixer's DC offset and every band's image fall where nobody listens.

    >>> BandPlan(3, 500e3, 1e6, 2.4e9).offsets_hz
    (500000.0, 1500000.0, 2500000.0)
    """

    bands: int
    symbol_rate: float
    spacing_hz: float
    carrier_hz: float

    def __post_init__(self) -> None:
        if self.bands < 1:
            raise SettingsError(f"a band plan needs at least one band, not {self.bands}")
        for name in ("symbol_rate", "spacing_hz", "carrier_hz"):
            if not 0 < getattr(self, name) < math.inf:
                raise SettingsError(f"{name} must be a positive number, not {getattr(self, name)}")
        if self.spacing_hz < 2 * self.half_width_hz:
            raise SettingsError(
                f"bands {self.spacing_hz:g} Hz apart overlap at {self.symbol_rate:g} symbols/s: "
                f"space them at least {2 * self.half_width_hz:g} Hz apart, or lower the symbol rate"
            )

    @property
    def band_rate(self) -> float:
        """Samples per second in one band: two a symbol."""
        return 2.0 * self.symbol_rate

    @property
    def half_width_hz(self) -> float:
        """How far a signal reaches from its own centre."""
        return HALF_WIDTH * self.symbol_rate

    @property
    def reach_hz(self) -> float:
        """How far from a band's centre a signal may reach when the two oscillators are at their worst."""
        return self.half_width_hz + WORST_OFFSET * self.carrier_hz

    @cached_property
    def offsets_hz(self) -> tuple[float, ...]:
        """Each band's centre, from the carrier."""
        first = max(self.spacing_hz / 2, 1e3 * math.ceil(self.reach_hz / 1e3))
        return tuple(first + band * self.spacing_hz for band in range(self.bands))

    @property
    def min_span_rate(self) -> float:
        """The lowest sample rate at which one radio holds every band."""
        return 2 * (self.offsets_hz[-1] + self.reach_hz) / USABLE_SPAN

    @property
    def occupied_hz(self) -> tuple[float, float]:
        """The lowest and highest frequency emitted, the oscillator's leak at the carrier included."""
        return self.carrier_hz, self.carrier_hz + self.offsets_hz[-1] + self.reach_hz

    @property
    def nominal_amplitude(self) -> float:
        """A band's RMS level in the span at nominal power. All bands at once may peak 10 dB above theirs."""
        return 0.3 / self.bands

    def check_rate(self, sample_rate: float) -> None:
        """Refuses a sample rate too low for this plan."""
        if not self.min_span_rate <= sample_rate < math.inf:
            raise SettingsError(
                f"{self.bands} bands {self.spacing_hz:g} Hz apart need at least "
                f"{math.ceil(self.min_span_rate)} samples/s, not {sample_rate:.0f}: "
                "raise the sample rate, or use fewer or narrower bands"
            )


class BandPort(Protocol):
    """One radio's bands, on that radio's own clock.

    A position is a float count of band-rate samples. Frequency shifts take their phase from the position,
    so adjoining reads, or writes, with the same ``cfo_hz`` join without a jump. A radio is half duplex:
    it reads zeros on every band while it transmits.
    """

    @property
    def now(self) -> float:
        """The position up to which samples can be read."""
        ...

    @property
    def generation(self) -> int:
        """Increases whenever the counter lost its continuity, so that users must resynchronise."""
        ...

    def read(self, band: int, start: float, step: float, count: int, cfo_hz: float) -> Samples:
        """Sample n is taken at ``start + n * step`` and shifted down by ``cfo_hz``. Full scale is 1.

        ``step`` lies within 1 ± 2e-4. A read may be repeated, and may not reach beyond ``now``.
        """
        ...

    def write(self, band: int, start: float, step: float, samples: Samples, cfo_hz: float, label: str = "") -> bool:
        """Sends sample n at ``start + n * step``, shifted up by ``cfo_hz``. Mean power 1 is nominal.

        A burst that starts less than the turnaround ahead of ``now`` is counted as late and gives False.
        """
        ...

    def cancel(self) -> None:
        """Drops whatever has not been sent yet."""
        ...

    def faults(self) -> dict[str, int]:
        """Counts of what went wrong so far, by name."""
        ...


def check_readable(start: float, step: float, count: int, now: float) -> None:
    """Refuses a read of samples that have not arrived."""
    last = start + (count - 1) * step
    if count > 0 and last > now + 1:
        raise ValueError(f"cannot read up to position {last:.1f}: samples have arrived up to {now:.1f}")
