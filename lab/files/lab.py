"""A lab as a whole: its file, its profiles and its calibration, and what they mean for a scenario."""

import math
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from ...common.errors import InputError
from ...common.stored import check_format
from ...common.toml import read_toml, validate
from ...scenario.keys import Scenario, Section
from ...scenario.loading import load_scenario, resized, shipped
from ...scenario.network import node_names
from ...sdr import BandPlan, Driver, RadioSettings, SettingsError, TransmitPermit, find_driver
from ...sdr.drivers.links import check_link
from ...sdr.drivers.opening import check_settings
from .schema import CALIBRATION_FORMAT, LAB_FORMAT, PROFILE_FORMAT, Calibration, LabFile, Levels, Profile

# Rates are whole steps, a little above what the bands need, because a device may round down by a few samples.
_RATE_STEP = 1e4
# Devices that wait need no room for stalls, and a longer turnaround would refuse scenarios with few frames.
_LOCKSTEP_TURNAROUND_MS = 50.0
_Model = TypeVar("_Model", bound=Section)


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """What the controller decides for one radio. Its address and its limits stay with its own host."""

    plan: BandPlan
    sample_rate: float
    turnaround_s: float
    tx_gain_db: float
    rx_gain_db: float
    backoff_db: float
    try_link: bool = False


def _load(model: type[_Model], path: Path, newest: int) -> _Model:
    data = read_toml(path)
    check_format(data, newest, str(path))
    return validate(model, data, str(path))


