"""The codes by name, and the convolutional code's ladder under names of its own."""

from ._code import Code
from ._convolutional import CONVOLUTIONAL
from ._ldpc import LDPC
from ._rates import Rate

CODES: dict[str, Code] = {
    "convolutional": CONVOLUTIONAL,
    "ldpc": LDPC,
}
"""Every code for data slots, by its name."""

RATES: tuple[Rate, ...] = CONVOLUTIONAL.rates
"""The convolutional code's ladder, which control packets use too."""


def code_of(rate: Rate) -> Code:
    code = CODES.get(rate.code) if isinstance(rate, Rate) else None
    if code is None or rate not in code.rates:
        raise ValueError(
            f"{rate!r} is not one of the modem's rates; take one from RATES, rate_named() or a code in CODES"
        )
    return code


def rate_named(name: str) -> Rate:
    """The rate in `RATES` called `name`.

    >>> rate_named("qpsk-3/4").bits_per_symbol
    1.5
    """
    return CONVOLUTIONAL.rate_named(name)


def choose_rate(snr_db: float, margin_db: float) -> Rate:
    """`Code.choose_rate` among `RATES`.

    >>> choose_rate(6.0, margin_db=1.0).name
    'qpsk-1/2'
    """
    return CONVOLUTIONAL.choose_rate(snr_db, margin_db)


def choose_df(
    direct_db: float | None, first_db: float, second_db: float, tau: float, margin_db: float
) -> tuple[Rate, int] | None:
    """`Code.choose_df` among `RATES`."""
    return CONVOLUTIONAL.choose_df(direct_db, first_db, second_db, tau, margin_db)
