"""One run at one point of a sweep. It depends on nothing but its own fields, so it is the same on any worker."""

import tempfile
from dataclasses import dataclass

import numpy as np

from ...matching import Layout, LinkBatch, code_digest
from ..conducting import conduct
from ..config.scenario import Scenario
from ..errors import RunError
from ..replays.casting import CastCapture, market_links
from ..replays.link_worlds import RadioReplay
from ..simulation import world
from ..simulation.simulated import SimulatedWorld
from . import metrics


def digests_of(scenario: Scenario) -> list[str | None]:
    return [code_digest(scenario.market.algorithm), code_digest(scenario.market.rates)]


@dataclass(frozen=True)
class Trial:
    point: int
    run: int
    level: str
    scenario: Scenario
    digests: list[str | None]
    outage_rate: float
    capture: CastCapture | None = None

    def __call__(self) -> tuple[int, int, metrics.Metrics]:
        scenario, capture = self.scenario, self.capture
        if digests_of(scenario) != self.digests:
            raise RunError(f"this worker's copy of {scenario.market.algorithm} or {scenario.market.rates} differs")
        relay_power_db = scenario.network.secondary_snr_db - scenario.network.primary_snr_db
        if capture:
            relay_power_db = capture.cast.secondary_offset_db - capture.cast.primary_offset_db
        if self.level == "model":
            snrs = capture.markets(scenario.estimation.window) if capture else _draw(scenario)
            return self.point, self.run, metrics.of_markets(scenario, snrs, relay_power_db, self.outage_rate)
        with tempfile.TemporaryDirectory() as folder:
            result = conduct(RadioReplay(capture) if capture else SimulatedWorld(scenario), out=folder, report=False)
            return self.point, self.run, metrics.of_run(scenario, result, relay_power_db)


def _draw(scenario: Scenario) -> LinkBatch:
    """As in the paper, each market has a layout of its own, unless nodes are placed or the channel stands still."""
    network, rng, fading = scenario.network, np.random.default_rng(scenario.seed), scenario.channel.fading
    moving = fading in ("block", "doppler")
    if moving and not network.positions and not network.links:
        layout = Layout.draw(rng, scenario.epochs, network.primaries, network.secondaries)
        return layout.mean_snrs(network.primary_snr_db, network.secondary_snr_db, network.path_loss_exponent).faded(rng)

    def repeated(links: dict[str, np.ndarray]) -> LinkBatch:
        return LinkBatch(**{name: np.repeat(values, scenario.epochs, axis=0) for name, values in links.items()})

    means = market_links(world.mean_snr_db(scenario)[None], network.primaries, network.secondaries)
    means["second_hop_mean"] = means["second_hop"]
    if fading == "static":
        return repeated(vars(LinkBatch(**means).faded(rng)))
    return repeated(means).faded(rng) if moving else repeated(means)
