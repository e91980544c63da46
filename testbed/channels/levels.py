"""Which of a scenario's settings matching alone cannot honour, so that they need the level of radios."""

from collections.abc import Iterator, Sequence

from pydantic import BaseModel

from ..config.scenario import AtModelLevel, Scenario, Section
from .models import make_channel
from .remarks import has_taps

# They decide what a slot holds.
_PRICED = ("frame.", "modem.", "air.turnaround_ms", "air.symbol_rate", "control.version")


def _unmodelled(given: BaseModel, usual: BaseModel, prefix: str = "") -> Iterator[str]:
    for name, field in type(given).model_fields.items():
        value, declared = getattr(given, name), [one for one in field.metadata if isinstance(one, AtModelLevel)]
        if isinstance(value, Section) and not declared:
            yield from _unmodelled(value, getattr(usual, name), f"{prefix}{name}.")
        elif value != getattr(usual, name) and (not declared or value in declared[0].unless):
            yield prefix + name


def radio_keys(scenario: Scenario, captured: bool = False) -> list[str]:
    """Those that differ from their defaults. ``captured``: the links are a capture's, which has running averages."""
    keys = [key for key in _unmodelled(scenario, Scenario()) if not (captured and key == "estimation.window")]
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
