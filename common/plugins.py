"""Finds a user's code from ``module:object`` or ``file.py:object``, and names it when it fails."""

import difflib
import hashlib
import importlib
import inspect
import sys
import traceback
from collections.abc import Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from types import ModuleType, TracebackType
from typing import Any, TypeVar

from .blame import failure, is_interruption, original, users_code
from .errors import InputError, MarketError, RunError

_Base = TypeVar("_Base")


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


def load_class(key: str, spec: str, base: type[_Base]) -> type[_Base]:
    """The subclass of a public ``base`` that a scenario's key names."""
    try:
        found = load_object(spec)
    except MarketError as error:
        raise InputError(f"{key}: {error}") from error
    if not (inspect.isclass(found) and issubclass(found, base)) or inspect.isabstract(found):
        methods = f", with {', '.join(needed)}" if (needed := sorted(getattr(base, "__abstractmethods__", ()))) else ""
        raise InputError(f"{key}: {spec} should be a subclass of relaylab.testbed.{base.__name__}{methods}")
    return found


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


def _is_foreseen(error: BaseException) -> bool:
    """Other libraries' errors have an ``exit_code`` too, and it may be 0."""
    ours = any(kind.__module__.startswith("relaylab.") for kind in type(error).__mro__)
    return ours and hasattr(error, "exit_code")


def _modules_of(spec: str) -> set[str]:
    """Where the named object and its bases were written, outside relaylab."""
    found = load_object(spec)
    kinds = (found if inspect.isclass(found) else type(found)).__mro__
    modules = {str(getattr(one, "__module__", "")) for one in (found, *kinds)}
    return {module for module in modules if module.partition(".")[0] not in ("relaylab", "builtins", "abc", "typing")}


class BlameNamed(AbstractContextManager[None]):
    """An error or an exit that passed through the code that one of these keys names becomes a RunError."""

    def __init__(self, named: Mapping[str, str]) -> None:
        self._named = named

    def __exit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> None:
        if error is None or _is_foreseen(error) or is_interruption(error):
            return
        error = original(error)
        frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
        modules = {frame.f_globals.get("__name__") for frame in frames}
        # The market's code is mostly blamed where it is called, so it is the last suspect in a file that has both.
        suspects = sorted(self._named.items(), key=lambda item: item[0].startswith("market."))
        blamed = [(key, spec) for key, spec in suspects if modules & _modules_of(spec)][:1]
        if not blamed and isinstance(error, SystemExit):
            blamed = suspects
        if blamed:
            names = " or ".join(f"{key} {spec}" for key, spec in blamed)
            raise RunError(f"{names} failed with {failure(error)}") from error
