"""Where the lines of the ``relaylab.*`` loggers go: the command's standard error, and each run's run.log.

A record may name its host or radio with ``extra={"source": "far/two"}``. It goes to the run of the context in which
it is logged, so a run's threads are started with ``contextvars.copy_context().run``.
"""

import logging
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import datetime
from pathlib import Path
from typing import Any

from .errors import InputError
from .stored import LineFile

Progress = Callable[[int, int], None]
"""Called with the steps done and the steps in all."""


STATUS = logging.getLogger("relaylab.status")
"""Its INFO lines, such as the steps of a start-up, are shown by the command without -v."""

_PACKAGE = logging.getLogger("relaylab")
_CLOSING_ERROR = "relaylab:"


class _Lines(logging.Formatter):
    """Each line of a record has the record's head and source, so that no text can pass for a record of its own."""

    def __init__(self, head: Callable[[logging.LogRecord], str] = lambda record: "") -> None:
        super().__init__()
        self._head = head

    def format(self, record: logging.LogRecord) -> str:
        head = self._head(record) + (f"{source}: " if (source := getattr(record, "source", None)) else "")
        lines = (head + line for line in super().format(record).splitlines())
        return "\n".join("  " * line.startswith(_CLOSING_ERROR) + line for line in lines)


class _Quiet(logging.StreamHandler[Any]):
    def handleError(self, record: logging.LogRecord) -> None:
        """A full disk costs the line, and so does a stream that a thread has outlived."""
        if not isinstance(sys.exception(), OSError | ValueError):
            super().handleError(record)


class Console(_Quiet):
    """The command's standard error. ``failed``: an error was logged."""

    verbosity, failed = 0, False

    def __init__(self) -> None:
        super().__init__()
        self.setFormatter(_Lines(self._head))

    def _head(self, record: logging.LogRecord) -> str:
        time = f"{datetime.fromtimestamp(record.created).time().isoformat('milliseconds')} " * bool(self.verbosity)
        return time + f"{record.levelname.lower()}: " * (record.levelno != logging.INFO)

    def filter(self, record: logging.LogRecord) -> bool:
        # A progress bar swaps sys.stderr while it is shown.
        self.stream, shown = sys.stderr, max(self.verbosity, record.name == STATUS.name)
        self.failed |= record.levelno >= logging.ERROR
        return record.levelno >= (logging.WARNING, logging.INFO, logging.DEBUG)[min(shown, 2)]


class RunLog(_Quiet):
    """A run's file, which grows by whole lines. ``ending`` is its last, unless the run fails."""

    terminator, ending = "", "the run is complete"

    def __init__(self, folder: Path) -> None:
        try:
            super().__init__(LineFile(folder / "run.log"))
        except FileExistsError:
            raise InputError(f"another run is writing to {folder}; name another folder") from None
        self.setFormatter(_Lines(self._head))

    def _head(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created).astimezone().isoformat(timespec="milliseconds")
        return f"{time} {record.levelname:7} "

    def end(self, level: int, text: str) -> None:
        """The last words go to the file alone: whoever started the run learns of them from its result or error."""
        with _TAP.guard:
            self.handle(logging.LogRecord(_PACKAGE.name, level, "", 0, text, None, None))
            self.stream.close()


_RUN: ContextVar[RunLog | None] = ContextVar("run_log", default=None)


class _Tap(logging.Handler):
    """Lowers the package's level while it is in use, and hides from a program's own handlers what that lets in.

    ``logging`` has no way to give one handler more than its logger's level allows.
    """

    def __init__(self) -> None:
        super().__init__()
        self.guard = threading.RLock()
        self.console: Console | None = None
        self._users = 0
        self._programs_level = self._our_level = logging.NOTSET
        self._gated: set[logging.Handler] = set()

    @property
    def least(self) -> int:
        return logging.DEBUG if self.console and self.console.verbosity > 1 else logging.INFO

    @contextmanager
    def in_use(self) -> Iterator[None]:
        self.adjust(1)
        try:
            yield
        finally:
            self.adjust(-1)

    def adjust(self, users: int = 0) -> None:
        with self.guard:
            self._users += users
            if _PACKAGE.level != self._our_level:
                self._programs_level = _PACKAGE.level
            self._our_level = self._programs_level
            if self._users:
                if self.least < (self._programs_level or logging.root.level):
                    self._our_level = self.least
                for name in [*logging.root.manager.loggerDict]:
                    if name.partition(".")[0] == _PACKAGE.name:
                        self._gate(name)
                _PACKAGE.addHandler(self)
                _PACKAGE.setLevel(self._our_level)
                return
            _PACKAGE.setLevel(self._our_level)
            _PACKAGE.removeHandler(self)
            while self._gated:
                self._gated.pop().removeFilter(self._asked_for)
            self._programs_level = self._our_level = logging.NOTSET

    def _gate(self, name: str) -> bool:
        """Returns whether the program has a handler for this logger."""
        found, logger = False, logging.getLogger(name)
        while logger:
            for handler in {*logger.handlers} - {self}:
                handler.addFilter(self._asked_for)
                self._gated.add(handler)
                found = True
            logger = logger.parent if logger.propagate else None
        return found

    def _asked_for(self, record: logging.LogRecord) -> bool:
        """Whether the program's own levels let this record through."""
        logger = logging.getLogger(record.name) if record.name.partition(".")[0] == _PACKAGE.name else None
        while logger:
            ours = logger is _PACKAGE and logger.level == self._our_level
            if level := self._programs_level if ours else logger.level:
                return record.levelno >= level
            logger = logger.parent
        return True

    def handle(self, record: logging.LogRecord) -> bool:
        with self.guard:
            handled, last = self._users > 0 and self._gate(record.name), logging.lastResort
            try:
                if (run := _RUN.get()) and record.levelno >= self.least:
                    run.handle(record)
                if self.console:
                    self.console.handle(record)
                elif not handled and last and record.levelno >= last.level and self._asked_for(record):
                    # As `logging` would, had it not found this handler.
                    last.handle(logging.makeLogRecord({"msg": _Lines().format(record)}))
            except Exception:
                self.handleError(record)
        return True


_TAP = _Tap()


@contextmanager
def console() -> Iterator[Console]:
    """Shows warnings and ``STATUS`` on standard error, for the length of a command."""
    outer, _TAP.console = _TAP.console, (mine := Console())
    with _TAP.in_use():
        try:
            yield mine
        finally:
            _TAP.console = outer


def show_more(steps: int) -> None:
    """Each step is one -v: the first shows all INFO lines, and the second DEBUG, also in run.log."""
    if _TAP.console:
        _TAP.console.verbosity += steps
        _TAP.adjust()


@contextmanager
def run_log(folder: Path) -> Iterator[RunLog]:
    """Keeps what this context logs in the folder's run.log, and ends it with how the run ended."""
    log = RunLog(folder)
    token = _RUN.set(log)
    try:
        with _TAP.in_use():
            yield log
    except KeyboardInterrupt:
        log.end(logging.WARNING, "the run was stopped by Ctrl-C")
        raise
    except BaseException as error:
        foreseen = hasattr(error, "exit_code")
        trace, cause = ("", str(error)) if foreseen else (traceback.format_exc(), f"{type(error).__name__}: {error}")
        log.end(logging.ERROR, f"{trace}the run failed: {cause}")
        raise
    else:
        log.end(logging.INFO, log.ending)
    finally:
        _RUN.reset(token)
