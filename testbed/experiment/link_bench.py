"""What a world does for a link test."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ...sdr import Channel
from ..config.scenario import Scenario
from ..protocol.link_plan import BAND, Batch, LinkPlan, Tally


class Carried(NamedTuple):
    tallies: dict[str, Tally]
    """By node."""
    snrs: NDArray[np.float64]
    """The true linear SNRs, as [hop, packet]. No node knows them."""


def fade(channel: Channel, link: LinkPlan, batch: Batch, start_s: float) -> NDArray[np.float64]:
    """Gives each packet of a batch that starts then a fading block of its own, and returns the SNRs of its slots."""
    rate, snrs = link.plan.band_rate, np.empty((len(link.hops), batch.count))
    for packet in range(batch.count):
        source = link.source_window(packet)
        channel.next_block(start_s + source.at / rate)
        windows = (source, source, link.relay_window(packet))
        for hop, ((tx, rx), window) in enumerate(zip(link.hops, windows, strict=False)):
            snrs[hop, packet] = channel.snr(BAND, tx, rx, start_s + (window.at + window.length / 2) / rate)
    return snrs


class LinkBench(ABC):
    """A context manager, for one protocol. Making one checks its input, and starts nothing."""

    link: LinkPlan
    label: str
    """What the results are: "simulated", "hardware with emulated fading" and so on."""
    batch_packets: int

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        return None

    @abstractmethod
    def tune(self, scenario: Scenario) -> None:
        """Begins a point, with this scenario's channel."""

    @abstractmethod
    def carry(self, batch: Batch) -> Carried: ...

    def remarks(self) -> Iterable[str]:
        """What a reader of the results should know, once it has been left."""
        return ()
