"""A whole relay scheme in one file, from the public API alone: `relay.protocol = "toy_relay.py:Selection"`."""

from dataclasses import dataclass, replace

import numpy as np

from relaylab.modem import Forwarded, SlotFormat
from relaylab.testbed import InputError, RelayScheme

RELAYED_ONLY, EITHER_COPY = 100, 200


@dataclass(frozen=True)
class Repeater:
    source: SlotFormat
    setting: int

    @property
    def samples(self):
        return self.source.samples

    def forward(self, window):
        heard = self.source.receive(window)
        return Forwarded(None if None in heard.payloads else self.source.modulate(heard.payloads), heard.snr_db)

    def combine(self, direct_window, relay_window):
        relayed = self.source.receive(relay_window)
        if self.setting == RELAYED_ONLY:
            return replace(relayed, direct_snr_db=None, relayed_snr_db=relayed.snr_db)
        direct = self.source.receive(direct_window)
        better = max(direct, relayed, key=lambda copy: -np.inf if copy.snr_db is None else copy.snr_db)
        payloads = [one or other for one, other in zip(direct.payloads, relayed.payloads, strict=True)]
        return replace(better, payloads=payloads, direct_snr_db=direct.snr_db, relayed_snr_db=relayed.snr_db)


class Selection(RelayScheme):
    """The relay repeats a slot only if it decoded all of it. The destination picks a copy, and never adds the two."""

    safest_setting = EITHER_COPY

    def __init__(self, terms, code):
        if terms.tau > 0.5:
            raise InputError("a repeated slot needs as long as the first: set relay.tau to 0.5 or less")
        super().__init__(terms, code)

    def rate(self, direct, first, second):
        return self.terms.tau * np.log2(1 + np.maximum(direct, np.minimum(first, second)))

    def choose(self, direct_db, first_db, second_db, margin_db):
        snr_db = max(direct_db, min(first_db, second_db))
        rate = self.code.choose_rate(snr_db, margin_db)
        if rate.threshold_db + margin_db > snr_db:
            return None
        return rate, EITHER_COPY if direct_db > rate.threshold_db - 3 else RELAYED_ONLY

    def relay(self, source, relay_symbols, setting):
        if setting not in (RELAYED_ONLY, EITHER_COPY):
            raise ValueError(f"no such setting: {setting}")
        return Repeater(source, setting)
