"""Finds a user's code from ``module:object`` or ``file.py:object``."""

import difflib
import hashlib
import importlib
import inspect
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from .blame import failure, is_interruption, users_code
from .errors import MarketError

__all__ = ["code_digest", "code_file", "load_object", "make", "users_code"]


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
    except BaseException as error:
        if is_interruption(error):
            raise
        absent = isinstance(error, ModuleNotFoundError) and error.name == source
        mend = f"; install it, or name its file as {source}.py:object" if absent else ""
        if isinstance(error, SystemExit):
            mend = '; put what a script does under `if __name__ == "__main__":`'
        raise MarketError(f"cannot load {source}: {failure(error)}{mend}") from error


def load_object(spec: str) -> Any:
    """The object that ``module:object`` or ``file.py:object`` names."""
    source, name = _split(spec)
    module = _module(source)
    with users_code(spec):
        defined = hasattr(module, name)
    if not defined:
        near = difflib.get_close_matches(name, dir(module), 1)
        raise MarketError(f"{source} defines no {name!r}" + (f"; did you mean {near[0]!r}?" if near else ""))
    return getattr(module, name)


def make(name: str, factory: Any, terms: Any) -> Any:
    """Calls a user's class or function with the terms, or with nothing if it takes nothing."""
    with users_code(name, factory):
        return factory(terms) if inspect.signature(factory).parameters else factory()


def code_digest(spec: str) -> str | None:
    """SHA-256 of the file that holds a user's algorithm or rate model; None for a built-in one."""
    return _digest(_read(str(code_file(spec)))) if ":" in spec else None


def code_file(spec: str) -> Path:
    """The file that holds a user's code."""
    source, _ = _split(spec)
    file = source if _is_file(source) else getattr(_module(source), "__file__", None)
    if file is None:
        raise MarketError(f"{source} has no file for hosts to compare; put the code in one")
    return Path(file).expanduser()
