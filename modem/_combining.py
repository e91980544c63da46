"""Decodes a data slot from its direct copy, a relayed copy, or both."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._burst import Copy, decibels, find_copy
from ._crc import CRC_BYTES, unseal
from ._jit import Indices, Reals, Samples
from ._layout import Layout
from ._plan import SlotPlan
from ._retries import Held, Tag, read_tag, with_retries
from ._tracking import measure_snr

# Pilots over this many symbols show a copy at −14 dB. Over more, a clock error of 50 ppm blurs the peak.
ACQUISITION_SPAN = 8192

_REFITS = 2
# Decoding is not tried again this far under the rate's threshold.
_HOPELESS_DB = 3.0
_PLOTTED_SYMBOLS = 256
# Decoded packets join the pilots in measuring SNR, up to about this many symbols.
_MEASURED_SYMBOLS = 3000

_Known = bytes | NDArray[np.float16] | None


@dataclass(frozen=True, eq=False)
class SlotReception:
    """What a data slot delivered. An SNR is None where nothing was found."""

    payloads: list[bytes | None]
    """One for each packet; None where its CRC failed."""
    snr_db: float | None
    """Measured after combining."""
    direct_snr_db: float | None
    """Measured on the direct copy alone."""
    relayed_snr_db: float | None
    """Measured on the relayed copy alone."""
    symbols: Samples
    """Up to 256 equalised data symbols after combining, to plot."""
    direct_symbols: Samples
    """The same from the direct copy alone."""
    guesses: list[bytes] = field(default_factory=list)
    """The decoder's likeliest payload for each packet, even where its CRC failed; empty if nothing was found."""
    retries: dict[int, int] = field(default_factory=dict)
    """By the index of each retry, the number of its first slot. One that had arrived before is in `payloads` again."""

    @property
    def evm_db(self) -> float | None:
        """The error vectors' power over the symbols', after equalising and combining; None where nothing was found.

        Errors are taken against the pilots and the decoded packets, which is how `snr_db` is measured, so this is
        its negative. Behind a decoding relay the copies meet as soft bits, and it is what their sum would show.
        """
        return None if self.snr_db is None else -self.snr_db


@dataclass(frozen=True)
class Branch:
    """A copy, the plan of its symbols, and the layout of the burst that brought them."""

    copy: Copy
    plan: SlotPlan
    carrier: Layout

    @staticmethod
    def find(window: ArrayLike, plan: SlotPlan, max_cfo: float, carrier: Layout | None = None) -> "Branch | None":
        carrier = carrier or plan.layout
        skip = len(carrier.template) - len(plan.layout.template)
        copy = find_copy(window, carrier, max_cfo, ACQUISITION_SPAN, skip=skip)
        return copy and Branch(copy, plan, carrier)

    def refit(self, messages: list[bytes | None]) -> None:
        """Takes `messages` for what was sent, and estimates the channel from them and the pilots."""
        symbols = self.plan.symbols(messages)
        reference = np.concatenate([self.carrier.template[: len(self.carrier.template) - len(symbols)], symbols])
        self.copy.refit(reference, _nonzero(reference))


def _nonzero(symbols: Samples) -> Indices:
    return np.flatnonzero(symbols.view(np.uint64)).astype(np.uint32)


def _sum(branches: list[Branch]) -> tuple[Samples, Reals]:
    """Maximum-ratio combining, of one or two copies of the same symbols."""
    first, last = branches[0].copy, branches[-1].copy
    if first is last:
        return first.matched, first.weights
    return first.matched + last.matched, first.weights + last.weights


class _Guess(NamedTuple):
    """A packet's likeliest message, its payload if the CRC holds, and the message if a decoding relay sent it."""

    message: bytes
    payload: bytes | None
    relayed: bytes | None
    soft: Reals | None = None


def _guess(
    plan: SlotPlan, index: int, combined: tuple[Samples, Reals] | None, recoded: Branch | None, known: _Known
) -> _Guess:
    word, places = plan.packets[index]
    if isinstance(known, bytes) and len(known) == plan.packet_bytes[index] + CRC_BYTES:
        return _Guess(known, unseal(known), None)
    soft = np.zeros(word.code_bits, np.float32)
    if isinstance(known, np.ndarray) and known.shape == soft.shape:
        soft += known
    if combined:
        word.read(*combined, places, soft)
    joint = None
    if recoded:
        both = soft.copy()
        word, places = recoded.plan.packets[index]
        word.read(recoded.copy.matched, recoded.copy.weights, places, both)
        message, sent = word.decode(both), _has_signal(recoded.copy, places)
        joint = _Guess(message, unseal(message), message if sent else None, both if sent else soft)
        if joint.payload is not None or not combined:
            return joint
    # Where the relay had nothing to say, its share of the slot is noise, and the direct copy must do alone.
    message = word.decode(soft)
    payload = unseal(message)
    return joint if payload is None and joint and joint.relayed else _Guess(message, payload, None, soft)


