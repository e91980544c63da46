"""Which of a scenario's events can be followed outside a plain simulation, and what to say of the others."""

from collections.abc import Callable

from ..config.events import ScenarioEvent
from ..config.scenario import Scenario, link_ends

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
