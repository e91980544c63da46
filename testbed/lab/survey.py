"""The controller's part in a survey: each radio sends in turn on each band, and the others measure."""

import secrets
import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

from ..config.scenario import Scenario
from ..errors import RunError
from ..logs import STATUS
from ..results.experiment import Progress
from ..simulation.warm_up import warm_up
from .fleet import Fleet, failure
from .line import Message
from .setup import Lab

_ANSWER_S, _TELL_S = 120.0, 5.0


@dataclass(frozen=True, kw_only=True)
class LinkReading:
    """One link as a radio measured it. Without ``snr_db`` it was not heard."""

    tx: str
    rx: str
    band: int
    snr_db: float | None
    uncapped_snr_db: float | None = None
    """Beyond the estimator's ceiling this is only a rough guide."""
    std_db: float | None = None
    level_dbfs: float | None = None
    offset_hz: float | None = None
    clipped: int = 0


class Survey:
    """A context manager. ``states`` has each radio's "ready" or, if ``tolerant``, its "failed"."""

    def __init__(
        self, lab: Lab, scenario: Scenario, transmit: bool, tolerant: bool = False, try_links: bool = False
    ) -> None:
        # The radios need the bands and the frames' length, so no user's code has to be on their hosts.
        self._scenario = Scenario(network=scenario.network, air=scenario.air, frame=scenario.frame)
        job = {"task": "survey", "key": secrets.token_hex(8), "try_link": try_links}
        self._fleet = Fleet(lab, self._scenario, dict.fromkeys(lab.file.radios, job), transmit)
        self._tolerant = tolerant
        self._order = list(lab.file.radios)
        self.latest: dict[str, Message] = {}
        """Each radio's last answer, which has its ``faults`` and ``figures`` so far."""
        self.unsilenced: list[str] = []

    def __enter__(self) -> Self:
        STATUS.info("Loading the modem; the first time, that compiles for a minute.")
        warm_up(self._scenario, scoring=False)
        self._fleet.__enter__()
        try:
            self.states = self._fleet.start(self._tolerant)
        except BaseException:
            self._fleet.__exit__()
            raise
        self.radios = [name for name in self._order if self.states[name]["kind"] == "ready"]
        return self

    def __exit__(self, *_: object) -> None:
        self._fleet.__exit__()
        self.unsilenced += [event["message"] for event in self._fleet.events(0) if event["kind"] == "unsilenced"]

    def ask(self, radios: Iterable[str], do: str, **command: Any) -> dict[str, Message]:
        radios, answers, began = list(radios), dict[str, Message](), time.monotonic()
        told = began
        for radio in radios:
            self._fleet.tell(radio, do, **command)
        while len(answers) < len(radios):
            for event in self._fleet.events():
                if event["kind"] == "answer":
                    self.latest[event["radio"]] = answers[event["radio"]] = event
                elif event["kind"] == "unsilenced":
                    self.unsilenced.append(event["message"])
                elif event["kind"] in ("failed", "gone") and event["radio"] in self.radios:
                    raise failure({"message": f"{event['radio']} was lost: {event.get('cause')}"} | event)
            if time.monotonic() - told > _TELL_S:
                told = time.monotonic()
                STATUS.info("Waiting for %s to %s.", ", ".join(name for name in radios if name not in answers), do)
            if time.monotonic() - began > _ANSWER_S:
                raise RunError(f"{min(set(radios) - set(answers))} did not answer in {_ANSWER_S:.0f} s")
        return {radio: answers[radio] for radio in radios}

    def links(self, bands: Iterable[int], progress: Progress | None = None) -> list[LinkReading]:
        turns, readings = [(tx, band) for band in bands for tx in self.radios], []
        for done, (tx, band) in enumerate(turns, 1):
            self.ask([tx], "send", band=band)
            for rx, answer in self.ask([r for r in self.radios if r != tx], "measure", band=band, sender=tx).items():
                readings.append(LinkReading(tx=tx, rx=rx, band=band, **answer["reading"]))
            self.ask([tx], "quiet")
            if progress:
                progress(done, len(turns))
        return readings
