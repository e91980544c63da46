"""IQ written out as text: columns of I and Q, or complex numbers such as 1-2j and 1-2i."""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import IO

import numpy as np
from numpy.typing import NDArray

from ...common.text import encoding_of
from .datatypes import Datatype, RecordingError
from .recording import Layout
from .source import HEAD_BYTES, Source

MAX_TEXT_BYTES = 1 << 30
_PIECE = 1 << 20
_COMMENT = re.compile(r"^[ \t]*(?:#(?!N/A|NV\b|[A-Z/0]+[!?](?! +[^\W\d]))|%|//|sep=).*", re.MULTILINE)
_SPACED_SIGN = re.compile(r"(?<=[\d.]) *([+-]) *(?=[\d.]+(?:[eE][+-]?\d+)?[ij]\b)")
_BLANKED = str.maketrans(dict.fromkeys(",;|\t\"'()[]\ufeff", " ") | {"−": "-"})
_HEADINGS = (("i", "q"), ("re", "im"), ("real", "imag"), ("real", "imaginary"), ("inphase", "quadrature"))
_QUANTITY = re.compile(r"\b(mag|ang|deg|phase|amplitude|freq|power|level|time|volt|tx|rx|src|dst|snr|rssi)", re.I)
_FLOATS = Datatype(True, "f", 4)


@dataclass(frozen=True)
class _Shape:
    """How the numbers stand in the text."""

    decimal_comma: bool
    is_complex: bool
    above: int = 0
    """Lines before the samples."""
    columns: int = 0
    """In each line; 0 if all the samples share one."""
    used: tuple[int, ...] = (0,)

    def rows(self, text: str) -> NDArray[np.float64] | NDArray[np.complex128] | None:
        text = _COMMENT.sub("", text) if any(mark in text for mark in ("#", "%", "//", "sep=")) else text
        text = (re.sub(r"(?<=\d),(?=\d)", ".", text) if self.decimal_comma else text).translate(_BLANKED)
        if self.is_complex:
            text = re.sub(r"i\b", "j", _SPACED_SIGN.sub(r"\1", text.replace("+-", "-")))
        if not text.strip():
            return np.empty((0, self.columns))
        try:
            return np.loadtxt(io.StringIO(text), complex if self.is_complex else float, comments=None, ndmin=2)
        except ValueError:
            return None


def _head_text(source: Source) -> str:
    """Empty unless the file is text."""
    encoding = encoding_of(source.head)
    text = io.TextIOWrapper(io.BytesIO(source.head), encoding, "ignore").read() if encoding else ""
    return "" if re.search(r"[\0-\x08\x0b\x0e-\x19\x1b-\x1f\x7f]", text) else text.lstrip("\ufeff")


def is_text(source: Source) -> bool:
    """Weak samples about a DC offset may all be letters, but not with line ends and no other control codes."""
    return bool(re.search(r"\w\W*\n", _head_text(source)))


def is_iq_text(source: Source) -> bool:
    return _shape(source) is not None


def _shape(source: Source) -> _Shape | None:
    lines = _head_text(source).split("\n")
    if len(source.head) == HEAD_BYTES:
        # The last line is cut. It is needed only if all the samples share it.
        lines[-1] = re.sub(r"\s*[+-]?\s*[^\s,;]*\Z", "", lines[-1]) if len(lines[-1]) > HEAD_BYTES // 8 else ""
    written = [line for line in lines if _COMMENT.sub("", line).strip()]
    if not written or not re.search(r"\d[ij)\"]*[,;\s]", "\n".join(lines)):
        return None
    last = written[-1].strip()
    parted = r'[;\t|]|","' + r"|\d +-?\d" * (last.count(",") <= 4)
    comma = "." not in last and any(re.search(r"\d,\d", line) and re.search(parted, line) for line in written[-50:])
    shape = _Shape(comma, bool(re.search(r"\d\.?[ij]\b", last)))
    parsed = {
        place: row[0] for place, line in enumerate(lines[:200]) if (row := shape.rows(line)) is not None and len(row)
    }
    # pandas numbers the columns that have no names.
    if len(written) > 1 and re.fullmatch(
        r"[,;]0([,;]1)?" + "|0([,;]1)?" * bool(re.search("[.j]", written[1])), lines[0]
    ):
        lines[0] = re.sub("1", "Q", re.sub("0", "I", lines[0]))
        parsed.pop(0, None)
    if not parsed or sum(map(bool, map(str.strip, lines[: min(parsed)]))) > max(len(lines) - min(parsed), 2):
        return None
    columns = len(parsed[min(parsed)])
    rows = np.array([row for row in parsed.values() if len(row) == columns])
    heading = next((line for line in lines[: min(parsed)][::-1] if re.search(r"\w", line)), "")
    used = _complex_columns(rows) if shape.is_complex else _real_columns(rows, heading)
    shape = replace(shape, above=min(parsed))
    if used is None and (shape.is_complex or np.mean((np.real(rows) > 0) & (rows != 127)) > 0.2):
        return shape  # A row of a Utah matrix holds strengths, which are negative or 127.
    return replace(shape, columns=columns, used=used) if used else None


