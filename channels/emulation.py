"""The links that a lab's receivers are to emulate."""

from numpy.typing import ArrayLike

from ..estimation.snr import to_db
from ..modem import SAMPLES_PER_SYMBOL
from ..scenario.keys import Scenario
from .models import make_channel
from .scenario_events import course_of


class EmulatedLinks:
    """A channel's SNRs at each moment of each epoch. Its blocks are those of a simulation with this seed.

    Doppler fading and events need one time base on all radios, so every epoch is taken to have ``length`` samples.
    """

    def __init__(self, scenario: Scenario, length: int, capture_db: ArrayLike | None = None) -> None:
        self._rate, self._length, self._epoch = SAMPLES_PER_SYMBOL * scenario.air.symbol_rate, length, -1
        self._powers_db = scenario.network.power_db
        self.channel, self.course = make_channel(scenario, capture_db), course_of(scenario, length / self._rate)

    def snr_db(self, tx: str, rx: str, band: int, epoch: int, at: float) -> float:
        while self._epoch < epoch:
            self._epoch += 1
            means = self.course.mean_snr(self._epoch) if self.course else None
            self.channel.next_block(self._epoch * self._length / self._rate, means)
        loss_db = self.course.loss_db(tx, rx, band, epoch, at) if self.course else 0.0
        at, loss_db = at if self.channel.moves else 1, loss_db - self._powers_db.get(tx, 0.0)
        return to_db(self.channel.snr(band, tx, rx, (epoch * self._length + at) / self._rate)) - loss_db
