"""Reliable, ordered messages between a node and its peers, over one lossy packet a round."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from .codec import MAX_PIECE_BYTES, Piece

# A peer that is silent, or acknowledges nothing, this many times running is absent for the epoch.
PATIENCE = 20
_LAST_NUMBER = 0xFFFF


class LinkFullError(RuntimeError):
    """An algorithm said more in one epoch than can be numbered."""


@dataclass(slots=True)
class _Pending:
    piece: Piece
    owed_by: set[int]
    sent_in: int = -1


class Links:
    """One node's ends of its links, for one epoch. Peers are numbered from 0; ``me`` is our number among theirs.

    A piece goes out only behind every unacknowledged piece for the same peer, in the same packet. So a
    receiver can take any piece with a higher number than its last, and that number acknowledges all before it.
    """

    def __init__(self, me: int, peers: int, room: int, patience: int = PATIENCE) -> None:
        self._me, self._patience = me, patience
        self._room = room
        self._header_bytes = Piece.header_bytes(peers)
        self._piece_bytes = min(room - self._header_bytes, MAX_PIECE_BYTES)
        self._pending: list[_Pending] = []
        self._number = 0
        self._round = 0
        self._parts: dict[int, bytes] = {}
        self._silence = [0] * peers
        self._tries = [0] * peers
        self.acks = [0] * peers
        self.absent: set[int] = set()
        self.exchanged: set[int] = set()

    @property
    def idle(self) -> bool:
        return not self._pending and not self._parts

    def send(self, peers: Iterable[int], message: bytes) -> None:
        """Queues one message, which goes to all of ``peers`` in one packet."""
        owed_by = set(peers) - self.absent
        if not owed_by:
            return
        to = sum(1 << peer for peer in owed_by)
        for at in range(0, max(len(message), 1), self._piece_bytes):
            self._number += 1
            if self._number > _LAST_NUMBER:
                raise LinkFullError(f"more than {_LAST_NUMBER} pieces of messages from one node in one epoch")
            end = at + self._piece_bytes
            self._pending.append(_Pending(Piece(self._number, to, end < len(message), message[at:end]), set(owed_by)))

    def pieces(self) -> list[Piece]:
        """What to say this round: as much as fits, starting with what has waited longest."""
        self._round += 1
        room, chosen, left = self._room, [], list(self._pending)
        while left:
            behind: set[int] = set()
            best = None
            for entry in left:
                fits = self._header_bytes + len(entry.piece.data) <= room
                if fits and behind.isdisjoint(entry.owed_by) and (best is None or entry.sent_in < best.sent_in):
                    best = entry
                behind |= entry.owed_by
            if best is None:
                break
            left.remove(best)
            best.sent_in = self._round
            room -= self._header_bytes + len(best.piece.data)
            chosen.append(best)
        for peer in set().union(*(entry.owed_by for entry in chosen)):
            self._tries[peer] += 1
        return sorted(entry.piece for entry in chosen)

    def hear(self, peer: int, acks: Sequence[int], pieces: Sequence[Piece]) -> list[bytes]:
        """Takes a peer's packet, and returns the whole messages in it that are new."""
        if peer in self.absent:
            return []
        self._silence[peer] = 0
        if self._pending and self._release(peer, acks[self._me]):
            self._tries[peer] = 0
            self.exchanged.add(peer)
        messages = []
        for number, to, more, data in pieces:
            if number > self.acks[peer] and to >> self._me & 1:
                self.acks[peer] = number
                self.exchanged.add(peer)
                whole = self._parts.pop(peer, b"") + data
                if more:
                    self._parts[peer] = whole
                else:
                    messages.append(whole)
        return messages

    def end_round(self) -> list[int]:
        """Call once a round, after all was heard. Returns the peers that are absent from now on."""
        gone = []
        for peer, silence in enumerate(self._silence):
            self._silence[peer] += 1
            if (silence >= self._patience or self._tries[peer] >= PATIENCE) and peer not in self.absent:
                self.absent.add(peer)
                self._parts.pop(peer, None)
                self._release(peer, _LAST_NUMBER)
                gone.append(peer)
        return gone

    def _release(self, peer: int, up_to: int) -> bool:
        owed = [entry for entry in self._pending if entry.piece.number <= up_to and peer in entry.owed_by]
        if owed:
            for entry in owed:
                entry.owed_by.remove(peer)
            self._pending = [entry for entry in self._pending if entry.owed_by]
        return bool(owed)
