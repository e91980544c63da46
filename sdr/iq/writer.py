"""Writes SigMF window by window, valid at every moment.

JSON cannot be appended to, and rewriting it for each window would take quadratic time. So both of its
lists end in a stretch of blanks that new entries overwrite, and the file is replaced, with twice the room,
only when one runs out.
"""

import hashlib
import json
import os
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ...common.folders import move_over
from .datatypes import RecordingError
from .metadata import EXTENSION, EXTENSION_VERSION
from .recording import utc_text

_PAGE = 4096  # a kill can split a write only where it crosses from one page to the next


@dataclass
class _List:
    """Byte offsets in the metadata file: entries lie from `start` to `used`, blanks from there to `end`."""

    name: str
    start: int = 0
    used: int = 0
    end: int = 0


class SigmfWriter:
    """Writes `path`.sigmf-data (cf32_le, so samples read back exactly) and `path`.sigmf-meta.

    Keys of `fields`, here and in `append`, go into the relaylab namespace unless they have a prefix of their
    own, as "core:description" does. An existing recording is never overwritten. Each capture is dated by this
    host's clock, and `close` adds the data's SHA-512.
    """

    def __init__(
        self, path: str | os.PathLike[str], sample_rate: float, fields: Mapping[str, Any] | None = None
    ) -> None:
        if not 0 < sample_rate <= 1e12:
            raise ValueError(f"a sample rate of {sample_rate} is impossible")
        stem = os.fspath(path).removesuffix(".sigmf-meta").removesuffix(".sigmf-data")
        self._meta_path = Path(stem + ".sigmf-meta")
        self._global = _encode(
            {
                "core:datatype": "cf32_le",
                "core:version": "1.2.0",
                "core:sample_rate": float(sample_rate),
                "core:recorder": "relaylab",
                "core:extensions": [{"name": EXTENSION, "version": EXTENSION_VERSION, "optional": True}],
                **_prefixed(fields),
            }
        )
        if self._meta_path.exists() or os.path.exists(stem + ".sigmf-data"):
            raise RecordingError(f"the recording {stem} exists already; choose another name")
        self._data = open(stem + ".sigmf-data", "xb", buffering=0)  # noqa: SIM115
        self._meta: IO[bytes] | None = None
        self._captures, self._annotations = _List("captures"), _List("annotations")
        self._tuning: tuple[int | None, float | None] | None = None
        self._rate, self._digest = sample_rate, hashlib.sha512()
        self._clock: tuple[int, float] | None = None
        self.samples = 0
        """How many have been written."""
        try:
            self._rewrite(roomy=True)
        except OSError:
            self._data.close()
            raise

    def append(
        self,
        samples: ArrayLike,
        *,
        index: int | None = None,
        frequency_hz: float | None = None,
        label: str | None = None,
        fields: Mapping[str, Any] | None = None,
    ) -> int:
        """Adds a window and returns where in the recording it starts.

        `index` is the radio's count at its first sample; a new capture begins where that jumps or the frequency
        changes. A `label` or `fields` make an annotation that covers the window.
        """
        window = np.ascontiguousarray(samples, "<c8")
        if window.ndim != 1 or (index is not None and index < 0):
            raise ValueError("a window is one row of samples, at an index of 0 or more")
        start, entries = self.samples, []
        tuning = (None if index is None else int(index) - start, frequency_hz)
        if tuning != self._tuning and len(window):
            capture: dict[str, Any] = {
                "core:sample_start": start,
                "core:global_index": index,
                "core:frequency": frequency_hz,
            }
            capture["core:datetime"] = utc_text(self._time_of(index, len(window)))
            entries.append((self._captures, _encode({k: v for k, v in capture.items() if v is not None})))
        if label is not None or fields:
            place = {"core:sample_start": start, "core:sample_count": len(window)}
            named = {} if label is None else {"core:label": label}
            entries.append((self._annotations, _encode(_prefixed(fields) | place | named)))
        # Samples go first, so that the metadata never speaks of any that are not there.
        self._data.seek(start * window.itemsize)
        _write_all(self._data, data := window.tobytes())
        self._digest.update(data)
        self.samples += len(window)
        for target, entry in entries:
            self._add(target, entry)
        if len(window):
            self._tuning = tuning
        return start

    def _time_of(self, index: int | None, count: int) -> float:
        """The first window ends now. From there the radio's count keeps the time, unless it starts again."""
        if index is None or self._clock is None or index < self._clock[0]:
            seconds = time.time() - count / self._rate
        else:
            seconds = self._clock[1] + (index - self._clock[0]) / self._rate
        self._clock = None if index is None else (int(index), seconds)
        return seconds

    def _add(self, target: _List, entry: bytes) -> None:
        entry = (b",\n" if target.used > target.start else b"\n") + entry
        place = target.used if target.used % _PAGE + len(entry) <= _PAGE else -(-target.used // _PAGE) * _PAGE
        if len(entry) > _PAGE or place + len(entry) > target.end or self._meta is None:
            self._rewrite(roomy=True, addition=(target, entry))
            return
        self._meta.seek(place)
        _write_all(self._meta, entry)
        target.used = place + len(entry)

    def _rewrite(self, roomy: bool, addition: tuple[_List, bytes] | None = None) -> None:
        draft = self._meta_path.with_name(self._meta_path.name + ".tmp")
        lists, places = (self._captures, self._annotations), []
        try:
            with draft.open("wb") as file:
                file.write(b'{"global": ' + self._global)
                for part in lists:
                    file.write(b',\n"%s": [' % part.name.encode())
                    start = file.tell()
                    self._copy(part, file)
                    if addition and addition[0] is part:
                        file.write(addition[1])
                    used = file.tell()
                    for _ in range((used - start) // _PAGE + 4 if roomy else 0):
                        file.write(b" " * _PAGE)
                    places.append((start, used, file.tell()))
                    file.write(b"\n]")
                file.write(b"}\n")
        except OSError:
            draft.unlink(missing_ok=True)
            raise
        if self._meta:
            self._meta.close()  # Windows replaces no open file
        try:
            move_over(draft, self._meta_path)
            for part, place in zip(lists, places, strict=True):
                part.start, part.used, part.end = place
        finally:
            self._meta = self._meta_path.open("r+b", buffering=0)

    def _copy(self, part: _List, file: IO[bytes]) -> None:
        for offset in range(part.start, part.used, 1 << 20):
            assert self._meta
            self._meta.seek(offset)
            file.write(self._meta.read(min(1 << 20, part.used - offset)))

    def close(self) -> None:
        """Adds the checksum and drops the blanks from the metadata. The recording is whole without this."""
        if self._data.closed:
            return
        try:
            self._data.truncate(self.samples * 8)
            self._global = _encode(json.loads(self._global) | {"core:sha512": self._digest.hexdigest()})
            self._rewrite(roomy=False)
        except OSError:
            pass  # on a full disk the padded metadata stays, and is as valid
        finally:
            self._data.close()
            if self._meta:
                self._meta.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _prefixed(fields: Mapping[str, Any] | None) -> dict[str, object]:
    return {key if ":" in key else f"{EXTENSION}:{key}": value for key, value in (fields or {}).items()}


def _encode(entry: Mapping[str, object]) -> bytes:
    return json.dumps(entry, allow_nan=False, default=_plain).encode("ascii")


def _plain(value: object) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"{type(value).__name__} cannot go into SigMF metadata")


def _write_all(file: IO[bytes], data: bytes) -> None:
    view = memoryview(data)
    while view:
        view = view[file.write(view) :]
