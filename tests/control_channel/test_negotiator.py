"""Negotiators joined in memory, with scripted losses, duplicates and absences, and no samples."""

import itertools
import json
import re

import numpy as np
import pytest

from relaylab.control_channel.agreement import Agreement
from relaylab.control_channel.codec import Turn
from relaylab.control_channel.links import PATIENCE
from relaylab.control_channel.negotiator import Negotiator, Said
from relaylab.matching import (
    BROADCAST,
    Agent,
    Algorithm,
    AlgorithmError,
    Lease,
    LinkSnrs,
    Market,
    MarketTerms,
    Peer,
    load_algorithm,
    solve,
)
from relaylab.matching.algorithms import paper

PT0, PT1, ST0, ST1 = (Peer(side, index) for side in ("primary", "secondary") for index in range(2))
CHAIR, ROOM = "timekeeper", 20


class Scripted(Agent):
    """Says `opening`, answers by the table `replies`, and waits for `awaits` messages or absences."""

    def __init__(self, opening=(), replies=None, awaits=0):
        self.opening, self.replies, self.awaits, self.events = list(opening), replies or {}, awaits, []

    def start(self):
        return self.opening

    def receive(self, peer, message):
        self.events.append((peer, message))
        return [(peer, self.replies[message])] if message in self.replies else []

    def absent(self, peer):
        self.events.append((peer, None))
        return []

    @property
    def settled(self):
        return len(self.events) >= self.awaits


class Plain(Algorithm):
    primary = secondary = None

    def describe(self, message, sender):
        return {"kind": message[:6].decode()}


class Network:
    """Rounds as on the air: the primaries speak, then the secondaries, and a timekeeper listens to all.

    `copies(round, sender, hearer)` is how many times a packet arrives.
    """

    def __init__(self, agents, copies=lambda *_: 1, algorithm=None, audience=None, room=ROOM):
        self.nodes, self.copies, self.agreement, self.round = {}, copies, Agreement(), 0
        for peer, agent in agents.items():
            others = [other for other in agents if other.side != peer.side]
            self.nodes[peer] = Negotiator(
                algorithm or Plain(), agent, peer, peer.index, others, audience or others, room
            )

    def step(self):
        """One round. Gives whether the timekeeper would close after it."""
        for half, side in enumerate(("primary", "secondary")):
            hearers = {peer: node for peer, node in self.nodes.items() if peer.side != side}
            for sender in (peer for peer in self.nodes if peer.side == side):
                node = self.nodes[sender]
                turn = Turn.unpack(node.turn().pack(), len(node.peers))
                for _ in range(self.copies(self.round, sender, CHAIR)):
                    self.agreement.hear(sender, 2 * self.round + half, turn.idle_rounds)
                for peer, hearer in hearers.items():
                    for _ in range(self.copies(self.round, sender, peer)):
                        hearer.hear(sender.index, turn)
            for hearer in hearers.values():
                hearer.end_round()
        self.round += 1
        return self.agreement.reached(2 * self.round)

    def rounds_to_agree(self, at_least=1):
        while not self.step() or self.round < at_least:
            assert self.round < 2000
        return self.round


def losing(*lost):
    return lambda *packet: int(packet not in lost)


def offer_and_answer():
    return {PT0: Scripted([(ST0, b"offer")], awaits=1), ST0: Scripted(replies={b"offer": b"hold"})}


@pytest.mark.parametrize(
    ("copies", "rounds", "answered_in"),
    [
        # The offer and the answer cross in the first round; the PT's acknowledgement leaves both idle in the second.
        (losing(), 2, 0),
        (lambda *_: 3, 2, 0),
        (losing((0, PT0, ST0)), 3, 1),
        (losing((0, ST0, PT0)), 3, 0),
        (losing((1, PT0, ST0)), 3, 0),
        (losing((0, PT0, ST0), (1, PT0, ST0), (2, ST0, PT0), (4, PT0, ST0)), 6, 2),
        # Only the timekeeper misses a packet: it waits, though the nodes are done.
        (losing((1, ST0, CHAIR)), 3, 0),
        (losing((1, ST0, PT0)), 2, 0),
    ],
)
def test_each_message_arrives_once_and_each_loss_that_matters_costs_a_round(copies, rounds, answered_in):
    network = Network(agents := offer_and_answer(), copies)
    assert network.rounds_to_agree() == rounds
    assert (agents[ST0].events, agents[PT0].events) == ([(PT0, b"offer")], [(ST0, b"hold")])
    assert network.nodes[PT0].said == [Said(0, ST0, "offer", None, None)]
    assert network.nodes[ST0].said == [Said(answered_in, PT0, "hold", None, None)]
    assert all(node.idle and node.links.exchanged == {0} and not node.links.absent for node in network.nodes.values())


