"""Reads a link capture, telling its format by its content."""

import json
import os
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...common.text import ReadError
from ..links import PER_SAMPLE, plain_cell
from . import times
from .capture import MAX_NAMES, Indices, LinkCapture, Readings, SnrKind, link_numbers
from .headings import CAPTURE_SPELLINGS, SCALES, Columns, open_table
from .levels import LEVELS, check_snrs, lost_rows, noise_under, other_scale, read_levels, strength_note
from .numbers import MAX_DB
from .path_files import holds_paths, read_paths
from .table import Column, Sheet, Table, read_table, squeeze
from .utah import looks_like_matrix, read_utah

MAX_CAPTURE_BYTES = 256 << 20


def read_capture(
    path: str | os.PathLike[str],
    noise_dbm: float = -95,
    *,
    columns: Columns | None = None,
    tx_dbm: float = 0,
    apart: bool | None = None,
    offsets_hz: Sequence[float] = (500e3, 1.5e6),
    symbol_rate: float = 500e3,
) -> LinkCapture:
    """Reads a table of links (CSV or .xlsx), a K7 trace or a Utah matrix, gzipped or not, or paths in an .npz.

    Where the file holds signal strengths, SNR is the strength less `noise_dbm`; losses and paths act on `tx_dbm`.
    `columns` gives the headings that are not recognised, or places from 1, as in {"tx": "node", "snr": "4"}. `apart`
    says whether senders and receivers are numbered apart. Paths are heard on bands at `offsets_hz` from the carrier,
    each `symbol_rate` wide.
    """
    for option, dbm in (("--noise-dbm", noise_dbm), ("--tx-dbm", tx_dbm)):
        if not abs(dbm) <= MAX_DB:
            raise ReadError(f"{option} {dbm} is impossible; give a level in dBm, within ±{MAX_DB:g}")
    name = os.fspath(path)
    if holds_paths(name):
        capture = read_paths(name, tx_dbm, noise_dbm, apart, offsets_hz, symbol_rate)
        return replace(capture, notes=(*capture.notes, *_gaps(capture)))
    with open_table(name, MAX_CAPTURE_BYTES, CAPTURE_SPELLINGS, columns) as sheet:
        if len(sheet.header.places if sheet.header else ()) < 2 and looks_like_matrix(sheet.top):
            capture = read_utah(chain(sheet.top, sheet.rest), name, noise_dbm)
            capture = replace(capture, notes=(*sheet.notes, *capture.notes, strength_note(noise_dbm)))
        elif sheet.header:
            capture = _from_table(_timed_table(sheet), _k7_header(sheet.top), noise_dbm, tx_dbm, apart)
        else:
            raise ReadError(
                f"{name} {'has no header line' if ''.join(sheet.top).strip() else 'is empty'}; a link capture is a "
                "table under time,tx,rx,band,snr_db, a K7 trace or a Utah matrix. --column gives other headings, or "
                "places, as in --column tx=2. IQ as text is two columns of numbers"
            )
    return replace(capture, notes=(*capture.notes, *_gaps(capture)))


def _timed_table(sheet: Sheet) -> Table:
    """Without times, a link's k-th row is in the k-th snapshot."""
    header = sheet.header
    assert header
    scale = next((name for name in SCALES if name in header.places), "snr_db")
    # Garbled packets bear names that make no nodes.
    table = read_table(sheet, ("tx", "rx", scale), MAX_NAMES * (64 if "status" in header.places else 1))
    if "time" not in table.columns:
        _, link, counts = np.unique(times.links_of(table), axis=1, return_inverse=True, return_counts=True)
        turns = np.argsort(np.argsort(link.ravel(), kind="stable")) - (np.cumsum(counts) - counts)[link.ravel()]
        if turns.any() and "time" not in table.chosen and sum(map(bool, header.cells)) > len(header.places):
            raise ReadError(
                f"{sheet.path} repeats links and has no column of times. If one of {header.listed()} is that, give "
                "--column time=HEADING; --column time= takes each link's rows in their order"
            )
        table.columns["time"] = Column("row", [str(turn) for turn in range(counts.max())], turns.astype(np.intc))
        table.notes.append("The file has no times, so each link's rows count as a second apart, from 0.")
    return table


