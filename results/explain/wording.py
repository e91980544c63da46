"""A run's result in words, for the terminal and for pages alike."""

from collections.abc import Callable, Mapping
from typing import Any

from ..intervals import short
from ..metrics import BASELINES, OF_EPOCHS
from ..summary import RunResult, UserResult

Table = tuple[list[str], list[list[str]], str]
"""Headings, lines and a caption."""

_CAPTION = (
    "Rates are means over a user's leases, in T × bits a symbol. Carried is what passed its CRC; "
    "unrelayed is what the direct link would have carried in the same frames, estimated from its SNR."
)
_FILLER = " A slot is filled up whatever its flow has to send, so of what is carried only the flow's part is data."
STAGES = {
    "shannon": "Shannon's rate",
    "margin": "after the margin",
    "ladder": "after the ladder's steps",
    "code": "after the code's gap",
    "overhead": "after pilots and guards",
    "losses": "after losses and retries",
    "control": "after control time",
}
# Like the result's own fields, these metrics have their places in the tables and sentences here, or need none.
_WORDED_ABOVE = ("nothing_carried", "unfinished_share", "negotiation_seconds", "retries_per_packet")
DEADLINE_KEYS = ("least_slack_ms", "typical_slack_ms", "worst_stall_ms", "link_load", "cpu_share", "missed_deadlines")


def number(value: float | None, form: str = ".2f") -> str:
    return "–" if value is None else format(value, form)


def plain(value: Any, key: str = "") -> str:
    """A setting for people.

    >>> plain(2.4e9, "carrier_hz"), plain(["PT0", "PR0"]), plain({"on": True, "rate_bps": 2e4}), plain(None)
    ('2.4 GHz', 'PT0, PR0', 'on yes, rate_bps 20,000', '–')
    """
    if isinstance(value, Mapping):
        return ", ".join(f"{name} {plain(one, name)}" for name, one in value.items()) or "none"
    if isinstance(value, list | tuple):
        parts = [f"({plain(one, key)})" if isinstance(one, Mapping | list) else plain(one, key) for one in value]
        return ", ".join(parts) or "none"
    if value is None or isinstance(value, bool):
        return {None: "–", True: "yes", False: "no"}[value]
    if isinstance(value, int | float) and key.endswith("_hz"):
        power = max([0, *(n for n in (1, 2, 3) if abs(value) >= 1000**n)])
        return f"{value / 1000**power:.13g} {('', 'k', 'M', 'G')[power]}Hz"
    return f"{value:,.15g}" if isinstance(value, float) else str(value)


def _kilo(value: float | None) -> str:
    return number(value and value / 1e3, ",.1f")


def _flow_bits(result: RunResult) -> dict[str, int]:
    """What each sender's flow delivered of its user's own data."""
    return {flow.sender: 8 * flow.delivered_bytes for flow in result.flows if flow.delivered_bytes is not None}


def flows_bps(result: RunResult, side: str) -> float | None:
    """The same in a second, over the flows of "PT" or of "ST". None if they have none."""
    rates = [
        flow.delivered_bps for flow in result.flows if flow.sender.startswith(side) and flow.delivered_bps is not None
    ]
    return sum(rates) if rates else None


def user_table(result: RunResult) -> Table:
    on_air, flows = result.outage is not None, _flow_bits(result)
    columns: dict[str, Callable[[UserResult], str]] = {
        "user": lambda user: user.name,
        "leases": lambda user: str(user.leases),
        "promised rate": lambda user: number(user.promised_rate),
    }
    if on_air:
        columns["carried rate"] = lambda user: number(user.delivered_rate)
    columns["unrelayed rate" if on_air else "direct rate"] = lambda user: number(user.direct_rate)
    if on_air:
        columns["carried kbit"] = lambda user: _kilo(user.delivered_bits)
        columns |= {"flow delivered kbit": lambda user: _kilo(flows.get(user.name))} if flows else {}
        columns["unrelayed kbit"] = lambda user: _kilo(user.direct_bits)
    columns["payments"] = lambda user: number(user.payments * (1 if user.name.startswith("P") else -1) + 0.0, "+.2f")
    caption = _CAPTION if on_air else "Modelled rates: means over a user's leases, in T × bits a symbol."
    lines = [[cell(user) for cell in columns.values()] for user in result.users]
    return list(columns), lines, caption + _FILLER * bool(result.flows)


