"""The terms of a market and of its relaying: the ``market`` and ``relay`` keys of a scenario."""

import math
from collections import Counter
from collections.abc import Mapping
from decimal import Decimal
from functools import lru_cache
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator, model_validator

from ..common.errors import MarketError
from ..common.toml import MAX_NESTING, is_deeper

MAX_USERS = 500
MAX_GRID_POINTS = 1000
# Pairs times grid contracts, which bounds the work of an audit and of a bidding war.
MAX_CONTRACTS = 100_000_000
MAX_AMOUNT = 1e9
# Each has a file of its name in nodes/relays.
RELAY_PROTOCOLS = ("af", "df", "cf")
BEST = "best"
TAU_STEPS = 10_000
"""A τ that a PT chooses is a whole number of these."""
PINNING_ALGORITHMS: set[str] = set()
"""The names of those whose leases are ``leases``. ``algorithms`` fills it, from what each says of itself."""
_LEASES_EXAMPLE = "[{primary = 0, secondary = 0, price = 0.5, share = 0.8}]"

Floats = NDArray[np.float64]
Grid = tuple[Floats, Floats]
Objective = Literal["primary_utility", "primary_rate", "secondary_rate"]


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _is_amount(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and 0 <= value <= MAX_AMOUNT


def _points(start: float, step: float) -> int:
    return math.ceil(Decimal(repr(start)) / Decimal(repr(step)))


@lru_cache(maxsize=256)
def _axis(start: float, step: float) -> Floats:
    first, stride = Decimal(repr(start)), Decimal(repr(step))
    return np.array([float(first - index * stride) for index in range(_points(start, step))])


_Caseless = BeforeValidator(_lower)
_Weight = Annotated[float, Field(ge=0, le=MAX_AMOUNT, strict=True)]
_Fraction = Annotated[float, Field(gt=0, le=1, strict=True)]
_Decibels = Annotated[float, Field(ge=-300, le=300, strict=True)]


class RelayTerms(BaseModel):
    """How a secondary relays."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    protocol: str = Field(
        default="af",
        description='"af" amplifies, "df" decodes and "cf" compresses, and forwards; "best" chooses for each pair; '
        "or your own as file.py:object.",
    )
    tau: float | Literal["best"] = Field(
        default=0.5,
        title="first hop's part τ (share of relaying time)",
        description='The part of the primary\'s share spent on the first hop, or "best" for each pair; 0.5 with "af".',
    )

    @field_validator("protocol")
    @classmethod
    def _known_protocol(cls, given: str) -> str:
        if ":" in given:
            return given.strip()
        if _lower(given) not in (names := (*RELAY_PROTOCOLS, BEST)):
            raise ValueError(f"should be {', '.join(map(repr, names))} or file.py:object, not {given!r}")
        return _lower(given)

    @field_validator("tau", mode="before")
    @classmethod
    def _a_part(cls, given: Any) -> Any:
        if _lower(given) != BEST and not (_is_amount(given) and 0 < given < 1):
            raise ValueError(f'should be a number greater than 0 and less than 1, or "best", not {given!r:.40}')
        return _lower(given)

    @model_validator(mode="after")
    def _suits_the_protocol(self) -> Self:
        if self.protocol == "af" and self.tau not in (0.5, BEST):
            raise ValueError(
                f"amplify and forward needs relay.tau = 0.5, not {self.tau:g}; "
                'set relay.tau = 0.5 or relay.protocol = "df" or "cf"'
            )
        if self.protocol == BEST and not isinstance(self.tau, str) and round(self.tau, 4) != self.tau:
            raise ValueError('with relay.protocol = "best", give relay.tau to four places at most')
        if ":" in self.protocol and self.chooses:
            raise ValueError('relay.tau = "best" goes with the built-in protocols; give your own a number')
        return self

    @property
    def chooses(self) -> bool:
        """Whether each PT chooses, for each relay, the protocol or τ."""
        return BEST in (self.protocol, self.tau)

    @property
    def options(self) -> dict[str, float | None]:
        """The protocols that a lease may have, each with its τ, or None if that is free."""
        tau = None if isinstance(self.tau, str) else self.tau
        return {
            one: 0.5 if one == "af" else tau for one in (RELAY_PROTOCOLS if self.protocol == BEST else [self.protocol])
        }


class FixedLease(BaseModel):
    """An entry of ``market.leases``."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    primary: int = Field(ge=0, strict=True)
    secondary: int = Field(ge=0, strict=True)
    price: float = Field(ge=0, le=1, strict=True)
    share: float = Field(ge=0, le=1, strict=True)


class MarketTerms(BaseModel):
    """What every user of a market knows before it negotiates."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    algorithm: str = Field(
        default="paper",
        description='"paper", "proxy", "central", "random", "fixed", or your own as module:object or file.py:object.',
    )
    knowledge: Annotated[Literal["complete", "partial", "predicted", "auto"], _Caseless] = Field(
        default="complete",
        description='"complete": the last estimates; "partial": of the second hop only its average; "predicted": '
        'what a node expects while the lease stands. "auto" predicts on the continuous schedule.',
    )
    rates: str = Field(
        default="shannon",
        description='"shannon", "modem" (what the modem delivers), or module:object or file.py:object.',
    )
    fairness: bool = Field(
        default=False, strict=True, description="Give priority to secondaries that have gone without a lease."
    )
    fairness_patience: Annotated[int, Field(ge=1, le=10**9, strict=True)] | None = Field(
        default=None,
        examples=[6],
        description="Epochs without a lease after which every primary puts a secondary first; "
        "by default the number of secondaries.",
    )
    frame_length: float = Field(
        default=10.0,
        gt=0,
        le=MAX_AMOUNT,
        strict=True,
        title="frame length T",
        description="T, the factor on every rate.",
    )
    budget: _Weight = Field(default=1.0, description="C, a secondary's money; a price is a part of it.")
    primary_money_weight: _Weight = Field(default=1.0, description="The rate that money is worth to a primary.")
    secondary_money_weight: _Weight = Field(default=1.0, description="The rate that money is worth to a secondary.")
    price_start: _Fraction = Field(default=0.99, description="The highest price.")
    price_step: _Fraction = Field(default=0.05, description="The step by which a price falls.")
    share_start: _Fraction = Field(default=0.99, description="The primary's largest share of the frame.")
    share_step: _Fraction = Field(default=0.05, description="The step by which a share falls.")
    primary_min_rate: Literal["direct"] | float | tuple[Literal["direct"] | float, ...] = Field(
        default="direct",
        title="primaries' minimum rate (T × bit/symbol)",
        description='The least rate that a primary signs for: a number or "direct", or a list of one each.',
    )
    secondary_min_rate: float | tuple[float, ...] = Field(
        default=0.1,
        title="secondaries' minimum rate (T × bit/symbol)",
        description="The least rate that a secondary signs for: a number, or a list of one each.",
    )
    objective: Annotated[Objective, _Caseless] = Field(
        default="primary_utility",
        description='What "central" maximises: "primary_utility", "primary_rate" or "secondary_rate".',
    )
    parameters: dict[str, Any] = Field(
        default_factory=dict, examples=[{"target_offers": 6}], description="Settings for your own algorithm."
    )
    fading_quantiles_db: tuple[_Decibels, ...] | None = Field(
        default=None,
        min_length=1,
        max_length=1000,
        examples=[[-6, 0, 3]],
        description="Equally likely values of the second hop about its mean, for partial knowledge; "
        "by default it is Rayleigh.",
    )
    leases: tuple[FixedLease, ...] | None = Field(
        default=None,
        examples=[[{"primary": 0, "secondary": 0, "price": 0.5, "share": 0.8}]],
        description='The leases of "fixed", each as {primary = 0, secondary = 0, price = 0.5, share = 0.8}.',
    )
    enforce_minimums: bool = Field(
        default=True,
        strict=True,
        description="If false, your own algorithm's leases hold even below a minimum or without a link.",
    )

    @field_validator("leases", mode="before")
    @classmethod
    def _list_of_tables(cls, given: Any) -> Any:
        if given is None:
            return None
        if isinstance(given, list | tuple):
            entries = [item._asdict() if hasattr(item, "_asdict") else item for item in given]
            if all(isinstance(entry, Mapping | FixedLease) for entry in entries):
                return entries
        raise ValueError(f"should be a list such as {_LEASES_EXAMPLE}, not {given!r:.60}")

    @field_validator("leases")
    @classmethod
    def _one_lease_each(cls, leases: tuple[FixedLease, ...] | None) -> tuple[FixedLease, ...] | None:
        for side in ("primary", "secondary"):
            for index, count in Counter(getattr(lease, side) for lease in leases or ()).items():
                if count > 1:
                    raise ValueError(f"{side} {index} is in {count} leases, and a user can hold only one")
        return leases

    @field_validator("algorithm", "rates")
    @classmethod
    def _own_names_in_any_case(cls, spec: str) -> str:
        return spec if ":" in spec else _lower(spec)

    @field_validator("parameters")
    @classmethod
    def _shallow(cls, parameters: dict[str, Any]) -> dict[str, Any]:
        if is_deeper(parameters, MAX_NESTING):
            raise ValueError(f"nested too deeply; the limit is {MAX_NESTING} levels of tables and lists")
        return parameters

    @field_validator("primary_min_rate", "secondary_min_rate", mode="before")
    @classmethod
    def _minimums(cls, value: Any, info: Any) -> Any:
        # One plain message, where the union would give one for each of its members.
        words = ("direct",) if info.field_name == "primary_min_rate" else ()
        many = isinstance(value, list | tuple)
        items = [_lower(item) for item in (value if many else [value])]
        for item in items:
            if not _is_amount(item) and item not in words:
                either = '"direct" or ' if words else ""
                raise ValueError(
                    f"should be {either}a number from 0 to {MAX_AMOUNT:g}, or a list of one for each user, not {item!r}"
                )
        return tuple(items) if many else items[0]

    @model_validator(mode="after")
    def _grid_within_limits(self) -> Self:
        for name in ("price", "share"):
            start, step = getattr(self, f"{name}_start"), getattr(self, f"{name}_step")
            if _points(start, step) > MAX_GRID_POINTS:
                raise ValueError(
                    f"market.{name}_step = {step:g} makes a grid of more than {MAX_GRID_POINTS} points; "
                    f"use {start / MAX_GRID_POINTS:g} or more"
                )
        return self

    @property
    def grid(self) -> Grid:
        """The prices and the shares on offer, each falling. The arrays are shared: do not change them."""
        return _axis(self.price_start, self.price_step), _axis(self.share_start, self.share_step)

    @property
    def money(self) -> tuple[float, float]:
        """What a price of 1 gains a primary, and what it costs a secondary."""
        return self.primary_money_weight * self.budget, self.secondary_money_weight * self.budget

    @property
    def pins_leases(self) -> bool:
        """Whether a lease holds even below a minimum or without a link."""
        return self.algorithm in PINNING_ALGORITHMS or not self.enforce_minimums

    def fixed_leases(self) -> tuple[FixedLease, ...]:
        """``leases``, without which the algorithm "fixed" raises MarketError."""
        if self.leases is None:
            raise MarketError(f'market.algorithm = "{self.algorithm}" needs market.leases, such as {_LEASES_EXAMPLE}')
        return self.leases

    def check(self, primaries: int, secondaries: int) -> None:
        """Raises MarketError unless these terms suit a market of this size."""
        if not (1 <= primaries <= MAX_USERS and 0 <= secondaries <= MAX_USERS):
            raise MarketError(
                f"a market has 1 to {MAX_USERS} primaries and at most {MAX_USERS} secondaries, "
                f"not {primaries} and {secondaries}"
            )
        leases = self.fixed_leases() if self.algorithm in PINNING_ALGORITHMS else self.leases or ()
        for side, count in (("primary", primaries), ("secondary", secondaries)):
            if (highest := max((getattr(lease, side) for lease in leases), default=-1)) >= count:
                raise MarketError(
                    f"market.leases names {side} {highest}, but the {side} users number {count}, and count from 0"
                )
            minimum = getattr(self, f"{side}_min_rate")
            if isinstance(minimum, tuple) and len(minimum) != count:
                raise MarketError(
                    f"market.{side}_min_rate has {len(minimum)} values for {count} {side} users; "
                    "give one number, or one for each"
                )
        prices, shares = self.grid
        contracts = primaries * secondaries * len(prices) * len(shares)
        if contracts > MAX_CONTRACTS:
            raise MarketError(
                f"{primaries} × {secondaries} users on a {len(prices)} × {len(shares)} grid make "
                f"{contracts:,} contracts, and the limit is {MAX_CONTRACTS:,}; "
                "raise market.price_step or market.share_step"
            )
