"""What a way of relaying must provide, and how one is found by its name."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from importlib import import_module
from typing import Any, ClassVar, Literal, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...common.plugins import load_class
from ...matching import RateModel, RelayTerms
from ...matching.terms import RELAY_PROTOCOLS, TAU_STEPS
from ...modem import Code, Forwarded, Held, Rate, SlotFormat, SlotReception

# About this far under its threshold, a rate loses half of its packets.
_WATERFALL_DB = 0.3


class Relay(Protocol):
    """The relay's and the destination's halves of a scheme, for one size of slot."""

    @property
    def samples(self) -> int:
        """The length of the relay's burst."""
        ...

    def forward(self, window: ArrayLike) -> Forwarded: ...

    def combine(self, direct_window: ArrayLike, relay_window: ArrayLike) -> SlotReception: ...


def keeping(held: Held | Literal[False] | None) -> dict[str, Any]:
    """The further argument of a relay whose scheme keeps soft bits, in a run with retries."""
    return {"held": held} if held else {}


class RelayScheme(ABC):
    """A way of relaying, at ``terms.tau`` and with the rates of ``code``.

    A commit carries the source's rate and one byte of the scheme's own, its ``setting``. Any node can make the same
    ``relay`` from those two.
    """

    safest_setting: ClassVar[int] = 0
    """For a lease whose links support no rate at all."""
    decodes: ClassVar[bool] = False
    """Whether the relay may fall silent because the rate is too fast for the first hop."""
    keeps_soft_bits: ClassVar[bool] = False
    """Whether its relay's ``forward`` and ``combine`` take ``held``, as the modem's do. If not, a retry is a repeat."""
    _needs_setting: ClassVar[bool] = False
    """Whether ``_as_one_link_db`` does."""

    def __init__(self, terms: RelayTerms, code: Code) -> None:
        self.terms, self.code = terms, code

    @property
    def tau(self) -> float:
        """``terms.tau``, which for a scheme is always a number."""
        return float(self.terms.tau)

    @abstractmethod
    def rate(self, direct: Any, first: Any, second: Any) -> Any:
        """What theory promises, in bits a symbol of both hops together, from linear SNRs: numbers or arrays."""

    @abstractmethod
    def choose(self, direct_db: float, first_db: float, second_db: float, margin_db: float) -> tuple[Rate, int] | None:
        """The fastest rate that works with this margin, and its setting."""

    def _fastest(self, direct_db: Any, first_db: Any, second_db: Any, margin_db: float) -> NDArray[np.intp]:
        """The index of the rate that ``choose`` gives, or -1, for arrays of links."""
        links = np.broadcast_arrays(direct_db, first_db, second_db)
        rows = zip(*(link.ravel().tolist() for link in links), strict=True)
        choices = (self.choose(direct, first, second, margin_db) for direct, first, second in rows)
        return np.array([choice[0].index if choice else -1 for choice in choices], np.intp).reshape(links[0].shape)

    def _as_one_link_db(self, setting: int, direct_db: Any, first_db: Any, second_db: Any) -> Any:
        """For arrays of links, the SNR of a single one that carries as much: midway up the step that they reach."""
        steps_db = np.array([rate.threshold_db for rate in self.code.rates])
        middles_db = np.append((steps_db + np.append(steps_db[1:], steps_db[-1] + 4)) / 2, -np.inf)
        return np.maximum(middles_db[self._fastest(direct_db, first_db, second_db, -_WATERFALL_DB)], direct_db)

    @abstractmethod
    def relay(self, source: SlotFormat, relay_symbols: int, setting: int) -> Relay:
        """What forwards and combines the source's slot."""

    def expected_snr_db(self, direct_db: float, first_db: float, second_db: float) -> float | None:
        """The SNR after combining, if the scheme has one."""
        return None

    def snr_db_with(self, setting: int, direct_db: float, first_db: float, second_db: float) -> float | None:
        """``expected_snr_db`` under a commit, for a scheme whose SNR depends on its setting."""
        return self.expected_snr_db(direct_db, first_db, second_db)

    def fixed_setting(self, rate: Rate) -> int:
        """The setting of a link test at this rate: by default, its choice on the weakest three equal links."""
        for step in range(-40, 120):
            snr_db = rate.threshold_db + step / 4
            if (choice := self.choose(snr_db, snr_db, snr_db, 0.0)) and choice[0] == rate:
                return choice[1]
        return self.safest_setting

    def outage(self, direct: Any, first: Any, second: Any, threshold: float) -> Any:
        """Whether theory loses a packet that needs the SNR ``threshold``, for arrays of linear SNRs.

        A stronger direct link must never turn it true. None if the scheme has no such theory.
        """
        return None

    def outage_with(self, relay: Relay, direct: Any, first: Any, second: Any, threshold: float) -> Any:
        """``outage`` with one of the scheme's own relays, for a theory that depends on its setting or its slots."""
        return self.outage(direct, first, second, threshold)

    def rate_model(self) -> RateModel:
        """What ``market.rates = "shannon"`` means with this scheme."""
        return _FormulaRates(self)


class _FormulaRates:
    vectorised = True

    def __init__(self, scheme: RelayScheme) -> None:
        self.relayed = scheme.rate

    def direct(self, snr: Any) -> Any:
        return np.log2(1 + snr)

    own = direct


def load_scheme(terms: RelayTerms, code: Code) -> RelayScheme:
    """A built-in protocol is the class ``Scheme`` in this folder's file of its name.

    Terms that leave a choice give their first protocol, and a τ of ½ if that is free.
    """
    spec, tau = next(iter(terms.options.items()))
    terms = RelayTerms(protocol=spec, tau=tau or 0.5) if terms.chooses else terms
    found: Any = (
        load_class("relay.protocol", spec, RelayScheme)
        if ":" in spec
        else import_module(f".{spec}", __package__).Scheme
    )
    return found(terms, code)


def way_number(terms: RelayTerms) -> tuple[int, int]:
    """A built-in protocol and its τ, as a commit has them."""
    return RELAY_PROTOCOLS.index(terms.protocol) + 1, round(float(terms.tau) * TAU_STEPS)


def way_terms(way: Sequence[int]) -> RelayTerms:
    return RelayTerms(protocol=RELAY_PROTOCOLS[way[0] - 1], tau=way[1] / TAU_STEPS)
