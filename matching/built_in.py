"""What a built-in algorithm adds to its agents: a compiled loop, and what results may say of it."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np

from .agents import Algorithm
from .auction import Book
from .offers import Message, Transcript, objection
from .terms import Floats, MarketTerms

Solved = tuple[np.ndarray, Floats, Floats, np.ndarray | None]
"""Each primary's secondary (−1 for none), price, share and messages, as [market, primary]."""


class BuiltIn(Algorithm):
    """It is made from the terms. Stored results run no code of a user's, so these defaults also speak for a user's.

    With a method ``solve_many(books, terms, seed, epoch) -> Solved``, markets in memory need no agents.
    """

    pins_leases: ClassVar[bool] = False
    """Whether its leases are those of ``market.leases``, whatever the links and the minimums."""
    is_optimum: ClassVar[bool] = False
    """Whether a hub makes the best assignment, with no offers and no regard for stability."""
    on_grid: ClassVar[bool] = False
    """Whether it signs only the prices and shares of the terms' grid."""
    usual_rounds: ClassVar[tuple[float, float, float, float] | None] = None
    """A fit to loss-free negotiations on the air, for the packet level. With m and n the messages of the two PTs that
    send most, (a, b, c, d) stands for max(a + m, b + c·m + d·n) rounds before the countdown."""
    about_offers: ClassVar[str] = "These are the messages of a user's algorithm, as it describes them."
    about_chart: ClassVar[str] = ""
    """What the chart of the offers adds to its caption."""

    @classmethod
    def pairs_drawn(cls, primaries: int, secondaries: int, seed: int, epoch: int) -> np.ndarray | None:
        """Which pairs may lease in an epoch, as [primary, secondary], unless all may."""
        return None

    @classmethod
    def explain(cls, told: Transcript) -> list[Message]:
        """The messages to show, each with its ``outcome``."""
        for message, offer in told.offers:
            if why := told.market and objection(told.market, offer):
                message.outcome = f"Outside the ST's terms: {why}."
        for message in told.messages:
            if message.kind == "refuse":
                message.outcome = "Why is not known" + (": the algorithm is a user's." if cls is BuiltIn else ".")
        return told.messages


class GridAlgorithm(BuiltIn):
    """An algorithm whose messages name contracts by their place on the terms' grid."""

    on_grid = True

    def __init__(self, terms: MarketTerms) -> None:
        self.grid = terms.grid

    def contract(self, i: int, j: int) -> dict[str, float]:
        return {"price": float(self.grid[0][i]), "share": float(self.grid[1][j])}

    def on_markets(self, kernel: Callable[..., None], books: Book) -> Solved:
        """Runs a compiled loop, which counts the same messages as the agents do under ``exchange.negotiate``.

        It fills ``held`` [market, secondary, (PT, i, j)], given full of −1, and ``offers`` [market, primary].
        """
        markets, primaries, secondaries = books[0].shape
        held, offers = np.full((markets, secondaries, 3), -1, np.int64), np.zeros((markets, primaries), np.int64)
        kernel(books, self.grid, held, offers)
        partner = np.full(offers.shape, -1, np.int64)
        price, share = np.full(offers.shape, np.nan), np.full(offers.shape, np.nan)
        m, s = np.nonzero(held[..., 0] >= 0)
        p, i, j = held[m, s].T
        partner[m, p], price[m, p], share[m, p] = s, self.grid[0][i], self.grid[1][j]
        return partner, price, share, offers
