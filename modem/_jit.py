"""How the modem's kernels are compiled, and the array types that they take.

A kernel calls only kernels of its own file, because numba's cache does not notice changes in other files.
"""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from ..common.jit import njit

Samples: TypeAlias = NDArray[np.complex64]
Reals: TypeAlias = NDArray[np.float32]
# Unsigned, so that compiled loops do not test for negative indices.
Indices: TypeAlias = NDArray[np.uint32]
Bits: TypeAlias = NDArray[np.uint8]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    # Every fast-math licence but "no NaN" and "no infinity": a damaged window must be seen as one.
    licences = {"nsz", "arcp", "contract", "afn", "reassoc"}
    compiler = njit(cache=True, nogil=True, fastmath=licences, error_model="numpy")
    return cast(_Function, compiler(function))
