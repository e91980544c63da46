"""How a USRP's FPGA, and a bladeRF's, send what they are given."""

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
            # It is idle again only two ticks after a burst's end.
            start = max(start + 1, arrival)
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


class EagerSender(Sender):
    """A bladeRF's. Only whole buffers leave the host, and one that is late goes out at once, with no word of it."""

    def __init__(self) -> None:
        super().__init__()
        self._held: list[tuple[int, Samples]] = []
        self._next = 0

    @property
    def samples(self) -> int:
        """How many it holds."""
        return sum(len(part) for _, part in (*self._queue, *self._held))

    def offer(self, piece: Samples, arrival: int, stamp: int | None, ends_burst: bool, buffer: int) -> bool:
        """False for a time before the end of what it was given, which includes the zeros that end a burst."""
        at = max(self._next, 0 if self.open else arrival) if stamp is None else stamp
        if at < self._next:
            return False
        held = sum(len(part) for _, part in self._held) + len(piece)
        piece = np.pad(piece, (0, -held % buffer)) if ends_burst else piece
        self._next, self.open = at + len(piece), not ends_burst
        leaving = len(piece) - (0 if ends_burst else held % buffer)
        if leaving > 0:
            for index, part in [*self._held, (at, piece[:leaving])]:
                start = max(index, arrival, self._busy_until)
                self._queue.append((start, part))
                self._busy_until = start + len(part)
            self._held, at, piece = [], at + leaving, piece[leaving:]
        self._held += [(at, piece)] * bool(len(piece))
        return True

    def _starve(self, now: int) -> None:
        """Nothing is reported."""