def _times(part: float | None, whole: float | None) -> str:
    if part is None or not whole:
        return "–"
    return f"{part / whole:,.1f} ×" if part >= 1.1 * whole else f"{part / whole:.{3 if part >= whole else 2}g} ×"


_METHODS = {
    "simulated": "Alone is the same scenario, run without secondaries.",
    "this run": "This run has no secondaries, so it is its own alone.",
    "modelled": "Alone is modelled: the same direct links, with no secondaries and no negotiation.",
}


def _of_baselines(result: RunResult) -> str:
    details, boost_db = result.details.get("baselines", {}), result.equal_energy_db
    if not details and boost_db is None:
        return "This run was stored without baselines; run its folder again to get them."
    if why := details.get("no_alone"):
        return f"Alone is not known: {why}."
    text = _METHODS[details.get("method", "modelled")]
    if why := details.get("no_equal_energy"):
        return f"{text} At equal energy it is not known: {why}."
    if boost_db or details.get("mean_over_leases"):
        mean = " over this run's leases, whose τ or power differ" * details.get("mean_over_leases", False)
        stronger = f"each PT sends {boost_db or 0:.1f} dB stronger"
        return f"{text} At equal energy {stronger}, the mean power of a relayed frame{mean}."
    return f"{text} At equal energy each PT keeps its power, since relays are no stronger."


def goodput_table(result: RunResult) -> Table:
    """What was carried beside the baselines. No lines if nothing was sent."""
    headings = ["", "goodput kbit/s", "this run gives", "in outage"]
    if (leasing := result.primary_goodput_bps) is None:
        return headings, [], ""

    def own_data(side: str) -> list[list[str]]:
        return [["  flows delivered", _kilo(bps), "", ""]] if (bps := flows_bps(result, side)) is not None else []

    baselines = (
        ("  alone", result.alone_goodput_bps, result.alone_rate_outage),
        ("  alone, at equal energy", result.equal_energy_goodput_bps, result.equal_energy_rate_outage),
    )
    lines = [["Primaries", _kilo(leasing), "", number(result.rate_outage, ".1%")], *own_data("PT")]
    lines += [[name, _kilo(bps), _times(leasing, bps), number(outage, ".1%")] for name, bps, outage in baselines]
    lines += [["Secondaries", _kilo(result.secondary_goodput_bps), "", ""], *own_data("ST")]
    caption = f"Goodput is bits carried over all the air time, summed over users. {_of_baselines(result)}"
    if result.outage_bps:
        caption += f" A primary is in outage in an epoch that gives it under {result.outage_bps / 1e3:g} kbit/s."
    return headings, lines, caption


def breakdown_table(result: RunResult) -> Table:
    """Where the leases' rates went. No lines without a lease on the air."""
    sides = [result.breakdown[side] for side in ("primaries", "secondaries") if side in result.breakdown]
    lines = [
        [
            words,
            *(
                cell
                for side in sides
                for cell in (number(side[stage]), number(side["shannon"] and side[stage] / side["shannon"], ".0%"))
            ),
        ]
        for stage, words in STAGES.items()
        if sides
    ]
    caption = (
        "Means over leases, in T × bits a symbol, from the estimated SNRs. The ladder's step is Shannon's rate at the "
        "threshold of the chosen rate, so it rises where the links are too weak for that rate. Pilots and guards "
        "include CRCs and a late relay's idle frames."
    )
    return ["where the rate went", "primary rate", "left", "secondary rate", "left"], lines, caption


def utility_table(result: RunResult) -> Table:
    """What each user that leased asked for and got. No lines if nothing was sent."""
    lines = [
        [
            user.name,
            number(user.minimum_rate),
            f"{user.minimums_kept} of {user.leases}",
            *map(number, (user.promised_utility, user.realised_utility)),
            "" if user.overpaid_leases is None else f"{user.overpaid_leases} of {user.leases}",
        ]
        for user in result.users
        if user.realised_utility is not None
    ]
    headings = ["user", "minimum rate", "minimum kept", "promised utility", "realised utility", "overpaid leases"]
    caption = (
        "Means over a user's leases. Utility is the rate, promised or carried, with the payment's worth added for a "
        "primary and taken off for a secondary. A secondary has overpaid when that is negative."
    )
    return headings, lines, caption


