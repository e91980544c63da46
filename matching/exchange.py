"""Runs an algorithm's agents against each other in memory."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from ..common.blame import broken_rule
from .agents import BROADCAST, Agent, Algorithm, Outgoing, Peer, TurnTaker
from .audit import as_lease, checked_leases
from .boundary import checked_agent, checked_messages, is_settled
from .history import History, PastEpoch, before, extended
from .market import Lease, Market
from .views import HubView

Memory = dict[Peer, dict[str, Any]]
Listener = Callable[[Peer, Peer, bytes], None]
# Where a memory keeps the nodes' histories. It is no node's, so no agent sees it.
_HISTORIES = Peer("hub", BROADCAST)


def _history(memory: Memory, peer: Peer, epoch: int) -> History:
    return before(memory.get(_HISTORIES, {}).get(f"{peer.side} {peer.index}", ()), epoch)


def remember(market: Market, leases: Sequence[Lease], epoch: int, memory: Memory) -> None:
    """Adds an epoch to each node's history. Nothing was sent, so what was delivered is unknown."""
    news = {f"primary {p}": PastEpoch(epoch=epoch, promised_rate=a) for p, a in enumerate(market.direct_rate.tolist())}
    news |= dict.fromkeys((f"secondary {s}" for s in range(market.secondaries)), PastEpoch(epoch=epoch))
    for lease in leases:
        promise, past = market.promise(lease), PastEpoch(epoch=epoch, price=lease.price, share=lease.share)
        news[f"primary {lease.primary}"] = replace(past, partner=lease.secondary, promised_rate=promise.primary_rate)
        news[f"secondary {lease.secondary}"] = replace(
            past, partner=lease.primary, promised_rate=promise.secondary_rate
        )
    histories = memory.setdefault(_HISTORIES, {})
    histories |= {node: extended(histories.get(node, ()), past) for node, past in news.items()}


def make_agents(market: Market, algorithm: Algorithm, seed: int, epoch: int, memory: Memory) -> dict[Peer, Agent]:
    agents = {}
    for p in range(market.primaries):
        peer = Peer("primary", p)
        view = replace(market.primary_view(p, seed, epoch), history=_history(memory, peer, epoch))
        agents[peer] = algorithm.primary(view, memory.setdefault(peer, {}))
    for s in range(market.secondaries):
        peer = Peer("secondary", s)
        view = replace(market.secondary_view(s, seed, epoch), history=_history(memory, peer, epoch))
        agents[peer] = algorithm.secondary(view, memory.setdefault(peer, {}))
    if algorithm.uses_hub:
        peer = Peer("hub", 0)
        view = HubView(market.terms, market.rates, market.primaries, market.secondaries, seed, epoch)
        agents[peer] = algorithm.hub(view, memory.setdefault(peer, {}))
    return {peer: checked_agent(agent, algorithm) for peer, agent in agents.items()}


def recipients(agents: dict[Peer, Agent], sender: Peer, to: Peer) -> list[Peer]:
    if to.index == BROADCAST:
        return [peer for peer in agents if peer.side == to.side and peer != sender]
    if to not in agents:
        raise broken_rule(f"{sender.side} {sender.index} wrote to {to}, which is not in the market", agents[sender])
    return [to]


def negotiate(
    agents: dict[Peer, Agent], max_messages: int, listener: Listener | None = None, authors: Sequence[object] = ()
) -> list[int]:
    """Delivers messages until none is left, and returns how many each PT sent.

    The PTs speak in turn, and whatever one message draws from the others arrives before the next. ``authors`` answer
    for what the agents do together.
    """
    outboxes: dict[Peer, Outgoing] = {peer: [] for peer in agents if peer.side == "primary"}
    prompt: deque[tuple[Peer, Peer, bytes]] = deque()
    offers = [0] * len(outboxes)
    sent = 0

    def post(sender: Peer, returned: object) -> None:
        messages = checked_messages(returned, agents[sender])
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
                raise broken_rule(f"the agents were still talking after {max_messages:,} messages", *authors)
            if listener:
                listener(sender, to, message)
            for peer in recipients(agents, sender, to):
                post(peer, agents[peer].receive(sender, message))

    for peer, agent in agents.items():
        if isinstance(agent, TurnTaker):
            agent.waits_for_turn = True
        post(peer, agent.start())
    deliver()
    earlier = -1
    while sent > earlier:
        earlier = sent
        for peer in outboxes:
            if isinstance(agent := agents[peer], TurnTaker):
                post(peer, agent.take_turn())
            turn, outboxes[peer] = outboxes[peer], []
            offers[peer.index] += len(turn)
            for to, message in turn:
                prompt.append((peer, to, message))
                deliver()
    return offers


def agreed_leases(
    market: Market, agents: dict[Peer, Agent], name: str, authors: Sequence[object] = ()
) -> tuple[Lease, ...]:
    """The leases at the end, if every agent is settled and both parties to each agree on it."""

    def lease_of(peer: Peer) -> Lease | None:
        lease = agents[peer].lease
        return None if lease is None else as_lease(lease, name, agents[peer])

    leases = set()
    for peer, agent in agents.items():
        if not is_settled(agent):
            raise broken_rule(f"{name}: {peer.side} {peer.index} still waits, and nothing is on its way", *authors)
        if peer.side == "hub" or (lease := lease_of(peer)) is None:
            continue
        checked_leases(market, [lease], name, *authors)
        parties = Peer("primary", lease.primary), Peer("secondary", lease.secondary)
        if peer not in parties or lease_of(parties[0]) != lease_of(parties[1]):
            raise broken_rule(f"{name}: {peer.side} {peer.index} ends with {lease}, and its partner does not", *authors)
        leases.add(lease)
    return tuple(sorted(leases))
