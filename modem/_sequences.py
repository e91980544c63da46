"""Pseudo-random sequences that are part of the waveform, and so may not change with numpy's version."""

import hashlib

import numpy as np

from ._jit import Bits, Samples


def random_bits(label: str, count: int) -> Bits:
    """The first `count` bits of the endless sequence named `label`."""
    digest = hashlib.shake_128(label.encode()).digest((count + 7) // 8)
    return np.unpackbits(np.frombuffer(digest, np.uint8), count=count)


def random_qpsk(label: str, count: int) -> Samples:
    signs = 1 - 2 * random_bits(label, 2 * count).astype(np.float32)
    return (signs * np.float32(0.5**0.5)).view(np.complex64)
