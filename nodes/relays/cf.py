"""Compress and forward. Its setting is the index of the relay's own rate; the quantiser follows from the slots."""

import math
from bisect import bisect_left, bisect_right
from functools import cached_property
from typing import Any

import numpy as np

from ...estimation.snr import to_db
from ...matching import ShannonRates
from ...modem import CompressForward, Rate, SlotFormat
from ..ladder import working_rate
from .scheme import Relay, RelayScheme

# The default of modem.margin_db, for a prediction that is not told the setting.
_USUAL_MARGIN_DB = 1.0
# A slot of one packet loses up to about this much more to CRCs than a long one.
_SHORT_SLOT_DB = 1.0


def _linear(snr_db: float) -> float:
    return 10 ** (snr_db / 10)


class Scheme(RelayScheme):
    keeps_soft_bits = _needs_setting = True

    @cached_property
    def _thresholds_db(self) -> list[float]:
        """By setting. The relay has the whole ladder, even where the source's rate is pinned."""
        return [rate.threshold_db for rate in self.code.rates]

    @cached_property
    def _fidelities(self) -> list[float]:
        return [CompressForward.usual_fidelity(rate, self.tau) for rate in self.code.rates]

    def rate_model(self) -> ShannonRates:
        return ShannonRates(self.terms)

    def rate(self, direct: Any, first: Any, second: Any) -> Any:
        return self.rate_model().relayed(direct, first, second)

    def choose(self, direct_db: float, first_db: float, second_db: float, margin_db: float) -> tuple[Rate, int] | None:
        fastest = bisect_right(self._thresholds_db, second_db - margin_db) - 1
        direct, first = _linear(direct_db), _linear(first_db)
        relayed = CompressForward.relayed_snr(self._fidelities[fastest], first) if fastest >= 0 else 0.0
        best_db = to_db(direct + relayed)
        if (rate := working_rate(self.code, best_db, margin_db)) is None:
            return None
        # The second hop fails all at once, so half of the decibels that are over buy it a sturdier rate.
        wanted = _linear((best_db + rate.threshold_db + margin_db) / 2) - direct
        if wanted <= 0 or not relayed:
            return rate, self.safest_setting
        return rate, bisect_left(self._fidelities, (1 + 1 / first) / (1 + 1 / wanted), hi=fastest)

    def fixed_setting(self, rate: Rate) -> int:
        """The one that loses least in deep fades, among those with which the relay alone can carry the rate."""
        needed = _linear(self._outage_db(rate) + _SHORT_SLOT_DB)

        def cost(setting: int) -> float:
            # The SNRs that the two hops need. On average a failed direct link still brings half of what is needed.
            spare = self._fidelities[setting] * (1 + needed) - needed
            second = _linear(self._outage_db(self.code.rates[setting]))
            return second + needed / spare / 2 if spare > 0 else math.inf

        best = min(range(len(self._fidelities)), key=cost)
        return best if cost(best) < math.inf else super().fixed_setting(rate)

    def relay(self, source: SlotFormat, relay_symbols: int, setting: int) -> CompressForward:
        if setting not in range(len(rates := self.code.rates)):
            raise ValueError(f"the relay's rate must be one of the {len(rates)} of {self.code.name!r}, not {setting}")
        return CompressForward(source, relay_symbols, rates[setting])

    def expected_snr_db(self, direct_db: float, first_db: float, second_db: float) -> float:
        """With the setting that the usual margin gives."""
        choice = self.choose(direct_db, first_db, second_db, _USUAL_MARGIN_DB)
        return self.snr_db_with(choice[1] if choice else self.safest_setting, direct_db, first_db, second_db)

    def snr_db_with(self, setting: int, direct_db: float, first_db: float, second_db: float) -> float:
        """What the quantiser predicts in long slots, or the direct link's if the second hop fails the relay's rate."""
        fidelity = self._fidelities[setting] if second_db >= self._outage_db(self.code.rates[setting]) else 0.0
        return to_db(_linear(direct_db) + CompressForward.relayed_snr(fidelity, _linear(first_db)))

    def _as_one_link_db(self, setting: int, direct_db: Any, first_db: Any, second_db: Any) -> Any:
        rows = zip(direct_db.tolist(), first_db.tolist(), second_db.tolist(), strict=True)
        return np.array([self.snr_db_with(setting, *row) for row in rows])

    def outage_with(self, relay: Relay, direct: Any, first: Any, second: Any, threshold: float) -> Any:
        assert isinstance(relay, CompressForward)
        size = max(SlotFormat(relay.relay_symbols, relay.relay_rate).packet_bytes, default=1)
        arrives = second >= _linear(self._outage_db(relay.relay_rate, size))
        return direct + arrives * relay.relayed_snr(relay.fidelity, first) < threshold

    def _outage_db(self, rate: Rate, packet_bytes: int | None = None) -> float:
        """The SNR under which a packet, by default a whole one, counts as lost."""
        threshold_db = self.code.outage_threshold_db(rate, packet_bytes or self.code.modcods[rate.index].packet_bytes)
        return rate.threshold_db if threshold_db is None else threshold_db
