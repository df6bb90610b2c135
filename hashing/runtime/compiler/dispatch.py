"""The compiled functions that `hashing.runtime.jit` returns, and their path to machine code.

A `Helper` is a function that only compiled code can call. A `Kernel` is a helper plus a wrapper
through which Python calls it. Both are numba *dispatchers*: objects that compile a function for
each tuple of argument types that they meet.

Stock numba optimises every function and makes machine code of it, and does both again for each
caller, although only the outermost function is ever run. Here a helper stays as unoptimised LLVM
code until a kernel links it in, and only the kernel is optimised. `Library` makes that change.

Two neighbouring modules do the rest. `pipeline.Pipeline` turns Python into LLVM code. It runs only
ten of numba's passes, so it is quicker but allows no closures, comprehensions or `with` statements.
`cache` keeps machine code on disk. Its `notice` is a message, printed at most once, that tells a
user at a terminal or in a notebook that a long wait is for compiling.

Most methods here override private methods of numba, and so keep numba's names and arguments.
"""

import gc
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from types import SimpleNamespace
from typing import Any

from llvmlite.binding import Linkage, create_new_module_pass_manager
from numba import config, typeof, types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.environment import Environment
from numba.core.registry import CPUDispatcher

from hashing.runtime.compiler.cache import KernelCache, notice

# numba puts the wrappers that Python calls in the namespace `cpython`, which is mangled like this.
_PYTHON_WRAPPER_PREFIX = "_ZN7cpython"

# A fork waits until no other thread is compiling. Otherwise the child would inherit a lock that it
# could never take, and work that it could not finish.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )


class Library(JITCodeLibrary):
    """The LLVM code of one function, which becomes machine code only if Python can call it.

    A library without a Python wrapper belongs to a helper. It is only linked into its callers.
    """

    _is_helper = False
    kept_function: str | None = None
    """The name of a function that must not be discarded, since it is called by its address."""

    def add_llvm_module(self, ll_module: Any) -> None:
        """Link in a module, without numba's optimisation of each of its functions."""
        # This method runs often during a compilation, so it prints the notice when that is due.
        notice.consider()
        ll_module.data_layout = self._codegen._data_layout
        self._final_module.link_in(ll_module)

    def finalize(self) -> None:
        """Note whether this is a helper's library, then let numba link and finish it."""
        self._is_helper = not any(
            function.name.startswith(_PYTHON_WRAPPER_PREFIX)
            for function in self._final_module.functions
        )
        super().finalize()

    def _optimize_final_module(self) -> None:
        """Optimise a kernel together with all that it has linked in. Leave a helper as it is.

        numba runs a cheap round of optimisation before the full one. That round would combine
        instructions while variables are still in memory, which wastes compile time on loads and
        stores that are about to vanish. So three passes replace it: they move variables to
        registers, simplify branches, and prune reference counts.
        """
        if self._is_helper:
            return
        if self.kept_function is not None:
            # It needs no `noinline`, which numba puts on the wrapper's call. llvmlite 0.45 would
            # attach that attribute to the return value, and LLVM would then abort the process.
            kept = self._final_module.get_function(self.kept_function)
            kept.linkage = Linkage.weak_odr  # unlike linkonce_odr, this is never discarded
        full_passes, pass_builder = self._codegen._module_pass_manager()
        first_passes = create_new_module_pass_manager()
        first_passes.add_sroa_pass()
        first_passes.add_simplify_cfg_pass()
        first_passes.add_refprune_pass()
        first_passes.run(self._final_module, self._codegen._pass_builder())
        full_passes.run(self._final_module, pass_builder)

    def _get_module_for_linking(self) -> Any:
        """Return the module that callers link in.

        numba would clone it first. A helper's module needs no clone, since it never becomes machine
        code and linking makes its own copy.
        """
        self._ensure_finalized()
        if not self._is_helper:
            return super()._get_module_for_linking()
        for function in self._final_module.functions:
            if not function.is_declaration and function.linkage == Linkage.external:
                # This linkage allows duplicates, and lets LLVM drop a function after inlining it.
                function.linkage = Linkage.linkonce_odr
        return self._final_module

    def _finalize_final_module(self) -> None:
        """Generate the machine code of a kernel. Only mark a helper as finished."""
        if self._is_helper:
            self._finalized = True
        else:
            super()._finalize_final_module()

    def get_pointer_to_function(self, name: str) -> int:
        """Return the address of a function's machine code, or 0 for a helper, which has none."""
        self._ensure_finalized()
        return 0 if self._is_helper else super().get_pointer_to_function(name)

    @property
    def codegen(self) -> Any:
        """numba's code generator, or for a helper a stub whose `set_env` does nothing.

        numba calls `set_env` to write the address of a function's environment (its Python globals
        and constants) into its machine code. A helper has no machine code and reads no environment.
        """
        return SimpleNamespace(set_env=lambda *_: None) if self._is_helper else self._codegen


@contextmanager
def _compiling(context: Any) -> Iterator[None]:
    """Make numba use `Library` during a `with` block, and count the time towards the notice.

    The caller must hold numba's compiler lock, since the code generator is shared. The garbage
    collector is paused, because the compiler's many small objects would keep it busy.

    NUMBA_DISABLE_JIT is lifted meanwhile. Kernels cannot run as plain Python, since they emit LLVM
    instructions, and compiling them needs numba to compile its own functions too.
    """
    was_collecting = gc.isenabled()
    was_disabled = config.DISABLE_JIT
    codegen = context.codegen()
    gc.disable()
    config.DISABLE_JIT = False
    try:
        with notice.waiting():
            context.refresh()  # loads numba's implementations, which a cache hit never needs
            codegen._library_class = Library
            yield
    finally:
        vars(codegen).pop("_library_class", None)  # uncovers numba's own class attribute
        config.DISABLE_JIT = was_disabled
        if was_collecting:
            gc.enable()


