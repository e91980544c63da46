"""A table's readings as SNRs, without the packets that were lost and the numbers that stand for none."""

import re
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from ...common.text import ReadError
from .headings import SCALES
from .numbers import decibels, is_number, linear_in_db, tidy
from .table import Column, Table, quote, squeeze

Levels = NDArray[np.float64]

LEVELS = ("snr_db", "rssi_dbm", "mean_snr_db", "std_db")
_YES, _NO = {"true", "t", "yes", "y", "1", "wahr", "vrai"}, {"false", "f", "no", "n", "0", "falsch", "faux"}
_ARRIVED = re.compile(r"(crc|fcs|rx)?(ok|good|valid|pass(ed)?|success(ful)?|received|delivered|ack(ed)?)|nocrc")
_LOST = re.compile(r"(crc|fcs|rx)?(bad|err(or)?|fail(ed|ure)?|invalid|lost|timeout|timedout|dropped|missed|noack)")
_STAND_INS = {
    "rssi_dbm": (0, -1, 127, 128, 255, -127, -128, -200, -255),
    "snr_db": (99, 99.9, 127, 128, 255, -99, -99.9, -100, -127, -128, -200, -255),
}
_GAP_DB = {"rssi_dbm": 10, "snr_db": 40}
"""A stand-in lies at least this far beyond every real reading."""
_WEAKEST_GAP_DB = 25
"""LoRa really hears -128 dBm."""
_FAR_STAND_IN = re.compile(r"[+-]?(9{3,}|3276[78]|65535)([.,][09]*)?")
_SURELY_DBM, _HIGHEST_DBM, _IMPOSSIBLE_DBM = -20, 0, 30
_MOST_OVER_NOISE = 45
_TOO_MANY_ZEROS = 8


def lost_rows(table: Table) -> NDArray[np.bool_]:
    lost = np.zeros(len(table.lines), bool)
    for role in ("received", "lost", "status"):
        if column := table.columns.get(role):
            meaning = _flag_meaning(table, column) if role == "status" else role
            marks = [_marks_lost(meaning, cell) for cell in column.cells]
            marked, heading = np.array([bool(mark) for mark in marks])[column.codes], quote(column.heading)
            unclear = quote(column.cells[marks.index(None)].strip()) if None in marks else None
            if marked.all() and all(_LOST.fullmatch(squeeze(cell)) for cell in column.cells):
                raise ReadError(f"{table.path}: {heading} marks every row as lost; --column {role}= ignores it")
            # Words mean what they say, but one odd number shows that the column is no flag.
            if marked.all() or (unclear and (role != "status" or not marked.any())):
                cause = f"{unclear} does not say whether one arrived" if unclear else "it would mark every row"
                table.notes.append(f"The column {heading} was not used to find lost packets: {cause}.")
            elif count := np.count_nonzero(marked):
                table.notes.append(f"Rows that {heading} marks as lost have no reading: {count:,}.")
                if unclear:
                    table.notes.append(f"Rows with other words in {heading}, such as {unclear}, keep their readings.")
                lost |= marked
    return lost


def _flag_meaning(table: Table, column: Column) -> str:
    """A CRC of 1 is good, unless the rows deny it. In any other status, 0 is success to some, failure to others."""
    flags = [tidy(cell).removesuffix(".0") for cell in column.cells]
    if set(flags) - {""} != {"0", "1"}:
        return "status"
    scale = next(table.columns[name] for name in SCALES if name in table.columns)
    zero, levels = (np.array(flags) == "0")[column.codes], np.nan_to_num(_readable(scale), nan=-np.inf)
    denied = zero.mean() > 0.5 and np.median(levels[zero]) >= np.median(levels[~zero])
    if denied or not squeeze(column.heading).startswith(("crc", "fcs")):
        raise ReadError(
            f"{table.path}: {quote(column.heading)} holds 0 and 1. If 1 is a packet that arrived, give --column "
            f"{f'received={column.heading}'!r}; if it is a lost one, {f'lost={column.heading}'!r}; if neither, status="
        )
    return "received"


def _readable(column: Column) -> Levels:
    """Infinite where a cell is no level."""
    values = np.full(len(column.cells), np.inf)
    for code, cell in enumerate(column.cells):
        with suppress(ValueError):
            values[code] = decibels(cell)
    return values[column.codes]


