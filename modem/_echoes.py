"""A burst's paths, estimated from its known symbols, and the linear MMSE filter that undoes them.

A few paths describe what would take an equaliser of hundreds of taps, so a short preamble is enough to fit them. The
filter acts on the samples, ahead of the matched filter: it gathers each path's energy at any fractional delay, and
what follows it is the receiver of a flat channel.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from ._jit import Indices, Samples, kernel
from ._pulse import ROLL_OFF

Doubles = NDArray[np.complex128]

REACH = 5
"""Symbols on each side of the path that the receiver has locked to, which may be the first or the last."""
MARGIN = REACH + 2
"""Symbols over which such a path's pulse still matters."""

# Paths are sought a quarter of a symbol apart; two neighbours make up one that lies between them. In samples:
_DELAYS = np.arange(-4 * REACH, 4 * REACH + 1) / 2
_LAGS = np.arange(-2 * MARGIN, 2 * MARGIN + 1)
_LEAST_RUN = 16
_MAX_RUN = 256
_MAX_SCATTERED = 4096
_MAX_PATHS = 16
# Variances of its own estimate that a path must stand above.
_PATH_GAIN = 4.0
# Noise alone passes one of these in about one burst of 300.
_ONE_LAG, _ALL_LAGS = 9.0, 24.0
# Leaks this far under the signal may be the pulse's own, and a few taps undo them anyway.
_FAINT = 5e-4
_STRONG_SNR = 4.0
# The filter's length in samples. The inverse of an echo as strong as the first path rings for a long time.
_TAPS = 1024
_FREQUENCIES = np.fft.fftfreq(_TAPS)
_TURNS = np.exp(-2j * np.pi * np.outer(_DELAYS, _FREQUENCIES))
_SPECTRUM = np.sin(np.pi / 2 * np.clip((1 + ROLL_OFF - 4 * np.abs(_FREQUENCIES)) / (2 * ROLL_OFF), 0, 1)) ** 2


def _raised_cosine(samples: NDArray[np.floating]) -> NDArray[np.float64]:
    t = samples / 2
    return np.sinc(t) * np.pi / 4 * (np.sinc(ROLL_OFF * t + 0.5) + np.sinc(ROLL_OFF * t - 0.5))


_TAIL = 8
_PULSE = _raised_cosine(np.arange(-4 * _TAIL, 4 * _TAIL + 1) / 2)
_RESPONSES = _raised_cosine(_LAGS[:, None] - _DELAYS)


class Paths(NamedTuple):
    """The `gains` at the `chosen` delays, and the noise in a symbol beside them."""

    chosen: list[int]
    gains: Doubles
    noise: float


@kernel
def shows_echo(symbols: Samples, gains: Samples, reference: Samples, known: Indices) -> bool:
    """Whether the `known` symbols and their neighbours leak into each other by more than chance would make them.

    A strong burst shows that best in a known symbol's error, and a weak one in what lies beside a known symbol.
    """
    lags = 2 * REACH + 1
    into, out_of = np.zeros(lags, np.complex128), np.zeros(lags, np.complex128)
    errors = sent = beside = 1e-30
    used = 0
    for i in range(len(known)):
        at = np.int64(known[i])
        if at < REACH or at + REACH >= len(symbols):
            continue
        expected = np.complex128(gains[at]) * np.complex128(reference[at])
        error = np.complex128(symbols[at]) - expected
        errors += error.real**2 + error.imag**2
        sent += expected.real**2 + expected.imag**2
        used += 1
        near = symbols[at - REACH :]
        for lag in range(lags):
            value = np.complex128(near[lag]).conjugate()
            into[lag] += error * value
            out_of[lag] += expected * value
            beside += value.real**2 + value.imag**2
    into[REACH] = out_of[REACH] = 0
    # A beacon's preamble resembles its own shifts, which the second way would take for echoes.
    if sent > _STRONG_SNR * errors:
        out_of[:] = 0
    for sums, energy in ((into, errors), (out_of, sent)):
        scale, total, floor = used * lags / (energy * beside), 0.0, _FAINT * used * sent / energy
        for lag in range(lags):
            score = (sums[lag].real ** 2 + sums[lag].imag ** 2) * scale
            total += score
            if score > _ONE_LAG + floor or total > _ALL_LAGS + floor:
                return True
    return False


