"""How the timekeeper knows that a negotiation is over, from packets of which any may be lost."""

from collections.abc import Hashable

from .links import PATIENCE


class Agreement:
    """Looks for one moment at which every node was idle.

    A node is idle when its agent waits for nothing and all that it sent is acknowledged. If all are idle at one
    moment, no message is on its way and none ever will be. Silence proves nothing, so each node says for how many
    rounds it has been idle. Moments are half rounds: 2r while the primaries speak, 2r + 1 while the secondaries do.
    """

    def __init__(self, patience: int = PATIENCE) -> None:
        self._patience = patience
        self._last: dict[Hashable, tuple[int, int]] = {}

    def hear(self, node: Hashable, moment: int, idle_rounds: int) -> None:
        self._last[node] = (moment, idle_rounds)

    def reached(self, moment: int) -> bool:
        since, until = 0, moment + 1
        for heard, idle_rounds in self._last.values():
            if moment - heard >= 2 * self._patience:
                continue
            if idle_rounds == 0:
                return False
            since = max(since, heard - 2 * (idle_rounds - 1))
            # It stays idle until it has heard the other side's next turn.
            until = min(until, heard + 1)
        return since <= until
