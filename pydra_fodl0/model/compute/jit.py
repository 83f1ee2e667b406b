"""How kernels are compiled.

Kernels are serial, release the GIL and allocate nothing: Python hands them their workspace and
their outputs. That lets them run without Numba's reference counting, which would otherwise cost
more than the arithmetic of the small steps they are made of.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numba
import numpy as np
from numpy.typing import DTypeLike

from pydra_fodl0.model.compute.kernel_cache import KernelCache, applies, source_digest

Function = TypeVar("Function", bound=Callable[..., Any])

KERNELS: dict[str, Any] = {}  # every one that has been declared, by the name of its files
APART = 64  # elements that one pass of an unrolled vector loop may span

_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},  # NaN and infinity keep their meaning
    "_nrt": False,
    "no_cfunc_wrapper": True,
}


# Casts inside kernels. Numba tests a signed index for wrapping around, but not an unsigned one,
# and a bare Python float would turn a whole float32 loop into double precision.
unsigned: Callable[[Any], int] = np.uint64  # type: ignore[assignment]
signed: Callable[[Any], int] = np.int64  # type: ignore[assignment]
single: Callable[[Any], float] = np.float32  # type: ignore[assignment]


def step(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return numba.njit(function, no_cpython_wrapper=True, forceinline=True, **_OPTIONS)


def ordered(function: Function) -> Function:
    """Like `step`, but sums keep their order, so that zeros cannot change their rounding."""
    options = _OPTIONS | {"fastmath": {"contract"}}
    return numba.njit(function, no_cpython_wrapper=True, forceinline=True, **options)


def routine(function: Function) -> Function:
    """Like `step`, for a long function: it is called, not copied into each caller."""
    return numba.njit(function, no_cpython_wrapper=True, **_OPTIONS)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and keep the code for later runs."""
    try:
        digest = source_digest(function)
    except OSError:  # without its source, a change could not be told
        return numba.njit(function, **_OPTIONS)
    name = f"{function.__name__}-{digest}"
    function.__qualname__ += f"_{digest}"  # two closures of one function need two symbols
    compiled = KERNELS[name] = numba.njit(function, **_OPTIONS)
    if applies(compiled):
        compiled._cache = KernelCache(name)
    else:  # Numba's own cache names its files by the function, and so by the digest too
        with suppress(RuntimeError):  # it has found no folder to write
            compiled.enable_caching()
    return compiled


def scratch(shape: int | tuple[int, ...], dtype: DTypeLike = np.float64) -> np.ndarray:
    """Zeros for a kernel to write, with a margin on both sides.

    A vectorised loop first checks that its arrays are well apart, and otherwise runs a scalar
    version that rounds differently. Results would then depend on where the heap put them.
    """
    size = math.prod(shape) if isinstance(shape, tuple) else shape
    return np.zeros(size + 2 * APART, dtype)[APART : APART + size].reshape(shape)


def kernel_input(array: np.ndarray) -> np.ndarray:
    """As writable, C-ordered float32. Any other kind of array would be compiled for afresh."""
    return np.require(array, np.float32, ("C", "W"))
