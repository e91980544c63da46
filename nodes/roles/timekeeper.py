"""The timekeeper: sends the beacon, and closes each negotiation. For a central algorithm it is also the hub."""

from ...common.blame import users_code
from ...control_channel.agreement import Agreement
from ...control_channel.codec import Beacon, Turn
from ...control_channel.negotiator import Negotiator
from ...control_channel.seal import ANYWHERE
from ...matching import HubView
from ..events import Began, Closed, Knowledge
from ..receiver import ControlLink
from ..requests import Steps
from ..schedules.schedule import Schedule
from ..trading import Trading
from .role import Role
from .rounds import HUB, account, blame_algorithm, everyone, hear_turns, say_turn

# A node that has not been heard after this many rounds is not waited for.
_ROLL_CALL_ROUNDS = 4


class Timekeeper(Role):
    def __init__(self, name: str, schedule: Schedule, control: ControlLink, first_epoch: int, market: Trading) -> None:
        super().__init__(name, schedule, control, first_epoch)
        self._market, self._next_epoch = market, first_epoch

    def live(self, interrupted: bool) -> Steps[None]:
        schedule = self.schedule
        # Each life begins with a later epoch than the last, which thereby names it.
        self.incarnation = self._next_epoch % 2**16
        start = schedule.first_beacon
        if interrupted:
            # By then any commit has run out, and the others have given up the last epoch and are searching.
            start += schedule.end(schedule.patience) + schedule.lag * schedule.end(schedule.countdown)
        while self._next_epoch < schedule.epochs:
            yield self.wait_to_send(start)
            yield self.align(start)
            self.epoch, self._next_epoch = self._next_epoch, self._next_epoch + 1
            yield self.tell(Began())
            for copy, slot in enumerate(schedule.beacons):
                beacon = Beacon(self.incarnation, self.epoch, copy).pack()
                packet = self.control.seal.close(Beacon.KIND, beacon, ANYWHERE, slot.size)
                yield from self.send(schedule.control_band, slot.at, slot.format.modulate(packet), "beacon")
            rounds = yield from self._chair()
            yield self.tell(Closed(rounds, self.take_packet_count() + len(schedule.beacons)))
            start = schedule.end(rounds)
        yield self.wait(start)

    def _chair(self) -> Steps[int]:
        market, schedule, peers = self._market, self.schedule, everyone(self.schedule)
        hub = self._hub() if market.algorithm.uses_hub else None
        agreement, heard = Agreement(schedule.patience), set()
        last_round, round_ = None if schedule.secondaries else -1, 0
        yield self.wait_to_send(schedule.negotiation(0).at)
        while last_round is None or round_ <= last_round:
            with blame_algorithm(self, market):
                turn = hub.turn() if hub else Turn(1 + round_, None)
            if hub:
                agreement.hear(HUB, 2 * round_, turn.idle_rounds)
            present = len(heard) == len(peers) or round_ >= _ROLL_CALL_ROUNDS
            overdue = round_ + schedule.countdown >= schedule.max_rounds - 1
            if last_round is None and (overdue or (present and agreement.reached(2 * round_))):
                last_round = min(round_ + schedule.countdown, schedule.max_rounds - 1)
            yield from say_turn(self, turn._replace(last_round=last_round, chaired=round_ + 1), HUB, round_)

            turns = yield from hear_turns(self, "primary", round_)
            turns += yield from hear_turns(self, "secondary", round_)
            with blame_algorithm(self, market):
                for number, theirs in enumerate(turns):
                    if theirs is not None:
                        heard.add(number)
                        agreement.hear(number, 2 * round_ + (number >= schedule.primaries), theirs.idle_rounds)
                        if hub:
                            hub.hear(number, theirs)
                if hub:
                    hub.end_round()
            round_ += 1
        if hub:
            yield account(self, market, hub, Knowledge())
        return round_

    def _hub(self) -> Negotiator:
        market, peers = self._market, everyone(self.schedule)
        sizes = self.schedule.primaries, self.schedule.secondaries
        view = HubView(market.terms, market.rates, *sizes, self.control.seed, self.epoch, market.least_rate)
        room = self.schedule.turns("hub", 0).room
        with blame_algorithm(self, market):
            with users_code(market.algorithm.name, market.algorithm):
                agent = market.algorithm.hub(view, self.memory)
            return Negotiator(market.algorithm, agent, HUB, 0, peers, peers, room, self.schedule.patience)
