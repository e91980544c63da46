"""A channel for the modem's tests and benchmarks that shares no code with the modem."""

import numpy as np
from scipy import fft


def noise(rng, count, variance=1.0):
    return rng.standard_normal(2 * count, np.float32).view(np.complex64) * np.float32((variance / 2) ** 0.5)


def _stretch(samples, ppm):
    """Resamples by windowed-sinc interpolation, so that the burst lasts `ppm` longer."""
    times = np.arange(len(samples)) / (1 + ppm * 1e-6)
    nearest = np.rint(times).astype(int)
    padded = np.pad(samples, 64)
    result = np.zeros(len(samples), complex)
    for tap in range(-10, 11):
        distance = times - nearest - tap
        result += padded[nearest + tap + 64] * np.sinc(distance) * np.cos(np.pi * distance / 22) ** 2
    return result


def through(
    rng,
    burst,
    snr_db,
    *,
    start=None,
    cfo=None,
    slack=64,
    amplitude=1.0,
    ppm=0.0,
    echo=None,
    linewidth=0.0,
    doppler=0.0,
    dc=0.0,
    image=0.0,
):
    """The window in which `burst` arrives, at a random phase and by default a random start and small offset.

    `echo` is (delay in samples, complex gain); `snr_db` is then that of both paths together. `linewidth` (of
    Wiener phase noise) and `doppler` (of a second path 6 dB down) are in cycles/sample. `dc` and `image` are
    the receiver's, relative to the signal's amplitude.
    """
    start = rng.uniform(0.25, 0.75) * slack if start is None else start
    cfo = rng.uniform(-0.001, 0.001) if cfo is None else cfo
    count = len(burst) + slack
    spectrum = fft.fft(burst, fft.next_fast_len(count + 64))
    frequencies = fft.fftfreq(len(spectrum))
    if echo:
        before = np.linalg.norm(spectrum)
        spectrum = spectrum * (1 + echo[1] * np.exp(-2j * np.pi * frequencies * echo[0]))
        spectrum *= before / np.linalg.norm(spectrum)
    signal = fft.ifft(spectrum * _phasor(-frequencies * start))[:count]
    if ppm:
        signal = _stretch(signal, ppm)
    times = np.arange(count)
    cycles = cfo * times + rng.random()
    if linewidth:
        cycles += np.cumsum(rng.normal(0, (linewidth / (2 * np.pi)) ** 0.5, count))
    signal = signal * _phasor(cycles)
    if doppler:
        signal *= (1 + 0.5 * _phasor(doppler * times + rng.random())) / 1.25**0.5
    # At two samples a symbol and unit power, Es is 2.
    signal = signal + noise(rng, count, 2 * 10 ** (-snr_db / 10))
    if image or dc:
        signal = signal + image * signal.conj() + dc
    return (amplitude * signal).astype(np.complex64)


def _phasor(cycles):
    angles = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
    return np.cos(angles) + 1j * np.sin(angles)


def payloads_for(rng, slot):
    return [rng.bytes(size) for size in slot.packet_bytes]


def lost(sent, received):
    """How many packets are missing. One that arrives must be right."""
    assert all(got is None or got == payload for payload, got in zip(sent, received, strict=True))
    return received.count(None)
