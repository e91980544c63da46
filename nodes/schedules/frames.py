"""Where the slots of a data frame lie, for any share. Times are in samples, two to a symbol."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from ...common.errors import InputError
from ...modem import RELAY_OVERHEAD_SAMPLES, SAMPLES_PER_SYMBOL, SLOT_OVERHEAD_SAMPLES
from ...scenario.keys import Scenario

# Silence on each side of every burst, which timing errors may use up.
GUARD = 32
# The modem's shortest data slot; a smaller share goes unused.
MIN_SLOT_SYMBOLS = 50
# A turnaround up to this share of a frame is waited out inside it; a longer one delays the relay by whole frames.
_LONGEST_GAP = 0.1
# A short negotiation has so many. Where frames fill them, prices and baselines count on at least as many frames.
_USUAL_PAUSES = 16


class Window(NamedTuple):
    """A stretch of time set aside for one burst, which starts a guard after ``at``."""

    at: int
    length: int

    @property
    def end(self) -> int:
        return self.at + self.length

    def after(self, samples: int) -> "Window":
        return Window(self.at + samples, self.length)


class Split(NamedTuple):
    """A leased frame: its three slots, and the payload symbols of each."""

    source: Window
    relay: Window
    own: Window
    source_symbols: int
    relay_symbols: int
    own_symbols: int


@dataclass(frozen=True)
class Frames:
    """An epoch has ``count`` or more. Frame f's relay slot forwards what was heard in frame f − ``delay``."""

    symbols: int
    count: int
    gap: int
    delay: int

    @classmethod
    def of(cls, scenario: Scenario) -> "Frames":
        symbols, count, turnaround = (
            scenario.frame.symbols,
            scenario.frame.per_epoch,
            turnaround_samples(scenario),
        )
        if 2 * symbols < _OVERHEAD:
            raise InputError(
                f"frame.symbols = {symbols} is too short for its guards and preambles, which take "
                f"{_OVERHEAD // 2} symbols; give at least that many"
            )
        length = 2 * symbols + _OVERHEAD
        gap, delay = (turnaround, 0) if turnaround <= _LONGEST_GAP * length else (0, math.ceil(turnaround / length))
        if scenario.control.schedule == "continuous":
            count = max(count, _USUAL_PAUSES * max(delay, 1))
        if count < 4 * delay:
            raise InputError(
                f"frame.per_epoch = {count} is too few: with a turnaround of {scenario.air.turnaround_ms:g} ms a "
                f"relay forwards {delay} frame(s) late, so give at least {4 * delay} frames, or longer ones"
            )
        return cls(symbols, count, gap, delay)

    @property
    def length(self) -> int:
        return 2 * self.symbols + _OVERHEAD + self.gap

    @property
    def samples(self) -> int:
        return self.count * self.length

    def symbols_in(self, frames: int) -> float:
        """Their time, guards included."""
        return frames * self.length / SAMPLES_PER_SYMBOL

    @property
    def direct(self) -> Window:
        return Window(0, _window(self.symbols, SLOT_OVERHEAD_SAMPLES))

    def split(self, share: float, tau: float) -> Split:
        # Rounding favours the secondary, whose slot is the small one.
        own_symbols = math.ceil(round((1 - share) * self.symbols, 6))
        shared = self.symbols - own_symbols
        source_symbols = math.floor(tau * shared)
        relay_symbols = source_symbols if tau == 0.5 else shared - source_symbols
        source = Window(0, _window(source_symbols, SLOT_OVERHEAD_SAMPLES))
        relay = Window(source.end + self.gap, _window(relay_symbols, RELAY_OVERHEAD_SAMPLES))
        own = Window(relay.end, _window(own_symbols, SLOT_OVERHEAD_SAMPLES))
        return Split(source, relay, own, source_symbols, relay_symbols, own_symbols)


def turnaround_samples(scenario: Scenario) -> int:
    return math.ceil(round(scenario.air.turnaround_ms * 2e-3 * scenario.air.symbol_rate, 6))


def _window(symbols: int, overhead: int) -> int:
    return 2 * symbols + overhead + 2 * GUARD


_OVERHEAD = 2 * _window(0, SLOT_OVERHEAD_SAMPLES) + _window(0, RELAY_OVERHEAD_SAMPLES)
