"""Whether bytes are plainly not of the type that they are said to be. The stated type is never replaced."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .datatypes import Datatype

ROW = 48
"""Bytes that hold whole samples of every type."""
_FLOATS = [Datatype(True, "f", width, order) for order in "<>" for width in (4, 8)]


class Misfit(NamedTuple):
    sign: str
    likelier: Datatype | None
    is_absurd: bool = False


def busy_rows(data: bytes) -> bytes:
    """Silence fits every type."""
    rows = np.frombuffer(data, np.uint8, len(data) // ROW * ROW).reshape(-1, ROW)
    return rows[(rows[:, 8:] != rows[:, :-8]).any(axis=1)].tobytes()


@np.errstate(invalid="ignore")
def misfit(stated: Datatype, data: bytes) -> Misfit | None:
    if len(data) < 8 * ROW:
        return None
    floats = next((each for each in _FLOATS if _are_floats(each, data, stated.kind == "f")), None)
    likelier = floats or _integers(data, stated)
    if stated.kind == "f":
        sizes = _sizes(stated, data)
        if np.mean(sizes > 1e12) > 0.02 or (np.mean(sizes < 1e-30) > 0.9 and not _is_a_skirt(sizes)):
            # Weak 16-bit integers show no plain sign, and are the commonest.
            sane = (each for each in _FLOATS if _are_sane(_sizes(each, data)))
            likelier = likelier or next(sane, Datatype(True, "i", 2))
            return Misfit("read that way its values are absurd", None if _is(stated, likelier) else likelier, True)
        likelier = floats if floats and floats.order == stated.order else None
    elif stated.width == 2 and stated.kind == "i" and not floats:
        numbers = np.abs(np.frombuffer(data, f"{stated.order}i2") + 0.5)
        if stated.bits and numbers.max() > stated.full_scale + 1 and (not likelier or _is(stated, likelier)):
            return Misfit("its values pass that type's full scale", replace(stated, bits=None))
        if not stated.bits and numbers.max() == 2047.5 and np.mean(numbers == 2047.5) > 1e-3:
            return Misfit("its values are clipped at 12 bits", replace(stated, bits=12))
    if not likelier or _is(stated, likelier) or (stated.width > 2 and not floats):
        return None
    kind = {"f": "floats", "i": "signed integers", "u": "unsigned integers"}[likelier.kind]
    # No double has a fair single in its lower half.
    return Misfit(f"its bytes look like {8 * likelier.width}-bit {kind}", likelier, stated.width == 8)


def _is_a_skirt(sizes: NDArray[np.floating]) -> bool:
    """A pulse that was computed dies away through every order of magnitude, a little at a time."""
    return bool(np.median(np.abs(np.diff(np.log(sizes[::2])))) < 1 and np.ptp(np.log10(sizes)) > 30)


def _is(stated: Datatype, other: Datatype) -> bool:
    return replace(stated, is_complex=True, bits=None) == other


def _sizes(floats: Datatype, data: bytes) -> NDArray[np.floating]:
    sizes = np.abs(np.frombuffer(data, f"{floats.order}f{floats.width}"))
    return sizes[sizes > 0] if (sizes > 0).any() else np.ones(1)


def _are_sane(sizes: NDArray[np.floating]) -> bool:
    return bool(np.mean((sizes > 1e-12) & (sizes < 1e10)) > 0.995)


def _are_floats(floats: Datatype, data: bytes, said_so: bool) -> bool:
    """Every exponent is in a radio's range, and the digits are either arbitrary or a converter's steps."""
    sizes = _sizes(floats, data)
    digits = np.frombuffer(data, np.uint8).reshape(-1, floats.width)[:, :: 1 if floats.order == "<" else -1]
    levels, (low, high) = np.unique(sizes), np.quantile(sizes, [0.25, 0.75], method="nearest")
    # Round doubles pass for singles that have nothing in I.
    hollow = floats == _FLOATS[0] and not digits[::2].any()
    if hollow or len(levels) < 3 or not _are_sane(sizes):
        return False
    stepped = levels[-1] / 2**16 < (step := np.diff(levels).min()) and levels[0] < 1.5 * step
    arbitrary = said_so or (_rarest(digits[:, 1]) > 0.03 and high / 1000 < low)
    return bool(stepped or (arbitrary and len(levels) > 8))


def _integers(data: bytes, stated: Datatype) -> Datatype | None:
    """The low byte of a 16-bit number is arbitrary and its high byte is not. I and Q in 8 bits are alike."""
    even, odd = np.frombuffer(data, np.uint8).reshape(-1, 2).T
    for order, low, high in (("<", even, odd), (">", odd, even)):
        if _rarest(low) > 0.09 and _rarest(high) < 0.03 and np.ptp(high):
            return Datatype(True, _kind(high) or ("u" if stated.kind == "u" and stated.width == 2 else "i"), 2, order)
    unlike = np.abs(np.bincount(even >> 2, minlength=64) - np.bincount(odd >> 2, minlength=64)).sum() / len(odd)
    kind = _kind(odd)
    return Datatype(True, kind, 1) if kind and kind == _kind(even) and (unlike < 0.3 or stated.width == 1) else None


def _rarest(octets: NDArray[np.uint8]) -> float:
    """The share of the emptiest eighth of their range."""
    return float(np.bincount(octets >> 5, minlength=8).min() / len(octets))


def _kind(octets: NDArray[np.uint8]) -> str | None:
    """Signed or unsigned, if one makes them much smaller. The ends of either range may be clipped, and don't count."""
    inner = octets[~np.isin(octets, (0, 127, 128, 255))]
    # Noise of a step or two, which falls off on both sides of a signed zero. Clipping has no such shape.
    below, zero, above = np.bincount(octets, minlength=256)[[255, 0, 1]] / len(octets)
    if below + zero + above > 0.6 and 0.02 < below < zero and 0.7 < above / below < 1.4:
        return "i"
    if len(np.unique(inner)) < 6 or len(inner) < len(octets) / 4:
        return None
    signed, unsigned = np.abs(inner.view(np.int8) + 0.5).mean(), np.abs(inner - 127.5).mean()
    return "i" if 3 * signed < unsigned else "u" if 3 * unsigned < signed else None
