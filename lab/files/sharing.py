"""What follows when roles share a radio."""

from collections.abc import Collection

from ...scenario.keys import Network
from ...scenario.network import TIMEKEEPER, market_links
from .schema import LabFile

_REFERENCES = {"external": "an outside reference", "gpsdo": "GPS"}


def loops(roles: Collection[str]) -> bool:
    """Whether a radio with these roles must hear its own bursts: it has a PT or an ST, and another node.

    >>> loops(["PT0", "PR0"]), loops(["PR0", "SR0"]), loops(["ST0", "timekeeper"])
    (True, False, False)
    """
    nodes = [role for role in roles if role != TIMEKEEPER]
    return len(nodes) > 1 and any(role[1] == "T" for role in nodes)


def shared_clocks(file: LabFile, network: Network) -> dict[str, str]:
    """The market's links whose ends have one oscillator, each with where that is: in a radio, or a reference."""
    home = {role: name for name, radio in file.radios.items() for role in radio.roles}
    shared = {}
    for link in market_links(network.primaries, network.secondaries):
        ends = home[link.tx], home[link.rx]
        sources = {file.radios[name].clock for name in ends}
        if ends[0] == ends[1]:
            shared[f"{link.tx}-{link.rx}"] = f"the radio {ends[0]}"
        elif len(sources) == 1 and (reference := _REFERENCES.get(*sources)):
            shared[f"{link.tx}-{link.rx}"] = reference
    return shared


def shared_clock_remarks(shared: dict[str, str]) -> list[str]:
    remarks = []
    for clock in dict.fromkeys(shared.values()):
        links = [link for link, where in shared.items() if where == clock]
        listed = ", ".join(links[:12]) + f" and {len(links) - 12} more" * (len(links) > 12)
        remarks.append(
            f"{listed} shared a clock, that of {clock}: no carrier offset or drift lay between "
            f"{'their' if len(links) > 1 else 'its'} ends, as it would between free radios."
        )
    return remarks
