"""The packet level as a world for a run, and the quicker way in which a sweep gets the same metrics."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ...channels.geometry import positions, timekeeper_node
from ...channels.remarks import channel_remarks, pinned_links
from ...channels.role_assignment import CastCapture
from ...common.errors import InputError
from ...matching import tables
from ...matching.market import worth
from ...matching.optimum import at_partner, central_markets
from ...nodes.events import Committed
from ...nodes.plan import Plan
from ...results.baselines import Baselines, OwnBaseline, make_baselines
from ...results.energy import RelayPower, scenarios_power
from ...results.epoch_events import EpochEvents
from ...results.events import Described, Started
from ...results.experiment import Experiment
from ...results.metrics import Metrics, MetricSums
from ...results.scoring.air_time import governed
from ...results.scoring.negotiation import judge
from ...scenario.keys import OnlyInSamples, Scenario
from ..runner import World
from ..simulation.baselines import Captured, Epoch, Epochs, SimulatedBaselines
from . import draws
from .links import columns
from .network import Network
from .sending import Agreed, Played
from .telling import Teller

LABEL = "simulated at packet level"
_MARKETS_AT_ONCE = 256


def sample_keys(scenario: Scenario) -> list[str]:
    """Those that differ from their defaults, and need samples."""
    keys = [
        f"channel.{name}"
        for name, field in type(scenario.channel).model_fields.items()
        if any(isinstance(one, OnlyInSamples) for one in field.metadata)
        and getattr(scenario.channel, name) != field.default
    ]
    return keys + ["relay.protocol"] * (":" in scenario.relay.protocol)


def packet_level_notes(scenarios: Sequence[Scenario]) -> list[str]:
    keys = dict.fromkeys(key for one in scenarios for key in sample_keys(one))
    ignored = ", ".join(key for key in keys if key != "relay.protocol")
    own = "Packet level cannot run your relay.protocol: its packets arrive wherever its choose() says that they do."
    return [f"Packet level ignores {ignored}; --level radio does not."] * bool(ignored) + [own] * (
        "relay.protocol" in keys
    )


def air_seconds(played: Played) -> float:
    """Of the first run."""
    schedule, rounds = played.plan.schedule, int(played.agreed.rounds[0])
    _, more = governed(schedule, played.agreed.known.epoch, rounds, int(played.following[0]))
    return (schedule.end(rounds) + more) / played.plan.band_rate


def _tallies(played: Played) -> Any:
    return played.tallies + played.agreed.opening.tallies if played.agreed.opening else played.tallies


def _scored_partners(played: Played) -> Any:
    """A lease counts if its ST holds it too, and a pinned one always."""
    return np.where(played.agreed.held | played.plan.market.terms.pins_leases, played.agreed.partner, -1)


def _alone(scenario: Scenario, gains_db: list[float], captured: Captured) -> Epochs:
    for played in Network([scenario] * len(gains_db), Plan(scenario), captured, gains_db).epochs():
        yield Epoch(air_seconds(played), (8 * _tallies(played)[:, : played.plan.primaries, draws.GOT_BYTES]).tolist())


class PacketWorld(World):
    """The links may be a ``capture``'s. Only a ``watched`` one can ``run``; another gives ``metrics``."""

    def __init__(
        self, scenario: Scenario, capture: CastCapture | None = None, baselines: bool = True, watched: bool = True
    ) -> None:
        self.scenario, self.plan, self._capture, self._has_baselines = scenario, Plan(scenario), capture, baselines
        self.label = f"replayed links, {LABEL}" if capture else LABEL
        if outside := [flow.sender for flow in self.plan.flows.values() if flow.real_time]:
            raise InputError(
                f"traffic.{outside[0]} is fed by a program outside, so it needs a clock; use --level radio"
            )
        self._network = Network([scenario], self.plan, capture and capture.links, watched=watched)
        self.course = next(iter(self._network.links.courses), None)

    def baselines(self) -> Baselines:
        if not self._has_baselines or not self.plan.secondaries:
            return OwnBaseline() if self._has_baselines else Baselines()
        make = partial(SimulatedBaselines, self.scenario, self._capture and self._capture.links, simulate=_alone)
        return make_baselines(self.scenario, self.relay_power(), make)

    def relay_power(self) -> RelayPower:
        return self._capture.relay_power if self._capture else scenarios_power(self.scenario)

    def energy_scale(self) -> None:
        return None

    def truth(self, tx: str, rx: str, band: int, epoch: int, at: float) -> float | None:
        return self._network.links.truth(tx, rx, band, epoch, at)

    def run(self, experiment: Experiment) -> None:
        scenario, capture = self.scenario, self._capture
        places: Any = {"positions": None, "capture": capture.details} if capture else {"positions": positions(scenario)}
        experiment.hear(Described(places | {"timekeeper": timekeeper_node(scenario)}))
        experiment.remark(
            *packet_level_notes([scenario]), *channel_remarks(scenario, bool(capture)), *pinned_links(scenario)
        )
        experiment.remark(*capture.remarks() if capture else ())
        teller = Teller(self._network, experiment)
        experiment.hear(Started(self.label))
        while not experiment.finished:
            teller.epoch()

    def metrics(self) -> Metrics:
        """From records that hold only what the table of metrics reads. They have no flows and no cheats."""
        sums, baselines, waiting = MetricSums(), self.baselines(), []
        for played in self._network.epochs():
            baselines.epoch(record := self._record(played))
            waiting.append((record, played))
            if len(waiting) == _MARKETS_AT_ONCE or played.agreed.known.epoch + 1 == self.plan.epochs:
                for (record, _), utilities in zip(waiting, self._utilities([one for _, one in waiting]), strict=True):
                    record["primary_utility"], record["central_utility"] = utilities
                    sums.add(record)
                waiting = []
        baselines.close()
        return sums.figures(baselines.details or {})

    def _record(self, played: Played) -> Any:
        plan, agreed, rounds = self.plan, played.agreed, int(played.agreed.rounds[0])
        terms, schedule, rates = plan.market.terms, plan.schedule, played.rates[0].tolist()
        users: list[Any] = [
            {
                "mode": "direct",
                "sent_bits": 8 * tally[draws.SENT_BYTES],
                "delivered_bits": 8 * tally[draws.GOT_BYTES],
                "lost_bits": 8 * tally[draws.LOST_BYTES],
                "packets_sent": tally[draws.SENT],
                "retries": tally[draws.RETRIES],
                "delivered_rate": rate,
            }
            for tally, rate in zip(_tallies(played)[0].tolist(), rates, strict=True)
        ]
        primaries, secondaries, direct = (
            users[: plan.primaries],
            users[plan.primaries :],
            agreed.known.direct_rate[0].tolist(),
        )
        for p, s in enumerate(_scored_partners(played)[0].tolist()):
            if s >= 0:
                primaries[p] |= {
                    "mode": "leased",
                    "secondary": p,
                    "minimum_rate": tables.minimum(terms.primary_min_rate, p, direct[p]),
                }
                secondaries[p]["minimum_rate"] = tables.minimum(terms.secondary_min_rate, s)
        control_s, least_s = (schedule.control_samples(count) / plan.band_rate for count in (rounds, 0))
        return {
            "primaries": primaries,
            "secondaries": secondaries,
            "air_seconds": air_seconds(played),
            "control_seconds": control_s,
            "negotiation_seconds": control_s - least_s,
            "finished": self._finished(agreed),
            "outage_bps": plan.outage_bps,
            "lease_violations": 0,
        }

    def _finished(self, agreed: Agreed) -> bool:
        if agreed.talked is None:
            return True
        events = EpochEvents()
        commits = (
            Committed(s if s >= 0 else None, None, 0, node=f"PT{p}") for p, s in enumerate(agreed.partner[0].tolist())
        )
        for event in (*agreed.talked.events, *commits):
            events.add(event)
        return judge(self.plan, events).finished

    def _utilities(self, epochs: list[Played]) -> list[list[float]]:
        """The leases' and the optimum's, on every estimate that was made, as a scorer has them."""
        market, agreed, (first, second, own) = (
            self.plan.market,
            [one.agreed for one in epochs],
            columns(self.plan.secondaries),
        )
        db, measured_db = (
            np.concatenate([getattr(one.known, name) for one in agreed]) for name in ("effective_db", "measured_db")
        )
        db[..., 1:][measured_db[..., 1:] <= self._network.knowledge.floor_db] = np.nan
        terms = market.terms.model_copy(update={"knowledge": "complete"})
        a = tables.relayed_rates(terms, market.rates, db[..., 0], db[..., first], db[..., second])
        b = tables.own_rates(terms, market.rates, db[..., own])
        direct = tables.direct_rates(terms, market.rates, db[..., 0])
        least, own_least = (np.concatenate([one.known.books[n] for one in agreed]) for n in (2, 3))
        is_raised = least > tables.primary_minimums(terms, np.concatenate([one.known.direct_rate for one in agreed]))
        least = np.where(is_raised, least, tables.primary_minimums(terms, direct))
        best = central_markets((a, b, least, own_least[:, None], np.zeros(a.shape), terms.money), "primary_utility")
        partner = np.concatenate([_scored_partners(one) for one in epochs])
        price, share = (np.concatenate([getattr(one, name) for one in agreed]) for name in ("price", "share"))
        # A pinned lease may lack a link, and then still has its price.
        a = np.nan_to_num(a) if terms.pins_leases else a
        utilities = (
            np.nansum(worth(terms, at_partner(a, partners), 0.0, prices, shares).primary_utility, axis=1)
            for partners, prices, shares in ((partner, price, share), best)
        )
        return np.stack(list(utilities), axis=1).tolist()
