"""Numbers in a table's cells, with either decimal mark."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Literal

Mark = Literal[".", ","]

MAX_DB = 300.0
_MISSING = {"", "-", "--", "?", "-inf", "\\n"} | {"na", "n/a", "n.a.", "#n/a", "#nv", "nan", "null", "none", "missing"}
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?", re.ASCII)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_DASHES = str.maketrans("−–—‐‑’", "-----'")


def tidy(cell: str) -> str:
    """Lower case and ASCII signs, without the apostrophe or ="…" that keeps a spreadsheet's cell as text."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(_DASHES).replace("\u200b", "").replace("\ufeff", "")
    cell = cell.strip().lower().removeprefix("'")
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def reading(cell: str) -> float:
    """NaN for an empty cell. No level has thousands, so a comma is always the decimal mark."""
    text = tidy(cell)
    if text in _MISSING:
        return math.nan
    if not _PLAIN.fullmatch(text := re.sub(r" ?dbm?$", "", text).replace(",", ".")):
        raise ValueError("is not a number; write one such as 12.5, or leave the cell empty")
    return float(text)


def decibels(cell: str) -> float:
    if abs(value := reading(cell)) > MAX_DB:
        raise ValueError(
            f"is beyond ±{MAX_DB:g} dB; leave the cell empty if there was no reading, or, "
            "if the column is not in dB, give it as --column snr_linear=HEADING"
        )
    return value


def linear_in_db(cell: str) -> float:
    """NaN for 0, which is nothing heard."""
    if "db" in tidy(cell) or not 0 <= (ratio := reading(cell)) < 10 ** (MAX_DB / 10):
        if tidy(cell) in _MISSING:
            return math.nan
        raise ValueError("is no linear power; if the column is in dB, rename it")
    return round(max(10 * math.log10(ratio), -MAX_DB), 6) if ratio else math.nan


def is_number(text: str) -> bool:
    return len(text) < 100 and bool(_PLAIN.fullmatch(text.replace(",", ".")) or _GROUPED.fullmatch(text))


def decimal_mark(texts: Iterable[str], *, grouped: bool) -> Mark | None:
    """The mark that these numbers show. If they may be `grouped` in thousands, 1,234 shows none."""
    marks: set[Mark] = set()
    for text in texts:
        last = max(text.rfind("."), text.rfind(","))
        if last >= 0 and not (grouped and _EITHER.fullmatch(text)):
            repeats = text.count(text[last]) > 1
            marks.add("." if (text[last] == ".") != repeats else ",")
    return marks.pop() if len(marks) == 1 else None


def number(text: str, mark: Mark | None) -> float:
    """Reads tidy text for which `is_number` holds; `mark` settles what 1,234 and 1.234 are."""
    if _EITHER.fullmatch(text):
        if mark is None and "," in text:
            whole = text.replace(",", "")
            raise ValueError(f"is ambiguous; write {text.replace(',', '.')} or {whole}")
        if mark is not None and mark not in text:
            text = text[:-4] + text[-3:]
    elif grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    return float(text.replace(",", "."))
