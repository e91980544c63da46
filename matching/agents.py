"""What an algorithm is: agents that trade messages and do no I/O."""

from abc import ABC, abstractmethod
from typing import Any, Literal, NamedTuple

from ..common.errors import AlgorithmError, MessageError
from .market import Lease
from .terms import MarketTerms
from .views import HubView, PrimaryView, SecondaryView

BROADCAST = -1
"""As a ``Peer``'s index, addresses every node of that side."""


class Peer(NamedTuple):
    """A node. The index BROADCAST addresses every node of the side; the hub's index is 0."""

    side: Literal["primary", "secondary", "hub"]
    index: int  # pyright: ignore[reportIncompatibleMethodOverride]


Outgoing = list[tuple[Peer, bytes]]


class Agent(ABC):
    """One node's part in one negotiation. Each method returns the messages to send."""

    def start(self) -> Outgoing:
        """Opens the negotiation, before any message has arrived."""
        return []

    @abstractmethod
    def receive(self, peer: Peer, message: bytes) -> Outgoing:
        """Takes a message. A malformed one raises MessageError."""

    def absent(self, peer: Peer) -> Outgoing:
        """The peer has fallen silent, and takes no further part."""
        return []

    @property
    def settled(self) -> bool:
        """Whether the agent is waiting for nothing."""
        return True

    @property
    def lease(self) -> Lease | None:
        """The lease that this node believes it has."""
        return None


class TurnTaker(Agent):
    """A PT's agent that can put off choosing its next message until its turn to speak.

    In memory it is asked to, so that it chooses on all that has been said; otherwise it answers at once.
    """

    waits_for_turn = False

    @abstractmethod
    def take_turn(self) -> Outgoing: ...


class Algorithm(ABC):
    """Makes each node's agent for an epoch. ``memory`` is a dict that the node keeps across epochs."""

    name: str = "custom"
    uses_hub: bool = False

    def message_bytes(self, primaries: int, secondaries: int) -> int:
        """The room to keep in each control packet. A longer message takes more rounds."""
        return 32

    @abstractmethod
    def primary(self, view: PrimaryView, memory: dict[str, Any]) -> Agent:
        """A PT's agent."""

    @abstractmethod
    def secondary(self, view: SecondaryView, memory: dict[str, Any]) -> Agent:
        """An ST's agent."""

    def hub(self, view: HubView, memory: dict[str, Any]) -> Agent:
        """Asked for only if ``uses_hub`` is set."""
        raise AlgorithmError(f"{self.name} sets uses_hub, so it needs a hub() method")

    def describe(self, message: bytes, sender: Peer) -> dict[str, Any]:
        """A message for people: its ``kind``, and ``price`` and ``share`` if it has them."""
        return {"kind": "message", "bytes": message.hex()}


def grid_lease(terms: MarketTerms, primary: int, secondary: int, i: int, j: int) -> Lease:
    prices, shares = terms.grid
    return Lease(int(primary), int(secondary), float(prices[i]), float(shares[j]))


def expect_sender(peer: Peer, side: str, count: int) -> int:
    """The sender's index, if it is one of the ``count`` nodes of that side."""
    if peer.side != side or not 0 <= peer.index < count:
        raise MessageError(f"a message came from {peer.side} {peer.index}, which has no part here")
    return peer.index
