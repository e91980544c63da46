"""What an experiment is: every scenario key, with its default, its limits and its meaning."""

import re
from typing import Annotated, Any, Literal, NamedTuple, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationInfo, field_validator, model_validator

from ..common.plugins import BlameNamed
from ..matching import MarketTerms, RelayTerms
from ..modem import CODES
from .behaviour import BehaviourSection, by_node, check_nodes
from .events import ScenarioEvent, check_events
from .network import node_names

# Each one's delays in nanoseconds, and powers in dB.
DELAY_LINES = {
    "EPA": ((0, 30, 70, 90, 110, 190, 410), (0, -1, -2, -3, -8, -17.2, -20.8)),
    "EVA": ((0, 30, 150, 310, 370, 710, 1090, 1730, 2510), (0, -1.5, -1.4, -3.6, -0.6, -9.1, -7, -12, -16.9)),
    "ETU": ((0, 50, 120, 200, 230, 500, 1600, 2300, 5000), (-1, -1, -1, 0, 0, 0, -3, -5, -7)),
}


SCENARIO_FORMAT = 1
# Each kind of fading, and the file in channels/ that makes it.
FADINGS: dict[str, str] = dict.fromkeys(("block", "static", "doppler", "rician", "rician-doppler", "none"), "fading")
MAX_DELAY_SYMBOLS = 256
MAX_ROUNDS = 5000
USUAL_RETRANSMISSIONS, MAX_RETRANSMISSIONS = 8, 15
_K_FACTOR_DB, _MOST_TAPS = 10.0, 64

Decibels = Annotated[float, Field(ge=-100, le=150)]
Port = Annotated[int, Field(ge=1, le=65535)]
Coordinate = Annotated[float, Field(ge=-1e6, le=1e6)]


class AtModelLevel(NamedTuple):
    """Declares that matching alone honours a key, or a whole section, but for the values in ``unless``.

    Any other key needs radios.
    """

    unless: tuple[str, ...] = ()


_Value = TypeVar("_Value")
Modelled = Annotated[_Value, AtModelLevel()]


class OnlyInSamples:
    """Declares that a key acts on the signal itself, so that the packet level cannot honour it."""


Sampled = Annotated[_Value, OnlyInSamples()]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def link_ends(key: str) -> tuple[str, ...]:
    """The transmitter and receiver that a key of ``network.links`` names, such as "PT0-PR0" or "pt0 > pr0"."""
    return tuple(re.findall(r"[A-Z0-9]+", key.upper()))


class Network(Section):
    primaries: Modelled[int] = Field(
        default=2,
        ge=1,
        le=1000,
        title="number of primaries",
        description="Licensed pairs, each with a band of its own.",
    )
    secondaries: Modelled[int] = Field(
        default=6, ge=0, le=1000, title="number of secondaries", description="Pairs without a band."
    )
    primary_snr_db: Modelled[Decibels] = Field(
        default=5.0, title="primaries' transmit SNR (dB)", description="Mean SNR at distance 1 from a PT."
    )
    secondary_snr_db: Modelled[Decibels] = Field(
        default=25.0, title="secondaries' transmit SNR (dB)", description="Mean SNR at distance 1 from an ST."
    )
    power_db: Modelled[dict[str, Annotated[float, Field(ge=-60, le=60)]]] = Field(
        default={},
        examples=[{"ST0": -3}],
        description="How much stronger a PT or ST sends on the licensed bands, such as ST0 = -3.",
    )
    path_loss_exponent: Modelled[float] = Field(
        default=4.0, ge=0, le=10, description="SNR falls with distance to this power."
    )
    timekeeper: str = Field(default="auto", description='The node that sends the beacon; "auto" is the most central.')
    positions: Modelled[dict[str, tuple[Coordinate, Coordinate]]] = Field(
        default={},
        examples=[{"PT0": [0, 1], "PR0": [2, 1]}],
        description="Places of nodes, such as PT0 = [0, 1]. The others are drawn from the seed.",
    )
    links: Modelled[dict[str, Decibels | list[Decibels]]] = Field(
        default={},
        examples=[{"PT0-PR0": -5, "ST0-SR0": [20, 12]}],
        description='Mean SNRs in dB that replace the path loss, such as "PT0-PR0" = -5, or a list by band.',
    )

    @field_validator("power_db")
    @classmethod
    def _of_senders(cls, powers: dict[str, float]) -> dict[str, float]:
        if others := [name for name in powers if name[1:2].upper() == "R"]:
            raise ValueError(f"{others[0]} sends nothing on the licensed bands; name a PT or an ST")
        return {name.strip().upper(): power_db for name, power_db in powers.items()}

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        known = set(node_names(self.primaries, self.secondaries))
        named = [("positions", name.upper()) for name in self.positions]
        named += [("power_db", name) for name in self.power_db]
        for key, value in self.links.items():
            ends = link_ends(key)
            if len(ends) != 2 or ends[0] == ends[1]:
                raise ValueError(f'links has the key "{key}"; name two nodes, as in "PT0-PR0"')
            if isinstance(value, list) and len(value) != self.primaries:
                raise ValueError(f'links."{key}" has {len(value)} values; give one, or one for each band')
            named += [("links", name) for name in ends]
        if self.timekeeper.lower() != "auto":
            named.append(("timekeeper", self.timekeeper.upper()))
        for key, name in named:
            if name not in known:
                raise ValueError(
                    f"{key} names {name}, which is not among {self.primaries} primaries and {self.secondaries} "
                    "secondaries; nodes are PT0, PR0, ST0, SR0, PT1 and so on"
                )
        return self


