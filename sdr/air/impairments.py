"""What makes simulated radios imperfect, and the true clocks that follow from it."""

import cmath
import math
from dataclasses import dataclass, fields

from .._keys import uniform
from ..errors import SettingsError

_MAY_BE_NEGATIVE = {"noise_dbfs", "echo_db", "dc_offset_dbfs", "iq_imbalance_db", "iq_phase_deg"}
_ROLL_OFF = 0.35


@dataclass(frozen=True)
class Impairments:
    """The faults of every radio and link in a simulated air.

    A mixer's DC offset and image miss every band of a continuous span. The per-band ``Air`` has no span, and
    puts both inside each band, as a radio tuned straight to that band would: the worst case.
    """

    oscillator_ppm: float = 2.0
    """Each radio's one error, drawn evenly within ± this, drives its carrier and its sample clock."""
    start_spread_s: float = 0.01
    """At true time 0, each counter has been running for up to this long."""
    turnaround_s: float = 1e-3
    """How far ahead of the newest received sample a burst must start."""
    adc_bits: int = 12
    noise_dbfs: float = -62.0
    """Noise power at the band rate, rounding included. Signals clip at an SNR of about 3 dB minus this."""
    echo_db: float | None = None
    """A second path, relative to the first. Both together have the link's SNR."""
    echo_delay_symbols: float = 1.0
    phase_noise_hz: float = 0.0
    """Each oscillator's 3 dB linewidth: its phase wanders by 2π × this in rad² per second."""
    dc_offset_dbfs: float | None = None
    iq_imbalance_db: float = 0.0
    iq_phase_deg: float = 0.0
    delay_spread_symbols: float = 0.25
    """Each pair of radios is up to this far apart in travel time."""

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if value is not None and not math.isfinite(value):
                raise SettingsError(f"{field.name} must be a finite number, not {value}")
            if field.name not in _MAY_BE_NEGATIVE and value is not None and value < 0:
                raise SettingsError(f"{field.name} must be 0 or more, not {value}")
        limits = {"oscillator_ppm": 100, "adc_bits": 24, "echo_delay_symbols": 4, "delay_spread_symbols": 4}
        for name, limit in limits.items():
            if getattr(self, name) > limit:
                raise SettingsError(f"{name} can be at most {limit}, not {getattr(self, name)}")
        if self.adc_bits < 2:
            raise SettingsError(f"adc_bits must be at least 2, not {self.adc_bits}")


@dataclass(frozen=True)
class Clock:
    """How one radio's counter relates to true time. For simulators and scorers: nodes never see it."""

    rate: float
    """Nominal positions per second."""
    ppm: float
    start_s: float
    """What the counter shows at true time 0, in its own seconds."""

    def position(self, seconds: float) -> float:
        """The counter at a true time."""
        return (seconds * (1 + self.ppm * 1e-6) + self.start_s) * self.rate

    def seconds(self, position: float) -> float:
        """The true time at a position of the counter."""
        return (position / self.rate - self.start_s) / (1 + self.ppm * 1e-6)


def draw_clock(impairments: Impairments, seed: int, radio: str, rate: float) -> Clock:
    ppm = impairments.oscillator_ppm * (2 * uniform(seed, "ppm", radio) - 1)
    return Clock(rate, ppm, impairments.start_spread_s * uniform(seed, "start", radio))


def draw_paths(impairments: Impairments, seed: int, band: int, a: str, b: str) -> list[tuple[float, complex]]:
    """The delay in symbols and the weight of each path between two radios. They keep a signal's energy."""
    pair = sorted((a, b))
    delay = impairments.delay_spread_symbols * uniform(seed, "delay", *pair)
    if impairments.echo_db is None:
        return [(delay, 1 + 0j)]
    late = impairments.echo_delay_symbols
    echo = cmath.rect(10 ** (impairments.echo_db / 20), 2 * math.pi * uniform(seed, "echo", band, *pair))
    size = math.sqrt(max(1 + abs(echo) ** 2 + 2 * echo.real * raised_cosine(late), 1e-6))
    return [(delay, 1 / size + 0j), (delay + late, echo / size)]


def raised_cosine(symbols: float) -> float:
    """How much two copies of the modem's pulse overlap, this far apart."""
    # The nudge steps over both removable singularities.
    x = symbols + 1e-7
    sinc = math.sin(math.pi * x) / (math.pi * x)
    return sinc * math.cos(math.pi * _ROLL_OFF * x) / (1 - (2 * _ROLL_OFF * x) ** 2)


def receiver_terms(impairments: Impairments, noise_power: float) -> tuple[float, ...]:
    """What ``_kernels.receive`` needs: thermal noise, the mixer's terms and the converter's levels."""
    levels = 2.0 ** (impairments.adc_bits - 1)
    rounding = 1 / (6 * levels**2)
    # Rounding is part of the stated floor, so that true SNRs hold; a coarse converter rises above it.
    thermal = max(noise_power - rounding, noise_power / 2)
    gain, skew = 10 ** (impairments.iq_imbalance_db / 20), math.radians(impairments.iq_phase_deg)
    dc = 0.0 if impairments.dc_offset_dbfs is None else 10 ** (impairments.dc_offset_dbfs / 20) / math.sqrt(2)
    return math.sqrt(thermal), gain * math.cos(skew), gain * math.sin(skew), dc, levels
