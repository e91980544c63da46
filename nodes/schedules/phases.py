"""The order of an epoch's control slots, which all schedules share.

beacons | soundings | reports | rounds of negotiation | commits, with a pause wherever somebody must answer what was
just heard. A schedule's ``Cursor`` says what fills the pauses. Only the number of rounds varies from epoch to epoch.
"""

from collections.abc import Callable, Iterable
from typing import TypeVar

from ...control_channel.codec import Beacon, Commit, Piece, Report, Turn
from ...control_channel.seal import ENVELOPE_BYTES
from ...modem import PacketFormat
from ...scenario.keys import MAX_ROUNDS, Scenario
from ...scenario.network import node_names, sender_of
from ..receiver import PACKET_CODE
from .frames import GUARD, Window
from .schedule import Needs, Schedule, Side, Slot, Speakers

BEACON_COPIES = 2
# Retries do not cure a fade, so the last pass across the weak PT–PR link uses a sturdier rate.
_REPORT_RATES = ("qpsk-1/2", "qpsk-1/2", "bpsk-1/2x4")
_COMMIT_RATES = ("qpsk-1/2", "qpsk-1/2", "qpsk-1/2", "bpsk-1/2x4")
_USUAL_RATE = "qpsk-1/2"
# An ST often owes two answers at once: one to the winner and one to the loser.
_ANSWERS = 2
_LEAST_AUTO_ROUNDS = 150
BEACON = PacketFormat(PACKET_CODE.rates[0], Beacon.BYTES + ENVELOPE_BYTES, searchable=True)


class Cursor:
    """Hands out the consecutive times of one part of an epoch. Its pauses are empty."""

    def __init__(self, at: int, turnaround: int) -> None:
        self.start = self.at = at
        self._turnaround = turnaround

    def take(self, length: int) -> Window:
        self.at += length
        return Window(self.at - length, length)

    def pause(self, since: int) -> None:
        """Until those who heard something at that time can answer."""
        self.at = max(self.at, since + self._turnaround)

    def rest(self) -> None:
        """A pause after all so far, at a place where data may as well be sent."""
        self.pause(self.at)


_Cursor = TypeVar("_Cursor", bound=Cursor)


def _max_rounds(scenario: Scenario) -> int:
    """By default enough for every PT to concede its whole grid to every ST, with one offer in each round."""
    if scenario.control.max_rounds != "auto":
        return scenario.control.max_rounds
    offers = scenario.network.primaries * scenario.network.secondaries * sum(map(len, scenario.market.grid))
    return min(_LEAST_AUTO_ROUNDS + offers, MAX_ROUNDS)


