"""Threads whose death is noticed, and whose log lines go to the run that started them."""

import contextvars
import logging
import threading
from collections.abc import Callable
from contextlib import suppress

_log = logging.getLogger(__name__)


class Spawned:
    """Unlike a ``threading.Thread``, it is not taken for ended once Ctrl-C has interrupted a wait for it."""

    def __init__(self) -> None:
        self.ended = threading.Event()

    def is_alive(self) -> bool:
        return not self.ended.is_set()

    def join(self, timeout_s: float | None = None) -> None:
        self.ended.wait(timeout_s)

    def outwait(self) -> None:
        """Joins it whatever is pressed, for a thread whose sockets are about to be closed."""
        while self.is_alive():
            with suppress(KeyboardInterrupt):
                self.join()


def spawn(name: str, work: Callable[[], object], died: Callable[[str], None]) -> Spawned:
    """If ``work`` raises, the traceback is logged and ``died`` is given a sentence."""
    spawned = Spawned()

    def guarded() -> None:
        try:
            work()
        except BaseException as error:
            _log.info("The thread that %s failed.", name, exc_info=True)
            died(f"the thread that {name} failed with {type(error).__name__}: {error}")
        finally:
            spawned.ended.set()

    threading.Thread(target=contextvars.copy_context().run, args=(guarded,), name=name, daemon=True).start()
    return spawned
