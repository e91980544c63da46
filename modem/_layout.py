"""Where a burst's preamble, pilots and data lie."""

from dataclasses import dataclass

import numpy as np

from ._jit import Indices, Samples
from ._pulse import SAMPLES_PER_SYMBOL, TAIL_SAMPLES
from ._sequences import random_qpsk


@dataclass(frozen=True, eq=False)
class Layout:
    """`template` is the whole burst with zeros for data; `known` and `data` index it, in order of time."""

    template: Samples
    known: Indices
    data: Indices
    preamble: int

    @property
    def samples(self) -> int:
        return SAMPLES_PER_SYMBOL * len(self.template) + TAIL_SAMPLES


def _from_template(template: Samples, preamble: int) -> Layout:
    known, data = (np.flatnonzero(mask).astype(np.uint32) for mask in (template != 0, template == 0))
    return Layout(template, known, data, preamble)


def lay_out(preamble: Samples, body_symbols: int, pilot_spacing: int) -> Layout:
    """A preamble, then a body with a pilot in the middle of every `pilot_spacing` symbols."""
    body = np.zeros(body_symbols, np.complex64)
    pilots = body[pilot_spacing // 2 :: pilot_spacing]
    pilots[:] = random_qpsk("pilots", len(pilots))
    return _from_template(np.concatenate([preamble, body]), len(preamble))


def behind(preamble: Samples, layout: Layout) -> Layout:
    """The whole of `layout` behind another preamble."""
    return _from_template(np.concatenate([preamble, layout.template]), len(preamble) + layout.preamble)


def data_in(body_symbols: int, pilot_spacing: int) -> int:
    """How many of a body's symbols are no pilots."""
    return body_symbols - len(range(pilot_spacing // 2, body_symbols, pilot_spacing))


def body_for(data_symbols: int, pilot_spacing: int) -> int:
    """The shortest body that holds `data_symbols`."""
    return data_symbols + (data_symbols + pilot_spacing // 2 - 2) // (pilot_spacing - 1)