class Phases(Schedule):
    """A subclass calls ``_lay_out``, and places the data frames."""

    def __init__(self, scenario: Scenario, needs: Needs) -> None:
        super().__init__(scenario, needs)
        self._needs, self._wired = needs, scenario.control.transport == "zmq"
        self._repeats = self.primaries if self.secondaries and not self._wired else 0
        self._chooses = scenario.relay.chooses and self.secondaries > 0
        self.max_rounds = _max_rounds(scenario)
        # In a small network fewer packets spread the news that a negotiation is closing.
        self.countdown = 1 if self.primaries + self.secondaries >= 6 else 2

    def _lay_out(self, head: Cursor, cursor_at: Callable[[int], _Cursor]) -> tuple[_Cursor, _Cursor]:
        """Gives the cursors of the first round, and of the commits as they lie if there is no round."""
        self._lay_out_head(head)
        round_, tail = cursor_at(head.at), cursor_at(head.at)
        self._lay_out_round(round_)
        self._rounds_at, self._round_length = head.at, round_.at - head.at
        size = Commit.size(bool(self.lag), self._chooses)
        self._commits = [self._slots(tail, self.primaries, size, rate) for rate in _COMMIT_RATES]
        tail.rest()
        # Those who wait for these only listen to the first frame, which takes no turnaround.
        self._commit_repeats = self._slots(tail, self._repeats, size)
        return round_, tail

    def _slots(self, cursor: Cursor, count: int, body_bytes: int, rate: str = _USUAL_RATE) -> list[Slot]:
        """On a wire they take no air time, and only number the packets."""
        packet = PacketFormat(PACKET_CODE.rate_named(rate), body_bytes + ENVELOPE_BYTES)
        return [_slot(cursor, packet, 1 if self._wired else None) for _ in range(count)]

    def _lay_out_head(self, cursor: Cursor) -> None:
        primaries, secondaries, needs = self.primaries, self.secondaries, self._needs
        self.beacons = [_slot(cursor, BEACON) for _ in range(BEACON_COPIES)]
        cursor.rest()
        nodes, sounding = node_names(primaries, secondaries), needs.sounding_samples + 2 * GUARD
        self._soundings = {name: cursor.take(sounding) for name in nodes if "T" in name}
        # One slot after the others, shared by all STs that back off.
        self.quiet_sounding = cursor.take(sounding) if secondaries else None
        cursor.pause(cursor.at)

        def report(node: str, rate: str = _USUAL_RATE) -> list[Slot]:
            kind, room = node[:2], needs.feedback_bytes.get(sender_of(node), 0)
            if kind == "ST":
                return self._slots(cursor, 1, Report.size(primaries, spreads=needs.spreads))
            estimates = 1 + secondaries if kind == "PR" else primaries
            return self._slots(cursor, 1, Report.size(estimates, room, True, kind == "SR", needs.spreads), rate)

        self._reports: dict[str, list[Slot]] = {name: [] for name in nodes[primaries:]}
        for rate in _REPORT_RATES:
            for node, slots in self._reports.items():
                slots += report(node, rate if node.startswith("PR") else _USUAL_RATE)
        if self._repeats:
            cursor.pause(self._reports[f"PR{primaries - 1}"][0].end)
        self._report_repeats = [slot for primary in range(self._repeats) for slot in report(f"PR{primary}")]
        self.reported = cursor.at
        cursor.rest()

    def _lay_out_round(self, cursor: Cursor) -> None:
        primaries, secondaries, hub, size = self.primaries, self.secondaries, self._needs.hub, self._needs.message_bytes

        def speakers(count: int, peers: int, messages: int) -> Speakers:
            room = messages * (size + -(-size // 255) * Piece.header_bytes(peers)) if peers else 0
            return Speakers(self._slots(cursor, count, Turn.size(peers, room)), peers, room)

        self._turns = {"hub": speakers(1, primaries + secondaries if hub else 0, _ANSWERS)}
        self._turns["primary"] = speakers(primaries, 1 if hub else secondaries, 1)
        cursor.pause(cursor.at)
        answers = 1 if hub else min(primaries, _ANSWERS)
        self._turns["secondary"] = speakers(secondaries, 1 if hub else primaries, answers)
        cursor.rest()

    def _after(self, rounds: int, slots: Iterable[Slot]) -> list[Slot]:
        return [slot.after(rounds * self._round_length) for slot in slots]

    def sounding(self, sender: str) -> Window:
        return self._soundings[sender]

    def reports(self, node: str) -> list[Slot]:
        return self._reports[node]

    def report_repeats(self, primary: int) -> list[Slot]:
        return self._report_repeats[primary : primary + 1]

    def turns(self, side: Side, round_: int) -> Speakers:
        slots, peers, room = self._turns[side]
        return Speakers(self._after(round_, slots), peers, room)

    def negotiation(self, rounds: int) -> Window:
        return Window(self._rounds_at, rounds * self._round_length)

    def commits(self, primary: int, rounds: int) -> list[Slot]:
        return self._after(rounds, (slots[primary] for slots in self._commits))

    def commit_repeats(self, primary: int, rounds: int) -> list[Slot]:
        return self._after(rounds, self._commit_repeats[primary : primary + 1])


def _slot(cursor: Cursor, packet: PacketFormat, length: int | None = None) -> Slot:
    window = cursor.take(length or packet.samples + 2 * GUARD)
    return Slot(window.at, window.end, packet, packet.payload_bytes)
