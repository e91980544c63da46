"""The results of a link test, and the intervals of its error rates."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError
from scipy.special import betaincinv, ndtri, stdtrit

from ...common.errors import InputError
from ...common.folders import check_links
from ...common.stored import Json, read_json

LINK_FORMAT = 1


@dataclass(frozen=True, kw_only=True)
class LinkPoint:
    """One protocol at one mean SNR. Intervals are of 95%, and None if the test met too few independent fades."""

    protocol: str
    """As it was asked for."""
    snr_db: float
    """The mean Es/N0 of every link, before its offset."""
    packets: int
    """How many were sent."""
    packet_errors: int
    """Those that were not found, failed their CRC, or came out wrong."""
    not_found: int
    """Those of which the destination found no copy."""
    packet_error_rate: float
    """``packet_errors`` over ``packets``."""
    packet_error_interval: tuple[float, float] | None
    """Clopper and Pearson's. Where a fade outlasts a packet, it is over stretches that are independent."""
    bit_error_rate: float
    """Of payload bits after decoding. A packet that failed its CRC counts by the decoder's best guess, and one that
    was not found as half wrong."""
    bit_error_interval: tuple[float, float] | None
    """It allows for the errors coming packet by packet."""
    evm_db: float | None
    """The median, over the packets that were found, of the error vectors' power over the symbols' after combining."""
    theory: float | None
    """The chance of the outage event. None unless the scheme has one, and the fading is flat Rayleigh or none."""
    outage_rate: float | None
    """The share of these packets whose true SNRs met the outage event, in any fading."""


@dataclass(frozen=True, kw_only=True)
class LinkResult:
    """What ``link`` measured."""

    points: tuple[LinkPoint, ...]
    """By protocol and then by SNR, in the order given."""
    world: str
    """What the results are: "simulated", "hardware with emulated fading" and so on."""
    rate: str
    """The name of the source's rate."""
    packet_bytes: int
    """A packet's payload."""
    threshold_db: float | None
    """The θ of the outage event, if the code states one."""
    offsets_db: dict[str, float]
    """What was added to the mean SNR of "direct", "first_hop" and "second_hop"."""
    fading: str
    """The scenario's ``channel.fading``."""
    channel: dict[str, Any]
    """The other keys of ``[channel]`` that are not at their defaults."""
    seed: int
    """The seed of the fades, the noise and the payloads."""
    finished: bool
    """Whether it has every point that was asked for."""
    notes: tuple[str, ...]
    """What a reader should know."""
    folder: Path
    """Holds link.json, link.csv, report.html and the figures."""
    code: str | None = None
    """The scenario's ``modem.code``. None, like the next, in a test that was stored without it."""
    code_rate: float | None = None
    """A packet's payload bits over the code bits that were sent. A short packet's is under that in its rate's name."""

    def to_json(self) -> dict[str, Any]:
        """What ``relaylab link --json`` prints, and link.json holds."""
        points = [{k: list(v) if isinstance(v, tuple) else v for k, v in asdict(p).items()} for p in self.points]
        plain = {"points": points, "notes": list(self.notes), "folder": str(self.folder), "format": LINK_FORMAT}
        return vars(self) | plain


def load_link(folder: Path) -> LinkResult:
    """From its link.json."""
    check_links(folder)
    try:
        stored = read_json(folder / "link.json", dict[str, Json], LINK_FORMAT)
        return TypeAdapter(LinkResult).validate_python(stored | {"folder": folder})
    except ValidationError as error:
        raise InputError(f"{folder}: link.json is not as `link` wrote it ({error.errors()[0]['loc']})") from None


def interval(rate: float, trials: float) -> tuple[float, float]:
    """Clopper and Pearson's, of 95%.

    >>> [round(end, 4) for end in interval(0.0, 100)]
    [0.0, 0.0362]
    """
    wrong, right = rate * trials, (1 - rate) * trials
    low = float(betaincinv(wrong, right + 1, 0.025)) if wrong > 0 else 0.0
    return low, float(betaincinv(wrong + 1, right, 0.975)) if right > 0 else 1.0


def clustered_interval(total: float, squares: float, packets: int) -> tuple[float, float]:
    """For the mean of independent shares, such as packets' of wrong bits, from their sum and their sum of squares.

    It is ``interval`` for as many independent trials as would have the same variance, if one more packet had been
    half wrong: rare packets that are lost outright carry most of the errors, and a short test may meet none.
    The trials are cut by Korn and Graubard's factor, since a few shares give only a rough variance.
    """
    mean, padded = total / packets, (total + 0.5) / (packets + 1)
    variance = (squares + 0.25) / (packets + 1) - padded**2
    trials = packets * (padded * (1 - padded) / variance if variance > 1e-12 else 1)
    return interval(mean, trials * float(ndtri(0.975) / stdtrit(max(packets - 1, 1), 0.975)) ** 2)