def _complex_columns(rows: NDArray[np.complex128]) -> tuple[int, ...] | None:
    """Not those of real numbers, such as times. None if the samples share a line."""
    if len(rows) == 1 or (len(rows) == 2 and rows.shape[1] > 4):
        return None
    return tuple(np.flatnonzero(rows.imag.any(axis=0)).tolist()) or (rows.shape[1] - 1,)


def _real_columns(rows: NDArray[np.float64], heading: str) -> tuple[int, ...] | None:
    """The places of I and Q, for each channel. None if the samples share a line, and none if the table is no IQ."""
    count, cells = rows.shape[1], re.split(r"[,;\t|]" if re.search(r"[,;\t|]", heading) else r"\s+", heading)
    names = [name for cell in cells if (name := re.sub(r"\(.*\)|\[.*\]|[\W_]", "", cell.lower()))]
    names = [re.sub(r"data|samples?|part", "", name) or name for name in names]
    if used := _named_columns([""] * (count - len(names) == 1) + names):
        return used if max(used) < count else ()
    worded = re.search(r"[,;\t|]", heading) and not _COMMENT.match(heading) and all(name[0] > "9" for name in names)
    if (worded and len(names) > 1) or len(_QUANTITY.findall(heading)) > 1 - (len(names) == count == 1):
        return ()
    if len(rows) <= 2 and count > 4:
        return None
    steps = np.diff(rows[:, 0])
    counted = bool(steps.any() and steps.min() >= 0)
    return {1: (0,), 2: (0, 1), 3: (1, 2) * counted, 4: (0, 1, 2, 3) * (not counted)}.get(count, ())


def _named_columns(names: list[str]) -> tuple[int, ...]:
    """Under headings such as I,Q or I0,Q0,I1,Q1 or rx_re,rx_im."""
    plain = next((pair for pair in _HEADINGS if set(pair) <= set(names)), None)
    names = [name if not plain or name in plain else "" for name in names]
    pairs = {}
    for place, name in enumerate(names):
        partners = [q + name.removeprefix(i) for i, q in _HEADINGS if name.startswith(i)]
        partners += [name.removesuffix(i) + q for i, q in _HEADINGS if name.endswith(i)]
        # Some loggers give each channel the same two headings.
        if free := [other for other, each in enumerate(names) if each in partners and other not in pairs.values()]:
            pairs[place] = free[0]
    return tuple(place for pair in pairs.items() for place in pair)


