"""A table's readings as SNRs, without the packets that were lost and the numbers that stand for none."""

import re

import numpy as np
from numpy.typing import NDArray

from ..text import ReadError
from .numbers import decibels, is_number, tidy
from .table import Table, quote, squeeze

Levels = NDArray[np.float64]

LEVELS = ("snr_db", "rssi_dbm", "mean_snr_db", "std_db")
_YES, _NO = {"true", "t", "yes", "y", "1", "wahr", "vrai"}, {"false", "f", "no", "n", "0", "falsch", "faux"}
_ARRIVED = re.compile(r"(crc|fcs|rx)?(ok|good|valid|pass(ed)?|success(ful)?|received|delivered|ack(ed)?)|nocrc")
_LOST = re.compile(r"(crc|fcs|rx)?(bad|err(or)?|fail(ed|ure)?|invalid|lost|timeout|timedout|dropped|missed|noack)")
_STAND_INS = {"rssi_dbm": (0, 127, 128, 255, -127, -128, -200, -255), "snr_db": (99, 127, 128, 255, -99, -127, -128)}
_GAP_DB = {"rssi_dbm": 10, "snr_db": 40}
"""A stand-in lies at least this far beyond every real reading."""
_HIGHEST_DBM = 0
_MOST_OVER_NOISE = 45


def lost_rows(table: Table) -> NDArray[np.bool_]:
    lost = np.zeros(len(table.lines), bool)
    for role in ("received", "lost", "status"):
        if column := table.columns.get(role):
            marks = [_marks_lost(role, cell) for cell in column.cells]
            if None in marks:
                table.notes.append(
                    f"The column {quote(column.heading)} was not used to find lost packets: "
                    f"{quote(column.cells[marks.index(None)].strip())} does not say whether one arrived."
                )
            elif count := np.count_nonzero(marked := np.array(marks)[column.codes]):
                table.notes.append(f"Rows that {quote(column.heading)} marks as lost have no reading: {count:,}.")
                lost |= marked
    return lost


def _marks_lost(role: str, cell: str) -> bool | None:
    word = squeeze(tidy(cell).removesuffix(".0"))
    if not word or _ARRIVED.fullmatch(word):
        return False
    if _LOST.fullmatch(word):
        return True
    if role == "status":  # 0 is success to some and failure to others
        return None
    if is_number(number := tidy(cell)):
        if role == "received":  # perhaps a count of packets
            return not word.strip("0")
        word = number.removesuffix(".0")
    return (word in _YES) == (role == "lost") if word in _YES | _NO else None


def read_levels(table: Table, lost: NDArray[np.bool_]) -> dict[str, Levels]:
    """Each column of decibels, NaN where a row has no reading."""
    levels = {}
    for name in (name for name in LEVELS if name in table.columns):
        table.columns[name].blank(lost)
        levels[name] = table.numbers(name, decibels)
    for name in (name for name in _STAND_INS if name in levels):
        for value in _stand_ins(levels[name], name):
            unheard = levels[name] == value
            if name == "rssi_dbm" and "snr_db" in levels:
                # An SNR beside a strength of none is a reading of its own, unless it is a stand-in too.
                unheard &= levels["snr_db"] == 0
                levels["snr_db"][unheard] = np.nan
            levels[name][unheard] = np.nan
            if count := np.count_nonzero(unheard):
                heading = quote(table.columns[name].heading)
                table.notes.append(f"In {heading}, {value} was taken to stand for no reading. Such rows: {count:,}.")
    return levels


def _stand_ins(values: Levels, name: str) -> list[int]:
    usual = _STAND_INS[name]
    real = values[~np.isin(values, usual) & ~np.isnan(values)]
    low, high = (real.min() - _GAP_DB[name], real.max() + _GAP_DB[name]) if len(real) else (np.inf, -np.inf)
    # On a scale that is not dBm, 0 may well be the weakest reading.
    in_dbm = not len(real) or np.median(real) < _HIGHEST_DBM
    return [value for value in usual if not low < value < high and (value or in_dbm) and (values == value).any()]


def strength_note(noise_dbm: float) -> str:
    return f"The file holds signal strengths, not SNRs; the noise was taken to be {noise_dbm:g} dBm."


def noise_under(strengths: Levels, table: Table, noise_dbm: float) -> float:
    """What to take from the strengths to get SNRs."""
    heard, heading = strengths[~np.isnan(strengths)], quote(table.columns["rssi_dbm"].heading)
    if not len(heard) or np.median(heard) <= _HIGHEST_DBM or noise_dbm > -20:
        table.notes.append(strength_note(noise_dbm))
        return noise_dbm
    what = f"strengths in {heading}, {heard.min():g} to {heard.max():g}, cannot be dBm"
    if np.median(heard) > _MOST_OVER_NOISE:
        raise ReadError(
            f"{table.path}: the {what}; add their minus signs, or give the noise on their own scale as --noise-dbm"
        )
    table.notes.append(
        f"The {what}, and were read as dB over the noise; --noise-dbm gives another noise level on their scale."
    )
    return 0.0


def doubt_snrs(snr_db: Levels, table: Table) -> None:
    heard, heading = snr_db[~np.isnan(snr_db)], table.columns["snr_db"].heading
    if len(heard) and heard.max() < -35:
        table.notes.append(
            f"Every SNR is below -35 dB; if {quote(heading)} holds dBm, give --column {f'rssi={heading}'!r}."
        )
