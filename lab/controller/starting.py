"""Follows and shows which radio is at which step of its start."""

import time
from collections.abc import Iterable

from ...common.awake import awake_s
from ...common.logs import STATUS

_STEPS = {
    "connecting": "waiting for their node",
    "loading": "loading the modem",
    "loaded": "waiting for the others",
    "opening": "opening the device",
    "settling": "timing the streams",
    "ready": "ready",
    "failed": "failed",
}
_AT_MOST_EVERY_S, _AT_LEAST_EVERY_S = 0.5, 5.0
_COMPILING_AFTER_S = 15.0
_STALL_S, _CATCH_UP_S = 1.0, 2.0


class StartUp:
    def __init__(self, radios: Iterable[str]) -> None:
        self.steps = dict.fromkeys(radios, "connecting")
        self._began = self._shown_at = awake_s()
        self._shown = dict(self.steps)
        self._looked_at, self._current_at = time.monotonic(), self._began

    def is_current(self) -> bool:
        """Not just after a stall: a radio may then be known as ready, and have given up on the controller since."""
        before, self._looked_at = self._looked_at, time.monotonic()
        if self._looked_at - before > _STALL_S:
            self._current_at = awake_s() + _CATCH_UP_S
        return awake_s() >= self._current_at

    @property
    def waited_s(self) -> float:
        return awake_s() - self._began

    def show(self, last: bool = False) -> None:
        """A line when something has changed, and every few seconds when nothing has."""
        since_s = awake_s() - self._shown_at
        if not last and since_s < (_AT_MOST_EVERY_S if self.steps != self._shown else _AT_LEAST_EVERY_S):
            return
        self._shown, self._shown_at = dict(self.steps), awake_s()
        groups = {words: [radio for radio, at in self.steps.items() if at == step] for step, words in _STEPS.items()}
        text = "; ".join(f"{', '.join(radios)}: {words}" for words, radios in groups.items() if radios)
        slow = "loading" in self.steps.values() and self.waited_s > _COMPILING_AFTER_S
        STATUS.info("Radios at %.0f s. %s.%s", self.waited_s, text, " A host's first run compiles for a minute." * slow)
