"""The K=7, rate-½ convolutional code (171, 133 octal) and its soft-decision Viterbi decoder."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ._jit import Bits, Reals, kernel

TAIL_BITS = 6

# The two output bits for each content of the shift register, whose newest bit is the lowest.
_OUTPUTS = np.array([[(r & taps).bit_count() & 1 for taps in (0x4F, 0x6D)] for r in range(128)], np.uint8)

# Soft bits are scaled to this mean size and clipped, so that path metrics stay within 2¹⁵ of each other.
_MEAN_SOFT = 64.0
_MAX_SOFT = 511.0
_UNREACHED = -14000


@kernel
def encode(message: Bits) -> Bits:
    """The code bits, one to an element, of the bytes `message` followed by the tail."""
    coded = np.empty(16 * (len(message) + 1), np.uint8)
    recent = 0
    for i in range(len(message) + 1):
        recent = (recent & 0x3F) << 8 | (message[i] if i < len(message) else 0)
        for j in range(8):
            register = (recent >> (7 - j)) & 0x7F
            coded[16 * i + 2 * j] = _OUTPUTS[register, 0]
            coded[16 * i + 2 * j + 1] = _OUTPUTS[register, 1]
    return coded[: 16 * len(message) + 2 * TAIL_BITS]


@intrinsic
def _add_compare_select(_context: Any, soft: Any, decisions: Any) -> Any:
    """Runs the trellis over int16 pairs `soft`, leaving one uint64 of survivor decisions for each.

    Written as LLVM vectors, which compile for any processor, so that all 64 metrics stay in registers and
    decisions come out as bit masks; numba's loops can express neither. Metrics wrap, and are compared
    by their difference. Bit i of a decision belongs to state 2i, and bit 32 + i to state 2i + 1.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source, target = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args, arguments, strict=True)
        )
        word, double_word = ir.IntType(32), ir.IntType(64)

        def vector(values: list[int], bits: int = 16) -> Any:
            return ir.Constant(ir.VectorType(ir.IntType(bits), 32), values)

        zeros = vector([0] * 32)
        lower = cgutils.alloca_once_value(builder, vector([0] + [_UNREACHED] * 31))
        upper = cgutils.alloca_once_value(builder, vector([_UNREACHED] * 32))
        with cgutils.for_range(builder, target.nitems) as loop:
            branch = zeros
            for output in range(2):
                index = builder.add(builder.add(loop.index, loop.index), loop.index.type(output))
                value = builder.insert_element(zeros, builder.load(builder.gep(source.data, [index])), word(0))
                signs = vector([1 - 2 * int(bit) for bit in _OUTPUTS[0:64:2, output]])
                spread = builder.shuffle_vector(value, zeros, vector([0] * 32, 32))
                branch = builder.add(branch, builder.mul(spread, signs))
            survivors, masks = [], []
            for metric in (branch, builder.sub(zeros, branch)):
                stay, cross = (
                    builder.add(builder.load(lower), metric),
                    builder.sub(builder.load(upper), metric),
                )
                crossed = builder.icmp_signed("<", builder.sub(stay, cross), zeros)
                survivors.append(builder.select(crossed, cross, stay))
                masks.append(builder.zext(builder.bitcast(crossed, word), double_word))
            for half, first in ((lower, 0), (upper, 16)):
                order = vector([first + i // 2 + 32 * (i % 2) for i in range(32)], 32)
                builder.store(builder.shuffle_vector(*survivors, order), half)
            both = builder.or_(masks[0], builder.shl(masks[1], double_word(32)))
            builder.store(both, builder.gep(target.data, [loop.index]))
        return context.get_dummy_value()

    return types.void(soft, decisions), generate


@kernel
def decode(soft: Reals) -> Bits:
    """The likeliest message bytes, given each code bit's log-likelihood ratio (positive for 0)."""
    total = np.float32(1e-20)
    for i in range(len(soft)):
        total += abs(soft[i])
    scale, limit = np.float32(_MEAN_SOFT * len(soft) / total), np.float32(_MAX_SOFT)
    levels = np.empty(len(soft), np.int16)
    for i in range(len(soft)):
        levels[i] = np.int32(np.rint(max(-limit, min(limit, soft[i] * scale))))
    decisions = np.empty(len(soft) // 2, np.uint64)
    _add_compare_select(levels, decisions)  # pyright: ignore[reportCallIssue]
    message = np.empty((len(decisions) - TAIL_BITS) // 8, np.uint8)
    state = byte = 0
    for i in range(len(decisions) - TAIL_BITS - 1, -1, -1):
        # The survivor's decision is the bit that left the register: message bit i.
        bit = (np.int64(decisions[i + TAIL_BITS]) >> (state >> 1 | (state & 1) << 5)) & 1
        state = state >> 1 | bit << 5
        byte = byte >> 1 | bit << 7
        message[i >> 3] = byte
    return message
