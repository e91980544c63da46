"""Encodes and decodes a lifted LDPC code. Every inner loop runs along the lifting, so that it becomes vector code.

A codeword is the message, then the parity columns. The zeros that fill the message's columns are no part of it.
"""

import numpy as np

from ._jit import Bits, Indices, Reals, kernel

# As in _ldpc_graph.py; numba's cache would not notice a change there.
_MESSAGE_COLUMNS, _CORE_ROWS, _CORE_COLUMNS = 16, 4, 20

_ITERATIONS = 80
# Decoding is given up after so many iterations without fewer failed checks, unless it came close: it may leave a trap.
_PATIENCE = 8
# Log-likelihood ratios are 16-bit integers. A check can overrule the channel, and a column's 45 cannot overflow.
_PER_NAT = 16
_MAX_CHANNEL, _MAX_MESSAGE, _CERTAIN = 20 * _PER_NAT, 36 * _PER_NAT, 2000
# ln(1 + exp(−x)) is about a quarter of what x lacks of this.
_KNEE = 42
_LANES = 64

# numba widens every result to 64 bits. Narrowing it at once keeps the vectors' lanes at 16.
_short, _index = np.int16, np.uint64


@kernel
def encode(message: Bits, size: int, starts: Indices, columns: Indices, shifts: Indices) -> Bits:
    rows, width = len(starts) - 1, _index(size)
    # Each core column stands twice, so that a shift is an offset.
    core, sums = np.zeros(2 * _CORE_COLUMNS * size, np.uint8), np.zeros(rows * size, np.uint8)
    coded = np.empty(len(message) + rows * size, np.uint8)
    for column in range(_MESSAGE_COLUMNS):
        at = _index(column * size)
        for z in range(_index(max(0, min(size, len(message) - column * size)))):
            coded[at + z] = core[at + at + z] = core[at + at + width + z] = message[at + z]
    for row in range(rows):
        to = _index(row * size)
        for edge in range(starts[row], starts[row + 1]):
            at = _index(2 * size * columns[edge] + shifts[edge])
            for z in range(width):
                sums[to + z] ^= core[at + z]
        if row == _CORE_ROWS - 1:
            first = sums[0] ^ sums[size] ^ sums[2 * size] ^ sums[3 * size]
            for i in range(size):
                j = i + 1
                turned = sums[j] ^ sums[size + j] ^ sums[2 * size + j] ^ sums[3 * size + j] if j < size else first
                a, b, c, d = sums[i], sums[size + i], sums[2 * size + i], sums[3 * size + i]
                for k, bit in enumerate((a ^ b ^ c ^ d, a ^ turned, a ^ b ^ turned, d ^ turned)):
                    place = 2 * size * (_MESSAGE_COLUMNS + k) + i
                    sums[k * size + i] = core[place] = core[place + size] = bit
    to = _index(len(message))
    for z in range(_index(len(sums))):
        coded[to + z] = sums[z]
    return coded


@kernel
def _both(a: np.int16, b: np.int16) -> np.int16:
    """How sure the sum of two bits is: the lesser of how sure they are, less an offset that grows as they near."""
    low, high = min(a, b), max(a, b)
    near, weak = max(_short(_KNEE - _short(high - low)), _short(0)), max(_short(_KNEE - _short(a + b)), _short(0))
    return _short(low - _short(_short(_short(near - weak) + 2) >> 2))


