"""Where the lines of the ``relaylab.*`` loggers go: the command's standard error, and each run's run.log.

A record may name its host or radio with ``extra={"source": "far/two"}``. It goes to the run of the context in which
it is logged, so a run's threads are started with ``contextvars.copy_context().run``.
"""

import logging
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from datetime import datetime
from pathlib import Path

from .errors import InputError

STATUS = logging.getLogger("relaylab.status")
"""Its INFO lines, such as the steps of a start-up, are shown by the command without -v."""

_PACKAGE = logging.getLogger("relaylab")
_CLOSING_ERROR = "relaylab:"


def _lines(record: logging.LogRecord) -> list[str]:
    source = getattr(record, "source", None)
    return [f"{source}: {line}" if source else line for line in logging.Formatter().format(record).splitlines()]


class Console:
    """The command's standard error. ``failed``: an error was logged."""

    def __init__(self) -> None:
        self.verbosity = 0
        self.failed = False

    def write(self, record: logging.LogRecord) -> None:
        self.failed |= record.levelno >= logging.ERROR
        shown = max(self.verbosity, record.name == STATUS.name)
        if record.levelno < (logging.WARNING, logging.INFO, logging.DEBUG)[min(shown, 2)]:
            return
        head = f"{datetime.fromtimestamp(record.created).time().isoformat('milliseconds')} " if self.verbosity else ""
        head += "" if record.levelno == logging.INFO else f"{record.levelname.lower()}: "
        lines = (head + line for line in _lines(record))
        text = "".join(f"{'  ' * line.startswith(_CLOSING_ERROR)}{line}\n" for line in lines)
        # A progress bar swaps sys.stderr while it is shown. ValueError: it is closed.
        with suppress(OSError, ValueError):
            sys.stderr.write(text)
            sys.stderr.flush()


class RunLog:
    """A run's file. A line that the disk has no room for is left out. ``ending`` is its last, unless the run fails."""

    def __init__(self, folder: Path) -> None:
        try:
            self._file = open(folder / "run.log", "xb", buffering=0)  # noqa: SIM115
        except FileExistsError:
            raise InputError(f"another run is writing to {folder}; name another folder") from None
        self.ending = "the run is complete"

    def write(self, record: logging.LogRecord) -> None:
        time = datetime.fromtimestamp(record.created).astimezone().isoformat(timespec="milliseconds")
        text = "".join(f"{time} {record.levelname:7} {line}\n" for line in _lines(record))
        data = text.encode(errors="backslashreplace")
        # ValueError: a thread has outlived its run.
        with suppress(OSError, ValueError):
            size = self._file.tell()
            if self._file.write(data) < len(data):
                self._file.truncate(size)
                self._file.seek(size)

    def close(self, level: int, text: str) -> None:
        """The last words go to the file alone: whoever started the run learns of them from its result or error."""
        with _TAP.guard:
            self.write(logging.LogRecord(_PACKAGE.name, level, "", 0, text, None, None))
            with suppress(OSError):
                self._file.close()


_RUN: ContextVar[RunLog | None] = ContextVar("run_log", default=None)


class _Tap(logging.Handler):
    """Lowers the package's level while it is in use, and hides from a program's own handlers what that lets in."""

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
                    run.write(record)
                if self.console:
                    self.console.write(record)
                elif not handled and last and record.levelno >= last.level and self._asked_for(record):
                    # As `logging` would, had it not found this handler.
                    last.handle(logging.makeLogRecord({"msg": "\n".join(_lines(record))}))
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
        log.close(logging.WARNING, "the run was stopped by Ctrl-C")
        raise
    except BaseException as error:
        foreseen = hasattr(error, "exit_code")
        trace, cause = ("", str(error)) if foreseen else (traceback.format_exc(), f"{type(error).__name__}: {error}")
        log.close(logging.ERROR, f"{trace}the run failed: {cause}")
        raise
    else:
        log.close(logging.INFO, log.ending)
    finally:
        _RUN.reset(token)
