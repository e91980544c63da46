"""A scenario at model level: the SNRs of a market for each epoch, and the settings that this cannot honour."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from pydantic import BaseModel

from ..matching import Layout, LinkBatch
from ..matching.links import MAX_DB
from ..scenario.keys import AtModelLevel, Scenario, Section
from ..scenario.network import link_arrays, powered
from .geometry import mean_snr_db
from .models import make_channel
from .remarks import has_taps


def _has_one_layout(scenario: Scenario) -> bool:
    return scenario.channel.fading in ("none", "static") or bool(scenario.network.positions or scenario.network.links)


def draw_markets(scenario: Scenario) -> LinkBatch:
    """As in the paper, each market has a layout of its own, unless nodes are placed or the channel stands still."""
    return powered(_drawn(scenario), scenario.network.power_db)


def _drawn(scenario: Scenario) -> LinkBatch:
    network, channel, epochs = scenario.network, scenario.channel, scenario.epochs
    if ":" in channel.fading:
        return _stepped(scenario)
    rng, k_factor = np.random.default_rng(scenario.seed), channel.k_factor()
    if not _has_one_layout(scenario):
        layout = Layout.draw(rng, epochs, network.primaries, network.secondaries)
        means = layout.mean_snrs(network.primary_snr_db, network.secondary_snr_db, network.path_loss_exponent)
        return _faded(_shadowed(means, scenario, 1), k_factor, rng)
    links = link_arrays(mean_snr_db(scenario)[None], network.primaries, network.secondaries)
    one = LinkBatch(**links, second_hop_mean=links["second_hop"])
    one = one.faded(rng) if channel.fading == "static" else one
    markets = LinkBatch(**{name: np.repeat(values, epochs, axis=0) for name, values in vars(one).items()})
    markets = _shadowed(markets, scenario, channel.shadowing_epochs or epochs)
    return markets if channel.fading in ("none", "static") else _faded(markets, k_factor, rng)


def _shadowed(links: LinkBatch, scenario: Scenario, held: int) -> LinkBatch:
    """From a generator of its own, so that the layouts and the fades are the same with any deviation."""
    if not (deviation_db := scenario.channel.shadowing_db):
        return links
    rng, (markets, primaries, secondaries) = np.random.default_rng([scenario.seed, 1]), links.first_hop.shape

    def shadow(*shape: int) -> np.ndarray:
        return rng.normal(0, deviation_db, ((markets - 1) // held + 1, *shape))[np.arange(markets) // held]

    # A secondary's own link is the same pair of nodes on every primary's band.
    shadows = {"direct": shadow(primaries), "own": shadow(1, secondaries), "first_hop": shadow(primaries, secondaries)}
    shadows["second_hop"] = shadows["second_hop_mean"] = shadow(primaries, secondaries)
    given = {name: values for name, values in vars(links).items() if values is not None}
    return LinkBatch(**{name: np.clip(values + shadows[name], -MAX_DB, MAX_DB) for name, values in given.items()})


def _faded(means: LinkBatch, k_factor: float, rng: np.random.Generator) -> LinkBatch:
    if not k_factor:
        return means.faded(rng)

    def fade(mean_db: np.ndarray) -> np.ndarray:
        power = rng.noncentral_chisquare(2, 2 * k_factor, mean_db.shape) / (2 * (k_factor + 1))
        return np.clip(mean_db + 10 * np.log10(power), -MAX_DB, MAX_DB)

    faded = {name: fade(getattr(means, name)) for name in ("direct", "first_hop", "own")}
    second = means.second_hop if means.second_hop_mean is None else means.second_hop_mean
    assert second is not None
    return replace(means, **faded, second_hop=fade(second), second_hop_mean=second)


def _stepped(scenario: Scenario) -> LinkBatch:
    """A user's channel on the scenario's one layout. The second hop's mean is that over the run."""
    channel, size = make_channel(scenario), (scenario.network.primaries, scenario.network.secondaries)
    places = link_arrays(np.arange(channel.gains(0.0).size).reshape(1, *channel.gains(0.0).shape), *size)
    snrs = {name: np.empty((scenario.epochs, *place.shape[1:])) for name, place in places.items()}
    for epoch in range(scenario.epochs):
        channel.next_block(float(epoch))
        gains = channel.gains(float(epoch)).ravel()
        for name, place in places.items():
            snrs[name][epoch] = np.abs(gains[place[0]]) ** 2
    snrs["second_hop_mean"] = np.broadcast_to(snrs["second_hop"].mean(axis=0), snrs["second_hop"].shape)
    limit = 10 ** (MAX_DB / 10)
    in_db = {name: 10 * np.log10(np.clip(snr, 1 / limit, limit)) for name, snr in snrs.items()}
    return LinkBatch(**{name: np.clip(snr_db, -MAX_DB, MAX_DB) for name, snr_db in in_db.items()})


# They decide what a slot holds.
_PRICED = ("frame.", "modem.", "air.turnaround_ms", "air.symbol_rate")


def _unmodelled(given: BaseModel, usual: BaseModel, prefix: str = "") -> Iterator[str]:
    for name, field in type(given).model_fields.items():
        value, declared = getattr(given, name), [one for one in field.metadata if isinstance(one, AtModelLevel)]
        if isinstance(value, Section) and not declared:
            yield from _unmodelled(value, getattr(usual, name), f"{prefix}{name}.")
        elif value != getattr(usual, name) and (not declared or value in declared[0].unless):
            yield prefix + name


def radio_keys(scenario: Scenario, captured: bool = False) -> list[str]:
    """Those that differ from their defaults. ``captured``: the links are a capture's, which has running averages."""
    honoured = "estimation.window" if captured else "channel.shadowing_epochs" if _has_one_layout(scenario) else ""
    keys = [key for key in _unmodelled(scenario, Scenario()) if key != honoured]
    if ":" in scenario.channel.fading and ((channel := make_channel(scenario)).moves or has_taps(channel)):
        keys.insert(0, "channel.fading")
    return keys


def setting_of(key: str, scenario: Scenario) -> str:
    """One of the ``radio_keys`` in a sentence: with its value, if others are honoured."""
    return f'{key} = "{scenario.channel.fading}"' if key == "channel.fading" else key


def is_priced(key: str, scenario: Scenario) -> bool:
    """Whether a key that needs radios still moves what matching promises."""
    return key.startswith(_PRICED) and scenario.market.rates == "modem"


def model_level_notes(scenarios: Sequence[Scenario], captured: bool = False) -> list[str]:
    """What a user who asks for model level must know."""
    found = {setting_of(key, one): is_priced(key, one) for one in scenarios for key in radio_keys(one, captured)}
    ignored, priced = (", ".join(key for key in found if found[key] == side) for side in (False, True))
    notes = [f"Model level ignores {ignored}; --level radio does not."] * bool(ignored)
    return notes + [
        f"At model level {priced} can change only what the modem promises, not losses or the time that control takes."
    ] * bool(priced)
