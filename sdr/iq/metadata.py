"""SigMF metadata, checked by pydantic: the sigmf library refuses, or misreads, files that real recorders write."""

import json
import re
from dataclasses import replace
from typing import IO, Annotated, Any

from pydantic import BeforeValidator, ConfigDict, Field, TypeAdapter, ValidationError, with_config
from typing_extensions import TypedDict

from ...common.text import ReadError, pieces
from .datatypes import Datatype, RecordingError
from .recording import MAX_CHANNELS, MAX_STRETCHES, Annotation, Layout, Segment

MAX_META_BYTES = 256 << 20
EXTENSION = "relaylab"
EXTENSION_VERSION = "1.0.0"
_UNDERSTOOD = (EXTENSION, "core", "sdrangel")
_NOT_SAMPLES = "ntia-algorithm:data_products"

_COUNTS = ("sample_start", "sample_count", "global_index", "header_bytes", "trailing_bytes", "offset")
_KEYS: dict[str, Any] = {
    **dict.fromkeys(("sdrangel:rx_bits", *(f"core:{key}" for key in _COUNTS)), Annotated[int, Field(ge=0, lt=1 << 64)]),
    **dict.fromkeys(("core:sample_rate", "sdrangel:sample_rate"), Annotated[float, Field(ge=0, le=1e15)]),
    **dict.fromkeys(("core:datetime", "core:sha512", "core:datatype", "core:dataset"), str),
    "core:frequency": Annotated[float, Field(allow_inf_nan=False)],
    "core:label": Annotated[str, BeforeValidator(str)],
    "core:num_channels": Annotated[int, Field(ge=1, le=MAX_CHANNELS)],
}


def _record(keys: dict[str, Any]) -> Any:
    """A JSON object that may have these keys, or null in their place, and any others."""
    record = TypedDict("Record", {key: kind | None for key, kind in keys.items()}, total=False)  # pyright: ignore
    return with_config(ConfigDict(extra="allow", coerce_numbers_to_str=True))(record)


_Item = _record(_KEYS)
_DOCUMENT = TypeAdapter(_record({"global": _Item, "captures": list[_Item], "annotations": list[_Item]}))


def _given(item: dict[str, Any]) -> dict[str, Any]:
    """Recorders write an empty value, or NaN, for what they do not know."""
    return {key: value for key, value in item.items() if key == "global" or (value not in ("", {}) and value == value)}


def _parsed(file: IO[bytes], path: str) -> dict[str, Any]:
    text, objects = [], 0
    try:
        for piece in pieces(file, path, MAX_META_BYTES):
            if (objects := objects + piece.count("{")) > MAX_STRETCHES:
                raise ReadError(f"{path} has over {MAX_STRETCHES:,} captures, annotations and other objects, the limit")
            text.append(piece)
        return _DOCUMENT.validate_python(json.loads("".join(text), strict=False, object_hook=_given))
    except ReadError as error:
        raise RecordingError(str(error)) from None
    except json.JSONDecodeError as error:
        raise RecordingError(f"{path}, line {error.lineno}: not valid JSON: {error.msg}") from None
    except ValidationError as error:
        fault = error.errors()[0]
        key = ".".join(map(str, fault["loc"])) or "the metadata"
        raise RecordingError(f"{path}: {key} is {fault['input']!r:.60}. {fault['msg']}") from None
    except (ValueError, RecursionError):
        raise RecordingError(f"{path} is not SigMF metadata: it nests too deeply or holds a huge number") from None


