"""The known symbols that a node sends to have its links measured."""

import hashlib

import numpy as np
from numpy.typing import NDArray

_QPSK = (np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j]) / np.sqrt(2)).astype(np.complex64)


def pilot_symbols(count: int, key: int) -> NDArray[np.complex64]:
    """Unit-power pseudo-random QPSK symbols, unrelated from one key to the next.

    They come from SHAKE-256, because two hosts must agree on them and numpy's generators may change
    between versions. A shorter sequence is the start of a longer one.
    """
    if count < 0:
        raise ValueError(f"cannot make {count} pilot symbols")
    stream = hashlib.shake_256(b"relaylab pilots %d" % key).digest(count)
    return _QPSK[np.frombuffer(stream, np.uint8) & 3]
