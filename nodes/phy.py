"""The physical layer that nodes agree on: pilots, searches, and the bursts that a commit stands for."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..common.errors import InputError
from ..control_channel.codec import Commit
from ..modem import SAMPLES_PER_SYMBOL, PacketFormat, Rate, SlotFormat
from ..scenario.keys import Scenario
from .outlook import Bets, Outlook
from .rates import ModemSettings
from .receiver import PACKET_CODE, SEARCH_WIDTH, Pilot, pilot_of
from .relays.scheme import Relay, RelayScheme, load_scheme, way_terms
from .schedules.frames import MIN_SLOT_SYMBOLS, Frames, Split

_LONE_BYTES = 32
_MAX_SEARCHES = 8


class Relayed(NamedTuple):
    """A primary's burst, the way it is relayed, and the split of the frame that has windows of their lengths."""

    slot: SlotFormat
    relay: Relay
    split: Split


def lead_share(old_share: Any, old_tau: Any, share: Any, tau: Any) -> Any:
    """That of a new lease whose source slots fit into the old one's. Takes numbers or arrays."""
    return np.minimum(np.round(old_share * (old_tau / tau), 9), share)


class Phy:
    """A commit's rate is an index into the ladder of ``code``, which is that of the data slots."""

    def __init__(self, scenario: Scenario) -> None:
        self.modem = ModemSettings.of(scenario)
        self.code, self.margin_db = self.modem.code, self.modem.margin_db
        self.scheme = load_scheme(scenario.relay, self.code)
        """Of every lease, unless its commit names another."""
        self._named = lru_cache(256)(lambda way: load_scheme(way_terms(way), self.code))
        self.retries, self.predicts = scenario.retransmissions, scenario.terms.knowledge == "predicted"
        self.bets = Bets(self.modem, self.retries, scenario.market.knowledge == "partial")
        self.pilots, self.average_window = scenario.estimation.pilots, scenario.estimation.window
        self.lone = PacketFormat(PACKET_CODE.rates[0], _LONE_BYTES, searchable=True)
        self.searches = _searches(scenario)

    def pilot(self, sender: str) -> Pilot:
        return pilot_of(sender, self.pilots)

    def scheme_of(self, way: Sequence[int] | None) -> RelayScheme:
        return self._named(tuple(way)) if way else self.scheme

    def split(self, commit: Commit, frames: Frames) -> Split:
        return frames.split(commit.share, self.scheme_of(commit.way).tau)

    def relaying(self, commit: Commit, split: Split) -> tuple[SlotFormat, Relay] | None:
        """The primary's burst and the way it is relayed; None if its share is too small to carry anything."""
        if commit.rate is None or min(split.source_symbols, split.relay_symbols) < MIN_SLOT_SYMBOLS:
            return None
        source = SlotFormat(split.source_symbols, self.code.rates[commit.rate])
        if not source.packet_bytes:
            return None
        return source, self.scheme_of(commit.way).relay(source, split.relay_symbols, commit.relay_bits)

    def rate_for(self, link: Outlook | None) -> Rate | None:
        """That of first tries on a link without a relay. Only a pinned one is known without the link."""
        return self.bets.alone(link).rate if link else self.modem.rate_for(None)

    def steady_db(self, link: Outlook | None) -> float | None:
        """What the market takes such a link for."""
        return link and self.bets.alone(link).steady_db[0]

    def opening_slot(self, frames: Frames, direct: Outlook | None) -> SlotFormat:
        """For a frame that no commit governs: at the rate of the PR's report, and until there is one at the slowest."""
        return SlotFormat(frames.symbols, self.rate_for(direct) or self.code.rates[0])

    def pipeline(self, commit: Commit, frames: Frames) -> Callable[[int], Relayed | None]:
        """By its frame's number, what the primary sends for the relay. The commit's lead has the negative ones."""

        def of(share: float) -> Relayed | None:
            formats = self.relaying(commit, split := frames.split(share, self.scheme_of(commit.way).tau))
            return formats and Relayed(*formats, split)

        lead, whole = of(commit.lead_share), of(commit.share)
        return lambda frame: lead if frame < 0 else whole

    def own_slot(self, split: Split, own: Outlook | None) -> SlotFormat | None:
        """The secondary's burst. The SR measured ``own`` and reported it, so both ends choose the same rate."""
        if (rate := self.rate_for(own)) is None or split.own_symbols < MIN_SLOT_SYMBOLS:
            return None
        slot = SlotFormat(split.own_symbols, rate)
        return slot if slot.packet_bytes else None


def _searches(scenario: Scenario) -> list[tuple[float, float]]:
    """The centres and half widths of searches that cover the offset between any two oscillators."""
    ppm, air = scenario.channel.oscillator_ppm, scenario.air
    highest_hz = air.carrier_hz + (scenario.network.primaries + 1) * air.band_spacing_hz
    widest = (2e-6 * ppm * highest_hz + scenario.channel.doppler_hz) / (SAMPLES_PER_SYMBOL * air.symbol_rate) + 1e-3
    count = math.ceil(widest / SEARCH_WIDTH)
    if count > _MAX_SEARCHES:
        raise InputError(
            f"channel.oscillator_ppm = {ppm:g} at {air.carrier_hz:g} Hz puts radios more than two symbol rates "
            "apart; raise air.symbol_rate or lower air.carrier_hz"
        )
    width = widest / count
    return [((2 * n + 1) * width - widest, width) for n in range(count)]
