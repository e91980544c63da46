"""The messages of ``proxy``. Money's weights are among the common terms, so they do not travel."""

from typing import NamedTuple

from .errors import MessageError
from .rules import Rank
from .terms import MAX_USERS, Grid
from .wire import Reader, real, whole

TERMS, BID, STATUS, SHEET, FLOORS = range(5)


class Terms(NamedTuple):
    """ST to all: its minimum, and b on each band."""

    min_rate: float
    own_rate: list[float]

    def pack(self) -> bytes:
        return whole(TERMS) + real([self.min_rate, *self.own_rate])


class Bid(NamedTuple):
    """PT to one ST: its a and minimum, and the last contract (i, j) to which it would go."""

    number: int
    i: int
    j: int
    relayed_rate: float
    min_rate: float

    def pack(self) -> bytes:
        return whole(BID, self.number, self.i, self.j) + real([self.relayed_rate, self.min_rate])


class Status(NamedTuple):
    """ST to all: its rank, the (number, i, j) that it holds of that rank's PT, and a refused (PT, number)."""

    rank: Rank
    held: tuple[int, int, int] | None
    refused: tuple[int, int] | None

    def pack(self) -> bytes:
        flags = bool(self.held) + 2 * bool(self.refused)
        return whole(STATUS, flags, *self.held or (), *self.refused or ()) + _pack_rank(self.rank)


class Sheet(NamedTuple):
    """A PT's whole row, disclosed in a bidding war; an ST passes it on to all."""

    primary: int
    min_rate: float
    relayed_rate: list[float]
    priority: list[float]

    def pack(self) -> bytes:
        row = (real([a]) + whole(int(q)) for a, q in zip(self.relayed_rate, self.priority, strict=True))
        return whole(SHEET, self.primary) + real([self.min_rate]) + b"".join(row)


class Floors(NamedTuple):
    """PT to all: for some STs, a rank that they are sure to reach."""

    ranks: dict[int, Rank]

    def pack(self) -> bytes:
        return whole(FLOORS) + b"".join(whole(s) + _pack_rank(rank) for s, rank in self.ranks.items())


def _pack_rank(rank: Rank) -> bytes:
    return real([rank[0] if rank[0] >= 0 else -1]) + whole(int(-rank[1]))


def _read_rank(reader: Reader, primaries: int) -> Rank:
    value = reader.real(-1)
    return value if value >= 0 else float("-inf"), -float(reader.whole(primaries))


def unpack(
    message: bytes, grid: Grid, primaries: int = MAX_USERS, secondaries: int = MAX_USERS
) -> Terms | Bid | Status | Sheet | Floors:
    reader = Reader(message)

    def numbered_contract() -> tuple[int, int, int]:
        return reader.whole(), reader.whole(len(grid[0])), reader.whole(len(grid[1]))

    kind = reader.whole()
    if kind == TERMS:
        result = Terms(reader.real(0), [])
        while reader.more:
            result.own_rate.append(reader.real(0, missing=True))
    elif kind == BID:
        result = Bid(*numbered_contract(), reader.real(0), reader.real(0))
    elif kind == STATUS:
        flags = reader.whole(4)
        held = numbered_contract() if flags & 1 else None
        refused = (reader.whole(primaries), reader.whole()) if flags & 2 else None
        result = Status(_read_rank(reader, primaries), held, refused)
    elif kind == SHEET:
        result = Sheet(reader.whole(primaries), reader.real(0), [], [])
        while reader.more:
            result.relayed_rate.append(reader.real(0, missing=True))
            result.priority.append(reader.whole())
    elif kind == FLOORS:
        result = Floors({})
        while reader.more:
            s = reader.whole(secondaries)
            result.ranks[s] = _read_rank(reader, primaries)
    else:
        raise MessageError(f"proxy has no message of kind {kind}")
    reader.end()
    return result
