"""What a node remembers of its own recent epochs."""

import struct
from dataclasses import dataclass, fields

from ..common.errors import MessageError

KEPT_EPOCHS = 64


@dataclass(frozen=True, kw_only=True)
class PastEpoch:
    """One epoch as a PT or an ST knows it. Rates are in the market's unit: the frame length T times bits a symbol.

    What was delivered is its receiver's word. It is None, which is not zero, if that word never came or if the
    market was only matched in memory.
    """

    epoch: int
    """The epoch's number. One in which the node took no part has no entry."""
    partner: int | None = None
    """The index of its secondary, or of its primary; None without a lease."""
    price: float | None = None
    """The lease's price."""
    share: float | None = None
    """The primary's share of the frame under the lease."""
    promised_rate: float = 0.0
    """What the lease promised this node. Without one, a primary's direct rate and a secondary's 0."""
    sent_packets: int | None = None
    """The packets that its radio took."""
    sent_bits: int | None = None
    """Their payload."""
    delivered_packets: int | None = None
    """The packets that passed their CRC."""
    delivered_bits: int | None = None
    """Their payload."""
    delivered_rate: float | None = None
    """Those bits as a rate."""
    slot_snr_db: float | None = None
    """The mean SNR in the data slots, after equalising and combining; None also if no slot was found."""


History = tuple[PastEpoch, ...]


def before(history: History, epoch: int) -> History:
    return tuple(past for past in history if past.epoch < epoch)


def extended(history: History, past: PastEpoch) -> History:
    """An epoch's number may come again, as after a timekeeper's restart. The later one counts."""
    return (*before(history, past.epoch), past)[-KEPT_EPOCHS:]


_NAMES = [field.name for field in fields(PastEpoch)]
# A bit for each field that is not None, and then the fields in their order.
_LAYOUT = struct.Struct(">HIHdddIIIIdd")
NEWS_BYTES = _LAYOUT.size


def pack_newest(history: History) -> bytes:
    values = [getattr(history[-1], name) if history else None for name in _NAMES]
    known = sum(1 << n for n, value in enumerate(values) if value is not None)
    return _LAYOUT.pack(known, *(value or 0 for value in values))


def unpack_newest(data: bytes) -> PastEpoch | None:
    if len(data) != NEWS_BYTES:
        raise MessageError("a report lacks its node's last epoch")
    known, *values = _LAYOUT.unpack(data)
    found = {name: value for n, (name, value) in enumerate(zip(_NAMES, values, strict=True)) if known >> n & 1}
    return PastEpoch(**found) if "epoch" in found else None
