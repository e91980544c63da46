"""Amplify and forward."""

from typing import Any

from ....matching import ShannonRates
from ....modem import AmplifyForward, Rate, SlotFormat
from ..snrs import to_db, working_rate
from .scheme import RelayScheme


class Scheme(RelayScheme):
    def rate_model(self) -> ShannonRates:
        return ShannonRates(self.terms)

    def rate(self, direct: Any, first: Any, second: Any) -> Any:
        return self.rate_model().relayed(direct, first, second)

    def choose(self, direct_db: float, first_db: float, second_db: float, margin_db: float) -> tuple[Rate, int] | None:
        rate = working_rate(self.code, self.expected_snr_db(direct_db, first_db, second_db), margin_db)
        return rate and (rate, 0)

    def relay(self, source: SlotFormat, relay_symbols: int, setting: int) -> AmplifyForward:
        return AmplifyForward(source)

    def outage(self, direct: Any, first: Any, second: Any, threshold: float) -> Any:
        return direct + first * second / (first + second + 1) < threshold

    def expected_snr_db(self, direct_db: float, first_db: float, second_db: float) -> float:
        """After maximum-ratio combining."""
        direct, first, second = (10 ** (snr_db / 10) for snr_db in (direct_db, first_db, second_db))
        return to_db(direct + first * second / (first + second + 1))
