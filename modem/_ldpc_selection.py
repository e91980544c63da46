"""Which bits of an LDPC codeword the source sends, which a decoding relay, and which a retry."""

import numpy as np

from ._jit import Indices
from ._ldpc_graph import HIDDEN_COLUMNS, MESSAGE_COLUMNS, code_bits, graph_for

# Fresh parity alone gives the decoder nowhere to start. So a relay with enough bits to be decoded without the source
# repeats these columns; the last two only behind a source of a high rate, whose next parity checks many columns.
_REPEATED = (15, 14, 13, 16, 11, 18)
_HIGH_RATE = 0.69
# It repeats none of them with as many bits as the message has, and all with so many times more.
ALONE_FROM = 1.4


def select_bits(message_bytes: int, count: int, already_sent: int) -> Indices:
    """The source goes round the codeword but for the hidden columns. A relay sends those, then takes over from it."""
    size, bits = graph_for(message_bytes).size, 8 * message_bytes
    places = np.arange(code_bits(message_bytes), dtype=np.uint32)
    hidden, ring = places[: HIDDEN_COLUMNS * size], places[HIDDEN_COLUMNS * size :]
    if not already_sent:
        return np.resize(ring, count)

    def column(index: int) -> Indices:
        part, index = (places[:bits], index) if index < MESSAGE_COLUMNS else (places[bits:], index - MESSAGE_COLUMNS)
        return part[index * size : (index + 1) * size]

    repeated = np.concatenate([column(index) for index in _REPEATED[: 6 if bits > _HIGH_RATE * already_sent else 4]])
    repeated = repeated[: max(0, round(len(repeated) * (count / bits - 1) / (ALONE_FROM - 1)))]
    rest = np.roll(ring, -already_sent)
    return np.resize(np.concatenate([hidden, repeated, rest[~np.isin(rest, repeated, kind="table")]]), count)


def select_again(message_bytes: int, count: int, already_sent: int) -> Indices:
    """A retry has the two hidden columns by turns, which start a decoder off, and then goes on round the codeword."""
    size, fresh = graph_for(message_bytes).size, select_bits(message_bytes, already_sent + count, 0)[already_sent:]
    hidden = np.arange(size, dtype=np.uint32) + np.uint32(round(already_sent / count) % HIDDEN_COLUMNS * size)
    return np.concatenate([hidden, fresh])[:count]