def _map_type(change: Callable[[Any], Any], numba_type: Any) -> Any:
    """Apply `change` to a numba type or, if that is a tuple, to every type nested in it."""
    if not isinstance(numba_type, types.BaseTuple):
        return change(numba_type)
    named_tuple_class = getattr(numba_type, "instance_class", None)
    item_types = [_map_type(change, item_type) for item_type in numba_type]
    return types.BaseTuple.from_types(item_types, named_tuple_class)


def _writable(numba_type: Any) -> Any:
    """Return the writable form of an array type, and any other type unchanged."""
    return numba_type.copy(readonly=False) if isinstance(numba_type, types.Array) else numba_type


def _new_pipeline(*settings: Any) -> Any:
    """Create a `Pipeline`. A process that finds all its kernels on disk never has to import it."""
    from hashing.runtime.compiler.pipeline import Pipeline

    return Pipeline(*settings)


class Helper(CPUDispatcher):
    """A function that only compiled code can call. It is compiled to LLVM code by `Pipeline`."""

    def __init__(self, py_func: Callable[..., Any], targetoptions: dict[str, Any]) -> None:
        options = targetoptions | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
        super().__init__(py_func, targetoptions=options, pipeline_class=_new_pipeline)

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """Type a call from compiled code, treating positional constants as ordinary values.

        numba gives each constant a *literal* type of its own, and would compile the function again
        for each. LLVM folds constants anyway. Constants passed by keyword stay literal.
        """
        plain_types = [_map_type(types.unliteral, arg_type) for arg_type in args]
        return super().get_call_template(plain_types, kws)


class Kernel(CPUDispatcher):
    """A function that Python can call: a `Helper` in a wrapper that releases the GIL.

    Other kernels call the helper itself, and so compile it into their own code. To avoid that,
    they can call a kernel's machine code by its address, with `hashing.runtime.jit.call_at`. The
    two kernels can then be compiled at the same time, in different processes.

    `name` identifies the kernel in the cache on disk.
    """

    is_called_by_address = False
    """Whether `address_for` may be used. `hashing.runtime.jit.called_by_address` sets this."""

    def __init__(self, py_func: Callable[..., Any], targetoptions: dict[str, Any]) -> None:
        super().__init__(py_func, targetoptions=targetoptions)
        self.name = f"{py_func.__module__}.{py_func.__name__}"
        self._cache = KernelCache(self.name)
        self._helper = Helper(py_func, targetoptions)
        self._compiler.compile = self._compile_with_wrapper  # numba calls this on a cache miss
        self._read_only_signatures: set[tuple[Any, ...]] = set()

    def _compile_with_wrapper(self, args: tuple[Any, ...], return_type: None) -> CompileResult:
        """Compile the helper for these argument types, wrap it, and make machine code of both."""
        with _compiling(self.targetctx):
            self._helper.compile(args)
            helper = self._helper.overloads[args]
            context = helper.target_context
            descriptor = copy(helper.fndesc)
            # numba shares environments by name, and the helper's lacks the wrapper's constants.
            descriptor.env_name += "_wrapped"
            environment = Environment.from_fndesc(descriptor)
            library = context.codegen().create_library(self.__name__)
            library.enable_object_caching()
            library.add_linking_library(helper.library)
            library.kept_function = descriptor.llvm_func_name if self.is_called_by_address else None
            with context.push_code_library(library):
                context.create_cpython_wrapper(
                    library, descriptor, environment, helper.call_helper, release_gil=True
                )
            entry_point = context.get_executable(library, descriptor, environment)
            fields = {"library": library, "fndesc": descriptor, "environment": environment}
            return helper._replace(**fields, entry_point=entry_point, metadata={})

    def compile(self, sig: Any) -> Any:
        """Load or compile the kernel for a tuple of argument types, and return its entry point.

        numba treats a read-only array as a type of its own, although the machine code is the same.
        So only the writable form is compiled, and read-only forms are dispatched to it. In
        consequence, nothing stops a kernel from writing to a read-only array.
        """
        requested = tuple(sig)
        writable = tuple(_map_type(_writable, arg_type) for arg_type in sig)
        with global_compiler_lock:
            entry_point = super().compile(writable)
            if requested != writable and requested not in self._read_only_signatures:
                self._read_only_signatures.add(requested)
                # `_insert` adds an entry to the table in which numba looks up calls from Python.
                # The table knows each type by its `_code`, a unique integer.
                type_codes = [arg_type._code for arg_type in requested]
                is_object_mode = False  # the code works on native values, not on Python objects
                self._insert(type_codes, entry_point, is_object_mode)
        return entry_point

    def address_for(self, *args: object) -> int:
        """Compile for the types of these arguments, and return the address that `call_at` takes.

        `is_called_by_address` must have been set before the kernel was compiled; nothing checks
        this. Otherwise LLVM may change or discard the function, which leaves it no address.
        """
        signature = tuple(_map_type(_writable, typeof(arg)) for arg in args)
        self.compile(signature)
        compiled = self.overloads[signature]
        return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))

    @property
    def _numba_type_(self) -> Any:
        """The type that compiled callers see. It is the helper's, so they bypass the wrapper."""
        return self._helper._numba_type_
