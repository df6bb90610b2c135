"""How kernels are compiled."""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from hashing.runtime.compiler import Kernel, helper_of

# Enough freedom to vectorise sums, while infinities and NaN keep their meaning.
_RELAXED_MATH = {"reassoc", "contract", "nsz", "arcp"}
_COMMON = {"nopython": True, "error_model": "numpy", "no_cfunc_wrapper": True, "fastmath": False}


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    return Kernel(function, targetoptions=_COMMON | {"nogil": True, "_nrt": True} | options)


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
    return helper_of(function, _COMMON | {"_nrt": False, "forceinline": True})


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a small helper into each kernel that calls it."""
    return numba.njit(inline="always")(function)


def frozen(array: Any, dtype: Any = None) -> np.ndarray:
    """A C-contiguous view, so that one compiled kernel serves every caller. It is read-only."""
    view = np.ascontiguousarray(array, dtype=dtype).view()
    view.setflags(write=False)
    return view


def aligned(shape: tuple[int, ...]) -> np.ndarray:
    """An empty float32 array whose vectors never straddle a cache line."""
    size = math.prod(shape)
    spare = np.empty(size + 16, np.float32)
    skip = -spare.ctypes.data % 64 // 4
    return spare[skip : skip + size].reshape(shape)
