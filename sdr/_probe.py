"""A burst by which a radio without timestamps finds where its own transmission falls among its received samples."""

import numpy as np
from scipy import signal

from ._keys import key
from .bands import BandPlan, Samples

_SYMBOLS = 512
# A true peak stands some 400 times over the correlation around it. Noise and others' bursts stay under 30.
_PEAK_RATIO = 60.0


class Probe:
    """Pseudo-noise in the control band, where it disturbs no lease. It differs by radio and attempt."""

    def __init__(self, plan: BandPlan, sample_rate: float, radio: str, attempt: int) -> None:
        count = round(_SYMBOLS * sample_rate / plan.symbol_rate)
        inside = np.abs(np.fft.fftfreq(count, 1 / sample_rate) - plan.offsets_hz[-1]) < plan.symbol_rate / 2
        phases = np.random.default_rng(key(attempt, "probe", radio)).random(count)
        burst = np.fft.ifft(inside * np.exp(2j * np.pi * phases)) * signal.windows.tukey(count, 0.1)
        self.samples: Samples = (burst * plan.nominal_amplitude / burst.std()).astype(np.complex64)
        self._recent = np.zeros(3 * count - 1, np.complex64)

    def find(self, index: int, samples: Samples) -> int | None:
        """Takes the next received samples, from ``index`` on. Gives the index at which the burst started, once seen."""
        count, window = len(self.samples), np.concatenate([self._recent, samples])
        first, self._recent = index - len(self._recent), window[-len(self._recent) :]
        power = np.abs(signal.fftconvolve(window, self.samples[::-1].conj(), "valid")) ** 2
        peak = count + int(power[count:-count].argmax())
        around = power[peak - count : peak + count]
        return first + peak if power[peak] >= around.max() > _PEAK_RATIO * around.mean() else None
