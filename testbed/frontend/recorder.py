"""Writes down all that roles receive, so that they can be run again on it."""

import logging
import os
import secrets
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from contextvars import copy_context
from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path
from queue import SimpleQueue
from typing import Any, Self

import numpy as np

from ...sdr.iq import SigmfWriter
from ..config.scenario import Scenario
from ..errors import RunError
from ..protocol.events import Event, Mark
from ..protocol.plan import Plan
from ..roles.requests import Align, Collect, Intake, Listen, Request, Send, Steps, Vouch, intercept
from ..traffic.items import waited_s
from .bands import band_plan
from .journal import JOURNAL, RESTART, Entry, checksum, describe, open_journal, with_items

MAX_BACKLOG_BYTES = 512 << 20

_LOG = logging.getLogger(__name__)


class _Stream:
    """The files of one role in one process: PT0.*, or PT0-from7.* if the process began at epoch 7.

    Making one touches no disk. ``open`` changes its ``name`` if an earlier process has taken that; ``token`` stays.
    """

    def __init__(self, folder: Path, header: Entry, rate: float, centres_hz: list[float]) -> None:
        self.name = header["role"] + (f"-from{header['first_epoch']}" if header["first_epoch"] else "")
        self.token = secrets.token_hex(8)
        self.requests = 0
        self._path, self._role, self._rate, self._centres_hz = folder, header["role"], rate, centres_hz
        self._header = header
        self._files = ExitStack()
        self._sigmf: SigmfWriter | None = None
        self._origin = 0.0

    def open(self) -> None:
        self._path.mkdir(parents=True, exist_ok=True)
        for number in count(1):
            name = self.name if number == 1 else f"{self.name}-{number}"
            with suppress(FileExistsError):
                self._journal = open_journal(self._path / (name + JOURNAL), self._header)
                self._files.callback(self._journal.close)
                self.name = name
                return

    def restart(self) -> None:
        self._origin = 0.0
        self._journal.append({"event": RESTART})

    def write(self, request: Request, answer: Any) -> None:
        entry = describe(request)
        match request:
            case Listen():
                entry["sample_start"] = self._window(request, answer)
                entry["crc32"] = checksum(answer)
            case Send() if not answer:
                entry["answer"] = False
            case Collect():
                entry["answer"] = None if answer is None else answer.hex()
            case Intake():
                if any(waits_s := [waited_s(item) for item in answer or ()]):
                    entry["waited_s"] = waits_s
                self._journal.write(with_items(entry, answer or ()))
                return
            case Vouch(receipt):
                entry["answer"] = receipt.hex()
            case Align(origin):
                self._origin += origin
        self._journal.append(entry)

    def _window(self, request: Listen, samples: Any) -> int:
        # Other programs refuse a recording without samples, which a role on a wire may never have.
        if self._sigmf is None:
            about = f"The windows that {self._role} listened to, on its idea of network time and carrier"
            fields = {"core:description": about, "role": self._role}
            self._sigmf = self._files.enter_context(SigmfWriter(self._path / self.name, self._rate, fields))
        fields = {"epoch": request.epoch, "band": request.band, "at": float(request.at)}
        return self._sigmf.append(
            samples,
            index=max(round(self._origin + request.at), 0),
            frequency_hz=self._centres_hz[request.band] + request.shift * self._rate,
            label=request.slot,
            fields=fields | ({"source": request.source} if request.source else {}),
        )

    def close(self) -> None:
        with suppress(OSError):
            self._files.close()


class Recorder:
    """A context manager whose ``wrap`` goes to a front end. Any number may share a folder.

    ``first_epoch`` is what the roles were made with. In ``real_time`` only a thread of its own touches the disk,
    which the exit waits for, and a disk that fails or falls far behind fails the run. Otherwise the role waits for
    the disk. The run also needs one ``Marks``.
    """

    def __init__(
        self,
        iq_folder: str | os.PathLike[str],
        scenario: Scenario,
        plan: Plan,
        first_epoch: int = 0,
        *,
        real_time: bool = True,
    ) -> None:
        self._folder = Path(iq_folder)
        bands = band_plan(scenario)
        self._tuning = (bands.band_rate, [bands.carrier_hz + offset for offset in bands.offsets_hz])
        self._header = {"first_epoch": first_epoch, "key": plan.key and plan.key.hex()}
        self._streams: dict[str, _Stream] = {}
        self._first_epochs: dict[str, int] = {}
        self._queue: SimpleQueue[tuple[Callable[[], None], int] | None] = SimpleQueue()
        # Each counter has one writer, so they need no lock.
        self._queued_bytes = self._written_bytes = 0
        self._error: Exception | None = None
        self._thread: threading.Thread | None = None
        if real_time:
            self._thread = threading.Thread(target=copy_context().run, args=[self._drain], name="recorder", daemon=True)
            self._thread.start()

    def wrap(self, name: str, steps: Steps[None]) -> Steps[None]:
        """A second call with the same name means that the front end restarted that role."""
        if name not in self._streams:
            header = {"role": name, **self._header}
            header["first_epoch"] = self._first_epochs.get(name, header["first_epoch"])
            self._streams[name] = _Stream(self._folder, header, *self._tuning)
            self._submit(self._streams[name].open, 0)
        stream = self._streams[name]
        stream.requests += 1
        self._submit(stream.restart, 0)
        return intercept(steps, partial(self._mark, stream), partial(self._keep, stream))

    def start_over(self, name: str, first_epoch: int) -> None:
        """The next role of that name is a new one, which remembers nothing. Its files are those of a new process."""
        self._first_epochs[name] = first_epoch
        if stream := self._streams.pop(name, None):
            self._submit(stream.close, 0)

    def _mark(self, stream: _Stream, request: Request) -> Request:
        if isinstance(request, Event):
            return replace(request, mark=Mark(stream.name, stream.requests, stream.token))
        return request

    def _keep(self, stream: _Stream, request: Request, answer: Any) -> Any:
        kept, size = answer, 0
        match request:
            case Event():
                return answer
            case Listen():
                answer = np.asarray(answer, np.complex64)
                kept, size = answer.copy(), answer.nbytes
            case Send():
                size = request.samples.nbytes
            case Intake():
                size = sum(map(len, answer or ()))
        stream.requests += 1
        self._submit(partial(stream.write, request, kept), size)
        return answer

    def _submit(self, job: Callable[[], None], size: int) -> None:
        if self._thread is None:
            job()
            return
        if self._error:
            raise self._error
        if self._queued_bytes - self._written_bytes > MAX_BACKLOG_BYTES:
            raise RunError(
                f"the recording in {self._folder} is {MAX_BACKLOG_BYTES >> 20} MiB behind the radio; "
                "record to a faster disk, or lower air.symbol_rate"
            )
        self._queued_bytes += size
        self._queue.put((job, size))

    def _drain(self) -> None:
        try:
            for job, size in iter(self._queue.get, None):
                job()
                self._written_bytes += size
        except Exception as error:
            _LOG.error("the recording in %s has stopped: %s", self._folder, str(error) or type(error).__name__)
            self._error = error

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if self._thread:
            self._queue.put(None)
            self._thread.join()
        for stream in self._streams.values():
            stream.close()
        if self._error and kind is None:
            raise self._error
