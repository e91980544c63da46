"""What roles tell those who watch a run. No other node learns of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from ..control_channel.negotiator import Said
from ..matching import Lease, Peer


class Mark(NamedTuple):
    """How many lines of a role's had been recorded, in the stream of this name. ``token`` outlasts the name."""

    stream: str
    lines: int
    token: str


@dataclass(frozen=True, kw_only=True)
class Event:
    """A role fills in who and when. Its front end adds ``origin``, the epoch's start on its radio's counter."""

    node: str = ""
    epoch: int = 0
    incarnation: int = 0
    origin: float = 0.0
    mark: Mark | None = None


@dataclass(frozen=True)
class Began(Event):
    """The timekeeper begins an epoch."""

    kind: Literal["begin"] = "begin"


@dataclass(frozen=True)
class Closed(Event):
    """The timekeeper has closed the negotiation, having sent this many packets."""

    rounds: int
    packets: int
    kind: Literal["closed"] = "closed"


@dataclass(frozen=True)
class Synced(Event):
    """On locking to a new timekeeper, ``waited`` has the epoch of the last beacon heard, and the samples since."""

    state: Literal["searching", "locked", "coasting"]
    snr_db: float | None = None
    waited: tuple[int, float] | None = None
    kind: Literal["sync"] = "sync"


@dataclass(frozen=True)
class Done(Event):
    """A node has been through an epoch and ``frames`` of its data frames, and sent this many control packets."""

    packets: int
    frames: int = 0
    kind: Literal["done"] = "done"


@dataclass(frozen=True)
class Reading:
    """One link as its receiver measured it. It reports ``effective_snr_db``: what a data slot can count on.

    With a ``back_off_db``, it is of a sounding that was asked for that far under the sender's usual power. With a
    ``spread_db``, the effective SNR is the mean that it predicts.
    """

    tx: str
    band: int
    snr_db: float
    std_db: float
    mean_snr_db: float | None
    bound: str | None
    effective_snr_db: float
    back_off_db: int = 0
    spread_db: float = 0.0


@dataclass(frozen=True)
class Sounded(Event):
    readings: list[Reading]
    kind: Literal["sounded"] = "sounded"


@dataclass(frozen=True)
class Knowledge:
    """The SNRs in dB on which a node negotiated. A PT has the first three, by secondary; an ST the rest, by band.

    ``min_rate`` is given if the node asked for more than its terms say, to rule out a slot that is too short.
    """

    direct: float | None = None
    first_hop: Sequence[float | None] = ()
    second_hop: Sequence[float | None] = ()
    own: Sequence[float | None] = ()
    waited: int = 0
    min_rate: float | None = None


@dataclass(frozen=True)
class Negotiated(Event):
    """How a negotiation ended for one node: the peers that it gave up on, and those that it had spoken with."""

    idle: bool
    lease: Lease | None
    absent: list[Peer]
    exchanged: list[Peer]
    said: list[Said]
    knew: Knowledge
    kind: Literal["negotiated"] = "negotiated"


@dataclass(frozen=True)
class Committed(Event):
    """A PT has announced how its band is used. Without a ``rate`` it sends lone packets."""

    secondary: int | None
    rate: str | None
    rounds: int
    extra_margin_db: float = 0.0
    setting: int = 0
    lead_share: float = 0.0
    way: tuple[int, int] | None = None
    kind: Literal["committed"] = "committed"


@dataclass(frozen=True)
class Serving(Event):
    """An ST has heard the commit of its lease. ``rate`` is that of its own slot, if a packet fits there."""

    rate: str | None
    kind: Literal["serving"] = "serving"


@dataclass(frozen=True)
class Behaved(Event):
    """What a selfish ST has decided so far in this epoch. ``withheld`` counts the frames that it has not relayed."""

    report_bias_db: float
    relays: float = 1.0
    pays: float | None = None
    withheld: int = 0
    kind: Literal["behaved"] = "behaved"


