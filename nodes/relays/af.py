"""Amplify and forward."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...estimation.snr import to_db
from ...matching import ShannonRates
from ...modem import AmplifyForward, Rate, SlotFormat
from ..ladder import working_indices, working_rate
from .scheme import RelayScheme


def _combined(direct: Any, first: Any, second: Any) -> Any:
    """The SNR after maximum-ratio combining."""
    return direct + first * second / (first + second + 1)


class Scheme(RelayScheme):
    keeps_soft_bits = True

    def rate_model(self) -> ShannonRates:
        return ShannonRates(self.terms)

    def rate(self, direct: Any, first: Any, second: Any) -> Any:
        return self.rate_model().relayed(direct, first, second)

    def choose(self, direct_db: float, first_db: float, second_db: float, margin_db: float) -> tuple[Rate, int] | None:
        rate = working_rate(self.code, self.expected_snr_db(direct_db, first_db, second_db), margin_db)
        return rate and (rate, 0)

    def _fastest(self, direct_db: Any, first_db: Any, second_db: Any, margin_db: float) -> NDArray[np.intp]:
        return working_indices(self.code, self._as_one_link_db(0, direct_db, first_db, second_db), margin_db)

    def _as_one_link_db(self, setting: int, direct_db: Any, first_db: Any, second_db: Any) -> Any:
        combined = _combined(10 ** (direct_db / 10), 10 ** (first_db / 10), 10 ** (second_db / 10))
        return 10 * np.log10(np.maximum(combined, 1e-300))

    def relay(self, source: SlotFormat, relay_symbols: int, setting: int) -> AmplifyForward:
        return AmplifyForward(source)

    def outage(self, direct: Any, first: Any, second: Any, threshold: float) -> Any:
        return _combined(direct, first, second) < threshold

    def expected_snr_db(self, direct_db: float, first_db: float, second_db: float) -> float:
        return to_db(_combined(*(10 ** (snr_db / 10) for snr_db in (direct_db, first_db, second_db))))
