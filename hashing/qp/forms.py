"""The two forms in which ADMM can take a problem: as given, or equilibrated."""

from typing import Protocol

import numpy as np

from hashing.qp.equilibration import curvatures, even_scales, rescaled
from hashing.qp.inputs import Batch, Matrix
from hashing.qp.iteration import State, row_of
from hashing.qp.optimality import OptimalityTest
from hashing.qp.spectrum import IndefiniteError, Spectrum, SpectrumFinder
from hashing.runtime.jit import exact_kernel, frozen


class Form(Protocol):
    """A matrix, μ and variables that have the user's solutions."""

    matrix: Matrix
    mu: float
    spectrum: Spectrum
    scales: np.ndarray  # its variables are the user's times these

    def convert(self, given: Batch, count: int) -> Batch:
        """The user's `count` problems in this form."""

    def confirm(self, batch: Batch, state: State, tol: float) -> np.ndarray:
        """Which of the converted problems are proven to be solved."""

    def convert_back(self, given: Batch, state: State) -> None:
        """Rewrite the solutions in the user's terms."""


@exact_kernel
def _fold(given: Batch, weights: np.ndarray, per_scale: np.ndarray, c: np.ndarray) -> None:
    b, v = given.b, given.v
    for n in range(len(c)):
        nb, nv = row_of(b, n), row_of(v, n)
        for i in range(c.shape[1]):
            c[n, i] = (b[nb, i] + weights[i] * v[nv, i]) * per_scale[i]


@exact_kernel
def _unfold(v: np.ndarray, mu: float, scales: np.ndarray, z: np.ndarray, dual: np.ndarray) -> None:
    per_scale = 1 / scales
    for n in range(len(z)):
        nv = row_of(v, n)
        for i in range(z.shape[1]):
            z[n, i] *= per_scale[i]
        for i in range(z.shape[1]):
            dual[n, i] = dual[n, i] * scales[i] + mu * (z[n, i] - v[nv, i])


class Equilibrated:
    """μ is moved into the matrix, whose diagonal is then made even by a change of units.

    A variable with no curvature at all goes to the bound that b points to. It is pinned there,
    and given a curvature so that it does not make the matrix singular.
    """

    mu = 0.0

    def __init__(self, A: Matrix, mu: float, find: SpectrumFinder, precision: float) -> None:
        diagonal = curvatures(A, mu)
        self._given_mu, self._flat = mu, diagonal <= 0
        typical = 1.0 if self._flat.all() else np.exp(np.log(diagonal[~self._flat]).mean())
        self._weights = np.where(self._flat, typical, mu)
        self.scales = even_scales(np.where(self._flat, typical, diagonal))
        self.matrix = rescaled(A, self._weights, self.scales)
        if (self.scales == 1).all() and not self._flat.any():
            self.spectrum = find(A, mu).shifted(mu)
        else:
            find(A, np.inf)  # only to refuse an indefinite A
            try:
                self.spectrum = find(self.matrix, 0.0)
            except IndefiniteError:  # the small entries are only rounding from the large ones
                self.scales = np.ones(len(diagonal))
                self.matrix = rescaled(A, self._weights, self.scales)
                self.spectrum = find(self.matrix, 0.0)
        self._rescales = bool((self.scales != 1).any())
        self._test = OptimalityTest(self.matrix, self.spectrum, self.scales, precision)

    def _flat_optimum(self, given: Batch) -> np.ndarray:
        """Where each variable would go if it were flat."""
        resting = np.clip(given.first_z, given.lower, given.upper)
        return np.where(given.b > 0, given.upper, np.where(given.b < 0, given.lower, resting))

    def has_minimum(self, given: Batch) -> np.ndarray | bool:
        """False where a flat variable can fall for ever."""
        if not self._flat.any():
            return True
        return np.isfinite(self._flat_optimum(given)[:, self._flat]).all(axis=1)

    def convert(self, given: Batch, count: int) -> Batch:
        _, v, lower, upper, z, dual = given
        if self._flat.any():
            optimum = self._flat_optimum(given)
            pins = np.where(np.isfinite(optimum), optimum, np.clip(z, lower, upper))
            v, lower, upper = (np.where(self._flat, pins, array) for array in (v, lower, upper))
        c = np.empty((count, len(self.scales)))
        _fold(given._replace(v=frozen(v)), self._weights, 1 / self.scales, c)
        if not np.may_share_memory(z, given.v) or dual.any():  # a warm start
            dual = dual - self._given_mu * (z - v)
        if self._rescales:
            lower, upper, z = (array * self.scales for array in (lower, upper, z))
            dual = dual / self.scales
        return Batch(c, np.zeros((1, c.shape[1])), lower, upper, z, dual).as_float64()

    def confirm(self, batch: Batch, state: State, tol: float) -> np.ndarray:
        return self._test.passes(batch, state.z, state.n_iter, tol)

    def convert_back(self, given: Batch, state: State) -> None:
        _unfold(given.v, self._given_mu, self.scales, state.z, state.dual)


class AsGiven:
    """The paper's form, which a ρ in the user's units needs. Proofs still use the other."""

    def __init__(self, A: Matrix, mu: float, spectrum: Spectrum, judge: Equilibrated) -> None:
        self.matrix, self.mu, self.spectrum, self._judge = A, mu, spectrum, judge
        self.scales = np.ones(A.shape[0])

    def convert(self, given: Batch, count: int) -> Batch:
        return given

    def confirm(self, batch: Batch, state: State, tol: float) -> np.ndarray:
        converted = self._judge.convert(batch._replace(first_z=frozen(state.z)), len(state.z))
        return self._judge.confirm(converted, state._replace(z=state.z * self._judge.scales), tol)

    def convert_back(self, given: Batch, state: State) -> None:
        """They are in those terms."""
