"""Data slots: a preamble, then packets and pilots that fill a given number of symbols."""

from collections.abc import Mapping, Sequence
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
from ._retries import Held, Retry, Tag, tag_symbols, with_retries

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

    def code_bits(self, index: int) -> int:
        """The code bits that the packet at that index is sent with."""
        return self._plan.packets[index][0].sent_bits

    def retry_bits(self, index: int) -> int:
        """The code bits of a retry in the place of that packet; 0 if the place is too short for one."""
        word = self._plan.packets[index][0]
        return (word.symbols - tag) * word.bits if (tag := tag_symbols(word.symbols, word.message_bytes)) else 0

    def modulate(self, payloads: Sequence[bytes], retries: Mapping[int, Retry] | None = None) -> Samples:
        """The burst that carries `payloads`, whose sizes are `packet_bytes`.

        Those at the indices of `retries` were sent before, perhaps at another rate, and have the size that they had.
        """
        tags = {index: Tag.of(retry, len(payloads[index])) for index, retry in (retries or {}).items()}
        if short := [index for index in tags if not self.retry_bits(index)]:
            raise ValueError(f"the place of packet {short[0]} is too short for a retry")
        plan, sizes = with_retries(self._plan, tags), tuple(map(len, payloads))
        if sizes != plan.packet_bytes:
            raise ValueError(f"this slot carries payloads of {plan.packet_bytes} bytes, not {sizes}")
        return shape(plan.symbols([seal(payload) for payload in payloads]))

    def receive(self, window: ArrayLike, max_cfo: float = DEFAULT_MAX_CFO, held: Held | None = None) -> SlotReception:
        """Decodes the slot that lies wholly in `window`, within `max_cfo` (at most 0.01) cycles/sample.

        With `held`, from `SoftBuffer.for_slot`, a retry is combined with its earlier tries.
        """
        return decode_slot(self._plan, Branch.find(window, self._plan, max_cfo), None, held)
