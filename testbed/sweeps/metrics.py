"""One run's figures, at model and at radio level. docs/sweeps.md defines them."""

from statistics import fmean
from typing import Any

import numpy as np

from ...matching import LinkBatch, solve_batch
from ..config.scenario import Scenario
from ..protocol.rates import ModemSettings, resolve_rates
from ..results.summary import RunResult

Metrics = dict[str, float | None]


def _energy(scenario: Scenario, share: Any, relay_power_db: float) -> Any:
    """What PT and relay together spend on the primary's data, over what the PT spends alone."""
    return share * (scenario.relay.tau + (1 - scenario.relay.tau) * 10 ** (relay_power_db / 10))


def of_markets(scenario: Scenario, snrs: LinkBatch, relay_power_db: float, outage_rate: float) -> Metrics:
    terms = scenario.market
    modem = ModemSettings.of(scenario).to_json() if terms.rates == "modem" else None
    rates = resolve_rates(terms, scenario.relay, modem)
    outcome = solve_batch(snrs, terms, rates, seed=scenario.seed, audit=terms.algorithm != "central")
    ideal = {"algorithm": "central", "knowledge": "complete", "fairness": False, "objective": "primary_utility"}
    best = solve_batch(snrs, terms.model_copy(update=ideal), rates).primary_utility.sum()
    leased = outcome.secondary >= 0
    rate = np.where(leased, outcome.primary_rate, outcome.direct_rate)
    boosted = np.nan_to_num(10 ** (snrs.direct / 10)) * np.where(
        leased, _energy(scenario, outcome.share, relay_power_db), 1
    )
    equal_energy = terms.frame_length * np.vectorize(rates.direct, otypes=[float])(boosted)
    least = outage_rate * terms.frame_length
    served = np.bincount(outcome.secondary[leased], minlength=scenario.network.secondaries)
    metrics = {
        "primary_utility": outcome.primary_utility.sum(axis=1).mean(),
        "utility_share": outcome.primary_utility.sum() / best if best else None,
        "leased_share": leased.mean(),
        "primary_rate": rate.sum(axis=1).mean(),
        "secondary_rate": outcome.secondary_rate.sum(axis=1).mean(),
        "direct_rate": outcome.direct_rate.sum(axis=1).mean(),
        "equal_energy_rate": equal_energy.sum(axis=1).mean(),
        "outage": (rate < least).mean(),
        "direct_outage": (outcome.direct_rate < least).mean(),
        "equal_energy_outage": (equal_energy < least).mean(),
        "offers": None if outcome.offers is None else outcome.offers.sum(axis=1).mean(),
        "unstable_share": None if outcome.blocking_pairs is None else outcome.blocking_pairs.any(axis=1).mean(),
        "jain_index": served.sum() ** 2 / (len(served) * (served**2).sum()) if served.any() else None,
    }
    return {name: None if value is None else float(value) for name, value in metrics.items()}


def of_run(scenario: Scenario, result: RunResult, relay_power_db: float) -> Metrics:
    modem, equal_energy_bits, negotiation_s = ModemSettings.of(scenario), [], []
    for record in result.records():
        negotiation_s.append(record["negotiation_seconds"])
        shares = {lease["primary"]: lease["share"] for lease in record["leases"]}
        # The truth where it is known: an estimate at the floor overstates a weak link.
        direct_db = {
            e["band"]: e["snr_db"] if e["true_db"] is None else e["true_db"]
            for e in record["estimates"]
            if (e["tx"][0], e["rx"][0]) == ("P", "P") and (e["true_db"] is not None or e["bound"] != "floor")
        }
        for p in range(scenario.network.primaries):
            gain_db = 10 * np.log10(max(_energy(scenario, shares[p], relay_power_db), 1e-9)) if p in shares else 0
            equal_energy_bits.append(
                modem.direct_bits(None if (snr_db := direct_db.get(p)) is None else snr_db + gain_db)
            )
    seconds = result.air_seconds
    return {
        "primary_goodput_bps": result.primary_bits / seconds,
        "secondary_goodput_bps": result.secondary_bits / seconds,
        "leased_share": result.leased_share,
        "outage": result.outage,
        "control_overhead": result.control_overhead,
        "negotiation_seconds": fmean(negotiation_s),
        "utility_share": result.utility_share,
        "minimums_kept": result.minimums_kept,
        "direct_goodput_bps": result.direct_bits / seconds,
        "equal_energy_goodput_bps": sum(equal_energy_bits) / seconds,
        "direct_outage": result.direct_outage,
        "equal_energy_outage": fmean(not bits for bits in equal_energy_bits),
        "unfinished_share": result.unfinished_negotiations / result.epochs,
        "lease_violations": result.lease_violations,
    }
