"""How kernels are compiled."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
import numpy as np

from hashing.runtime.kernel_cache import TolerantCache

# Enough freedom to vectorise sums, while infinities and NaN keep their meaning.
_RELAXED_MATH = {"reassoc", "contract", "nsz", "arcp"}


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    compiled: Any = numba.njit(nogil=True, error_model="numpy", **options)(function)
    with suppress(RuntimeError, OSError):  # no folder is writable
        compiled._cache = TolerantCache(function)  # where cache=True would put numba's own
    return compiled


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a serial function that releases the GIL, and cache it on disk if possible.

    numba's own threading layers abort under fork and under concurrent calls, so parallel
    work runs these kernels on plain threads: see `hashing.runtime.threads`.
    """
    return _compile(function, fastmath=_RELAXED_MATH)


def exact_kernel(function: Callable[..., Any]) -> Any:
    """Like `kernel`, with floating-point operations kept in the order written."""
    return _compile(function)


def lean_kernel(function: Callable[..., Any]) -> Any:
    """An `exact_kernel` that makes no arrays, and so need not count references to them.

    numba counts them atomically, at each call and in each inlined helper, which can take longer
    than a short loop does.
    """
    return _compile(function, _nrt=False)


def lean_helper(function: Callable[..., Any]) -> Any:
    """The same for a helper that LLVM inlines, which compiles sooner than `inlined` does."""
    options: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(forceinline=True, error_model="numpy", **options)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a small helper into each kernel that calls it."""
    return numba.njit(inline="always")(function)


def frozen(array: Any, dtype: Any = None) -> np.ndarray:
    """A C-contiguous, read-only view, so that one compiled kernel serves every caller."""
    view = np.ascontiguousarray(array, dtype=dtype).view()
    view.setflags(write=False)
    return view


def aligned(shape: tuple[int, ...]) -> np.ndarray:
    """An empty float32 array whose vectors never straddle a cache line."""
    size = math.prod(shape)
    spare = np.empty(size + 16, np.float32)
    skip = -spare.ctypes.data % 64 // 4
    return spare[skip : skip + size].reshape(shape)
