"""The controller's part in a survey: each radio sends in turn on each band, and the others measure."""

import secrets
import time
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Self, TypeVar

from ....config.scenario import Scenario
from ....errors import RunError
from ....experiment.warm_up import warm_up
from ....logs import STATUS
from ....progress import Progress
from ..controller.fleet import Fleet, Gone
from ..files.lab import Lab
from ..files.sharing import loops
from ..messages.commands import BeQuiet, MeasureLink, SendPilots, SurveyCommand
from ..messages.jobs import SurveyTask
from ..messages.reports import Answer, Failed, LinkHeard, Obeyed, Unsilenced

_ANSWER_S, _TELL_S = 120.0, 5.0
_Found = TypeVar("_Found")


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
    """A context manager. ``readbacks`` has the radios that are ready and, if ``tolerant``, ``failed`` the others."""

    def __init__(
        self, lab: Lab, scenario: Scenario, transmit: bool, tolerant: bool = False, try_links: bool = False
    ) -> None:
        # The radios need the bands and the frames' length, so no user's code has to be on their hosts.
        self._scenario = Scenario(network=scenario.network, air=scenario.air, frame=scenario.frame)
        task = SurveyTask(key=secrets.token_hex(8), try_link=try_links)
        self._fleet = Fleet(lab, self._scenario, dict.fromkeys(lab.file.radios, task), transmit)
        self._tolerant = tolerant
        self._order = list(lab.file.radios)
        self._mute = {name for name in self._order if not lab.driver(name).can_transmit}
        self.looping = [name for name, radio in lab.file.radios.items() if loops(radio.roles)]
        """The radios whose roles hear each other through them."""
        self.latest: dict[str, Answer] = {}
        """Each radio's last answer, which has its ``faults`` and ``figures`` so far."""
        self.unsilenced: list[str] = []

    def __enter__(self) -> Self:
        STATUS.info("Loading the modem; the first time, that compiles for a minute.")
        warm_up(self._scenario, scoring=False)
        self._fleet.__enter__()
        try:
            ready, self.failed = self._fleet.start(self._tolerant)
        except BaseException:
            self._fleet.__exit__()
            raise
        self.readbacks = {name: ready[name].readback for name in self._order if name in ready}
        self.radios = list(self.readbacks)
        self.senders = [name for name in self.radios if name not in self._mute]
        return self

    def __exit__(self, *_: object) -> None:
        self._fleet.__exit__()
        self.unsilenced += [report.message for _, report in self._fleet.news(0) if isinstance(report, Unsilenced)]

    def ask(self, radios: Iterable[str], command: SurveyCommand, kind: type[_Found]) -> dict[str, _Found]:
        """What each of these radios found."""
        radios, answers, began = list(radios), dict[str, _Found](), time.monotonic()
        told = began
        for radio in radios:
            self._fleet.tell(radio, command)
        while len(answers) < len(radios):
            for radio, report in self._fleet.news():
                match report:
                    case Answer(found) if isinstance(found, kind):
                        self.latest[radio], answers[radio] = report, found
                    case Unsilenced(message):
                        self.unsilenced.append(message)
                    case Failed() if radio in self.radios:
                        raise report.error()
                    case Gone(cause) if radio in self.radios:
                        raise RunError(f"{radio} was lost: {cause}")
            if time.monotonic() - told > _TELL_S:
                told = time.monotonic()
                STATUS.info(
                    "Waiting for %s to %s.", ", ".join(name for name in radios if name not in answers), command.do
                )
            if time.monotonic() - began > _ANSWER_S:
                raise RunError(f"{min(set(radios) - set(answers))} did not answer in {_ANSWER_S:.0f} s")
        return {radio: answers[radio] for radio in radios}

    def links(self, bands: Iterable[int], progress: Progress | None = None, own: bool = False) -> list[LinkReading]:
        """With ``own``, also each looping radio's link to itself."""
        turns, readings = [(tx, band) for band in bands for tx in self.senders], []
        for done, (tx, band) in enumerate(turns, 1):
            self.ask([tx], SendPilots(band), Obeyed)
            listeners = [rx for rx in self.radios if rx != tx or (own and tx in self.looping)]
            for rx, heard in self.ask(listeners, MeasureLink(band, tx), LinkHeard).items():
                measured = {key: value for key, value in asdict(heard).items() if key != "kind"}
                readings.append(LinkReading(tx=tx, rx=rx, band=band, **measured))
            self.ask([tx], BeQuiet(), Obeyed)
            if progress:
                progress(done, len(turns))
        return readings