def _k7_header(top: list[str]) -> dict[str, Any] | None:
    first = re.match(r"\s*(\{.*)", "".join(top[:10]))
    try:
        return json.loads(first[1]) if first else None
    except (ValueError, RecursionError):
        return None


def name_in(cell: str) -> str:
    if not (name := plain_cell(cell)):
        raise ValueError("is empty; every row needs one")
    # macOS writes an accent as a letter of its own.
    return unicodedata.normalize("NFC", name)


def _k7_name(cell: str) -> str:
    """pandas writes 11 as 11.0 in a column that has gaps."""
    return plain_cell(cell).removesuffix(".0")


def _from_table(
    table: Table, k7: dict[str, Any] | None, noise_dbm: float, tx_dbm: float, apart: bool | None
) -> LinkCapture:
    notes = table.notes
    time = times.read_times(table, LEVELS)
    lost = lost_rows(table)
    # A gateway's log has packets whose sender it could not read.
    logged = "status" in table.columns
    if logged:
        _forget_garbled_senders(table, lost)
    parsers = dict.fromkeys(("tx", "rx", "band"), name_in if k7 is None else _k7_name)
    if logged:
        parsers["tx"] = lambda cell: name_in(cell) if plain_cell(cell) else ""
    names = {part: table.parse(part, parser) if part in table.columns else [""] for part, parser in parsers.items()}
    table.columns.setdefault("band", Column("band", [""], np.zeros(len(time), np.intc)))
    if names["band"] == [""]:
        names["band"] = ["all"]
        notes.append("No row names a channel, so the capture has one band, 'all'.")
    if apart:
        names |= {end: [name and end + name for name in names[end]] for end in ("tx", "rx")}
    nodes, bands = _ordered(names["tx"] + names["rx"], table, "node"), _ordered(names["band"], table, "band")
    tx, rx, band = (
        _indices(names[part], order)[table.columns[part].codes]
        for part, order in (("tx", nodes), ("rx", nodes), ("band", bands))
    )
    levels, scale = read_levels(table, lost), next(name for name in SCALES if name in table.columns)
    kind = _snr_kind(table) if scale in ("snr_db", "snr_linear") else "strength"
    if scale == "snr_db":
        check_snrs(snr_db := levels["snr_db"], table)
    elif scale == "rssi_dbm":
        snr_db = np.round(levels["rssi_dbm"] - noise_under(levels["rssi_dbm"], table, noise_dbm), 6)
    else:
        snr_db = np.round(other_scale(table, scale, lost, tx_dbm) - noise_dbm * (kind == "strength"), 6)
        notes += [strength_note(noise_dbm)] * (kind == "strength")

    named = (tx >= 0) & (rx >= 0) & (band >= 0)
    kept = named & (tx != rx)
    if unnamed := np.count_nonzero(~named):
        notes.append(
            f"Rows that name no channel or no node (summaries, or unreadable packets) were left out: {unnamed:,}."
        )
    heard_itself = [nodes[node] for node in np.unique(tx[named & ~kept & ~np.isnan(snr_db)]) if nodes[node].isdigit()]
    if heard_itself and apart is None and k7 is None:
        raise ReadError(
            f"{table.path} has readings from {heard_itself[0]} to {heard_itself[0]}. If senders and receivers are "
            "numbered apart, give --apart; if one number is one node, --together leaves such rows out"
        )
    if loops := np.count_nonzero(named & ~kept):
        notes.append(f"Rows from a node to itself were left out: {loops:,}.")
    if np.isnan(snr_db[kept]).all():
        raise ReadError(f"{table.path} has no row with a reading of a link between two nodes")
    mean, std = (levels[name][kept] if name in levels else None for name in ("mean_snr_db", "std_db"))
    mean = None if mean is None or np.isnan(mean).all() else mean
    readings = Readings(time[kept], band[kept], tx[kept], rx[kept], snr_db[kept], mean, std)
    if k7 and isinstance(promised := k7.get("channels"), list) and bands != ("all",):
        lacking = [str(channel) for channel in promised if str(channel) not in bands]
        if lacking:
            notes.append(f"The header lists channels that have no rows: {', '.join(lacking[:32])}.")
    form = "csv" if k7 is None else "k7"
    return LinkCapture(table.path, form, nodes, bands, len(time), kind, tuple(notes), readings)


