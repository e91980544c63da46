"""One role's idea of network time and carrier, in terms of its radio's own counter and oscillator."""

from ...sdr import BandPlan
from ..roles.requests import Align

_MAX_RATE_ERROR = 2e-4


class NetworkClock:
    """A radio's carrier and sample clock come from one oscillator, so a beacon's carrier offset also gives its rate.

    Where they do not, the beacons' timing shows it, and that overrides.
    """

    def __init__(self, bands: BandPlan, origin: float) -> None:
        self.origin = origin
        self.step = 1.0
        self._band_rate = bands.band_rate
        self._centres_hz = [bands.carrier_hz + offset for offset in bands.offsets_hz]
        self._ratio = 0.0

    def position(self, time: float) -> float:
        return self.origin + time * self.step

    def time(self, position: float) -> float:
        return (position - self.origin) / self.step

    def cfo_hz(self, band: int, shift: float = 0.0) -> float:
        return self._ratio * self._centres_hz[band] + shift * self._band_rate

    def align(self, request: Align) -> None:
        self.origin = self.position(request.origin)
        faster = request.cfo * self._band_rate / self._centres_hz[-1]
        self._ratio += faster
        step = self.step * (1 + request.drift) if request.drift else self.step / (1 + faster)
        self.step = min(max(step, 1 - _MAX_RATE_ERROR), 1 + _MAX_RATE_ERROR)
