"""Takes a receiver's own faults out of a window: its DC offset, spurs, and the image of its IQ mixer.

A node retunes digitally to follow the network's carrier. That turns DC into a tone, and the image into the window's
conjugate times a tone, at frequencies that the window does not tell. So both are found as lines in a spectrum.
A window without such a line is left exactly as it is.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from . import lines
from .kernels import Samples

MAX_FAULTS = 6
"""How many tones or images each of the two methods takes from a window."""

# Chance makes a line in about e^-this of all windows.
_FALSE_ALARM_EXPONENT = 11.0
# A burst at two samples a symbol fills half of the spectrum, which stands twice as high as its mean there.
_CROWDING = 2.0
_NEIGHBOURS = np.arange(-64, 65)
# A longer window is cleaned piece by piece, which bounds the memory and follows a spur that drifts.
_PIECE = 1 << 16
_SHORTEST = 64
# A tone that so many samples do not show is 20 dB under the rest.
_GLANCE_SAMPLES = 2048
# A suspect costs only time, so chance may make one in about e^-this of all windows.
_SUSPECT_EXPONENT = 4.5
# Under this SNR, the image of any working mixer (−15 dB or less) is lost in the noise.
_IMAGE_SNR = 4.0


class Fit(NamedTuple):
    """A burst's known symbols as they were received, and the `errors` that the channel's model leaves in them.

    Each symbol's `pulse` starts at about its sample in `places`, and `cfo` was taken out first. `read` gives the
    same symbols from any other samples in the window's place. `snr` is linear.
    """

    symbols: Samples
    errors: Samples
    places: NDArray[np.int64]
    pulse: NDArray[np.float32]
    cfo: float
    snr: float
    read: Callable[[Samples], Samples]


def without_tones(samples: Samples) -> Samples:
    """Removes the tones that stand out of whatever else is there. Returns `samples` itself if there are none."""
    if len(samples) > _PIECE:
        pieces = np.array_split(samples, -(-len(samples) // _PIECE))
        cleaned = [without_tones(piece) for piece in pieces]
        return samples if all(a is b for a, b in zip(pieces, cleaned, strict=True)) else np.concatenate(cleaned)
    if len(samples) < _SHORTEST:
        return samples
    if len(samples) > 2 * _GLANCE_SAMPLES:
        height = lines.highest(_spectrum(samples[-_GLANCE_SAMPLES:]))[1]
        if height < math.log(_GLANCE_SAMPLES) + _FALSE_ALARM_EXPONENT:
            return samples
    needed = math.log(len(samples)) + _FALSE_ALARM_EXPONENT
    spectrum, rest, found = _spectrum(samples), samples, []
    for _ in range(MAX_FAULTS):
        cycles, height = lines.highest(spectrum)
        if not height > needed:
            break
        cycles = lines.refine(rest, cycles)
        tone = lines.phasors(cycles, len(rest))
        size = complex(np.vdot(tone, rest)) / len(rest)
        without = rest - np.complex64(size) * tone
        spectrum = _spectrum(without)
        # Echoes and preambles make a burst's spectrum uneven, so a line must also stand above its own neighbours.
        near = np.abs(spectrum.take(round(cycles * len(spectrum)) + _NEIGHBOURS, mode="wrap"))
        if abs(size) * len(rest) <= float(np.median(near)) * math.sqrt(1.5 * needed / math.log(2)):
            break
        rest = without
        found.append((cycles, size))
    # Each tone was fitted with the later ones still there, which pulled at it.
    for cycles, size in found if len(found) > 1 else ():
        rest = rest + np.complex64(size) * lines.phasors(cycles, len(rest))
        tone = lines.phasors(lines.refine(rest, cycles), len(rest))
        rest -= np.complex64(np.vdot(tone, rest) / len(rest)) * tone
    return rest


def shows_fault(samples: Samples, fit: Fit) -> bool:
    """Whether `without_fault` is worth its time. A burst's first n symbols show a fault 12/n as strong as the noise."""
    return bool(_suspects(samples, fit))


def without_fault(samples: Samples, fit: Fit) -> Samples | None:
    """Removes the tone or image that explains most of the errors; None if neither explains more than chance would.

    This finds what a strong burst hides from `without_tones`.
    """
    count = len(fit.errors)
    if not (suspects := _suspects(samples, fit)):
        return None
    errors = fit.errors.astype(np.complex128)
    energy, best, cleaned = np.vdot(errors, errors).real, 0.0, None
    needed = math.log(len(samples)) + _FALSE_ALARM_EXPONENT
    # What the caller did to its symbols since it read them, such as turning their phase.
    plain = fit.read(samples).astype(np.complex128)
    turn = np.vdot(plain, fit.symbols) / np.vdot(plain, plain)
    middle = fit.places.mean()
    for series, cycles, mirrored in suspects:
        fault = lines.phasors(lines.refine(series, cycles) + fit.cfo, len(samples))
        fault *= samples.conj() if mirrored else np.abs(samples).max()
        term = turn * fit.read(fault).astype(np.complex128)
        # The ramp takes up what is left of the error in frequency.
        terms = np.stack([term, term * (fit.places - middle) / len(samples)], axis=1)
        weights = np.linalg.lstsq(terms, errors, rcond=None)[0]
        explained = np.vdot(errors, terms @ weights).real
        if explained > best and explained * count > needed * (energy - explained):
            ramp = (np.arange(len(samples)) - len(fit.pulse) // 2 - middle) / len(samples)
            envelope = weights[0] + weights[1] * ramp
            best, cleaned = explained, (samples - envelope * fault).astype(np.complex64)
    return cleaned


def _suspects(samples: Samples, fit: Fit) -> list[tuple[Samples, float, bool]]:
    """The lines that the errors show: the series, the frequency, and whether it is an image's.

    Shaped into pulses again, the errors have a tone's line in their spectrum, and an image's in that of their
    product with the window.
    """
    length = min(len(samples), max(int(fit.places[-1]), 0) + len(fit.pulse))
    series = np.zeros((1 + (fit.snr > _IMAGE_SNR), _fft_size(length)), np.complex64)
    lines.shape_errors(fit.errors, fit.places, fit.pulse, samples[:length], series)
    needed, suspects = _CROWDING * (math.log(length) + _SUSPECT_EXPONENT), []
    for row, spectrum in enumerate(np.asarray(fft.fft(series))):
        cycles, height = lines.highest(spectrum)
        if height > needed:
            suspects.append((series[row], cycles, row == 1))
    return suspects


def _fft_size(length: int) -> int:
    """A multiple of 32: pilots repeat a line every 1/32 cycle a sample, and each repeat then meets the bins alike."""
    return 32 * (fft.next_fast_len(-(-length // 32), real=True) or 1)


def _spectrum(samples: Samples) -> Samples:
    return np.asarray(fft.fft(samples, _fft_size(len(samples))))
