"""From typed code to LLVM code, by shorter ways where the commonest statements allow them.

All that is emitted costs time again when it is printed, parsed and optimised.
"""

from functools import cache
from typing import Any

from numba import types
from numba.core import cgutils, ir
from numba.core.datamodel import default_manager
from numba.core.lowering import Lower
from numba.core.runtime.context import NRTContext

from hashing.runtime.compiler import short_forms

_MAKERS = ("call", "binop", "inplace_binop", "unary", "build_list")
_HALVES = ("pair_first", "pair_second")


@cache
def _is_counted(kind: Any) -> bool:
    return default_manager[kind].contains_nrt_meminfo()


class _Uncounted(NRTContext):
    def incref(self, builder: Any, typ: Any, value: Any) -> None:
        pass

    decref = incref


class ShortLower(Lower):
    def init(self) -> None:
        super().init()
        self._counting, self._borrowing = self.context, self.context.subtarget()
        self._borrowing.nrt = _Uncounted(self._borrowing, enabled=True)
        self._owners = self._find_owners()

    def _find_owners(self) -> set[str]:
        """The variables that may hold memory which this function takes, or which it returns.

        Others only borrow the caller's arrays, and need not count references to them. Counts are
        atomic, and can take longer than a short loop does.
        """
        owners, sources = set(), []
        for block in self.blocks.values():
            returned = [each.value for each in block.find_insts(ir.Return)]
            for each in block.find_insts(ir.Assign):
                if self._holds_memory(each.target.name):
                    sources.append((each.target.name, {used.name for used in each.list_vars()}))
                    is_new = isinstance(each.value, ir.Expr) and each.value.op in _MAKERS
                    if is_new or each.target in returned:
                        owners.add(each.target.name)
        while more := {name for name, used in sources if used & owners} - owners:
            owners |= more
        return owners

    def lower_block(self, block: Any) -> None:
        self.pre_block(block)
        for statement in block.body:
            self.loc = statement.loc
            if isinstance(statement, ir.Assign):
                name = statement.target.name
                is_borrower = name not in self._owners and self._holds_memory(name)
                self.context = self._borrowing if is_borrower else self._counting
                self.storevar(self.lower_assign(self.typeof(name), statement), name)
                self.context = self._counting
            elif not isinstance(statement, ir.Del) or statement.value in self._owners:
                self.lower_inst(statement)

    def _holds_memory(self, name: str) -> bool:
        return _is_counted(self.typeof(name))

    def storevar(self, value: Any, name: str, argidx: int | None = None) -> None:
        if name in self._singly_assigned_vars or name in self._owners:
            super().storevar(value, name)
        else:
            self.builder.store(value, self.getvar(name))

    def alloca(self, name: str, type: Any) -> Any:
        """Only what is counted must start as zeros."""
        kind = self.context.get_value_type(type)
        if name in self._owners:
            return cgutils.alloca_once(self.builder, kind)
        with self.builder.goto_entry_block():
            return self.builder.alloca(kind)

    def lower_expr(self, resty: Any, expr: Any) -> Any:
        builder, kind = self.builder, self.context.get_value_type(resty)
        if expr.op == "getiter" and isinstance(resty, types.RangeIteratorType):
            span = self.loadvar(expr.value.name)
            return short_forms.range_iterator(self.context, builder, span, kind)
        if expr.op == "iternext" and isinstance(
            self.typeof(expr.value.name), types.RangeIteratorType
        ):
            return short_forms.next_in_range(builder, self.loadvar(expr.value.name), kind)
        if expr.op in _HALVES and not self._holds_memory(expr.value.name):
            return builder.extract_value(self.loadvar(expr.value.name), _HALVES.index(expr.op))
        if expr.op == "call" and getattr(self.typeof(expr.func.name), "typing_key", None) is len:
            name = expr.args[0].name
            if isinstance(self.typeof(name), types.Array) and resty == types.intp:
                return short_forms.length(builder, self.loadvar(name))
        return super().lower_expr(resty, expr)

    def _address(self, array: Any, index: Any) -> Any:
        """None unless the index is plain."""
        kind = self.typeof(index.name)
        if self.context.enable_boundscheck or not short_forms.is_plain_index(
            self.typeof(array.name), kind
        ):
            return None
        values = self.loadvar(array.name), self.loadvar(index.name)
        return short_forms.address(self.context, self.builder, *values, kind)

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        if (address := self._address(value, index)) is None:
            return super().lower_getitem(resty, expr, value, index, signature)
        if isinstance(found := signature.return_type, types.Array):
            kind = self.context.get_value_type(found)
            item = short_forms.view(self.builder, self.loadvar(value.name), address, kind)
            self.incref(found, item)
        else:
            item = self.builder.load(address)
        return self.context.cast(self.builder, item, found, resty)

    def lower_setitem(self, target_var: Any, index_var: Any, value_var: Any, signature: Any) -> Any:
        array, index = self.typeof(target_var.name), self.typeof(index_var.name)
        is_element = getattr(array, "ndim", 0) == (
            len(index) if isinstance(index, types.BaseTuple) else 1
        )
        if not is_element or (address := self._address(target_var, index_var)) is None:
            return super().lower_setitem(target_var, index_var, value_var, signature)
        return self.builder.store(self._cast_var(value_var, array.dtype), address)

    def lower_binop(self, resty: Any, expr: Any, op: Any) -> Any:
        """numba first looks in three ways for a form that takes constants, as `**` has."""
        signature = self.fndesc.calltypes[expr]
        if expr.fn.__name__.endswith("pow") or not all(
            isinstance(kind, types.Number) for kind in signature.args
        ):
            return super().lower_binop(resty, expr, op)
        sides = [
            self._cast_var(*each) for each in zip((expr.lhs, expr.rhs), signature.args, strict=True)
        ]
        result = self.context.get_function(op, signature)(self.builder, sides)
        return self.context.cast(self.builder, result, signature.return_type, resty)
