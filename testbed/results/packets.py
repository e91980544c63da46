"""Packets sent and lost, and EVM: of a user's epoch, and of its whole run."""

from statistics import fmean
from typing import TypedDict

from ..protocol.events import Sent, SlotMeasured, Unsent
from ..protocol.snrs import to_db
from .epoch_events import EpochEvents
from .record import UserRecord


def packet_figures(tx: str, rx: str, delivered: int, events: EpochEvents) -> UserRecord:
    bursts = events.all(Sent, tx)
    # A radio that drops a burst tells only its bytes, and a sender's bursts of one size hold equally many packets.
    counts = {burst.bytes: len(burst.digests) for burst in bursts}
    taken = sum(len(burst.digests) for burst in bursts)
    dropped = sum(counts.get(unsent.bytes, 0) for unsent in events.all(Unsent, tx))
    sent = max(taken - dropped, min(delivered, taken))
    # A slot's SNR is measured from its error vectors, as `SlotReception.evm_db` says.
    errors = [10 ** (-slot.snr_db / 10) for slot in events.all(SlotMeasured, rx) if slot.snr_db is not None]
    # A receiver whose sender was silent can only have measured noise.
    errors = errors if sent else []
    return {
        "packets_sent": sent,
        "packets_delivered": delivered,
        "evm_db": round(to_db(fmean(errors)), 2) if errors else None,
    }


class PacketTotals(TypedDict, total=False):
    """Fields of a ``UserResult``."""

    packets_sent: int
    packets_lost: int
    evm_db: float | None


class PacketTally:
    """Records without ``packets_under_way`` call a packet lost that came an epoch late, so losses are not summed."""

    def __init__(self) -> None:
        self._counted = False
        self._sent = self._delivered = self._under_way = self._measured = 0
        self._errors = 0.0

    def add(self, user: UserRecord) -> None:
        self._counted |= "packets_sent" in user
        self._sent += user.get("packets_sent", 0)
        self._delivered += user.get("packets_delivered", 0)
        self._under_way = user.get("packets_under_way", 0)
        if (evm_db := user.get("evm_db")) is not None:
            self._errors += 10 ** (evm_db / 10)
            self._measured += 1

    def figures(self) -> PacketTotals:
        if not self._counted:
            return {}
        return {
            "packets_sent": self._sent,
            "packets_lost": max(self._sent - self._delivered - self._under_way, 0),
            "evm_db": round(to_db(self._errors / self._measured), 2) if self._measured else None,
        }
