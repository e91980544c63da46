"""Asks an ST's behaviour what to do, and checks the answers. It can only lie or withhold, never send more."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import count
from numbers import Real
from typing import Any, TypeVar

import numpy as np

from ...common.blame import failure, users_code
from ...common.errors import RunError
from ...matching import AlgorithmError, Lease, MarketError
from ...matching.history import History
from ...scenario.behaviour import MAX_BIAS_DB
from ..behaviour import Selfish
from ..events import Behaved, Event
from ..requests import Steps
from .role import Role
from .stint import Stint

_Answer = TypeVar("_Answer")


class Cheating:
    """A node without a behaviour is honest, and tells nothing."""

    def __init__(self, role: Role, selfish: Selfish | None) -> None:
        self._role, self._bias_db, self._spec = role, 0.0, selfish and selfish.settings.kind
        self._behaviour = selfish and self._blamed(selfish.make, getattr(selfish.make, "func", None))

    def bias_db(self, history: History) -> Steps[float]:
        if self._behaviour is not None:
            self._bias_db = self._ask("report_bias_db", -MAX_BIAS_DB, MAX_BIAS_DB, history)
            yield self._role.tell(Behaved(self._bias_db))
        return self._bias_db

    def settle(self, history: History, lease: Lease) -> Steps[Behaved | None]:
        """What it will relay and pay under this lease."""
        if self._behaviour is None:
            return None
        relays, pays = (self._ask(what, 0, 1, history, lease) for what in ("relays", "pays"))
        yield self._role.tell(settled := Behaved(self._bias_db, relays, pays))
        return settled

    def withholding(self, stint: Stint, settled: Behaved | None) -> Iterator[Event | None]:
        """For each slot to relay, an event if it leaves that one out. Those are evenly spread, from a seeded start."""
        start, withheld = self._role.chance(b"relays %d" % stint.epoch), 0
        for n in count():
            if settled and math.floor(start + (n + 1) * settled.relays) == math.floor(start + n * settled.relays):
                yield stint.tell(replace(settled, withheld=(withheld := withheld + 1)))
            else:
                yield None

    def _ask(self, what: str, least: float, most: float, *arguments: Any) -> float:
        value = self._blamed(lambda: getattr(self._behaviour, what)(self._role.epoch, *arguments), self._behaviour)
        if not (isinstance(value, Real | np.bool_) and least <= float(value) <= most):
            raise self._failed(f"{what}() gave {value!r:.60}; it should give a number from {least} to {most}")
        return float(value)

    def _blamed(self, call: Callable[[], _Answer], callee: object) -> _Answer:
        try:
            with users_code(self._role.name, callee):
                return call()
        except AlgorithmError as error:
            raise self._failed(error.cause) from error
        # The rest passed through no line of the user's: a method that is none, or a constructor that left ours out.
        except (MarketError, TypeError, AttributeError) as error:
            raise self._failed(failure(error)) from error

    def _failed(self, cause: str) -> RunError:
        role = self._role
        return RunError(f"behaviour.{role.name}.kind {self._spec} failed in epoch {role.epoch}: {cause}")
