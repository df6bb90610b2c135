"""numba's compiler, made to do each piece of work once. All use of its inner parts is here and in
`kernel_cache`, which is why its version has an upper bound.

numba optimises every helper and makes machine code of it, and does both again for each caller,
though only the outermost is ever run. Here a helper stays plain LLVM code until a kernel links it.
"""

import gc
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter
from types import SimpleNamespace
from typing import Any

from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from hashing.runtime.kernel_cache import KernelCache

_WRAPPERS = ("_ZN7cpython", "cfunc.")
_PATIENCE = 1.5  # seconds; whatever has taken so long and is not done will take over two
_NOTICE = (
    "hashing is compiling its kernels for this CPU. That takes some seconds, and only once; "
    "`hashing compile` does it ahead of time."
)

if hasattr(os, "register_at_fork"):  # a child could neither take the lock nor finish the work
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )


class _Notice:
    """Tells a person once that the wait is for compiling. A pipe hears nothing."""

    def __init__(self) -> None:
        self.earlier_seconds, self.began, self.is_given = 0.0, 0.0, False

    def consider(self) -> None:
        if self.is_given or self.earlier_seconds + perf_counter() - self.began < _PATIENCE:
            return
        self.is_given, stream = True, sys.stderr
        is_notebook = type(stream).__module__.startswith("ipykernel")
        if is_notebook or (hasattr(stream, "isatty") and stream.isatty()):
            print(_NOTICE, file=stream, flush=True)


notice = _Notice()


class _Library(JITCodeLibrary):
    """Unless Python can call it, it is only linked."""

    _is_helper = False

    def add_llvm_module(self, ll_module: Any) -> None:
        notice.consider()
        ll_module.data_layout = self._codegen._data_layout
        self._final_module.link_in(ll_module)

    def finalize(self) -> None:
        self._is_helper = not any(
            f.name.startswith(_WRAPPERS) for f in self._final_module.functions
        )
        super().finalize()

    def _optimize_final_module(self) -> None:
        if not self._is_helper:
            self._optimize_functions(self._final_module)
            super()._optimize_final_module()

    def _finalize_final_module(self) -> None:
        if self._is_helper:
            self._finalized = True
        else:
            super()._finalize_final_module()

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0 if self._is_helper else super().get_pointer_to_function(name)

    @property
    def codegen(self) -> Any:
        """A helper has no machine code in which to note its environment, and reads none."""
        return SimpleNamespace(set_env=lambda *_: None) if self._is_helper else self._codegen


@contextmanager
def _compiling(context: Any) -> Iterator[None]:
    """Under numba's lock. Its many small objects would keep the garbage collector busy."""
    context.refresh()
    codegen, was_collecting, notice.began = context.codegen(), gc.isenabled(), perf_counter()
    codegen._library_class = _Library
    gc.disable()
    try:
        yield
    finally:
        del codegen._library_class
        notice.earlier_seconds += perf_counter() - notice.began
        if was_collecting:
            gc.enable()


def _usual(kind: Any) -> Any:
    """The same type with no array read-only, which changes no machine code."""
    if isinstance(kind, types.BaseTuple):
        named = getattr(kind, "instance_class", None)
        return types.BaseTuple.from_types([_usual(each) for each in kind], named)
    return kind.copy(readonly=False) if isinstance(kind, types.Array) else kind


def helper_of(function: Callable[..., Any], options: dict[str, Any]) -> CPUDispatcher:
    """What only kernels can call."""
    return CPUDispatcher(function, targetoptions=options | {"no_cpython_wrapper": True})


class Kernel(CPUDispatcher):
    """What Python calls. Other kernels get the same function as a helper."""

    def __init__(self, py_func: Callable[..., Any], *args: Any, **keywords: Any) -> None:
        super().__init__(py_func, *args, **keywords)
        self._cache = KernelCache(f"{py_func.__module__}.{py_func.__name__}")
        self._helper = helper_of(py_func, self.targetoptions)
        compile_plainly = self._compiler.compile

        def compile_once(*signature: Any) -> Any:
            with _compiling(self.targetctx):
                return compile_plainly(*signature)

        self._compiler.compile = compile_once
        self._aliases: set[tuple[Any, ...]] = set()

    def compile(self, sig: Any) -> Any:
        given, usual = tuple(sig), tuple(map(_usual, sig))
        with global_compiler_lock:
            entry = super().compile(usual)
            if given != usual and given not in self._aliases:
                self._aliases.add(given)
                self._insert([kind._code for kind in given], entry, False)
        return entry

    @property
    def _numba_type_(self) -> Any:
        return self._helper._numba_type_
