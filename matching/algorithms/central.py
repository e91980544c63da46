"""``central``: every node reports to a hub, which makes the optimum."""

from ..auction import Book
from ..built_in import BuiltIn, Solved
from ..hub import HubAlgorithm
from ..optimum import central_leases, central_markets
from ..terms import MarketTerms


class Central(HubAlgorithm, BuiltIn):
    is_optimum = True
    about_offers = "There are no offers: every node reports to the timekeeper, which announces the leases."

    def __init__(self, terms: MarketTerms) -> None:
        super().__init__("central", central_leases)

    def solve_many(self, books: Book, terms: MarketTerms, seed: int, epoch: int) -> Solved:
        return *central_markets(books, terms.objective), None
