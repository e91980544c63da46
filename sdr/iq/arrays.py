"""Samples saved as an array by NumPy (.npy, .npz) or MATLAB (.mat). Nothing is ever unpickled."""

import io
import math
import re
import warnings
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from itertools import permutations
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from .datatypes import Datatype, RecordingError
from .recording import MAX_CHANNELS, Layout, Segment
from .source import Source

MAX_MATLAB_BYTES = 1 << 30
_RATES = ("fs", "samplerate", "samprate", "samplingrate", "sampleratehz", "rate", "sr", "basebandsamplerate")
_FREQUENCIES = ("fc", "centerfrequency", "centrefrequency", "centerfreq", "frequency", "frequencyhz", "freq", "rxlo")
_PARTS = (("i", "q"), ("re", "im"), ("real", "imag"))
_MATLAB_WIDTHS = {"single": 4, "int8": 1, "uint8": 1, "int16": 2, "uint16": 2, "int32": 4, "uint32": 4}
_NPY_FAULTS = (ValueError, TypeError, SyntaxError, TokenError, RecursionError, MemoryError)


def is_npy(source: Source) -> bool:
    return source.head.startswith(npy.MAGIC_PREFIX)


def is_npz(source: Source) -> bool:
    name = source.head[30 : 30 + int.from_bytes(source.head[26:28], "little")]
    return source.head.startswith(b"PK\x03\x04") and name.endswith(b".npy")


def is_matlab(source: Source) -> bool:
    if source.head[124:128] in (b"\x00\x01IM", b"\x01\x00MI") and source.head[:6].isalpha():
        return True
    # Version 4 has no mark of its own: a type, a shape, whether it is complex, then its name.
    return bool(
        re.match(rb"(?s)[\x00\x0a\x14\x1e\x28\x32]\0{3}.{8}[\0\x01]\0{3}[\x02-\x40]\0{3}[A-Za-z]\w*\0", source.head)
    )


def npy_layout(source: Source) -> Layout:
    return _npy_layout(source, source.size())


def _npy_header(file: IO[bytes], path: str) -> tuple[tuple[int, ...], bool, np.dtype]:
    file.seek(0)
    try:
        with warnings.catch_warnings(action="ignore"):
            header = (npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0)(file)
    except _NPY_FAULTS:
        header = None
    if header is None or min(header[0], default=0) < 0:
        raise RecordingError(f"{path} is a NumPy file with a damaged header; copy it again")
    return header


