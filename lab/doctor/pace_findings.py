"""Judges whether a lab's hosts and links keep up with its radios, and proposes what they can keep."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from ...sdr.device import Readback
from ...sdr.drivers.links import MAX_LINK_LOAD, most_sample_rate, needed_mib_s
from ..capacity import MAX_CPU_SHARE, least_turnaround_ms
from ..files.lab import Lab
from ..messages.reports import Answer, OwnEcho
from ..node.health import LOSSES, in_words
from .findings import Finding, Listened, judge

_NARROWER = "lower air.symbol_rate and air.band_spacing_hz, or use fewer bands"
# Errors in a radio's delay, in symbols, that are worth mending, and that use up half of a burst's guard.
_NOTABLE_DELAY, _HARMFUL_DELAY = 1, 8


@dataclass(frozen=True)
class _Measured:
    """What listening showed of one radio."""

    rate: float
    link_mib_s: float
    round_trip_ms: float
    stall_ms: float
    work_ms: float
    run_cpu_share: float

    @classmethod
    def of(cls, heard: Listened, roles: int) -> "_Measured":
        link_mib_s, noise = heard.number("link_mib_s") or heard.number("link_at_least_mib_s"), heard.noise
        # A transmitter doubles the moving of samples, and each role works through every frame.
        cpu_share = 2 * noise.cpu_share + max(roles, 1) * noise.work_share
        stall_ms = heard.figures.worst_stall_ms or 0.0
        return cls(heard.sample_rate, link_mib_s, heard.number("round_trip_ms"), stall_ms, noise.work_ms, cpu_share)

    @property
    def load(self) -> float:
        return needed_mib_s(self.rate, True) / self.link_mib_s if self.link_mib_s else math.inf


def of_link(name: str, heard: Listened) -> Iterator[Finding]:
    back = heard.readback
    if "round_trip_ms" not in back:
        return
    one = _Measured.of(heard, 1)
    least, most = ("at least ", "at most ") if "link_at_least_mib_s" in back else ("", "")
    yield judge(
        "link",
        one.load <= 1.1 * MAX_LINK_LOAD,
        f"{name}'s link carries {least}{one.link_mib_s:g} MiB/s, with a round trip of {one.round_trip_ms:.2f} ms and a "
        f"worst stall of {one.stall_ms:.1f} ms. {one.rate / 1e6:g} MS/s both ways takes {most}{one.load:.0%} of it",
        f"give it a USB port of its own, with no hub, or {_NARROWER}",
    )


def of_streaming(name: str, heard: Listened) -> Finding:
    lost = in_words({fault: heard.faults.get(fault, 0) for fault in LOSSES})
    return judge(
        "rate",
        not lost,
        f"{name} streamed {heard.sample_rate / 1e6:g} MS/s for {heard.noise.seconds:.0f} s with "
        f"{lost or 'no losses'}, on {heard.noise.cpu_share:.0%} of a core",
        "use narrower bands, another USB controller, or fewer radios on this host",
    )


def propose(lab: Lab, heard: Mapping[str, Listened]) -> dict[str, float] | None:
    """The highest sample rate and the least turnaround that every host keeps. None for lock-step devices.

    A few seconds of listening cannot vouch for a turnaround below the profile's.
    """
    radios = {
        name: _Measured.of(heard[name], len(lab.file.radios[name].roles))
        for name in heard
        if "round_trip_ms" in heard[name].readback
    }
    if not radios:
        return None
    rates, turnarounds = [lab.profiles[name].sample_rate[1] for name in heard if name not in radios], []
    for name, one in radios.items():
        neighbours = [other for n, other in radios.items() if lab.file.radios[n].host == lab.file.radios[name].host]
        busiest = max(one.run_cpu_share, sum(other.run_cpu_share for other in neighbours) / heard[name].noise.cores)
        rates += [most_sample_rate(one.link_mib_s, True), one.rate * MAX_CPU_SHARE / busiest]
        # In a run the radios of a host work at the same moments, and hold each other up where cores are short.
        stall_ms = one.stall_ms + one.work_ms * max(len(neighbours) / heard[name].noise.cores - 1, 0)
        least_ms = least_turnaround_ms(stall_ms, one.round_trip_ms, one.load, one.work_ms)
        turnarounds.append(max(least_ms, lab.profiles[name].turnaround_ms))
    return {"sample_rate": math.floor(min(rates) / 1e4) * 1e4, "turnaround_ms": max(turnarounds)}


def of_proposal(proposal: Mapping[str, float] | None, sample_rate: float, turnaround_ms: float) -> Finding:
    if proposal is None:
        return Finding("ok", "pace", "Lock-step radios wait for their hosts, so no pace was measured.")
    fast_enough, quick_enough = proposal["sample_rate"] >= sample_rate, proposal["turnaround_ms"] <= turnaround_ms
    return judge(
        "pace",
        fast_enough and quick_enough,
        f"The hosts can keep a sample rate of up to {proposal['sample_rate'] / 1e6:g} MS/s and a turnaround of "
        f"{proposal['turnaround_ms']:g} ms or more; this lab asks for {sample_rate / 1e6:g} MS/s and "
        f"{turnaround_ms:g} ms",
        f"set turnaround_ms = {proposal['turnaround_ms']:g} under [air]" if fast_enough else _NARROWER,
        "warning",
    )


def of_timing(name: str, back: Readback, latest: Answer, budget_ms: float) -> Finding:
    lost = in_words({fault: latest.faults.get(fault, 0) for fault in (*LOSSES, "late_bursts")})
    offset, figures = back.get("stream_offset_samples"), latest.figures
    slack = figures.least_slack_ms, figures.typical_slack_ms
    return judge(
        "turnaround",
        not lost,
        f"{name} sent with a turnaround of {budget_ms:g} ms"
        + ("" if offset is None else f", its streams {offset} samples apart,")
        + f" and had {lost or 'no losses'}"
        + ("" if None in slack else "; its slack was {:.1f} ms at least, and typically {:.1f}".format(*slack)),
        "raise air.turnaround_ms in the lab file",
    )


def of_delay(name: str, echo: OwnEcho, symbol_rate: float) -> Finding:
    """For a radio that stamps its bursts."""
    if echo.error_us is None:
        text = f"{name} does not hear its own transmitter, so its tx_delay_us of {echo.set_us:g} was not checked."
        return Finding("ok", "delay", text)
    delay_us = round(echo.set_us + echo.error_us, 1)
    error_symbols = abs(echo.error_us) * 1e-6 * symbol_rate
    return judge(
        "delay",
        error_symbols <= _NOTABLE_DELAY,
        f"{name} hears a burst {delay_us:g} µs after its timestamp, and allows for {echo.set_us:g}",
        f"set tx_delay_us = {delay_us:g} for it in the lab file",
        "fault" if error_symbols > _HARMFUL_DELAY else "warning",
    )