def text_layout(source: Source, given: Datatype | None) -> Layout:
    shape = _shape(source)
    assert shape
    if source.size() > MAX_TEXT_BYTES:
        raise RecordingError(
            f"{source.path} is over {MAX_TEXT_BYTES >> 30} GiB, the limit for IQ as text; "
            "save it as raw IQ, which may be of any size"
        )
    file, low, high, whole = source.scratch(), 0.0, 0.0, not shape.is_complex
    for numbers in _numbers(source, shape):
        with np.errstate(over="ignore"):
            file.write(numbers.astype("<c8" if shape.is_complex else "<f4").tobytes())
        if whole := whole and np.array_equal(numbers, numbers.round()):
            low, high = min(low, float(numbers.real.min(initial=0))), max(high, float(numbers.real.max(initial=0)))
    paired = not shape.is_complex and len(shape.used) > 1
    layout = Layout("text", file, replace(_FLOATS, is_complex=shape.is_complex or paired), file.tell())
    layout.channels = len(shape.used) // (1 + paired)
    if layout.channels > 1:
        layout.notes.append(f"Its columns were read as {layout.channels} channels, from the left.")
    if shape.above > 1:
        layout.notes.append(f"The {shape.above} lines above the samples were left out.")
    if len(shape.used) < shape.columns:
        unread = ", ".join(str(column + 1) for column in range(shape.columns) if column not in shape.used)
        layout.notes.append(f"Of its {shape.columns} columns, these are no samples and were left out: {unread}.")
    if not layout.datatype.is_complex and given and given.is_complex:
        layout.datatype = _FLOATS
    if whole and not (given and given.kind == "f"):
        _as_integers(layout, source.scratch(), given, low, high)
    return layout


def _as_integers(layout: Layout, file: IO[bytes], given: Datatype | None, low: float, high: float) -> None:
    """Text does not say its full scale. bladeRF-cli, which writes most such files, and the Pluto both use 2,048."""
    guesses = [Datatype(True, "u", 1)] * (low >= 0 and high > 128) + [Datatype(True, "i", 2, bits=12)]
    guesses += [Datatype(True, "i", 2), Datatype(True, "i", 4)]
    if given and given.width != 3 and (given.kind != "u" or high >= given.full_scale):
        guesses.insert(0, given)
    for guess in guesses:
        middle = guess.full_scale * (guess.kind == "u")
        if middle - guess.full_scale <= low and high <= middle + guess.full_scale - (guess.bits is None):
            break
    else:
        return
    if guess != given:
        layout.notes.append(
            f"The numbers are whole, and were read as {guess.name}, with a full scale of {guess.full_scale:,.0f}; "
            "--format sets another."
        )
    if guess.kind == "i" and low >= 0 and high > 255:
        layout.notes.append("No number is negative. If they are unsigned, their middle is still in them, as DC.")
    layout.file.seek(0)
    while data := layout.file.read(_PIECE):
        numbers = np.frombuffer(data, "<f4").astype(float).clip(max=2.0 ** (8 * guess.width - (guess.kind == "i")) - 1)
        file.write(numbers.astype(f"{guess.order}{guess.kind}{guess.width}").tobytes())
    layout.file, layout.end = file, file.tell()
    layout.datatype = replace(guess, is_complex=layout.datatype.is_complex)


def _numbers(source: Source, shape: _Shape) -> Iterator[NDArray[np.float64] | NDArray[np.complex128]]:
    source.file.seek(0)
    reader = io.TextIOWrapper(source.file, encoding_of(source.head), "replace")
    ends = "\n" if shape.columns else ("ij" if shape.is_complex else " \t;" + "," * (not shape.decimal_comma))
    line, rest = 1 + len([reader.readline() for _ in range(shape.above)]), ""
    try:
        while (piece := reader.read(_PIECE)) or rest:
            text = rest + piece
            cut = max(map(text.rfind, ends)) + 1 if piece else len(text)
            if not cut and len(text) > _PIECE:
                raise RecordingError(f"{source.path}, line {line:,}: is over 1 MiB, the limit for a line of a table")
            if not shape.columns and re.search(r"\n\s*[-+(\d]", text):
                raise RecordingError(f"{source.path} has several long rows; transpose it, so that a line is a sample")
            text, rest = text[:cut], text[cut:]
            if (rows := shape.rows(text)) is None or shape.columns not in (0, rows.shape[1]):
                for number, one in enumerate(text.split("\n"), line):
                    if (rows := shape.rows(one)) is None or shape.columns not in (0, rows.shape[1]):
                        wanted = f"{shape.columns or 'all'} number{'s' * (shape.columns != 1)}"
                        raise RecordingError(
                            f"{source.path}, line {number:,}: {one.strip()[:60]!r} is not {wanted}; mend it"
                        )
                raise RecordingError(f"{source.path} has lines of different lengths; give one sample a line")
            yield rows[:, shape.used] if shape.columns else rows
            line += text.count("\n")
    finally:
        reader.detach()
