"""Test signals whose value is known at any instant, and a fit that measures a received copy."""

import numpy as np


def db(power):
    return 10 * np.log10(power)


def power(samples):
    return float(np.mean(np.abs(samples) ** 2))


def burst(count, seed=0, delay=0.0):
    """QPSK with a root-raised-cosine spectrum at two samples a symbol: mean power 1, and periodic."""
    rng = np.random.default_rng(seed)
    symbols = np.zeros(count, complex)
    symbols[::2] = np.exp(0.5j * np.pi * (rng.integers(4, size=len(symbols[::2])) + 0.5))
    cycles = np.fft.fftfreq(count)
    shape = np.cos(np.pi / 2 * np.clip((2 * np.abs(cycles) - 0.325) / 0.35, 0, 1))
    samples = np.fft.ifft(np.fft.fft(symbols) * shape * np.exp(-2j * np.pi * cycles * delay))
    return (samples / np.sqrt(power(samples))).astype(np.complex64)


def fit(received, sent, edge=40):
    """The complex gain from sent to received, and Es/N0 in dB from what is left inside the signal's band."""
    received, sent = received[edge:-edge], sent[edge:-edge]
    gain = np.vdot(sent, received) / np.vdot(sent, sent)
    window = np.hanning(len(sent))
    rest = np.fft.fft((received - gain * sent) * window, norm="ortho") / np.sqrt(power(window))
    noise = power(rest[np.abs(np.fft.fftfreq(len(rest))) < 0.25])
    return complex(gain), float(db(2 * abs(gain) ** 2 / noise))


def aligned(plan, tx, rx, band, start, cfo_hz=0.0):
    """The start, step and offset at which the radio with clock rx finds a burst that tx wrote at start."""
    step = (1 + rx.ppm * 1e-6) / (1 + tx.ppm * 1e-6)
    centre_hz = plan.carrier_hz + plan.offsets_hz[band]
    position = rx.position(tx.seconds(start * tx.rate / plan.band_rate)) * plan.band_rate / rx.rate
    return position, step, (centre_hz + cfo_hz) / step - centre_hz
