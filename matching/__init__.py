"""Who leases to whom, at what price and share: rates, negotiating agents, baselines and the audit."""

from ..common.errors import AlgorithmError, MarketError, MessageError
from ..common.plugins import code_digest
from .agents import BROADCAST, Agent, Algorithm, Peer
from .audit import blocking_pairs
from .batch import BatchOutcome, solve_batch
from .diagnosis import why_no_lease
from .history import PastEpoch
from .layout import Layout, draw_markets
from .links import LinkBatch, LinkSnrs
from .market import Lease, Market, Promise
from .rates import RateModel, ShannonRates, load_rates
from .solving import Outcome, central, load_algorithm, solve
from .terms import MarketTerms, RelayTerms
from .views import HubView, PrimaryView, SecondaryView

__all__ = [
    "BROADCAST",
    "Agent",
    "Algorithm",
    "AlgorithmError",
    "BatchOutcome",
    "HubView",
    "Layout",
    "Lease",
    "LinkBatch",
    "LinkSnrs",
    "Market",
    "MarketError",
    "MarketTerms",
    "MessageError",
    "Outcome",
    "PastEpoch",
    "Peer",
    "PrimaryView",
    "Promise",
    "RateModel",
    "RelayTerms",
    "SecondaryView",
    "ShannonRates",
    "blocking_pairs",
    "central",
    "code_digest",
    "draw_markets",
    "load_algorithm",
    "load_rates",
    "solve",
    "solve_batch",
    "why_no_lease",
]