def test_no_pattern_of_losses_makes_the_timekeeper_close_early():
    packets = [
        (round_, *link) for round_ in range(1, 4) for link in ((PT0, ST0), (ST0, PT0), (PT0, CHAIR), (ST0, CHAIR))
    ]
    for pattern in itertools.product((False, True), repeat=len(packets)):
        first = Scripted([(ST0, b"1")], {b"2": b"3"})
        second = Scripted(replies={b"1": b"2", b"3": b"4"})
        network = Network({PT0: first, ST0: second}, losing(*itertools.compress(packets, pattern)))
        assert 3 <= network.rounds_to_agree() <= 6
        assert (first.events, second.events) == ([(ST0, b"2"), (ST0, b"4")], [(PT0, b"1"), (PT0, b"3")])


def test_an_old_packet_that_comes_again_changes_nothing():
    network = Network(agents := offer_and_answer())
    old = Turn.unpack(network.nodes[PT0].turn().pack(), 1)
    network.rounds_to_agree()
    network.nodes[ST0].hear(0, old)
    assert agents[ST0].events == [(PT0, b"offer")] and network.step()


def test_idle_rounds_count_up_and_start_again_when_the_agent_speaks():
    network = Network(offer_and_answer())
    primary, secondary = network.nodes.values()
    assert [secondary.turn().idle_rounds for _ in range(3)] == [1, 2, 3]
    secondary.hear(0, primary.turn())
    primary.hear(0, answer := secondary.turn())
    secondary.hear(0, primary.turn())
    assert [answer.idle_rounds, secondary.turn().idle_rounds] == [0, 1]


def test_a_long_message_arrives_whole_and_before_the_next():
    long = b"long, " * 8
    agents = {PT0: Scripted([(ST0, long), (ST0, b"")]), ST0: Scripted()}
    network = Network(agents, losing((1, PT0, ST0)))
    # Three pieces of 16 bytes, one lost packet, the empty message, and a round to say that all is acknowledged.
    assert network.rounds_to_agree() == 6 and agents[ST0].events == [(PT0, long), (PT0, b"")]


@pytest.mark.parametrize(("audience", "rounds", "second"), [(None, 4, [(PT0, b"all")]), ([ST0], 2, [])])
def test_a_broadcast_is_repeated_until_its_audience_has_it(audience, rounds, second):
    agents = {PT0: Scripted([(Peer("secondary", BROADCAST), b"all")]), ST0: Scripted(), ST1: Scripted()}
    network = Network(agents, losing((0, PT0, ST1), (1, PT0, ST1)), audience=audience)
    assert network.rounds_to_agree() == rounds
    assert (agents[ST0].events, agents[ST1].events) == ([(PT0, b"all")], second)
    assert network.nodes[PT0].said == [Said(0, None, "all", None, None)]


@pytest.mark.parametrize("dead", [(PT0, ST0), (ST0, PT0)])
def test_a_peer_that_cannot_hear_or_be_heard_is_absent_after_exactly_the_patience(dead):
    network = Network(agents := offer_and_answer(), lambda _, *link: int(link != dead))
    assert not any(network.step() for _ in range(PATIENCE - 1)) and not agents[PT0].events
    assert not network.step() and agents[PT0].events == [(ST0, None)] and network.nodes[PT0].links.absent == {0}
    network.copies = losing()
    assert network.rounds_to_agree() == PATIENCE + 1 and agents[PT0].events == [(ST0, None)]


def test_a_peer_that_is_heard_at_the_last_moment_is_not_absent():
    network = Network(agents := offer_and_answer(), losing(*((n, ST0, PT0) for n in range(PATIENCE - 1))))
    assert network.rounds_to_agree() == PATIENCE + 1 and agents[PT0].events == [(ST0, b"hold")]


def test_an_agent_that_still_waits_keeps_the_negotiation_open():
    network = Network({PT0: Scripted(awaits=1), ST0: Scripted()})
    assert not any(network.step() for _ in range(3 * PATIENCE)) and not network.nodes[PT0].idle


def contested():
    hops = {"first_hop": [[20, 12], [19, 14]], "second_hop": [[24, 15], [23, 13]]}
    return Market.from_snr(LinkSnrs(direct=[0, 1], own=[[20, 18], [21, 17]], **hops), MarketTerms())


def network_of(market, name, copies=lambda *_: 1):
    algorithm = load_algorithm(name, market.terms)
    agents = {peer: algorithm.primary(market.primary_view(peer.index, 0, 0), {}) for peer in (PT0, PT1)}
    agents |= {peer: algorithm.secondary(market.secondary_view(peer.index, 0, 0), {}) for peer in (ST0, ST1)}
    return Network(agents, copies, algorithm, room=4 + algorithm.message_bytes(2, 2))


