"""Compiles or loads every kernel that a scenario needs, so that no slot and no timing waits for one."""

import json
from functools import cache
from typing import NamedTuple

from ...matching import RelayTerms
from ...matching.solving import is_built_in
from ...sdr import Air
from ..channels.geometry import nodes_of, timekeeper_node
from ..channels.models import make_channel
from ..config.loading import load_scenario
from ..config.names import roles_at
from ..config.scenario import Scenario
from ..frontend.bands import band_plan, impairments
from ..frontend.host import Host
from ..protocol.plan import Plan
from ..results.scorer import Scorer
from ..roles.factory import make_role

_LINKS = {"PT0-PR0": -5, "PT0-ST0": 15, "ST0-PR0": 20, "ST0-SR0": 20, "PT1-PR1": 10, "PT1-ST0": -5}


class Rehearsal(NamedTuple):
    """All of a scenario that decides which kernels it needs."""

    algorithm: str
    relay_json: str
    code: str
    fairness: bool
    moving: bool
    noisy: bool

    def built_in(self) -> "Rehearsal":
        """The nearest that loads no code of a user's."""
        users = ":" in json.loads(self.relay_json)["protocol"]
        return self._replace(relay_json=RelayTerms().model_dump_json()) if users else self


def warm_up(scenario: Scenario) -> None:
    rehearse(rehearsal_of(scenario), scoring=True)


def rehearsal_of(scenario: Scenario) -> Rehearsal:
    # A user's algorithm may keep state of its own, so a built-in one stands in for it.
    algorithm = scenario.market.algorithm if is_built_in(scenario.market.algorithm) else "paper"
    # Fixed leases are for the user's network, and need no kernel of their own.
    algorithm = "paper" if algorithm == "fixed" else algorithm
    moving, noisy = (
        scenario.channel.has_doppler() or ":" in scenario.channel.fading,
        scenario.channel.phase_noise_hz > 0,
    )
    # A user's scheme may work with no other tau than its scenario's.
    relay = scenario.relay if ":" in scenario.relay.protocol else RelayTerms(protocol=scenario.relay.protocol)
    return Rehearsal(algorithm, relay.model_dump_json(), scenario.modem.code, scenario.market.fairness, moving, noisy)


@cache
def rehearse(rehearsal: Rehearsal, *, scoring: bool) -> None:
    """One small epoch, with a lease and a direct link."""
    algorithm, relay_json, code, fairness, moving, noisy = rehearsal
    settings = {
        "network": {"secondaries": 1, "links": _LINKS},
        "market": {"algorithm": algorithm, "fairness": fairness, "price_step": 0.5},
        "relay": json.loads(relay_json),
        "channel": {"fading": "doppler" if moving else "none", "phase_noise_hz": float(noisy), "dc_offset_dbfs": -55},
        "modem": {"code": code},
        "frame": {"symbols": 10_000, "per_epoch": 1},
    }
    scenario = load_scenario(None, settings, epochs=1)
    plan, keeper = Plan(scenario), timekeeper_node(scenario)
    air, scorer = Air(band_plan(scenario), make_channel(scenario), impairments(scenario), plan.seed), Scorer(plan, None)
    hosts = {
        name: Host(air.port(name), air.plan, [make_role(role, plan) for role in roles_at(name, keeper)], scorer.hear)
        for name in nodes_of(scenario)
    }
    while True:
        name = min(hosts, key=lambda name: air.clock(name).seconds(hosts[name].due))
        if hosts[name].due > plan.schedule.end(plan.schedule.max_rounds):
            break
        air.port(name).advance(hosts[name].due)
        hosts[name].run()
    if scoring:
        scorer.close_epoch()
