"""The headings under which loggers and people write each column of a link table."""

from collections.abc import Mapping
from dataclasses import replace

from ...common.text import ReadError
from . import times
from .table import Header, Spellings, find_header, quote, squeeze
from .workbook import table_text

Columns = Mapping[str, str]
"""For a column, the heading that it has in one file; an empty heading leaves the column out."""


def _with_ids(*words: str) -> tuple[str, ...]:
    return tuple(word + end for end in ("", "id", "node", "name", "mac", "addr", "address") for word in words)


LINK_SPELLINGS = times.SPELLINGS | {
    "tx": (
        *_with_ids("tx", "transmitter", "sender", "src", "source", "from"),
        *("nodemac", "deveui", "devaddr", "wlanta", "wlansa", "wpansrc16", "wpansrc64"),
    ),
    "rx": (*_with_ids("rx", "receiver", "dst", "destination", "to", "dest", "gateway"), "gatewayeui", "gweui", "gwid"),
    "band": (
        *("band", "channel", "frequency", "freq", "chan", "ch", "channelid", "channelindex", "wlanradiochannel"),
        *(word + unit for word in ("frequency", "freq") for unit in ("hz", "khz", "mhz", "ghz")),
    ),
}
CAPTURE_SPELLINGS = LINK_SPELLINGS | {
    "snr_db": ("snrdb", "snr", "rxsnr", "lsnr", "lorasnr", "sinr", "sinrdb", "esn0", "esn0db", "wlanradiosnr"),
    "rssi_dbm": (
        *("rssidbm", "rssi", "meanrssi", "avgrssi", "rssidb", "rxrssi", "rss", "rssdbm", "rxpower", "rxpowerdbm"),
        *("signaldbm", "signalstrength", "signalstrengthdbm", "wlanradiosignaldbm", "radiotapdbmantsignal", "signal"),
    ),
    "mean_snr_db": ("meansnrdb", "meansnr"),
    "std_db": ("stddb", "std"),
    "snr_kind": ("snrkind",),
    "received": ("received", "success", "delivered", "crcok", "crcvalid", "fcsok", "rxok", "ok", "valid", "pdr", "prr"),
    "lost": (
        "lost",
        "islost",
        "packetlost",
        "pktlost",
        "error",
        "dropped",
        "missed",
        "crcerror",
        "crcfail",
        "crcbad",
        "timeout",
        "failed",
        "loss",
    ),
    "status": ("status", "crcstatus", "crc", "result", "outcome"),
}
_SHORT = {"snr": "snr_db", "rssi": "rssi_dbm"}


def open_table(
    data: bytes, path: str, spellings: Spellings, columns: Columns | None
) -> tuple[str, Header | None, list[str]]:
    """The text of a file or workbook, its header, and notes. The user's `columns` replace the usual headings."""
    chosen, per_second = {}, None
    for role, heading in (columns or {}).items():
        name = _SHORT.get(role.strip().lower(), role.strip().lower())
        if name in ("time_ms", "time_us", "time_ns"):
            name, per_second = "time", times.parts_of_a_second(name)
        if name not in spellings:
            raise ReadError(f"--column {role} is unknown; the columns are {', '.join(spellings)}")
        chosen[name] = heading
    taken = {squeeze(heading) for heading in chosen.values()}
    usual = {name: [each for each in choices if each not in taken] for name, choices in spellings.items()}
    if chosen.get("rssi_dbm") and "snr_db" not in chosen:
        usual["snr_db"] = []
    spellings = usual | {name: [squeeze(heading)] * bool(heading) for name, heading in chosen.items()}

    def names_links(text: str) -> bool:
        header = find_header(text, path, spellings)
        return header is not None and {"tx", "rx"} <= header.places.keys()

    text, notes = table_text(data, path, names_links)
    header = find_header(text, path, spellings)
    for name, heading in chosen.items():
        if heading and (header is None or name not in header.places):
            has = f"; its headings are {header.listed()}" if header else ", or too few others that are known"
            raise ReadError(f"{path} has no column {quote(heading)} for --column {name}{has}")
    if header and chosen.get("time") and per_second is None:
        per_second = times.parts_of_a_second(header.cells[header.places["time"]])
    return text, header and replace(header, per_second=per_second), notes
