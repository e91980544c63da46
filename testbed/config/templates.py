"""``init``: a commented file to start from."""

import difflib
import os
from pathlib import Path

from ..errors import InputError
from .loading import shipped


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
            file.write((source or known["default"]).read_bytes())
    except FileExistsError:
        raise InputError(f"{path} exists already; move it, or give another name") from None
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    return path
