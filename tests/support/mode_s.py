"""A plain Mode S receiver at 2 MS/s, as a reference that shares nothing with the pilot search.

A frame is pulses at 0, 1, 3.5 and 4.5 µs, then from 8 µs on a bit each µs: a pulse in its first half for 1, in its
second for 0. Formats from 16 up have 112 bits and the others 56. The last 24 bits are a CRC.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

PREAMBLE = np.isin(np.arange(16), (0, 2, 7, 9))
_GENERATOR = 0x1FFF409


def remainder(bits):
    value = 0
    for bit in bits:
        value = value << 1 | int(bit)
        if value >> 24:
            value ^= _GENERATOR
    return value


def chips(bits):
    """The samples of a frame that begins with these bits."""
    bits = np.asarray(bits, bool)
    return np.r_[PREAMBLE, np.c_[bits, ~bits].ravel()].astype(float)


def number(bits):
    return int("".join(str(int(bit)) for bit in bits), 2)


def frames(samples):
    """{first sample: bits} of the frames whose CRC holds, with no bit mended.

    Formats 11 and 17 carry a bare CRC. The others add the aircraft's address to it, which those two give.
    """
    windows = sliding_window_view(np.abs(samples), 240)
    heads, heard = windows[:, :16], {}
    for place in np.flatnonzero(heads[:, PREAMBLE].min(axis=1) > heads[:, ~PREAMBLE].mean(axis=1)).tolist():
        bits = windows[place, 16::2] > windows[place, 17::2]
        heard[place] = bits = bits if bits[0] else bits[:56]
    rests = {place: remainder(bits) for place, bits in heard.items()}
    bare = {place for place, bits in heard.items() if number(bits[:5]) in (11, 17) and rests[place] == 0}
    addresses = {number(heard[place][8:32]) for place in bare}
    return {place: bits for place, bits in heard.items() if place in bare or rests[place] in addresses}