def behaviour_table(result: RunResult) -> Table:
    """No lines without a selfish node."""
    lines = [
        [
            one.name,
            str(one.leases),
            f"{one.withheld_frames:,} of {one.frames:,}",
            *(number(gain, "+.2f") for gain in (one.unpaid_gain, one.report_gain)),
            number(one.primary_loss, ".1%"),
        ]
        for one in result.behaviour
    ]
    headings = [
        "selfish",
        "leases",
        "frames not relayed",
        "gain by not paying",
        "gain by reports",
        "its primaries' bits lost",
    ]
    caption = (
        "Gains are utility an epoch, against being honest in each epoch as it came. That by reports is promised "
        "utility, and is known only with a built-in algorithm. A frame not relayed saves only energy."
    )
    return headings, lines, caption


def _under_way(result: RunResult) -> str:
    waiting = sum(user.packets_under_way or 0 for user in result.users)
    sent = sum(user.packets_sent or 0 for user in result.users)
    return f"; {waiting / sent:.1%} of all packets still awaited a retry at the end" if waiting else ""


def packet_table(result: RunResult) -> Table:
    """No lines if the run counted no packets."""
    users, lines = [user for user in result.users if user.packets_sent], []
    retried = any(user.retries is not None for user in users)
    for user in users:
        sent = user.packets_sent or 0
        fates = (user.packets_first_try, user.packets_rescued, user.packets_under_way) * retried + (user.packets_lost,)
        counts = [_part(count or 0, sent) for count in fates] + [number(user.retries, ",")] * retried
        lines.append([user.name, f"{sent:,}", *counts, number(user.evm_db, "z.1f")])
    fates = ["first try", "after retries", "under way", "finally lost", "retries"] if retried else ["packets lost"]
    caption = "EVM is at the user's receiver, after combining: the root mean square over the epochs."
    return ["user", "packets sent", *fates, "EVM dB"], lines, caption


def energy_table(result: RunResult) -> Table:
    lines = [
        [
            name,
            *(number(part, ",.4g") for part in (one.data, one.relaying, one.control)),
            number(one.bits_per_energy, ",.0f"),
        ]
        for name, one in result.energy.items()
    ]
    own = result.details.get("energy_in_own_power")
    unit = "each node's own usual power, since the senders' powers are not known" if own else "a PT's usual power"
    caption = f"A unit of energy is a second at {unit}. Soundings count as control."
    return ["node", "on data", "on relaying", "on control", "own bits for each unit"], lines, caption


def _ms(seconds: float | None) -> str:
    return number(seconds and 1e3 * seconds, ",.1f")


def _part(count: int, whole: int) -> str:
    if count in (0, whole):
        return f"{count:,}"
    share = count / whole
    return f"{count:,} ({'<0.1%' if share < 0.001 else '>99.9%' if share > 0.999 else format(share, '.1%')})"


def delay_table(result: RunResult) -> Table:
    """No lines without a flow of users' data."""
    lines = [
        [
            f"{flow.sender} to {flow.receiver}",
            *map(_ms, (flow.delay_median_s, flow.delay_p95_s, flow.delay_worst_s, flow.jitter_s)),
        ]
        for flow in result.flows
    ]
    caption = (
        "In air time, from an item's arrival at its source to its delivery. Jitter is the mean difference "
        "between one delivered item's delay and the next one's."
    )
    caption += " A file is all there at the start." * any(flow.unit == "bytes" for flow in result.flows)
    headings = ["flow", "median delay, ms", "95th percentile, ms", "worst delay, ms", "jitter, ms"]
    if any(flow.on_time_share is not None for flow in result.flows):
        lines = [[*line, number(flow.on_time_share, ".1%")] for line, flow in zip(lines, result.flows, strict=True)]
        return [*headings, "on time"], lines, f"{caption} On time is of all that was offered, by its deadline_ms."
    return headings, lines, caption


def loss_table(result: RunResult) -> Table:
    """No lines without a flow of users' data."""
    waiting = any(flow.under_way for flow in result.flows)
    lines = [
        [
            f"{flow.sender} to {flow.receiver}",
            f"{flow.offered:,}" + " bytes" * (flow.unit == "bytes"),
            *(_part(count, flow.offered) for count in (flow.delivered, flow.lost, flow.dropped, flow.queued)),
            *[_part(flow.under_way, flow.offered)] * waiting,
        ]
        for flow in result.flows
    ]
    caption = "Dropped is from the sender's queue, unsent. What a flow sends again is lost only until it arrives."
    return (
        ["flow", "offered", "delivered", "lost on the air", "dropped", "still queued", *["under way"] * waiting],
        lines,
        caption,
    )


