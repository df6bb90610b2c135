"""The QPs of a real Z-step, and the solver paper's own way of solving them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import linalg

from experiments.data import Source
from hashing import ITQ
from hashing.qp import solve_proxbqp


@dataclass(frozen=True)
class Workload:
    """min ½‖Cx − d‖² + ½μ‖x − v‖², scaled so that trace(CᵀC)/D is 1, which is the unit of μ."""

    C: np.ndarray
    d: np.ndarray
    v: np.ndarray
    A: np.ndarray
    b: np.ndarray

    def solution(self, mu: float) -> np.ndarray:
        return solve_proxbqp(self.A, self.b, self.v, mu, tol=1e-11, max_iter=20_000).z


@lru_cache(maxsize=1)
def first_z_step(source: Source, n_bits: int, n_rows: int | None = None) -> Workload:
    """The problems that training from ITQ meets first: its codes and their decoder."""
    X = source.load()[0]
    model = ITQ(n_bits, random_state=0).fit(X)
    offset = model.inverse_transform(np.zeros((1, n_bits)))
    C = (model.inverse_transform(np.eye(n_bits)) - offset).T
    unit = np.sqrt(np.square(C).sum() / n_bits)
    C, d = C / unit, (X[:n_rows] - offset) / unit
    return Workload(C, d, model.transform(X[:n_rows]).astype(float), C.T @ C, d @ C)


def whole_batch_admm(work: Workload, mu: float) -> Iterator[tuple[np.ndarray, float]]:
    """The paper's iteration in NumPy, with its ρ: yields z, and its largest change, for ever."""
    eigenvalues = np.linalg.eigvalsh(work.A)
    rho = np.sqrt(eigenvalues[eigenvalues > 1e-12][0] * eigenvalues[-1])
    factor = linalg.cho_factor(work.A + rho * np.eye(len(work.A)))
    z, scaled_dual = work.v, np.zeros_like(work.v)
    while True:
        rhs = (work.b + rho * (z - scaled_dual)).T
        x = linalg.cho_solve(factor, rhs, overwrite_b=True, check_finite=False).T
        previous, z = z, np.clip((mu * work.v + rho * (x + scaled_dual)) / (mu + rho), 0, 1)
        scaled_dual += x - z
        yield z, np.abs(z - previous).max()