def _npy_layout(source: Source, size: int) -> Layout:
    shape, by_columns, dtype = _npy_header(source.file, source.path)
    start = source.file.tell()
    if dtype.names and len(dtype.names) == 2 and dtype[0] == dtype[1] and dtype.itemsize == 2 * dtype[0].itemsize:
        if _plain(dtype.names[0]) in (q for _, q in _PARTS):
            raise RecordingError(f"{source.path} holds records with Q before I; save them as complex numbers")
        # UHD's sc16 is a record of two numbers.
        shape, dtype = (*shape, 2), dtype[0]
    if dtype.kind not in "iufc":
        raise RecordingError(
            f"{source.path} holds a NumPy array of {dtype.name}, not of numbers; save the samples alone"
        )
    wanted = math.prod(shape) * dtype.itemsize
    file = source.file
    if dtype.itemsize not in {"i": (1, 2, 4), "u": (1, 2, 4), "f": (4, 8), "c": (8, 16)}[dtype.kind]:
        file, count = source.scratch(), (size - start) // dtype.itemsize
        stored, dtype = dtype, np.dtype("c16" if dtype.kind == "c" else "f8")
        while data := source.file.read(stored.itemsize << 18):
            file.write(np.frombuffer(data, stored, len(data) // stored.itemsize).astype(dtype).tobytes())
        start, size, wanted = 0, count * dtype.itemsize, math.prod(shape) * dtype.itemsize
    layout = _arrange("npy", file, start, dtype, shape, by_columns, source.path)
    if size - start < wanted:
        if layout.plane:
            raise RecordingError(f"{source.path} ends after {size - start:,} of {wanted:,} bytes; copy it again")
        layout.notes.append(f"The header gives {wanted:,} bytes of samples; the {size - start:,} present were read.")
        layout.end = size
    elif size - start > wanted:
        layout.notes.append(f"Only the first array was read; {size - start - wanted:,} more bytes follow it.")
    if layout.plane and file is source.file:
        layout.file = source.seekable()
    return layout


def _arrange(
    format: str, file: IO[bytes], start: int, dtype: np.dtype, shape: tuple[int, ...], by_columns: bool, path: str
) -> Layout:
    """Time runs along the longest axis. Of real numbers, an axis of two is I and Q; any other axis is channels."""
    sides = [side for side in (shape[::-1] if by_columns else shape) if side != 1] or [1]
    is_complex = dtype.kind == "c"
    width = dtype.itemsize // (1 + is_complex)
    datatype = Datatype(is_complex, dtype.kind.replace("c", "f"), width, ">" if dtype.str[0] == ">" else "<")
    layout = Layout(format, file, datatype, start + math.prod(shape) * dtype.itemsize, [(0, start)])
    if not is_complex and len(sides) > 1 and sides[-1] == 2:
        layout.datatype, sides = replace(datatype, is_complex=True), sides[:-1]
    if len(sides) > 2 or (len(sides) == 2 and min(sides) > MAX_CHANNELS):
        paths = "; paths go in an .npz as a= and tau=" * (len(shape) == 6)
        raise RecordingError(f"{path} holds an array of shape {shape}; save one row of samples for each channel{paths}")
    if len(sides) == 2 and min(sides):
        layout.channels = min(sides)
        if sides[0] < sides[1]:
            layout.plane = sides[1] * layout.datatype.size
        if not layout.datatype.is_complex and layout.channels == 2:
            layout.datatype, layout.channels = replace(datatype, is_complex=True), 1
        else:
            layout.notes.append(
                f"The array of shape {shape} was read as {layout.channels} channels; "
                "if they are buffers of one channel, save them flattened."
            )
    return layout


def npz_layout(source: Source, wanted: str | None) -> Layout:
    try:
        archive = source.resources.enter_context(zipfile.ZipFile(source.seekable()))
        members = {item.filename[:-4]: item for item in archive.infolist() if item.filename.endswith(".npy")}
        files = {name: source.resources.enter_context(archive.open(item)) for name, item in members.items()}
    except (ValueError, RuntimeError, OverflowError, zipfile.BadZipFile) as error:
        raise RecordingError(f"{source.path} is not a whole NumPy archive ({error}); copy it again") from None
    headers = {name: _npy_header(file, source.path) for name, file in files.items()}
    kinds = {name: (math.prod(shape), dtype.kind) for name, (shape, _, dtype) in headers.items()}
    scalars = {
        name: np.frombuffer(files[name].read(dtype.itemsize).ljust(dtype.itemsize), dtype)[0]
        for name, (_, _, dtype) in headers.items()
        if kinds[name][0] == 1 and dtype.kind in "iuf"
    }
    chosen = _choose(kinds, wanted, source.path)
    if len(chosen) == 2:
        _check_size(sum(members[name].file_size for name in chosen), source.path)
        try:
            parts = [np.load(io.BytesIO(archive.read(members[name]))) for name in chosen]
        except _NPY_FAULTS as error:
            raise RecordingError(f"{source.path} is not a whole NumPy archive ({error}); copy it again") from None
        layout = _in_memory("npy", parts, source.path)
    else:
        size = members[chosen[0]].file_size
        layout = _npy_layout(replace(source, file=files[chosen[0]], packing="zip", stored_size=size), size)
    _describe(layout, chosen, kinds, scalars)
    return layout


def matlab_layout(source: Source, wanted: str | None) -> Layout:
    from scipy.io import loadmat, whosmat

    _check_size(source.size(), source.path)
    file = source.seekable()
    try:
        with warnings.catch_warnings(action="ignore"):
            file.seek(0)
            listed = whosmat(file)
            _check_size(sum(math.prod(shape) * _MATLAB_WIDTHS.get(kind, 8) for _, shape, kind in listed), source.path)
            file.seek(0)
            arrays = _flattened(loadmat(file, simplify_cells=True))
    except RecordingError:
        raise
    except Exception as error:  # scipy's reader raises a dozen kinds on a damaged file
        raise RecordingError(f"{source.path} is not a whole MATLAB file ({error}); copy it again") from None
    # MATLAB stores whole-numbered doubles as the smallest integers that hold them.
    for name, _, kind in listed:
        if kind in ("double", "single") and name in arrays and arrays[name].dtype.kind in "iu":
            arrays[name] = arrays[name].astype(np.float32 if arrays[name].itemsize < 4 else np.float64)
    kinds = {name: (array.size, array.dtype.kind) for name, array in arrays.items()}
    chosen = _choose(kinds, wanted, source.path)
    layout = _in_memory("mat", [arrays[name] for name in chosen], source.path)
    scalars = {name: array.item() for name, array in arrays.items() if array.size == 1 and array.dtype.kind in "iuf"}
    _describe(layout, chosen, kinds, scalars)
    return layout


def _flattened(variables: Mapping[str, Any], prefix: str = "") -> dict[str, np.ndarray]:
    """The fields of a struct are named with a dot, and the items of a cell or struct array as name-1, name-2."""
    arrays = {}
    for name, value in variables.items():
        if isinstance(value, dict):
            arrays |= _flattened(value, f"{prefix}{name}.")
        elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
            items = value.ravel() if isinstance(value, np.ndarray) else value
            arrays |= _flattened({f"{name}-{number}": item for number, item in enumerate(items, 1)}, prefix)
        elif isinstance(value, np.ndarray | np.number | int | float | complex) and not name.startswith("__"):
            arrays[prefix + name] = np.asarray(value)
    return arrays


def _check_size(size: int, path: str) -> None:
    if size > MAX_MATLAB_BYTES:
        raise RecordingError(
            f"{path} holds over {MAX_MATLAB_BYTES >> 30} GiB, the limit for arrays that must be read whole; "
            "write the samples as raw IQ or as one complex .npy, which may be of any size"
        )


def _choose(kinds: Mapping[str, tuple[int, str]], wanted: str | None, path: str) -> tuple[str, ...]:
    """The array that holds the samples, or the two that hold I and Q. `kinds` has each one's size and NumPy kind."""
    arrays = [name for name, (size, kind) in kinds.items() if size != 1 and kind in "iufcV"]
    if wanted in arrays:
        return (wanted,)
    if fields := {name: kinds[name] for name in arrays if wanted and name.startswith(f"{wanted}.")}:
        return _choose(fields, None, path)
    if not arrays:
        raise RecordingError(f"{path} holds no array of numbers")
    # A short complex array beside a long real one is a pilot or a channel, and not the recording.
    longest = max(kinds[name][0] for name in arrays)
    every_complex = [name for name in arrays if kinds[name][1] == "c"]
    complexes = every_complex * any(2 * kinds[name][0] > longest for name in every_complex)
    if wanted is None:
        if len(complexes or arrays) == 1:
            return ((complexes or arrays)[0],)
        if not complexes and (pair := _pair({name: kinds[name][0] for name in arrays})):
            return pair
    likely = [max(each, key=lambda name: kinds[name][0]) for each in (every_complex, complexes or arrays) if each]
    halves = {half for pair in _PARTS for half in pair}
    named = dict.fromkeys((name.rpartition(".")[0] or name) if _plain(name) in halves else name for name in likely)
    examples = " or ".join(f"{path}/{name}" for name in named)
    raise RecordingError(f"{path} holds the arrays {', '.join(arrays[:20])}; name one, as in {examples}")


def _pair(sizes: Mapping[str, int]) -> tuple[str, str] | None:
    """I and Q of one struct: much the longest such two, or else those outside any struct."""
    halves = [name for name in sizes if any(_plain(name) in pair for pair in _PARTS)]
    pairs = [
        (i, q)
        for i, q in permutations(halves, 2)
        if (_plain(i), _plain(q)) in _PARTS and i.rpartition(".")[0] == q.rpartition(".")[0]
    ]
    # An index named i may stand beside I and Q.
    pairs = [(i, q) for i, q in pairs if i.islower() == q.islower()] or pairs
    longest = max((sizes[i] for i, _ in pairs), default=0)
    pairs = [(i, q) for i, q in pairs if 2 * sizes[i] > longest]
    outside = [(i, q) for i, q in pairs if "." not in i]
    return (outside or pairs)[0] if outside or len(pairs) == 1 else None


def _plain(name: str) -> str:
    return name.rpartition(".")[2].lower().replace("_", "")


def _in_memory(format: str, parts: list[np.ndarray], path: str) -> Layout:
    if parts[0].shape != parts[-1].shape:
        raise RecordingError(f"{path} holds I of shape {parts[0].shape} and Q of shape {parts[1].shape}")
    array = np.stack(parts, axis=-1) if len(parts) == 2 else parts[0]
    if array.dtype.kind not in "iufc":
        raise RecordingError(f"{path} holds an array of {array.dtype.name}, not of numbers; save the samples alone")
    if array.dtype.str[1:] not in ("i1", "i2", "i4", "u1", "u2", "u4", "f4", "f8", "c8", "c16"):
        array = array.astype("c16" if array.dtype.kind == "c" else "f8")
    return _arrange(format, io.BytesIO(array.tobytes()), 0, array.dtype, array.shape, False, path)


def _describe(
    layout: Layout, chosen: tuple[str, ...], kinds: Mapping[str, tuple[int, str]], scalars: Mapping[str, Any]
) -> None:
    if others := [name for name, (size, _) in kinds.items() if size > 1 and name not in chosen]:
        layout.notes.append(f"The samples are those of {' and '.join(chosen)}; not read: {', '.join(others[:20])}.")
    # One in the samples' own struct outranks one outside any, which outranks those of other structs.
    struct = chosen[0].rpartition(".")[0]
    ranked = sorted(scalars, key=lambda name: (name.rpartition(".")[0] == struct, "." not in name))
    plain = {_plain(name): name for name in ranked if 1e-6 <= scalars[name] <= 1e15}
    if rate := next((plain[name] for name in _RATES if name in plain), None):
        layout.sample_rate = float(scalars[rate])
        layout.notes.append(f"The sample rate is taken from the variable {rate}.")
    if frequency := next((plain[name] for name in _FREQUENCIES if name in plain), None):
        layout.segments.append(Segment(0, float(scalars[frequency])))
        layout.notes.append(f"The frequency is taken from the variable {frequency}.")
