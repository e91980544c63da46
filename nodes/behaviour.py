"""How a selfish secondary decides what to report, relay and pay, and how a user's class for that is found."""

import random
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from ..common.plugins import load_class
from ..matching import Lease, PastEpoch
from ..scenario.behaviour import BehaviourSection
from ..scenario.keys import Scenario


class Behaviour:
    """One ST's conduct, for as long as it runs. Override any method; the others give the scenario's values.

    ``history`` is the node's own, oldest first. ``self.options`` are the scenario's, and ``self.random`` is a
    ``random.Random`` seeded by the run and the node, so that a run repeats.
    """

    def __init__(self, name: str, settings: BehaviourSection, seed: int) -> None:
        self.name, self.settings, self.options = name, settings, dict(settings.options or {})
        self.random = random.Random(f"{seed} {name} behaviour")

    def report_bias_db(self, epoch: int, history: tuple[PastEpoch, ...]) -> float:
        """What it adds to the first hops in this epoch's report, from −60 to 60."""
        return self.settings.report_bias_db

    def relays(self, epoch: int, history: tuple[PastEpoch, ...], lease: Lease) -> float:
        """The share of this lease's frames that it relays, from 0 to 1."""
        return self.settings.relays

    def pays(self, epoch: int, history: tuple[PastEpoch, ...], lease: Lease) -> float:
        """The share of this lease's price that it pays, from 0 to 1; or True or False."""
        return self.settings.pays


class Selfish(NamedTuple):
    """What makes an ST's behaviour, and the keys that ask for it."""

    make: Callable[[], Behaviour]
    settings: BehaviourSection


def load_behaviours(scenario: Scenario) -> dict[str, Selfish]:
    found = {}
    for name, section in scenario.behaviour.items():
        kind = load_class(f"behaviour.{name}.kind", section.kind, Behaviour) if section.kind else Behaviour
        found[name] = Selfish(partial(kind, name, section, scenario.seed), section)
    return found
