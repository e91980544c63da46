"""The rounds of a negotiation, as those who speak in them and those who only need their end go through them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from ...common.blame import failure, users_code
from ...common.errors import RunError
from ...control_channel.codec import TURN_KIND, Commit, Turn
from ...control_channel.negotiator import Negotiator
from ...matching import Agent, AlgorithmError, Lease, MarketError, MessageError, Peer
from ...matching.algorithms import is_built_in
from ..events import Event, Knowledge, Negotiated
from ..requests import Steps
from ..schedules.schedule import Schedule, Side
from ..trading import Trading
from .follower import Follower
from .role import Role

HUB = Peer("hub", 0)
# A node that has heard nobody for this many rounds may have missed the end, and keeps quiet.
_MUTE_AFTER = 4


@contextmanager
def blame_algorithm(role: Role, market: Trading) -> Iterator[None]:
    """Adds the node and the epoch to what ``users_code`` has blamed on an algorithm. Our own bugs pass through."""
    try:
        yield
    except (AlgorithmError, MarketError, MessageError) as error:
        spec = market.terms.algorithm
        # A message that a built-in agent cannot read is a user's only where a user's agent takes part.
        if not isinstance(error, AlgorithmError) and is_built_in(spec):
            raise
        cause = error.cause if isinstance(error, AlgorithmError) else failure(error)
        raise RunError(f"algorithm {spec} failed on {role.name} in epoch {role.epoch}: {cause}") from error


def everyone(schedule: Schedule) -> list[Peer]:
    """The hub's peers, in the order of its acks."""
    sides = (("primary", schedule.primaries), ("secondary", schedule.secondaries))
    return [Peer(side, index) for side, count in sides for index in range(count)]  # pyright: ignore[reportArgumentType]


def hear_turns(role: Role, side: Side, round_: int) -> Steps[list[Turn | None]]:
    speakers = role.schedule.turns(side, round_)
    bodies = yield from role.hear(TURN_KIND, speakers.slots, "negotiation")
    return [None if body is None else Turn.unpack(body, speakers.peers) for body in bodies]


def say_turn(role: Role, turn: Turn, me: Peer, round_: int) -> Steps[None]:
    yield from role.say(TURN_KIND, turn.pack(), role.schedule.turns(me.side, round_).slots[me.index], "negotiation")


def negotiate(
    role: Follower, market: Trading, myself: Peer, make_agent: Callable[[], Agent], reachable: Sequence[bool]
) -> Steps[tuple[Negotiator, int | None]]:
    """Runs an agent until the timekeeper closes. Returns it with the number of rounds, if that was heard."""
    schedule, primary = role.schedule, myself.side == "primary"
    hub = market.algorithm.uses_hub
    peers = [HUB] if hub else [peer for peer in everyone(schedule) if peer.side != myself.side]
    audience = peers if hub else [peer for peer in peers if reachable[peer.index]]
    me = everyone(schedule).index(myself) if hub else myself.index
    with blame_algorithm(role, market):
        with users_code(market.algorithm.name, market.algorithm):
            agent = make_agent()
        negotiator = Negotiator(
            market.algorithm, agent, myself, me, peers, audience, schedule.turns(myself.side, 0).room, schedule.patience
        )
    closing = role.closing

    def speak(round_: int) -> Steps[None]:
        if closing.deaf_rounds < _MUTE_AFTER:
            with blame_algorithm(role, market):
                turn = negotiator.turn()._replace(last_round=closing.last_round, chaired=closing.chaired)
            yield from say_turn(role, turn, myself, round_)

    for round_ in closing.rounds():
        if primary:
            yield from speak(round_)
        ticks = yield from hear_turns(role, "hub", round_)
        turns = [] if hub and ticks[0] else (yield from hear_turns(role, "secondary" if primary else "primary", round_))
        closing.hear(ticks + turns)
        with blame_algorithm(role, market):
            for number, turn in enumerate(ticks if hub else turns):
                if turn is not None:
                    negotiator.hear(number, turn)
            negotiator.end_round()
        if not primary:
            yield from speak(round_)
    return negotiator, closing.count


def follow(role: Follower) -> Steps[int | None]:
    """Listens only for the number of rounds: to the timekeeper, and to the others when it is not heard."""
    closing = role.closing
    for round_ in closing.rounds():
        for side in ("hub", "primary", "secondary"):
            turns = yield from hear_turns(role, side, round_)
            if any(turns):
                break
        closing.hear(turns)  # pyright: ignore[reportPossiblyUnboundVariable]
        if closing.last_round is not None:
            break
    return closing.count


def hear_commits(role: Role, primaries: Sequence[int], rounds: int, repeats: bool = True) -> Steps[list[Commit | None]]:
    """From the PTs, and with ``repeats`` also from the STs that they name."""
    schedule = role.schedule
    slots = {f"PT{p}": schedule.commits(p, rounds) + schedule.commit_repeats(p, rounds) * repeats for p in primaries}
    bodies = yield from role.hear_any(Commit.KIND, slots, "commit")
    ours = (role.control.seal.run, role.incarnation, role.epoch, role.schedule.end(rounds))
    commits = [None if body is None else Commit.unpack(body) for body in bodies]
    return [c if c and (c.run, c.incarnation, c.epoch, c.end) == ours else None for c in commits]


def account(role: Role, market: Trading, negotiator: Negotiator, knew: Knowledge) -> Event:
    """How a negotiation ended for one node, to be yielded."""
    with blame_algorithm(role, market):
        lease, idle, links = negotiator.lease, negotiator.idle, negotiator.links
    lease = lease and Lease(lease.primary, lease.secondary, round(lease.price, 9), round(lease.share, 9))
    absent, exchanged = ([negotiator.peers[n] for n in sorted(numbers)] for numbers in (links.absent, links.exchanged))
    return role.tell(Negotiated(idle, lease, absent, exchanged, negotiator.said, knew))
