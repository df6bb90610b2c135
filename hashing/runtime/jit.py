"""How kernels are compiled."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hashing.runtime.compiler.dispatch import Helper, Kernel

# Enough freedom to vectorise sums, while infinities and NaN keep their meaning.
_RELAXED_MATH = {"reassoc", "contract", "nsz", "arcp"}
_COMMON = {"nopython": True, "error_model": "numpy", "_nrt": True}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a serial function that releases the GIL, and cache it on disk if possible.

    numba's own threading layers abort under fork and under concurrent calls, so parallel
    work runs these kernels on plain threads: see `hashing.runtime.threads`.
    """
    return Kernel(function, _COMMON | {"fastmath": _RELAXED_MATH})


def exact_kernel(function: Callable[..., Any]) -> Any:
    """Like `kernel`, with floating-point operations kept in the order written."""
    return Kernel(function, _COMMON | {"fastmath": False})


def inlined(function: Callable[..., Any]) -> Any:
    """A helper that is compiled into each kernel that calls it, and rounds as `kernel` does."""
    return Helper(function, _COMMON | {"fastmath": _RELAXED_MATH, "forceinline": True})


def exact_inlined(function: Callable[..., Any]) -> Any:
    return Helper(function, _COMMON | {"fastmath": False, "forceinline": True})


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
