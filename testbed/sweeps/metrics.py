"""One run's figures, at model and at radio level. docs/sweeps.md defines them."""

from statistics import fmean

import numpy as np

from ...matching import LinkBatch, solve_batch
from ...matching.tables import direct_rates
from ..config.loading import load_scenario
from ..config.scenario import Scenario
from ..protocol.pricing import resolve_rates
from ..protocol.rates import ModemSettings
from ..results.baselines import RelayPower, equal_energy_db
from ..results.flows import FlowResult
from ..results.summary import RunResult

Metrics = dict[str, float | None]

_LEAST_BPS = 1e-9
DEFINITIONS = 3
"""Stored with each run. ``earlier.py`` reads runs of lower ones."""
BASELINE_METRICS = [
    f"{name}_{figure}"
    for name in ("alone", "equal_energy")
    for figure in ("goodput_bps", "nothing_carried", "rate_outage")
]
"""Those of a run on the air that no algorithm moves."""


def of_markets(scenario: Scenario, snrs: LinkBatch, power: RelayPower, outage_rate: float) -> Metrics:
    terms = scenario.market
    modem = ModemSettings.of(scenario).to_json() if terms.rates == "modem" else None
    rates = resolve_rates(terms, scenario.relay, modem)
    outcome = solve_batch(snrs, terms, rates, seed=scenario.seed, audit=terms.algorithm != "central")
    ideal = {"algorithm": "central", "knowledge": "complete", "fairness": False, "objective": "primary_utility"}
    best = solve_batch(snrs, terms.model_copy(update=ideal), rates).primary_utility.sum()
    leased = outcome.secondary >= 0
    rate = np.where(leased, outcome.primary_rate, outcome.direct_rate)
    boosted = (
        None if isinstance(power, str) else direct_rates(terms, rates, snrs.direct + equal_energy_db(scenario, power))
    )
    least = outage_rate * terms.frame_length
    served = np.bincount(outcome.secondary[leased], minlength=scenario.network.secondaries)
    metrics = {
        "primary_utility": outcome.primary_utility.sum(axis=1).mean(),
        "utility_share": outcome.primary_utility.sum() / best if best else None,
        "leased_share": leased.mean(),
        "primary_rate": rate.sum(axis=1).mean(),
        "secondary_rate": outcome.secondary_rate.sum(axis=1).mean(),
        "alone_rate": outcome.direct_rate.sum(axis=1).mean(),
        "equal_energy_rate": None if boosted is None else boosted.sum(axis=1).mean(),
        "promised_outage": (rate < least).mean(),
        "alone_promised_outage": (outcome.direct_rate < least).mean(),
        "equal_energy_promised_outage": None if boosted is None else (boosted < least).mean(),
        "offers": None if outcome.offers is None else outcome.offers.sum(axis=1).mean(),
        "unstable_share": None if outcome.blocking_pairs is None else outcome.blocking_pairs.any(axis=1).mean(),
        "jain_index": served.sum() ** 2 / (len(served) * (served**2).sum()) if served.any() else None,
    }
    return {name: None if value is None else float(value) for name, value in metrics.items()}


def with_outage_rate(scenario: Scenario, outage_rate: float) -> Scenario:
    """The scenario with ``outage_rate`` bits a symbol as its stated rate, unless it states one itself."""
    if scenario.scoring.outage_bps is not None:
        return scenario
    # A rate must be above zero. Only an epoch without a bit falls short of the least.
    bps = max(outage_rate * scenario.air.symbol_rate, _LEAST_BPS)
    return load_scenario(scenario, {"scoring.outage_bps": bps})


def _of_flow(flow: FlowResult, seconds: float) -> Metrics:
    """Overviews show the first few, and a delay misleads without the share that never came."""
    figures = {
        "delay_median_s": flow.delay_median_s,
        "delay_p95_s": flow.delay_p95_s,
        "dropped_share": flow.share(flow.dropped),
        "lost_share": flow.share(flow.lost),
        "jitter_s": flow.jitter_s,
        "delay_worst_s": flow.delay_worst_s,
        "queued_share": flow.share(flow.queued),
        "delivered_bps": None if flow.delivered_bytes is None else 8 * flow.delivered_bytes / seconds,
    }
    return {f"{flow.sender}_{name}": value for name, value in figures.items()}


def _of_cheats(result: RunResult) -> Metrics:
    """Unlike the two gains, a difference in ``utility`` between points has the others' reactions in it."""
    users, metrics = {user.name: user for user in result.users}, dict[str, float | None]()
    for cheat in result.behaviour:
        user = users[cheat.name]
        figures = {
            "utility": (user.realised_utility or 0.0) * user.leases / result.epochs,
            "unpaid_gain": cheat.unpaid_gain,
            "report_gain": cheat.report_gain,
        }
        metrics |= {f"{cheat.name}_{name}": value for name, value in figures.items()}
    return metrics


def of_run(result: RunResult, negotiation_s: float | None = None) -> Metrics:
    """``negotiation_s`` is an epoch's, by default the stored epochs' mean. What a modelled run lacks is None."""
    on_air = result.outage is not None
    if on_air and negotiation_s is None:
        negotiation_s = fmean(record.get("negotiation_seconds", 0.0) for record in result.records())
    return {
        **{name: value for flow in result.flows for name, value in _of_flow(flow, result.air_seconds).items()},
        "primary_goodput_bps": result.primary_goodput_bps if on_air else None,
        "secondary_goodput_bps": result.secondary_goodput_bps if on_air else None,
        "leased_share": result.leased_share if result.epochs else None,
        "nothing_carried": result.outage,
        "control_overhead": result.control_overhead if on_air else None,
        "negotiation_seconds": negotiation_s if on_air else None,
        "utility_share": result.utility_share,
        "minimums_kept": result.minimums_kept,
        "rate_outage": result.rate_outage,
        "primary_loss": result.primary_loss,
        "secondary_loss": result.secondary_loss,
        "alone_goodput_bps": result.alone_goodput_bps,
        "equal_energy_goodput_bps": result.equal_energy_goodput_bps,
        "alone_nothing_carried": result.alone_outage,
        "equal_energy_nothing_carried": result.equal_energy_outage,
        "alone_rate_outage": result.alone_rate_outage,
        "equal_energy_rate_outage": result.equal_energy_rate_outage,
        "unfinished_share": result.unfinished_negotiations / result.epochs if on_air else None,
        "lease_violations": result.lease_violations if on_air else None,
        **_of_cheats(result),
    }