@kernel
def decode(soft: Reals, message_bits: int, size: int, starts: Indices, columns: Indices, shifts: Indices) -> Bits:
    """Layered offset min-sum, with the offset of `_both`, over the rows whose parity was heard."""
    rows, padded = len(starts) - 1, -(-size // _LANES) * _LANES
    lanes, stride = _index(padded), 2 * padded
    # A column stands twice, turned as its last row left it, so that the next shift is an offset.
    totals, turns = np.zeros(_CORE_COLUMNS * stride, np.int16), np.zeros(_CORE_COLUMNS, np.int64)
    own, heard = np.zeros(rows * padded, np.int16), np.zeros(rows, np.bool_)
    for column in range(_MESSAGE_COLUMNS + rows):
        row = column - _MESSAGE_COLUMNS
        at = _index(column * size if row < 0 else message_bits + row * size)
        count = max(0, min(size, message_bits - column * size)) if row < 0 else size
        to, some = _index(max(row, 0) * padded), _short(0)
        for z in range(_index(count)):
            scaled = soft[at + z] * np.float32(_PER_NAT) if soft[at + z] == soft[at + z] else np.float32(0)
            own[to + z] = np.int32(np.rint(min(max(scaled, np.float32(-_MAX_CHANNEL)), np.float32(_MAX_CHANNEL))))
            some = _short(some | own[to + z])
        heard[max(row, 0)] = some != 0 or row < _CORE_ROWS
        if row < _CORE_ROWS:
            at = _index(column * stride)
            for z in range(_index(size)):
                totals[at + z] = totals[at + _index(size) + z] = own[to + z] if z < _index(count) else _CERTAIN
            for z in range(lanes):
                own[to + z] = _MAX_MESSAGE + _KNEE

    messages, inputs = np.empty(len(columns) * padded, np.int16), np.empty(_CORE_COLUMNS * padded, np.int16)
    least, rest = np.empty(padded, np.int16), np.empty(padded, np.int16)
    signs, checks, whole = np.empty(padded, np.int16), np.empty(padded, np.int16), np.empty(padded, np.int16)
    fewest, waited = rows * size, 0
    for iteration in range(_ITERATIONS):
        failed = core_failed = 0
        kept = _short(-1 if iteration else 0)
        for row in range(rows):
            if not heard[row]:
                continue
            mine = _index(row * padded)
            for z in range(lanes):
                signs[z] = checks[z] = own[mine + z]
                least[z], rest[z] = abs(own[mine + z]), _MAX_MESSAGE + _KNEE
            for edge in range(starts[row], starts[row + 1]):
                column = columns[edge]
                turn = np.int64(shifts[edge]) - turns[column]
                turns[column] = shifts[edge]
                at = _index(column * stride + (turn + size if turn < 0 else turn))
                old, new = _index(edge * padded), _index(column * padded)
                for z in range(lanes):
                    total = totals[at + z]
                    inputs[new + z] = _short(total - _short(messages[old + z] & kept))
                    checks[z] ^= total
                for z in range(lanes):
                    value = inputs[new + z]
                    sure = max(value, _short(-value))
                    signs[z] ^= value
                    rest[z] = _both(rest[z], max(sure, least[z]))
                    least[z] = min(sure, least[z])
            for z in range(lanes):
                rest[z] = min(rest[z], _short(_MAX_MESSAGE))
                whole[z] = max(_both(least[z], rest[z]), _short(0))
            count = _short(0)
            for z in range(_index(size)):
                count = _short(count + ((checks[z] < 0) & (own[mine + z] != 0)))
            failed += count
            core_failed += count if row < _CORE_ROWS else 0
            for edge in range(starts[row], starts[row + 1]):
                at, old, new = _index(columns[edge] * stride), _index(edge * padded), _index(columns[edge] * padded)
                for z in range(lanes):
                    value, others, every = inputs[new + z], rest[z], whole[z]
                    sure = others if max(value, _short(-value)) == least[z] else every
                    messages[old + z] = sure if _short(value ^ signs[z]) >= 0 else _short(-sure)
                for z in range(lanes):
                    totals[at + z] = _short(inputs[new + z] + messages[old + z])
                at += _index(size)
                for z in range(lanes):
                    totals[at + z] = _short(inputs[new + z] + messages[old + z])
        fewest, waited = min(fewest, failed), 0 if failed < fewest else waited + 1
        if core_failed == 0 or (waited >= _PATIENCE and 2 * fewest > size):
            break

    message = np.empty(_MESSAGE_COLUMNS * size, np.uint8)
    for column in range(_MESSAGE_COLUMNS):
        at, to = _index(column * stride + size - turns[column]), _index(column * size)
        for z in range(_index(size)):
            message[to + z] = totals[at + z] < 0
    return message[:message_bits]
