"""Binary proximal least squares: relax to a box QP, binarise, and search locally."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hashing.qp import local_search
from hashing.qp.inputs import check_batch, real_array
from hashing.qp.result import QPResult
from hashing.qp.solver import ProxBQP
from hashing.runtime.arguments import check_choice, check_integer, check_number
from hashing.runtime.threads import serial_blas, spans, thread_map

METHODS = ("admm", "groups", "exact", "greedy", "round")
LONGEST_ENUMERATION = 20
_MOST_GROUP_SWEEPS = 50


@dataclass(frozen=True)
class BinaryResult:
    """Binary solutions; for a single problem given as vectors, the axis N is dropped.

    Attributes
    ----------
    x : (N, D) uint8 of 0 and 1.
    objective : (N,) the value of ½‖Cx − d‖² + ½μ‖x − v‖².
    relaxed : the solution over [0, 1], or None for the method "exact".
    """

    x: np.ndarray
    objective: np.ndarray
    relaxed: QPResult | None


class BinaryQP:
    """min ½xᵀAx − bᵀx + ½μ‖x − v‖² over {0,1}, for many b and v, in the dtype of A."""

    def __init__(
        self,
        A: np.ndarray,
        mu: float,
        method: str = "admm",
        group_size: int = 8,
        tabu_steps: int = 0,
    ) -> None:
        self._method = check_choice("method", method, METHODS)
        self._tabu_steps = check_integer("tabu_steps", tabu_steps, 0)
        check_integer("group_size", group_size, 1, LONGEST_ENUMERATION)
        if method == "exact" and len(A) > LONGEST_ENUMERATION:
            raise ValueError(
                f"exact enumeration is limited to {LONGEST_ENUMERATION} bits, not {len(A)}; "
                "use 'admm' or 'groups'"
            )
        self._mu = mu
        self._H = np.ascontiguousarray(A + mu * np.eye(len(A)), dtype=A.dtype)
        self._box = None if method == "exact" else ProxBQP(A, mu)
        width = {"exact": len(A), "groups": group_size}.get(method)
        self._groups = [
            (group.start, group.stop - group.start, local_search.pattern_energies(block))
            for group in (spans(len(A), width) if width else [])
            for block in [self._H[group, group].astype(np.float64)]
        ]

    def relax(self, b: np.ndarray, v: np.ndarray, **options: Any) -> QPResult | None:
        """Solve over [0, 1] with the options of `ProxBQP.solve`; enumeration needs none of it."""
        return None if self._box is None else self._box.solve(b, v, **options)

    def binarise(
        self, b: np.ndarray, v: np.ndarray, relaxed: np.ndarray | None, previous: np.ndarray | None
    ) -> np.ndarray:
        """(N, D) uint8 codes from the relaxed solutions; rows b, v and `previous` are (N, D)."""
        H = self._H
        c = (b + self._mu * v).astype(H.dtype, copy=False)
        z = np.array(v > 0.5 if relaxed is None else relaxed, dtype=H.dtype, order="C")
        if self._method == "round":
            return (z > 0.5).astype(np.uint8)
        g = z @ H - c
        local_search.binarise(H, z, g)
        if self._method == "greedy":
            return z.astype(np.uint8)
        local_search.flip_bits(H, z, g)
        for rival in [v > 0.5] if previous is None else [v > 0.5, previous]:
            rival_z = np.array(rival, dtype=H.dtype, order="C")
            rival_g = rival_z @ H - c
            # The exact difference of two quadratics, free of their large common part.
            wins = np.einsum("ij,ij->i", rival_z - z, rival_g + g) <= 0
            z[wins], g[wins] = rival_z[wins], rival_g[wins]
        if self._tabu_steps:
            local_search.tabu_search(H, z, g, self._tabu_steps)
        local_search.flip_bits(H, z, g)
        for _ in range(_MOST_GROUP_SWEEPS):
            changed = sum(local_search.optimise_group(H, z, g, *group) for group in self._groups)
            if not changed or len(self._groups) == 1:
                break
        return z.astype(np.uint8)


def solve_binary_lsq(
    C: Any,
    d: Any,
    v: Any,
    mu: float,
    *,
    method: str = "admm",
    group_size: int = 8,
    tabu_steps: int = 0,
    previous: Any = None,
    tol: float = 1e-3,
    max_iter: int = 1000,
    warm_start: BinaryResult | None = None,
    n_jobs: int | None = None,
) -> BinaryResult:
    """Minimise ½‖Cx − d‖² + ½μ‖x − v‖² over x in {0,1}, for each row of d and v.

    Parameters
    ----------
    C : (M, D) matrix that all problems share.
    d : (M,) or (N, M) targets.
    v : (D,) or (N, D) anchors, usually binary.
    method : "admm" relaxes to [0, 1], binarises bit by bit, then flips single bits until none
        helps. "groups" goes on to optimise `group_size` bits at a time. "exact" enumerates, up
        to 20 bits. These three never return a code worse than v or `previous`. For comparison,
        "greedy" stops before the flips and "round" only rounds the relaxed solution.
    tabu_steps : steps of tabu search after the flips, which escapes local minima.
    previous : (D,) or (N, D) binary codes to match or beat; by default those of `warm_start`.
    tol, max_iter, n_jobs : as in `solve_proxbqp`.
    warm_start : an earlier result for the same rows.
    """
    mu = check_number("mu", mu, allow_zero=True)
    C, d = real_array("C", C).astype(np.float64), real_array("d", d)
    if C.ndim != 2 or d.ndim not in (1, 2) or d.shape[-1] != len(C):
        raise ValueError(
            f"C must have shape (M, D) and d shape (M,) or (N, M), not {C.shape} and {d.shape}"
        )
    problem = BinaryQP(C.T @ C, mu, method, group_size, tabu_steps)
    batch, count = check_batch(C.shape[1], d @ C, v, 0.0, 1.0)
    shape = (1 if count is None else count, C.shape[1])
    b, v = (np.broadcast_to(array, shape) for array in batch[:2])
    if previous is None and warm_start is not None:
        previous = warm_start.x
    if previous is not None:
        previous = np.asarray(previous)
        if previous.shape not in (shape, shape[1:]) or not np.isin(previous, (0, 1)).all():
            raise ValueError(f"previous must hold 0 and 1 in shape {shape} or {shape[1:]}")
        previous = np.broadcast_to(previous, shape)
    rows = 0 if count is None else slice(None)
    start = warm_start.relaxed if warm_start else None
    relaxed = problem.relax(
        b[rows], v[rows], tol=tol, max_iter=max_iter, warm_start=start, n_jobs=n_jobs
    )
    x, objective = np.empty(shape, np.uint8), np.empty(shape[0])
    targets = np.broadcast_to(d, (shape[0], len(C)))

    def solve_part(part: slice) -> None:
        z = None if relaxed is None else relaxed.z.reshape(shape)[part]
        x[part] = problem.binarise(
            b[part], v[part], z, None if previous is None else previous[part]
        )
        misfit = np.square(x[part] @ C.T - targets[part]).sum(axis=1)
        objective[part] = (misfit + mu * np.square(x[part] - v[part]).sum(axis=1)) / 2

    with serial_blas():
        thread_map(solve_part, spans(shape[0], 1024), n_jobs)
    return BinaryResult(x[rows], objective[rows], relaxed)
