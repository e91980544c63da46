"""The codes by name."""

from ._code import Code
from ._convolutional import CONVOLUTIONAL
from ._ldpc import LDPC
from ._rates import Rate

CODES: dict[str, Code] = {
    "convolutional": CONVOLUTIONAL,
    "ldpc": LDPC,
}
"""Every code for data slots, by its name."""


def code_of(rate: Rate) -> Code:
    code = CODES.get(rate.code) if isinstance(rate, Rate) else None
    if code is None or rate not in code.rates:
        raise ValueError(f"{rate!r} is not one of the modem's rates; take one from a code in CODES")
    return code