class Channel(Section):
    fading: Annotated[str, AtModelLevel(unless=("doppler", "rician-doppler"))] = Field(
        default="block",
        description='Rayleigh: "block", "static" or "doppler". Or "rician", "rician-doppler", "none", file.py:object.',
    )
    doppler_hz: float = Field(
        default=1.0,
        ge=0,
        le=1000,
        title="Doppler spread (Hz)",
        description='Greatest Doppler shift, with "doppler" and "rician-doppler".',
    )
    oscillator_ppm: Sampled[float] = Field(
        default=2.0, ge=0, le=50, description="Each radio's clock is off by up to this."
    )
    adc_bits: Sampled[int] = Field(
        default=12, ge=4, le=24, title="converter resolution (bits)", description="Resolution of the converters."
    )
    noise_dbfs: Sampled[float] = Field(
        default=-62.0, ge=-120, le=-10, description="Noise level; stronger signals clip at 0."
    )
    echo_db: Sampled[float | None] = Field(
        default=None, ge=-60, le=0, examples=[-10], description="Power of a second path against the first."
    )
    echo_delay_symbols: Sampled[float] = Field(default=1.0, gt=0, le=4, description="How late that path may come.")
    phase_noise_hz: Sampled[float] = Field(default=0.0, ge=0, le=1000, description="Linewidth of each oscillator.")
    dc_offset_dbfs: Sampled[float | None] = Field(
        default=None, ge=-120, le=-10, examples=[-55], description="Each receiver's DC offset."
    )
    iq_imbalance_db: Sampled[float] = Field(default=0.0, ge=0, le=3, description="Gain error between I and Q.")
    iq_phase_deg: Sampled[float] = Field(default=0.0, ge=0, le=20, description="Phase error between I and Q.")
    k_factor_db: Modelled[float | None] = Field(
        default=None,
        ge=-60,
        le=60,
        title="Rician K factor (dB)",
        examples=[6],
        description="Rician fading's line of sight over its scatter; by default 10.",
    )
    shadowing_db: Modelled[float | None] = Field(
        default=None,
        ge=0,
        le=30,
        title="deviation of shadowing (dB)",
        examples=[8],
        description="Deviation of log-normal shadowing.",
    )
    shadowing_epochs: int | None = Field(
        default=None,
        ge=1,
        le=10_000_000,
        examples=[10],
        description="Epochs until shadowing is drawn anew; by default never.",
    )
    delay_line: Sampled[Literal[*DELAY_LINES] | None] = Field(  # pyright: ignore[reportInvalidTypeForm]
        default=None, examples=["EVA"], description='The taps of "EPA", "EVA" or "ETU".'
    )
    tap_delays_s: Sampled[tuple[Annotated[float, Field(ge=0)], ...] | None] = Field(
        default=None,
        min_length=1,
        max_length=_MOST_TAPS,
        examples=[[0, 1e-06]],
        description="The delays of your own delay line.",
    )
    tap_powers_db: Sampled[tuple[Decibels, ...] | None] = Field(
        default=None, examples=[[0, -6]], description="Its taps' relative powers."
    )

    @field_validator("fading")
    @classmethod
    def _check_fading(cls, fading: str) -> str:
        if ":" in fading:
            return fading
        if fading.upper() in DELAY_LINES:
            raise ValueError(f'{fading} is a delay line; give channel.delay_line = "{fading.upper()}"')
        if fading.lower() not in FADINGS:
            raise ValueError(f"there is no fading {fading!r:.60}; give {', '.join(FADINGS)}, or file.py:object")
        return fading.lower()

    @model_validator(mode="after")
    def _check_taps(self) -> Self:
        if self.delay_line and (self.tap_delays_s or self.tap_powers_db):
            raise ValueError("give either delay_line, or tap_delays_s and tap_powers_db")
        if (delays := len(self.tap_delays_s or ())) != (powers := len(self.tap_powers_db or ())):
            raise ValueError(f"tap_delays_s has {delays} values and tap_powers_db has {powers}; give both for each tap")
        if self.echo_db is not None and self.taps():
            raise ValueError("echo_db does not go with a delay line; make the echo one of the taps")
        return self

    def has_doppler(self) -> bool:
        """Whether the fading is a built-in one that moves."""
        return self.fading in ("doppler", "rician-doppler")

    def k_factor(self) -> float:
        """The linear K factor that is in force: 0 unless the fading is Rician."""
        k_factor_db = _K_FACTOR_DB if self.k_factor_db is None else self.k_factor_db
        return 10 ** (k_factor_db / 10) if self.fading in ("rician", "rician-doppler") else 0.0

    def taps(self) -> list[tuple[float, float]]:
        """The delay line that is in force, if any: each tap's delay in seconds, and its share of the power."""
        if self.fading == "none" or ":" in self.fading:
            return []
        delays_s, powers_db = self.tap_delays_s or (), self.tap_powers_db or ()
        if self.delay_line:
            delays_ns, powers_db = DELAY_LINES[self.delay_line]
            delays_s = [delay_ns * 1e-9 for delay_ns in delays_ns]
        powers = [10 ** (power_db / 10) for power_db in powers_db]
        return [(delay_s, power / sum(powers)) for delay_s, power in zip(delays_s, powers, strict=True)]


