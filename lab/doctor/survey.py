"""The controller's part in a survey: each radio sends in turn on each band, and the others measure."""

import secrets
from collections.abc import Iterable
from dataclasses import asdict, dataclass

from ...common.logs import Progress
from ...estimation.paths import Fitted
from ...scenario.keys import Scenario
from ..controller.fleet import Fleet
from ..controller.questions import Questions
from ..files.lab import Lab
from ..files.sharing import loops
from ..messages.commands import BeQuiet, MeasureLink, SendPilots
from ..messages.jobs import SurveyTask
from ..messages.reports import LinkHeard, Obeyed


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


class Survey(Questions):
    def __init__(
        self, lab: Lab, scenario: Scenario, transmit: bool, tolerant: bool = False, try_links: bool = False
    ) -> None:
        # The radios need the bands, the frames' length and their code, so no user's code has to be on their hosts.
        scenario = Scenario(network=scenario.network, air=scenario.air, frame=scenario.frame, modem=scenario.modem)
        task = SurveyTask(key=secrets.token_hex(8), try_link=try_links)
        fleet = Fleet(lab, scenario, dict.fromkeys(lab.file.radios, task), transmit)
        super().__init__(fleet, lab.file.radios, tolerant)
        self._mute = {name for name in self._order if not lab.driver(name).can_transmit}
        self.looping = [name for name, radio in lab.file.radios.items() if loops(radio.roles)]
        """The radios whose roles hear each other through them."""
        self.paths: dict[tuple[str, str, int], Fitted] = {}
        """Of the last reading from each sender to each receiver on each band."""

    @property
    def senders(self) -> list[str]:
        return [name for name in self.radios if name not in self._mute]

    def links(self, bands: Iterable[int], progress: Progress | None = None, own: bool = False) -> list[LinkReading]:
        """With ``own``, also each looping radio's link to itself."""
        turns, readings = [(tx, band) for band in bands for tx in self.senders], []
        for done, (tx, band) in enumerate(turns, 1):
            self.ask([tx], SendPilots(band), Obeyed)
            listeners = [rx for rx in self.radios if rx != tx or (own and tx in self.looping)]
            for rx, heard in self.ask(listeners, MeasureLink(band, tx), LinkHeard).items():
                measured = {key: value for key, value in asdict(heard).items() if key not in ("kind", "paths")}
                self.paths[tx, rx, band] = [(delay_s, complex(*parts)) for delay_s, *parts in heard.paths]
                readings.append(LinkReading(tx=tx, rx=rx, band=band, **measured))
            self.ask([tx], BeQuiet(), Obeyed)
            if progress:
                progress(done, len(turns))
        return readings