def figures_of(result: RunResult) -> dict[str, str]:
    lines = {
        "Leased": f"{result.leased_share:.1%} of primary-epochs; {result.lease_violations} lease violations",
        "Primaries' utility": "no lease was possible"
        if result.utility_share is None
        else f"{result.utility_share:.1%} of central's, on the estimated SNRs",
    }
    if result.outage is not None:
        losses = {"primaries": result.primary_loss, "secondaries": result.secondary_loss}
        lost = [f"{loss:.1%} of what the {side} sent" for side, loss in losses.items() if loss is not None]
        lines |= {
            "Both minimums kept": "no leases"
            if result.minimums_kept is None
            else f"{result.minimums_kept:.1%} of leases",
            "Nothing carried": f"in {result.outage:.1%} of primary-epochs"
            + f" (alone: {number(result.alone_outage, '.1%')})" * (result.alone_outage is not None),
            "Bits lost": (", ".join(lost) or "nothing was sent") + _under_way(result),
            "Control overhead": f"{number(result.control_overhead, '.1%')} of air time; {result.control_packets:,} "
            f"packets; {result.unfinished_negotiations} of {result.epochs} negotiations unfinished",
            "Longest gap": "unknown"
            if result.longest_gap_s is None
            else f"{1e3 * result.longest_gap_s:,.0f} ms without a data slot for a primary",
            "Estimation error": "unknown without the true channel"
            if result.estimation_rms_db is None
            else f"{result.estimation_rms_db:.2f} dB RMS against the true SNR",
            "Time": f"{result.air_seconds:.1f} s of air in {result.wall_seconds:.1f} s"
            + f"; {result.gap_seconds:.1f} s of it without a timekeeper" * bool(result.gap_seconds),
        }
    if result.fairness_cost is not None:
        lines["Cost of fairness"] = f"{result.fairness_cost:.1%} of the primaries' utility"
    for metric in OF_EPOCHS:
        worded = hasattr(result, metric.name) or metric.name in BASELINES or metric.name in _WORDED_ABOVE
        if not worded and (value := result.metrics.get(metric.name)) is not None:
            lines[metric.title] = (
                f"{value:.1%} {metric.unit.removeprefix('share ')}"
                if metric.share
                else f"{short(value)}{metric.suffix}"
            )
    return lines


def faults_of(result: RunResult) -> dict[str, str]:
    return {
        radio: ", ".join(f"{count:,} {fault.replace('_', ' ')}" for fault, count in faults.items() if count)
        for radio, faults in result.faults.items()
        if any(faults.values())
    }


def waiting_radios(result: RunResult) -> list[str]:
    """Those of a lab that are in lock-step. They wait for the computer, so they have no stalls and no deadlines."""
    return [name for name, one in result.details.get("radios", {}).items() if one.get("worst_stall_ms", 0) is None]


def radio_table(result: RunResult) -> Table:
    """Which radio of a lab was which node, and how it kept real time. No lines for other runs."""
    radios: dict[str, Any] = dict(sorted(result.details.get("radios", {}).items()))
    waiting, lines = waiting_radios(result), []
    timed = any("least_slack_ms" in one for name, one in radios.items() if name not in waiting)
    for name, one in radios.items():
        missed = sum(one.get("missed_deadlines", {}).values())
        kept = (
            f"no, {missed:,} missed deadline{'s' * (missed > 1)}"
            if missed
            else "yes"
            if "least_slack_ms" in one
            else "not known"
        )
        figures = [number(one.get(key), ".1f" if key.endswith("_ms") else ".0%") for key in DEADLINE_KEYS[:5]]
        lines.append([name, plain(one.get("roles")), "not tried" if name in waiting else kept, *figures * timed])
    headings = ["least slack, ms", "typical slack, ms", "worst stall, ms", "link load", "core load"] * timed
    caption = (
        "Slack is how long before its deadline a burst was handed over; a stall, how long samples waited. " * timed
    )
    caption += "These radios wait for the computer. With --lab virtual-paced they follow the wall clock." * bool(
        waiting
    )
    return ["radio", "nodes", "kept real time", *headings], lines, caption.strip()


FURTHER_TABLES = (
    breakdown_table,
    packet_table,
    utility_table,
    behaviour_table,
    energy_table,
    radio_table,
    loss_table,
    delay_table,
    goodput_table,
)
