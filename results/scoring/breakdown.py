"""Where a lease's rate goes, from Shannon's formula down to the packets that its slots hold."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...matching import Lease
from ...modem import Rate
from ...nodes.ladder import pinned_rate
from ...nodes.plan import Plan
from ...nodes.rates import slot_bits
from ...nodes.relays.scheme import RelayScheme
from ...nodes.schedules.frames import MIN_SLOT_SYMBOLS
from ..record import Breakdown


class Covered(NamedTuple):
    """The frames that a lease covered, its scheme, and the share of the slots that led its relay's pipeline."""

    frames: int
    scheme: RelayScheme
    lead_share: float = 0.0


def as_rate(plan: Plan, bits: float, frames: int) -> float:
    """In the market's unit: T times the bits for each symbol of that many data frames, guards included."""
    return round(plan.market.terms.frame_length * bits / plan.frames.symbols_in(max(frames, 1)), 9)


def primary_bits(plan: Plan, lease: Lease, rate: Rate, covered: Covered) -> int:
    """What a lease's relayed slots hold."""

    def one_slot(share: float) -> int:
        split = plan.frames.split(share, covered.scheme.tau)
        return slot_bits(split.source_symbols, rate) * (split.relay_symbols >= MIN_SLOT_SYMBOLS)

    led = min(plan.frames.delay, covered.frames)
    return (covered.frames - led) * one_slot(lease.share) + led * one_slot(covered.lead_share)


def secondary_bits(plan: Plan, lease: Lease, rate: Rate, covered: Covered) -> int:
    return covered.frames * slot_bits(plan.frames.split(lease.share, covered.scheme.tau).own_symbols, rate)


def of_primary(
    plan: Plan, lease: Lease, rate: Rate, plain_db: Sequence[float], effective_db: Sequence[float], covered: Covered
) -> Breakdown:
    def formula(snrs_db: Sequence[float], less_db: float) -> float:
        return lease.share * float(covered.scheme.rate(*(10 ** ((snr_db - less_db) / 10) for snr_db in snrs_db)))

    part, held = (
        lease.share * covered.scheme.tau,
        as_rate(plan, primary_bits(plan, lease, rate, covered), covered.frames),
    )
    return _steps(plan, formula(plain_db, 0), formula(effective_db, _kept_db(plan)), part, rate, held)


def of_secondary(
    plan: Plan, lease: Lease, rate: Rate, own_db: float, effective_db: float, covered: Covered
) -> Breakdown:
    part, held = 1 - lease.share, as_rate(plan, secondary_bits(plan, lease, rate, covered), covered.frames)
    whole, kept = (part * _shannon(snr_db) for snr_db in (own_db, effective_db - _kept_db(plan)))
    return _steps(plan, whole, kept, part, rate, held)


def _kept_db(plan: Plan) -> float:
    """A pinned rate is not chosen, so it gives nothing up for a margin."""
    return 0.0 if pinned_rate(plan.phy.code) else plan.phy.margin_db


def _shannon(snr_db: float) -> float:
    return float(np.log2(1 + 10 ** (snr_db / 10)))


def _steps(plan: Plan, whole: float, kept: float, part: float, rate: Rate, held: float) -> Breakdown:
    """``part`` of the frame carries new data. The ladder's step is Shannon's rate at the threshold of ``rate``."""
    shannon, margin, ladder, code = (
        round(plan.market.terms.frame_length * value, 6)
        for value in (whole, kept, part * _shannon(rate.threshold_db), part * rate.bits_per_symbol)
    )
    return Breakdown(shannon=shannon, margin=margin, ladder=ladder, code=code, overhead=held)
