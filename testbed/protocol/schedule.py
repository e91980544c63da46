"""Who may send when in an epoch. Times are in samples from the epoch's start.

beacons | soundings | reports | rounds of negotiation | commits | data frames, with a turnaround wherever
somebody must answer what was just heard. Only the number of rounds varies from epoch to epoch.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from ...control_channel.codec import Beacon, Commit, Piece, Report, Turn
from ...control_channel.seal import ENVELOPE_BYTES
from ...modem import RATES, PacketFormat, rate_named
from ..config.scenario import MAX_ROUNDS, Scenario
from .frames import GUARD, Frames, Window, turnaround_samples

BEACON_COPIES = 2
# Retries do not cure a fade, so the last pass across the weak PT–PR link uses a sturdier rate.
_REPORT_RATES = ("qpsk-1/2", "qpsk-1/2", "bpsk-1/2x4")
_COMMIT_RATES = ("qpsk-1/2", "qpsk-1/2", "qpsk-1/2", "bpsk-1/2x4")
_USUAL_RATE = "qpsk-1/2"
# An ST often owes two answers at once: one to the winner and one to the loser.
_ANSWERS = 2
_LEAST_AUTO_ROUNDS = 150


class Slot(NamedTuple):
    """A window on the control band, and the packet that goes in it."""

    at: int
    end: int
    format: PacketFormat
    size: int


class Speakers(NamedTuple):
    """The slots of one kind of node in the first round; each packet has ``peers`` acks and ``room`` for pieces."""

    slots: list[Slot]
    peers: int
    room: int


class _Cursor:
    """Hands out consecutive slots. On a wire they take no air time, and only number the packets."""

    def __init__(self, at: int, wired: bool) -> None:
        self.at = at
        self._wired = wired

    def slots(self, count: int, body_bytes: int, rate: str = _USUAL_RATE) -> list[Slot]:
        size = body_bytes + ENVELOPE_BYTES
        packet = PacketFormat(rate_named(rate), size)
        length = 1 if self._wired else packet.samples + 2 * GUARD
        first, self.at = self.at, self.at + count * length
        return [Slot(at, at + length, packet, size) for at in range(first, self.at, length)]

    def speakers(self, count: int, peers: int, messages: int, message_bytes: int) -> Speakers:
        pieces = -(-message_bytes // 255)
        room = messages * (message_bytes + pieces * Piece.header_bytes(peers)) if peers else 0
        return Speakers(self.slots(count, Turn.size(peers, room)), peers, room)


def _by_node(passes: Iterable[list[Slot]]) -> list[list[Slot]]:
    return [list(slots) for slots in zip(*passes, strict=True)]


def _max_rounds(scenario: Scenario) -> int:
    """By default enough for every PT to concede its whole grid to every ST, with one offer in each round."""
    if scenario.control.max_rounds != "auto":
        return scenario.control.max_rounds
    offers = scenario.network.primaries * scenario.network.secondaries * sum(map(len, scenario.market.grid))
    return min(_LEAST_AUTO_ROUNDS + offers, MAX_ROUNDS)


class Schedule:
    """``feedback_bytes`` is the room that a sender's receiver needs in its reports, beyond the estimates.

    The PT and its PR share the weakest link, so an ST repeats the PR's report and the PT's commit. Each list of
    repeats has a slot for each primary, or none.
    """

    def __init__(
        self,
        scenario: Scenario,
        sounding_samples: int,
        message_bytes: int,
        hub: bool,
        feedback_bytes: Mapping[str, int],
    ) -> None:
        primaries, secondaries = scenario.network.primaries, scenario.network.secondaries
        wired = scenario.control.transport == "zmq"
        self.frames = Frames.of(scenario)
        self.receipts = scenario.control.version >= 2
        helped = scenario.control.version >= 3 and secondaries > 0
        repeats = primaries if helped and not wired else 0
        self.max_rounds = _max_rounds(scenario)
        self.turnaround = turnaround = turnaround_samples(scenario)
        # In a small network fewer packets spread the news that a negotiation is closing.
        self.countdown = 1 if primaries + secondaries >= 6 else 2

        size = Beacon.BYTES + ENVELOPE_BYTES
        beacon = PacketFormat(RATES[0], size, searchable=True)
        length = beacon.samples + 2 * GUARD
        self.beacons = [Slot(n * length, (n + 1) * length, beacon, size) for n in range(BEACON_COPIES)]

        first = Window(self.beacons[-1].end + turnaround, sounding_samples + 2 * GUARD)
        soundings = [first.after(n * first.length) for n in range(primaries + secondaries + helped)]
        self.pt_soundings, self.st_soundings = soundings[:primaries], soundings[primaries : primaries + secondaries]
        self.quiet_sounding = soundings[-1] if helped else None
        """For the STs that back off. They share it, since each is then heard by little but its own SR."""

        cursor = _Cursor(soundings[-1].end + turnaround, wired)

        def reports(sender: str, count: int, estimates: int, rate: str) -> list[Slot]:
            rooms = (feedback_bytes.get(f"{sender}{n}", 0) for n in range(count))
            sizes = (Report.size(estimates, room, self.receipts, helped and sender == "ST") for room in rooms)
            return [slot for size in sizes for slot in cursor.slots(1, size, rate)]

        passes = [
            (
                reports("PT", primaries, 1 + secondaries, rate),
                cursor.slots(secondaries, Report.size(primaries)),
                reports("ST", secondaries, primaries, _USUAL_RATE),
            )
            for rate in _REPORT_RATES
        ]
        self.pr_reports, self.st_reports, self.sr_reports = (_by_node(kind) for kind in zip(*passes, strict=True))
        if repeats:
            cursor.at = max(cursor.at, self.pr_reports[-1][0].end + turnaround)
        self.report_repeats = reports("PT", repeats, 1 + secondaries, _USUAL_RATE)

        cursor.at += turnaround
        self.rounds_at = cursor.at
        self.tick = cursor.speakers(1, primaries + secondaries if hub else 0, _ANSWERS, message_bytes)
        self.pt_turns = cursor.speakers(primaries, 1 if hub else secondaries, 1, message_bytes)
        cursor.at += turnaround
        answers = 1 if hub else min(primaries, _ANSWERS)
        self.st_turns = cursor.speakers(secondaries, 1 if hub else primaries, answers, message_bytes)
        self.round_length = cursor.at + turnaround - self.rounds_at

        cursor.at = self.rounds_at
        self.commits = _by_node(cursor.slots(primaries, Commit.BYTES, rate) for rate in _COMMIT_RATES)
        cursor.at += turnaround
        # Those who wait for these only listen to the first frame, which takes no turnaround.
        self.commit_repeats = cursor.slots(repeats, Commit.BYTES)
        self._data_at = cursor.at

    def shift(self, rounds: int) -> int:
        """How far the slots of round ``rounds``, or the commits after that many rounds, lie behind those listed."""
        return rounds * self.round_length

    def frame_at(self, rounds: int, frame: int = 0) -> int:
        return self._data_at + self.shift(rounds) + frame * self.frames.length

    def end(self, rounds: int) -> int:
        return self.frame_at(rounds, self.frames.count)
