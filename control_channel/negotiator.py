"""Joins one matching agent to its links: turns in, turns out."""

import math
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import NamedTuple

from ..common.blame import broken_rule, users_code
from ..matching import BROADCAST, Agent, Algorithm, Lease, Peer
from ..matching.agents import Outgoing
from ..matching.audit import as_lease
from ..matching.boundary import checked_agent, checked_messages, description, is_settled
from .codec import Turn
from .links import PATIENCE, LinkFullError, Links


class Said(NamedTuple):
    """One message that an agent sent, as its algorithm describes it, in plain Python values.

    ``round`` is how many turns the node had taken by then, and ``to`` is None for a broadcast.
    """

    round: int
    to: Peer | None
    kind: str
    price: float | None
    share: float | None


class Negotiator:
    """One node's part in one epoch's negotiation.

    ``me`` is its number in its peers' packets. A broadcast is repeated until the peers in ``audience`` have it.
    A fault in a user's agent or algorithm, or in what either returns, is an AlgorithmError.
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
        patience: int = PATIENCE,
    ) -> None:
        self.agent = checked_agent(agent, algorithm)
        self.peers = peers
        self.links = Links(me, len(peers), room, patience)
        self.said: list[Said] = []
        self._algorithm = algorithm
        self._users_code = users_code(algorithm.name, algorithm, agent)
        self._myself = myself
        self._numbers = {peer: number for number, peer in enumerate(peers)}
        self._audience = list(audience)
        self._round = 0
        self._idle_rounds = 0
        with self._users_code:
            messages = checked_messages(agent.start(), agent)
        self._say(messages)

    @property
    def idle(self) -> bool:
        """Whether the agent waits for nothing, and all that it sent is acknowledged."""
        if not self.links.idle:
            return False
        with self._users_code:
            return is_settled(self.agent)

    @property
    def lease(self) -> Lease | None:
        """The lease that the agent believes it has, in Python's own numbers."""
        with self._users_code:
            if (given := self.agent.lease) is None:
                return None
            lease = as_lease(given, self._algorithm.name, self.agent)
        if fault := self._fault_of(lease):
            raise broken_rule(fault, self._algorithm, self.agent)
        return lease

    def turn(self) -> Turn:
        """What to say in the next round."""
        self._round += 1
        self._idle_rounds = self._idle_rounds + 1 if self.idle else 0
        return Turn(self._idle_rounds, None, self.links.acks, self.links.pieces())

    def hear(self, number: int, turn: Turn) -> None:
        """Takes the turn of ``peers[number]``, and gives the agent the messages in it that are new."""
        for message in self.links.hear(number, turn.acks, turn.pieces):
            with self._users_code:
                answers = checked_messages(self.agent.receive(self.peers[number], message), self.agent)
            self._say(answers)

    def end_round(self) -> None:
        """Call once a round, after all was heard. Tells the agent of the peers that are absent from now on."""
        for number in self.links.end_round():
            with self._users_code:
                messages = checked_messages(self.agent.absent(self.peers[number]), self.agent)
            self._say(messages)

    def _say(self, messages: Outgoing) -> None:
        for peer, message in messages:
            try:
                self.links.send(self._numbers_of(peer), message)
            except LinkFullError as error:
                raise broken_rule(str(error), self._algorithm, self.agent) from None
            self._idle_rounds = 0
            to = None if peer.index == BROADCAST else self.peers[self._numbers[peer]]
            with self._users_code:
                about = description(self._algorithm, message, self._myself)
                kind, price, share = str(about.get("kind", "message")), about.get("price"), about.get("share")
                self.said.append(Said(self._round, to, kind, _number(price), _number(share)))

    def _numbers_of(self, peer: Peer) -> list[int]:
        if peer.index == BROADCAST:
            return [self._numbers[other] for other in self._audience if other.side == peer.side]
        if peer not in self._numbers:
            message = f"{self._myself.side} {self._myself.index} has no link to {peer.side} {peer.index}"
            raise broken_rule(message, self._algorithm, self.agent)
        return [self._numbers[peer]]

    def _fault_of(self, lease: Lease) -> str | None:
        """What would keep a lease from being committed. The full audit needs the market, which no node has."""
        if not math.isfinite(lease.price + lease.share):
            return f"a lease's price and share must be finite, not {lease.price} and {lease.share}"
        if not (0 <= lease.price <= 1 and 0 <= lease.share <= 1):
            return f"a lease's price and share must lie between 0 and 1, not {lease.price} and {lease.share}"
        if self._myself.side == "hub":
            return None
        who, parties = self._myself, {Peer("primary", lease.primary), Peer("secondary", lease.secondary)}
        if who not in parties:
            return f"{who.side} {who.index} ends with {lease}, to which it is no party"
        (partner,) = parties - {who}
        if partner.index < 0 or not (self._algorithm.uses_hub or partner in self._numbers):
            return f"{who.side} {who.index} ends with {lease}, and has no link to {partner.side} {partner.index}"
        return None


def _number(value: object) -> float | None:
    return round(float(value), 9) if isinstance(value, Real) and math.isfinite(value) else None
