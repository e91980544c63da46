"""Compiles or loads every kernel that a scenario needs, so that no slot and no timing waits for one."""

import json
from functools import cache
from typing import NamedTuple

import numpy as np

from ...matching import MarketTerms, RelayTerms
from ...matching.algorithms import is_built_in
from ...matching.terms import BEST, RELAY_PROTOCOLS
from ...scenario.keys import Scenario
from ...scenario.loading import load_scenario
from ...scenario.network import node_names, roles_at
from ...sdr import Air, Channel
from ..events import Event
from ..plan import Plan
from .host import Host, band_plan, impairments, make_role

_LINKS_DB = {("PT0", "PR0"): 2, ("PT0", "ST0"): 15, ("PT1", "PR1"): 10, ("PT1", "ST0"): -5}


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


def rehearsal_of(scenario: Scenario) -> Rehearsal:
    # A user's algorithm may keep state of its own, and pinned leases are for the user's network.
    terms = (
        scenario.market if is_built_in(scenario.market.algorithm) and not scenario.market.pins_leases else MarketTerms()
    )
    moving, noisy = (
        scenario.channel.has_doppler() or ":" in scenario.channel.fading,
        scenario.channel.phase_noise_hz > 0,
    )
    # A user's scheme may work with no other tau than its scenario's.
    relay = scenario.relay if ":" in scenario.relay.protocol else RelayTerms(protocol=scenario.relay.protocol)
    return Rehearsal(
        terms.algorithm, relay.model_dump_json(), scenario.modem.code, scenario.market.fairness, moving, noisy
    )


@cache
def rehearse(rehearsal: Rehearsal) -> tuple[Plan, list[Event]]:
    """One small epoch, with a lease and a direct link. Returns its plan, and what its nodes told."""
    algorithm, relay_json, code, fairness, moving, noisy = rehearsal
    if json.loads(relay_json)["protocol"] == BEST:
        return [rehearse(rehearsal._replace(relay_json=json.dumps({"protocol": one}))) for one in RELAY_PROTOCOLS][-1]
    settings = {
        "network.secondaries": 1,
        "market": {"algorithm": algorithm, "fairness": fairness, "price_step": 0.5},
        "relay": json.loads(relay_json),
        "channel": {"phase_noise_hz": float(noisy), "dc_offset_dbfs": -55},
        "modem": {"code": code},
        "frame": {"symbols": 10_000, "per_epoch": 1},
    }
    scenario, nodes, events = load_scenario(None, settings, epochs=1), node_names(2, 1), list[Event]()
    snrs_db = np.array([[[_LINKS_DB.get((tx, rx), 20) for rx in nodes] for tx in nodes]] * 3)
    plan, channel = Plan(scenario), Channel(nodes, 3, 10 ** (snrs_db / 10), "doppler" if moving else "none")
    air = Air(band_plan(scenario), channel, impairments(scenario), plan.seed)
    roles = {name: [make_role(role, plan) for role in roles_at(name, "ST0")] for name in nodes}
    hosts = {name: Host(air.port(name), air.plan, roles[name], events.append) for name in nodes}
    while True:
        name = min(hosts, key=lambda name: air.clock(name).seconds(hosts[name].due))
        if hosts[name].due > plan.schedule.end(plan.schedule.max_rounds):
            return plan, events
        air.port(name).advance(hosts[name].due)
        hosts[name].run()
