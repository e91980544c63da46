"""A table's times, as seconds or as dates in the usual spellings."""

import re
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime, time
from itertools import pairwise

import numpy as np
from dateutil import parser
from numpy.typing import NDArray

from .numbers import Mark, decimal_mark, is_number, number, tidy
from .table import Column, Table, quote, squeeze

_COUNTS = ("seq", "seqno", "seqnum", "sequence", "sequencenumber", "packet", "packetid", "frame", "fcnt", "counter")
_DAY = 86400
_USUAL = (
    *("time", "times", "timesec", "timeseconds", "timems", "timeutc", "timestamp", "datetime", "t"),
    *("utc", "utctime", "localtime", "timeofday"),
)
_RARER = (
    *("utctimestamp", "timestamputc", "unixtime", "epochtime", "ts", "seconds"),
    *("timestamps", "timestampms", "timeus", "timestampus", "timens", "timestampns", "elapsed", "elapseds"),
    *("rxtime", "receivedat", "frametimeepoch", "frametimerelative"),
)
"""A date outranks these only if it has the time of day."""
SPELLINGS = {"time": (*_USUAL, *_RARER, "date", *_COUNTS), "date": ("date",)}
_PER_SECOND = {
    **dict.fromkeys(("h", "hr", "hours"), 1 / 3600),
    **dict.fromkeys(("min", "mins", "minutes"), 1 / 60),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 1e3),
    **dict.fromkeys(("us", "μs", "usec", "micros", "microseconds"), 1e6),
    **dict.fromkeys(("ns", "nsec", "nanos", "nanoseconds"), 1e9),
}

_MEND = "write seconds, or ISO 8601 such as 2024-02-01T13:05:00"
_CLOCK = re.compile(r"(?<![\d:])\d\d?:\d\d(:\d\d)?([.,]\d+)?( ?[ap]\.?m\.?)? ?(z|utc|gmt)? ?([+-][\d:]+)?(?![\d:])")
_COMPACT = re.compile(r"^(\d{4})[-:]?(\d\d)[-:]?(\d\d)[t_ ](\d\d)[-.:]?(\d\d)[-.:]?(\d\d)", re.ASCII)
_ISO = re.compile(r"\d{4}-\d\d-\d\d[t ][0-2]\d:\d\d:[0-5]\d(\.\d+)?(z|[+-]\d\d:\d\d)?", re.ASCII)
_YEAR_LAST = re.compile(r"(?<![\d:])(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?![\d:])", re.ASCII)
_UNDATED = datetime(1600, 1, 1)


def read_times(table: Table, levels: tuple[str, ...] = ()) -> NDArray[np.float64]:
    """Seconds for each row; dates count from 1970, in UTC unless they name a zone.

    The columns in `levels` help to tell which decimal mark the file uses.
    """
    days = _join_date(table)
    column = table.columns["time"]
    texts = {cell: re.sub(r"(?<=\d) ?(s|sec)$", "", tidy(cell)) for cell in column.cells}
    numeric = is_number(texts[column.cells[0]])
    for cell, text in texts.items():
        if not text:
            raise table.error("time", cell, f"is empty; {_MEND}")
        if is_number(text) != numeric and numeric:
            raise table.error("time", cell, "is not a number of seconds, as the first row's time is")
    if not numeric:
        return _dates(table, texts)
    if squeeze(column.heading) in _COUNTS:
        table.notes.append(f"The file has no times, so each step of {quote(column.heading)} counts as a second.")
    others = (tidy(cell) for name in levels if name in table.columns for cell in table.columns[name].cells)
    mark: Mark | None = (
        decimal_mark(texts.values(), grouped=True)
        or decimal_mark((text for text in others if is_number(text)), grouped=False)
        or ("," if table.separator == ";" and not any("." in text for text in texts.values()) else None)
    )

    def seconds(cell: str) -> float:
        value = number(texts[cell], mark)
        if abs(value) > 1e12 * scale:
            raise ValueError("is too large for seconds; if it is in milliseconds, give --column time_ms=HEADING")
        return value / scale

    said = table.chosen.get("time", "time")
    scale = parts_of_a_second(column.heading if said == "time" else said)
    times = table.numbers("time", seconds)
    if days:
        times = _on_their_days(table, days, times)
    _doubt_restarts(table, times)
    return times


