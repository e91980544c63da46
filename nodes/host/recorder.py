"""Writes down all that roles receive, so that another receiver can be tried on it."""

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

from ...common.errors import RunError
from ...scenario.keys import Scenario
from ...sdr import BandPlan
from ...sdr.iq import SigmfWriter
from ..events import Event, Mark
from ..journal import JOURNAL, checksum, open_journal
from ..requests import Align, Listen, Request, Samples, Send, Steps, intercept
from .host import band_plan

MAX_BACKLOG_BYTES = 512 << 20

_LOG = logging.getLogger(__name__)


class _Stream:
    """The files of one role in one process: PT0.*, or PT0-from7.* if the process began at epoch 7.

    Making one touches no disk. ``open`` changes its ``name`` if an earlier process has taken that; ``token`` stays.
    """

    def __init__(self, folder: Path, role: str, first_epoch: int, bands: BandPlan) -> None:
        self.name, self.token = role + f"-from{first_epoch}" * bool(first_epoch), secrets.token_hex(8)
        self.lines, self.origin = 0, 0.0
        self._path, self._role, self._bands = folder, role, bands
        self._files = ExitStack()
        self._sigmf: SigmfWriter | None = None

    def open(self) -> None:
        self._path.mkdir(parents=True, exist_ok=True)
        for number in count(1):
            name = self.name if number == 1 else f"{self.name}-{number}"
            with suppress(FileExistsError):
                self._journal = open_journal(self._path / (name + JOURNAL), role=self._role)
                self._files.callback(self._journal.close)
                self.name = name
                return

    def sent(self, send: Send) -> None:
        place = {"epoch": send.epoch, "slot": send.slot, "band": send.band, "at": float(send.at)}
        self._journal.append({"event": "send", **place, "digests": send.digests})

    def heard(self, listen: Listen, samples: Samples, origin: float) -> None:
        bands = self._bands
        # Other programs refuse a recording without samples, which a role on a wire may never have.
        if self._sigmf is None:
            about = f"The windows that {self._role} listened to, on its idea of network time and carrier"
            fields = {"core:description": about, "role": self._role}
            self._sigmf = self._files.enter_context(SigmfWriter(self._path / self.name, bands.band_rate, fields))
        place = {"epoch": listen.epoch, "band": listen.band, "at": float(listen.at)}
        place |= {"source": listen.source} if listen.source else {}
        hz = bands.carrier_hz + bands.offsets_hz[listen.band] + listen.shift * bands.band_rate
        index = max(round(origin + listen.at), 0)
        start = self._sigmf.append(samples, index=index, frequency_hz=hz, label=listen.slot, fields=place)
        line = {"event": "listen", "slot": listen.slot, **place, "count": len(samples), "sample_start": start}
        self._journal.append(line | {"crc32": checksum(samples)} | ({"holds": listen.holds} if listen.holds else {}))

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
        first_epoch: int = 0,
        *,
        real_time: bool = True,
    ) -> None:
        self._folder = Path(iq_folder)
        self._bands, self._first_epoch = band_plan(scenario), first_epoch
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
            self._streams[name] = _Stream(
                self._folder, name, self._first_epochs.get(name, self._first_epoch), self._bands
            )
            self._submit(self._streams[name].open, 0)
        stream = self._streams[name]
        stream.origin = 0.0
        return intercept(steps, partial(self._mark, stream), partial(self._keep, stream))

    def start_over(self, name: str, first_epoch: int) -> None:
        """The next role of that name is a new one, which remembers nothing. Its files are those of a new process."""
        self._first_epochs[name] = first_epoch
        if stream := self._streams.pop(name, None):
            self._submit(stream.close, 0)

    def _mark(self, stream: _Stream, request: Request) -> Request:
        if isinstance(request, Event):
            return replace(request, mark=Mark(stream.name, stream.lines, stream.token))
        return request

    def _keep(self, stream: _Stream, request: Request, answer: Any) -> Any:
        if isinstance(request, Align):
            stream.origin += request.origin
        elif isinstance(request, Listen):
            answer, stream.lines = np.asarray(answer, np.complex64), stream.lines + 1
            self._submit(partial(stream.heard, request, answer.copy(), stream.origin), answer.nbytes)
        elif isinstance(request, Send) and request.digests and answer:
            stream.lines += 1
            self._submit(partial(stream.sent, request), request.samples.nbytes)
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
