"""Follows each packet of one sender, from its first try until it has arrived or is finally lost."""

from collections import Counter
from collections.abc import Iterable, Sequence
from statistics import fmean

from ...estimation.snr import to_db
from ...nodes.events import Done, Got, Holding, Owed, Sent, SlotMeasured, Unsent
from ...nodes.plan import Plan
from ...scenario.network import receiver_of
from ..epoch_events import EpochEvents
from ..record import UserRecord
from .breakdown import as_rate


class LinkScorer:
    """A packet may arrive in a later epoch than it was sent in: a lone one in the next, and a retried one in any."""

    def __init__(self, plan: Plan, sender: str) -> None:
        self._plan, self._tx, self._rx = plan, sender, receiver_of(sender)
        self._unarrived, self._retried = Counter[str](), set[str]()
        self._under_way = 0
        self.owed: list[Owed] = []
        """The packets that have not arrived, and that their sender has not given up."""

    def close(self, epoch: int, events: EpochEvents, frames: int) -> UserRecord:
        plan, bursts = self._plan, events.all(Sent, self._tx)
        earlier, fresh = self._unarrived, Counter(digest for sent in bursts for digest in sent.digests)
        self._retried.update(digest for sent in bursts for digest in sent.retries)
        bits = packets = opening_bits = retried = 0
        for got in events.all(Got, self._rx):
            for digest, size in got.packets:
                if (pool := fresh if fresh[digest] else earlier)[digest]:
                    pool[digest] -= 1
                    bits, packets, retried = (
                        bits + 8 * size,
                        packets + 1,
                        retried + (digest in self._retried and digest in got.late),
                    )
                    opening_bits += 8 * size * got.opening
        owed_before, holding = self.owed, events.last(Holding, self._tx)
        self.owed = [
            one for one in (holding.packets if holding else owed_before) if fresh[one.digest] or earlier[one.digest]
        ]
        owed = {one.digest for one in self.owed}
        self._unarrived = fresh + Counter({digest: 1 for digest in owed if not fresh[digest]})
        self._retried &= owed

        # Where there are retries, what a radio took and then dropped is sent again like any loss.
        dropped = [] if plan.phy.retries else events.all(Unsent, self._tx)
        sent, taken = _packets_sent(bursts, dropped, packets), sum(one.bytes for one in bursts)
        # A device may still send the rest of a late burst, and what arrives of that was sent.
        sent_bits = max(8 * (taken - sum(one.bytes for one in dropped)), min(bits, 8 * taken))
        # Nothing is called lost that may yet come: a lone packet, or one whose receiver has still to tell.
        late = (any(one.lone for one in bursts) or not events.all(Done, self._rx)) and epoch + 1 < plan.epochs
        waiting = len(owed) + late * min(sum(count for digest, count in fresh.items() if digest not in owed), sent)
        figures: UserRecord = {"packets_sent": sent, "packets_delivered": packets}
        figures |= slot_figures(events.all(SlotMeasured, self._rx), bool(sent))
        figures["packets_lost"] = max(sent + self._under_way - packets - waiting, 0)
        figures["packets_under_way"] = self._under_way = waiting
        if plan.schedule.lag:
            figures |= UserRecord(frames=frames, opening_bits=opening_bits) if opening_bits else {"frames": frames}
        if plan.phy.retries:
            figures["retries"], figures["packets_rescued"] = sum(len(one.retries) for one in bursts), retried
            figures["lost_bits"] = sent_bits + _bits(owed_before) - bits - _bits(self.owed)
        rate = as_rate(plan, bits - opening_bits, frames)
        return {"sent_bits": sent_bits, "delivered_bits": bits, "delivered_rate": rate, **figures}


def _bits(packets: Iterable[Owed]) -> int:
    return 8 * sum(one.bytes for one in packets)


def slot_figures(slots: Sequence[SlotMeasured], sent: bool) -> UserRecord:
    """A slot's SNR is measured from its error vectors. A receiver whose sender was silent has only measured noise."""
    evm_db = _mean_db(-slot.snr_db for slot in slots if slot.snr_db is not None and sent)
    snr_db, direct_db = _mean_db(slot.snr_db for slot in slots), _mean_db(slot.direct_snr_db for slot in slots)
    return {"evm_db": evm_db, "slot_snr_db": snr_db, "direct_slot_snr_db": direct_db}


def _packets_sent(bursts: Sequence[Sent], dropped: Sequence[Unsent], delivered: int) -> int:
    # A radio that drops a burst tells only its bytes, and a sender's bursts of one size hold equally many packets.
    counts = {burst.bytes: len(burst.digests) for burst in bursts}
    taken = sum(len(burst.digests) for burst in bursts)
    return max(taken - sum(counts.get(unsent.bytes, 0) for unsent in dropped), min(delivered, taken))


def _mean_db(snrs_db: Iterable[float | None]) -> float | None:
    snrs = [10 ** (snr_db / 10) for snr_db in snrs_db if snr_db is not None]
    return round(to_db(fmean(snrs)), 2) if any(snrs) else None