def _on_their_days(table: Table, days: Column, times: NDArray[np.float64]) -> NDArray[np.float64]:
    """Seconds that start again with each date count from that date."""
    spans = sorted((times[rows].min(), times[rows].max()) for rows in _rows_by_cell(days))
    if times.max() > _DAY or all(one[1] < other[0] for one, other in pairwise(spans)):
        return times
    starts = read_times(replace(table, columns=table.columns | {"time": days}))
    table.notes.append(f"{quote(table.columns['time'].heading)} was taken to count from each {quote(days.heading)}.")
    return times + starts * (_DAY if is_number(tidy(days.cells[0])) else 1)


def _rows_by_cell(column: Column) -> list[NDArray[np.intp]]:
    return np.split(np.argsort(column.codes), np.cumsum(np.bincount(column.codes))[:-1])


def links_of(table: Table) -> NDArray[np.intc]:
    return np.array([table.columns[name].codes for name in ("tx", "rx", "band") if name in table.columns])


def _doubt_restarts(table: Table, times: NDArray[np.float64]) -> None:
    """Seconds of the day fall back at midnight, and counters when they wrap."""
    order = np.lexsort(links := links_of(table))
    steps = np.where(np.diff(links[:, order]).any(axis=0), 0, np.diff(times[order]))
    falls = steps < -np.ptp(times) / 2
    if falls.any() and np.count_nonzero(steps > 0) > 3 * np.count_nonzero(steps < 0):
        heading, line = quote(table.columns["time"].heading), table.lines[order[1:][falls]].min()
        table.notes.append(
            f"A link's {heading} falls back on line {line}, and the rows were sorted by it. "
            "If it starts again there, as at midnight, make it count on."
        )


