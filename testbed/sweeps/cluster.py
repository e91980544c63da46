"""Trials on a dask.distributed cluster.

Dask cannot stop a running task, and makes one that kills its worker again on the next. So each task hands its trial
to a ``Worker`` process.
"""

import logging
import queue
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Any

from ...common.awake import awake_s
from ...common.errors import InputError, RunError
from .pools import Keep, Outcomes
from .trials import Outcome, Trial
from .worker import Worker

_log = logging.getLogger(__name__)

_IN_FLIGHT, _BATCH = 2048, 64
_POLL_S, _CLOSING_S = 0.2, 1.0
_CONNECTING_S, _SILENCE_S, _NO_WORKERS_S = 10, 30.0, 5.0
# A process takes seconds to load, so it waits this long for another trial.
_IDLE_S = 5.0
_idle: dict[Worker, threading.Timer] = {}
_idle_guard = threading.Lock()


def _retire(worker: Worker) -> None:
    with _idle_guard:
        if _idle.get(worker) is threading.current_thread():
            del _idle[worker]
            worker.close()


def _on_dask_worker(trial: Trial) -> Outcome:
    from distributed import get_worker

    host, ended = get_worker(), threading.Event()
    task = host.state.tasks[host.get_current_task()]
    with _idle_guard:
        worker, timer = _idle.popitem() if _idle else (Worker(), None)
    if timer:
        timer.cancel()

    def watch() -> None:
        while not ended.wait(_POLL_S):
            if task.state == "cancelled" or host.status.name in ("closing", "closed"):
                worker.kill()

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        try:
            outcome = worker.run(trial)
        finally:
            ended.set()
            watcher.join()
    except BaseException:
        worker.close()
        raise
    with _idle_guard:
        if task.state == "cancelled":
            worker.close()
        else:
            _idle[worker] = timer = threading.Timer(_IDLE_S, _retire, [worker])
            timer.daemon = True
            timer.start()
    return outcome


class _Conversation(threading.Thread):
    """All the talk with the scheduler. Any call may hang on a silent one, so the sweep makes none itself."""

    def __init__(self, trials: Iterable[Trial], address: str, keep: Keep) -> None:
        super().__init__(daemon=True)
        self._trials, self._address, self._keep = iter(trials), address, keep
        self.answers = queue.SimpleQueue[Outcome | BaseException | None]()
        self.stopped, self.heard_at, self.had_workers_at = threading.Event(), awake_s(), awake_s()

    def run(self) -> None:
        from distributed import Client, KilledWorker

        try:
            client = Client(self._address, timeout=_CONNECTING_S, set_as_default=False)
        except Exception as error:
            self.answers.put(RunError(f"no dask scheduler answers at {self._address} ({error})"))
            return
        try:
            self._feed(client)
            self.answers.put(None)
        except KilledWorker:
            self.answers.put(RunError("dask's workers kept dying in one run; their logs say why"))
        except BaseException as error:
            lost = isinstance(error, CancelledError | ConnectionError) or client.status != "running"
            self.answers.put(RunError(f"the dask scheduler at {self._address} was lost") if lost else error)
        finally:
            # The scheduler cancels the tasks of a client that has left.
            with suppress(Exception):
                client.close(timeout=_CLOSING_S)

    def _feed(self, client: Any) -> None:
        pending, ended, asked_at = set(), queue.SimpleQueue[Any](), 0.0
        while not (self.stopped.is_set() and ended.empty()):
            room = 0 if self.stopped.is_set() else min(_BATCH, _IN_FLIGHT - len(pending))
            batch = list(islice(self._trials, room))
            for trial in batch:
                pending.add(future := client.submit(_on_dask_worker, trial, pure=False))
                future.add_done_callback(ended.put)
            if not pending:
                return
            with suppress(queue.Empty):
                pending.remove(future := ended.get(timeout=0 if batch else _POLL_S))
                self._keep(outcome := future.result())
                self.answers.put(outcome)
            if awake_s() > asked_at + 1:
                has_workers = client.nthreads()
                self.heard_at = asked_at = awake_s()
                self.had_workers_at = asked_at if has_workers else self.had_workers_at


@contextmanager
def _dask_silenced() -> Iterator[None]:
    """It logs a traceback for each connection that breaks."""
    levels = {log: log.level for log in map(logging.getLogger, ("distributed", "distributed.client", "tornado"))}
    for log in levels:
        log.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for log, level in levels.items():
            log.setLevel(level)


def run_on_cluster(trials: Iterable[Trial], scheduler: str, keep: Keep) -> Outcomes:
    try:
        import distributed  # noqa: F401
    except ImportError:
        raise InputError("--scheduler needs dask: pip install 'dask[distributed]'") from None
    talk, warned = _Conversation(trials, scheduler, keep), False
    with _dask_silenced():
        talk.start()
        try:
            while True:
                try:
                    answer = talk.answers.get(timeout=_POLL_S)
                except queue.Empty:
                    if awake_s() > talk.heard_at + _SILENCE_S:
                        raise RunError(f"the dask scheduler at {scheduler} was silent for {_SILENCE_S:g} s") from None
                    deserted = talk.heard_at > talk.had_workers_at + _NO_WORKERS_S
                    if deserted and not warned:
                        _log.warning("the dask scheduler at %s has no workers; waiting for one, or Ctrl-C", scheduler)
                    warned = deserted
                    continue
                if answer is None:
                    return
                if isinstance(answer, BaseException):
                    raise answer
                yield answer
        finally:
            talk.stopped.set()
            talk.join(_CLOSING_S)
