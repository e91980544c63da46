"""A run's result in words, for the terminal and for pages alike."""

from .summary import RunResult, UserResult

_HEADINGS = (
    "user",
    "leases",
    "promised rate",
    "delivered rate",
    "direct alone",
    "delivered kbit",
    "direct alone kbit",
    "payments",
)
_CAPTION = (
    "Rates are means over a user's leases, in T × bits a symbol. Delivered means checked by CRC; "
    "direct alone is estimated from the direct link's SNR."
)
DEADLINE_KEYS = ("least_slack_ms", "typical_slack_ms", "worst_stall_ms", "link_load", "cpu_share", "missed_deadlines")


def number(value: float | None, form: str = ".2f") -> str:
    return "–" if value is None else format(value, form)


def _cells(user: UserResult) -> list[str]:
    return [
        user.name,
        str(user.leases),
        *map(number, (user.promised_rate, user.delivered_rate, user.direct_rate)),
        number(user.delivered_bits / 1e3, ",.1f"),
        number(None if user.direct_bits is None else user.direct_bits / 1e3, ",.1f"),
        number(user.payments * (1 if user.name.startswith("P") else -1) + 0.0, "+.2f"),
    ]


def user_table(result: RunResult) -> tuple[list[str], list[list[str]], str]:
    """Headings, a line for each user, and a caption."""
    on_air = result.outage is not None
    shown = [n for n, heading in enumerate(_HEADINGS) if on_air or not ("delivered" in heading or "kbit" in heading)]
    headings, *lines = ([cells[n] for n in shown] for cells in (_HEADINGS, *map(_cells, result.users)))
    return headings, lines, _CAPTION if on_air else "Modelled rates: means over a user's leases, in T × bits a symbol."


def figures_of(result: RunResult) -> dict[str, str]:
    lines = {
        "Leased": f"{result.leased_share:.1%} of primary-epochs; {result.lease_violations} lease violations",
        "Primaries' utility": f"{number(result.utility_share, '.1%')} of central's, on the estimated SNRs",
    }
    if result.outage is not None:
        lines |= {
            "Both minimums kept": f"{number(result.minimums_kept, '.1%')} of leases",
            "Outage": f"{result.outage:.1%} of primary-epochs delivered nothing "
            f"(direct alone, estimated: {number(result.direct_outage, '.1%')})",
            "Control overhead": f"{number(result.control_overhead, '.1%')} of air time; {result.control_packets:,} "
            f"packets; {result.unfinished_negotiations} negotiations unfinished",
            "Estimation error": "unknown without the true channel"
            if result.estimation_rms_db is None
            else f"{result.estimation_rms_db:.2f} dB RMS against the true SNR",
            "Time": f"{result.air_seconds:.1f} s of air in {result.wall_seconds:.1f} s",
        }
    if result.fairness_cost is not None:
        lines["Cost of fairness"] = f"{result.fairness_cost:.1%} of the primaries' utility"
    return lines


def faults_of(result: RunResult) -> dict[str, str]:
    return {
        radio: ", ".join(f"{count:,} {fault.replace('_', ' ')}" for fault, count in faults.items() if count)
        for radio, faults in result.faults.items()
        if any(faults.values())
    }


def radio_table(result: RunResult) -> tuple[list[str], list[list[str]], str]:
    """How each radio of a lab kept its deadlines: headings, lines and a caption. No lines for other runs."""
    radios = {name: one for name, one in result.details.get("radios", {}).items() if "least_slack_ms" in one}
    lines = [
        [
            name,
            *(number(one[key], ".1f") for key in DEADLINE_KEYS[:3]),
            *(number(one.get(key), ".0%") for key in DEADLINE_KEYS[3:5]),
            f"{sum(one['missed_deadlines'].values()):,}",
        ]
        for name, one in sorted(radios.items())
    ]
    headings = ["radio", "least slack", "typical slack", "worst stall", "link load", "core load", "missed deadlines"]
    caption = "Slack is how many ms a burst was handed over before it had to be; a stall, how many ms samples waited."
    if any(one["worst_stall_ms"] is None for one in radios.values()):
        caption += " Lock-step radios wait for their host, so their slack leaves its work out."
    return headings, lines, caption
