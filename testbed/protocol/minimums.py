"""The least rates that nodes sign for on the air, where a slot may be too short for a packet, or for its promise.

A market is linear in the share, so a node keeps clear of such slots by asking for a higher minimum.
"""

import math
from bisect import bisect_left
from collections.abc import Iterable
from functools import cache

from ...matching import PrimaryView, SecondaryView
from ...matching.solving import is_built_in
from ...modem import Rate
from .frames import MIN_SLOT_SYMBOLS
from .plan import Plan
from .pricing import ModemRates
from .rates import choose_relaying, slot_bits

# More than any code needs for a packet of one byte.
_LONGEST_SEARCHED = 1 << 13
# Rates are compared to nine places, so this is enough to rule a contract out.
_JUST_ABOVE = 1e-6


@cache
def _least_symbols(rate: Rate) -> int:
    return bisect_left(range(_LONGEST_SEARCHED), True, key=lambda symbols: slot_bits(symbols, rate) > 0)


def _least_for_promise(plan: Plan, rate: Rate, whole: float, relayed: bool) -> float:
    """Only the modem's own prices answer for what a slot holds."""
    if not isinstance(plan.rates, ModemRates) or not whole > 0:
        return 0.0
    return plan.rates.least_part(rate, whole / plan.terms.frame_length, relayed)


def _raised(plan: Plan, minimum: float, offers: Iterable[tuple[float, float]], parts: Iterable[float]) -> float:
    """``offers``: each partner's rate for a whole frame, and the least part of it that will do.

    ``parts`` are those that the grid gives this side. A hub may give any.
    """
    parts, raised = list(parts), minimum
    for whole, least in offers:
        least = min(least, 1.0) if whole > 0 else 1.0
        empty = [least] if plan.algorithm.uses_hub else [part for part in parts if part < least]
        if empty and whole * max(empty) >= minimum:
            raised = max(raised, round(whole * least + 2 * _JUST_ABOVE, 6))
    return raised


def least_rate(plan: Plan, view: PrimaryView | SecondaryView) -> float:
    """A user's hub is held to the stated minimums alone, since a lease under any would end the run."""
    if plan.terms.algorithm == "fixed":
        return view.min_rate
    if plan.version < 2 or (plan.algorithm.uses_hub and not is_built_in(plan.terms.algorithm)):
        return view.min_rate
    return _of_primary(plan, view) if isinstance(view, PrimaryView) else _of_secondary(plan, view)


def _of_primary(plan: Plan, view: PrimaryView) -> float:
    if view.direct_db is None:
        return view.min_rate
    tau, faded, offers = plan.frames.tau, plan.terms.knowledge == "partial", []
    for whole, first_db, second_db in zip(view.relayed_rate, view.first_hop_db, view.second_hop_db, strict=True):
        if first_db is not None and second_db is not None:
            rate, _ = choose_relaying(plan.scheme, view.direct_db, first_db, second_db, plan.margin_db, faded)
            symbols = math.ceil(max(_least_symbols(rate) / tau, MIN_SLOT_SYMBOLS / (1 - tau)))
            least = max(symbols / plan.frames.symbols, _least_for_promise(plan, rate, whole, True))
            offers.append((float(whole), least))
    return _raised(plan, view.min_rate, offers, plan.terms.grid[1].tolist())


def _of_secondary(plan: Plan, view: SecondaryView) -> float:
    offers = []
    for whole, own_db in zip(view.own_rate, view.own_db, strict=True):
        if own_db is not None:
            rate = plan.code.choose_rate(own_db, plan.margin_db)
            least = max(_least_symbols(rate) / plan.frames.symbols, _least_for_promise(plan, rate, whole, False))
            offers.append((float(whole), least))
    return _raised(plan, view.min_rate, offers, (round(1 - share, 9) for share in plan.terms.grid[1].tolist()))
