"""The passes that kernels need. They have no closures, comprehensions or `with` statements."""

from collections.abc import Callable
from functools import cache
from typing import Any

from numba.core import typed_passes, untyped_passes
from numba.core.compiler import CompilerBase
from numba.core.compiler_machinery import PassManager, register_pass
from numba.core.typing import Context

from hashing.runtime.compiler.lowering import ShortLower
from hashing.runtime.compiler.stand_ins import STAND_INS


class _Typing(Context):
    """A view of numba's own typing, which tries every known form of `+` whenever it meets one."""

    def __init__(self, shared: Context) -> None:
        self.__dict__ = shared.__dict__

    def resolve_value_type(self, val: Any) -> Any:
        return super().resolve_value_type(STAND_INS.get(val, val) if callable(val) else val)

    def resolve_function_type(self, func: Any, args: Any, kws: Any) -> Any:
        if any(isinstance(each, slice | tuple) for each in args):  # constant indexes
            return super().resolve_function_type(func, args, kws)
        return self._resolved(func, tuple(args), tuple(dict(kws).items()))

    @cache  # noqa: B019  (there is one, for the life of the process)
    def _resolved(self, func: Any, args: Any, keywords: Any) -> Any:
        return super().resolve_function_type(func, args, dict(keywords))


_typing_of: Callable[[Context], _Typing] = cache(_Typing)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "hashing_lowering"
    lowering_class = ShortLower


_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.DeadBranchPrune,
    untyped_passes.GenericRewrites,
    untyped_passes.ReconstructSSA,
    typed_passes.NopythonTypeInference,
    typed_passes.PreLowerStripPhis,
    typed_passes.IRLegalization,
    _Lowering,
    typed_passes.NoPythonBackend,
)


class Pipeline(CompilerBase):
    def define_pipelines(self) -> list[PassManager]:
        self.state.typingctx = _typing_of(self.state.typingctx)
        self.state.type_annotation = None
        passes = PassManager("hashing")
        for each in _PASSES:
            passes.add_pass(each)
        passes.finalize()
        return [passes]
