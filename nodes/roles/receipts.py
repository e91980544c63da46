"""A receiver's count of what arrived, and its sender's history, which the receiver's receipts complete."""

import math
from dataclasses import replace
from statistics import fmean
from typing import Any

from ...control_channel.codec import Receipt, Report
from ...estimation.snr import to_db
from ...matching import Lease
from ...matching.history import History, PastEpoch, before, extended
from .margins import SlotLosses
from .role import Role

_SNR_LIMIT_DB = 100.0


class Arrivals:
    """Counts from one report to the end of that epoch. What a searching node finds belongs to no known epoch."""

    def __init__(self, role: Role) -> None:
        self._role = role
        self._of: tuple[int, int] | None = None
        self._counting = False
        self._packets = self._bytes = 0
        self._snrs: list[float] = []
        self.losses = SlotLosses()

    def turn_over(self) -> Receipt:
        """The receipt for this epoch's report. Starts this epoch's count."""
        role, receipt = self._role, Receipt()
        if self._of and self._of[0] == role.incarnation and 0 < (age := role.epoch - self._of[1]) <= Receipt.MAX_AGE:
            snr_db = max(-_SNR_LIMIT_DB, min(to_db(fmean(self._snrs)), _SNR_LIMIT_DB)) if self._snrs else None
            receipt = Receipt(age, self._packets, self._bytes, snr_db, self.losses.share)
        self._of, self._counting = (role.incarnation, role.epoch), True
        self._packets, self._bytes, self._snrs, self.losses = 0, 0, [], SlotLosses()
        return receipt

    def stop(self) -> None:
        self._counting = False

    def count(self, sizes: list[int]) -> None:
        if self._counting:
            self._packets, self._bytes = self._packets + len(sizes), self._bytes + sum(sizes)

    def measure(self, snr_db: float | None) -> None:
        if self._counting and snr_db is not None:
            self._snrs.append(10 ** (float(snr_db) / 10))


class OwnHistory:
    """A sender's history. ``frame_length`` is the market's factor on every rate."""

    def __init__(self, role: Role, frame_length: float) -> None:
        self._role, self._frame_length = role, frame_length
        self._entries: History = ()
        # The newest entry's, and the first epoch that was entered under it.
        self._incarnation, self._since = -1, 0
        self._sending = False

    @property
    def history(self) -> History:
        return before(self._entries, self._role.epoch)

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
        self._entries, self._sending = extended(self._entries, past), True

    def stop(self) -> None:
        self._sending = False

    def count(self, sizes: list[int]) -> None:
        if self._sending:
            past = self._entries[-1]
            packets, bits = (past.sent_packets or 0) + len(sizes), (past.sent_bits or 0) + 8 * sum(sizes)
            self._amend(past.epoch, sent_packets=packets, sent_bits=bits)

    def hear(self, report: Report | None) -> None:
        """Call once an epoch, with the receiver's report if it came."""
        self.stop()
        role, receipt = self._role, report and report.receipt
        if receipt and receipt.age and role.incarnation == self._incarnation:
            epoch, bits = role.epoch - receipt.age, 8 * receipt.payload_bytes
            if epoch >= self._since:
                self._amend(
                    epoch,
                    delivered_packets=receipt.packets,
                    delivered_bits=bits,
                    delivered_rate=round(self._frame_length * bits / role.schedule.frames.data_symbols, 9),
                    slot_snr_db=receipt.snr_db,
                )

    def _amend(self, epoch: int, **news: Any) -> None:
        self._entries = tuple(replace(past, **news) if past.epoch == epoch else past for past in self._entries)
