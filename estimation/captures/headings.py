"""The headings under which loggers and people write each column of a link table."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice, product

from ...common.text import ReadError
from . import times
from .numbers import tidy
from .sheets import MAX_LINE, open_sheets
from .table import Header, Sheet, Spellings, cells_of, find_header, quote, squeeze

Columns = Mapping[str, str]
"""For a column, the heading that it has in one file, or its place from 1; an empty heading leaves the column out."""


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
        *("lost", "islost", "packetlost", "pktlost", "error", "dropped", "missed"),
        *("crcerror", "crcfail", "crcbad", "timeout", "failed", "loss"),
    ),
    "status": ("status", "crcstatus", "crc", "fcs", "result", "outcome"),
    "snr_linear": ("snrlinear", "sinrlinear", "snrlin", "sinrlin", "linearsnr", "linearsinr"),
    "rssi_mw": ("rssimw", "rssmw", "rxpowermw", "powermw"),
    "loss_db": ("pathlossdb", "pathloss", "lossdb", "pldb"),
    "gain_db": ("pathgaindb", "pathgain", "channelgaindb", "linkgaindb", "gaindb"),
}
SCALES = ("snr_db", "snr_linear", "rssi_dbm", "rssi_mw", "loss_db", "gain_db")
"""The columns that can give a reading, best first."""
_SHORT = {"snr": "snr_db", "rssi": "rssi_dbm", **dict.fromkeys(("time_ms", "time_us", "time_ns"), "time")}
_TOP_LINES = 1000


@contextmanager
def open_table(path: str, max_bytes: int, spellings: Spellings, columns: Columns | None) -> Iterator[Sheet]:
    """A file, or a workbook's first sheet of links. The user's `columns` replace the usual headings."""
    words, headings = {}, {}
    for given, heading in (columns or {}).items():
        name = _SHORT.get(word := given.strip().lower(), word)
        if name not in spellings:
            raise ReadError(f"--column {given} is unknown; the columns are {', '.join(spellings)}")
        if name in ("snr_db", "rssi_dbm"):
            # The user says which column has the readings, and a heading of a known unit says what they are.
            name = next(
                (other for other in SCALES[1:] if squeeze(heading) in spellings[other] and other != "rssi_dbm"), name
            )
        words[name], headings[name] = word, heading.strip()
    places = {name: int(heading) - 1 for name, heading in headings.items() if re.fullmatch(r"[1-9]\d{0,5}", heading)}
    taken = {squeeze(heading) for heading in headings.values()}
    usual = {name: [each for each in choices if each not in taken] for name, choices in spellings.items()}
    best = next((place for place, name in enumerate(SCALES) if headings.get(name)), 0)
    usual |= {name: [] for name in SCALES[:best]}
    usual |= {name: [squeeze(heading)] for name, heading in headings.items()}

    with open_sheets(path, max_bytes) as opened:
        sheets = []
        for name, lines in opened.items():
            top, letters = [], 0
            for line in islice(lines, _TOP_LINES):
                top.append(line)
                if (letters := letters + len(line)) > MAX_LINE:
                    break
            if not name or "".join(top).strip(',\n"'):
                sheets.append(Sheet(path, name, top, lines, _header(top, path, usual, places), chosen=words))
        if not sheets:
            raise ReadError(f"{path} is empty")
        sheet = next((one for one in sheets if one.header and {"tx", "rx"} <= one.header.places.keys()), sheets[0])
        if others := ", ".join(repr(one.name) for one in sheets if one is not sheet):
            sheet.notes.append(f"Only the sheet {sheet.name!r} was read, not {others}.")
        header = sheet.header
        for name, heading in headings.items():
            if heading and (header is None or header.places.get(name, len(header.cells)) >= len(header.cells)):
                has = f"; its headings are {header.listed()}" if header else ", or too few others that are known"
                raise ReadError(f"{path} has no column {quote(heading)} for --column {name}{has}")
        if header and header.line and header.cells[0] == "column 1":
            sheet.notes.append(f"The rows begin on line {header.line + 1}; what is above was left out.")
        yield sheet


def _header(top: list[str], path: str, spellings: Spellings, places: dict[str, int]) -> Header | None:
    """A number is a heading if the header has it, and otherwise a place. Rows begin with a number for their reading."""
    header = find_header(top, path, spellings)
    if (header and places.keys() < header.places.keys()) or not places:
        return header
    bare = None
    if level := next((name for name in (*SCALES, "time") if name in places), None):
        rows = [(n, mark, cells_of(line, mark)) for (n, line), mark in product(enumerate(top), ";\t|, ")]
        rows = [(n, mark, cells) for n, mark, cells in rows if max(places.values()) < len(cells)]
        read = [(mark, len(cells)) for _, mark, cells in rows if re.match(r"[-+.]?\d", tidy(cells[places[level]]))]
        # A title may have a number there too, but hardly the width of most rows.
        usual = max(read[::-1], key=read.count, default=None)
        for number, mark, cells in rows:
            if (mark, len(cells)) == usual and re.match(r"[-+.]?\d|(nan?)?$|-inf", tidy(cells[places[level]])):
                bare = Header(number, mark, [f"column {place + 1}" for place in range(len(cells))], {})
                break
    header = find_header(top[: bare.line] if bare else top, path, {**spellings, **dict.fromkeys(places, ())})
    header = header if header and (header.places or not bare) else bare
    free = header and {name: place for name, place in header.places.items() if place not in places.values()}
    return header and replace(header, places=(free or {}) | places)
