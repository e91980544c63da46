"""A process that makes trials one after another. It can be ended at any moment, and its death harms nothing else.

A ``ProcessPoolExecutor`` cannot end a running task, runs the user's script again in each worker, does not tell which
task a worker died in, and cannot be started from a dask worker.
"""

import os
import pickle
import queue
import subprocess
import sys
import tempfile
import threading
import traceback
from contextlib import suppress
from multiprocessing.spawn import import_main_path

from ...common.errors import RunError
from ...common.processes import start_python
from .trials import Outcome, Trial, in_the_script

_INSIDE = "RELAYLAB_SWEEP_WORKER"


class Worker:
    """Ctrl-C does not reach it: its owner ends it with ``kill``, from any thread, and cleans up with ``close``."""

    def __init__(self) -> None:
        if _INSIDE in os.environ:
            raise RunError('a worker began a sweep; in a script, call sweep() under `if __name__ == "__main__":`')
        self._scratch = tempfile.TemporaryDirectory(prefix="relaylab-", ignore_cleanup_errors=True)
        self._process = start_python(__name__, stderr=None, **{_INSIDE: "1"})
        self._death = ""

    def run(self, trial: Trial) -> Outcome:
        process = self._process
        assert process.stdin and process.stdout
        script = getattr(sys.modules["__main__"], "__file__", None) if in_the_script(trial.scenario) else None
        try:
            pickle.dump((trial, self._scratch.name, script), process.stdin)
            process.stdin.flush()
            answer = pickle.load(process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            with suppress(subprocess.TimeoutExpired):
                process.wait(1)
            self.kill()
            # Only the first trial to find it dead is to blame.
            self._death = self._death or _death(trial, process.returncode)
            raise RunError(self._death) from None
        if isinstance(answer, BaseException):
            raise answer
        return answer

    def kill(self) -> None:
        self._process.kill()
        self._process.wait()

    def close(self) -> None:
        self.kill()
        for pipe in filter(None, (self._process.stdin, self._process.stdout)):
            with suppress(OSError):
                pipe.close()
        self._scratch.cleanup()


def _death(trial: Trial, code: int) -> str:
    how = f"was killed by signal {-code}" if code < 0 else f"exited with code {code}"
    mends = [f"see whether {' or '.join(trial.users_code)} ends its process"] * bool(trial.users_code)
    mends += ["if memory ran out, use fewer --workers"] * (code < 0 or not mends)
    return f"a worker {how} in run {trial.run}; {', and '.join(mends)}"


def _serve() -> None:
    orders, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # What a user's code reads or prints must stay out of the pipes.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    waiting, imported = queue.SimpleQueue[tuple[Trial, str, str | None]](), False

    def listen() -> None:
        """A sweep that is killed closes the pipe, and so leaves no worker behind."""
        try:
            while True:
                waiting.put(pickle.load(orders))
        finally:
            os._exit(1)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        trial, scratch, script = waiting.get()
        try:
            if script and not imported:
                import_main_path(script)
                imported = True
            answer = trial(scratch)
        except Exception as error:
            if not hasattr(error, "exit_code"):
                error.add_note(f"In the worker:\n{traceback.format_exc()}")
            answer = error
        sys.stdout.flush()
        pickle.dump(answer, answers)
        answers.flush()


if __name__ == "__main__":
    _serve()
