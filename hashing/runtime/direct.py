"""Cheap calls of kernels. numba takes a microsecond to type a tuple, and more to unpack it."""

from collections.abc import Callable
from typing import Any

import numba
from numba.experimental import structref

from hashing.runtime.jit import exact_kernel


class Direct:
    """`run` calls a kernel without inspecting the arguments, whose types must never vary."""

    def __init__(self, compiled: Any) -> None:
        self._compiled = compiled
        self.run: Callable[..., Any] = self._first_run

    def _first_run(self, *args: object) -> object:
        self.run = self._compiled.compile(tuple(map(numba.typeof, args)))
        return self.run(*args)


@structref.register
class _HeldType(numba.types.StructRef):
    pass


class Held(structref.StructRefProxy):
    """A `value` that is unpacked once, and that only kernels can read."""


structref.define_proxy(Held, _HeldType, ["value"])


@exact_kernel
def hold(value: object) -> Held:
    return Held(value)
