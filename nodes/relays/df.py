"""Decode and forward. Its setting is the number of bits in each of the relay's symbols."""

from typing import Any

from ...matching import ShannonRates
from ...modem import DecodeForward, Rate, SlotFormat
from .scheme import RelayScheme


class Scheme(RelayScheme):
    safest_setting = 1
    decodes = keeps_soft_bits = True

    def rate_model(self) -> ShannonRates:
        return ShannonRates(self.terms)

    def rate(self, direct: Any, first: Any, second: Any) -> Any:
        return self.rate_model().relayed(direct, first, second)

    def choose(self, direct_db: float, first_db: float, second_db: float, margin_db: float) -> tuple[Rate, int] | None:
        return self.code.choose_df(direct_db, first_db, second_db, self.tau, margin_db)

    def outage(self, direct: Any, first: Any, second: Any, threshold: float) -> Any:
        # The SNRs add only where the relay repeats the source's symbols.
        return direct + second * (first >= threshold) < threshold if self.tau == 0.5 else None

    def relay(self, source: SlotFormat, relay_symbols: int, setting: int) -> DecodeForward:
        return DecodeForward(source, relay_symbols, setting)
