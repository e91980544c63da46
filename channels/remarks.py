"""What results must say of a channel: the keys that have no effect, and the events that a world cannot follow."""

from collections.abc import Callable

from ..scenario.events import ScenarioEvent
from ..scenario.keys import Channel as ChannelSection
from ..scenario.keys import Scenario, link_ends
from ..sdr import Channel
from ..sdr.air.wrapped import Wrapped
from .users import UsersChannel

_LINE_KEYS = ("delay_line", "tap_delays_s", "tap_powers_db")
MODEL_KEYS = ("k_factor_db", "shadowing_db", "shadowing_epochs", *_LINE_KEYS)


def _given(channel: ChannelSection, *keys: str) -> list[str]:
    return [f"channel.{key}" for key in keys if getattr(channel, key) != ChannelSection.model_fields[key].default]


def _idle(keys: list[str], why: str) -> list[str]:
    return [f"{' and '.join(keys)} {'has' if len(keys) == 1 else 'have'} no effect {why}."] if keys else []


def channel_remarks(scenario: Scenario, captured: bool = False) -> list[str]:
    channel = scenario.channel
    if captured:
        return _idle(_given(channel, *MODEL_KEYS), "on the links of a capture")
    chosen, remarks = f'with channel.fading = "{channel.fading}"', []
    if not channel.k_factor():
        remarks += _idle(_given(channel, "k_factor_db"), f'{chosen}; it goes with "rician" and "rician-doppler"')
    if not channel.has_doppler() and ":" not in channel.fading:
        moving = "rician-doppler" if channel.k_factor() else "doppler"
        remarks += _idle(_given(channel, "doppler_hz"), f'{chosen}; "{moving}" moves')
    if not channel.taps():
        remarks += _idle(_given(channel, *_LINE_KEYS), chosen)
    if channel.shadowing_db is None:
        remarks += _idle(_given(channel, "shadowing_epochs"), "without channel.shadowing_db")
    other = channel.k_factor() or channel.taps() or ":" in channel.fading
    if other and scenario.market.knowledge == "partial" and scenario.market.fading_quantiles_db is None:
        remarks.append(
            "With partial knowledge the primaries expect flat Rayleigh fading, and this channel is another; "
            "market.fading_quantiles_db tells them what to expect."
        )
    return remarks


def has_taps(channel: Channel) -> bool:
    """Whether its own paths shape the signal, beyond the radios' faults."""
    if isinstance(channel, UsersChannel):
        return channel.has_own_paths
    return has_taps(channel.inner) if isinstance(channel, Wrapped) else channel.paths_change


def emulation_remarks(channel: Channel) -> list[str]:
    remarks = []
    if has_taps(channel):
        remarks.append(
            "Emulation cannot delay a signal: each link had the SNR of all its taps together, and was flat. "
            "The simulation has the taps themselves."
        )
    if channel.moves:
        remarks.append("Emulation follows the channel's strength from slot to slot: not within one, nor its phase.")
    return remarks


def unemulated_remarks(scenario: Scenario) -> list[str]:
    keys = _given(scenario.channel, "fading", *MODEL_KEYS)
    if keys == ["channel.fading"] and scenario.channel.fading in ("none", "static"):
        return []
    return _idle(keys, 'on this lab\'s own air; with source = "scenario" under [emulation] its receivers follow')


Obstacle = Callable[[ScenarioEvent], str | None]
"""Why an event cannot be followed; None if it can."""

_MOST_NAMED = 5


def followed(scenario: Scenario, obstacle: Obstacle) -> tuple[Scenario, list[str]]:
    """The scenario with only the events that can be followed, and a sentence for each reason to drop some."""
    dropped: dict[str, list[str]] = {}
    for entry, event in enumerate(scenario.events):
        if reason := obstacle(event):
            dropped.setdefault(reason, []).append(event.title(entry))
    notes = [
        f"Not followed: {', '.join(titles[:_MOST_NAMED])}"
        + f" and {len(titles) - _MOST_NAMED:,} more" * (len(titles) > _MOST_NAMED)
        + f", because {reason}."
        for reason, titles in dropped.items()
    ]
    kept = tuple(
        event.model_copy(update={"name": event.called(entry)}) if dropped and not event.node else event
        for entry, event in enumerate(scenario.events)
        if not obstacle(event)
    )
    return scenario.model_copy(update={"events": kept}), notes


def in_a_capture(event: ScenarioEvent) -> str | None:
    return None if event.is_presence else "a capture's links are as they were measured, and its nodes have no places"


def in_a_lab(source: str) -> Obstacle:
    """``source`` is that of the lab's emulation."""

    def obstacle(event: ScenarioEvent) -> str | None:
        if event.is_presence:
            return "a lab's radios stay on for the whole run"
        if source != "scenario":
            return 'the lab\'s links follow the scenario only with source = "scenario" under [emulation]'
        if event.band == "control":
            return "emulation leaves the control band alone"
        if event.signal not in (None, "noise") or (event.duty_cycle or 1) < 1:
            return "emulation adds only steady noise to a slot"
        return None

    return obstacle


def pinned_links(scenario: Scenario) -> list[str]:
    """A note on the links that stay as they are set, though one of their ends moves."""
    movers = {event.node for event in scenario.events if event.kind == "move"}
    pinned = ["-".join(ends) for ends in map(link_ends, scenario.network.links) if movers.intersection(ends)]
    return [f"These keep their SNRs from network.links, though an end moves: {', '.join(pinned)}."] * bool(pinned)
