"""Threads whose death is noticed, and whose log lines go to the run that started them."""

import contextvars
import logging
import threading
from collections.abc import Callable

_log = logging.getLogger(__name__)


def spawn(name: str, work: Callable[[], object], died: Callable[[str], None]) -> threading.Thread:
    """If ``work`` raises, the traceback is logged and ``died`` is given a sentence."""

    def guarded() -> None:
        try:
            work()
        except BaseException as error:
            _log.info("The thread that %s failed.", name, exc_info=True)
            died(f"the thread that {name} failed with {type(error).__name__}: {error}")

    thread = threading.Thread(target=contextvars.copy_context().run, args=(guarded,), name=name, daemon=True)
    thread.start()
    return thread
