"""A burst by which a radio without timestamps finds where its own transmission falls among its received samples."""

import numpy as np
from scipy import fft

from .._keys import key
from ..bands import BandPlan, Samples

_SYMBOLS = 512
# A true peak stands some 400 times over the correlation around it. Noise and others' bursts stay under 30.
_PEAK_RATIO = 60.0


class Probe:
    """Pseudo-noise in the control band, where it disturbs no lease. It differs by radio and attempt."""

    def __init__(self, plan: BandPlan, sample_rate: float, radio: str, attempt: int) -> None:
        count = round(_SYMBOLS * sample_rate / plan.symbol_rate)
        inside = np.abs(np.fft.fftfreq(count, 1 / sample_rate) - plan.offsets_hz[-1]) < plan.symbol_rate / 2
        phases = np.random.default_rng(key(attempt, "probe", radio)).random(count)
        ramps = np.minimum(np.minimum(np.arange(count), np.arange(count)[::-1]) / (0.05 * count), 1)
        burst = np.fft.ifft(inside * np.exp(2j * np.pi * phases)) * np.sin(np.pi / 2 * ramps) ** 2
        self.samples: Samples = (burst * plan.nominal_amplitude / burst.std()).astype(np.complex64)
        self._recent = np.zeros(3 * count - 1, np.complex64)

    def find(self, index: int, samples: Samples) -> int | None:
        """Takes the next received samples, from ``index`` on. Gives the index at which the burst started, once seen."""
        count, window = len(self.samples), np.concatenate([self._recent, samples])
        first, self._recent = index - len(self._recent), window[-len(self._recent) :]
        size = fft.next_fast_len(len(window))
        cross = np.asarray(fft.fft(window, size)) * np.asarray(fft.fft(self.samples, size)).conj()
        power = np.abs(np.asarray(fft.ifft(cross))[: len(window) - count + 1]) ** 2
        peak = count + int(power[count:-count].argmax())
        around = power[peak - count : peak + count]
        return first + peak if power[peak] >= around.max() > _PEAK_RATIO * around.mean() else None
