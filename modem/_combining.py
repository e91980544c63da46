"""Decodes a data slot from its direct copy, a relayed copy, or both."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from . import _convolutional as code
from ._burst import Copy, decibels, find_copy
from ._codeword import unseal
from ._jit import Indices, Reals, Samples
from ._layout import Layout
from ._plan import SlotPlan
from ._tracking import measure_snr

# Pilots over this many symbols show a copy at −14 dB. Over more, a clock error of 50 ppm blurs the peak.
ACQUISITION_SPAN = 8192

_RETRIES = 2
# Decoding is not tried again this far under the rate's threshold.
_HOPELESS_DB = 3.0
_PLOTTED_SYMBOLS = 256
# Decoded packets join the pilots in measuring SNR, up to about this many symbols.
_MEASURED_SYMBOLS = 3000


@dataclass(frozen=True, eq=False)
class SlotReception:
    """What a data slot delivered.

    `payloads` has None for each packet that failed its CRC. `snr_db` is measured after combining, and the
    other two on each copy alone; each is None if nothing was found. `symbols` and `direct_symbols` are up to
    256 equalised data symbols, after and before combining.
    """

    payloads: list[bytes | None]
    snr_db: float | None
    direct_snr_db: float | None
    relayed_snr_db: float | None
    symbols: Samples
    direct_symbols: Samples


@dataclass(frozen=True)
class Branch:
    """A copy, the plan of its symbols, and the layout of the burst that brought them."""

    copy: Copy
    plan: SlotPlan
    carrier: Layout

    @staticmethod
    def find(
        window: ArrayLike, plan: SlotPlan, max_cfo: float, carrier: Layout | None = None
    ) -> "Branch | None":
        carrier = carrier or plan.layout
        skip = len(carrier.template) - len(plan.layout.template)
        copy = find_copy(window, carrier, max_cfo, ACQUISITION_SPAN, skip=skip)
        return copy and Branch(copy, plan, carrier)

    def refit(self, messages: list[bytes | None]) -> None:
        """Takes `messages` for what was sent, and estimates the channel from them and the pilots."""
        symbols = self.plan.symbols(messages)
        reference = np.concatenate(
            [self.carrier.template[: len(self.carrier.template) - len(symbols)], symbols]
        )
        self.copy.refit(reference, _nonzero(reference))


def _nonzero(symbols: Samples) -> Indices:
    return np.flatnonzero(symbols.view(np.uint64)).astype(np.uint32)


def _sum(branches: list[Branch]) -> tuple[Samples, Reals]:
    """Maximum-ratio combining, of one or two copies of the same symbols."""
    first, last = branches[0].copy, branches[-1].copy
    if first is last:
        return first.matched, first.weights
    return first.matched + last.matched, first.weights + last.weights


def decode_packets(plan: SlotPlan, branches: list[Branch]) -> tuple[list[bytes | None], list[bytes | None]]:
    """Each packet's payload and message, or None. Branches of another plan come from a decoding relay."""
    alike = [branch for branch in branches if branch.plan is plan]
    recoded = next((branch for branch in branches if branch.plan is not plan), None)
    payloads: list[bytes | None] = [None] * len(plan.packets)
    guesses: list[bytes | None] = [None] * len(plan.packets)
    relayed: list[bytes | None] = [None] * len(plan.packets)
    for attempt in range(_RETRIES + 1):
        combined = _sum(alike) if alike else None
        missing = payloads.count(None)
        for i, (word, places) in enumerate(plan.packets):
            if payloads[i] is not None:
                continue
            soft = np.zeros(word.code_bits, np.float32)
            if combined:
                word.read(*combined, places, soft)
            if recoded:
                both = soft.copy()
                relay_word, relay_places = recoded.plan.packets[i]
                relay_word.read(recoded.copy.matched, recoded.copy.weights, relay_places, both)
                guesses[i] = message = code.decode(both).tobytes()
                payloads[i] = unseal(message)
                spoke = _has_signal(recoded.copy, relay_places)
                relayed[i] = message if spoke else None
                if payloads[i] is not None or not combined:
                    continue
            # Where the relay had nothing to say, its share of the slot is noise, and the direct copy must do.
            message = code.decode(soft).tobytes()
            payloads[i] = unseal(message)
            if payloads[i] is not None or relayed[i] is None:
                guesses[i], relayed[i] = message, None
        stalled = attempt > 0 and payloads.count(None) == missing
        snr_db = decibels(sum(branch.copy.snr for branch in branches))
        hopeless = not recoded and snr_db < plan.rate.threshold_db - _HOPELESS_DB
        if None not in payloads or attempt == _RETRIES or stalled or hopeless:
            break
        # A wrong message still has most of its symbols right, which is many more than the pilots.
        for branch in branches:
            branch.refit(relayed if branch is recoded else guesses)
    return payloads, [None if p is None else guess for p, guess in zip(payloads, guesses, strict=True)]


