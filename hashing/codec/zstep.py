"""The Z-step: each row's best code for a given decoder."""

from dataclasses import dataclass

import numpy as np

from hashing.codec.affine import Affine
from hashing.qp import QPResult
from hashing.qp.binary import BinaryQP

# The relaxed solution is only a guide to binarisation, so a slow row is not worth waiting for.
_MOST_ADMM_ITERATIONS = 100


@dataclass(frozen=True)
class ZStepOptions:
    method: str = "admm"
    group_size: int = 8
    tabu_steps: int = 0
    tol: float = 1e-2
    warm_start: bool = True


class ZStep:
    """min ½‖x − f(z)‖² + ½μ‖z − v‖² over binary z, with A = CᵀC and b = Cᵀ(x − c)."""

    def __init__(self, decoder: Affine, mu: float, options: ZStepOptions) -> None:
        weights = decoder.weights.astype(np.float64)
        A = (weights @ weights.T).astype(np.float32)
        self.mu, self.options = mu, options
        self._to_b = Affine.of(weights.T, -weights @ decoder.bias)
        self._problem = BinaryQP(A, mu, options.method, options.group_size, options.tabu_steps)

    def solve(
        self,
        rows: np.ndarray,
        v: np.ndarray,
        previous: np.ndarray | None = None,
        warm_start: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> tuple[np.ndarray, QPResult | None]:
        """(n, L) uint8 codes no worse than v or `previous`, and any relaxed solutions."""
        b, v = self._to_b(rows), v.astype(np.float32)
        relaxed = self._problem.relax(
            b,
            v,
            tol=self.options.tol,
            max_iter=_MOST_ADMM_ITERATIONS,
            warm_start=warm_start,
            n_jobs=1,
            warn=False,
        )
        return self._problem.binarise(b, v, relaxed.z if relaxed else None, previous), relaxed
