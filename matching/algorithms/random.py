"""``random``: the paper's baseline, in which each PT makes its offers to one ST that is drawn for it."""

from typing import Any

import numpy as np

from ..agents import Agent
from ..auction import Book
from ..built_in import Solved
from ..terms import MarketTerms
from ..views import PrimaryView
from .paper import Paper, PaperPrimary


def _mix(x: np.ndarray) -> np.ndarray:
    """The SplitMix64 step. Unlike a NumPy generator's shuffle, it is the same in every version."""
    x = x + np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ x >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ x >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return x ^ x >> np.uint64(31)


def _random_pairs(primaries: int, secondaries: int, seed: int, epoch: int, epochs: int = 1) -> np.ndarray:
    """Whether each pair is drawn, [epoch, primary, secondary], for consecutive epochs."""
    start = _mix(np.array([seed % 2**64], np.uint64)) + np.uint64(epoch % 2**64)
    streams = _mix(start + np.arange(epochs, dtype=np.uint64))
    keys = _mix(streams[:, None] + np.arange(max(primaries, secondaries), dtype=np.uint64))
    return np.argsort(keys, axis=1)[:, :primaries, None] == np.arange(secondaries)


class Random(Paper):
    name, usual_rounds = "random", (2, 0, 0, 0)

    def primary(self, view: PrimaryView, memory: dict[str, Any]) -> Agent:
        drawn = _random_pairs(view.primaries, view.secondaries, view.seed, view.epoch)[0, view.index]
        return PaperPrimary(view, np.where(drawn, view.relayed_rate, np.nan))

    def solve_many(self, books: Book, terms: MarketTerms, seed: int, epoch: int) -> Solved:
        markets, primaries, secondaries = books[0].shape
        drawn = _random_pairs(primaries, secondaries, seed, epoch, markets)
        return super().solve_many((np.where(drawn, books[0], np.nan), *books[1:]), terms, seed, epoch)

    @classmethod
    def pairs_drawn(cls, primaries: int, secondaries: int, seed: int, epoch: int) -> np.ndarray:
        return _random_pairs(primaries, secondaries, seed, epoch)[0]
