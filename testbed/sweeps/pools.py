"""Where trials run: in this process, on local cores, or on a dask.distributed cluster."""

import multiprocessing
import os
import threading
from collections.abc import Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, Executor, ProcessPoolExecutor, ThreadPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from itertools import islice

from ..errors import InputError, RunError
from .metrics import Metrics
from .trials import Trial

Outcomes = Generator[tuple[int, int, Metrics], None, None]

_IN_FLIGHT = 2048


def _end_with_parent() -> None:
    """A sweep that is killed must not leave its workers behind."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _drain(pool: Executor, trials: Iterable[Trial], at_once: int) -> Outcomes:
    waiting, pending = iter(trials), set()
    try:
        while pending := pending | {pool.submit(trial) for trial in islice(waiting, at_once - len(pending))}:
            done, pending = wait(pending, return_when=FIRST_COMPLETED)
            yield from (future.result() for future in done)
    finally:
        for future in pending:
            future.cancel()


def run_locally(trials: Iterable[Trial], workers: int, compiled: bool) -> Outcomes:
    """``compiled`` trials release the GIL, so threads do for them."""
    if workers == 1:
        yield from (trial() for trial in trials)
        return
    spawn = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(workers) if compiled else ProcessPoolExecutor(workers, spawn, _end_with_parent) as pool:
        try:
            yield from _drain(pool, trials, 2 * workers)
        except BrokenProcessPool:
            raise RunError(
                'a worker process died; in a script, call sweep() under `if __name__ == "__main__":`, '
                "and if memory ran out, use fewer --workers"
            ) from None


def run_on_cluster(trials: Iterable[Trial], scheduler: str) -> Outcomes:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs dask: pip install 'dask[distributed]'") from None
    try:
        client = Client(scheduler, timeout="10s", set_as_default=False)
    except (OSError, ValueError) as error:
        raise RunError(f"no dask scheduler answers at {scheduler} ({error})") from None
    with client, client.get_executor(pure=False) as pool:
        yield from _drain(pool, trials, _IN_FLIGHT)
