"""Stored JSON: lines that a kill or a full disk can cut only at the end, and reading that checks format and shape."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

from pydantic import ConfigDict, TypeAdapter, ValidationError
from typing_extensions import TypeAliasType

from .errors import InputError

Json = TypeAliasType("Json", "bool | int | float | str | Sequence[Json] | Mapping[str, Json] | None")
_Shape = TypeVar("_Shape")

_LONGEST_LINE = 64 << 20


class LineFile:
    """Grows by whole lines only, and each goes to the system at once. It must be new, unless it is to ``resume``."""

    def __init__(self, path: Path, resume: bool = False) -> None:
        self._file = open(path, "a+b" if resume else "xb", buffering=0)  # noqa: SIM115
        if resume:
            self._file.seek(0)
            self._file.seek(self._file.truncate(self._file.readall().rfind(b"\n") + 1))

    def append(self, value: object) -> None:
        self.write(json.dumps(value, separators=(",", ":"), allow_nan=False))

    def write(self, line: str) -> None:
        data, size = memoryview(line.encode(errors="backslashreplace") + b"\n"), self._file.tell()
        try:
            while data:
                data = data[self._file.write(data) :]
        except BaseException:
            self._file.seek(self._file.truncate(size))
            raise

    def sync(self) -> None:
        os.fsync(self._file.fileno())

    def close(self) -> None:
        with suppress(OSError):
            self._file.close()


def parse_lines(path: Path) -> Iterator[tuple[str, Any]]:
    """Each line's value, with its file and number. A last line that was cut is left out."""
    with path.open("rb") as file:
        for number, line in enumerate(iter(lambda: file.readline(_LONGEST_LINE), b""), 1):
            try:
                if line.strip():
                    yield f"{path}, line {number}", json.loads(line)
            except (ValueError, RecursionError) as error:
                if line.endswith(b"\n") or file.peek(1):
                    raise InputError(f"{path}, line {number}: not valid JSON ({error}); copy it again") from None


def check_format(data: Mapping[str, Any], newest: int, origin: object) -> None:
    version = next((value for key, value in data.items() if str(key).lower() == "format"), newest)
    if isinstance(version, int) and version > newest:
        raise InputError(f"{origin}: format {version} is newer than this relaylab reads ({newest}); upgrade it")


@cache
def _validator(shape: Any) -> TypeAdapter[Any]:
    # A TypedDict takes the settings of a type around it, but none directly.
    return TypeAdapter(cast(Any, list)[shape], config=ConfigDict(strict=True))


def checked(value: Any, shape: type[_Shape], origin: object, newest: int | None = None) -> _Shape:
    """The value as it is, if it has this shape. With ``newest``, it must name a format, and none after that."""
    if newest is not None:
        if not isinstance(value, dict) or type(value.get("format")) is not int:
            raise InputError(f"{origin}: not written by relaylab; it names no format")
        check_format(value, newest, origin)
    try:
        _validator(shape).validate_python([value])
    except ValidationError as error:
        first = error.errors()[0]
        fault = f"{'.'.join(map(str, first['loc'][1:])) or 'the whole'}: {first['msg'].lower()}"
        raise InputError(f"{origin}: not as relaylab wrote it ({fault}); copy it again") from None
    return cast(_Shape, value)


def read_json(path: Path, shape: type[_Shape], newest: int) -> _Shape:
    try:
        value = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON ({error})") from None
    return checked(value, shape, path, newest)
