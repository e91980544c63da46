"""Checks on what algorithms and agents return, the same in memory and on the air. Call them in ``users_code``."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..common.blame import broken_rule
from .agents import Agent, Algorithm, Outgoing, Peer

_AGENT_MEMBERS = {"start", "receive", "absent", "settled", "lease"}
_INDEX, _BYTES = (int, float, np.number), (bytes, bytearray)


def checked_agent(agent: Any, algorithm: Algorithm) -> Agent:
    """What the algorithm made for a node, if it is an agent."""
    if isinstance(agent, Agent) or _AGENT_MEMBERS.issubset(dir(agent)):
        return agent
    raise broken_rule(f"{algorithm.name} should make an Agent for each node, not {agent!r:.60}", algorithm)


def _is_message(item: object) -> bool:
    if not (isinstance(item, tuple | list) and len(item) == 2 and isinstance(item[0], Peer)):
        return False
    return isinstance(item[0].side, str) and isinstance(item[0].index, _INDEX) and isinstance(item[1], _BYTES)


def checked_messages(messages: object, agent: Agent) -> Outgoing:
    """What the agent returned, if it is messages to send."""
    if type(messages) is not list and isinstance(messages, Iterable) and not isinstance(messages, str | bytes | dict):
        messages = list(messages)
    if not isinstance(messages, list) or not all(map(_is_message, messages)):
        raise broken_rule(f"an agent should return a list of (Peer, bytes), not {messages!r:.60}", agent)
    return messages


def is_settled(agent: Agent) -> bool:
    """The agent's ``settled``, as Python's own truth value."""
    settled: object = agent.settled
    if isinstance(settled, np.ndarray) and settled.size != 1:
        raise broken_rule(f"an agent's settled should be True or False, not {settled!r:.60}", agent)
    return bool(settled)


def description(algorithm: Algorithm, message: bytes, sender: Peer) -> dict[str, object]:
    """What the algorithm's ``describe`` says of a message, if that is a dict."""
    described: object = algorithm.describe(message, sender)
    if not isinstance(described, Mapping):
        raise broken_rule(f"{algorithm.name}'s describe() should return a dict, not {described!r:.60}", algorithm)
    return dict(described)
