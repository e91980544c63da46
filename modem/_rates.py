"""A step of a code's ladder: as users choose it, and as the code defines it."""

from dataclasses import dataclass
from fractions import Fraction

from ._mapping import POINTS


@dataclass(frozen=True)
class Rate:
    """One step of a code's ladder."""

    index: int
    """Its place in that ladder, from 0 for the slowest."""
    name: str
    """Such as "qpsk-1/2"; unique in its ladder."""
    bits_per_symbol: float
    """Information bits, before pilots and CRCs."""
    threshold_db: float
    """The Es/N0 at which a data slot loses about 1% of its packets in white noise, synchronisation included."""
    code: str = "convolutional"
    """The key of its code in `CODES`."""


@dataclass(frozen=True, eq=False)
class Modcod:
    """A modulation and a code rate: what a `Code` states to get a `Rate`."""

    name: str
    """The rate's name."""
    bits: int
    """Code bits in a symbol: 1 for BPSK, or 2, 4, 6 or 8 for square QAM."""
    code_rate: Fraction
    """Information bits for each bit sent, repetition included."""
    threshold_db: float
    """The rate's threshold, as measured."""
    packet_bytes: int = 256
    """The payload of a whole packet in a data slot."""
    pilot_spacing: int = 16
    """One symbol in this many is a pilot: 8 or 16."""

    def __post_init__(self) -> None:
        if self.bits not in POINTS:
            raise ValueError(f"{self.name}: bits must be one of {tuple(POINTS)}, not {self.bits!r}")
        if not isinstance(self.code_rate, Fraction) or not 0 < self.code_rate <= 1:
            raise ValueError(f"{self.name}: code_rate must be a Fraction above 0 and up to 1, not {self.code_rate!r}")
        if self.packet_bytes < 1:
            raise ValueError(f"{self.name}: packet_bytes must be 1 or more, not {self.packet_bytes!r}")
        if self.pilot_spacing not in (8, 16):
            raise ValueError(f"{self.name}: pilot_spacing must be 8 or 16, not {self.pilot_spacing!r}")
