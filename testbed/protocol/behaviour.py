"""How a selfish secondary decides what to report, relay and pay, and how a user's class for that is found."""

import inspect
import random
from collections.abc import Callable
from functools import partial

from ...matching import Lease, MarketError, PastEpoch
from ...matching.plugins import load_object
from ..config.behaviour import BehaviourSection
from ..config.scenario import Scenario
from ..errors import InputError


class Behaviour:
    """One ST's conduct, for as long as it runs. Override any method; the others give the scenario's values.

    ``history`` is the node's own, oldest first. ``self.options`` are the scenario's, and ``self.random`` is a
    ``random.Random`` seeded by the run and the node, so that a run repeats and replays.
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


def load_behaviours(scenario: Scenario) -> dict[str, Callable[[], Behaviour]]:
    """What makes each selfish node's, by name."""
    return {
        name: partial(_class_of(name, section.kind), name, section, scenario.seed)
        for name, section in scenario.behaviour.items()
    }


def _class_of(name: str, spec: str | None) -> type[Behaviour]:
    try:
        found = load_object(spec) if spec else Behaviour
    except MarketError as error:
        raise InputError(f"behaviour.{name}.kind: {error}") from error
    if not (inspect.isclass(found) and issubclass(found, Behaviour)):
        raise InputError(f"behaviour.{name}.kind: {spec} should be a subclass of relaylab.testbed.Behaviour")
    return found
