"""Trials on this computer's cores. However a sweep ends, nothing goes on working."""

import ctypes
import queue
import threading
import time
from collections.abc import Callable, Generator, Iterable
from contextlib import ExitStack

from .trials import Outcome, Trial
from .worker import Worker

Outcomes = Generator[Outcome, None, None]
Keep = Callable[[Outcome], None]
"""Stores a run. It is called where the run ends and before it is yielded, so that no Ctrl-C finds one in a queue."""

_INTERRUPT = ctypes.py_object(KeyboardInterrupt)
_PATIENCE_S = 1.0
# Windows does not interrupt a wait without end.
_WAIT_S = 0.2


def run_locally(trials: Iterable[Trial], workers: int, processes: bool, keep: Keep) -> Outcomes:
    """Without ``processes`` they run in threads, which does for compiled trials: those release the GIL."""
    if workers == 1 and not processes:
        for trial in trials:
            keep(outcome := trial())
            yield outcome
        return
    waiting, taking, stopped = iter(trials), threading.Lock(), threading.Event()
    answers = queue.SimpleQueue[Outcome | BaseException | None]()

    def work(run: Callable[[Trial], Outcome]) -> None:
        try:
            while not stopped.is_set():
                with taking:
                    trial = next(waiting, None)
                if trial is None:
                    break
                keep(outcome := run(trial))
                answers.put(outcome)
            answers.put(None)
        except BaseException as error:
            answers.put(error)

    with ExitStack() as stack:
        pool = [Worker() for _ in range(workers * processes)]
        for worker in pool:
            stack.callback(worker.close)
        runners = [worker.run for worker in pool] or [Trial.__call__] * workers
        threads = [threading.Thread(target=work, args=(run,), daemon=True) for run in runners]
        try:
            for thread in threads:
                thread.start()
            while workers:
                try:
                    answer = answers.get(timeout=_WAIT_S)
                except queue.Empty:
                    continue
                if isinstance(answer, BaseException):
                    raise answer
                if answer is None:
                    workers -= 1
                else:
                    yield answer
        finally:
            stopped.set()
            for worker in pool:
                worker.kill()
            _end([thread for thread in threads if thread.is_alive()], interrupt=bool(workers) and not pool)


def _end(threads: list[threading.Thread], interrupt: bool) -> None:
    for thread in threads if interrupt else ():
        # What Ctrl-C does to the main thread. A compiled loop takes one block of markets, and then sees it.
        ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread.ident or 0), _INTERRUPT)
    deadline = time.monotonic() + _PATIENCE_S
    for thread in threads:
        thread.join(max(deadline - time.monotonic(), 0))
