"""Pilot bursts through a channel, made without any of the product's signal code."""

import numpy as np

SPS = 2


def rrc(roll_off=0.35, span=8):
    t = np.arange(-span * SPS, span * SPS + 1) / SPS + 1e-9
    taps = np.sin(np.pi * t * (1 - roll_off)) + 4 * roll_off * t * np.cos(np.pi * t * (1 + roll_off))
    taps /= np.pi * t * (1 - (4 * roll_off * t) ** 2)
    return taps / np.linalg.norm(taps)


def burst(symbols):
    upsampled = np.zeros(len(symbols) * SPS, complex)
    upsampled[::SPS] = symbols
    return np.convolve(upsampled, rrc())


def noise(rng, count):
    return (rng.standard_normal(count) + 1j * rng.standard_normal(count)) / np.sqrt(2)


def delayed(samples, delay, length):
    size = 1 << (length + 64).bit_length()
    return np.fft.ifft(np.fft.fft(samples, size) * np.exp(-2j * np.pi * np.fft.fftfreq(size) * delay))[:length]


def window(rng, sent, snr_db, start, cfo, echo=0, echo_delay=0):
    """The burst in unit noise, its whole received energy a symbol being snr_db."""
    length = len(sent) + 64
    signal = delayed(sent, start, length)
    if echo:
        signal = signal + echo * delayed(sent, start + echo_delay, length)
        signal *= np.linalg.norm(sent) / np.linalg.norm(signal)
    turn = np.exp(2j * np.pi * (cfo * np.arange(length) + rng.random()))
    return 10 ** (snr_db / 20) * signal * turn + noise(rng, length)