def _marks_lost(role: str, cell: str) -> bool | None:
    word = squeeze(tidy(cell).removesuffix(".0"))
    if not word or _ARRIVED.fullmatch(word):
        return False
    if _LOST.fullmatch(word):
        return True
    if is_number(number := tidy(cell)):
        if role == "status":
            return None
        if role == "received":  # perhaps a count of packets
            return not word.strip("0")
        word = number.removesuffix(".0")
    return (word in _YES) == (role == "lost") if word in _YES | _NO else None


def read_levels(table: Table, lost: NDArray[np.bool_]) -> dict[str, Levels]:
    """Each column of decibels, NaN where a row has no reading."""
    levels: dict[str, Levels] = {}
    for name in (name for name in LEVELS if name in table.columns):
        column = table.columns[name]
        column.blank(lost)
        # Strengths are not needed beside SNRs, and the column may be something else.
        beside_snrs = name == "rssi_dbm" and not np.isnan(levels.get("snr_db", np.nan)).all()
        far = [cell for cell in column.cells if _FAR_STAND_IN.fullmatch(tidy(cell))]
        column.blank(unheard := np.array([cell in far for cell in column.cells])[column.codes])
        if beside_snrs:
            _blank_unreadable(table, levels["snr_db"])
        levels[name] = table.numbers(name, decibels)
        if far and not (beside_snrs and np.isnan(levels[name]).all()):
            _note_stand_in(table, name, far[0].strip(), _drop_snrs(levels, unheard) if beside_snrs else unheard)
    _drop_stand_ins(table, levels, "snr_db")
    if "snr_db" in levels and _gives_no_snrs(levels, table):
        del levels["snr_db"], table.columns["snr_db"]
    elif "snr_db" in levels and not np.nan_to_num(levels.get("rssi_dbm", 1)).any():
        del levels["rssi_dbm"]  # a radio that reports no strengths
    _drop_stand_ins(table, levels, "rssi_dbm")
    _doubt_weakest(table, levels)
    return levels


def _drop_stand_ins(table: Table, levels: dict[str, Levels], name: str) -> None:
    for value in _stand_ins(levels[name], name) if name in levels else ():
        unheard = levels[name] == value
        if name == "rssi_dbm" and "snr_db" in levels:
            unheard = _drop_snrs(levels, unheard)
        levels[name][unheard] = np.nan
        _note_stand_in(table, name, f"{value:g}", unheard)


def _blank_unreadable(table: Table, snrs: Levels) -> None:
    column = table.columns["rssi_dbm"]
    rows = np.isinf(_readable(column))
    if (doubtful := rows & (snrs == 0)).any():
        cell = quote(column.cells[column.codes[doubtful][0]])
        table.notes.append(
            f"In {quote(column.heading)}, {cell} is no strength. SNRs of 0 beside such cells were kept: "
            f"{np.count_nonzero(doubtful):,}."
        )
    column.blank(rows)


