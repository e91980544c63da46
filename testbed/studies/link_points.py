"""Measures one point of a link test, on any bench."""

import math
from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np

from ...sdr import Channel
from ..channels.models import make_channel
from ..config.scenario import Scenario
from ..errors import RunError
from ..experiment.link_bench import Carried, LinkBench
from ..protocol.link_plan import BAND, DESTINATION, Batch, LinkPlan
from .link_results import LinkPoint, clustered_interval, interval
from .link_theory import Outage, outage_event, rayleigh_outage, threshold_of

_TRIES = 5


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
    lost = outages = 0
    shares = squares = 0.0
    # By hundredths of a decibel, so that memory does not grow with the packets.
    evms = Counter[float]()
    for tallies, snrs in _batches(bench, packets, remark):
        outcomes = tallies[DESTINATION].outcomes
        for outcome in outcomes:
            share = outcome.bit_errors / (8 * link.packet_bytes)
            lost, shares, squares = lost + outcome.lost, shares + share, squares + share**2
            if outcome.evm_db is not None and math.isfinite(outcome.evm_db):
                evms[round(outcome.evm_db, 2)] += 1
        outages += int(np.count_nonzero(event(*snrs))) if event else 0
        advance(len(outcomes))
    values = sorted(evms)
    middle = np.searchsorted(np.cumsum([evms[value] for value in values]), evms.total() / 2)
    return LinkPoint(
        protocol=protocol,
        snr_db=snr_db,
        packets=packets,
        packet_errors=lost,
        not_found=packets - evms.total(),
        packet_error_rate=lost / packets,
        packet_error_interval=interval(lost / packets, packets),
        bit_error_rate=shares / packets,
        bit_error_interval=clustered_interval(shares, squares, packets),
        evm_db=values[middle] if values else None,
        theory=_theory(scenario, link, event),
        outage_rate=outages / packets if event else None,
    )
