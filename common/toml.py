"""Reads the TOML that people write into checked models, and says in one message what is wrong with it."""

import difflib
import re
import tomllib
import typing
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any, Literal, TypeVar

from pydantic import BaseModel, ValidationError

from .errors import InputError
from .text import read_text

Model = TypeVar("Model", bound=BaseModel)

# Levels of tables and lists in market.parameters. Whatever copies, stores or sends them recurses.
MAX_NESTING = 64


MAX_CHARACTERS = 5_000_000
# With room for the sections around market.parameters, also in a sweep's list of values.
_DEEPEST = MAX_NESTING + 4
# tomllib takes quadratic time and memory over the parts of a dotted key.
_LONG_KEY = re.compile(
    rf"""(?:^|[{{,])[ \t]*+\[{{0,2}}(?:[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+\.){{{_DEEPEST}}}""", re.MULTILINE
)


def is_deeper(value: Any, levels: int) -> bool:
    """Whether tables and lists lie within each other more than this often. One that holds itself does."""
    layer = [value]
    for _ in range(levels + 1):
        holders = {id(item): item for item in layer if isinstance(item, Mapping | list | tuple)}.values()
        if not holders:
            return False
        layer = [item for one in holders for item in (one.values() if isinstance(one, Mapping) else one)]
    return True


def too_deep(origin: str) -> InputError:
    return InputError(f"{origin}: nested too deeply; the limit is {MAX_NESTING} levels of tables and lists")


def check_nesting(value: Any, origin: str, key: str = "") -> None:
    """Call it before anything recurses into a user's settings. The parts of a dotted ``key`` are levels too."""
    if is_deeper(value, _DEEPEST - key.count(".")):
        raise too_deep(origin)


def parse_toml(text: str, origin: str) -> dict[str, Any]:
    """Raises an InputError for deep nesting, and tomllib's ValueError for any other fault."""
    if _LONG_KEY.search(text):
        raise too_deep(origin)
    try:
        data = tomllib.loads(text)
    except RecursionError:
        raise too_deep(origin) from None
    check_nesting(data, origin)
    return data


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"{path}: over {MAX_CHARACTERS:,} characters; this is not a settings file")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    complaint = ""
    # Text pasted from a page or a word processor has no-break spaces.
    for attempt in (text, text.replace("\xa0", " ")):
        try:
            return parse_toml(attempt, str(path))
        except InputError:
            raise
        except ValueError as error:
            complaint = str(error)
    raise InputError(f"{path}: not valid TOML: {complaint}{_syntax_hint(text, complaint)}")


def _syntax_hint(text: str, complaint: str) -> str:
    found = re.search(r"line (\d+)", complaint)
    line = text.split("\n")[int(found[1]) - 1].strip() if found else text.rstrip().rpartition("\n")[2]
    mends = {
        r"=\s*-?\d+,\d": "write decimals with a point",
        r"[“”‘’]": "use straight quotes",
        r"=\s*(True|False|TRUE|FALSE)\b": "write true and false in lower case",
        r'"[^"]*\\': "put a path with backslashes in 'single quotes'",
        r"=\s*[A-Za-z]": 'put text in "quotes"',
    }
    mend = next((f"; {mend}" for pattern, mend in mends.items() if re.search(pattern, line)), "")
    return f" in {line[:80]!r}{mend}"


def _parts(annotation: Any) -> Iterator[Any]:
    yield annotation
    if typing.get_origin(annotation) is not Literal:
        for argument in typing.get_args(annotation):
            yield from _parts(argument)


@cache
def _kinds(model: type[BaseModel], name: str) -> tuple[list[Any], type[BaseModel] | None, list[Any]]:
    """Of that key: all that its type is made of, the model among that, and its fixed choices."""
    parts = list(_parts(model.model_fields[name].annotation))
    inner = next((p for p in parts if isinstance(p, type) and issubclass(p, BaseModel)), None)
    return parts, inner, [c for part in parts if typing.get_origin(part) is Literal for c in typing.get_args(part)]


def _keys(model: type[BaseModel], prefix: str = "") -> Iterator[str]:
    for name in model.model_fields:
        yield prefix + name
        if inner := _kinds(model, name)[1]:
            yield from _keys(inner, f"{prefix}{name}.")


def _unknown(root: type[BaseModel], model: type[BaseModel], prefix: str, key: str) -> str:
    elsewhere = [known for known in _keys(root) if known.rpartition(".")[2] == key.lower()]
    beside = [prefix + name for name in difflib.get_close_matches(key.lower(), model.model_fields, 1)]
    nearest = elsewhere or beside or difflib.get_close_matches(prefix + key.lower(), list(_keys(root)), 1, 0)
    return f"unknown key {prefix}{key}; did you mean {nearest[0]}?"


def tidy(model: type[BaseModel], data: Mapping[str, Any], origin: str) -> dict[str, Any]:
    """The same settings with keys and fixed choices in the model's own letter case. Unknown keys are refused."""

    def table(inner: type[BaseModel], given: Any, prefix: str) -> Any:
        if not isinstance(given, Mapping):
            return given
        result = {}
        for key, value in given.items():
            name = str(key).strip().lower().replace("-", "_")
            if name not in inner.model_fields:
                raise InputError(f"{origin}: {_unknown(model, inner, prefix, str(key))}")
            if name in result:
                raise InputError(f"{origin}: {prefix}{name} is given twice, in different spellings; keep one")
            result[name] = entry(inner, name, value, prefix + name)
        return result

    def entry(outer: type[BaseModel], key: str, value: Any, path: str) -> Any:
        parts, inner, choices = _kinds(outer, key)
        if inner:
            if isinstance(value, list | tuple):
                return [table(inner, item, f"{path}.{n}.") for n, item in enumerate(value)]
            if isinstance(value, Mapping) and any(typing.get_origin(part) is dict for part in parts):
                return {name: table(inner, item, f"{path}.{name}.") for name, item in value.items()}
            return table(inner, value, f"{path}.")
        if isinstance(value, bool) and bool not in parts and Any not in parts:
            raise InputError(f"{origin}: {path} cannot be {str(value).lower()}; it is not a switch")
        return next((c for c in choices if isinstance(value, str) and str(c).lower() == value.lower()), value)

    return table(model, data, "")


def validate(model: type[Model], data: Mapping[str, Any], origin: str) -> Model:
    check_nesting(data, origin)
    try:
        return model.model_validate(tidy(model, data, origin))
    except ValidationError as error:
        raise InputError(f"{origin}: {_explain(error)}") from None


def _explain(error: ValidationError) -> str:
    first = error.errors()[0]
    # Pydantic names the member of a union that it tried; users did not write that.
    steps = [str(step) for step in first["loc"] if not re.search(r"[\[(]|^constrained-|^(float|int|str)$", str(step))]
    where = ".".join(steps)
    if first["type"] == "value_error":
        reason = first["msg"].removeprefix("Value error, ")
        return f"{where}: {reason}" if where and not reason.startswith(where) else reason
    if first["type"] == "missing":
        return f"{where} is missing; add it"
    if first["type"] == "model_type":
        return f"{where} should be a section, [{where}], with keys below it"
    return f"{where} = {first['input']!r:.60}: {first['msg'].replace('Input should', 'it should')}"