def parts_of_a_second(heading: str) -> float:
    """By the unit at the end of a heading, as in time_ms, elapsedMs and t (µs)."""
    words = re.findall(r"[^\W_]+", tidy(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", heading)))
    unit = re.sub(r"^time(stamp)?", "", words[-1]) if words else ""
    return _PER_SECOND.get(unit, 1)


def _join_date(table: Table) -> Column | None:
    """A date in one column and the time of day in another become one cell. Gives dates that seconds may count from."""
    days, clock = table.columns.pop("date", None), table.columns["time"]
    if days is None or days.heading == clock.heading:
        return None
    rare = squeeze(clock.heading) in _RARER and "time" not in table.chosen
    if rare and _has_time_of_day(tidy(days.cells[0])):
        table.columns["time"] = days
        return None
    if not _CLOCK.fullmatch(tidy(clock.cells[0])):
        return days if rare else None
    pairs, codes = np.unique(np.stack([days.codes, clock.codes], axis=1), axis=0, return_inverse=True)
    clock.cells = [f"{days.cells[day]} {clock.cells[hour]}" for day, hour in pairs.tolist()]
    clock.codes = codes.ravel().astype(np.intc)
    return None


def _has_time_of_day(text: str) -> bool:
    """A number may be seconds since 1970, but not 20240201 or a spreadsheet's 45323."""
    precise = is_number(text) and not re.fullmatch(r"\d{1,8}", text)
    return bool(precise or _CLOCK.search(text) or _COMPACT.match(text))


def _dates(table: Table, texts: dict[str, str]) -> NDArray[np.float64]:
    cells = table.columns["time"].cells
    texts = {cell: _COMPACT.sub(r"\1-\2-\3 \4:\5:\6", text) for cell, text in texts.items()}
    day_first = _is_day_first(table, texts)
    moments = table.parse("time", lambda cell: _moment(texts[cell], day_first))
    kinds = [(moment.year != _UNDATED.year, moment.tzinfo is not None) for moment in moments]
    for cell, kind in zip(cells, kinds, strict=True):
        if kind != kinds[0]:
            what = "a date" if kind[0] != kinds[0][0] else "a time zone"
            raise table.error("time", cell, f"and {quote(cells[0])} are ambiguous: only one has {what}; give both one")
    zero = (datetime(1970, 1, 1) if kinds[0][0] else _UNDATED).replace(tzinfo=UTC if kinds[0][1] else None)
    seconds = np.array([(moment - zero).total_seconds() for moment in moments])[table.columns["time"].codes]
    if kinds[0][0]:
        return seconds
    links = links_of(table)
    steps = np.diff(seconds)
    newest_first = np.count_nonzero(steps < 0) > 2 * np.count_nonzero(steps > 0)
    way = -1 if newest_first else 1
    days = _days_passed(links[:, ::way], seconds[::way])[::way]
    seconds = np.add(seconds, days * _DAY, dtype=np.float64)
    if days.any():
        table.notes.append(f"The times of day were taken to pass midnight, so that they lie on {days.max() + 1} days.")
    order = np.lexsort(links)
    if ((way * np.diff(seconds[order]) < -3600) & ~np.diff(links[:, order]).any(axis=0)).any():
        table.notes.append("A link's times of day step back by hours. If a night lies between them, add their dates.")
    return seconds


def _midnights(steps: NDArray[np.float64]) -> NDArray[np.int64]:
    """A step forward of nearly a whole day is a row that was written a moment late."""
    return np.cumsum((steps < -_DAY / 2).astype(np.int64) - (steps > _DAY - 600))


def _days_passed(links: NDArray[np.intc], seconds: NDArray[np.float64]) -> NDArray[np.int64]:
    """Midnight shows as a step back of over half a day. The rows may be in order of time, or of link and then time."""
    late = seconds > _DAY / 2
    if np.all(np.abs(seconds - late * _DAY) < _DAY / 16) and late.any():
        return (~late).astype(np.int64)  # all are close to one midnight, in whatever order
    in_file = _midnights(np.diff(seconds, prepend=seconds[0])).clip(min=0)
    if not in_file.any():
        return in_file
    order = np.lexsort(links)
    first = np.r_[True, np.diff(links[:, order]).any(axis=0)]
    passed = _midnights(seconds[order] - np.where(first, seconds[0], np.roll(seconds[order], 1)))
    in_link = np.empty_like(in_file)
    in_link[order] = (passed - np.r_[0, passed[:-1]][first][np.cumsum(first) - 1]).clip(min=0)
    return in_file if in_link.max() == in_file.max() else in_link


def _is_day_first(table: Table, texts: dict[str, str]) -> bool:
    """One order holds for the whole column. Nobody writes the month first with dots."""
    dates = {cell: found for cell, text in texts.items() if (found := _YEAR_LAST.search(text))}
    days = [cell for cell, found in dates.items() if int(found[1]) > 12 or found[2] == "."]
    months = [cell for cell, found in dates.items() if int(found[3]) > 12]
    if days and months:
        cell = max(days[0], months[0], key=list(texts).index)
        raise table.error("time", cell, f"has day and month in another order than an earlier row; {_MEND}")
    if not days and not months and (open_ := [cell for cell, found in dates.items() if int(found[1]) != int(found[3])]):
        if len({found[0] for found in dates.values()}) > 1:
            raise table.error("time", open_[0], f"is ambiguous: is the day or the month first? Please {_MEND}")
        table.notes.append(f"{quote(open_[0])} was read day first; all rows are on that date, so no interval changes.")
    return not months


def _moment(text: str, day_first: bool) -> datetime:
    if re.search(r"(?<![\d:])\d\d?:\d\d[.,]\d", text):
        # Spreadsheets show a time with a fraction as minutes and seconds alone, and save what they show.
        raise ValueError(f"has lost its hour and date, as it does when a spreadsheet saves it; {_MEND}")
    with suppress(ValueError, OverflowError, ArithmeticError):
        if _ISO.fullmatch(text):  # fifty times as fast
            return datetime.fromisoformat(text.upper())
        # To dateutil, GMT+2 lies west of Greenwich.
        plain = re.sub(r"(utc|gmt)(?=[+-])", "", text[:100]).upper()
        moment = parser.parse(
            plain, default=_UNDATED, dayfirst=day_first and bool(_YEAR_LAST.search(text)), tzinfos=_zone
        )
        # dateutil would take 10-00-15 for a zone, and 2024-02 for a day.
        whole = _CLOCK.search(text) or (moment.time() == time() and len(re.findall(r"\d+|[a-z]+", text)) > 2)
        dated = moment.year != _UNDATED.year and whole and not is_number(text) and len(text) < 100
        if (dated or _CLOCK.fullmatch(text)) and (moment.utcoffset() is None or _CLOCK.search(text)):
            return moment
    raise ValueError(f"is not a time; {_MEND}")


def _zone(name: str | None, offset: int | None) -> int | None:
    if name and offset is None:
        raise ValueError("one name stands for several zones")
    return offset
