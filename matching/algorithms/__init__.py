"""The built-in algorithms. Each is a file here of its name, with the class of that name in capitals: ``Paper``."""

from collections.abc import Callable
from importlib import import_module
from pkgutil import iter_modules
from typing import Any

from ..agents import Algorithm
from ..auction import Book
from ..built_in import BuiltIn, Solved
from ..terms import PINNING_ALGORITHMS, MarketTerms

BUILT_IN: dict[str, Any] = {
    file.name: getattr(import_module(f".{file.name}", __name__), file.name.title().replace("_", ""))
    for file in iter_modules(__path__)
}
PINNING_ALGORITHMS.update(name for name, kind in BUILT_IN.items() if kind.pins_leases)


def traits_of(name: object) -> type[BuiltIn]:
    """The class of the built-in algorithm of this name. For any other, the one that assumes nothing."""
    return BUILT_IN.get(str(name), BuiltIn)


def is_built_in(algorithm: Algorithm | str) -> bool:
    """Whether an algorithm, or a spec such as ``market.algorithm``, is one of ours. A subclass of ours is not.

    >>> is_built_in("Paper"), is_built_in("mine.py:decide"), is_built_in("papre")
    (True, False, False)
    """
    return algorithm.lower() in BUILT_IN if isinstance(algorithm, str) else type(algorithm) in BUILT_IN.values()


def compiled_loop(algorithm: Algorithm) -> Callable[[Book, MarketTerms, int, int], Solved] | None:
    """A user's subclass has agents of its own, so it does not inherit one."""
    return getattr(algorithm, "solve_many", None) if is_built_in(algorithm) else None