def _forget_garbled_senders(table: Table, lost: NDArray[np.bool_]) -> None:
    """A packet that failed its check may bear any address, so one seen nowhere else names no node."""
    tx, rx = table.columns["tx"], table.columns["rx"]
    known = {tx.cells[code] for code in np.unique(tx.codes[~lost])}.union(rx.cells)
    tx.blank(~np.array([cell in known for cell in tx.cells])[tx.codes])


def _snr_kind(table: Table) -> SnrKind:
    def per_sample(cell: str) -> bool | None:
        word = squeeze(cell)
        # The last row of a killed writer may end anywhere in this cell.
        if word != "esn0" and not squeeze(PER_SAMPLE).startswith(word):
            raise ValueError(f"is unknown to this version; write {PER_SAMPLE} or es_n0")
        return word != "esn0" if word else None

    kinds = set(table.parse("snr_kind", per_sample)) if "snr_kind" in table.columns else set()
    if kinds >= {True, False}:
        raise ReadError(f"{table.path} mixes {PER_SAMPLE} and es_n0 in snr_kind; convert one to the other")
    return "per_sample" if True in kinds else "es_n0"


def _ordered(names: Iterable[str], table: Table, what: str) -> tuple[str, ...]:
    """Sorted with 2 before 10, so that the order of the rows does not matter."""
    distinct = set(names) - {""}
    if len(distinct) > MAX_NAMES:
        raise ReadError(f"{table.path} names {len(distinct):,} {what}s, over {MAX_NAMES:,}; check its columns")
    ordered = sorted(distinct, key=lambda name: (re.sub(r"\d+", lambda digits: digits[0].zfill(20), name), name))
    seen: dict[str, str] = {}
    for name in ordered:
        plain = re.sub(r"(?<=\d)[.,]0+$|\.$", "", "".join(unicodedata.normalize("NFKC", name).casefold().split()))
        if (twin := seen.setdefault(plain, name)) != name:
            table.notes.append(f"{twin!r} and {name!r} count as two {what}s; if they are one, spell them alike.")
    return tuple(ordered)


def _indices(names: list[str], order: tuple[str, ...]) -> Indices:
    index = {name: place for place, name in enumerate(order)}
    return np.array([index.get(name, -1) for name in names], np.intp)


def _gaps(capture: LinkCapture) -> Iterable[str]:
    readings, nodes = capture._readings, len(capture.nodes)
    heard = ~np.isnan(readings.snr_db)
    links = link_numbers(readings, nodes)
    if capture.snr_kind == "per_sample":
        yield "The SNRs are per sample, not Es/N0."
    if unheard := np.count_nonzero(~heard):
        yield f"Rows without a reading, whose link counts as absent until its next row: {unheard:,}."
    possible = capture._possible_links
    if absent := possible - np.count_nonzero(np.diff(np.sort(links[heard]), prepend=-1)):
        yield f"{absent:,} of {possible:,} links (sender, receiver and band) were never heard and are absent."
    order = np.lexsort((readings.time, links))
    if repeats := np.count_nonzero((np.diff(links[order]) == 0) & (np.diff(readings.time[order]) == 0)):
        yield f"Rows that repeat a link at the same time were averaged with it, in linear terms: {repeats:,}."
    if 30_000 < readings.time.min() < readings.time.max() < min(readings.time.min() + 400, 60_000):
        yield "The times may be a spreadsheet's day numbers. They were read as seconds, which keeps their order."
    instants = len(np.unique(readings.time))
    if instants > len(capture.times):
        yield f"Links were measured in turn, at {instants:,} times. Snapshots made of them: {len(capture.times):,}."
