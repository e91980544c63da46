"""IQ written out as text: columns of I and Q, or complex numbers such as 1-2j and 1-2i."""

import codecs
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import IO

import numpy as np
from numpy.typing import NDArray

from .datatypes import Datatype, RecordingError
from .recording import Layout
from .source import HEAD_BYTES, Source

MAX_TEXT_BYTES = 1 << 30
_PIECE = 1 << 20
_TITLE_LINES = 50
_COMMENT = re.compile(r"^[ \t]*(?:#(?!N/A|NV\b|[A-Z/0]+[!?](?! +[^\W\d]))|%|//|sep=).*", re.MULTILINE)
_SPACED_SIGN = re.compile(r"(?<=[\d.]) *([+-]) *(?=[\d.]+(?:[eE][+-]?\d+)?[ij]\b)")
_BLANKED = str.maketrans(dict.fromkeys(",;|\t\"'()[]", " ") | {"−": "-"})
_HEADINGS = (("i", "q"), ("re", "im"), ("real", "imag"), ("real", "imaginary"), ("inphase", "quadrature"))
_KNOWN = {*(name for pair in _HEADINGS for name in pair), "phase", "angle", "magnitude", "amplitude", "frequency"}
_QUANTITIES = {"mag", "ang", "deg", "freq", "power", "level", "time", "voltage"}
_IMAGINARY = re.compile(r"\d\.?[ij]\b")
_FLOATS = Datatype(True, "f", 4)


@dataclass(frozen=True)
class _Shape:
    """How the numbers stand in the text."""

    decimal_comma: bool
    is_complex: bool
    columns: int = 0
    """In each line; 0 if all the samples share one."""
    used: tuple[int, ...] = (0,)
    heading: str = ""
    title: tuple[str, ...] = ()
    """Lines of words above the table."""

    def cleaned(self, text: str) -> str:
        text = _COMMENT.sub("", text) if any(mark in text for mark in ("#", "%", "//", "sep=")) else text
        text = (re.sub(r"(?<=\d),(?=\d)", ".", text) if self.decimal_comma else text).translate(_BLANKED)
        if self.is_complex:
            text = _SPACED_SIGN.sub(r"\1", text.replace("+-", "-"))
            text = re.sub(r"i\b", "j", text)
        return text