def find_paths(heard: Doubles, reference: Samples, known: Indices, exact: int) -> Paths | None:
    """The paths in `heard`: the matched filter's output at two samples a symbol, from `MARGIN` symbols early.

    The run of known symbols at the start, as far as the first `exact`, is fitted with only noise in the way. The
    others count for less, because their neighbours drown them. None if one path or none is all that shows.
    """
    run = min(int(np.count_nonzero(known[:_MAX_RUN] == np.arange(min(len(known), _MAX_RUN)))), exact)
    # A pulse may have taken the preamble.
    if run < _LEAST_RUN:
        return None
    power = float(np.vdot(heard, heard).real) / len(heard) + 1e-30
    rows = np.column_stack([_delayed(reference[:run]), heard[2 * (MARGIN - REACH) : 2 * run]])
    gram = rows.conj().T @ rows
    # What is left when every delay may help is noise. They take two rows for each symbol that they span.
    full = np.linalg.solve(gram[:-1, :-1] + 1e-6 * run * np.eye(len(_DELAYS)), gram[:-1, -1])
    left = float((gram[-1, -1] - gram[-1, :-1] @ full).real)
    noise = min(max(left / (len(rows) - 4 * REACH - 4), 1e-5 * power), power)
    # A symbol's two rows share their noise.
    gram /= 2 * noise
    if len(rest := known[run:][:_MAX_SCATTERED].astype(np.int64)):
        sent = reference[rest].astype(np.complex128)
        energy = float(np.vdot(sent, sent).real)
        rows = np.column_stack([_RESPONSES, sent.conj() @ sliding_window_view(heard, len(_LAGS))[2 * rest] / energy])
        gram += rows.conj().T @ rows * (energy / (2 * power))
    chosen, gains = _strongest(gram, 1 / power)
    return Paths(chosen, gains, noise) if len(chosen) > 1 else None


def _delayed(symbols: Samples) -> Doubles:
    """[sample, delay]: what `symbols` give, from `REACH` symbols before the first to `MARGIN` before their end."""
    spaced = np.zeros(4 * (len(symbols) + 2 * REACH), np.complex128)
    spaced[8 * REACH :: 4] = symbols
    wave = np.convolve(spaced, _PULSE, "same")
    return sliding_window_view(wave, len(_DELAYS))[::2, ::-1][: 2 * (len(symbols) + REACH - MARGIN)]


def _strongest(gram: Doubles, prior: float) -> tuple[list[int], Doubles]:
    """Forward selection by Gauss-Jordan steps on a Gram matrix whose last column is the observation's."""
    chosen: list[int] = []
    gram[np.diag_indices(len(_DELAYS))] += prior
    while len(chosen) < _MAX_PATHS:
        scores = np.abs(gram[:-1, -1]) ** 2 / np.maximum(gram.diagonal()[:-1].real, prior)
        scores[chosen] = 0
        if not scores[best := int(scores.argmax())] > _PATH_GAIN:
            break
        pivot = gram[best] / gram[best, best].real
        gram -= np.outer(gram[:, best], pivot)
        gram[best] = pivot
        chosen.append(best)
    return chosen, gram[chosen, -1]


def mmse_taps(paths: Paths, cfo: float) -> Doubles:
    """The filter for a burst at `cfo`, with its middle at half its length."""
    response = paths.gains @ _TURNS[paths.chosen]
    power = _SPECTRUM * np.abs(response) ** 2
    # Sampling once a symbol lays the two edges of the band over each other.
    folded = power + np.roll(power, _TAPS // 2)
    # Outside the band the fit means nothing, and a steep response there would leak through the matched filter.
    fade = np.sin(np.pi / 2 * np.clip((0.5 - np.abs(_FREQUENCIES)) / (0.25 - ROLL_OFF / 4), 0, 1)) ** 2
    taps = np.fft.fftshift(np.fft.ifft(fade * response.conj() / (folded + paths.noise)))
    return taps * np.exp(2j * math.pi * cfo * (np.arange(_TAPS) - _TAPS // 2))


def filtered(samples: Samples, taps: Doubles) -> Samples:
    """`samples` through `taps`, in the same place and of the same length. By overlap and save."""
    size = min(8 * _TAPS, fft.next_fast_len(len(samples) + _TAPS) or 0)
    step = size - _TAPS
    padded = np.zeros(-(-len(samples) // step) * step + _TAPS, np.complex128)
    padded[_TAPS // 2 :][: len(samples)] = samples
    blocks = np.asarray(fft.fft(sliding_window_view(padded, size)[::step])) * np.asarray(fft.fft(taps, size))
    return np.asarray(fft.ifft(blocks, overwrite_x=True))[:, _TAPS:].astype(np.complex64).ravel()[: len(samples)]
