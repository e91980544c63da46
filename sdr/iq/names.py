"""What recorders say in the names that they give their files."""

import re
from dataclasses import dataclass

from .datatypes import Datatype
from .source import unpacked_name

_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_GQRX = re.compile(r"gqrx_\d{8}_\d{6}_(?P<frequency>\d{1,12})_(?P<rate>\d{1,10})_fc\b")
_TUNINGS = {
    "gqrx": _GQRX,
    # URH writes the decimal point as an underscore, and the bandwidth last.
    "URH": re.compile(r"-(?P<frequency>\d+(?:[_.,]\d+)?[kmg]?)hz-(?P<rate>\d+(?:[_.,]\d+)?[kmg]?)sps"),
    "rtl_433": re.compile(
        r"(?<![a-z\d.])(?P<frequency>\d+(?:\.\d+)?(?:m|[kmg]?(?=hz)))(?:hz)?[_ -]"
        r"(?P<rate>\d+(?:\.\d+)?(?:k|[kmg]?(?=sps)))(?:sps)?(?![a-z\d])"
    ),
    "SDR# or HDSDR": re.compile(r"_\d{8}_\d{6}z_(?P<frequency>\d+k?)hz_(?:iq|rf)\b"),
}


@dataclass(frozen=True)
class Tuning:
    recorder: str
    frequency_hz: float | None
    sample_rate: float | None


def type_in(name: str) -> Datatype | None:
    name = unpacked_name(name).lower()
    _, dot, suffix = name.rpartition(".")
    return (Datatype.named(suffix) if dot else None) or (Datatype.named("cf32") if _GQRX.search(name) else None)


def tuning_in(name: str) -> Tuning | None:
    """Only a recorder's whole pattern counts: a lone 10k or 20MHz may be a length or a bandwidth."""
    for recorder, pattern in _TUNINGS.items():
        if match := pattern.search(name.lower()):
            return Tuning(recorder, _quantity(match["frequency"]), _quantity(match.groupdict().get("rate") or "0"))
    return None


def _quantity(text: str) -> float | None:
    number = text.rstrip("kmg")
    value = round(float(re.sub("[_,]", ".", number)) * _PREFIXES[text[len(number) :]], 3)
    return value if 0 < value < 1e15 else None
