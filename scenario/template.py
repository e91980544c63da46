"""``init``: a commented file to start from."""

import difflib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import BaseModel

from ..common.errors import InputError
from .keys import Scenario
from .loading import shipped

_PLACE = "# `relaylab init` lists the keys here."
# The default scenario's own file has examples of these.
_BY_EXAMPLE = ("traffic", "behaviour", "events", "sweep")


def toml_value(value: Any) -> str:
    """On one line."""
    if isinstance(value, dict):
        return (
            "{ " + ", ".join(f"{tomli_w.dumps({key: 0})[:-5]} = {toml_value(one)}" for key, one in value.items()) + " }"
        )
    if isinstance(value, list):
        return f"[{', '.join(map(toml_value, value))}]"
    return f"{value:g}".replace("e+0", "e") if isinstance(value, float) else json.dumps(value)


def _key_lines(section: BaseModel) -> Iterator[str]:
    """Each key behind a #, at its default or, if it has none, at its field's example."""
    for name, field in type(section).model_fields.items():
        if isinstance(value := getattr(section, name), BaseModel):
            yield from ("", f"[{name}]", *_key_lines(value))
        elif name not in _BY_EXAMPLE:
            yield f"# {field.description}"
            yield f"{'# ' * (name != 'format')}{name} = {toml_value(field.examples[0] if field.examples else value)}"


def init(name: str | os.PathLike[str] = "scenario") -> Path:
    """Writes NAME.toml, and never overwrites.

    It is the shipped scenario or lab of that name, the cabled bench for "lab", and otherwise the default scenario.
    """
    given = Path(name)
    if not given.name or given.name == "..":
        raise InputError(f"{name} is a folder; give the name of a new file")
    path = given if given.suffix.lower() == ".toml" else given.with_name(given.name + ".toml")
    known, stem = shipped("scenarios") | shipped("labs"), path.stem.lower()
    source = known.get("bench" if stem == "lab" else stem)
    if source is None and path != given and (near := difflib.get_close_matches(stem, known, 1, 0.85)):
        raise InputError(f"did you mean {near[0]}? For the default scenario under this name, give {path}")
    try:
        with path.open("xb") as file:
            file.write(
                (source or known["default"])
                .read_text("utf-8")
                .replace(_PLACE, "\n".join(_key_lines(Scenario())))
                .encode()
            )
    except FileExistsError:
        raise InputError(f"{path} exists already; move it, or give another name") from None
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    return path
