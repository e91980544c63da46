"""The nodes' names, and the links that a market depends on.

PT0 and PR0 are primary 0's transmitter and receiver, and ST0 and SR0 are secondary 0's.
"""

from collections.abc import Callable, Mapping
from itertools import product
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray

from ..matching import LinkBatch, LinkSnrs, Peer
from ..matching.links import MAX_DB

TIMEKEEPER = "timekeeper"


def node_names(primaries: int, secondaries: int) -> list[str]:
    counts = {"PT": primaries, "PR": primaries, "ST": secondaries, "SR": secondaries}
    return [f"{kind}{index}" for kind, count in counts.items() for index in range(count)]


def kind_and_index(name: str) -> tuple[str, int]:
    return name[:2], int(name[2:])


def receiver_of(sender: str) -> str:
    return f"{sender[0]}R{sender[2:]}"


def sender_of(receiver: str) -> str:
    return f"{receiver[0]}T{receiver[2:]}"


def peer_name(peer: Peer) -> str:
    return TIMEKEEPER if peer.side == "hub" else f"{peer.side[0].upper()}T{peer.index}"


def roles_at(node: str, timekeeper_node: str) -> list[str]:
    """A node's own role, and the timekeeper's if that lives with it."""
    return [node] + [TIMEKEEPER] * (node == timekeeper_node)


LinkKind = Literal["direct", "first_hop", "second_hop", "own"]


class Link(NamedTuple):
    """A link on the band of ``primary``. The direct link has no ``secondary``."""

    kind: LinkKind
    primary: int
    secondary: int | None
    tx: str
    rx: str


def market_links(primaries: int, secondaries: int) -> list[Link]:
    """The direct links, and then the three of each pair.

    >>> [f"{link.tx}-{link.rx}" for link in market_links(1, 1)]
    ['PT0-PR0', 'PT0-ST0', 'ST0-PR0', 'ST0-SR0']
    """
    links = [Link("direct", p, None, f"PT{p}", f"PR{p}") for p in range(primaries)]
    for p, s in product(range(primaries), range(secondaries)):
        links += [
            Link("first_hop", p, s, f"PT{p}", f"ST{s}"),
            Link("second_hop", p, s, f"ST{s}", f"PR{p}"),
            Link("own", p, s, f"ST{s}", f"SR{s}"),
        ]
    return links


def link_snrs(primaries: int, secondaries: int, snr_db: Callable[[Link], float | None]) -> LinkSnrs:
    """A market's SNRs, from those of its links."""
    direct: list[float | None] = []
    hops: dict[str, list[list[float | None]]] = {
        kind: [[] for _ in range(primaries)] for kind in get_args(LinkKind)[1:]
    }
    for link in market_links(primaries, secondaries):
        (direct if link.secondary is None else hops[link.kind][link.primary]).append(snr_db(link))
    return LinkSnrs(direct=direct, first_hop=hops["first_hop"], second_hop=hops["second_hop"], own=hops["own"])


def powers_by_side(power_db: Mapping[str, float], primaries: int, secondaries: int) -> list[NDArray[np.float64]]:
    """Of the PTs, and of the STs."""
    sides = (("PT", primaries), ("ST", secondaries))
    return [np.array([power_db.get(f"{kind}{n}", 0.0) for n in range(count)]) for kind, count in sides]


def powered(links: LinkBatch, power_db: Mapping[str, float]) -> LinkBatch:
    """With each sender's ``network.power_db``."""
    primary, secondary = powers_by_side(power_db, *links.first_hop.shape[1:])
    added = {"direct": primary, "first_hop": primary[:, None]}
    given = {name: values for name, values in vars(links).items() if values is not None}
    return LinkBatch(
        **{name: np.clip(values + added.get(name, secondary), -MAX_DB, MAX_DB) for name, values in given.items()}
    )


def link_arrays(values: NDArray[Any], primaries: int, secondaries: int) -> dict[str, NDArray[Any]]:
    """From [time, band, tx, rx] over a scenario's nodes, the arrays of a LinkBatch."""
    place, links = (
        {name: n for n, name in enumerate(node_names(primaries, secondaries))},
        market_links(primaries, secondaries),
    )
    arrays = {}
    for kind in get_args(LinkKind):
        ends = np.array([(one.primary, place[one.tx], place[one.rx]) for one in links if one.kind == kind], np.intp)
        shape = (primaries,) if kind == "direct" else (primaries, secondaries)
        arrays[kind] = values[:, *ends.reshape(-1, 3).T].reshape(len(values), *shape)
    return arrays
