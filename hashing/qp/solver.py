"""The public solver: validates, chooses ρ and a linear solver, and spreads work over threads."""

import warnings
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from hashing.qp import active_set
from hashing.qp.cg import CGSolver
from hashing.qp.cholesky import CholeskySolver
from hashing.qp.inputs import Batch, check_batch, check_matrix, rounding_slack
from hashing.qp.iteration import Settings, State, new_state
from hashing.qp.result import QPResult
from hashing.qp.sparse import SparseSolver, check_semidefinite, factor_stays_sparse
from hashing.qp.spectrum import estimated_spectrum, exact_spectrum
from hashing.runtime.arguments import check_choice, check_integer, check_number
from hashing.runtime.threads import even_spans, serial_blas, thread_count, thread_map

_OVER_RELAXATION = 1.7
_FLOAT32_CONDITION = 400  # past this, float32 rounding would show in the answer
_FINISH_AFTER = 200  # ADMM iterations before the active-set finish
_FINISH_LARGEST = 512  # its steps cost D³
_INLINE_WORK = 2**14  # variables in a batch too small to be worth a thread


class ProxBQP:
    """Factor once, then solve many batches of

        min ½xᵀAx − bᵀx + ½μ‖x − v‖²   subject to   lower ≤ x ≤ upper.

    Parameters
    ----------
    A : (D, D) array, sparse matrix or LinearOperator; symmetric positive semidefinite.
    mu : weight of the proximal term, at least 0.
    rho : the ADMM penalty. "auto" is √((σmin + μ)(σmax + μ)); "paper" is √(σmin·σmax) with
        the smallest nonzero eigenvalue; or a positive number.
    linear_solver : "cholesky", "sparse", "cg", or "auto" to choose from the form of A.
    plain : run the paper's iteration as written, with no over-relaxation and no finish.
    preconditioner : for "cg", a matrix or LinearOperator close to a multiple of (A + ρI)⁻¹.
        The default is the inverse diagonal, or none if A is a LinearOperator.

    With rho="auto" and dense Cholesky, up to D = 512, a problem that is still running after
    200 iterations is finished by an active-set method. `solve` may be called from many threads.
    """

    def __init__(
        self,
        A: Any,
        mu: float,
        rho: str | float = "auto",
        linear_solver: str = "auto",
        *,
        plain: bool = False,
        preconditioner: Any = None,
    ) -> None:
        self.mu = check_number("mu", mu, allow_zero=True)
        rule = check_choice("rho", rho, ("auto", "paper")) if isinstance(rho, str) else None
        A, self._dtype = check_matrix(A)
        self.size: int = A.shape[0]
        self.linear_solver = _choose_linear_solver(A, linear_solver, preconditioner)
        if self.linear_solver == "cholesky" and sparse.issparse(A):
            A = A.toarray()
        with serial_blas():
            if self.linear_solver == "cholesky":
                spectrum = exact_spectrum(A, self._dtype)
            else:
                shift, accuracy = (0.0, 0.01) if rule == "paper" else (self.mu, 0.2)
                spectrum = estimated_spectrum(A, self._dtype, shift, accuracy)
            self.rho = spectrum.penalty(rule, self.mu) if rule else check_number("rho", rho)
            self._linear: CholeskySolver | SparseSolver | CGSolver
            if self.linear_solver == "cholesky":
                self._linear = CholeskySolver(A, self.rho)
            elif self.linear_solver == "sparse":
                A = sparse.csr_array(A)
                check_semidefinite(A, rounding_slack(self._dtype) * spectrum.largest)
                self._linear = SparseSolver(A, self.rho)
            else:
                self._linear = CGSolver(A, self.rho, spectrum, preconditioner)
        self._low, self._high = spectrum.curvatures(self.mu)
        self._relaxation = 1.0 if plain else _OVER_RELAXATION
        dense = self.linear_solver == "cholesky"
        self._can_finish = dense and rule == "auto" and not plain and self.size <= _FINISH_LARGEST
        self._A = A
        # An iteration removes about 1/slowness of the error, so small steps prove that much less.
        self._slowness = max(self.rho / self._low, self._high / self.rho)
        self._float32_suffices = dense and self._slowness**2 <= _FLOAT32_CONDITION

    def solve(
        self,
        b: Any,
        v: Any,
        lower: Any = 0.0,
        upper: Any = 1.0,
        tol: float = 1e-5,
        max_iter: int = 1000,
        warm_start: QPResult | tuple[Any, Any] | None = None,
        *,
        n_jobs: int | None = None,
        warn: bool = True,
    ) -> QPResult:
        """Solve one batch. See `solve_proxbqp`; `warn=False` leaves `converged` to the caller."""
        tol = check_number("tol", tol, allow_zero=True)
        max_iter = check_integer("max_iter", max_iter, 1)
        batch, count = check_batch(self.size, b, v, lower, upper)
        single = self._dtype == batch.b.dtype == np.float32
        working = np.float32 if single and self._float32_suffices else np.float64
        n_problems = 1 if count is None else count
        if warm_start is not None:
            batch = batch.starting_from(warm_start, n_problems)
        batch = (batch.with_float32_bounds() if single else batch).astype(working)
        state = new_state(n_problems, self.size, working)
        settings = Settings(
            rho=self.rho,
            mu=self.mu,
            relaxation=self._relaxation,
            tolerance=tol / max(1.0, self._slowness / 4),
            rounding=8 * float(np.finfo(state.z.dtype).eps),
            curvature=self._high,
            max_iter=min(max_iter, _FINISH_AFTER) if self._can_finish else max_iter,
        )
        with serial_blas():
            self._run(batch, state, settings, n_jobs)
            if settings.max_iter < max_iter and not state.converged.all():
                self._finish(batch, state, settings._replace(max_iter=max_iter), n_jobs)
        if warn and not state.converged.all():
            _warn_unconverged(state.converged, max_iter)
        if single:
            z, dual = (array.astype(np.float32, copy=False) for array in state[:2])
            state = state._replace(z=z, dual=dual)
        fields = {name: a[0] if count is None else a for name, a in state._asdict().items()}
        return QPResult(**fields, rho=self.rho)

    def _run(self, batch: Batch, state: State, settings: Settings, n_jobs: int | None) -> None:
        # A user's operator may not be safe to call from two threads.
        threaded = state.z.size > _INLINE_WORK and not isinstance(self._A, LinearOperator)
        n_threads = thread_count(n_jobs) if threaded else 1
        rounds = max(1, state.z.size // (n_threads * 2**18))
        parts = even_spans(len(state.z), n_threads * rounds)
        thread_map(lambda part: self._linear.run(part, batch, state, settings), parts, n_threads)

    def _finish(self, batch: Batch, state: State, settings: Settings, n_jobs: int | None) -> None:
        """Jump the unconverged problems to their minimum, and let ADMM confirm it."""
        slow = np.flatnonzero(~state.converged)
        batch = batch.subset(slow).astype(np.float64)
        rest = State(*(array[slow] for array in state))
        rest = rest._replace(z=rest.z.astype(np.float64), dual=rest.dual.astype(np.float64))
        b, v, lower, upper = (np.broadcast_to(array, rest.z.shape) for array in batch[:4])
        H = (self._A + self.mu * np.eye(self.size)) / self._high

        def jump(n: int) -> None:
            z, c = rest.z[n].copy(), (b[n] + self.mu * v[n]) / self._high
            if active_set.minimise(H, c, lower[n], upper[n], z):
                rest.z[n], rest.dual[n] = z, b[n] - self._A @ z

        thread_map(jump, range(len(slow)), n_jobs)
        self._run(batch.starting_from(rest[:2], len(slow)).astype(float), rest, settings, n_jobs)
        for whole, part in zip(state, rest, strict=True):
            whole[slow] = part


def solve_proxbqp(
    A: Any,
    b: Any,
    v: Any,
    mu: float,
    lower: Any = 0.0,
    upper: Any = 1.0,
    rho: str | float = "auto",
    tol: float = 1e-5,
    max_iter: int = 1000,
    warm_start: QPResult | tuple[Any, Any] | None = None,
    linear_solver: str = "auto",
    *,
    plain: bool = False,
    preconditioner: Any = None,
    n_jobs: int | None = None,
) -> QPResult:
    """Minimise ½xᵀAx − bᵀx + ½μ‖x − v‖² over lower ≤ x ≤ upper, for each row of b and v.

    Parameters
    ----------
    A, mu, rho, linear_solver, plain, preconditioner : see `ProxBQP`.
    b, v : (D,) or (N, D).
    lower, upper : scalars, (D,) or (N, D); they may be infinite, or equal.
    tol : a problem stops once both ‖x − z‖ and the change in z are below this. It is relative
        for solutions smaller than 1, and is tightened for ill-conditioned problems.
    max_iter : reaching it gives a ConvergenceWarning.
    warm_start : an earlier result, or a pair (z, dual). A, μ and ρ may have changed since.
    n_jobs : threads; None uses every core.

    The result is float32 if A and b both are, and float64 otherwise.
    """
    solver = ProxBQP(A, mu, rho, linear_solver, plain=plain, preconditioner=preconditioner)
    return solver.solve(b, v, lower, upper, tol, max_iter, warm_start, n_jobs=n_jobs)


def _choose_linear_solver(A: Any, name: str, preconditioner: Any) -> str:
    check_choice("linear_solver", name, ("auto", "cholesky", "sparse", "cg"))
    if isinstance(A, LinearOperator) or preconditioner is not None:
        if name not in ("auto", "cg"):
            raise ValueError(
                f"a LinearOperator or a preconditioner needs linear_solver='cg', not {name!r}"
            )
        return "cg"
    if name != "auto":
        return name
    if sparse.issparse(A):
        return "sparse" if factor_stays_sparse(A) else "cg"
    return "cholesky"


def _convergence_warning() -> type[Warning]:
    try:
        from sklearn.exceptions import ConvergenceWarning
    except ImportError:
        return UserWarning
    return ConvergenceWarning


def _warn_unconverged(converged: np.ndarray, max_iter: int) -> None:
    warnings.warn(
        f"{np.count_nonzero(~converged)} of {len(converged)} problems did not converge within "
        f"max_iter={max_iter}; their z is feasible but not optimal. Try a larger max_iter or tol, "
        "rho='auto', or pass this result as warm_start. With mu=0 and infinite bounds, check "
        "that the problem has a minimum.",
        _convergence_warning(),
        stacklevel=3,
    )
