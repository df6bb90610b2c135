"""What the solver returns."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class QPResult:
    """Solutions and diagnostics, one entry per problem.

    For a single problem given as vectors, the leading axis N is dropped.

    Attributes
    ----------
    z : (N, D) solutions, always within the bounds.
    dual : (N, D) unscaled multipliers ρζ of the constraint x = z; b − Az at the solution.
    n_iter : (N,) ADMM iterations taken.
    converged : (N,) whether the problem met the tolerance.
    primal_residual : (N,) ‖x − z‖ at the last iteration.
    dual_residual : (N,) ρ‖z − z_previous‖ at the last iteration.
    rho : the penalty that was used.
    """

    z: np.ndarray
    dual: np.ndarray
    n_iter: np.ndarray
    converged: np.ndarray
    primal_residual: np.ndarray
    dual_residual: np.ndarray
    rho: float
