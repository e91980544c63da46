"""A least-squares equaliser for echoes, DC offset and IQ imbalance, with only the terms that earn a place.

Each term fitted to n known symbols adds 1/n to the noise, so a clean channel is left alone.
"""

import cmath
import math

import numpy as np
from numpy.typing import NDArray

from ._jit import Indices, Samples, kernel

# The inverse of an echo 10 dB down falls by 10 dB a tap.
_EARLIER = 5
_LATER = 3
_TAPS = _EARLIER + 1 + _LATER
# Then the transmitter's image and carrier leak, and the receiver's image and DC, which turn with the carrier.
_TERMS = _TAPS + 4

_MAX_TRAINING = 512
# Noise variances that a term must explain: the first, and each one after it.
_FIRST_TERM_GAIN = 7.0
_NEXT_TERM_GAIN = 2.5


@kernel
def _inner(a: Samples, b: Samples) -> complex:
    """In double precision: at 40 dB a term's gain is no larger than a single's rounding of these sums."""
    real = imag = 0.0
    for i in range(len(a)):
        x, y = np.complex128(a[i]), np.complex128(b[i])
        real += x.real * y.real + x.imag * y.imag
        imag += x.real * y.imag - x.imag * y.real
    return complex(real, imag)


@kernel
def _unturn(gain: np.complex64) -> np.complex64:
    scale = np.float32(1) / np.sqrt(gain.real * gain.real + gain.imag * gain.imag + np.float32(1e-20))
    return np.complex64(complex(gain.real * scale, -gain.imag * scale))


@kernel
def _select(gram: NDArray[np.complex128], rows: int, taps: Samples) -> int:
    """Forward selection by Gauss-Jordan steps on the Gram matrix, whose last column is the target's."""
    chosen = np.zeros(_TERMS, np.bool_)
    pivot, count = _EARLIER, 0
    floor = 1e-4 * rows
    while pivot >= 0:
        chosen[pivot] = True
        count += 1
        scale = 1 / gram[pivot, pivot].real
        for j in range(_TERMS + 1):
            gram[pivot, j] *= scale
        for i in range(_TERMS + 1):
            factor = gram[i, pivot]
            if i != pivot:
                for j in range(_TERMS + 1):
                    gram[i, j] -= factor * gram[pivot, j]
        pivot, best = -1, _NEXT_TERM_GAIN * abs(gram[_TERMS, _TERMS].real) / (rows - count)
        for i in range(_TERMS):
            if not chosen[i] and gram[i, i].real > floor:
                gain = abs(gram[i, _TERMS]) ** 2 / gram[i, i].real
                if gain > best:
                    pivot, best = i, gain
    for i in range(_TERMS):
        taps[i] = gram[i, _TERMS] if chosen[i] else 0
    return count - 1


@kernel
def equalise(symbols: Samples, gains: Samples, reference: Samples, known: Indices, cfo: float) -> int:
    """Equalises `symbols` in place if that helps, and returns the number of terms that it took."""
    count, rows = len(symbols), min(len(known), _MAX_TRAINING)
    terms = np.empty((_TERMS + 1, rows), np.complex64)
    # Against BPSK an image term would drop the quadrature noise, and claim 3 dB that no bit gains.
    real_symbols = 0
    for row in range(rows):
        real_symbols += reference[known[row * len(known) // rows]].imag == 0
    with_images = np.float32(real_symbols == 0)
    for row in range(rows):
        at = np.int64(known[row * len(known) // rows])
        turn = _unturn(gains[at])
        for tap in range(_TAPS):
            source = at + tap - _EARLIER
            terms[tap, row] = symbols[source] * turn if 0 <= source < count else np.complex64(0)
        angle = np.float32(-2 * math.pi * (2 * cfo * at - math.floor(2 * cfo * at)))
        carrier = np.complex64(complex(np.cos(angle), np.sin(angle))) * turn
        image = terms[_EARLIER, row].conjugate() * with_images
        terms[_TAPS, row], terms[_TAPS + 1, row] = image, 1
        terms[_TAPS + 2, row], terms[_TAPS + 3, row] = image * carrier * carrier, carrier
        terms[_TERMS, row] = gains[at] * turn * reference[at]

    # Most bursts need nothing, which shows before the Gram matrix is paid for.
    main, target = terms[_EARLIER], terms[_TERMS]
    main_energy = _inner(main, main).real
    if main_energy < 1e-3 * rows:
        return 0
    fit = np.complex64(_inner(main, target) / main_energy)
    residual = np.empty(rows, np.complex64)
    for row in range(rows):
        residual[row] = target[row] - fit * main[row]
    best = 0.0
    for i in range(_TERMS):
        best = max(best, abs(_inner(terms[i], residual)) ** 2 / (_inner(terms[i], terms[i]).real + 1e-9))
    if best * rows <= _FIRST_TERM_GAIN * _inner(residual, residual).real:
        return 0

    gram = np.empty((_TERMS + 1, _TERMS + 1), np.complex128)
    for i in range(_TERMS + 1):
        for j in range(i + 1):
            gram[i, j] = _inner(terms[i], terms[j])
            gram[j, i] = gram[i, j].conjugate()
    taps = np.empty(_TERMS, np.complex64)
    used = _select(gram, rows, taps)

    padded = np.zeros(count + _TAPS, np.complex64)
    for j in range(count):
        padded[j + _EARLIER] = symbols[j]
        symbols[j] = 0
    for tap in range(_TAPS):
        if taps[tap] != 0:
            weight, shifted = taps[tap], padded[tap:]
            for j in range(count):
                symbols[j] += weight * shifted[j]
    if taps[_TAPS] != 0 or taps[_TAPS + 1] != 0 or taps[_TAPS + 2] != 0 or taps[_TAPS + 3] != 0:
        phasor, step = 1 + 0j, cmath.exp(-4j * math.pi * cfo)
        for j in range(count):
            back, carrier = _unturn(gains[j]).conjugate(), np.complex64(phasor)
            image = padded[j + _EARLIER].conjugate()
            symbols[j] += (taps[_TAPS] * image * back + taps[_TAPS + 1]) * back
            symbols[j] += (taps[_TAPS + 2] * image * carrier + taps[_TAPS + 3]) * carrier
            phasor *= step
    return used
