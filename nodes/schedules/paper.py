"""The paper's schedule, in which the whole network stops sending data to negotiate.

beacons | soundings | reports | rounds of negotiation | commits | data frames, with a turnaround wherever
somebody must answer what was just heard. Only the number of rounds varies from epoch to epoch.
"""

from collections.abc import Iterable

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


class _Cursor:
    """Hands out consecutive slots. On a wire they take no air time, and only number the packets."""

    def __init__(self, at: int, wired: bool) -> None:
        self.at = at
        self._wired = wired

    def slots(self, count: int, body_bytes: int, rate: str = _USUAL_RATE) -> list[Slot]:
        size = body_bytes + ENVELOPE_BYTES
        packet = PacketFormat(PACKET_CODE.rate_named(rate), size)
        length = 1 if self._wired else packet.samples + 2 * GUARD
        first, self.at = self.at, self.at + count * length
        return [Slot(at, at + length, packet, size) for at in range(first, self.at, length)]

    def speakers(self, count: int, peers: int, messages: int, message_bytes: int) -> Speakers:
        pieces = -(-message_bytes // 255)
        room = messages * (message_bytes + pieces * Piece.header_bytes(peers)) if peers else 0
        return Speakers(self.slots(count, Turn.size(peers, room)), peers, room)


def _max_rounds(scenario: Scenario) -> int:
    """By default enough for every PT to concede its whole grid to every ST, with one offer in each round."""
    if scenario.control.max_rounds != "auto":
        return scenario.control.max_rounds
    offers = scenario.network.primaries * scenario.network.secondaries * sum(map(len, scenario.market.grid))
    return min(_LEAST_AUTO_ROUNDS + offers, MAX_ROUNDS)


class PaperSchedule(Schedule):
    def __init__(self, scenario: Scenario, needs: Needs) -> None:
        super().__init__(scenario, needs)
        primaries, secondaries, turnaround, hub = self.primaries, self.secondaries, self.turnaround, needs.hub
        wired = scenario.control.transport == "zmq"
        repeats = primaries if secondaries and not wired else 0
        self.max_rounds = _max_rounds(scenario)
        # In a small network fewer packets spread the news that a negotiation is closing.
        self.countdown = 1 if primaries + secondaries >= 6 else 2

        size = Beacon.BYTES + ENVELOPE_BYTES
        beacon = PacketFormat(PACKET_CODE.rates[0], size, searchable=True)
        length = beacon.samples + 2 * GUARD
        self.beacons = [Slot(n * length, (n + 1) * length, beacon, size) for n in range(BEACON_COPIES)]

        first = Window(self.beacons[-1].end + turnaround, needs.sounding_samples + 2 * GUARD)
        senders = [name for name in node_names(primaries, secondaries) if "T" in name]
        self._soundings = {name: first.after(n * first.length) for n, name in enumerate(senders)}
        self.quiet_sounding = first.after(len(senders) * first.length) if secondaries else None
        cursor = _Cursor((self.quiet_sounding or self._soundings[senders[-1]]).end + turnaround, wired)

        def report(node: str, rate: str = _USUAL_RATE) -> list[Slot]:
            kind, room = node[:2], needs.feedback_bytes.get(sender_of(node), 0)
            if kind == "ST":
                return cursor.slots(1, Report.size(primaries))
            estimates = 1 + secondaries if kind == "PR" else primaries
            return cursor.slots(1, Report.size(estimates, room, True, kind == "SR"), rate)

        self._reports: dict[str, list[Slot]] = {name: [] for name in node_names(primaries, secondaries)[primaries:]}
        for rate in _REPORT_RATES:
            for node, slots in self._reports.items():
                slots += report(node, rate if node.startswith("PR") else _USUAL_RATE)
        if repeats:
            cursor.at = max(cursor.at, self._reports[f"PR{primaries - 1}"][0].end + turnaround)
        self._report_repeats = [slot for primary in range(repeats) for slot in report(f"PR{primary}")]

        self._rounds_at = cursor.at = cursor.at + turnaround
        self._turns = {"hub": cursor.speakers(1, primaries + secondaries if hub else 0, _ANSWERS, needs.message_bytes)}
        self._turns["primary"] = cursor.speakers(primaries, 1 if hub else secondaries, 1, needs.message_bytes)
        cursor.at += turnaround
        answers = 1 if hub else min(primaries, _ANSWERS)
        self._turns["secondary"] = cursor.speakers(secondaries, 1 if hub else primaries, answers, needs.message_bytes)
        self._round_length = cursor.at + turnaround - self._rounds_at

        # What follows is laid out as if there were no rounds.
        cursor.at = self._rounds_at
        self._commits = [cursor.slots(primaries, Commit.BYTES, rate) for rate in _COMMIT_RATES]
        cursor.at += turnaround
        # Those who wait for these only listen to the first frame, which takes no turnaround.
        self._commit_repeats = cursor.slots(repeats, Commit.BYTES)
        self._data_at = cursor.at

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

    def frame_at(self, rounds: int, frame: int = 0) -> int:
        return self._data_at + rounds * self._round_length + frame * self.frames.length

    def end(self, rounds: int) -> int:
        return self.frame_at(rounds, self.frames.count)
