"""Links of several paths, and what theory lets a linear equaliser make of them. No code is shared with the modem."""

import numpy as np

from .modem_channel import through

ETU_SYMBOLS = np.array([0, 50, 120, 200, 230, 500, 1600, 2300, 5000]) * 1e-9 * 500e3
ETU_DB = np.array([-1, -1, -1, 0, 0, 0, -3, -5, -7])
_CYCLES = np.arange(-2048, 2048) / 2048
_RAISED_COSINE = 0.5 + 0.5 * np.cos(np.pi * np.clip((abs(_CYCLES) - 0.325) / 0.35, 0, 1))


def two_paths(rng, echo_db, late_symbols):
    """Delays in symbols, and gains."""
    return np.array([0, late_symbols]), np.array([1, 10 ** (echo_db / 20) * np.exp(2j * np.pi * rng.random())])


def etu(rng):
    return ETU_SYMBOLS, 10 ** (ETU_DB / 20) * (rng.normal(size=9) + 1j * rng.normal(size=9))


def _response(paths, cycles_a_symbol):
    return np.exp(-2j * np.pi * np.outer(cycles_a_symbol, paths[0])) @ paths[1]


def _folded(paths):
    return (_RAISED_COSINE * abs(_response(paths, _CYCLES)) ** 2).reshape(2, -1).sum(axis=0)


def mmse_db(paths, snr_db):
    """The unbiased SNR behind an endless linear equaliser that knows the paths; `snr_db` counts all their energy."""
    folded = _folded(paths)
    return 10 * np.log10(1 / np.mean(1 / (1 + 10 ** (snr_db / 10) * folded / folded.mean())) - 1)


def over(rng, burst, paths, snr_db, **faults):
    """The window in which `burst` arrives by `paths`."""
    size = 1 << (len(burst) + 64).bit_length()
    spectrum = np.fft.fft(burst, size) * _response(paths, 2 * np.fft.fftfreq(size)) / np.sqrt(_folded(paths).mean())
    return through(rng, np.fft.ifft(spectrum)[: len(burst) + 10], snr_db, slack=54, **faults)