def _auto_or_count(given: Any, least: int, most: int) -> Any:
    """One plain message, where the union would give one for each of its members."""
    if isinstance(given, str) and given.strip().lower() == "auto":
        return "auto"
    if not isinstance(given, int | float) or not least <= given <= most or given % 1:
        raise ValueError(f'should be "auto" or a whole number from {least} to {most}, not {given!r:.40}')
    return given


class Control(Section):
    schedule: Literal["paper", "continuous"] = Field(
        default="paper",
        description='"paper" stops all data for each negotiation; "continuous" negotiates between the data frames.',
    )
    transport: Literal["radio", "zmq"] = Field(
        default="radio", description='What carries reports, negotiation and commits: "radio" or "zmq".'
    )
    extra_loss: float = Field(
        default=0.0,
        ge=0,
        le=1,
        title="extra loss (share of control packets)",
        description="The share of control packets dropped on purpose.",
    )
    snr_db: Decibels = Field(default=35.0, description="Mean SNR at distance 1 on the control band.")
    max_rounds: Literal["auto"] | int = Field(
        default="auto",
        description='A negotiation is cut off after this many rounds; "auto" follows the market\'s size.',
    )

    @field_validator("max_rounds", mode="before")
    @classmethod
    def _rounds(cls, given: Any) -> Any:
        return _auto_or_count(given, 1, MAX_ROUNDS)


class Air(Section):
    symbol_rate: float = Field(
        default=500e3, ge=1e3, le=20e6, title="symbol rate (symbols/s)", description="Symbols a second on each band."
    )
    band_spacing_hz: float = Field(default=1e6, gt=0, le=100e6, description="From one band's centre to the next.")
    carrier_hz: float = Field(default=2.4e9, ge=1e6, le=100e9, description="The frequency to which radios are tuned.")
    turnaround_ms: float = Field(default=1.0, ge=0, le=1000, description="A host's time from hearing to sending.")


class Frame(Section):
    symbols: int = Field(
        default=20000, ge=1, le=200_000, title="frame length (symbols)", description="Payload symbols in a frame."
    )
    per_epoch: int = Field(
        default=10,
        ge=1,
        le=1000,
        title="frames per epoch",
        description="Data frames in an epoch; on the continuous schedule, the least.",
    )


