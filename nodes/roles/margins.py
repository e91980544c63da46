"""The outer loop of the choice of rates: each link's extra margin, which grows with losses and shrinks without."""

from dataclasses import dataclass
from statistics import fmean

from ...control_channel.codec import Receipt
from ...modem import Code, Rate, SlotReception
from ..ladder import pinned_rate

MOST_EXTRA_DB = 20.0
# A slot this far under the epoch's best was faded or jammed, which says nothing about the next sounding.
_ALIKE_DB = 1.5
_LONGEST_STEP_DB = 4.0
# The n-th epoch running without a loss takes n times this off: 1 dB in 8 epochs, and 10 dB in 26.
_CREEP_DB = 0.03
# What a decoding relay's silence counts as. It may as well have missed the commit, or be cheating.
_SILENCE = 2 / Receipt.LOSS_STEPS


class SlotLosses:
    """What an epoch's slots say about their rate. A slot that was not found says nothing: it may not have been sent."""

    def __init__(self) -> None:
        self._slots: list[tuple[float, int, int]] = []
        self._silence = False

    def add(self, reception: SlotReception) -> None:
        first_tries = [one for index, one in enumerate(reception.payloads) if index not in reception.retries]
        self.count(reception.snr_db, first_tries.count(None), len(first_tries))

    def count(self, snr_db: float | None, lost: int, first_tries: int) -> None:
        if snr_db is not None and first_tries:
            self._slots.append((float(snr_db), lost, first_tries))

    def add_unrelayed(self, lost_any: bool, relay_decodes: bool) -> None:
        """A slot of which the relay's copy is missing."""
        self._silence |= relay_decodes and lost_any

    def _best(self) -> list[tuple[float, int, int]]:
        best_db = max((snr_db for snr_db, _, _ in self._slots), default=0.0)
        return [slot for slot in self._slots if slot[0] >= best_db - _ALIKE_DB]

    @property
    def share(self) -> float | None:
        """Of the packets in the best slots, those that were lost, as a receipt rounds it."""
        if not (best := self._best()):
            return _SILENCE if self._silence else None
        share = sum(lost for _, lost, _ in best) / sum(count for _, _, count in best)
        return round(share * Receipt.LOSS_STEPS) / Receipt.LOSS_STEPS

    @property
    def snr_db(self) -> float | None:
        return fmean(snr_db for snr_db, _, _ in self._best()) if self._slots else None


@dataclass
class _Link:
    extra_db: float = 0.0
    bad_epochs: int = 0
    quiet_epochs: int = 0


class Margins:
    """One node's, by the link's sender and band. An idle link's shrinks too, so that the market tries it again."""

    def __init__(self, code: Code, margin_db: float) -> None:
        self._code, self._margin_db = code, margin_db
        self.links: dict[tuple[str, int], _Link] = {}

    def extra_db(self, sender: str, band: int) -> float:
        return round(link.extra_db, 2) if (link := self.links.get((sender, band))) else 0.0

    def less(self, sender: str, band: int, snr_db: float) -> float:
        return round(snr_db - self.extra_db(sender, band), 2)

    def learn(self, sender: str, band: int, rate: Rate, loss: float | None, snr_db: float | None) -> None:
        """Takes an epoch's ``SlotLosses`` at this rate."""
        if loss is None or pinned_rate(self._code):
            return
        link, rates = self.links.setdefault((sender, band), _Link()), self._code.rates
        link.bad_epochs = link.bad_epochs + 1 if loss > 0.5 else 0
        # Below the slowest rate there is nothing to go to.
        if loss and rate.index:
            step_db = min(link.bad_epochs**2, _LONGEST_STEP_DB) or 0.2 + 1.6 * loss
            link.extra_db, link.quiet_epochs = min(link.extra_db + step_db, MOST_EXTRA_DB), -1
        elif not loss and snr_db is not None:
            faster = rates[min(rate.index + 1, len(rates) - 1)]
            spare_db = snr_db - faster.threshold_db - max(self._margin_db, 1.0)
            link.extra_db = max(link.extra_db - max(spare_db, 0.0) / 2, 0.0)
            # The slots show that the next rate would fail, so it is not tried.
            if snr_db < faster.threshold_db:
                link.quiet_epochs = -1

    def next_epoch(self) -> None:
        for link in self.links.values():
            link.quiet_epochs += 1
            link.extra_db = max(link.extra_db - _CREEP_DB * link.quiet_epochs, 0.0)
