"""A scenario's bands and radios, in the terms of ``sdr``."""

from dataclasses import fields

from ...sdr import BandPlan, Impairments
from ..config.scenario import Scenario


def band_plan(scenario: Scenario) -> BandPlan:
    air = scenario.air
    return BandPlan(scenario.network.primaries + 1, air.symbol_rate, air.band_spacing_hz, air.carrier_hz)


def impairments(scenario: Scenario) -> Impairments:
    faults = scenario.channel.model_dump(include={field.name for field in fields(Impairments)})
    return Impairments(turnaround_s=scenario.air.turnaround_ms / 1e3, **faults)
