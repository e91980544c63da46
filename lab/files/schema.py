"""The keys of lab files, device profiles and calibration files."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from ...scenario.keys import Section
from ...scenario.network import node_names
from ...sdr.device import parse_arguments

LAB_FORMAT = PROFILE_FORMAT = CALIBRATION_FORMAT = 1
MAX_RADIOS = 64
MAX_CHANNELS = 16

Range = tuple[float, float]
Text = Annotated[str, Field(coerce_numbers_to_str=True)]
Gain = Annotated[float, Field(ge=-200, le=200)]
Throughput = Annotated[float, Field(gt=0, le=100_000)]
Delay = Annotated[float, Field(ge=-1000, le=1000)]
ClockSource = Literal["internal", "external", "gpsdo"]
_ROLES = set(node_names(16, 32))


def _listed(value: Any) -> Any:
    return value.replace(",", " ").split() if isinstance(value, str) else value


class Profile(Section):
    """What a model of radio can do."""

    format: int = PROFILE_FORMAT
    driver: str
    arguments: str = ""
    frequency_hz: Range
    sample_rate: Range
    master_clock_hz: float | None = Field(default=None, gt=0)
    tx_gain_db: Range = (0.0, 0.0)
    rx_gain_db: Range
    usual_tx_gain_db: Gain = 0.0
    usual_rx_gain_db: Gain
    oscillator_ppm: float = Field(ge=0, le=50)
    turnaround_ms: float = Field(ge=1, le=1000)
    max_input_dbm: float
    rx_antenna: str | None = None
    tx_antenna: str | None = None
    link_mib_s: Throughput | None = None
    tx_delay_us: Delay = 0.0
    channels: int = Field(default=1, ge=1, le=MAX_CHANNELS)
    clocks: tuple[ClockSource, ...] = ("internal", "external", "gpsdo")
    stream_arguments: str = ""
    untested: bool = False


class LabAir(Section):
    """Each key that is given replaces the scenario's."""

    carrier_hz: float | None = Field(default=None, ge=1e6, le=100e9)
    symbol_rate: float | None = Field(default=None, ge=1e3, le=20e6)
    band_spacing_hz: float | None = Field(default=None, gt=0, le=100e6)
    turnaround_ms: float | None = Field(default=None, ge=1, le=1000)
    sample_rate: float | None = Field(default=None, gt=0)


class Transmit(Section):
    allowed_hz: tuple[Range, ...] = ()
    max_gain_db: dict[str, Gain] = Field(default={})

    @field_validator("allowed_hz", mode="before")
    @classmethod
    def _one_range_needs_no_outer_list(cls, ranges: Any) -> Any:
        return [ranges] if isinstance(ranges, list) and ranges and isinstance(ranges[0], int | float) else ranges


class Emulation(Section):
    source: Literal["off", "scenario", "capture"] = "off"
    capture: str | None = None
    primaries: tuple[tuple[Text, Text], ...] = ()
    secondaries: tuple[tuple[Text, Text], ...] = ()
    bands: tuple[Text, ...] = ()
    columns: dict[str, Text] = Field(default={})
    noise_dbm: float = -95.0
    tx_dbm: float = 0.0
    apart: bool | None = None
    primary_offset_db: float = 0.0
    secondary_offset_db: float = 0.0
    samples_per_symbol: float = 1.0

    @model_validator(mode="after")
    def _check_capture(self) -> Self:
        if self.source != "off" and (self.source == "capture") != (self.capture is not None):
            raise ValueError('give source = "capture" and capture = "FILE" together')
        return self


class Lockstep(Section):
    """For virtual devices that wait for their hosts, and so have no link to fill and no deadline to miss."""

    algorithm_ms: float = Field(default=0.0, ge=0, le=1000)


class HostEntry(Section):
    address: str | None = None


class RadioEntry(Section):
    profile: str
    address: str | None = None
    serial: Text | None = None
    roles: Annotated[tuple[str, ...], BeforeValidator(_listed)] = ()
    host: str | None = None
    tx_gain_db: Gain | None = None
    rx_gain_db: Gain | None = None
    rx_antenna: str | None = None
    tx_antenna: str | None = None
    channel: int = Field(default=0, ge=0, lt=MAX_CHANNELS)
    correction_ppm: int = Field(default=0, ge=-400, le=400)
    clock: ClockSource = "internal"
    pps: bool = False
    link_mib_s: Throughput | None = None
    tx_delay_us: Delay | None = None

    @model_validator(mode="before")
    @classmethod
    def _soapys_name_for_a_pluto(cls, keys: Any) -> Any:
        given = parse_arguments(str(keys.get("address"))) if isinstance(keys, dict) else {}
        return {"profile": "pluto", "serial": given.get("serial")} | keys if given.get("driver") == "plutosdr" else keys

    @field_validator("roles")
    @classmethod
    def _check_roles(cls, given: tuple[str, ...]) -> tuple[str, ...]:
        roles = tuple(role.strip().upper() for role in given)
        if unknown := [role for role in roles if role not in _ROLES]:
            raise ValueError(f"{unknown[0]} is no role; roles are PT0, PR0, ST0, SR0, PT1 and so on")
        return roles


class LabFile(Section):
    format: int = Field(default=LAB_FORMAT, ge=1)
    keys: str | None = None
    calibration: str | None = None
    air: LabAir = LabAir()
    transmit: Transmit = Transmit()
    emulation: Emulation = Emulation()
    lockstep: Lockstep | None = None
    hosts: dict[str, HostEntry] = Field(default={})
    radios: dict[str, RadioEntry] = Field(min_length=1, max_length=MAX_RADIOS)

    @model_validator(mode="after")
    def _check_radios(self) -> Self:
        if odd := [host for host in self.hosts if not host.replace("-", "_").isidentifier() or host == "controller"]:
            raise ValueError(f"hosts.{odd[0]}: name a host in letters, digits and dashes, and not 'controller'")
        seen: dict[object, str] = {}
        for name, radio in self.radios.items():
            if radio.host is not None and radio.host not in self.hosts:
                raise ValueError(f"radios.{name}.host is {radio.host!r}; add a section [hosts.{radio.host}]")
            marks: dict[object, str] = {role: f"the role {role}" for role in radio.roles}
            marks |= {(radio.host, radio.address, radio.serial): "the address"} if radio.address else {}
            marks |= {("serial", radio.serial.lower()): "the serial"} if radio.serial else {}
            for mark, what in marks.items():
                if seen.setdefault(mark, name) != name:
                    raise ValueError(f"radios.{name} repeats {what} of radios.{seen[mark]}")
        return self


class Levels(Section):
    device: str
    """Its address and serial when it was levelled."""
    tx_gain_db: Gain
    rx_gain_db: Gain
    backoff_db: float = Field(default=0.0, ge=0, le=60)
    """How much weaker it sends on the licensed bands than on the control band."""


class Calibration(Section):
    format: int = Field(default=CALIBRATION_FORMAT, ge=1)
    made: Text = ""
    carrier_hz: float
    radios: dict[str, Levels]
