"""Trials on this computer's cores. However a sweep ends, nothing goes on working."""

import ctypes
import queue
import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, closing
from itertools import islice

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
    idle, busy, waiting = queue.SimpleQueue[Callable[[Trial], Outcome]](), set[int](), iter(trials)

    def work(trial: Trial) -> Outcome:
        run = idle.get()
        busy.add(threading.get_ident())
        try:
            outcome = run(trial)
        finally:
            busy.discard(threading.get_ident())
            idle.put(run)
        keep(outcome)
        return outcome

    with ExitStack() as stack:
        pool = [stack.enter_context(closing(Worker())) for _ in range(workers * processes)]
        for run in [worker.run for worker in pool] or [Trial.__call__] * workers:
            idle.put(run)
        threads, pending = ThreadPoolExecutor(max(workers, 1)), set[Future[Outcome]]()
        # A worker finds its next trial waiting, however slow the reader of the outcomes is.
        ahead = 2 * workers
        try:
            while pending := pending | {threads.submit(work, one) for one in islice(waiting, ahead - len(pending))}:
                done, pending = wait(pending, _WAIT_S, FIRST_COMPLETED)
                yield from map(Future.result, done)
        finally:
            threads.shutdown(wait=False, cancel_futures=True)
            for worker in pool:
                worker.kill()
            for thread in () if pool else list(busy):
                # What Ctrl-C does to the main thread. A compiled loop takes one block of markets, and then sees it.
                ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), _INTERRUPT)
            wait(pending, _PATIENCE_S)