def _has_signal(copy: Copy, places: Indices) -> bool:
    """Whether the energy at `places` is nearer to that of signal and noise than to that of noise."""
    matched, weights = copy.matched[places], copy.weights[places]
    return bool(np.vdot(matched, matched).real > weights.sum() + 0.5 * np.dot(weights, weights))


def _reference(plan: SlotPlan, messages: list[bytes | None]) -> tuple[Samples, Indices]:
    """The pilots and a spread of the decoded packets: symbols known for certain, and their places."""
    decoded = [i for i, message in enumerate(messages) if message is not None]
    total = sum(plan.packets[i][0].symbols for i in decoded)
    symbols, places = plan.layout.template.copy(), [plan.layout.known]
    for i in decoded[:: total // _MEASURED_SYMBOLS + 1]:
        word, where = plan.packets[i]
        word.write(messages[i] or b"", where, symbols)
        places.append(where)
    return symbols, np.concatenate(places)


def _plotted(matched: Samples, weights: Reals, layout: Layout) -> Samples:
    places = layout.data[:: len(layout.data) // _PLOTTED_SYMBOLS or 1][:_PLOTTED_SYMBOLS]
    return (matched[places] / (weights[places] + np.float32(1e-12))).astype(np.complex64)


def decode_slot(plan: SlotPlan, direct: Branch | None, relayed: Branch | None) -> SlotReception:
    branches = [branch for branch in (direct, relayed) if branch]
    nothing = np.empty(0, np.complex64)
    if not branches:
        return SlotReception([None] * len(plan.packets), None, None, None, nothing, nothing)
    payloads, messages = decode_packets(plan, branches)
    reference = _reference(plan, messages)
    direct_snr = relayed_snr = None
    direct_symbols = nothing
    if direct:
        direct_snr = measure_snr(direct.copy.matched, direct.copy.weights, *reference)
        direct_symbols = _plotted(direct.copy.matched, direct.copy.weights, plan.layout)
    if relayed is None:
        snr, symbols = direct_snr, direct_symbols
    elif relayed.plan is plan:
        combined = _sum(branches)
        relayed_snr = measure_snr(relayed.copy.matched, relayed.copy.weights, *reference)
        snr, symbols = measure_snr(*combined, *reference), _plotted(*combined, plan.layout)
    else:
        # The two copies meet as soft bits, so there are no combined symbols to measure or to show.
        relayed_snr = relayed.copy.snr
        snr = relayed_snr + (direct_snr or 0.0)
        symbols = _plotted(relayed.copy.matched, relayed.copy.weights, relayed.plan.layout)
    snr_db, direct_db, relayed_db = (
        None if x is None else decibels(x) for x in (snr, direct_snr, relayed_snr)
    )
    return SlotReception(payloads, snr_db, direct_db, relayed_db, symbols, direct_symbols)
