"""Diversity order: how fast packet errors fall with SNR in simulated Rayleigh fading, with and without a relay.

By itself it takes a glance, down to 1 in 30. With --full it goes down to 1 in 1,000, which takes some minutes.
It writes diversity_order.svg.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from relaylab.testbed import LinkPoint, link

ORDERS = {"direct": 1, "af": 2, "df": 2}
# Packets by mean SNR in dB. Rarer errors need more of them.
FULL = {
    "direct": {8: 1500, 14: 3000, 20: 8000, 26: 25_000, 32: 130_000},
    "af": {5: 1000, 8: 2500, 11: 6000, 14: 17_000, 17: 62_000},
    "df": {6: 1000, 9: 2500, 12: 6500, 15: 18_000, 18: 66_000},
}
GLANCE = {"direct": {8: 300, 16: 900}, "af": {5: 200, 10: 900}, "df": {5: 200, 10: 900}}
# Above this error rate the curves have not yet reached their slopes.
STRAIGHT_BELOW = 0.1


def measure(sizes: dict[str, dict[int, int]], protocol: str) -> tuple[LinkPoint, ...]:
    snrs_db, packets = list(sizes[protocol]), list(sizes[protocol].values())
    return link(protocol, snrs_db, packets=packets, settings={"modem.code": "convolutional"}, seed=1).points


def slope(points: tuple[LinkPoint, ...]) -> float:
    """Decades of error rate for each 10 dB, by least squares. A point weighs as much as it has errors."""
    straight = [p for p in points if p.packet_error_rate < STRAIGHT_BELOW]
    fitted = straight if len(straight) > 1 else points
    snr_db, rates, errors = np.array([(p.snr_db, p.packet_error_rate, p.packet_errors) for p in fitted]).T
    return -10 * np.polyfit(snr_db, np.log10(rates), 1, w=np.sqrt(errors))[0]


def gap_db(point: LinkPoint, outage: float | None) -> float:
    """How much more SNR the modem needs than the outage event does, along the slope of the protocol's order."""
    assert outage
    return 10 * np.log10(point.packet_error_rate / outage) / ORDERS[point.protocol]


def draw(curves: dict[str, tuple[LinkPoint, ...]]) -> None:
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for (protocol, points), colour, marker in zip(
        curves.items(), ("#0072B2", "#D55E00", "#009E73"), "os^", strict=True
    ):
        snr_db, rates, low, high, theory = np.array(
            [(p.snr_db, p.packet_error_rate, *p.packet_error_interval, p.theory) for p in points]
        ).T
        label = f"{protocol}: slope {slope(points):.2f}"
        axes.errorbar(
            snr_db, rates, (rates - low, high - rates), fmt=marker, color=colour, ms=4, capsize=2, label=label
        )
        axes.plot(snr_db, theory, color=colour, linewidth=1)
    axes.set(yscale="log", xlabel="Mean Es/N0 of every link (dB)", ylabel="Packet error rate")
    axes.set_title("Simulated QPSK ½ with 95% intervals; lines are the outage event", fontsize=10)
    axes.grid(alpha=0.3)
    axes.legend()
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "diversity"}):
        figure.savefig("diversity_order.svg", metadata={"Date": None})


if __name__ == "__main__":
    if "--full" in sys.argv:
        with ProcessPoolExecutor(len(FULL)) as pool:
            curves = dict(zip(FULL, pool.map(partial(measure, FULL), FULL), strict=True))
    else:
        curves = {protocol: measure(GLANCE, protocol) for protocol in GLANCE}
    for protocol, points in curves.items():
        print(f"{protocol}: slope {slope(points):.2f}, where theory has {ORDERS[protocol]}")
        for p in points:
            print(
                f"  {p.snr_db:2g} dB: lost {p.packet_errors} of {p.packets:,}, {p.packet_error_rate:.2e}; "
                f"{gap_db(p, p.outage_rate):+.2f} dB from the outage event on the same fades, "
                f"{gap_db(p, p.theory):+.2f} dB from its chance of {p.theory:.2e}"
            )
    draw(curves)
