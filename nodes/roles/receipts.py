"""A receiver's count of what arrived, and its sender's history, which the receiver's receipts complete."""

import math
from collections import deque
from dataclasses import replace
from statistics import fmean
from typing import Any

from ...control_channel.codec import Receipt, Report
from ...estimation.snr import to_db
from ...matching import Lease
from ...matching.history import KEPT_EPOCHS, History, PastEpoch, before, extended
from .margins import SlotLosses
from .role import Role
from .stint import Stint
from .strands import Actor

_SNR_LIMIT_DB = 100.0


class Arrivals:
    """What came in the frames of one commit."""

    def __init__(self) -> None:
        self._packets = self._bytes = 0
        self._snrs: list[float] = []
        self.losses = SlotLosses()

    def count(self, sizes: list[int]) -> None:
        self._packets, self._bytes = self._packets + len(sizes), self._bytes + sum(sizes)

    def measure(self, snr_db: float | None) -> None:
        if snr_db is not None:
            self._snrs.append(10 ** (float(snr_db) / 10))

    def receipt(self, age: int) -> Receipt:
        snr_db = max(-_SNR_LIMIT_DB, min(to_db(fmean(self._snrs)), _SNR_LIMIT_DB)) if self._snrs else None
        return Receipt(age, self._packets, self._bytes, snr_db, self.losses.share)


class Receipts:
    """A receiver's counts, by epoch. What it finds while it searches, or in an opening, is in none of them."""

    def __init__(self, role: Role) -> None:
        self._role, self._open = role, dict[tuple[int, int], Arrivals]()

    def of(self, actor: Actor) -> Arrivals:
        return self._open.get((actor.incarnation, actor.epoch), Arrivals()) if _is_governed(actor) else Arrivals()

    def turn_over(self) -> Receipt:
        """For this epoch's report: of the last epoch whose frames are over. Starts this epoch's count."""
        role, receipt = self._role, Receipt()
        for incarnation, epoch in list(self._open):
            age = role.epoch - epoch
            if incarnation != role.incarnation or age > role.schedule.lag:
                arrivals = self._open.pop((incarnation, epoch))
                receipt = (
                    arrivals.receipt(age) if incarnation == role.incarnation and age <= Receipt.MAX_AGE else receipt
                )
        self._open[role.incarnation, role.epoch] = Arrivals()
        return receipt


def _is_governed(actor: Actor) -> bool:
    return isinstance(actor, Stint) and not actor.is_opening


class OwnHistory:
    """A sender's history. ``frame_length`` is the market's factor on every rate."""

    def __init__(self, role: Role, frame_length: float) -> None:
        self._role, self._frame_length = role, frame_length
        self._entries: History = ()
        # The newest entry's, and the first epoch that was entered under it.
        self._incarnation, self._since = -1, 0
        self._stints = deque[Stint](maxlen=KEPT_EPOCHS)

    @property
    def history(self) -> History:
        """Of the epochs whose frames are over."""
        return before(self._entries, self._role.epoch - self._role.schedule.lag)

    def begin(self, promised_rate: float, partner: int | None = None, lease: Lease | None = None) -> None:
        """Enters this epoch, before its data is sent."""
        role = self._role
        if role.incarnation != self._incarnation:
            self._incarnation, self._since = role.incarnation, role.epoch
        past = PastEpoch(
            epoch=role.epoch,
            partner=partner,
            price=lease and round(lease.price, 9),
            share=lease and round(lease.share, 9),
            promised_rate=0.0 if math.isnan(promised_rate) else float(promised_rate),
            sent_packets=0,
            sent_bits=0,
        )
        self._entries = extended(self._entries, past)

    def count(self, actor: Actor, sizes: list[int]) -> None:
        if isinstance(actor, Stint) and not actor.is_opening:
            self._stints.extend([actor] * (actor not in self._stints))
            past = next(past for past in reversed(self._entries) if past.epoch == actor.epoch)
            packets, bits = (past.sent_packets or 0) + len(sizes), (past.sent_bits or 0) + 8 * sum(sizes)
            self._amend(past.epoch, sent_packets=packets, sent_bits=bits)

    def hear(self, report: Report | None) -> None:
        """Call once an epoch, with the receiver's report if it came."""
        role, receipt = self._role, report and report.receipt
        if receipt and receipt.age and role.incarnation == self._incarnation:
            epoch, bits = role.epoch - receipt.age, 8 * receipt.payload_bytes
            if epoch >= self._since:
                frames = next((one.covered for one in reversed(self._stints) if one.epoch == epoch), 0)
                self._amend(
                    epoch,
                    delivered_packets=receipt.packets,
                    delivered_bits=bits,
                    delivered_rate=round(self._frame_length * bits / role.schedule.frames.symbols_in(frames or 1), 9),
                    slot_snr_db=receipt.snr_db,
                )

    def _amend(self, epoch: int, **news: Any) -> None:
        self._entries = tuple(replace(past, **news) if past.epoch == epoch else past for past in self._entries)
