"""What a link test tells a radio, and what the radio found."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Packets:
    """What the source sends: a rate's name, and the payload's size unless it is the usual one."""

    rate: str
    size: int | None = None


@dataclass(frozen=True)
class Batch:
    """Packets behind one beacon. The beacon has the fading block ``number``, and each packet the next."""

    number: int
    count: int


@dataclass(frozen=True)
class Outcome:
    """One packet at the destination. Without ``evm_db`` no copy of it was found."""

    lost: bool
    bit_errors: float
    evm_db: float | None


@dataclass
class Tally:
    """One node's account of a batch. It is ``whole`` if the node had the beacon and kept time to the end."""

    whole: bool = False
    unsent: int = 0
    outcomes: list[Outcome] = field(default_factory=list)
    sounded_db: dict[str, float | None] = field(default_factory=dict)
    """By sender; None for a link that was not heard."""
