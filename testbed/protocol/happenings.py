"""What the scorer is told of a scenario's events. No role sees any of it."""

from collections.abc import Iterable
from typing import Literal, NotRequired, Protocol, TypedDict

import numpy as np
from numpy.typing import NDArray


class Happening(TypedDict):
    """Something that goes on in an epoch. ``who`` is a node or an interferer."""

    kind: Literal["move", "away", "interferer"]
    who: str
    text: str
    position: NotRequired[list[float]]
    band: NotRequired[int]


class Happenings(Protocol):
    """``channels.course.Course`` is the one that there is, and describes each method."""

    timekeeper: str

    def mean_snr(self, epoch: int) -> NDArray[np.float64] | None: ...

    def noise_rise_db(self, rx: str, band: int, epoch: int, at: float) -> float: ...

    def loss_db(self, tx: str, rx: str, band: int, epoch: int, at: float, length: float | None = None) -> float: ...

    def absent(self, nodes: Iterable[str], epoch: int, first: float, last: float) -> list[str]: ...

    def interference(self, nodes: Iterable[str], band: int, epoch: int, first: float, last: float) -> list[str]: ...

    def happenings(self, epoch: int, length: float) -> list[Happening]: ...
