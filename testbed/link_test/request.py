"""Checks what a link test is asked for, and makes the scenario of each of its points."""

import math
from collections.abc import Iterable, Iterator, Mapping
from numbers import Integral, Real
from typing import Any

from ...channels.models import make_channel
from ...channels.remarks import channel_remarks, has_taps
from ...common.errors import InputError
from ...scenario.keys import Scenario
from ...scenario.loading import load_scenario
from .plan import BAND, DESTINATION, HOPS, RELAY, SOURCE

DIRECT = "direct"
HOP_NAMES = ("direct", "first_hop", "second_hop")
MAX_PROTOCOLS, MAX_SNRS, MAX_PACKETS = 12, 200, 100_000_000
LEAST_DB, MOST_DB = -60.0, 100.0
_KEYS = ("channel", "air", "relay.tau", "modem", "control.snr_db", "estimation.pilots", "seed")
_INSTEAD = {"relay.protocol": "use --protocol", "network": "use --snr-db and --offset-db"}
# All are 1 apart, so that control.snr_db is the beacon's.
_PLACES = {SOURCE: (0, 0), DESTINATION: (1, 0), RELAY: (0.5, 0.866), "SR0": (0.5, 1.866)}


def _keys_of(settings: Mapping[str, Any], prefix: str = "") -> Iterable[str]:
    for key, value in settings.items():
        name = prefix + key.lower().replace("-", "_")
        yield from _keys_of(value, f"{name}.") if isinstance(value, Mapping) else [name]


def check_settings(settings: Mapping[str, Any]) -> None:
    """A key that would change nothing is refused."""
    for key in _keys_of(settings):
        if key == "modem.margin_db" or not any(f"{key}.".startswith(f"{known}.") for known in _KEYS):
            instead = _INSTEAD.get(key) or _INSTEAD.get(key.partition(".")[0])
            hint = instead or f"it has no market and a fixed rate, and takes {', '.join(_KEYS)}"
            raise InputError(f"--set {key} does nothing in a link test; {hint}")


def protocols_of(given: str | Iterable[str]) -> list[str]:
    names = [name.strip() for name in (given.split(",") if isinstance(given, str) else given)]
    names = list(dict.fromkeys(name if ":" in name else name.lower() for name in names if name))
    if not 1 <= len(names) <= MAX_PROTOCOLS:
        raise InputError(f"--protocol takes 1 to {MAX_PROTOCOLS} names, such as direct,af,df")
    return names


def _decibels(option: str, value: Any) -> float:
    try:
        number = float(value.replace("−", "-") if isinstance(value, str) else value)
    except (TypeError, ValueError):
        number = math.nan
    if not LEAST_DB <= number <= MOST_DB:
        raise InputError(f"{option} takes numbers from {LEAST_DB:g} to {MOST_DB:g} dB, not {value!r:.40}")
    return number


def snrs_of(given: str | float | Iterable[float]) -> list[float]:
    parts: Any = given.replace(",", " ").replace(";", " ").split() if isinstance(given, str) else given
    snrs = list(dict.fromkeys(_decibels("--snr-db", one) for one in ([parts] if isinstance(parts, Real) else parts)))
    if not 1 <= len(snrs) <= MAX_SNRS:
        raise InputError(f"--snr-db takes 1 to {MAX_SNRS} values, such as 0,5,10")
    return snrs


def offsets_of(given: Mapping[str, Any], snrs_db: list[float]) -> dict[str, float]:
    offsets: dict[str, float] = dict.fromkeys(HOP_NAMES, 0.0)
    for key, value in given.items():
        if (name := key.strip().lower().replace("-", "_")) not in offsets:
            raise InputError(f"--offset-db: no link is named {key!r}; they are {', '.join(HOP_NAMES)}")
        offsets[name] = _decibels(f"--offset-db {name}", value)
        for snr_db in snrs_db:
            _decibels(f"--snr-db with the offset of {name}", snr_db + offsets[name])
    return offsets


def packets_of(given: int | Iterable[int], points: int) -> list[int]:
    """One count for each SNR."""
    counts: list[Any] = list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(count, Integral) and 1 <= int(count) <= MAX_PACKETS for count in counts):
        raise InputError(f"--packets should be a whole number from 1 to {MAX_PACKETS:,}")
    if len(counts) not in (1, points):
        raise InputError(f"--packets has {len(counts)} counts; give one, or one for each of the {points} SNRs")
    return [int(count) for count in counts] * (points // len(counts))


def link_scenario(given: Scenario, relayed: bool) -> Scenario:
    """The same radios and channel, for one primary and perhaps its relay, with nothing else of a run."""
    places = {name: place for name, place in _PLACES.items() if relayed or name[0] == "P"}
    kept = {key: getattr(given, key) for key in ("seed", "channel", "air", "modem", "estimation", "relay")}
    changes = {
        "network": {"primaries": 1, "secondaries": int(relayed), "positions": places},
        "control.snr_db": given.control.snr_db,
        # A run's frames are not used, and so many suit any turnaround.
        "frame.per_epoch": 1000,
    }
    if given.channel.shadowing_db:
        # One draw for the whole test would only move its mean SNRs, by an amount that nobody is told.
        changes["channel.shadowing_epochs"] = given.channel.shadowing_epochs or 1
    return load_scenario(Scenario(**kept), changes)


def at_snr(scenario: Scenario, snr_db: float, offsets_db: Mapping[str, float]) -> Scenario:
    hops = zip(HOPS if scenario.network.secondaries else HOPS[:1], HOP_NAMES, strict=False)
    return load_scenario(scenario, {"network.links": {"-".join(hop): snr_db + offsets_db[name] for hop, name in hops}})


# Rayleigh fading is this far over its mean once in 20,000 packets.
_PEAK_DB = 10.0


def link_remarks(given: Scenario, used: Scenario, strongest_db: float, simulated: bool) -> Iterator[str]:
    """``used`` is what the test kept of the ``given`` scenario."""
    if dropped := [name for name, there in (("[[events]]", given.events), ("[behaviour]", given.behaviour)) if there]:
        yield f"A link test leaves out the scenario's {' and '.join(dropped)}; the command run follows them."
    yield from channel_remarks(used)
    channel, louder = (make_channel(at_snr(used, snr_db, dict.fromkeys(HOP_NAMES, 0.0))) for snr_db in (0, 10))
    if channel.snr(BAND, SOURCE, DESTINATION, 0.0) == louder.snr(BAND, SOURCE, DESTINATION, 0.0) > 0:
        yield f"{used.channel.fading} gives its gains outright, so the points' SNRs have no effect."
    if simulated and has_taps(channel):
        yield (
            "The outage event counts all the energy of the taps. Errors beyond it are what the equaliser loses: it is "
            "linear, so a notch in the band lifts the noise, and a tap over four symbols from the strongest may stay."
        )
    if simulated and strongest_db + _PEAK_DB > (clipping_db := 3 - used.channel.noise_dbfs):
        yield f"Receivers clip at an SNR of about {clipping_db:g} dB; lower channel.noise_dbfs for more room."
