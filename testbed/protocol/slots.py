"""The data bursts that a commit stands for, worked out alike by every node that heard it."""

from ...control_channel.codec import Commit
from ...modem import SlotFormat
from .frames import MIN_SLOT_SYMBOLS, Split
from .plan import Plan
from .relays.scheme import Relay


def relaying(plan: Plan, commit: Commit, split: Split) -> tuple[SlotFormat, Relay] | None:
    """The primary's burst and the way it is relayed; None if its share is too small to carry anything."""
    if commit.rate is None or min(split.source_symbols, split.relay_symbols) < MIN_SLOT_SYMBOLS:
        return None
    source = SlotFormat(split.source_symbols, plan.code.rates[commit.rate])
    if not source.packet_bytes:
        return None
    return source, plan.scheme.relay(source, split.relay_symbols, commit.relay_bits)


def own_slot(plan: Plan, split: Split, own_db: float | None) -> SlotFormat | None:
    """The secondary's burst. The SR measured ``own_db`` and reported it, so both ends choose the same rate."""
    if (rate := plan.modem.rate_for(own_db)) is None or split.own_symbols < MIN_SLOT_SYMBOLS:
        return None
    slot = SlotFormat(split.own_symbols, rate)
    return slot if slot.packet_bytes else None
