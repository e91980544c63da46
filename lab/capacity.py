"""What a host and a link can keep up with, from what was measured of them."""

import math

from ..sdr import RadioSettings
from ..sdr.drivers.links import MAX_LINK_LOAD, needed_mib_s
from ..sdr.drivers.streaming import CHUNK_SHARE, FEED_SHARE
from .messages.reports import Figures

# A process that needs more of a core than this has no time left to catch up in.
MAX_CPU_SHARE = 0.7
# A few seconds of listening show only the commoner stalls.
_STALL_ALLOWANCE = 2.0
_LEAST_TURNAROUND_MS = 20
_LONG_STALL_MS = 50.0
_NARROWER = "use fewer bands, or lower air.symbol_rate and air.band_spacing_hz"
# Samples cross the link once on their way in and once out, and the converters' own buffers hold as much again.
_CROSSINGS = 2
_DEVICE_LATENCY_MS = 6.0


def least_turnaround_ms(stall_ms: float, round_trip_ms: float, link_load: float, work_ms: float) -> int:
    """The turnaround in which the device's queue outlasts a stall, and the work fits beside one.

    >>> least_turnaround_ms(stall_ms=4, round_trip_ms=0.5, link_load=0.5, work_ms=5)
    60
    """
    stall_ms *= _STALL_ALLOWANCE
    queue_share = FEED_SHARE - CHUNK_SHARE * (1 + _CROSSINGS * min(link_load, 1))
    for_queue = (stall_ms + 5 * round_trip_ms + _DEVICE_LATENCY_MS) / queue_share
    for_work = (stall_ms + work_ms) / (1 - FEED_SHARE - CHUNK_SHARE)
    return 10 * math.ceil(max(for_queue, for_work, _LEAST_TURNAROUND_MS) / 10)


def why_it_loses(settings: RadioSettings, transmits: bool, figures: Figures, lost_per_s: float) -> str:
    """The likeliest cause of a radio's losses, and the mend."""
    load, cpu_share, stall_ms = figures.link_load or 0.0, figures.cpu_share, figures.worst_stall_ms or 0.0
    rate = settings.sample_rate
    if load > MAX_LINK_LOAD:
        return f"{rate / 1e6:g} MS/s fills {load:.0%} of its link; {_NARROWER}"
    if cpu_share > MAX_CPU_SHARE:
        return f"its process needs {cpu_share:.0%} of a core; {_NARROWER}"
    # A link that is too slow loses samples steadily. A host that is too busy keeps them waiting first.
    if lost_per_s > 0.02 * rate and stall_ms < _LONG_STALL_MS:
        return (
            f"only {needed_mib_s(max(rate - lost_per_s, 0), False):.1f} of the {needed_mib_s(rate, False):.1f} MiB/s "
            f"that it receives reach its process; give it a USB 3 port or a network link of its own, or {_NARROWER}"
        )
    wanted_ms = max(least_turnaround_ms(stall_ms, 0.5, load, 0), 10 * math.ceil(150 * settings.turnaround_s))
    longer = f"raise air.turnaround_ms to {wanted_ms}, " * (transmits and wanted_ms <= 1000)
    held = f"for up to {stall_ms:.0f} ms" if stall_ms else "again and again"
    return (
        f"its samples were held up {held}, with a turnaround of {1e3 * settings.turnaround_s:g} ms; "
        f"{longer}close other programs, or put fewer radios on this host"
    )
