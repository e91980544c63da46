"""Radios that work command by command, each of which they answer."""

from collections.abc import Iterable
from typing import Self, TypeVar

from ...common.awake import awake_s
from ...common.errors import RunError
from ...common.logs import STATUS
from ..messages.commands import LinkCommand, SurveyCommand
from ..messages.reports import Answer, Failed, Unsilenced
from .fleet import Fleet, Gone

_ANSWER_S, _TELL_S = 120.0, 5.0
_Found = TypeVar("_Found")


class Questions:
    """A context manager. ``readbacks`` has the radios that are ready and, if ``tolerant``, ``failed`` the others."""

    def __init__(self, fleet: Fleet, radios: Iterable[str], tolerant: bool = False) -> None:
        self._fleet, self._order, self._tolerant = fleet, list(radios), tolerant
        self.latest: dict[str, Answer] = {}
        """Each radio's last answer, which has its ``faults`` and ``figures`` so far."""
        self.unsilenced: list[str] = []

    def __enter__(self) -> Self:
        self._fleet.__enter__()
        try:
            ready, self.failed = self._fleet.start(self._tolerant)
        except BaseException:
            self._fleet.__exit__()
            raise
        self.readbacks = {name: ready[name].readback for name in self._order if name in ready}
        self.radios = list(self.readbacks)
        return self

    def __exit__(self, *_: object) -> None:
        self._fleet.__exit__()
        self.unsilenced += [report.message for _, report in self._fleet.news(0) if isinstance(report, Unsilenced)]

    def ask(self, radios: Iterable[str], command: SurveyCommand | LinkCommand, kind: type[_Found]) -> dict[str, _Found]:
        """What each of these radios found."""
        radios, answers, began = list(radios), dict[str, _Found](), awake_s()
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
            if awake_s() - told > _TELL_S:
                told = awake_s()
                STATUS.info(
                    "Waiting for %s to %s.", ", ".join(name for name in radios if name not in answers), command.do
                )
            if awake_s() - began > _ANSWER_S:
                raise RunError(f"{min(set(radios) - set(answers))} did not answer in {_ANSWER_S:.0f} s")
        return {radio: answers[radio] for radio in radios}
