"""Finds a user's code from ``module:object`` or ``file.py:object``."""

import difflib
import hashlib
import importlib
import inspect
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from .errors import AlgorithmError, MarketError


def _split(spec: str) -> tuple[str, str]:
    # At the last colon, because a Windows path has one of its own.
    source, _, name = spec.rpartition(":")
    if not source or not name.isidentifier() or (source.startswith(".") and not _is_file(source)):
        raise MarketError(f"{spec!r} should be module:object or file.py:object")
    return source, name


def _is_file(source: str) -> bool:
    return source.lower().endswith(".py")


def _read(source: str) -> bytes:
    try:
        return Path(source).expanduser().read_bytes()
    except OSError as error:
        raise MarketError(f"cannot read {source}: {error.strerror}; check the path") from None


def _digest(code: bytes) -> str:
    # The same file checked out on Windows and on Linux is the same code.
    return hashlib.sha256(code.removeprefix(b"\xef\xbb\xbf").replace(b"\r\n", b"\n")).hexdigest()


def _failure(error: Exception) -> str:
    """The error, and the last line outside this package and its libraries that it passed through."""
    ours = (str(Path(__file__).parent), "<")
    frames = [f for f in traceback.extract_tb(error.__traceback__) if not f.filename.startswith(ours)]
    frames = [f for f in frames if not f.filename.startswith((sys.prefix, sys.base_prefix))]
    place = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{place}"


@contextmanager
def users_code(name: str) -> Iterator[None]:
    """Turns whatever a user's code raises into an AlgorithmError that names the line."""
    try:
        yield
    except (AlgorithmError, MarketError):
        raise
    except Exception as error:
        raise AlgorithmError(f"{name} failed with {_failure(error)}") from error


def _run_file(source: str) -> ModuleType:
    code = _read(source)
    path = Path(source).expanduser().resolve()
    # Named by place and content: it runs once, and again after an edit.
    name = f"_relaylab_user_{_digest(str(path).encode() + code)[:16]}"
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path)
        try:
            exec(compile(code, str(path), "exec"), module.__dict__)
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def _module(source: str) -> ModuleType:
    try:
        return _run_file(source) if _is_file(source) else importlib.import_module(source)
    except MarketError:
        raise
    except Exception as error:
        absent = isinstance(error, ModuleNotFoundError) and error.name == source
        mend = f"; install it, or name its file as {source}.py:object" if absent else ""
        raise MarketError(f"cannot load {source}: {_failure(error)}{mend}") from error


def load_object(spec: str) -> Any:
    source, name = _split(spec)
    module = _module(source)
    if not hasattr(module, name):
        near = difflib.get_close_matches(name, dir(module), 1)
        raise MarketError(f"{source} defines no {name!r}" + (f"; did you mean {near[0]!r}?" if near else ""))
    return getattr(module, name)


def make(name: str, factory: Any, terms: Any) -> Any:
    """Calls a user's class or function with the terms, or with nothing if it takes nothing."""
    with users_code(name):
        return factory(terms) if inspect.signature(factory).parameters else factory()


def code_digest(spec: str) -> str | None:
    """SHA-256 of the file that holds a user's algorithm or rate model; None for a built-in one."""
    if ":" not in spec:
        return None
    source, _ = _split(spec)
    file = source if _is_file(source) else getattr(_module(source), "__file__", None)
    if file is None:
        raise MarketError(f"{source} has no file for hosts to compare; put the code in one")
    return _digest(_read(file))
