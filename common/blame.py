"""Whose fault a failure is. A user's becomes an AlgorithmError that names the line; ours comes out as itself."""

import inspect
import signal
import sys
import traceback
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import PurePath
from types import FrameType, TracebackType

from .errors import AlgorithmError, MarketError

_OURS = "relaylab"
# What our own code calls. A failure in one of these is its caller's.
_OUR_LIBRARIES = {"numpy", "scipy", "numba", "llvmlite", "pydantic", "pydantic_core"}
_INSTALLED = {"site-packages", "dist-packages"}


def _package(frame: FrameType) -> str:
    return str(frame.f_globals.get("__package__") or frame.f_globals.get("__name__")).partition(".")[0]


def _is_users(thing: object) -> bool:
    """Whether a function, a class or an object's class was written outside relaylab."""
    return str(getattr(thing, "__module__", "")).partition(".")[0] != _OURS


def _users_line(error: BaseException) -> tuple[str, int] | None:
    """The last line of a user's code that the error passed through.

    Such code is not installed, or it is in the first package that was entered, unless that is a library of ours.
    """
    frames = [
        (_package(frame), frame.f_code.co_filename, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if _package(frame) != _OURS and _package(frame) not in sys.stdlib_module_names
    ]
    entered = {package for package, _, _ in frames[:1]} - _OUR_LIBRARIES
    lines = [
        (file, line)
        for package, file, line in frames
        if package in entered or (package not in _OUR_LIBRARIES and _INSTALLED.isdisjoint(PurePath(file).parts))
    ]
    # Generated code, such as a dataclass's, has no file to look in.
    return next((place for place in reversed(lines) if not place[0].startswith("<")), lines[-1] if lines else None)


def _described(error: BaseException, place: tuple[str, int] | None) -> str:
    text = str(error)
    if isinstance(error, SystemExit):
        text = f"it called sys.exit({'' if error.code is None else repr(error.code)})"
    return f"{type(error).__name__}: {' '.join(text.split())}" + (f" ({place[0]}, line {place[1]})" if place else "")


def original(error: BaseException) -> BaseException:
    """Python turns a StopIteration that reaches a generator into a RuntimeError, which knows nothing of its line."""
    cause = error.__cause__
    turned = type(error) is RuntimeError and str(error) == "generator raised StopIteration"
    return cause if turned and cause else error


def is_interruption(error: BaseException) -> bool:
    """Whether it is Ctrl-C or comes from a signal's handler, and so is no fault of the code that it stopped."""
    if isinstance(error, BaseExceptionGroup):
        return any(map(is_interruption, error.exceptions))
    if isinstance(error, KeyboardInterrupt | Exception):
        return isinstance(error, KeyboardInterrupt)
    handlers = {getattr(signal.getsignal(number), "__code__", None) for number in signal.valid_signals()}
    return any(frame.f_code in handlers for frame, _ in traceback.walk_tb(error.__traceback__))


def failure(error: BaseException) -> str:
    """The error, and the last line of a user's code that it passed through, if any."""
    error = original(error)
    return _described(error, _users_line(error))


def _refused_call(error: BaseException, callee: object) -> str | None:
    """Python refuses a call before it enters any line: of an abstract class, or with the wrong arguments."""
    if not isinstance(error, TypeError) or not _is_users(callee):
        return None
    if inspect.isabstract(callee):
        return _described(error, None)
    kind = callee if inspect.isclass(callee) else type(callee)
    for member in (callee, *(member for base in kind.__mro__ for member in vars(base).values())):
        function = getattr(member, "fget", None) or getattr(member, "__func__", member)
        if inspect.isfunction(function) and _is_users(function) and str(error).startswith(f"{function.__qualname__}()"):
            return _described(error, (function.__code__.co_filename, function.__code__.co_firstlineno))
    return None


class _Blame(AbstractContextManager[None]):
    # Not a generator: contextlib would let a user's StopIteration through.

    def __init__(self, name: str, callees: tuple[object, ...]) -> None:
        self._name, self._callees = name, callees

    def __enter__(self) -> None:
        return None

    def __exit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> None:
        if error is None or isinstance(error, AlgorithmError | MarketError) or is_interruption(error):
            return
        error = original(error)
        cause = next(filter(None, (_refused_call(error, callee) for callee in self._callees)), None)
        # relaylab never exits from here, so an exit is a user's even where it left no line.
        if (place := _users_line(error)) or isinstance(error, SystemExit):
            cause = _described(error, place)
        if cause:
            raise AlgorithmError(f"{self._name} failed with {cause}", cause=cause) from error


def users_code(name: str, *callees: object) -> AbstractContextManager[None]:
    """Turns an error that passed through a user's code into an AlgorithmError that names the line.

    That includes ``sys.exit``, but not Ctrl-C. Any other error is ours, and goes on unchanged. ``callees`` are the
    functions, classes and objects that are called inside: one of a user's is also blamed when it does not take the
    arguments that it must.
    """
    return _Blame(name, callees)


def broken_rule(message: str, *authors: object) -> RuntimeError:
    """The error to raise for a wrong result: an AlgorithmError, unless its ``authors`` are given and all are ours."""
    if authors and not any(map(_is_users, authors)):
        return RuntimeError(f"{message}; this is a bug in relaylab")
    return AlgorithmError(message)


def after_failure(tidy_up: Callable[[], object]) -> None:
    """Code that has failed may fail again, or exit, as it is closed. That must not hide the cause."""
    try:
        tidy_up()
    except BaseException as error:
        if is_interruption(error):
            raise
