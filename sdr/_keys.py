"""Random draws that depend on a key alone, so that adding a radio or a band changes no other draw."""

import hashlib

import numpy as np
from numpy.typing import NDArray


def key(*parts: object) -> int:
    """A 63-bit key that is the same on every machine and in every process."""
    digest = hashlib.blake2b("\0".join(map(str, parts)).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


def band_key(band: int, bands: int) -> int:
    """The control band keeps its draws however many bands come before it."""
    return -1 if band == bands - 1 else band


def uniform(*parts: object) -> float:
    """One draw in [0, 1)."""
    return (key(*parts) >> 10) / 2.0**53


def uniforms(keys: NDArray[np.uint64], counter: int) -> NDArray[np.float64]:
    """Draw number ``counter`` in (0, 1) for each key, by the SplitMix64 generator."""
    z = keys + np.uint64((counter + 1) * 0x9E3779B97F4A7C15 % 2**64)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.asarray((((z ^ (z >> np.uint64(31))) >> np.uint64(12)) + 0.5) / 2.0**52, np.float64)
