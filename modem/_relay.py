"""The relay's and the destination's halves of amplify-and-forward and decode-and-forward."""

from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from ._burst import DEFAULT_MAX_CFO, decibels
from ._checks import whole_number
from ._combining import Branch, SlotReception, decode_packets, decode_slot
from ._jit import Samples
from ._layout import Layout, behind
from ._plan import CACHED_PLANS, MAX_SLOT_SYMBOLS, RELAY_PREAMBLE, SlotPlan, plan_relay
from ._pulse import SAMPLES_PER_SYMBOL, shape
from ._retries import Held, with_retries
from ._sequences import random_qpsk
from ._slot import SLOT_OVERHEAD_SAMPLES, SlotFormat

RELAY_OVERHEAD_SAMPLES = SLOT_OVERHEAD_SAMPLES + SAMPLES_PER_SYMBOL * len(RELAY_PREAMBLE)
"""What an amplifying relay's burst takes beyond the source's `symbols`. A decoding relay's takes less."""
# An amplifying relay passes on a pulse at no more than this amplitude, over the burst's.
_LOUDEST = 1.7


@dataclass(frozen=True, eq=False)
class Forwarded:
    """What a relay made of the source's slot."""

    samples: Samples | None
    """The burst to send; None if it has nothing to send."""
    snr_db: float | None
    """The first hop's SNR; None if the source was not heard."""


@lru_cache(maxsize=CACHED_PLANS)
def _amplified(source: Layout) -> Layout:
    return behind(RELAY_PREAMBLE, source)


@dataclass(frozen=True)
class AmplifyForward:
    """The relay resends the source's soft symbols, noisy pilots and all, behind a fresh preamble.

    The destination learns each copy's gain and noise from the source's pilots in it, and combines the two at
    maximum ratio, for an SNR of direct + first·second / (first + second + 1).
    """

    source: SlotFormat
    """The slot that is relayed."""

    @property
    def samples(self) -> int:
        """The length of the relay's burst."""
        return _amplified(self.source._plan.layout).samples

    def forward(self, window: ArrayLike, max_cfo: float = DEFAULT_MAX_CFO, held: Held | None = None) -> Forwarded:
        """Makes the relay's burst from the window in which it heard the source."""
        heard = Branch.find(window, self.source._plan, max_cfo)
        if heard is None:
            return Forwarded(None, None)
        # Only the phase is corrected: a fade stays a fade, and the noise stays level.
        soft = heard.copy.matched * (1 / np.sqrt(heard.copy.weights + np.float32(1e-12)))
        if (trust := heard.copy.trust) is not None:
            # A gap would look like a fade. Noise tells the destination by itself how little a stretch is worth.
            soft /= np.sqrt(trust + np.float32(1e-12))
            most = _LOUDEST * np.sqrt(1 + heard.copy.snr)
            drowned = trust * most**2 < 1
            soft[drowned] = np.float32(most) * random_qpsk("hit", int(drowned.sum()))
        parts = soft.view(np.float32)
        soft *= np.float32((len(soft) / (float(np.einsum("i,i", parts, parts)) + 1e-12)) ** 0.5)
        return Forwarded(shape(np.concatenate([RELAY_PREAMBLE, soft])), decibels(heard.copy.snr))

    def combine(
        self,
        direct_window: ArrayLike,
        relay_window: ArrayLike,
        max_cfo: float = DEFAULT_MAX_CFO,
        held: Held | None = None,
    ) -> SlotReception:
        """Decodes the slot from whichever of its two copies the windows hold."""
        plan = self.source._plan
        relayed = Branch.find(relay_window, plan, max_cfo, _amplified(plan.layout))
        return decode_slot(plan, Branch.find(direct_window, plan, max_cfo), relayed, held)


@dataclass(frozen=True)
class DecodeForward:
    """The relay decodes, and codes the packets anew to fill a slot of its own.

    It is silent in the place of a packet that failed its CRC. The destination adds both copies' soft bits.
    Its `snr_db` is the sum of the two copies' SNRs, and its `symbols` are the relay's.
    """

    source: SlotFormat
    """The slot that is relayed."""
    relay_symbols: int
    """The length of the relay's slot, pilots included."""
    relay_bits: int
    """Code bits in each of its symbols: one of the code's `relay_bits`."""
    _plan: SlotPlan = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        symbols = whole_number("relay_symbols", self.relay_symbols, 0, MAX_SLOT_SYMBOLS)
        if self.relay_bits not in (choices := self.source._plan.code.relay_bits):
            raise ValueError(f"relay_bits must be one of {choices}, not {self.relay_bits!r}")
        object.__setattr__(self, "_plan", plan_relay(self.source._plan, symbols, int(self.relay_bits)))

    @property
    def samples(self) -> int:
        """The length of the relay's burst."""
        return self._plan.layout.samples

    def forward(self, window: ArrayLike, max_cfo: float = DEFAULT_MAX_CFO, held: Held | None = None) -> Forwarded:
        """Makes the relay's burst from the window in which it heard the source."""
        heard = Branch.find(window, self.source._plan, max_cfo)
        if heard is None:
            return Forwarded(None, None)
        # Read before decoding, whose retries fit the channel to guesses.
        snr_db = decibels(heard.copy.snr)
        decoded = decode_packets(heard.plan, [heard], held)
        messages, tags = decoded.messages, dict(decoded.tags)
        for index, message in enumerate(messages):
            if held and message:
                # The destination has little but what the relay sends, so that counts its own tries.
                word = self._plan.packets[index][0]
                before = held.forward(index, tags.get(index), word.sent_bits)
                if index in tags:
                    tags[index] = tags[index].after((before and before + word.already_sent) / (8 * len(message)))
        samples = shape(with_retries(self._plan, tags).symbols(messages)) if any(messages) else None
        return Forwarded(samples, snr_db)

    def combine(
        self,
        direct_window: ArrayLike,
        relay_window: ArrayLike,
        max_cfo: float = DEFAULT_MAX_CFO,
        held: Held | None = None,
    ) -> SlotReception:
        """Decodes the slot from whichever of its two copies the windows hold."""
        plan = self.source._plan
        direct = Branch.find(direct_window, plan, max_cfo)
        return decode_slot(plan, direct, Branch.find(relay_window, self._plan, max_cfo), held)
