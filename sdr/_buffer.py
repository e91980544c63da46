"""Samples waiting in order, each piece with the index of its first."""

from collections import deque

import numpy as np

from .bands import Samples


class SampleQueue:
    def __init__(self) -> None:
        self._pieces: deque[tuple[int, Samples]] = deque()
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def put(self, index: int, samples: Samples) -> None:
        if len(samples):
            self._pieces.append((index, samples))
            self._count += len(samples)

    def first_index(self) -> int:
        return self._pieces[0][0]

    def take(self, count: int, across_gaps: bool = False) -> Samples:
        """Up to ``count`` samples from the front. It stops at a jump in the index unless told otherwise."""
        parts, expected = [np.empty(0, np.complex64)], None
        while count and self._pieces and (across_gaps or expected in (None, self._pieces[0][0])):
            index, samples = self._pieces.popleft()
            if len(samples) > count:
                self._pieces.appendleft((index + count, samples[count:]))
            parts.append(samples[:count])
            expected = index + len(parts[-1])
            count -= len(parts[-1])
            self._count -= len(parts[-1])
        return np.concatenate(parts)

    def clear(self) -> None:
        self._pieces.clear()
        self._count = 0