class Decoded(NamedTuple):
    """A slot's plan and its branches as they are with the retries that ``tags`` name, and each packet's guess."""

    plan: SlotPlan
    branches: list[Branch]
    tags: dict[int, Tag]
    guesses: list[_Guess]

    @property
    def payloads(self) -> list[bytes | None]:
        return [guess.payload for guess in self.guesses]

    @property
    def messages(self) -> list[bytes | None]:
        return [None if guess.payload is None else guess.message for guess in self.guesses]


def decode_packets(plan: SlotPlan, branches: list[Branch], held: Held | None = None) -> Decoded:
    """A branch of another plan comes from a decoding relay. Only with ``held`` are retries looked for."""
    alike, recoded = [one for one in branches if one.plan is plan], [one for one in branches if one.plan is not plan]
    sources = _read_tags(*_sum(alike), plan) if held and alike else {}
    relays = _read_tags(*_sum(recoded), recoded[0].plan) if held and recoded else {}
    tags = sources | relays
    sources = {index: tag for index, tag in sources.items() if tag[:3] == tags[index][:3]}
    plan = with_retries(plan, sources, tags)
    branches = [replace(one, plan=plan) for one in alike]
    branches += [replace(one, plan=with_retries(one.plan, relays, tags)) for one in recoded]
    known = [held and held.known(index, tags.get(index)) for index in range(len(plan.packets))]
    guesses = _guess_packets(plan, branches, known)
    for index, guess in enumerate(guesses):
        if held and (kept := guess.soft if guess.payload is None else guess.message) is not None:
            held.keep(index, tags.get(index), kept)
    return Decoded(plan, branches, tags, guesses)


def _read_tags(matched: Samples, weights: Reals, plan: SlotPlan) -> dict[int, Tag]:
    longest = max(step.packet_bytes for step in plan.code.modcods)
    tags = (read_tag(matched, weights, *packet) for packet in plan.packets)
    return {index: tag for index, tag in enumerate(tags) if tag and 0 < tag.size <= longest}


def _guess_packets(plan: SlotPlan, branches: list[Branch], earlier: list[_Known]) -> list[_Guess]:
    alike = [branch for branch in branches if branch.plan is plan]
    recoded = next((branch for branch in branches if branch.plan is not plan), None)
    snr_db = decibels(sum(branch.copy.snr for branch in branches))
    hopeless = not recoded and snr_db < plan.rate.threshold_db - _HOPELESS_DB
    guesses = [_Guess(b"", None, None)] * len(plan.packets)
    failed = list(range(len(guesses)))
    for attempt in range(1 if hopeless else 1 + _REFITS):
        if attempt:
            # Decoded packets, and near misses, give many more symbols to learn the channel from than the pilots.
            known = [g if g.payload is not None or plan.code.misses_narrowly(len(g.message)) else None for g in guesses]
            if not any(known):
                break
            for branch in branches:
                branch.refit([guess and (guess.relayed if branch is recoded else guess.message) for guess in known])
        combined = _sum(alike) if alike else None
        for index in failed:
            guesses[index] = _guess(plan, index, combined, recoded, earlier[index])
        tried, failed = failed, [index for index in failed if guesses[index].payload is None]
        if not failed or (attempt and failed == tried):
            break
    return guesses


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


def decode_slot(
    plan: SlotPlan, direct: Branch | None, relayed: Branch | None, held: Held | None = None
) -> SlotReception:
    branches = [branch for branch in (direct, relayed) if branch]
    nothing = np.empty(0, np.complex64)
    if not branches:
        return SlotReception([None] * len(plan.packets), None, None, None, nothing, nothing)
    # Read before decoding, whose retries fit the channel to guesses.
    relayed_snr = relayed.copy.snr if relayed else 0.0
    decoded = decode_packets(plan, branches, held)
    reference = _reference(decoded.plan, decoded.messages)
    direct_snr = 0.0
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
        snr = relayed_snr + direct_snr
        symbols = _plotted(relayed.copy.matched, relayed.copy.weights, relayed.plan.layout)
    snr_db, direct_db, relayed_db = (decibels(x) if x else None for x in (snr, direct_snr, relayed_snr))
    retries = {index: tag.number for index, tag in decoded.tags.items()}
    likeliest = [guess.message[:-CRC_BYTES] for guess in decoded.guesses]
    return SlotReception(decoded.payloads, snr_db, direct_db, relayed_db, symbols, direct_symbols, likeliest, retries)
