"""How kernels are compiled and cached.

Kernels are serial, release the GIL and allocate nothing: Python hands them their workspace and
their outputs. That lets them run without Numba's reference counting, which would otherwise cost
more than the arithmetic of the small steps they are made of.
"""

import hashlib
import math
import os
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numpy.typing import DTypeLike

Function = TypeVar("Function", bound=Callable[..., Any])

COMPILING = threading.Event()  # set while a kernel is being compiled, for a display to explain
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


def routine(function: Function) -> Function:
    """Like `step`, for a long function: it is called, not copied into each caller."""
    return numba.njit(function, no_cpython_wrapper=True, **_OPTIONS)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it wherever there is room."""
    # Numba would miss a change to a step or constant in another file, so the name carries all.
    function.__qualname__ += f"_{_source_digest()}"
    compiled = numba.njit(function, **_OPTIONS)
    try:
        compiled._cache = _QuickCache(function)
    except RuntimeError:  # neither the install nor the home folder can be written
        with suppress(RuntimeError, OSError):
            numba.config.CACHE_DIR = str(_private_folder())
            compiled._cache = _QuickCache(function)
    return compiled


class _QuickCache(FunctionCache):
    """What ``cache=True`` gives, except that loading does not first set up the whole compiler.

    That takes a quarter of a second, and kernels that use no runtime need none of it.
    """

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):  # a damaged entry is compiled again
            if (loaded := self._load_overload(sig, target_context)) is not None:
                return loaded
        COMPILING.set()
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        COMPILING.clear()
        with suppress(OSError):  # a full cache folder costs the next run time, and no more
            super().save_overload(sig, data)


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


@cache
def _source_digest() -> str:
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    return hashlib.sha256(sources + bytes(bool(numba.config.BOUNDSCHECK))).hexdigest()[:10]


def _private_folder() -> Path:
    """A temporary folder that only this user can write: Numba runs what it finds there."""
    folder = Path(tempfile.gettempdir()) / f"fodl0-numba-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if status.st_uid != os.getuid() or status.st_mode & 0o022:
        raise PermissionError(folder)
    return folder
