"""What the solver returns."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class QPResult:
    """Solutions and diagnostics, one entry per problem.

    For a single problem given as vectors, the leading axis N is dropped.

    Attributes
    ----------
    z : ndarray of shape (N, D)
        The solutions, always within the bounds.
    dual : ndarray of shape (N, D)
        The unscaled multipliers ρζ of the constraint x = z; b − Az at the solution.
    n_iter : ndarray of shape (N,), int64
        ADMM iterations taken.
    converged : ndarray of shape (N,), bool
        Whether the gradient at z proves that it meets the tolerance.
    primal_residual, dual_residual : ndarray of shape (N,)
        ‖x − z‖ and ρ‖z − z_previous‖ at the last iteration.
    rho : float
        The penalty that was used. If A was equilibrated, it and the residuals are in those units.
    """

    z: np.ndarray
    dual: np.ndarray
    n_iter: np.ndarray
    converged: np.ndarray
    primal_residual: np.ndarray
    dual_residual: np.ndarray
    rho: float