def _drop_snrs(levels: dict[str, Levels], no_strength: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """An SNR beside a strength of none is a reading of its own, unless it is a stand-in too. Gives the rows dropped."""
    unheard = no_strength & (levels["snr_db"] == 0)
    levels["snr_db"][unheard] = np.nan
    return unheard


def _gives_no_snrs(levels: dict[str, Levels], table: Table) -> bool:
    """Whether the strengths must serve, since some radios leave their SNRs empty or at 0."""
    snrs = levels["snr_db"][~np.isnan(levels["snr_db"])]
    if not len(snrs):
        return "rssi_dbm" in levels
    if len(snrs) < _TOO_MANY_ZEROS or snrs.any():
        return False
    strengths = levels.get("rssi_dbm", np.empty(0))
    serve = len(np.unique(strengths[strengths < _HIGHEST_DBM])) > 2
    outcome = "so the strengths were read instead" if serve else "as from a radio that measures none"
    table.notes.append(f"Every SNR in {quote(table.columns['snr_db'].heading)} is 0, {outcome}.")
    return serve


def _doubt_weakest(table: Table, levels: dict[str, Levels]) -> None:
    """A usual stand-in that is apart from the other strengths, but not far enough to be sure."""
    if "snr_db" in levels or "rssi_dbm" not in levels:
        return
    weakest = np.unique(levels["rssi_dbm"])[:2]
    usual = weakest[0] in (-100, -110, -120, -127, -128, -200, -255)
    if usual and weakest[-1] - weakest[0] >= _GAP_DB["rssi_dbm"]:
        table.notes.append(
            f"In {quote(table.columns['rssi_dbm'].heading)}, {weakest[0]:g} lies {weakest[1] - weakest[0]:g} dB below "
            "every other strength, and was kept. If it stands for no reading, empty those cells."
        )


def _note_stand_in(table: Table, name: str, value: str, rows: NDArray[np.bool_]) -> None:
    if count := np.count_nonzero(rows):
        heading = quote(table.columns[name].heading)
        table.notes.append(f"In {heading}, {value} was taken to stand for no reading. Such rows: {count:,}.")


def _stand_ins(values: Levels, name: str) -> list[float]:
    usual = [value for value in _STAND_INS[name] if (values == value).any()]
    real = values[~np.isin(values, usual) & ~np.isnan(values)]
    # On a scale that is not dBm, 0 may well be the weakest reading.
    too_high = np.unique(real[real > _IMPOSSIBLE_DBM])
    # One such value may fill most rows, as 100 does in tables of Wi-Fi fingerprints.
    telling = real[real <= _IMPOSSIBLE_DBM] if len(too_high) == 1 and real.min() < _SURELY_DBM else real
    in_dbm = name == "rssi_dbm" and (not len(telling) or np.median(telling) < _HIGHEST_DBM)
    impossible = too_high.tolist() if in_dbm else []
    real = real[~np.isin(real, impossible)]
    low = real.min(initial=np.inf) - max(_GAP_DB[name], _WEAKEST_GAP_DB)
    high = real.max(initial=-np.inf) + _GAP_DB[name]
    return [*(value for value in usual if not low < value < high and (abs(value) > 1 or in_dbm)), *impossible]


def strength_note(noise_dbm: float) -> str:
    return f"The file holds signal strengths, not SNRs; the noise was taken to be {noise_dbm:g} dBm."


def noise_under(strengths: Levels, table: Table, noise_dbm: float) -> float:
    """What to take from the strengths to get SNRs."""
    heard, heading = strengths[~np.isnan(strengths)], quote(table.columns["rssi_dbm"].heading)
    if not len(heard) or np.median(heard) <= _HIGHEST_DBM or noise_dbm > _SURELY_DBM:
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


def check_snrs(snr_db: Levels, table: Table) -> None:
    heard, heading = snr_db[~np.isnan(snr_db)], table.columns["snr_db"].heading
    if len(heard) and heard.max() < -35:
        table.notes.append(
            f"Every SNR is below -35 dB; if {quote(heading)} holds dBm, give --column {f'rssi={heading}'!r}."
        )
    in_db = "db" in squeeze(heading) or table.chosen.get("snr_db") == "snr_db"
    if len(heard) and heard.min() >= 0 and heard.max() > 100 and not in_db:
        raise ReadError(
            f"{table.path}: {quote(heading)} reaches {heard.max():g} and is never negative, so it may be linear. "
            f"If so, give --column {f'snr_linear={heading}'!r}; if it is in dB, {f'snr_db={heading}'!r}"
        )


def other_scale(table: Table, name: str, lost: NDArray[np.bool_], tx_dbm: float) -> Levels:
    """A column of linear SNRs in dB; or one of milliwatts, losses or gains as strengths in dBm."""
    table.columns[name].blank(lost)
    heading = quote(table.columns[name].heading)
    if name in ("snr_linear", "rssi_mw"):
        table.notes.append(f"{heading} was read as linear powers, and turned into dB.")
        return table.numbers(name, linear_in_db)
    column = table.columns[name]
    if far := [cell for cell in column.cells if _FAR_STAND_IN.fullmatch(tidy(cell))]:
        _note_stand_in(table, name, far[0].strip(), unheard := np.isin(column.cells, far)[column.codes])
        column.blank(unheard)
    kind, other, sign = ("losses", "gain_db", -1) if name == "loss_db" else ("gains", "loss_db", 1)
    gains = sign * table.numbers(name, decibels)
    if np.count_nonzero(gains > 0) > np.count_nonzero(gains < 0):
        raise ReadError(f"{table.path}: as path {kind} in dB, {heading} would amplify; give --column {other}=HEADING")
    table.notes.append(f"{heading} was read as path {kind} in dB, with {tx_dbm:g} dBm sent (--tx-dbm).")
    return np.where(gains == 0, np.nan, tx_dbm + gains)
