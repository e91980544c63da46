"""Decode and forward. Its setting is the number of bits in each of the relay's symbols."""

from typing import Any

import numpy as np

from ...matching import ShannonRates
from ...modem import CODES, DecodeForward, Rate, SlotFormat
from .scheme import RelayScheme

_OVER_A_STEP_DB = 3.0


class Scheme(RelayScheme):
    safest_setting = 1
    decodes = keeps_soft_bits = True

    def rate_model(self) -> ShannonRates:
        return ShannonRates(self.terms)

    def rate(self, direct: Any, first: Any, second: Any) -> Any:
        return self.rate_model().relayed(direct, first, second)

    def choose(self, direct_db: float, first_db: float, second_db: float, margin_db: float) -> tuple[Rate, int] | None:
        return self.code.choose_df(direct_db, first_db, second_db, self.tau, margin_db)

    def _as_one_link_db(self, setting: int, direct_db: Any, first_db: Any, second_db: Any) -> Any:
        """The first hop's own, unless the second is what limits. A pinned code's one step would not show how far."""
        unpinned = Scheme(self.terms, CODES[self.code.name])
        onward_db = RelayScheme._as_one_link_db(unpinned, setting, direct_db, first_db + _OVER_A_STEP_DB, second_db)
        return np.maximum(np.minimum(first_db, onward_db), direct_db)

    def outage(self, direct: Any, first: Any, second: Any, threshold: float) -> Any:
        # The SNRs add only where the relay repeats the source's symbols.
        return direct + second * (first >= threshold) < threshold if self.tau == 0.5 else None

    def relay(self, source: SlotFormat, relay_symbols: int, setting: int) -> DecodeForward:
        return DecodeForward(source, relay_symbols, setting)