class Estimation(Section):
    pilots: int = Field(
        default=1024, ge=64, le=16384, title="sounding length (symbols)", description="Symbols in a sounding."
    )
    window: int = Field(
        default=20, ge=1, le=100_000, title="averaging window (epochs)", description="Epochs in a running average."
    )


class Modem(Section):
    code: str = Field(
        default="ldpc", description='Of data slots: "ldpc" or "convolutional". A stored run keeps its own.'
    )
    margin_db: float = Field(default=1.0, ge=-10, le=30, description="SNR kept in hand when a data rate is chosen.")
    rate: str = Field(
        default="auto", description='The rate of all data slots, such as "qpsk-1/2"; "auto" chooses by SNR.'
    )
    retransmissions: Literal["auto"] | int = Field(
        default="auto",
        description='How often a lost packet is sent again, at most; "auto" is 8 on the continuous schedule, else 0.',
    )

    @field_validator("retransmissions", mode="before")
    @classmethod
    def _retries(cls, given: Any) -> Any:
        return _auto_or_count(given, 0, MAX_RETRANSMISSIONS)

    @field_validator("code")
    @classmethod
    def _is_known(cls, given: str) -> str:
        if (name := given if given in CODES else given.strip().lower()) not in CODES:
            raise ValueError(f"should be one of {', '.join(CODES)}, not {given!r:.40}")
        return name

    @field_validator("rate")
    @classmethod
    def _on_the_ladder(cls, given: str, info: ValidationInfo) -> str:
        name, code = given.strip().lower(), info.data.get("code")
        if code and name not in ("auto", *(names := [rate.name for rate in CODES[code].rates])):
            raise ValueError(
                f'should be "auto" or one of {", ".join(names)}, not {given!r:.40}; that is the ladder of '
                f'modem.code = "{code}"'
            )
        return name


class Scoring(Section):
    outage_bps: float | None = Field(
        default=None,
        gt=0,
        le=1e9,
        examples=[50000.0],
        description="A primary that gets less in an epoch is in outage; by default a tenth of the symbol rate.",
    )


_SOURCE_KEYS = {"poisson": ("rate_bps",), "on-off": ("rate_bps", "on_s", "off_s")}
_PACKET_BYTES, _MOST_DATAGRAMS_PER_S, _MOST_SPELLS = 200, 10_000, 1000


