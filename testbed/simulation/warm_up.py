"""Compiles or loads every kernel that a scenario needs, so that no slot and no timing waits for one."""

from functools import cache
from typing import Any

from ..config.loading import load_scenario
from ..config.scenario import Scenario
from ..protocol.plan import Plan
from ..results.notes import Burst, EpochNotes
from ..results.scorer import Scorer
from .simulator import Simulator

_LINKS = {"PT0-PR0": -5, "PT0-ST0": 15, "ST0-PR0": 20, "ST0-SR0": 20, "PT1-PR1": 10, "PT1-ST0": -5}


class _Rehearsal:
    def __init__(self, scorer: Scorer | None) -> None:
        self.epoch = 0
        self.faults: dict[str, dict[str, int]] = {}
        self._notes, self._scorer = EpochNotes(), scorer

    def note(self, event: dict[str, Any]) -> None:
        self._notes.add(event)

    def burst(self, burst: Burst) -> None:
        self._notes.bursts.append(burst)

    def close_epoch(self) -> None:
        if self._scorer:
            self._scorer.score(self.epoch, self._notes)
        self.epoch += 1


def warm_up(scenario: Scenario, scoring: bool = True) -> None:
    # A user's algorithm may keep state of its own, so a built-in one stands in for it.
    algorithm = scenario.market.algorithm if scenario.market.algorithm.isalpha() else "paper"
    moving = scenario.channel.fading == "doppler"
    _rehearse(
        algorithm,
        scenario.relay.protocol,
        scenario.market.fairness,
        moving,
        scenario.channel.phase_noise_hz > 0,
        scoring,
    )


@cache
def _rehearse(algorithm: str, protocol: str, fairness: bool, moving: bool, noisy: bool, scoring: bool) -> None:
    """One small epoch, with a lease and a direct link."""
    settings = {
        "network": {"secondaries": 1, "links": _LINKS},
        "market": {"algorithm": algorithm, "fairness": fairness, "price_step": 0.5},
        "relay.protocol": protocol,
        "channel": {"fading": "doppler" if moving else "none", "phase_noise_hz": float(noisy)},
        "frame": {"symbols": 10_000, "per_epoch": 1},
    }
    scenario = load_scenario(None, settings, epochs=1)
    plan = Plan(scenario)
    simulator = Simulator(scenario, plan)
    simulator.run(_Rehearsal(Scorer(plan, simulator.truth) if scoring else None))
