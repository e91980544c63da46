"""The ladder of modulations and code rates."""

from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple


@dataclass(frozen=True)
class Rate:
    """One step of the ladder.

    `bits_per_symbol` counts information bits, before pilots and CRCs. `threshold_db` is the Es/N0 at which a
    data slot loses about 1% of its packets in white noise, synchronisation included.
    """

    index: int
    name: str
    bits_per_symbol: float
    threshold_db: float


class Scheme(NamedTuple):
    """What stands behind a rate. `code_rate` includes repetition; lengths are in symbols."""

    name: str
    bits: int
    code_rate: Fraction
    threshold_db: float
    slot_packet_bytes: int = 256
    pilot_spacing: int = 16
    packet_preamble: int = 32
    search_preamble: int = 96


_SCHEMES = (
    Scheme("bpsk-1/2x16", 1, Fraction(1, 32), -10.4, 64, 8, 256, 512),
    Scheme("bpsk-1/2x8", 1, Fraction(1, 16), -7.7, 64, 8, 160, 384),
    Scheme("bpsk-1/2x4", 1, Fraction(1, 8), -4.7, 128, 8, 96, 256),
    Scheme("bpsk-1/2x2", 1, Fraction(1, 4), -1.7, 128, 16, 64, 192),
    Scheme("bpsk-1/2", 1, Fraction(1, 2), 1.3, 256, 16, 48, 128),
    Scheme("qpsk-1/2", 2, Fraction(1, 2), 4.3),
    Scheme("qpsk-3/4", 2, Fraction(3, 4), 7.2),
    Scheme("16qam-1/2", 4, Fraction(1, 2), 10.0),
    Scheme("16qam-2/3", 4, Fraction(2, 3), 12.5),
    Scheme("16qam-5/6", 4, Fraction(5, 6), 15.2),
    Scheme("64qam-2/3", 6, Fraction(2, 3), 18.2),
    Scheme("64qam-5/6", 6, Fraction(5, 6), 21.2),
)

RATES: tuple[Rate, ...] = tuple(
    Rate(index, scheme.name, float(scheme.bits * scheme.code_rate), scheme.threshold_db)
    for index, scheme in enumerate(_SCHEMES)
)


def scheme_of(rate: Rate) -> Scheme:
    if not isinstance(rate, Rate) or rate not in RATES:
        raise ValueError(f"{rate!r} is not one of the modem's rates; take one from RATES or rate_named()")
    return _SCHEMES[rate.index]


def rate_named(name: str) -> Rate:
    """The rate called `name`.

    >>> rate_named("qpsk-3/4").bits_per_symbol
    1.5
    """
    for rate in RATES:
        if rate.name == name:
            return rate
    raise ValueError(f"no rate is named {name!r}; the rates are {', '.join(rate.name for rate in RATES)}")


def choose_rate(snr_db: float, margin_db: float) -> Rate:
    """The fastest rate whose threshold lies `margin_db` or more under `snr_db`; failing that, the slowest.

    >>> choose_rate(6.0, margin_db=1.0).name
    'qpsk-1/2'
    """
    return next((rate for rate in reversed(RATES) if rate.threshold_db + margin_db <= snr_db), RATES[0])