class FlowSection(Section):
    """The user's own data from one transmitter to its receiver."""

    file: str | None = Field(default=None, min_length=1, coerce_numbers_to_str=True, description="A file to send.")
    udp_in: Port | None = Field(default=None, description="Datagrams sent to this loopback port are carried.")
    udp_out: Port | None = Field(default=None, description="They come out at this loopback port.")
    tun_in: str | None = Field(default=None, description="IP packets sent into this TUN interface are carried.")
    tun_out: str | None = Field(default=None, description="They come out of this one; replies go over the wire.")
    max_age_ms: float | None = Field(
        default=None,
        ge=1,
        le=600_000,
        title="greatest age (ms)",
        description="A packet that has waited longer is dropped; for IP, by default 2000, or 40 turnarounds if more.",
    )
    deadline_ms: float | None = Field(
        default=None,
        ge=1,
        le=600_000,
        title="deadline (ms)",
        description="An item that is delivered within this time is on time.",
    )
    rate_bps: float | None = Field(
        default=None,
        ge=1,
        le=1e9,
        title="source rate (bit/s)",
        description="A source's mean rate; if on-off, while on.",
    )
    packet_bytes: int | None = Field(
        default=None, ge=1, le=65_000, title="datagram size (bytes)", description="Its datagrams' size; by default 200."
    )
    on_s: float | None = Field(
        default=None,
        ge=1e-3,
        le=1e6,
        title="mean time on (s)",
        description="The mean time that an on-off source is on.",
    )
    off_s: float | None = Field(
        default=None, ge=1e-3, le=1e6, title="mean time off (s)", description="The mean time that it is off."
    )
    kind: str | None = Field(default=None, min_length=1, description="poisson, on-off, or file.py:object.")
    options: dict[str, bool | int | float | str] | None = Field(default=None, description="What that flow is given.")

    @field_validator("tun_in", "tun_out")
    @classmethod
    def _check_interface(cls, name: str | None) -> str | None:
        if name is not None and not re.fullmatch(r"\w[\w.-]{0,14}", name, re.ASCII):
            raise ValueError('an interface\'s name is 1 to 15 letters, digits, "_", "." and "-", such as "pt0"')
        return name

    def _check_tun(self) -> Self:
        if self.tun_in is None or self.tun_out is None:
            raise ValueError("give both tun_in and tun_out")
        others = self.model_dump(exclude={"tun_in", "tun_out", "max_age_ms", "deadline_ms"}, exclude_none=True)
        if others := [key for key, value in others.items() if (key, str(value).lower()) != ("kind", "tun")]:
            raise ValueError(f"tun_in and tun_out do not go with {others[0]}")
        return self

    @model_validator(mode="before")
    @classmethod
    def _state_packet_bytes(cls, data: Any) -> Any:
        if (
            isinstance(data, dict)
            and str(data.get("kind")).lower() in _SOURCE_KEYS
            and data.get("packet_bytes") is None
        ):
            return data | {"packet_bytes": _PACKET_BYTES}
        return data

    def _check_source(self, kind: str) -> Self:
        given, needed = self.model_dump(exclude_none=True), _SOURCE_KEYS[kind]
        if others := [
            key for key in given if key not in ("kind", "packet_bytes", "max_age_ms", "deadline_ms", *needed)
        ]:
            raise ValueError(f"the kind {kind} does not take {others[0]}")
        if missing := [key for key in needed if key not in given]:
            raise ValueError(f"the kind {kind} needs {' and '.join(missing)}")
        if (per_s := given["rate_bps"] / (8 * given["packet_bytes"])) > _MOST_DATAGRAMS_PER_S:
            raise ValueError(
                f"that is {per_s:,.0f} datagrams a second, and the limit is {_MOST_DATAGRAMS_PER_S:,}; "
                "lower rate_bps or raise packet_bytes"
            )
        if self.on_s and self.on_s * per_s * _MOST_SPELLS < 1:
            raise ValueError(f"a datagram would take over {_MOST_SPELLS:,} spells of on_s; raise on_s or rate_bps")
        return self

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        if (source := (self.kind or "").lower()) in _SOURCE_KEYS:
            return self._check_source(source)
        if keys := self.model_dump(include={"rate_bps", "packet_bytes", "on_s", "off_s"}, exclude_none=True):
            raise ValueError(f'{next(iter(keys))} goes with kind = "poisson" or "on-off"')
        if self.tun_in or self.tun_out or (self.kind or "").lower() == "tun":
            return self._check_tun()
        if self.max_age_ms is not None:
            raise ValueError("max_age_ms goes with tun_in and tun_out, or with a poisson or on-off source")
        if self.deadline_ms is not None and self.file is not None:
            raise ValueError("deadline_ms is for datagrams and packets; a file is all there at the start")
        ports = (self.udp_in is not None) + (self.udp_out is not None)
        if self.kind is None and self.options is not None:
            raise ValueError("options go with kind")
        # Options would pass by the checks of these kinds' own keys.
        kind = (self.kind or "").lower()
        if kind in ("file", "udp") and self.options is not None:
            raise ValueError(f"the kind {kind} takes no options; give its keys beside kind")
        if kind == "file" and (self.file is None or ports):
            raise ValueError("give file, and no ports")
        if kind == "udp" and (self.file is not None or ports != 2):
            raise ValueError("give both udp_in and udp_out, and no file")
        if self.kind is None and ports != (2 if self.file is None else 0):
            raise ValueError("give either file, or both udp_in and udp_out")
        if ports and self.udp_in == self.udp_out:
            raise ValueError("udp_in and udp_out are the same port, so datagrams would circle for ever")
        return self


