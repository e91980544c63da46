"""A table's times, as seconds or as dates in the usual spellings."""

import re
from dataclasses import dataclass, replace
from datetime import date
from itertools import pairwise

import numpy as np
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
_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_MONTHS = {name[:length]: month for month, name in enumerate(_MONTH_NAMES, 1) for length in (3, 4, 9)}
_FILLER = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*|st|nd|rd|th|of|at|t|[年月日]")
_CLOCK = re.compile(
    r"(?<![\d:])(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d))?(?:[.,](?P<fraction>\d+))?"
    r"(?: ?(?P<half>[ap])\.?m\.?)? ?(?P<utc>z|utc|gmt)?"
    r"(?: ?(?P<sign>[+-])(?P<zone_hour>\d\d?)(?::?(?P<zone_minute>\d\d))?)?(?![\d:])",
    re.ASCII,
)
_COMPACT = re.compile(r"(\d{4})-?(\d\d)-?(\d\d)[t_ ](\d\d)[-.]?(\d\d)[-.]?(\d\d)", re.ASCII)
_EPOCH = date(1970, 1, 1).toordinal()


@dataclass(frozen=True)
class _Moment:
    day_first: int | None
    """Days since 1970, reading 01/02 as the first of February; None if that makes no date."""
    month_first: int | None
    seconds: float
    dated: bool
    zoned: bool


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

    scale = table.per_second or parts_of_a_second(column.heading)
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


def _links(table: Table) -> NDArray[np.intc]:
    return np.array([table.columns[name].codes for name in ("tx", "rx", "band") if name in table.columns])


def _doubt_restarts(table: Table, times: NDArray[np.float64]) -> None:
    """Seconds of the day fall back at midnight, and counters when they wrap."""
    order = np.lexsort(links := _links(table))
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
    rare = squeeze(clock.heading) in _RARER and not table.per_second
    if rare and _has_time_of_day(tidy(days.cells[0])):
        table.columns["time"] = days
        return None
    if not _CLOCK.fullmatch(tidy(clock.cells[0])):
        return days if rare else None
    pairs, codes = np.unique(np.stack([days.codes, clock.codes], axis=1), axis=0, return_inverse=True)
    clock.cells = [f"{days.cells[day]} {clock.cells[time]}" for day, time in pairs.tolist()]
    clock.codes = codes.ravel().astype(np.intc)
    return None


def _has_time_of_day(text: str) -> bool:
    """A number may be seconds since 1970, but not 20240201 or a spreadsheet's 45323."""
    precise = is_number(text) and not re.fullmatch(r"\d{1,8}", text)
    return bool(precise or _CLOCK.search(text) or _COMPACT.match(text))


def _dates(table: Table, texts: dict[str, str]) -> NDArray[np.float64]:
    cells = table.columns["time"].cells
    moments = table.parse("time", lambda cell: _moment(texts[cell]))
    for cell, moment in zip(cells, moments, strict=True):
        if (moment.dated, moment.zoned) != (moments[0].dated, moments[0].zoned):
            what = "a date" if moment.dated != moments[0].dated else "a time zone"
            raise table.error("time", cell, f"and {quote(cells[0])} are ambiguous: only one has {what}; give both one")
    readings = [[moment.day_first for moment in moments], [moment.month_first for moment in moments]]
    possible = [days for days in readings if None not in days]
    if not possible:
        cell = cells[max(days.index(None) for days in readings)]
        raise table.error("time", cell, f"has day and month in another order than an earlier row; {_MEND}")
    if possible[0] != possible[-1]:
        cell = next(cell for cell, one, other in zip(cells, *possible, strict=True) if one != other)
        if len(set(possible[0])) > 1:
            raise table.error("time", cell, f"is ambiguous: is the day or the month first? Please {_MEND}")
        table.notes.append(f"{quote(cell)} was read day first; all rows are on that date, so no interval changes.")
    seconds = np.array(possible[0], np.float64) * _DAY + [moment.seconds for moment in moments]
    seconds = seconds[table.columns["time"].codes]
    if moments[0].dated:
        return seconds
    links = _links(table)
    steps = np.diff(seconds)
    newest_first = np.count_nonzero(steps < 0) > 2 * np.count_nonzero(steps > 0)
    way = -1 if newest_first else 1
    days = _days_passed(links[:, ::way], seconds[::way])[::way]
    seconds = seconds + days * _DAY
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


def _moment(text: str) -> _Moment:
    if len(text) > 100:
        raise ValueError(f"is not a time; {_MEND}")
    if compact := _COMPACT.match(text):
        text = "{}-{}-{} {}:{}:{}".format(*compact.groups()) + text[compact.end() :]
    seconds, zoned = 0.0, False
    if clock := _CLOCK.search(text):
        text = f"{text[: clock.start()]} {text[clock.end() :]}"
        seconds, zoned = _seconds(clock), bool(clock["utc"] or clock["sign"])
        if not text.strip():
            return _Moment(0, 0, seconds, False, zoned)
    day_first, month_first = _days(text)
    if day_first is None and month_first is None:
        raise ValueError(f"is not a time; {_MEND}")
    return _Moment(day_first, month_first, seconds, True, zoned)


def _seconds(clock: re.Match[str]) -> float:
    hour, minute, second = (int(clock[part] or 0) for part in ("hour", "minute", "second"))
    if clock["fraction"] and not clock["second"]:
        # Spreadsheets show a time with a fraction as minutes and seconds alone, and save what they show.
        raise ValueError(f"has lost its hour and date, as it does when a spreadsheet saves it; {_MEND}")
    if minute > 59 or second > 60 or hour > (12 if clock["half"] else 24):
        raise ValueError(f"is not a time of day; {_MEND}")
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] == "p")
    zone = int(clock["zone_hour"] or 0) * 3600 + int(clock["zone_minute"] or 0) * 60
    whole = hour * 3600 + minute * 60 + second + (zone if clock["sign"] == "-" else -zone)
    return whole + float("0." + (clock["fraction"] or "0"))


def _days(text: str) -> tuple[int | None, int | None]:
    """The date read day first and month first; the same twice when its spelling leaves no doubt."""
    words = [word for word in re.findall(r"[0-9]+|[^\W0-9_]+", text) if not _FILLER.fullmatch(word)]
    months = [_MONTHS[word] for word in words if word in _MONTHS]
    digits = [word for word in words if word.isascii() and word.isdigit() and len(word) <= 4]
    if len(words) != 3 or len(months) > 1 or len(digits) + len(months) != 3:
        return None, None
    values = [int(word) for word in digits]
    if len(digits[0]) == 4:
        day = _day(values[0], months[0] if months else values[1], values[-1])
        return day, day
    year = values[-1] + (0 if len(digits[-1]) == 4 else 2000 if values[-1] < 69 else 1900)
    if months or re.search(r"\d\. ?\d+\.", text):  # nobody writes the month first with dots
        day = _day(year, months[0] if months else values[1], values[0])
        return day, day
    return _day(year, values[1], values[0]), _day(year, values[0], values[1])


def _day(year: int, month: int, day: int) -> int | None:
    try:
        return date(year, month, day).toordinal() - _EPOCH
    except ValueError:
        return None
