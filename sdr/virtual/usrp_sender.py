"""How a USRP's FPGA sends the frames that it is given."""

from collections import deque

import numpy as np

from ..bands import Samples

# The samples in a frame of 8,176 bytes.
FRAME = 2040
END_BURST, HAS_TIME = 2, 4
_LATE, _UNDERFLOW = -6, -7
_TRANSIENT_S = 20e-6


class Sender:
    """It looks at a frame's time only between bursts. It drops a late frame, and sends one without a time at once."""

    def __init__(self) -> None:
        self.statuses: deque[int] = deque(maxlen=64)
        self.open = False
        """Whether a burst has been begun and not ended."""
        self._queue: list[tuple[int, Samples]] = []
        self._busy_until = 0

    @property
    def frames(self) -> int:
        """How many it holds."""
        return len(self._queue)

    def sending(self, now: int) -> bool:
        return any(index <= now for index, _ in self._queue) or (self.open and not self._queue)

    def take(self, frame: Samples, arrival: int, stamp: int | None, ends_burst: bool, rate: float) -> None:
        self._starve(arrival)
        start = self._busy_until
        if not self.open:
            start = max(start, arrival)
            if stamp is not None and stamp < start:
                self.statuses.append(_LATE)
                return
            start, frame = start if stamp is None else stamp, frame.copy()
            frame[: round(_TRANSIENT_S * rate)] = 0
        self._queue.append((start, frame))
        self._busy_until, self.open = start + len(frame), not ends_burst

    def play(self, first: int, end: int, delay: int) -> Samples | None:
        """What leaves the port from ``first`` up to ``end``: each sample ``delay`` after its time."""
        self._starve(end)
        first, end = first - delay, end - delay
        due = [(index, frame) for index, frame in self._queue if index < end]
        if not due:
            return None
        self._queue = [(index, frame) for index, frame in self._queue if index + len(frame) > end]
        block = np.zeros(end - first, np.complex64)
        for index, frame in due:
            part = frame[max(first - index, 0) : end - index]
            block[max(index - first, 0) :][: len(part)] = part
        return block

    def _starve(self, now: int) -> None:
        if self.open and self._busy_until < now:
            self.statuses.append(_UNDERFLOW)
            self.open = False