@pytest.mark.parametrize("name", ["paper", "proxy"])
@pytest.mark.parametrize("seed", range(3))
def test_real_agents_reach_the_in_memory_leases_through_losses_and_duplicates(name, seed):
    market, rng = contested(), np.random.default_rng(seed)
    network = network_of(market, name, lambda round_, *_: int(rng.integers(3)) if round_ else 1)
    network.rounds_to_agree()
    leases = solve(market, name).leases
    assert len(leases) == 2 and (network.nodes[PT0].lease, network.nodes[PT1].lease) == leases
    assert {network.nodes[ST0].lease, network.nodes[ST1].lease} == set(leases)


def alone(algorithm=None, **members):
    agent = type("Mine", (Scripted,), {"__module__": __name__, **members})()
    return Negotiator(algorithm or Plain(), agent, PT0, 0, [ST0], [ST0], ROOM)


def test_what_was_said_and_leased_is_in_plain_python_values():
    class InNumpy(Plain):
        def describe(self, message, sender):
            return {"kind": np.int64(3), "price": np.float32(0.25), "share": np.nan}

    to, lease = Peer(np.str_("secondary"), np.int64(0)), Lease(np.int64(0), np.uint8(0), np.float32(0.25), np.int8(1))
    node = alone(InNumpy(), start=lambda _: [(to, b"x")], lease=lease, settled=np.True_)
    assert json.dumps([node.said, node.lease]) == '[[[0, ["secondary", 0], "3", 0.25, null]], [0, 0, 0.25, 1.0]]'
    assert alone(settled=np.True_).idle is True


def drive(node):
    """Calls every member of the agent."""
    node.turn()
    node.hear(0, Negotiator(Plain(), Scripted([(PT0, b"x")]), ST0, 0, [PT0], [PT0], ROOM).turn())
    for _ in range(PATIENCE + 1):
        node.end_round()
    return node.lease


def fail(*_):
    raise KeyError("mine")


@pytest.mark.parametrize("member", ["start", "receive", "absent", "settled", "lease", "describe"])
def test_a_failure_in_a_users_code_is_named_with_its_line(member):
    members = {member: property(fail) if member in ("settled", "lease") else fail}
    algorithm = type("Odd", (Plain,), members)()
    with pytest.raises(AlgorithmError) as caught:
        drive(alone(algorithm, **{"receive": lambda _, peer, message: [(peer, message)]} | members))
    assert caught.value.cause == f"KeyError: 'mine' ({__file__}, line {fail.__code__.co_firstlineno + 1})"


@pytest.mark.parametrize(
    ("members", "cause"),
    [
        ({"start": lambda _: None}, "an agent should return a list of (Peer, bytes), not None"),
        ({"receive": lambda *_: [(ST0, "text")]}, "an agent should return a list of (Peer, bytes), not [(Peer("),
        ({"absent": lambda *_: (ST0, b"")}, "an agent should return a list of (Peer, bytes), not [Peer("),
        ({"start": lambda _: [(ST1, b"")]}, "primary 0 has no link to secondary 1"),
        ({"start": lambda _: [(ST0, b"x" * 16 * 2**16)]}, "more than 65535 pieces of messages from one node"),
        ({"lease": 3}, "custom gave 3; a lease is Lease(primary, secondary, price, share)"),
        ({"lease": Lease(0, 0, np.nan, 0.5)}, "a lease's price and share must be finite, not nan and 0.5"),
        ({"lease": Lease(0, 0, 0.5, 1.5)}, "a lease's price and share must lie between 0 and 1, not 0.5 and 1.5"),
        ({"lease": Lease(1, 0, 0.5, 0.5)}, f"primary 0 ends with {Lease(1, 0, 0.5, 0.5)}, to which it is no party"),
        ({"lease": Lease(0, 1, 0.5, 0.5)}, f"primary 0 ends with {Lease(0, 1, 0.5, 0.5)}, and has no link to"),
    ],
)
def test_a_wrong_result_of_a_users_agent_is_named(members, cause):
    with pytest.raises(AlgorithmError, match=f"^{re.escape(cause)}") as caught:
        drive(alone(**members))
    assert caught.value.cause == str(caught.value)


def test_a_bug_in_a_built_in_agent_comes_out_as_itself(monkeypatch):
    network = network_of(contested(), "paper")
    monkeypatch.setattr(paper, "Reader", None)
    with pytest.raises(TypeError, match="not callable"):
        network.step()


def test_a_bug_in_the_links_is_not_blamed_on_a_users_agent():
    node = alone(receive=lambda _, peer, message: [(peer, message)])
    node.links.send = None
    with pytest.raises(TypeError, match="not callable"):
        drive(node)
