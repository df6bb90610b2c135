"""Many proximal bound-constrained QPs that share one matrix, by ADMM (arXiv:1412.8493)."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hashing.qp.binary import BinaryResult, solve_binary_lsq
    from hashing.qp.result import QPResult
    from hashing.qp.solver import ProxBQP, solve_proxbqp

__all__ = ["BinaryResult", "ProxBQP", "QPResult", "solve_binary_lsq", "solve_proxbqp"]

_HOMES = {
    "BinaryResult": "binary",
    "ProxBQP": "solver",
    "QPResult": "result",
    "solve_binary_lsq": "binary",
    "solve_proxbqp": "solver",
}


def __getattr__(name: str) -> Any:
    # Importing on first use spares a search, which needs only kernels, SciPy's sparse solvers.
    if name in _HOMES:
        return getattr(import_module(f"hashing.qp.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'hashing.qp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
