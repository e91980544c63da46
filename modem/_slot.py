"""Data slots: a preamble, then packets and pilots that fill a given number of symbols."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from numpy.typing import ArrayLike

from ._burst import DEFAULT_MAX_CFO
from ._checks import whole_number
from ._combining import Branch, SlotReception, decode_slot
from ._crc import seal
from ._jit import Samples
from ._plan import MAX_SLOT_SYMBOLS, SLOT_PREAMBLE, SlotPlan, plan_slot
from ._pulse import SAMPLES_PER_SYMBOL, TAIL_SAMPLES, shape
from ._rates import Rate

SLOT_OVERHEAD_SAMPLES = SAMPLES_PER_SYMBOL * SLOT_PREAMBLE + TAIL_SAMPLES
"""What a slot's burst takes beyond its `symbols`: the preamble and the pulse's tails."""


@dataclass(frozen=True)
class SlotFormat:
    """A data slot: packets and pilots behind a preamble. It has no header, so both ends must know its format.

    >>> from relaylab.modem import CODES
    >>> SlotFormat(5000, CODES["convolutional"].rate_named("qpsk-1/2")).packet_bytes
    (256, 256, 59)
    """

    symbols: int
    """Up to 2,000,000, pilots included."""
    rate: Rate
    """A rate of any code in `CODES`."""
    _plan: SlotPlan = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        symbols = whole_number("symbols", self.symbols, 0, MAX_SLOT_SYMBOLS)
        object.__setattr__(self, "_plan", plan_slot(symbols, self.rate))

    @property
    def samples(self) -> int:
        """The burst's length, with the preamble and the pulse's tails."""
        return self._plan.layout.samples

    @property
    def packet_bytes(self) -> tuple[int, ...]:
        """The payload size of each packet. A slot too short for one byte has none."""
        return self._plan.packet_bytes

    def modulate(self, payloads: Sequence[bytes]) -> Samples:
        """The burst that carries `payloads`, whose sizes are `packet_bytes`."""
        sizes = tuple(map(len, payloads))
        if sizes != self.packet_bytes:
            raise ValueError(f"this slot carries payloads of {self.packet_bytes} bytes, not {sizes}")
        return shape(self._plan.symbols([seal(payload) for payload in payloads]))

    def receive(self, window: ArrayLike, max_cfo: float = DEFAULT_MAX_CFO) -> SlotReception:
        """Decodes the slot that lies wholly in `window`, within `max_cfo` (at most 0.01) cycles/sample."""
        return decode_slot(self._plan, Branch.find(window, self._plan, max_cfo), None)
