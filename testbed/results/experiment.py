"""A run in progress, whatever world it runs in: notes and bursts go in, and a run folder comes out."""

import logging
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import TracebackType
from typing import Any, Protocol, Self

from ...matching import LinkSnrs, Market, code_digest, why_no_lease
from ..config.loading import dump_scenario
from ..config.scenario import Scenario
from ..errors import RunError
from ..protocol.plan import Plan
from ..traffic.gateway import STEP_BYTES, Gateway
from .logbook import Logbook
from .notes import TIMELESS, Burst, EpochNotes, Truth
from .scorer import Record, Scorer
from .store import COMPLETE, RunStore
from .summary import RunResult, Tally
from .violations import LateBursts

_LOG = logging.getLogger(__name__)

Progress = Callable[[int, int], None]
"""Called with the steps done and the steps in all."""


class Observer(Protocol):
    """Watches a run. It is called from the run's own loop, so it must return at once.

    Besides the roles' notes it gets "started", and "scored" just before an epoch is stored.
    """

    def note(self, event: dict[str, Any]) -> None: ...

    def epoch(self, record: Record) -> None: ...


class Experiment:
    """A context manager. The world feeds it, and calls ``close_epoch`` when nothing more can come for ``epoch``.

    A world may fill in ``faults`` (counts by radio), ``notes`` (sentences for the user) and ``details`` (JSON).
    While ``watched``, it also notes a "spectrum" now and then, with ``hz`` from the carrier and ``dbfs``.
    """

    def __init__(
        self,
        scenario: Scenario,
        plan: Plan,
        world: str,
        folder: Path,
        *,
        truth: Truth | None = None,
        progress: Progress | None = None,
        live: Observer | None = None,
        gateway: Gateway | None = None,
    ) -> None:
        self.scenario, self.plan = scenario, plan
        self.store = RunStore(folder, dump_scenario(scenario), scenario.seed, world, plan.epochs)
        self.folder = self.store.folder
        self.observers: list[Observer] = [Logbook(plan), *([live] if live else [])]
        self.watched = live is not None
        self.epoch = 0
        self.gateway = gateway or Gateway(scenario, connected=False)
        self.gateway.begin(self.folder)
        self.faults: dict[str, dict[str, int]] = {}
        self.notes: list[str] = []
        digests = {key: code_digest(getattr(plan.terms, key)) for key in ("algorithm", "rates")}
        self.details: dict[str, Any] = {f"{key}_digest": value for key, value in digests.items() if value}
        self._scorer, self._tally, self._late = Scorer(plan, truth), Tally(), LateBursts(plan)
        self._open: defaultdict[int, EpochNotes] = defaultdict(EpochNotes)
        self._cramped = 0
        self._last: Record | None = None
        self._progress = progress
        self._started = time.perf_counter()

    def __enter__(self) -> Self:
        if self._progress:
            self._progress(0, self.scenario.epochs)
        return self

    def start(self) -> None:
        """Starts the wall clock, once start-up and compilation are over, and stores the details so far."""
        if sizes := self.gateway.file_bytes():
            self.details["file_bytes"] = sizes
        self.store.update(details=self.details, notes=self.notes)
        info, plan = self.store.info, self.plan
        words = (info["software"]["relaylab"], info["world"], plan.primaries, plan.secondaries, plan.terms.algorithm)
        _LOG.info("relaylab %s, %s: %d × %d users, algorithm %s, seed %d", *words, plan.seed)
        self.note({"kind": "started", "node": "", "epoch": self.epoch, "world": self.store.info["world"]})
        self._started = time.perf_counter()

    def note(self, event: dict[str, Any]) -> None:
        if event["epoch"] >= self.epoch or event["kind"] in TIMELESS:
            self._open[max(event["epoch"], self.epoch)].add(event)
        else:
            self._late.note(event)
        self.gateway.note(event)
        for observer in self.observers:
            observer.note(event)

    def intake(self, sender: str, fresh: bool = False, most_bytes: int = STEP_BYTES) -> list[bytes]:
        """The next of the user's data for one of ``plan.carriers``. ``fresh``: its node was restarted.

        Ask all through the run, and give the node every item, in order.
        """
        return self.gateway.intake(sender, fresh, most_bytes)

    def burst(self, burst: Burst) -> None:
        """One of a closed epoch is judged by that epoch's leases, and counted in the open one."""
        if burst.epoch < self.epoch:
            self._late.burst(burst)
        else:
            self._open[burst.epoch].bursts.append(burst)

    def close_epoch(self) -> None:
        notes = self._open.pop(self.epoch, EpochNotes())
        record = self._scorer.score(self.epoch, notes)
        for key, count in self._late.close(self.epoch, notes).items():
            record[key] += count
        self.add(record)

    def add(self, record: Record) -> None:
        """Stores an epoch that is already scored."""
        # Its line in epochs.jsonl makes an epoch a finished one, so all else about it is written first.
        for observer in self.observers:
            observer.note({"kind": "scored", "node": "", "epoch": record["epoch"]})
        self._last = record
        self.store.append(record)
        self._tally.add(record)
        self._cramped += sum(
            user.get("served", False) and user.get("rate", "") is None for user in record["secondaries"]
        )
        self.epoch += 1
        for radio, faults in self.faults.items() if self.watched else ():
            self.note({"kind": "health", "node": radio, "epoch": record["epoch"], "faults": faults})
        for observer in self.observers:
            observer.epoch(record)
        if self._progress:
            self._progress(self.epoch, self.scenario.epochs)

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        wall_seconds = round(time.perf_counter() - self._started, 3)
        self.store.close()
        if self.plan.carriers:
            self.gateway.close()
            self.details["traffic"], sentences = self.gateway.results()
            self.notes += sentences
        if self._cramped:
            self.notes.append(
                f"In {self._cramped} leases the secondary's share was too short for a packet at its SNR; "
                'raise frame.symbols or market.secondary_min_rate, or set market.rates = "modem".'
            )
        ending = {"wall_seconds": wall_seconds, "faults": self.faults, "details": self.details}
        if error is None:
            status = COMPLETE if self.epoch >= self.scenario.epochs else self.store.info["status"]
            self.store.update(**ending, status=status, notes=self.notes + self._why_no_lease())
            return
        with suppress(OSError):
            self.store.update(**ending, notes=self.notes, cause=str(error) or type(error).__name__)
        if isinstance(error, OSError):
            raise RunError(f"{error}; the {self.epoch} finished epochs are kept in {self.folder}") from error

    def result(self) -> RunResult:
        return self._tally.result(self.folder, self.store.info)

    def _why_no_lease(self) -> list[str]:
        modes, last, plan = self._tally.modes, self._last, self.plan
        if modes["leased"] or last is None:
            return []
        if plan.secondaries and not modes["direct"] + modes["unmatched"]:
            reasons = [
                "No primary heard both the beacon and its receiver's report. Look at the control band: "
                "control.snr_db, control.extra_loss, and the radios' gains."
            ]
        elif plan.secondaries and not last["finished"]:
            reasons = [f"The negotiation did not finish in {last['rounds']} rounds: see control.max_rounds."]
        else:
            known = LinkSnrs.from_json(last["snr_db"])
            reasons = why_no_lease(Market.from_snr(known, plan.terms, plan.rates, last["waited"]))
        return [
            f"Nothing was leased. In epoch {last['epoch']}:",
            *(reasons or ["The algorithm chose no contract."]),
        ]
