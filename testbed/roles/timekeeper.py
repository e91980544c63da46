"""The timekeeper: sends the beacon, and closes each negotiation. For a central algorithm it is also the hub."""

from functools import partial

from ...control_channel.agreement import Agreement
from ...control_channel.codec import Beacon, Turn
from ...control_channel.links import PATIENCE
from ...control_channel.negotiator import Negotiator
from ...control_channel.seal import ANYWHERE
from ...matching import HubView
from ...matching.blame import users_code
from ..config.names import TIMEKEEPER
from ..protocol.events import Began, Closed, Knowledge
from ..protocol.minimums import least_rate
from ..protocol.plan import Plan
from .requests import Steps
from .role import Role
from .rounds import HUB, account, blame_algorithm, everyone, hear_turns, say_turn

# A node that has not been heard after this many rounds is not waited for.
_ROLL_CALL_ROUNDS = 4


class Timekeeper(Role):
    def __init__(self, plan: Plan, first_epoch: int = 0) -> None:
        super().__init__(TIMEKEEPER, plan, first_epoch)
        self._next_epoch = first_epoch

    def live(self, interrupted: bool) -> Steps[None]:
        schedule = self.schedule
        # Each life begins with a later epoch than the last, which thereby names it.
        self.incarnation = self._next_epoch % 2**16
        start = self.plan.first_beacon
        if interrupted:
            # By then any commit has run out, and the others have given up the last epoch and are searching.
            start += schedule.end(PATIENCE)
        while self._next_epoch < self.plan.epochs:
            yield self.wait_to_send(start)
            yield self.align(start)
            self.epoch, self._next_epoch = self._next_epoch, self._next_epoch + 1
            yield self.tell(Began())
            for copy, slot in enumerate(schedule.beacons):
                beacon = Beacon(self.incarnation, self.epoch, copy).pack()
                packet = self.plan.seal.close(Beacon.KIND, beacon, ANYWHERE, slot.size)
                yield from self.send(self.plan.control_band, slot.at, slot.format.modulate(packet), "beacon")
            rounds = yield from self._chair()
            yield self.tell(Closed(rounds, self.take_packet_count() + len(schedule.beacons)))
            start = schedule.end(rounds)
        yield self.wait(start)

    def _chair(self) -> Steps[int]:
        plan, schedule, peers = self.plan, self.schedule, everyone(self.plan)
        hub = self._hub() if plan.algorithm.uses_hub else None
        agreement, heard = Agreement(), set()
        last_round, round_ = None if plan.negotiates else -1, 0
        yield self.wait_to_send(schedule.rounds_at)
        while last_round is None or round_ <= last_round:
            with blame_algorithm(self):
                turn = hub.turn() if hub else Turn(1 + round_, None)
            if hub:
                agreement.hear(HUB, 2 * round_, turn.idle_rounds)
            present = len(heard) == len(peers) or round_ >= _ROLL_CALL_ROUNDS
            overdue = round_ + schedule.countdown >= schedule.max_rounds - 1
            if last_round is None and (overdue or (present and agreement.reached(2 * round_))):
                last_round = min(round_ + schedule.countdown, schedule.max_rounds - 1)
            yield from say_turn(
                self, turn._replace(last_round=last_round, chaired=round_ + 1), schedule.tick.slots[0], round_
            )

            turns = yield from hear_turns(self, schedule.pt_turns, round_)
            turns += yield from hear_turns(self, schedule.st_turns, round_)
            with blame_algorithm(self):
                for number, theirs in enumerate(turns):
                    if theirs is not None:
                        heard.add(number)
                        agreement.hear(number, 2 * round_ + (number >= plan.primaries), theirs.idle_rounds)
                        if hub:
                            hub.hear(number, theirs)
                if hub:
                    hub.end_round()
            round_ += 1
        if hub:
            yield account(self, hub, Knowledge())
        return round_

    def _hub(self) -> Negotiator:
        plan, peers = self.plan, everyone(self.plan)
        sizes = plan.primaries, plan.secondaries
        view = HubView(plan.terms, plan.rates, *sizes, plan.seed, self.epoch, partial(least_rate, plan))
        with blame_algorithm(self):
            with users_code(plan.algorithm.name, plan.algorithm):
                agent = plan.algorithm.hub(view, self.memory)
            return Negotiator(plan.algorithm, agent, HUB, 0, peers, peers, self.schedule.tick.room)
