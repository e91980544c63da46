"""Whether bytes look like samples of the type that they are said to be, and which type is likelier.

Samples cluster in size, so the right type describes their bytes in the fewest bits: each number costs the entropy of
its size and of its trailing zeros, plus the bits between. Signed and unsigned are told apart separately: the wrong
one moves the crowded middle of the range to its two ends. Carriers, which defeat both, are told by their shape.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from .carriers import has_few_levels, is_ring, scatter
from .datatypes import Datatype

ROW = 48
"""Bytes that hold whole samples of every type."""
_MOST_ROWS = 512
_FEWEST_ROWS, _AMPLE_ROWS = 8, 32
_CERTAIN, _LIKELY = 0.2, 0.06
"""Bits saved on each byte."""
_FEW_LEVELS = 16
_PAIRED_NOISE = 64
"""Steps. Numbers misread in pairs show more, since the noise of one falls in the upper half."""
_SPREAD = 256
"""Between the quartiles of a signal's sizes, unless it comes in strong bursts."""
_CANDIDATES = [Datatype(True, kind, 1) for kind in "iu"] + [
    Datatype(True, kind, width, order)
    for order in "<>"
    for kind, widths in (("f", (4, 8)), ("i", (2, 3, 4)), ("u", (2, 3, 4)))
    for width in widths
]
_INTEGERS = [each for each in _CANDIDATES if each.kind != "f"]


@dataclass(frozen=True)
class Doubt:
    reason: str
    likelier: Datatype | None = None
    certain: bool = True
    """The stated type cannot be right."""


