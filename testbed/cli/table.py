"""The table that closes a run or a replay."""

from rich import box
from rich.table import Table

from ..results.summary import RunResult
from .common import console


def _number(value: float | None, form: str = ".2f") -> str:
    return "–" if value is None else format(value, form)


def print_result(result: RunResult) -> None:
    users = Table(
        title=f"{result.epochs} epochs, {result.world}",
        caption="Rates are means over a user's leases, in T × bits a symbol. Delivered means checked by CRC; "
        "direct alone is estimated from the direct link's SNR.",
        box=box.SIMPLE_HEAD,
        caption_justify="left",
    )
    users.add_column("user")
    for heading in ("leases", "promised\nrate", "delivered\nrate", "direct\nalone", "delivered\nkbit"):
        users.add_column(heading, justify="right")
    for heading in ("direct alone\nkbit", "payments"):
        users.add_column(heading, justify="right")
    for user in result.users:
        users.add_row(
            user.name,
            str(user.leases),
            *map(_number, (user.promised_rate, user.delivered_rate, user.direct_rate)),
            _number(user.delivered_bits / 1e3, ",.1f"),
            _number(None if user.direct_bits is None else user.direct_bits / 1e3, ",.1f"),
            _number(user.payments * (1 if user.name.startswith("P") else -1) + 0.0, "+.2f"),
        )

    lines = {
        "Leased": f"{result.leased_share:.1%} of primary-epochs; {result.lease_violations} lease violations",
        "Primaries' utility": f"{_number(result.utility_share, '.1%')} of central's, on the estimated SNRs",
        "Both minimums kept": f"{_number(result.minimums_kept, '.1%')} of leases",
        "Outage": f"{result.outage:.1%} of primary-epochs delivered nothing "
        f"(direct alone, estimated: {result.direct_outage:.1%})",
        "Control overhead": f"{result.control_overhead:.1%} of air time; {result.control_packets:,} packets; "
        f"{result.unfinished_negotiations} negotiations unfinished",
        "Estimation error": "unknown without the true channel"
        if result.estimation_rms_db is None
        else f"{result.estimation_rms_db:.2f} dB RMS against the true SNR",
        "Time": f"{result.air_seconds:.1f} s of air in {result.wall_seconds:.1f} s",
    }
    if result.fairness_cost is not None:
        lines["Cost of fairness"] = f"{result.fairness_cost:.1%} of the primaries' utility"
    for radio, faults in result.faults.items():
        if any(faults.values()):
            counts = (f"{count:,} {fault.replace('_', ' ')}" for fault, count in faults.items() if count)
            lines[f"Faults on {radio}"] = ", ".join(counts)
    lines["Results"] = str(result.run_dir)
    figures = Table.grid(padding=(0, 2))
    for label, text in lines.items():
        figures.add_row(label, text)
    out = console()
    out.print(users, "", figures)
    for note in result.notes:
        out.print(note)
