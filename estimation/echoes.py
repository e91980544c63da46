"""Signal and noise in a pilot burst that came by several paths.

Taps a symbol apart explain the matched filter's output, but their power depends on where the paths fall between two
symbols. A second set, half a symbol later, completes the response, and with it the energy of all the paths.
"""

from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from .kernels import Complex, Samples

# A path four symbols away has tails at −50 dB here.
_REACH = 10


class EchoFit:
    """For bursts of `symbols`, sent with `pulse`, of unit energy, at `sps` samples a symbol."""

    def __init__(self, symbols: Complex, pulse: NDArray[np.float64], sps: int) -> None:
        self._symbols, self._pulse, self._sps = symbols, pulse, sps
        self._reach = min(_REACH, len(symbols) // 6)

    @cached_property
    def _tables(self) -> tuple[Complex, Complex, NDArray[np.float64], float]:
        """The delayed symbols, their pseudo-inverse, the form that gives a response's energy, and its noise."""
        delayed = sliding_window_view(np.pad(self._symbols, self._reach), 2 * self._reach + 1)[:, ::-1].T.copy()
        size = 8 * len(self._pulse) + 8 * self._sps * self._reach
        spectrum = np.abs(np.fft.fft(self._pulse, size)) ** 2 / size
        halves = np.arange(2 * len(delayed))
        overlap = np.cos(np.pi * self._sps * np.outer(halves, np.fft.fftfreq(size))) @ spectrum
        overlaps = overlap[np.abs(halves[:, None] - halves)]
        form = np.asarray(np.linalg.pinv(overlaps, 1e-3, hermitian=True), np.float64)
        solver = np.asarray(np.linalg.pinv(delayed), np.complex128)
        return delayed, solver, form, float(np.trace(form @ overlaps) * np.vdot(solver, solver).real / len(delayed))

    def fit(self, heard: Complex, tone: Complex) -> tuple[float, float]:
        """The signal's power and the noise's.

        The rows of `heard` are the matched filter's output on the symbols and half a symbol later. `tone` is what
        DC has become.
        """
        delayed, solver, form, spread = self._tables
        count = heard.shape[1]
        on_time, late = heard @ solver @ delayed
        # What is left of a carrier offset and of a drift acts on all the paths alike.
        ramp = np.arange(count) / count - 0.5
        extra = np.stack([tone, ramp * on_time, ramp * (late - np.roll(late, 1))])
        errors = heard[0] - on_time
        extra -= extra @ solver @ delayed
        errors -= np.linalg.lstsq(extra.T, errors, rcond=1e-9)[0] @ extra
        noise = float(np.vdot(errors, errors).real) / (count - len(delayed) - len(extra))
        response = (heard @ solver).T.ravel()
        signal = float(np.vdot(response, form @ response).real) - spread * noise
        return max(signal, 0.0) * float(np.mean(np.abs(self._symbols) ** 2)), noise

    def errors(self, symbols: Samples) -> Complex:
        """What the paths do not explain of the matched filter's output."""
        delayed, solver, _, _ = self._tables
        return symbols - symbols @ solver @ delayed
