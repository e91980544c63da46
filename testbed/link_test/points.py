"""Measures one point of a link test, on any bench."""

import math
from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from ...channels.models import make_channel
from ...common.errors import RunError
from ...lab.messages.link import Batch
from ...scenario.keys import Scenario
from ...sdr import Channel
from .bench import Carried, LinkBench
from .plan import BAND, DESTINATION, LinkPlan
from .results import LinkPoint, clustered_interval, interval
from .theory import Outage, outage_event, rayleigh_outage, threshold_of

_TRIES = 5
# After two periods of the Doppler shift, the correlation of a Rayleigh fade's power stays under 0.03.
_DOPPLER_PERIODS = 2
_LEAST_STRETCHES, _MOST_STRETCHES = 10, 1000

Interval = tuple[float, float] | None


def _batches(bench: LinkBench, packets: int, remark: Callable[[str], None]) -> Iterator[Carried]:
    """A batch that a node did not follow says nothing of the link, so another takes its place."""
    number = done = failures = repeated = 0
    while done < packets:
        batch = Batch(number, min(bench.batch_packets, packets - done))
        carried, number = bench.carry(batch), number + 1 + batch.count
        troubles = [f"{name} missed the beacon or lost time" for name, one in carried.tallies.items() if not one.whole]
        troubles += [f"{name}'s bursts were late" for name, one in carried.tallies.items() if one.unsent]
        if not troubles:
            done, failures = done + batch.count, 0
            yield carried
            continue
        failures, repeated = failures + 1, repeated + batch.count
        if failures == _TRIES:
            raise RunError(
                f"{troubles[0]}, and {_TRIES} batches in a row were spoilt. A beacon needs control.snr_db or, on "
                "radios, a link that `relaylab doctor` passes; late bursts need more air.turnaround_ms"
            )
    if repeated:
        remark(f"{repeated:,} packets were sent again and counted once, after a missed beacon or a late burst.")


def _fade_packets(scenario: Scenario, link: LinkPlan) -> float:
    """For how many packets a built-in channel's state lasts. A user's is judged by the SNRs that it gives."""
    channel, frame_s = scenario.channel, link.frame / link.plan.band_rate
    if channel.fading == "static" or (channel.has_doppler() and not channel.doppler_hz):
        return math.inf
    held = channel.shadowing_epochs if channel.shadowing_db and channel.shadowing_epochs else 1
    # A draw of the shadowing may straddle two stretches.
    return max(_DOPPLER_PERIODS / channel.doppler_hz / frame_s if channel.has_doppler() else 1, 3 * held - 2)


class _Errors:
    """Sums of the errors, packet by packet and over equal stretches of packets that each outlast a fade."""

    def __init__(self, packets: int, fade_packets: float) -> None:
        self._packets, self._count = packets, 0
        self.independent = fade_packets <= 1
        self._stretches = np.zeros((0 if self.independent else int(min(packets / fade_packets, _MOST_STRETCHES)), 2))
        self.lost, self.shares, self._squares = 0, 0.0, 0.0

    def add(self, lost: bool, wrong_share: float) -> None:
        self.lost, self.shares, self._squares = (
            self.lost + lost,
            self.shares + wrong_share,
            self._squares + wrong_share**2,
        )
        if len(self._stretches):
            self._stretches[self._count * len(self._stretches) // self._packets] += lost, wrong_share
        self._count += 1

    def intervals(self) -> tuple[Interval, Interval]:
        """Of the packets' and of the bits' error rate."""
        packets, count = self._packets, len(self._stretches)
        if self.independent:
            return interval(self.lost / packets, packets), clustered_interval(self.shares, self._squares, packets)
        if count < _LEAST_STRETCHES:
            return None, None
        lost, wrong = (clustered_interval(x.sum(), x @ x, count) for x in self._stretches.T * count / packets)
        return lost, wrong


class _Memory:
    """Whether each packet's true SNRs follow from the last one's."""

    def __init__(self) -> None:
        self._sums = np.zeros(4)

    def add(self, snrs: NDArray[np.float64]) -> None:
        levels = np.log(snrs[0] + 1e-12)
        self._sums += len(levels) - 1, levels[1:].sum(), levels[1:] @ levels[1:], np.sum(np.diff(levels) ** 2)

    @property
    def shows(self) -> bool:
        pairs, total, squares, steps = self._sums
        spread = squares - total**2 / max(pairs, 1)
        # Von Neumann's ratio, three standard errors from that of independent values.
        return bool(spread > 1e-6 * pairs and 1 - steps / (2 * spread) > 3 / math.sqrt(pairs))


def _theory(scenario: Scenario, link: LinkPlan, event: Outage | None) -> float | None:
    channel, threshold = make_channel(scenario), threshold_of(link)
    # Any other class of channel has statistics of its own.
    if event is None or threshold is None or type(channel) is not Channel or scenario.channel.echo_db is not None:
        return None
    if channel.fading == "none":
        return float(event(*(np.array([channel.snr(BAND, *hop, 0.0)]) for hop in link.hops))[0])
    means = [10 ** (np.asarray(scenario.network.links["-".join(hop)]).item() / 10) for hop in link.hops]
    return None if channel.fading == "static" else rayleigh_outage(event, means, threshold)


def measure_point(
    bench: LinkBench,
    scenario: Scenario,
    protocol: str,
    snr_db: float,
    packets: int,
    advance: Callable[[int], None],
    remark: Callable[[str], None],
) -> LinkPoint:
    link, event = bench.link, outage_event(bench.link)
    bench.tune(scenario)
    fade_packets, outages = _fade_packets(scenario, link), 0
    errors, memory = _Errors(packets, fade_packets), _Memory()
    # By hundredths of a decibel, so that memory does not grow with the packets.
    evms = Counter[float]()
    for tallies, snrs in _batches(bench, packets, remark):
        outcomes = tallies[DESTINATION].outcomes
        for outcome in outcomes:
            errors.add(outcome.lost, outcome.bit_errors / (8 * link.packet_bytes))
            if outcome.evm_db is not None and math.isfinite(outcome.evm_db):
                evms[round(outcome.evm_db, 2)] += 1
        outages += int(np.count_nonzero(event(*snrs))) if event else 0
        memory.add(snrs)
        advance(len(outcomes))
    intervals = errors.intervals()
    if ":" in scenario.channel.fading and errors.independent and memory.shows:
        intervals = None, None
        remark("no intervals, because this channel's fades outlast a packet, and for how long is not known.")
    elif fade_packets == math.inf:
        remark("no intervals, because all its packets met one fade.")
    elif intervals[0] is None:
        needed = math.ceil(_LEAST_STRETCHES * fade_packets)
        remark(f"no intervals, because a fade lasts for many packets; they need --packets {needed} or more.")
    values = sorted(evms)
    middle = np.searchsorted(np.cumsum([evms[value] for value in values]), evms.total() / 2)
    return LinkPoint(
        protocol=protocol,
        snr_db=snr_db,
        packets=packets,
        packet_errors=errors.lost,
        not_found=packets - evms.total(),
        packet_error_rate=errors.lost / packets,
        packet_error_interval=intervals[0],
        bit_error_rate=errors.shares / packets,
        bit_error_interval=intervals[1],
        evm_db=values[middle] if values else None,
        theory=_theory(scenario, link, event),
        outage_rate=outages / packets if event else None,
    )