class Scenario(Section):
    """An experiment's settings. Make one with ``load_scenario``."""

    format: Modelled[int] = Field(default=SCENARIO_FORMAT, ge=1, description="The version of this file's format.")
    seed: Modelled[int] = Field(default=0, ge=0, lt=2**63, description="Seed of everything random.")
    epochs: Modelled[int] = Field(
        default=20, ge=1, le=10_000_000, description="How many times to measure, negotiate and send."
    )
    network: Network = Network()
    channel: Channel = Channel()
    market: Modelled[MarketTerms] = MarketTerms(rates="modem", knowledge="auto")
    relay: Modelled[RelayTerms] = RelayTerms()
    control: Control = Control()
    air: Air = Air()
    frame: Frame = Frame()
    estimation: Estimation = Estimation()
    modem: Modem = Modem()
    scoring: Scoring = Scoring()
    traffic: dict[str, FlowSection] = Field(default={}, description="Own data in place of the test pattern, by sender.")
    behaviour: dict[str, BehaviourSection] = Field(default={}, description="How secondaries cheat, by ST.")
    events: tuple[ScenarioEvent, ...] = Field(default=(), description="Moves, absences and interferers, as [[events]].")
    sweep: Modelled[dict[str, list[Any]]] = Field(
        default={},
        description='The grid that `relaylab sweep` runs without --over, as "market.algorithm" = [...].',
    )

    @field_validator("market", mode="before")
    @classmethod
    def _defaults_of_the_air(cls, terms: Any) -> Any:
        """A market by itself has no modem and no schedule. On the air a contract must be deliverable."""
        usual = {"rates": "modem", "knowledge": "auto"}
        if isinstance(terms, MarketTerms):
            return terms.model_copy(update={key: usual[key] for key in usual.keys() - terms.model_fields_set})
        return usual | terms if isinstance(terms, dict) else terms

    @property
    def terms(self) -> MarketTerms:
        """``market``, with "auto" settled."""
        usual = "predicted" if self.control.schedule == "continuous" else "complete"
        return self.market.model_copy(update={"knowledge": usual}) if self.market.knowledge == "auto" else self.market

    @property
    def retransmissions(self) -> int:
        """``modem.retransmissions``, with "auto" settled."""
        given = self.modem.retransmissions
        return given if given != "auto" else USUAL_RETRANSMISSIONS * (self.control.schedule == "continuous")

    @field_validator("behaviour", mode="before")
    @classmethod
    def _cheats_in_any_case(cls, sections: Any) -> Any:
        return by_node(sections)

    @field_validator("traffic")
    @classmethod
    def _senders_in_any_case(cls, flows: dict[str, FlowSection]) -> dict[str, FlowSection]:
        return {sender.upper(): flow for sender, flow in flows.items()}

    @model_validator(mode="after")
    def _check_delays(self) -> Self:
        latest_s = max((delay_s for delay_s, _ in self.channel.taps()), default=0.0)
        if (symbols := latest_s * self.air.symbol_rate) > MAX_DELAY_SYMBOLS:
            raise ValueError(
                f"channel.tap_delays_s: {latest_s:g} s is {symbols:,.0f} symbols late, and the limit is "
                f"{MAX_DELAY_SYMBOLS}; give delays in seconds, such as 2e-6"
            )
        return self

    @field_validator("events", mode="before")
    @classmethod
    def _events_are_listed(cls, events: Any) -> Any:
        if not isinstance(events, list | tuple) or not all(isinstance(one, dict | ScenarioEvent) for one in events):
            raise ValueError("begin each event with [[events]], in double brackets, and put its keys below")
        return events

    @model_validator(mode="after")
    def _check_events(self) -> Self:
        network = self.network
        nodes = set(node_names(network.primaries, network.secondaries))
        check_events(self.events, nodes, network.primaries, network.timekeeper, self.air.symbol_rate)
        return self

    @model_validator(mode="after")
    def _check_market(self) -> Self:
        self.market.check(self.network.primaries, self.network.secondaries)
        check_nodes(self.behaviour, self.network.secondaries)
        senders = [name for name in node_names(self.network.primaries, self.network.secondaries) if "T" in name]
        for name in self.traffic:
            if name not in senders:
                raise ValueError(f"traffic.{name}: name a transmitter of this network, such as {senders[-1]}")
        interfaces = [name for flow in self.traffic.values() for name in (flow.tun_in, flow.tun_out) if name]
        if twice := [name for name in interfaces if interfaces.count(name) > 1]:
            raise ValueError(f"traffic: the interface {twice[0]} is named twice; each end needs its own")
        return self


def named_code(scenario: Scenario) -> dict[str, str]:
    """The keys that name a user's code, as file.py:object or module:object."""
    named = {"market.algorithm": scenario.market.algorithm, "market.rates": scenario.market.rates}
    named |= {"relay.protocol": scenario.relay.protocol, "channel.fading": scenario.channel.fading}
    named |= {f"traffic.{sender}.kind": flow.kind or "" for sender, flow in scenario.traffic.items()}
    named |= {f"behaviour.{node}.kind": one.kind or "" for node, one in scenario.behaviour.items()}
    return {key: spec for key, spec in named.items() if ":" in spec}


def blame_named_code(scenario: Scenario) -> BlameNamed:
    return BlameNamed(named_code(scenario))
