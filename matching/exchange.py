"""Runs an algorithm's agents against each other in memory."""

from collections import deque
from collections.abc import Callable
from typing import Any

from .agents import BROADCAST, Agent, Algorithm, Outgoing, Peer, TurnTaker
from .audit import checked_leases
from .errors import AlgorithmError
from .market import Lease, Market
from .views import HubView

Memory = dict[Peer, dict[str, Any]]
Listener = Callable[[Peer, Peer, bytes], None]


def make_agents(market: Market, algorithm: Algorithm, seed: int, epoch: int, memory: Memory) -> dict[Peer, Agent]:
    agents = {}
    for p in range(market.primaries):
        peer = Peer("primary", p)
        agents[peer] = algorithm.primary(market.primary_view(p, seed, epoch), memory.setdefault(peer, {}))
    for s in range(market.secondaries):
        peer = Peer("secondary", s)
        agents[peer] = algorithm.secondary(market.secondary_view(s, seed, epoch), memory.setdefault(peer, {}))
    if algorithm.uses_hub:
        peer = Peer("hub", 0)
        view = HubView(market.terms, market.rates, market.primaries, market.secondaries, seed, epoch)
        agents[peer] = algorithm.hub(view, memory.setdefault(peer, {}))
    return agents


def recipients(agents: dict[Peer, Agent], sender: Peer, to: Peer) -> list[Peer]:
    if to.index == BROADCAST:
        return [peer for peer in agents if peer.side == to.side and peer != sender]
    if to not in agents:
        raise AlgorithmError(f"{sender.side} {sender.index} wrote to {to}, which is not in the market")
    return [to]


def negotiate(agents: dict[Peer, Agent], max_messages: int, listener: Listener | None = None) -> list[int]:
    """Delivers messages until none is left, and returns how many each PT sent.

    The PTs speak in turn, and whatever one message draws from the others arrives before the next.
    """
    outboxes: dict[Peer, Outgoing] = {peer: [] for peer in agents if peer.side == "primary"}
    prompt: deque[tuple[Peer, Peer, bytes]] = deque()
    offers = [0] * len(outboxes)
    sent = 0

    def post(sender: Peer, messages: Any) -> None:
        if not isinstance(messages, list) or not all(
            isinstance(m, tuple) and len(m) == 2 and isinstance(m[0], Peer) and isinstance(m[1], bytes)
            for m in messages
        ):
            raise AlgorithmError(f"an agent should return a list of (Peer, bytes), not {messages!r:.60}")
        if sender.side == "primary":
            outboxes[sender] += messages
        else:
            prompt.extend((sender, to, message) for to, message in messages)

    def deliver() -> None:
        nonlocal sent
        while prompt:
            sender, to, message = prompt.popleft()
            sent += 1
            if sent > max_messages:
                raise AlgorithmError(f"the agents were still talking after {max_messages:,} messages")
            if listener:
                listener(sender, to, message)
            for peer in recipients(agents, sender, to):
                post(peer, agents[peer].receive(sender, message))

    for peer, agent in agents.items():
        if isinstance(agent, TurnTaker):
            agent.waits_for_turn = True
        post(peer, agent.start())
    deliver()
    before = -1
    while sent > before:
        before = sent
        for peer in outboxes:
            if isinstance(agent := agents[peer], TurnTaker):
                post(peer, agent.take_turn())
            turn, outboxes[peer] = outboxes[peer], []
            offers[peer.index] += len(turn)
            for to, message in turn:
                prompt.append((peer, to, message))
                deliver()
    return offers


def agreed_leases(market: Market, agents: dict[Peer, Agent], name: str) -> tuple[Lease, ...]:
    """The leases at the end, if every agent is settled and both parties to each agree on it."""
    leases = set()
    for peer, agent in agents.items():
        if not agent.settled:
            raise AlgorithmError(f"{name}: {peer.side} {peer.index} still waits, and nothing is on its way")
        if peer.side == "hub" or agent.lease is None:
            continue
        (lease,) = checked_leases(market, [agent.lease], name)
        parties = Peer("primary", lease.primary), Peer("secondary", lease.secondary)
        if peer not in parties or agents[parties[0]].lease != agents[parties[1]].lease:
            raise AlgorithmError(f"{name}: {peer.side} {peer.index} ends with {lease}, and its partner does not")
        leases.add(lease)
    return tuple(sorted(leases))
