"""The matrices of the University of Utah's radio tomography traces: a row of strengths, then milliseconds."""

import re
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from ...common.text import ReadError
from .capture import LinkCapture, Readings
from .numbers import MAX_DB
from .table import quote

_MISSING = 127
_PUBLISHED_NODES = {720: 10}
_SEPARATORS = str.maketrans(',;\t"', "    ")
_FEWEST_COLUMNS = 7  # three nodes on one channel


def looks_like_matrix(top: list[str]) -> bool:
    first = next((line for line in top if line.strip() and not line.startswith("#")), "")
    cells = first.translate(_SEPARATORS).split()
    return len(cells) >= _FEWEST_COLUMNS and all(re.fullmatch(r"[-+]?[0-9][0-9.e+-]*", cell) for cell in cells)


def read_utah(lines: Iterable[str], path: str, noise_dbm: float) -> LinkCapture:
    notes: list[str] = []
    matrix = _matrix(lines, path, notes)
    strengths = np.where(matrix[:, :-1] == _MISSING, np.nan, matrix[:, :-1])
    if np.isnan(strengths).all():
        raise ReadError(f"{path} holds no strengths: every one is {_MISSING}, which means missing")
    nodes = _PUBLISHED_NODES.get(strengths.shape[1]) or _count_nodes(strengths, path, notes)
    row, column = np.nonzero(~np.isnan(strengths))
    band, tx, rx = _layout(column, nodes)
    readings = Readings(matrix[row, -1] / 1000, band, tx, rx, strengths[row, column] - noise_dbm)
    if missing := strengths.size - len(row):
        notes.append(f"{missing:,} of {strengths.size:,} strengths are missing ({_MISSING}).")
    bands = strengths.shape[1] // (nodes * (nodes - 1))
    node_names, band_names = tuple(map(str, range(nodes))), tuple(map(str, range(bands)))
    return LinkCapture(path, "utah", node_names, band_names, len(matrix), "strength", tuple(notes), readings)


def _layout(column: NDArray[np.intp], nodes: int) -> tuple[NDArray[np.intp], NDArray[np.intp], NDArray[np.intp]]:
    """Channel, sender and receiver: the columns run through them in that order, skipping tx = rx."""
    band, link = np.divmod(column, nodes * (nodes - 1))
    tx, other = np.divmod(link, nodes - 1)
    return band, tx, other + (other >= tx)


def _matrix(lines: Iterable[str], path: str, notes: list[str]) -> NDArray[np.float64]:
    rows: list[NDArray[np.float64]] = []
    for number, line in enumerate(lines, 1):
        cells = line.translate(_SEPARATORS).split()
        if not cells or line.startswith("#"):
            continue
        if rows and len(cells) != len(rows[0]):
            if len(cells) < len(rows[0]) and not line.endswith("\n"):
                notes.append(f"Line {number} is cut short and was left out.")
                break
            raise ReadError(
                f"{path}, line {number}: {len(cells)} numbers where the first row has {len(rows[0])}; "
                f"write {_MISSING} for a missing strength"
            )
        try:
            row = np.array(cells, np.float64)
        except ValueError as error:
            raise ReadError(f"{path}, line {number}: {str(error)[:80]}; a matrix holds numbers alone") from None
        if (wrong := ~(np.abs(row) <= np.r_[np.full(len(row) - 1, MAX_DB), 1e15])).any():
            cell = quote(cells[wrong.argmax()])
            raise ReadError(f"{path}, line {number}: {cell} is neither a strength in dBm nor a time in ms")
        rows.append(row)
    return np.array(rows)


def _count_nodes(strengths: NDArray[np.float64], path: str, notes: list[str]) -> int:
    """The file does not say how its columns divide. The right way gives a link much the same strength both ways."""
    width = strengths.shape[1]
    heard = np.count_nonzero(~np.isnan(strengths), axis=0)
    means = np.nansum(strengths, axis=0) / np.where(heard, heard, np.nan)
    mismatch = {}
    for nodes in range(3, int(width**0.5) + 2):
        if width % (nodes * (nodes - 1)) == 0:
            band, tx, rx = _layout(np.arange(width), nodes)
            gaps = np.abs(means - means[(band * nodes + rx) * (nodes - 1) + tx - (tx > rx)])
            if not np.isnan(gaps).all():
                mismatch[nodes] = float(np.nanmean(gaps))
    ranked = sorted(mismatch, key=mismatch.__getitem__)
    unclear = len(ranked) > 1 and mismatch[ranked[0]] >= 0.6 * mismatch[ranked[1]]
    if not ranked or unclear or np.nanmedian(means) >= 0:
        raise ReadError(
            f"{path} has no header, and its {width + 1} columns are not clearly channels × nodes × (nodes − 1) "
            "strengths in dBm and a time; save it as CSV under the header time,tx,rx,band,snr_db"
        )
    notes.append(f"The columns were read as links among {ranked[0]} nodes, which makes them most reciprocal.")
    return ranked[0]
