"""All that knows an earlier format. Each function takes what a release stored, and gives it in today's form."""

import struct
from collections.abc import Callable, Mapping
from typing import Any

from ..modem import CODES, PacketFormat

_FIRST_CODE = "convolutional"


def scenario(data: dict[str, Any]) -> dict[str, Any]:
    """A file of a scenario, as it was parsed."""

    def has(section: str, table: str) -> bool:
        return isinstance(data.get(section), dict) and table in data[section]

    for section, keys in data.items():
        if section.lower() == "control" and isinstance(keys, dict):
            data[section] = {key: value for key, value in keys.items() if key.lower() != "version"}
    # One that a run wrote has every table, even the empty ones. What it lacks did not exist when it ran.
    tables = (("network", "positions"), ("network", "links"), ("market", "parameters"), ("control", "max_rounds"))
    if all(has(*table) for table in tables) and {"traffic", "sweep"} <= data.keys() and has("modem", "margin_db"):
        data["modem"].setdefault("code", _FIRST_CODE)
    return data


def run_info(info: Any) -> Any:
    """A run.json. At first, only a run's closing figures had the sizes of its files."""
    flows = info.get("details", {}).get("traffic", {})
    if sizes := {sender: flow.get("bytes") for sender, flow in flows.items() if flow.get("kind") == "file"}:
        info["details"].setdefault("file_bytes", sizes)
    return info


def modem_settings(modem: Mapping[str, Any]) -> dict[str, Any]:
    """The ``modem`` of an epoch's record."""
    return {"code": _FIRST_CODE, **modem}


def has_former_prices(record: Any) -> bool:
    """Whether an epoch's contracts rest on prices of the modem's rates that are no longer worked out."""
    return record.get("market", {}).get("rates") == "modem" and "minimums" not in record.get("modem", {})


# By level, for runs before definitions 3.
_RENAMED = {
    "model": {
        "direct_rate": "alone_rate",
        "outage": "promised_outage",
        "direct_outage": "alone_promised_outage",
        "equal_energy_outage": "equal_energy_promised_outage",
    },
    "radio": {
        "direct_goodput_bps": "alone_goodput_bps",
        "outage": "nothing_carried",
        "direct_outage": "unrelayed_nothing_carried",
        "equal_energy_outage": "equal_energy_nothing_carried",
    },
}
# These meant something else before definitions 2.
_REDEFINED = {
    "model": ("equal_energy_rate", "equal_energy_promised_outage"),
    "radio": (
        *("alone_goodput_bps", "equal_energy_goodput_bps", "unrelayed_nothing_carried"),
        *("equal_energy_nothing_carried", "leased_share", "minimums_kept", "lease_violations"),
    ),
}


def sweep_runs(lines: Mapping[tuple[int, int], Any], level: str) -> tuple[dict[tuple[int, int], Any], list[str]]:
    """The lines' metrics, and notes on them. No mean is taken across two definitions of one."""
    versions = {key: line.get("definitions", 1) for key, line in lines.items()}
    if min(versions.values(), default=3) >= 3:
        return {key: line["metrics"] for key, line in lines.items()}, []
    renamed, redefined = _RENAMED.get(level, {}), _REDEFINED.get(level, ())
    runs = {
        key: {str(renamed.get(name, name)): x for name, x in line["metrics"].items()} for key, line in lines.items()
    }
    notes = ["An earlier relaylab worked these baselines out from a model, and did not run them."] * (level == "radio")
    first = [key for key, version in versions.items() if version < 2]
    if len(first) == len(runs):
        notes.append(
            "An earlier relaylab made these runs. Their equal-energy baseline has the energy of each algorithm's own "
            f"leases{', and both baselines are charged for its negotiation' * (level == 'radio')}. "
            "For baselines that no algorithm moves, sweep again with a new --out."
        )
    elif first:
        runs |= {key: {name: x for name, x in runs[key].items() if name not in redefined} for key in first}
        notes.append(
            f"An earlier relaylab made {len(first):,} of these {len(runs):,} runs"
            f"{', with its own receiver' * (level == 'radio')}. Metrics that it lacked, and those that it defined "
            f"otherwise ({', '.join(redefined)}), rest on the other runs alone."
        )
    return runs, notes


class FirstJournal:
    """Gives the windows of a journal of format 1 the sender and the format that they were stored without.

    A slot's symbols follow from its window's length, its rate from the epoch's record, and the relay's setting from the
    commit that the PR recorded. The numbers here are those of that format, and must not follow today's.
    """

    _COMMIT, _COMMIT_KIND = struct.Struct(">B6xI18xB4x"), 0x14
    _COMMIT_RATES = ("qpsk-1/2", "bpsk-1/2x4")
    _GUARDS, _SLOT_OVERHEAD, _RELAY_OVERHEAD = 64, 160, 288
    _LONE = (("rate", "bpsk-1/2x16"), ("bytes", 32), ("max_cfo", 0.125))

    def __init__(self, role: str, pilots: int) -> None:
        self._kind, self._index, self._pilots = role[:2], role[2:], pilots
        self._soundings = self._source_symbols = 0
        self._settings: dict[int, int] = {}

    def window(self, line: Any, record: Any, samples: Callable[[], Any]) -> Any:
        """None for a line that is no window. ``samples`` reads the line's own."""
        event, slot = line["event"], line.get("slot")
        sounded, self._soundings = self._soundings, self._soundings + 1 if slot == "sounding" else 0
        if event == "collect" and line["answer"]:
            self._take_commit(bytes.fromhex(line["answer"]))
        if event != "listen":
            return None
        if slot in ("sounding", "quiet sounding"):
            senders = {"PR": f"ST{sounded - 1}" if sounded else None, "SR": f"ST{self._index}"}
            return line | {"source": senders.get(self._kind) or f"PT{line['band']}", "holds": {"pilots": self._pilots}}
        if slot == "commit" and self._kind == "PR":
            for rate in map(CODES[_FIRST_CODE].rate_named, self._COMMIT_RATES):
                found = PacketFormat(rate, self._COMMIT.size).receive(samples())
                self._take_commit(found.payload if found else b"")
        holds = dict(self._LONE) if slot == "lone" else self._data_slot(line, record)
        return line | {"holds": holds} if holds else line

    def _take_commit(self, packet: bytes) -> None:
        if len(packet) == self._COMMIT.size and packet[0] == self._COMMIT_KIND:
            _, epoch, setting = self._COMMIT.unpack(packet)
            self._settings = {epoch: setting}

    def _data_slot(self, line: Any, record: Any) -> dict[str, Any] | None:
        side = {"PR": "primaries", "SR": "secondaries"}.get(self._kind)
        if line["slot"] not in ("source", "relay", "own") or not side:
            return None
        if not (rate := record[side][int(self._index)].get("rate")):
            return None
        overhead = self._RELAY_OVERHEAD if line["slot"] == "relay" else self._SLOT_OVERHEAD
        symbols = (line["count"] - self._GUARDS - overhead) // 2
        if line["slot"] == "relay":
            # Without the commit, whose samples may be damaged, the two copies cannot be combined.
            if line["epoch"] not in self._settings:
                return None
            relayed = {"relay_symbols": symbols, "setting": self._settings[line["epoch"]]}
            return {"rate": rate, "symbols": self._source_symbols} | relayed
        self._source_symbols = symbols
        awaits_relay = line["slot"] == "source" and symbols < record["modem"]["symbols"]
        return {"rate": rate, "symbols": symbols} | ({"relay_symbols": 0} if awaits_relay else {})
