"""JSON Lines files that a kill or a full disk can cut only at the end."""

import json
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

Json: TypeAlias = "bool | int | float | str | Sequence[Json] | Mapping[str, Json] | None"

_LONGEST_LINE = 64 << 20


def compact(value: object) -> str:
    return json.dumps(value, separators=(",", ":"), allow_nan=False)


class LineFile:
    """Grows by whole lines only, and each goes to the system at once. It must be new, unless it is to ``resume``."""

    def __init__(self, path: Path, resume: bool = False) -> None:
        self._file = open(path, "a+b" if resume else "xb", buffering=0)  # noqa: SIM115
        if resume:
            self._file.seek(0)
            self._file.seek(self._file.truncate(self._file.readall().rfind(b"\n") + 1))

    def append(self, value: object) -> None:
        self.write(compact(value))

    def write(self, line: str) -> None:
        data, size = memoryview(line.encode() + b"\n"), self._file.tell()
        try:
            while data:
                data = data[self._file.write(data) :]
        except BaseException:
            self._file.truncate(size)
            raise

    def sync(self) -> None:
        os.fsync(self._file.fileno())

    def close(self) -> None:
        with suppress(OSError):
            self._file.close()


def parse_lines(path: Path, damaged: Callable[[int, Exception], Exception]) -> Iterator[tuple[int, Any]]:
    """Each line's number and value. A last line that was cut is left out; any other bad one raises ``damaged``."""
    with path.open("rb") as file:
        for number, line in enumerate(iter(lambda: file.readline(_LONGEST_LINE), b""), 1):
            if not line.strip():
                continue
            try:
                value = json.loads(line)
            except (ValueError, RecursionError) as error:
                if line.endswith(b"\n") or file.peek(1):
                    raise damaged(number, error) from None
                return
            yield number, value
