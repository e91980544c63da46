"""Reads the runs of a sweep that an earlier release made, under today's names."""

from collections.abc import Mapping
from typing import Any

from .metrics import DEFINITIONS, Metrics

Runs = dict[tuple[int, int], Metrics]
"""By point and run."""

# By level, for runs before definitions 3.
_RENAMED = {
    "model": {
        "direct_rate": "alone_rate",
        "outage": "promised_outage",
        "direct_outage": "alone_promised_outage",
        "equal_energy_outage": "equal_energy_promised_outage",
    },
    "radio": {
        "direct_goodput_bps": "alone_goodput_bps",
        "outage": "nothing_carried",
        "direct_outage": "unrelayed_nothing_carried",
        "equal_energy_outage": "equal_energy_nothing_carried",
    },
}
# These meant something else before definitions 2.
_REDEFINED = {
    "model": ("equal_energy_rate", "equal_energy_promised_outage"),
    "radio": (
        *("alone_goodput_bps", "equal_energy_goodput_bps", "unrelayed_nothing_carried"),
        *("equal_energy_nothing_carried", "leased_share", "minimums_kept", "lease_violations"),
    ),
}


def migrated(lines: Mapping[tuple[int, int], Any], level: str) -> tuple[Runs, list[str]]:
    """The lines' metrics, and notes on them. No mean is taken across two definitions of one."""
    versions = {key: line.get("definitions", 1) for key, line in lines.items()}
    if min(versions.values(), default=DEFINITIONS) >= DEFINITIONS:
        return {key: line["metrics"] for key, line in lines.items()}, []
    renamed, redefined = _RENAMED[level], _REDEFINED[level]
    runs = {
        key: {str(renamed.get(name, name)): x for name, x in line["metrics"].items()} for key, line in lines.items()
    }
    notes = ["An earlier relaylab worked these baselines out from a model, and did not run them."] * (level == "radio")
    first = [key for key, version in versions.items() if version < 2]
    if len(first) == len(runs):
        notes.append(
            "An earlier relaylab made these runs. Their equal-energy baseline has the energy of each algorithm's own "
            f"leases{', and both baselines are charged for its negotiation' * (level == 'radio')}. "
            "For baselines that no algorithm moves, sweep again with a new --out."
        )
    elif first:
        runs |= {key: {name: x for name, x in runs[key].items() if name not in redefined} for key in first}
        notes.append(
            f"An earlier relaylab made {len(first):,} of these {len(runs):,} runs"
            f"{', with its own receiver' * (level == 'radio')}. Metrics that it lacked, and those that it defined "
            f"otherwise ({', '.join(redefined)}), rest on the other runs alone."
        )
    return runs, notes