def doubt_about(stated: Datatype, probes: Iterable[bytes], more: Iterable[bytes], *, sign_only: bool) -> Doubt | None:
    """Judges by `probes`, stretches that start on a whole ROW; if they are silent, by one of `more`."""
    data = b"".join(probes)
    rows = _busy_rows(data)
    if len(rows) < _AMPLE_ROWS:
        rows = next((found for found in map(_busy_rows, more) if len(found) >= _AMPLE_ROWS), rows)
    busy = rows[:: -(-len(rows) // _MOST_ROWS) or 1].tobytes()
    enough = len(rows) >= _FEWEST_ROWS
    with np.errstate(invalid="ignore", over="ignore"):
        floats = _plain_floats(stated, busy) if enough else None
        carrier = _as_carrier(stated, busy) if enough and stated.kind != "f" else None
        if floats and (floats.width == stated.width or not sign_only) and not (carrier and carrier.width < 4):
            return None if floats == stated else _looks_like(floats, stated, certain=True)
        if stated.kind == "f":
            return _about_floats(stated, busy if enough else data[: len(data) // 8 * 8], enough)
        if not enough:
            return None
        other = None if sign_only else _other_width(stated, carrier, busy)
        rivals = [_other_sign(stated)] if sign_only else _INTEGERS
        return other or _about_range(stated, busy) or _as_ring(stated, busy, rivals)


def doubt_power(sizes: NDArray[np.floating]) -> Doubt | None:
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    if len(sizes) >= 16 and not 1e-15 < sizes.max() < 1e12:
        return Doubt(f"no radio gives a peak of {20 * np.log10(float(sizes.max())):+.0f} dBFS", certain=False)
    return None


def _busy_rows(data: bytes) -> NDArray[np.uint8]:
    """Silence fits every type."""
    rows = np.frombuffer(data, np.uint8, len(data) // ROW * ROW).reshape(-1, ROW)
    return rows[(rows[:, 8:] != rows[:, :-8]).any(axis=1)]


def _plain_floats(stated: Datatype, data: bytes) -> Datatype | None:
    """The floats that these bytes plainly are. Integers hardly ever keep every exponent in a radio's range."""
    for order in dict.fromkeys((stated.order, "<", ">")):
        singles, doubles = (Datatype(stated.is_complex, "f", width, order) for width in (4, 8))
        # Round doubles have next to nothing in their lower halves, and read as singles between 1.25 and 10.
        lower = np.frombuffer(data, f"{order}u4")[order == ">" :: 2]
        round_ones = has_few_levels(lower & 0x7FFFFFFF, 2) and len(np.unique(lower >> 31)) == 1
        fitting = [singles] * _in_radio_range(singles, data)
        fitting += [doubles] * _in_radio_range(doubles, data, np.inf if fitting and round_ones else _SPREAD)
        if len(fitting) == 2:
            if not round_ones:
                stays = stated == doubles and _parts_differ(singles, doubles, data) and not _are_singles(data, order)
                fitting = [doubles if stays else singles]
            elif stated in fitting and (order == ">" or _are_weak_symbols(doubles, data)):
                return stated if stated == doubles or order == ">" else None
        if not fitting:
            continue
        floats = fitting[-1]
        if stated.kind == "f":
            return floats if floats == stated or floats.order == stated.order or not _sane(stated, data) else None
        own = _numbers(stated, data)
        if (
            own[1::2].any()
            and _parts_differ(stated, floats, data)
            and (floats.width > stated.width or not has_few_levels(own, 4))
        ):
            return floats
    return None


def _are_weak_symbols(doubles: Datatype, data: bytes) -> bool:
    """As singles these are symbols of up to 1, on Q alone."""
    sizes = _sizes(doubles, data)
    return bool(np.median(sizes) < 0.03 and has_few_levels(sizes, _FEW_LEVELS))


def _in_radio_range(datatype: Datatype, data: bytes, spread: float = _SPREAD) -> bool:
    numbers = np.abs(_numbers(datatype, data))
    sizes = numbers[numbers != 0]
    if not len(sizes) or np.mean((sizes > 1e-12) & (sizes < 1e10)) < 0.995:
        return False
    low, high = np.nanpercentile(sizes, [25, 75])
    return bool(high < spread * low)


def _about_floats(stated: Datatype, data: bytes, enough: bool) -> Doubt | None:
    if stated.width == 8 and _are_singles(data, stated.order):
        singles = replace(stated, width=4)
        other = _cheaper(singles, data, _CANDIDATES) if enough and not _sane(singles, data) else None
        return other or Doubt("its bytes are 32-bit floats (complex64)", singles)
    sizes = _sizes(stated, data)
    if enough:
        # Only other floats can pass for sane ones.
        others = [each for each in _CANDIDATES if each.kind == "f" or not _sane(stated, data)]
        if found := _cheaper(stated, data, others):
            return found
    # A filter's tail may be tiny, but no signal is at once that small and absurdly large.
    if len(sizes) >= 16 and (np.mean(sizes > 1e18) > 0.02 or np.mean(sizes < 1e-36) > 0.9):
        return Doubt("read that way its values are absurd")
    return doubt_power(sizes)


def _sizes(datatype: Datatype, data: bytes) -> NDArray[np.floating]:
    sizes = np.abs(np.frombuffer(data, f"{datatype.order}f{datatype.width}"))
    return sizes[np.isfinite(sizes) & (sizes > 0)]


def _sane(datatype: Datatype, data: bytes) -> bool:
    sizes = _sizes(datatype, data)
    return bool(len(sizes) and np.mean(sizes > 1e10) < 0.01 and np.mean(sizes > 1e-20) > 0.9)


def _are_singles(data: bytes, order: str) -> bool:
    """The lower half of a true double is arbitrary bits, or mostly zeros; here it is as good a float as the upper."""
    halves = np.abs(np.frombuffer(data, f"{order}f4")).reshape(-1, 2)[:, :: 1 if order == "<" else -1]
    lower, upper = halves[halves[:, 0] != 0].T
    if len(lower) < 8:
        return False
    if np.array_equal(np.unique(lower), np.unique(upper)):
        return True
    return len(np.unique(lower)) >= 8 and bool(np.mean((lower > 1e-12) & (lower < 1e10)) > 0.95)


def _is_made(stated: Datatype, data: bytes) -> bool:
    """Bare symbols, whose bytes are as cheap in any type, or a real signal with Q left at zero."""
    own = _numbers(stated, data)
    bare = has_few_levels(own, _FEW_LEVELS) and (stated.kind != "f" or _sane(stated, data)) and stated.width > 1
    return bare or not own[1::2].any()


def _cheaper(stated: Datatype, data: bytes, candidates: list[Datatype]) -> Doubt | None:
    if _is_made(stated, data):
        return None
    rivals = [each for each in candidates if (each.kind == "f", each.width) != (stated.kind == "f", stated.width)]
    rivals += [each for each in candidates if each.width == stated.width and each.order != stated.order]
    costs = {each: _cost(each, data) for each in rivals if _is_signal(each, data) and _parts_differ(stated, each, data)}
    if not costs:
        return None
    best = min(costs, key=lambda each: costs[each])
    readings = [stated] if stated.kind == "f" else [stated, _other_sign(stated)]
    saved = (min(_cost(each, data) for each in readings) - costs[best] - 64) / len(data)
    if saved < _LIKELY:
        return None
    if best.kind != "f" and _wraps(best, data)[0]:
        best = _other_sign(best)
    return _looks_like(best, stated, saved >= _CERTAIN and _has_low_part(stated, best, data))


def _other_width(stated: Datatype, carrier: Datatype | None, data: bytes) -> Doubt | None:
    if carrier is None:
        return _cheaper(stated, data, _CANDIDATES)
    if carrier != stated:
        no_wider = [each for each in _INTEGERS if stated.width < each.width < carrier.width]
        return _cheaper(stated, data, [carrier, *no_wider]) or _looks_like(carrier, stated, certain=False)
    # A slow tone or a weak carrier in narrower numbers may pass for a carrier in these.
    even = [each for each in _INTEGERS if each.width < stated.width and scatter(_samples(each, data)).is_even]
    narrower = _cheaper(stated, data, even) if scatter(_samples(stated, data)).noise > _PAIRED_NOISE else None
    if narrower is None or narrower.likelier is None:
        return None
    samples = _samples(narrower.likelier, data) / 2.0 ** (8 * narrower.likelier.width - 1)
    centred = abs(samples.mean()) < np.abs(samples).mean() / 2 and np.median(np.abs(samples)) < 0.4
    return replace(narrower, certain=narrower.certain and bool(centred))


def _as_carrier(stated: Datatype, data: bytes) -> Datatype | None:
    """The integers that draw a carrier best. Pairs of them draw it too, so the narrowest are taken."""
    own_noise, _, draws = scatter(_samples(stated, data))
    noises = {stated: own_noise / 256**stated.width} if draws else {}
    for rival in _INTEGERS if not _is_made(stated, data) else ():
        noise, _, draws = scatter(_samples(rival, data))
        if not draws or (rival.width < stated.width and own_noise <= _PAIRED_NOISE):
            continue
        if rival.width > stated.width and not (4 < noise < _PAIRED_NOISE or _has_low_part(stated, rival, data)):
            continue
        # With the wrong sign, weak noise lies in the four corners, as QPSK does.
        if not _wraps(rival, data)[0]:
            noises.setdefault(rival, noise / 256**rival.width)
    clean = [each for each, noise in noises.items() if noise < 4 * min(noises.values())]
    best = min(clean, key=lambda each: each.width, default=None)
    if best is None or best == stated or best.width < stated.width:
        return best
    other_sign = best.width == stated.width and best.order == stated.order
    return best if 4 * noises[best] < own_noise / 256**stated.width and not other_sign else None


def _as_ring(stated: Datatype, data: bytes, rivals: list[Datatype]) -> Doubt | None:
    ring = next((each for each in rivals if is_ring(_samples(each, data))), None)
    # Some wrong types draw the right one's ring too, and by chance a little better.
    return _looks_like(ring, stated, certain=False) if ring and not is_ring(_samples(stated, data), 0.14) else None


def _samples(datatype: Datatype, data: bytes) -> NDArray[np.complex128]:
    return _numbers(datatype, data).astype(float).view(complex).reshape(len(data) // ROW, -1)


def _looks_like(likelier: Datatype, stated: Datatype, certain: bool) -> Doubt:
    kind = {"f": "floats", "i": "signed integers", "u": "unsigned integers"}[likelier.kind]
    order = {"<": "little-endian ", ">": "big-endian "}[likelier.order] * (likelier.order != stated.order)
    reason = f"its bytes look like {order * (likelier.width > 1)}{8 * likelier.width}-bit {kind}"
    return Doubt(reason, replace(likelier, is_complex=stated.is_complex), certain)


def _has_low_part(stated: Datatype, rival: Datatype, data: bytes) -> bool:
    """A strong I beside a weak Q is cheap as one wider integer too, but is neither even nor the whole of its value."""
    if "f" in (stated.kind, rival.kind) or rival.width < stated.width:
        return True
    bits = 8 * (stated.width if stated.width < rival.width else 1)
    numbers = _numbers(rival, data).astype(np.int64)
    tops = (numbers >> (bits - 4)) & 15
    uneven = np.abs(np.bincount(tops, minlength=16) / len(tops) - 1 / 16).sum()
    small = np.mean(np.abs(numbers) < 1 << (bits - 1))
    return bool(uneven < 0.2 + 4 / len(tops) ** 0.5 or not tops.any() or small > 0.7)


def _numbers(datatype: Datatype, data: bytes) -> NDArray[np.floating] | NDArray[np.int64]:
    """Floats as they are, and integers from the middle of their range."""
    if datatype.kind == "f":
        return np.frombuffer(data, f"{datatype.order}f{datatype.width}")
    if datatype.width == 3:
        digits = np.frombuffer(data, np.uint8).reshape(-1, 3)[:, :: 1 if datatype.order == "<" else -1]
        words = digits @ np.array([1, 1 << 8, 1 << 16], np.int64)
    else:
        words = np.frombuffer(data, f"{datatype.order}u{datatype.width}").astype(np.int64)
    half = 1 << (8 * datatype.width - 1)
    return (words if datatype.kind == "u" else words ^ half) - half


def _is_signal(datatype: Datatype, data: bytes) -> bool:
    """A likelier type must give sane values of both signs."""
    if datatype.kind == "f":
        if not _sane(datatype, data):
            return False
        low, high = np.percentile(_sizes(datatype, data), [25, 75])
        if high > 4096 * low:
            return False
    numbers = _numbers(datatype, data)
    above, below = np.count_nonzero(numbers > 0), np.count_nonzero(numbers < 0)
    return bool(min(above, below) > 0.05 * (above + below))


def _parts_differ(stated: Datatype, rival: Datatype, data: bytes) -> bool:
    """If numbers are wider than stated, their first and last parts are unlike, as I and Q are not."""
    if rival.width <= stated.width or rival.width % stated.width:
        return True
    tops = np.frombuffer(data, np.uint8).reshape(-1, rival.width) >> 4
    counts = np.array([np.bincount(column, minlength=16) for column in tops.T])
    part = stated.width * (2 if rival.width >= 4 * stated.width else 1)  # a whole sample, if two fit
    unlike = np.abs(counts[:part] - counts[-part:]).sum(axis=1).max()
    return bool(unlike > 0.3 * len(tops) + 8 * len(tops) ** 0.5)


def _cost(datatype: Datatype, data: bytes) -> float:
    """Bits that describe the data as numbers of this type."""
    if datatype.kind == "f":
        words = np.frombuffer(data, f"{datatype.order}i{datatype.width}").astype(np.int64)
        digits = 23 if datatype.width == 4 else 52
        size = (words >> digits) & ((1 << (8 * datatype.width - 1 - digits)) - 1)
        lowest = words & ((1 << digits) - 1) | 1 << digits
        length = np.full(len(words), digits + 1)
    else:
        lowest = words = np.abs(_numbers(datatype, data)).astype(np.int64)
        size = length = np.frexp(words.astype(float))[1]
    zeros = np.frexp((lowest & -lowest).astype(float))[1]
    _, counts = np.unique(size * 64 + zeros, return_counts=True)
    between = np.maximum(length - zeros - 1, 0).sum() + np.count_nonzero(words)
    return float(counts @ np.log2(len(words) / counts) + between + 2 * len(counts))


def _other_sign(datatype: Datatype) -> Datatype:
    return replace(datatype, kind="i" if datatype.kind == "u" else "u", bits=None)


def _wraps(datatype: Datatype, data: bytes) -> tuple[bool, bool]:
    """Whether the ends of the range are crowded and its middle is not, and whether clipping cannot explain that."""
    steps = _numbers(datatype, data)
    numbers = steps / 2.0 ** (8 * datatype.width - 1)
    ends, middle = np.mean(np.abs(numbers) > 7 / 8), np.mean(np.abs(numbers) < 1 / 8)
    # Noise fills neighbouring levels; the two ends of the range are neighbours in the other type.
    bare_symbols = has_few_levels(steps, _FEW_LEVELS) and numbers.min() > -1 and 1 not in np.diff(np.unique(steps))
    hollow = (ends > 0.05 and middle < ends / 5) or np.mean(np.abs(numbers) > 0.6) > 0.9
    wraps = bool(hollow and not bare_symbols)
    # Misread noise is densest at the very ends. Clipping piles values on them, and a strong signal stops short of them.
    inside = np.abs(numbers[(numbers > numbers.min()) & (numbers < numbers.max())])
    counts = np.histogram(inside, 16, (0, 1))[0]
    densest = counts[-1] > 0.7 * counts.max() and 20 * counts[:2].sum() < counts[-2:].sum()
    return wraps, bool(wraps and densest and (datatype.width > 1 or numbers.min() == -1))


def _about_range(stated: Datatype, data: bytes) -> Doubt | None:
    wraps, certain = _wraps(stated, data)
    if wraps:
        other = _other_sign(stated)
        reason = "its values crowd both ends of the range, as " + ("signed" if other.kind == "i" else "unsigned")
        return Doubt(
            f"{reason} ones do when misread" + ("" if certain else ", or very strong or clipped ones"), other, certain
        )
    numbers = _numbers(stated, data)
    if stated.bits and np.abs(numbers).max() > stated.full_scale:
        reason = f"its values pass that type's full scale of {stated.full_scale:,.0f}"
        return Doubt(reason, replace(stated, bits=None))
    if (
        stated.bits is None
        and (stated.kind, stated.width) == ("i", 2)
        and np.mean(np.abs(numbers + 0.5) == 2047.5) > 1e-3
        and np.abs(numbers).max() <= 2048
    ):
        return Doubt("its values are clipped at 12 bits", replace(stated, bits=12), certain=False)
    return None
