"""SigMF metadata, read leniently: the sigmf library refuses, or misreads, files that real recorders write."""

import json
import math
from dataclasses import replace
from typing import IO, Any

from .datatypes import Datatype, RecordingError
from .recording import MAX_CHANNELS, Annotation, Layout, Segment

MAX_META_BYTES = 256 << 20
EXTENSION = "relaylab"
EXTENSION_VERSION = "1.0.0"
_UNDERSTOOD = (EXTENSION, "core", "sdrangel")
_NOT_SAMPLES = ("ntia-algorithm:data_products",)


class Metadata:
    def __init__(self, file: IO[bytes], path: str) -> None:
        self.path = path
        document = self._parse(file.read(MAX_META_BYTES + 1))
        if not isinstance(document, dict) or not isinstance(document.get("global"), dict):
            raise RecordingError(f'{path} is not SigMF metadata: it has no "global" object')
        self._global: dict[str, Any] = document["global"]
        self._captures = self._objects(document, "captures")
        self._annotations = self._objects(document, "annotations")
        self._check_version("SigMF", self._global.get("core:version"))
        extensions = self._global.get("core:extensions")
        if isinstance(extensions, dict):  # before SigMF 1.0, names with a version or "optional"
            extensions = [{"name": name, "optional": value == "optional"} for name, value in extensions.items()]
        listed = [each for each in extensions if isinstance(each, dict)] if isinstance(extensions, list) else []
        for extension in listed:
            if extension.get("name") == EXTENSION:
                self._check_version(EXTENSION, extension.get("version"))
        self._required = [str(each.get("name")) for each in listed if each.get("optional") in (False, "false")]

    @property
    def skips_a_header(self) -> bool:
        return any(self._count(item, "core:header_bytes") for item in self._captures)

    @property
    def dataset(self) -> str | None:
        """The data file's name, if it is not the usual one. It lies beside the metadata."""
        name = self._global.get("core:dataset")
        if name is not None and (not isinstance(name, str) or not name.isprintable() or set(name) & set("/\\")):
            raise self._wrong("core:dataset", name, "the name of a file in the same folder")
        return name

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

    def _datatype(self) -> Datatype | None:
        stated = self._global.get("core:datatype")
        datatype = Datatype.named(stated) if isinstance(stated, str) else None
        bits = self._count(self._global, "sdrangel:rx_bits")
        if datatype and datatype.kind == "i" and bits and 8 <= bits < 8 * datatype.width:
            return replace(datatype, bits=bits)
        return datatype

    def layout(self, file: IO[bytes], size: int, given: Datatype | None) -> Layout:
        own = self._datatype()
        datatype = own if own and given == replace(own, bits=None) else given or own
        if datatype is None:
            stated = self._global.get("core:datatype")
            raise self._wrong("core:datatype", stated, "a SigMF datatype such as cf32_le or ci16_le")
        channels = self._count(self._global, "core:num_channels")
        if channels is not None and not 1 <= channels <= MAX_CHANNELS:
            raise self._wrong("core:num_channels", channels, f"from 1 to {MAX_CHANNELS}")
        end = size - (self._count(self._global, "core:trailing_bytes") or 0)
        layout = Layout("sigmf", file, datatype, end, channels=channels or 1, fields=_fields(self._global))
        layout.own_type = own
        rate = self._global.get("core:sample_rate")
        layout.sample_rate = _number(rate) or None
        if rate not in (None, 0) and not 1e-6 <= (layout.sample_rate or 0) <= 1e15:
            raise self._wrong("core:sample_rate", rate, "a positive number of samples a second")
        sha512 = self._global.get("core:sha512")
        layout.sha512 = sha512 if isinstance(sha512, str) and sha512 else None

        # Indices count from core:offset, though some writers count from the file's start all the same.
        first = self._count(self._global, "core:offset") or 0
        if any(self._start(item) < first for item in self._captures + self._annotations):
            first = 0
        for item in self._annotations:
            count, label = self._count(item, "core:sample_count"), _text(item.get("core:label"))
            layout.annotations.append(Annotation(self._start(item) - first, count, label, _fields(item)))
        self._add_captures(layout, first)
        self._note_extensions(layout)
        if layout.runs[-1][1] > end:
            raise RecordingError(
                f"{self.path}: core:header_bytes and core:trailing_bytes reach past the {size:,} bytes of data; "
                "the data file may have been cut short"
            )
        return layout

    def _add_captures(self, layout: Layout, first: int) -> None:
        frame, skipped = layout.datatype.size * layout.channels, 0
        for item in sorted(self._captures, key=self._start):
            start, frequency = self._start(item) - first, _number(item.get("core:frequency"))
            index = self._count(item, "core:global_index")
            rates = (_number(item.get(key)) for key in ("sdrangel:sample_rate", "core:sample_rate"))
            rate = next((rate for rate in rates if rate and 1e-6 <= rate <= 1e15), None)
            if rate and not layout.segments:
                layout.sample_rate = rate
            layout.segments.append(Segment(start, frequency, index, _text(item.get("core:datetime")), rate))
            if header := self._count(item, "core:header_bytes"):
                skipped += header
                layout.runs.append((start, start * frame + skipped))

    def _note_extensions(self, layout: Layout) -> None:
        if layout.datatype.bits and layout.datatype == layout.own_type and "sdrangel:rx_bits" in self._global:
            layout.notes.append(f"Full scale is {layout.datatype.bits} bits, as sdrangel:rx_bits says.")
        if products := [key for key in self._global if key in _NOT_SAMPLES]:
            layout.notes.append(
                f"The metadata has {products[0]}: the data may be spectra or other results, and no samples at all."
            )
        if unknown := [name for name in self._required if name not in _UNDERSTOOD]:
            layout.notes.append(
                f"The file requires SigMF extensions that relaylab does not know ({', '.join(unknown[:20])}); "
                "its data was read as plain samples, which it may not be."
            )

    def _parse(self, data: bytes) -> Any:
        if len(data) > MAX_META_BYTES:
            raise RecordingError(f"{self.path} is larger than {MAX_META_BYTES >> 20} MiB, the limit for metadata")
        try:
            try:
                return json.loads(data, strict=False)
            except UnicodeDecodeError:
                return json.loads(data.decode("cp1252", "replace"), strict=False)
        except json.JSONDecodeError as error:
            raise RecordingError(f"{self.path}, line {error.lineno}: not valid JSON: {error.msg}") from None
        except (ValueError, RecursionError):
            raise RecordingError(
                f"{self.path} is not SigMF metadata: it nests too deeply or holds a huge number"
            ) from None

    def _objects(self, document: dict[str, Any], key: str) -> list[dict[str, Any]]:
        items = document.get(key) or []
        if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
            raise self._wrong(key, items, "a list of objects")
        return items

    def _check_version(self, what: str, version: Any) -> None:
        if (_number(str(version).lstrip("v").partition(".")[0]) or 0) > 1:
            raise RecordingError(f"{self.path} is in {what} format {version}, newer than 1.x; upgrade relaylab")

    def _start(self, item: dict[str, Any]) -> int:
        return self._count(item, "core:sample_start") or 0

    def _count(self, item: dict[str, Any], key: str) -> int | None:
        value = item.get(key)
        if value is None or (type(value) is int and 0 <= value < 1 << 64):
            return value
        number = _number(value)
        if number is None or not number.is_integer() or not 0 <= number < 1 << 64:
            raise self._wrong(key, value, "a whole number, 0 or more")
        return int(number)

    def _wrong(self, key: str, value: Any, wanted: str) -> RecordingError:
        found = "missing" if value is None else f"{value!r:.60}"
        return RecordingError(f"{self.path}: {key} is {found}; it must be {wanted}")


def _number(value: Any) -> float | None:
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        return None
    return number if math.isfinite(number) and not isinstance(value, bool) else None


def _text(value: Any) -> str | None:
    return None if value is None else str(value)


def _fields(item: dict[str, Any]) -> dict[str, Any]:
    plain = ("core:sample_start", "core:sample_count", "core:label")
    return {key.removeprefix(f"{EXTENSION}:"): value for key, value in item.items() if key not in plain}
