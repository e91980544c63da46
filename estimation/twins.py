"""A chirp that comes later looks like one on another carrier. This finds which of those twins a recording holds."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

Samples = NDArray[np.complex64]

_ALIKE, _CONFUSING = 0.5, 0.95
# Samples of the pilot, times the delays that are tried for twins and times the twins that are kept.
_TRIED, _KEPT = 1 << 25, 1 << 22
_MOVES, _FINALISTS, _STRIDES = 16, 6, 128


class Twins:
    """The delays, each with its carrier offset, at which a pilot of unit energy is much like itself."""

    def __init__(self, pilot: Samples) -> None:
        self._pilot, length = pilot, len(pilot)
        delays = np.arange(1, min(length // 2, _TRIED // length))
        # Strides of every size lead a long pilot to its far twins in few moves.
        strides = np.unique(np.geomspace(1, length // 2, _STRIDES).astype(int))
        delays = np.union1d(delays, strides)
        self._delays, self.confusing = delays[:0], False
        # Most pilots are like themselves at no other offset, which a few delays show.
        if not any(
            size > _ALIKE and abs(cfo) > 1 / length for size, cfo in map(self._likeness, delays[::7][:32].tolist())
        ):
            return
        sizes, cfos = np.transpose([self._likeness(delay) for delay in delays.tolist()])
        self.confusing = bool((sizes[np.abs(cfos) > 1 / length] > _CONFUSING).any())
        kept = np.argsort(-sizes)[: min(np.count_nonzero(sizes > _ALIKE), _KEPT // length)]
        kept = np.union1d(kept, np.flatnonzero(np.isin(delays, strides) & (sizes > _ALIKE)))
        self._delays = np.r_[delays[kept], -delays[kept]]
        turns = np.exp(-2j * np.pi * np.outer(cfos[kept], np.arange(length))).astype(np.complex64)
        self._templates = np.concatenate([turns, turns.conj()]) * pilot.conj()

    def __bool__(self) -> bool:
        return bool(len(self._delays))

    def best(self, block: Samples, place: int, cfo: float, max_cfo: float) -> tuple[int, float]:
        """Goes from a match to the twin that matches best, as long as there is a better one."""
        windows, time = sliding_window_view(block, len(self._pilot)), np.arange(len(block))
        size, cfo = _line(windows[place] * self._pilot.conj(), max_cfo)
        for _ in range(_MOVES):
            turned = sliding_window_view(
                block * np.exp(-2j * np.pi * cfo * time).astype(np.complex64), len(self._pilot)
            )
            places = (place + self._delays).clip(0, len(windows) - 1)
            sizes = np.abs(np.einsum("tn,tn->t", turned[places], self._templates))
            finalists = places[np.argsort(-sizes)[:_FINALISTS]].tolist()
            better = max((*_line(windows[one] * self._pilot.conj(), max_cfo), one) for one in finalists)
            if better[0] <= size:
                break
            size, cfo, place = better
        return place, cfo

    def _likeness(self, delay: int) -> tuple[float, float]:
        return _line(self._pilot[delay:] * self._pilot[:-delay].conj(), 0.5, 2)


def _line(values: Samples, max_cfo: float, padding: int = 8) -> tuple[float, float]:
    """The size and frequency of the strongest tone, between the bins."""
    count = fft.next_fast_len(padding * len(values)) or 0
    sizes = np.abs(np.asarray(fft.fft(values, count)))
    peak = int((sizes * (np.abs(fft.fftfreq(count)) <= max_cfo + 1 / count) if max_cfo < 0.5 else sizes).argmax())
    before, at, after = sizes[np.arange(peak - 1, peak + 2) % count].tolist()
    shift = (after - before) / (2 * (2 * at - before - after)) if at > max(before, after) else 0.0
    return at + (after - before) * shift / 4, ((peak + shift) / count + 0.5) % 1 - 0.5