@dataclass(frozen=True)
class Lab:
    path: Path
    file: LabFile
    profiles: dict[str, Profile]
    """By radio."""
    calibration: Calibration | None = None
    true_snr_db: dict[tuple[str, str, int], float] = field(default_factory=dict)
    """Known only of a virtual lab that this process serves."""
    has_scenarios_air: bool = False
    """Whether it is such a lab."""

    @property
    def calibration_path(self) -> Path:
        return self.beside(self.file.calibration or f"{self.path.stem}.calibration.toml")

    @property
    def radiates(self) -> bool:
        """Whether what any of its radios sends can leave the computer."""
        return any(self.driver(radio).radiates for radio in self.file.radios)

    def beside(self, name: str) -> Path:
        return self.path.parent / os.path.expanduser(name)

    def device(self, radio: str) -> str:
        entry = self.file.radios[radio]
        channel = f"channel {entry.channel}" if entry.channel else None
        return " ".join(filter(None, (entry.host, entry.address, entry.serial, channel)))

    def listeners(self, scenario: Scenario) -> dict[str, str]:
        """The scenario's nodes that are on a radio which can only receive, each with that radio."""
        nodes = node_names(scenario.network.primaries, scenario.network.secondaries)
        mute = {name: radio for name, radio in self.file.radios.items() if not self.driver(name).can_transmit}
        return {role: name for name, radio in mute.items() for role in radio.roles if role in nodes}

    def size(self) -> tuple[int, int]:
        """The primaries and secondaries whose roles all have a radio."""
        roles = {role for radio in self.file.radios.values() for role in radio.roles}
        primaries, secondaries = (
            next(n for n in range(99) if not {f"{side}T{n}", f"{side}R{n}"} <= roles) for side in "PS"
        )
        if spare := roles - set(node_names(primaries, secondaries)):
            raise InputError(
                f"{self.path}: {min(spare)} has no partner, or skips a number; roles come in pairs, "
                "PT0 with PR0 and ST0 with SR0, numbered from 0"
            )
        return primaries, secondaries

    def fit(self, scenario: Scenario) -> Scenario:
        """The scenario with this lab's bands and devices, and no more users than it has radios for."""
        most, network = self.size(), scenario.network
        scenario = resized(scenario, max(min(network.primaries, most[0]), 1), min(network.secondaries, most[1]))
        slowest_ms = max(profile.turnaround_ms for profile in self.profiles.values())
        slowest_ms = min(slowest_ms, _LOCKSTEP_TURNAROUND_MS) if self.file.lockstep else slowest_ms
        air = {"turnaround_ms": max(scenario.air.turnaround_ms, slowest_ms)}
        air |= self.file.air.model_dump(exclude={"sample_rate"}, exclude_none=True)
        changes = {"air": air, "channel.oscillator_ppm": max(p.oscillator_ppm for p in self.profiles.values())}
        if self.listeners(scenario):
            changes["control.transport"] = "zmq"
        return load_scenario(scenario, changes)

    def levels(self, radio: str) -> Levels:
        if self.calibration and radio in self.calibration.radios:
            return self.calibration.radios[radio]
        entry, profile = self.file.radios[radio], self.profiles[radio]
        return Levels(
            device=self.device(radio),
            tx_gain_db=profile.usual_tx_gain_db if entry.tx_gain_db is None else entry.tx_gain_db,
            rx_gain_db=profile.usual_rx_gain_db if entry.rx_gain_db is None else entry.rx_gain_db,
        )

    def tuning(self, radio: str, plan: BandPlan, turnaround_ms: float) -> Tuning:
        calibration, levels = self.calibration, self.levels(radio)
        if calibration and (calibration.carrier_hz != plan.carrier_hz or levels.device != self.device(radio)):
            raise InputError(
                f"{self.calibration_path} was made at another carrier, or with another device as {radio}; "
                "make it again with `relaylab doctor --transmit --level`, or delete it"
            )
        least = math.ceil((plan.min_span_rate + 10) / _RATE_STEP) * _RATE_STEP
        rate = self.file.air.sample_rate or max(least, self.profiles[radio].sample_rate[0])
        if master := self.profiles[radio].master_clock_hz:
            # An even divisor keeps the device's half-band filter in use.
            rate = master / max(master // rate // 2 * 2, 1)
        gains = levels.model_dump(exclude={"device"})
        return Tuning(plan=plan, sample_rate=rate, turnaround_s=turnaround_ms / 1e3, **gains)

    def prepare(self, radio: str, tuning: Tuning, transmit: bool) -> tuple[RadioSettings, TransmitPermit | None]:
        """Checks all that can be checked without the device."""
        entry, profile, where = self.file.radios[radio], self.profiles[radio], f"{self.path}: radios.{radio}"
        plan, transmit = tuning.plan, transmit and self.driver(radio).can_transmit
        asked = [
            ("air.carrier_hz", plan.carrier_hz, profile.frequency_hz),
            ("the sample rate that its bands need", tuning.sample_rate, profile.sample_rate),
            ("rx_gain_db", tuning.rx_gain_db, profile.rx_gain_db),
            ("tx_gain_db", tuning.tx_gain_db, profile.tx_gain_db),
        ]
        for what, value, (low, high) in asked:
            if not low <= value <= high:
                mend = "; use fewer bands, or lower air.symbol_rate and air.band_spacing_hz" * ("bands" in what)
                raise InputError(f"{where}: {what} is {value:g}, and a {entry.profile} takes {low:g} to {high:g}{mend}")
        if entry.channel >= profile.channels:
            has = "only channel 0" if profile.channels == 1 else f"channels 0 to {profile.channels - 1}"
            raise InputError(f"{where}: channel is {entry.channel}, and by its profile a {entry.profile} has {has}")
        if entry.clock not in profile.clocks:
            raise InputError(
                f"{where}: clock is {entry.clock}, and a {entry.profile} takes {', '.join(profile.clocks)}"
            )
        self._check_claims(radio)
        settings = RadioSettings(
            name=radio,
            driver=profile.driver,
            address=self._address(radio),
            plan=plan,
            serial=entry.serial,
            rx_antenna=entry.rx_antenna or profile.rx_antenna,
            tx_antenna=entry.tx_antenna or profile.tx_antenna,
            clock=entry.clock,
            pps=entry.pps,
            tx_delay_s=1e-6 * (profile.tx_delay_us if entry.tx_delay_us is None else entry.tx_delay_us),
            link_mib_s=entry.link_mib_s or profile.link_mib_s,
            try_link=tuning.try_link,
            channel=entry.channel,
            correction_ppm=entry.correction_ppm,
            stream_arguments=profile.stream_arguments,
            sample_rate=float(tuning.sample_rate),
            turnaround_s=tuning.turnaround_s,
            rx_gain_db=tuning.rx_gain_db,
            tx_gain_db=tuning.tx_gain_db,
        )
        allowed_hz = self.file.transmit.allowed_hz if self.driver(radio).radiates else (profile.frequency_hz,)
        permit = TransmitPermit(allowed_hz, self.gain_cap(radio)) if transmit else None
        try:
            check_settings(settings, permit)
            if settings.link_mib_s and not self.file.lockstep:
                check_link(settings, settings.link_mib_s, transmit)
        except SettingsError as error:
            raise InputError(f"{self.path}: {error}") from None
        return settings, permit

    def gain_cap(self, radio: str) -> float:
        if not self.driver(radio).radiates:
            return self.profiles[radio].tx_gain_db[1]
        model = Path(self.file.radios[radio].profile).stem.lower()
        caps = {name.lower(): cap for name, cap in self.file.transmit.max_gain_db.items()}
        if model not in caps:
            raise InputError(
                f"{self.path}: to transmit, state a gain cap under [transmit]: max_gain_db = {{ {model} = … }}"
            )
        return caps[model]

    def driver(self, radio: str) -> type[Driver]:
        return find_driver(self.profiles[radio].driver)

    def _check_claims(self, radio: str) -> None:
        radios, claims = self.file.radios, set(self.driver(radio).claims(self._address(radio)))
        for other in radios if claims else ():
            if other != radio and radios[other].host == radios[radio].host:
                for both in claims.intersection(self.driver(other).claims(self._address(other))):
                    raise InputError(f"{self.path}: radios.{radio} and radios.{other} both have {both}")

    def _address(self, radio: str) -> str:
        entry, driver = self.file.radios[radio], self.driver(radio)
        shared_reference = entry.clock != "internal" or entry.pps
        try:
            return driver.address_of(
                entry.address or "", entry.serial, self.profiles[radio].arguments, shared_reference
            )
        except SettingsError as error:
            raise InputError(f"{self.path}: radios.{radio}{error}") from None


def make_lab(path: Path, file: LabFile) -> Lab:
    known, profiles = shipped("profiles"), {}
    for name, radio in file.radios.items():
        source = known.get(radio.profile.lower(), path.parent / radio.profile)
        if not source.is_file():
            raise InputError(f"{path}: radios.{name}.profile is {radio.profile!r}; give {', '.join(known)} or a file")
        profiles[name] = _load(Profile, source, PROFILE_FORMAT)
        try:
            sends = find_driver(profiles[name].driver).can_transmit
        except SettingsError as error:
            raise InputError(f"{source}: {error}") from None
        if sends and (lacking := {"tx_gain_db", "usual_tx_gain_db"} - profiles[name].model_fields_set):
            raise InputError(f"{source}: {min(lacking)} is missing, and a radio that can transmit needs it")
        if not sends and (senders := [role for role in radio.roles if role[1] == "T"]):
            raise InputError(
                f"{path}: radios.{name} has the role {senders[0]}, which transmits, and a {radio.profile} can only "
                "receive; give it only PR and SR roles"
            )
    return Lab(path, file, profiles)


def load_lab(source: str | os.PathLike[str], calibrated: bool = True) -> Lab:
    path = Path(source)
    if not path.exists():
        stem = path.stem if path.stem in shipped("labs") else "lab"
        raise InputError(f"{path}: no such lab file; `relaylab init {stem}` writes one to edit")
    lab = make_lab(path, _load(LabFile, path, LAB_FORMAT))
    if calibrated and (lab.file.calibration or lab.calibration_path.is_file()):
        return Lab(path, lab.file, lab.profiles, _load(Calibration, lab.calibration_path, CALIBRATION_FORMAT))
    return lab
