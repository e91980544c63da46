"""numba's decorator, for an installation whose cache may be read-only, or cut short by a kill or a full disk."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache


class _Cache(FunctionCache):
    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:
            # A damaged pickle can raise anything. With an empty index the kernel is compiled and stored anew.
            try:
                self.flush()
            except OSError:
                self.disable()
            return None


def njit(*, cache: bool = False, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """As ``numba.njit``, but without a writable folder for its cache a kernel is compiled in each process."""

    def decorate(function: Callable[..., Any]) -> Any:
        kernel: Any = numba.njit(**options)(function)
        if cache:
            with suppress(RuntimeError):
                kernel._cache = _Cache(function)
        return kernel

    return decorate
