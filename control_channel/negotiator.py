"""Joins one matching agent to its links: turns in, turns out."""

import math
import operator
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

from ..matching import BROADCAST, Agent, Algorithm, Lease, Peer
from .codec import Turn
from .links import Links


class Negotiator:
    """One node's part in one epoch's negotiation.

    ``me`` is its number in its peers' packets. A broadcast is repeated until the peers in ``audience`` have it.
    """

    def __init__(
        self,
        algorithm: Algorithm,
        agent: Agent,
        myself: Peer,
        me: int,
        peers: Sequence[Peer],
        audience: Iterable[Peer],
        room: int,
    ) -> None:
        self.agent = agent
        self.peers = peers
        self.links = Links(me, len(peers), room)
        self.said: list[dict[str, Any]] = []
        self._algorithm = algorithm
        self._myself = myself
        self._numbers = {peer: number for number, peer in enumerate(peers)}
        self._audience = list(audience)
        self._round = 0
        self._idle_rounds = 0
        self._say(agent.start())

    @property
    def idle(self) -> bool:
        return self.links.idle and bool(self.agent.settled)

    @property
    def lease(self) -> Lease | None:
        lease = self.agent.lease
        return None if lease is None else plain_lease(lease)

    def turn(self) -> Turn:
        self._round += 1
        self._idle_rounds = self._idle_rounds + 1 if self.idle else 0
        return Turn(self._idle_rounds, None, self.links.acks, self.links.pieces())

    def hear(self, number: int, turn: Turn) -> None:
        for message in self.links.hear(number, turn.acks, turn.pieces):
            self._say(self.agent.receive(self.peers[number], message))

    def end_round(self) -> None:
        for number in self.links.end_round():
            self._say(self.agent.absent(self.peers[number]))

    def _say(self, messages: Iterable[tuple[Peer, bytes]]) -> None:
        for peer, message in messages:
            if peer.index == BROADCAST:
                to = [self._numbers[other] for other in self._audience if other.side == peer.side]
            elif peer in self._numbers:
                to = [self._numbers[peer]]
            else:
                raise ValueError(f"{self._myself.side} {self._myself.index} has no link to {peer.side} {peer.index}")
            self.links.send(to, message)
            self._idle_rounds = 0
            described = self._algorithm.describe(message, self._myself)
            self.said.append(
                {
                    "round": self._round,
                    "to": None if peer.index == BROADCAST else [str(peer.side), int(peer.index)],
                    "kind": str(described.get("kind", "message")),
                    "price": _number(described.get("price")),
                    "share": _number(described.get("share")),
                }
            )


def plain_lease(lease: Lease) -> Lease:
    """In Python's own numbers: a user's algorithm may give NumPy's, which JSON does not take."""
    price, share = float(lease.price), float(lease.share)
    if not math.isfinite(price + share):
        raise ValueError(f"a lease's price and share must be finite, not {price} and {share}")
    return Lease(operator.index(lease.primary), operator.index(lease.secondary), price, share)


def _number(value: Any) -> float | None:
    return round(float(value), 9) if isinstance(value, Real) and math.isfinite(value) else None