def _encoding(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > 0.9 * len(high_bytes):
            return encoding
    return "utf-8-sig"


def _lettered(head: bytes) -> str:
    """The start of a text file; empty for any other."""
    text = head.decode(_encoding(head), "replace")
    if re.search(r"[\0-\x08\x0b\x0e-\x19\x1b-\x1f\x7f]", text):
        return ""
    return text if len(re.sub(r"[^ -~\t\r\n−]+", "", text)) > 0.9 * len(text) else ""


def is_text(source: Source) -> bool:
    """Weak samples about a DC offset may all be letters, but not with line ends and no other control codes."""
    return bool(re.search(r"\w\W*[\r\n]", _lettered(source.head)))


def is_iq_text(source: Source) -> bool:
    return bool(re.search(r"\d[ij)\"]*[,;\s]", _lettered(source.head))) and _shape(source.head) is not None


def _shape(head: bytes) -> _Shape | None:
    text = head.decode(_encoding(head), "replace").replace("\r", "\n")
    lines = [line for line in _COMMENT.sub("", text).split("\n") if line.strip()]
    if len(head) == HEAD_BYTES and lines:
        cut = lines.pop()
        if not lines or (all(map(_headings, lines)) and len(cut) > HEAD_BYTES // 8):  # the samples share one line
            lines.append(re.sub(r"[^ij)]*$" if _IMAGINARY.search(text) else r"[^,;\s]*$", "", cut))
    if not lines:
        return None
    last = lines[-1].strip()
    parted = r'[;\t|]|","' + r"|\d +-?\d" * (last.count(",") <= 4)
    comma = "." not in last and bool(re.search(r"\d,\d", last) and re.search(parted, last))
    comma = comma or any(
        re.search(r'\d,\d[^"]*(;|",")|(;|",").*\d,\d', line) for line in lines[1:50] if len(line) < 999
    )
    shape = _Shape(comma, bool(_IMAGINARY.search(last)))
    title = _title(lines, shape)
    lines = lines[len(title) :]
    # pandas numbers the columns that have no names.
    numbered = len(lines) > 1 and bool(re.fullmatch(r"[,;]?0([,;]1)?", lines[0]))
    numbered = numbered and (lines[0][0] != "0" or bool(re.search(r"[.j]", lines[1])))
    names = ["i", "q"][: len(re.findall(r"\d", lines[0]))] if numbered else _headings(lines[0])
    shape = replace(shape, title=title, heading=lines.pop(0) if names else "")
    try:
        first = np.array([complex(cell) for cell in shape.cleaned(lines[0]).split()] if lines else [])
    except ValueError:
        return None
    if not (columns := len(first)):
        return None
    # numpy.savetxt writes its headings as a comment.
    remarked = [_headings(match[0].lstrip("#%/ \t")) for match in _COMMENT.finditer(text)]
    names = names or next((each for each in remarked if len(each) == columns and _KNOWN.intersection(each)), [])
    if shape.is_complex:
        if (len(lines) == 1 and (not names or columns > 4)) or (len(lines) == 2 and not names and columns > 4):
            return shape
        used = _complex_columns([shape.cleaned(line).split() for line in lines], columns)
        return replace(shape, columns=columns, used=used) if used else None
    if names:
        used = _named_columns([""] * (columns - len(names) == 1) + names)
        return replace(shape, columns=columns, used=used) if used and max(used) < columns else None
    if len(lines) <= 2 and columns > 4:
        # A row of a Utah matrix holds strengths, which are negative or 127.
        return shape if np.mean((np.real(first) > 0) & (first != 127)) > 0.2 else None
    if columns <= 2:
        return replace(shape, columns=columns, used=tuple(range(columns)))
    counted = _rises([shape.cleaned(line).split()[:1] for line in lines])
    if columns == 3 and counted:
        return replace(shape, columns=3, used=(1, 2))
    return replace(shape, columns=4, used=(0, 1, 2, 3)) if columns == 4 and not counted else None


def _title(lines: list[str], shape: _Shape) -> tuple[str, ...]:
    """The worded lines at the top, except a last one that has a name for each column."""
    worded = list(takewhile(lambda line: _headings(line) or not shape.cleaned(line).strip(), lines[:_TITLE_LINES]))
    if not worded or len(worded) == len(lines):
        return ()
    names, columns = _headings(worded[-1]), len(shape.cleaned(lines[len(worded)]).split())
    parted, rows_parted = re.search(r"[,;\t|]", worded[-1]), re.search(r"[,;|]", lines[len(worded)])
    known = (_KNOWN | _QUANTITIES if len(names) == columns else _KNOWN).intersection(names)
    fits = len(names) >= columns if parted else len(names) == columns and not rows_parted
    has_value = any(re.fullmatch(r"\d+(e\d+)?([kmg]?hz)?", name) for name in names)
    is_heading = (
        _named_columns(names)
        or len(known) > 1
        or ((fits or known) and not has_value)
        or (shape.is_complex and len(names) < columns)
    )
    return tuple(worded[:-1] if is_heading else worded)


def _complex_columns(rows: list[list[str]], columns: int) -> tuple[int, ...]:
    """Not those of real numbers, nor times that were made complex to share an array with the samples."""
    used = []
    for place in range(columns):
        cells = [row[place] for row in rows if len(row) > place]
        reals = [re.fullmatch(r"(.*[\d.])[+-]0[.0]*([eE][+-]?0+)?j", cell) for cell in cells]
        counts = columns > 1 and all(reals) and _rises([[real[1]] for real in reals if real])
        used += [place] * (any(cell.endswith("j") for cell in cells) and not counts)
    return tuple(used)


def _named_columns(names: list[str]) -> tuple[int, ...]:
    """The places of I and Q, for each channel, under headings such as I,Q or I0,Q0,I1,Q1 or rx_re,rx_im."""
    plain = next((pair for pair in _HEADINGS if set(pair) <= set(names)), None)
    names = [name if not plain or name in plain else "" for name in names]
    pairs = {}
    for place, name in enumerate(names):
        partners = [q + name.removeprefix(i) for i, q in _HEADINGS if name.startswith(i)]
        partners += [name.removesuffix(i) + q for i, q in _HEADINGS if name.endswith(i)]
        # Some loggers give each channel the same two headings.
        free = [other for other, each in enumerate(names) if each in partners and other not in pairs.values()]
        if free:
            pairs[place] = free[0]
    return tuple(place for pair in pairs.items() for place in pair)


def _headings(line: str) -> list[str]:
    """The names in a line of headings; none in a line of numbers."""
    cells = re.split(r"[,;\t|]", line) if re.search(r"[,;\t|]", line) else line.split()
    names = [re.sub(r"\(.*\)|\[.*\]|[\W_]", "", cell.lower()) for cell in cells]
    worded = any(re.match(r"(?!nan|inf)[a-z]", name) for name in names)
    return [re.sub(r"data|samples?|part", "", name) or name for name in names if name] if worded else []


def _rises(cells: list[list[str]]) -> bool:
    try:
        steps = np.diff(np.array(cells, float).ravel())
    except ValueError:
        return False
    return bool(len(steps) and steps.min() >= 0 and steps.any())


def text_layout(source: Source, given: Datatype | None) -> Layout:
    shape = _shape(source.head)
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
    if layout.channels > 1 and shape.heading:
        layout.notes.append(
            f"Under {shape.heading.strip()[:80]!r}, {layout.channels} channels were read, from the left."
        )
    if shape.title:
        layout.notes.append(f"The lines above the samples were left out, from {shape.title[0].strip()[:60]!r} on.")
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
    reader = io.TextIOWrapper(source.file, _encoding(source.head), "replace")
    line, above, rest, tail = 1, [*shape.title, shape.heading], "", ""
    kind = complex if shape.is_complex else float
    try:
        while (piece := reader.read(_PIECE)) or rest:
            text = rest + piece
            ends = "\n" if shape.columns else ("ij" if shape.is_complex else " \t;" + "," * (not shape.decimal_comma))
            cut = max(map(text.rfind, ends)) + 1 if piece else len(text)
            if not cut and len(text) > _PIECE:
                raise RecordingError(f"{source.path}, line {line:,}: is far longer than the lines before it")
            text, rest = text[:cut], text[cut:]
            while text and above:
                text = re.sub(f"(?m)^{re.escape(above.pop())}$", "", text, count=1)
            cleaned = shape.cleaned(text)
            if not shape.columns and re.search(r"\S\s*\n\s*\S", tail + cleaned):
                raise RecordingError(f"{source.path} has several long rows; transpose it, so that a line is a sample")
            if cleaned.strip():
                tail = cleaned[len(cleaned.rstrip()) - 1 :]
                try:
                    rows = np.loadtxt(io.StringIO(cleaned), kind, comments=None, ndmin=2)
                except ValueError:
                    rows = None
                if rows is None or shape.columns not in (0, rows.shape[1]):
                    raise _fault(source.path, text, line, shape)
                yield rows[:, shape.used] if shape.columns else rows
            line += text.count("\n")
    finally:
        reader.detach()


def _fault(path: str, text: str, first: int, shape: _Shape) -> RecordingError:
    wanted = f"{shape.columns} number{'s' * (shape.columns > 1)}" if shape.columns else "numbers"
    for number, line in enumerate(text.split("\n"), first):
        if cleaned := shape.cleaned(line).strip():
            try:
                count = np.loadtxt([cleaned], complex if shape.is_complex else float, comments=None).size
            except ValueError:
                count = -1
            if count < 0 or shape.columns not in (0, count):
                return RecordingError(f"{path}, line {number:,}: {line.strip()[:60]!r} is not {wanted}; mend the line")
    return RecordingError(f"{path} has lines of different lengths from line {first:,} on; give one sample a line")
