"""Checks of the arguments that size a burst."""

from numbers import Integral


def whole_number(name: str, value: int, lowest: int, highest: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | Integral) or not lowest <= value <= highest:
        raise ValueError(f"{name} must be a whole number from {lowest} to {highest:,}, not {value!r}")
    return int(value)
