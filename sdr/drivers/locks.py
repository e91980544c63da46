"""Locks that hold for all of relaylab's processes on one host. The system frees them when a process ends."""

import logging
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from textwrap import shorten

from filelock import FileLock, Timeout

from ...common.processes import command_line
from ..errors import TakenError

_log = logging.getLogger(__name__)


@contextmanager
def host_lock(what: str, radio: str, patience_s: float) -> Iterator[None]:
    """Any thread may leave it. Whoever waits in vain is told the holder's command."""
    path = Path(tempfile.gettempdir(), "relaylab-" + re.sub(r"\W", "-", what) + ".lock")
    note = path.with_suffix(".holder")
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(path, patience_s, mode=0o666, thread_local=False))
        except Timeout:
            holder = "another relaylab"
            with suppress(OSError):
                holder = note.read_text("utf-8", "replace")[:500]
            raise TakenError(f"{radio} is in use by {holder}; wait for that to end, or stop it") from None
        except (OSError, NotImplementedError) as error:
            _log.info("%s opens without the host's lock: %s", radio, error)
        else:
            with suppress(OSError):
                note.unlink(missing_ok=True)
                with note.open("x", encoding="utf-8", errors="replace") as file:
                    file.write(f"`{shorten(command_line(), 300)}` (process {os.getpid()}, as its radio {radio})")
                stack.callback(note.unlink, missing_ok=True)
        yield
