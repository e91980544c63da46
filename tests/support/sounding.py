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


# Tones, each with its power over unit noise in dB and its greatest frequency in cycles a sample; and the image in dB.
FAULTS = {
    "weak spur": ([(-5, 0.3)], None),
    "dc nearly in place": ([(7, 0.001)], None),
    "dc": ([(7, 0.25)], None),
    "strong spur": ([(40, 0.5)], None),
    "image": ([], -22),
    "all": ([(7, 0.125), (20, 0.3)], -25),
}


def spoiled(rng, samples, fault):
    """The samples with one of FAULTS, at random frequencies and phases."""

    def tone(power_db, widest):
        cycles = rng.uniform(-widest, widest) * np.arange(len(samples)) + rng.random()
        return 10 ** (power_db / 20) * np.exp(2j * np.pi * cycles)

    tones, image_db = FAULTS[fault]
    image = 0 if image_db is None else samples.conj() * tone(image_db, 0.3)
    return samples + image + sum(tone(*one) for one in tones)