@dataclass(frozen=True)
class Sent(Event):
    """Packets that the radio has taken. A ``lone`` one keeps to no schedule, so it may arrive in the next epoch.

    ``digests`` and ``bytes`` are of first tries, and ``retries`` has the digests of the others.
    """

    digests: list[str]
    bytes: int
    lone: bool = False
    retries: list[str] = field(default_factory=list)
    kind: Literal["sent"] = "sent"


Use = Literal["data", "relaying", "control"]


@dataclass(frozen=True)
class Spent(Event):
    """A burst's energy, in seconds at its node's usual amplitude. It is negative for one that was dropped after all."""

    use: Use
    energy: float
    licensed: bool
    kind: Literal["spent"] = "spent"


class Owed(NamedTuple):
    """``items`` has, for each of its fragments, when that one's item came, and its bytes."""

    digest: str
    bytes: int
    items: list[tuple[float, int]]


@dataclass(frozen=True)
class Holding(Event):
    """The packets that a sender may yet send again, as an epoch's frames end."""

    packets: list[Owed]
    kind: Literal["holding"] = "holding"


@dataclass(frozen=True)
class Unsent(Event):
    """A data burst that never left. ``bytes`` of it had been told as sent: the radio took it, and then dropped it."""

    bytes: int = 0
    kind: Literal["unsent"] = "unsent"


@dataclass(frozen=True)
class Got(Event):
    """The digest and size of each packet that passed its CRC. An ``opening`` slot is one that no commit governs.

    ``late`` has the digests of those that came as retries, or may have.
    """

    packets: list[tuple[str, int]]
    opening: bool = False
    late: list[str] = field(default_factory=list)
    kind: Literal["got"] = "got"


@dataclass(frozen=True)
class SlotMeasured(Event):
    snr_db: float | None
    direct_snr_db: float | None
    kind: Literal["slot"] = "slot"


@dataclass(frozen=True)
class Constellation(Event):
    """Symbols as [I, Q], after combining and before."""

    combined: list[list[float]]
    direct: list[list[float]]
    rate: str = ""
    relayed: bool = True
    kind: Literal["constellation"] = "constellation"


class Loaded(NamedTuple):
    """A packet for the window at ``at``, and how old by then the item of each of its fragments is."""

    digest: str
    at: float
    ages_s: list[float]


class Ride(NamedTuple):
    """Which fragment of which packet brought a piece, ``transit_s`` after its sender's window began at ``at``."""

    digest: str
    place: int
    at: float
    transit_s: float


@dataclass(frozen=True)
class Carried(Event):
    """How many of a flow's items a sender has sent, dropped and been offered since it last said.

    ``first``: it has only just started, so whatever an earlier one had queued is gone.
    """

    sent: int = 0
    dropped: int = 0
    offered: int = 0
    packets: list[Loaded] = field(default_factory=list)
    first: bool = False
    kind: Literal["carried"] = "carried"


@dataclass(frozen=True)
class Arrived(Event):
    """New pieces of ``sender``'s flow, each with its position. A node that keeps them passes on only their ``size``."""

    sender: str
    fragments: list[tuple[int, bytes]]
    rides: list[Ride] = field(default_factory=list)
    size: int = 0
    kind: Literal["arrived"] = "arrived"


@dataclass(frozen=True)
class Missed(Event):
    what: str
    sender: str | None = None
    kind: Literal["missed"] = "missed"


@dataclass(frozen=True)
class Rejected(Event):
    """A packet in this kind of slot had a bad tag."""

    slot: str
    kind: Literal["rejected"] = "rejected"


@dataclass(frozen=True)
class Skipped(Event):
    """The node joined too late to send in this kind of slot."""

    slot: str
    kind: Literal["skipped"] = "skipped"


RoleEvent = (
    Began
    | Closed
    | Synced
    | Done
    | Sounded
    | Negotiated
    | Committed
    | Serving
    | Behaved
    | Sent
    | Spent
    | Holding
    | Unsent
    | Got
    | SlotMeasured
    | Constellation
    | Carried
    | Arrived
    | Missed
    | Rejected
    | Skipped
)