class Metadata:
    def __init__(self, file: IO[bytes], path: str) -> None:
        self.path, document = path, _parsed(file, path)
        if document.get("global") is None:
            raise RecordingError(f'{path} is not SigMF metadata: it has no "global" object')
        self._global: dict[str, Any] = document["global"]
        self._captures, self._annotations = (document.get(key) or [] for key in ("captures", "annotations"))
        self.skips_a_header = any(item.get("core:header_bytes") for item in self._captures)
        self.dataset: str | None = self._global.get("core:dataset")
        """The data file's name, if it is not the usual one. It lies beside the metadata."""
        if re.search(r"[/\\\x00-\x1f]", self.dataset or ""):
            raise RecordingError(
                f"{path}: core:dataset is {self.dataset!r:.60}; give the bare name of a file beside it"
            )
        extensions = self._global.get("core:extensions")
        if isinstance(extensions, dict):  # before SigMF 1.0, names with a version or "optional"
            extensions = [{"name": name, "optional": value == "optional"} for name, value in extensions.items()]
        extensions = [each for each in extensions if isinstance(each, dict)] if isinstance(extensions, list) else []
        ours = [(EXTENSION, each.get("version")) for each in extensions if each.get("name") == EXTENSION]
        for what, version in [("SigMF", self._global.get("core:version")), *ours]:
            if (major := str(version).lstrip("v").partition(".")[0]).isdecimal() and float(major) > 1:
                raise RecordingError(f"{path} is in {what} format {version}, newer than 1.x; upgrade relaylab")
        self._required = [str(each.get("name")) for each in extensions if each.get("optional") in (False, "false")]

    def missing_data(self, name: str) -> RecordingError:
        cause = "says that it comes without samples" if self._global.get("core:metadata_only") else "is only metadata"
        return RecordingError(f"{self.path} {cause}: its data file {name} is missing; put that beside it")

    def describing(self, inner: Layout) -> Layout:
        """The layout of a data file with a header of its own, with what the metadata adds to it."""
        outer = self.layout(inner.file, inner.end, inner.datatype)
        inner.sample_rate = outer.sample_rate or inner.sample_rate
        inner.segments = outer.segments or inner.segments
        inner.annotations, inner.fields, inner.sha512 = outer.annotations, outer.fields, outer.sha512
        inner.notes += [*outer.notes, f"The data file is {inner.format}, and was read by its own header."]
        return inner

    def layout(self, file: IO[bytes], size: int, given: Datatype | None) -> Layout:
        about = self._global.get
        own, bits = Datatype.named(about("core:datatype") or ""), about("sdrangel:rx_bits") or 0
        own = replace(own, bits=bits) if own and own.kind == "i" and 8 <= bits < 8 * own.width else own
        if not (datatype := own if own and given == replace(own, bits=None) else given or own):
            stated = f"{about('core:datatype')!r:.60}" if about("core:datatype") else "missing"
            raise RecordingError(f"{self.path}: core:datatype is {stated}; it must be one such as cf32_le or ci16_le")
        layout = Layout("sigmf", file, datatype, size - (about("core:trailing_bytes") or 0), own_type=own)
        layout.channels, layout.fields = about("core:num_channels") or 1, _fields(self._global)
        layout.sample_rate, layout.sha512 = _rate(self._global), about("core:sha512") or None
        # Indices count from core:offset, though some writers count from the file's start all the same.
        first = about("core:offset") or 0
        first *= all(_start(item) >= first for item in self._captures + self._annotations)
        for item in self._annotations:
            count, label = item.get("core:sample_count"), item.get("core:label")
            layout.annotations.append(Annotation(_start(item) - first, count, label, _fields(item)))
        skipped = 0
        for item in sorted(self._captures, key=_start):
            start, rate = _start(item) - first, _rate(item)
            if rate and not layout.segments:
                layout.sample_rate = rate
            tuning = (item.get(f"core:{key}") for key in ("frequency", "global_index", "datetime"))
            layout.segments.append(Segment(start, *tuning, sample_rate=rate))
            if header := item.get("core:header_bytes"):
                skipped += header
                layout.runs.append((start, start * datatype.size * layout.channels + skipped))
        if layout.runs[-1][1] > layout.end:
            raise RecordingError(
                f"{self.path}: core:header_bytes and core:trailing_bytes reach past the {size:,} bytes of data; "
                "the data file may have been cut short"
            )
        if bits and datatype.bits and datatype == own:
            layout.notes.append(f"Full scale is {datatype.bits} bits, as sdrangel:rx_bits says.")
        if _NOT_SAMPLES in self._global:
            layout.notes.append(f"The metadata has {_NOT_SAMPLES}: the data may be spectra, and no samples at all.")
        if unknown := [name for name in self._required if name not in _UNDERSTOOD]:
            layout.notes.append(
                f"The file requires SigMF extensions that relaylab does not know ({', '.join(unknown[:20])}); "
                "its data was read as plain samples, which it may not be."
            )
        return layout


def _start(item: dict[str, Any]) -> int:
    return item.get("core:sample_start") or 0


def _rate(item: dict[str, Any]) -> float | None:
    return next((rate for key in ("sdrangel", "core") if (rate := item.get(f"{key}:sample_rate") or 0) >= 1e-6), None)


def _fields(item: dict[str, Any]) -> dict[str, Any]:
    plain = ("core:sample_start", "core:sample_count", "core:label")
    return {key.removeprefix(f"{EXTENSION}:"): value for key, value in item.items() if key not in plain}
