"""The binary autoencoder, and binary factor analysis: the same loop with μ = 0."""

from numbers import Integral
from typing import Any

import joblib
import numpy as np

from hashing.models.base import MAX_SAMPLES, HashingModel
from hashing.models.run import Run, random_stream
from hashing.qp.binary import LONGEST_ENUMERATION
from hashing.rows import as_collection
from hashing.runtime.arguments import check_choice, check_integer, check_number
from hashing.search.packing import check_bits
from hashing.training.affine import Affine
from hashing.training.checkpoint import checksum
from hashing.training.coder import fit_coder
from hashing.training.features import Features
from hashing.training.mac import MacOptions, train_mac
from hashing.training.projections import ITQ_ITERATIONS, fit_itq, principal_encoder, random_encoder
from hashing.training.validation import Validation, sample_validation
from hashing.training.zstep import ZStepOptions

# Short codes have worse local minima, and iterations cheap enough to work them off.
_SHORT_CODE = 16


class _MacModel(HashingModel):
    """Validates the parameters that both models have, and runs the loop."""

    init: Any
    z_step: str
    group_size: int
    tabu_steps: int
    admm_tol: float
    admm_warm_start: bool
    svm_c: float
    svm_steps: int
    n_components: int | None
    validation: Any
    n_neighbors: int
    early_stopping: bool
    patience: int | None

    def _check_parameters(self, shape: tuple[int, int]) -> None:
        super()._check_parameters(shape)
        check_choice("z_step", self.z_step, ("admm", "groups", "exact"))
        if self.z_step == "exact":
            check_integer("with z_step='exact', n_bits", self.n_bits, 1, LONGEST_ENUMERATION)
        check_integer("group_size", self.group_size, 1, LONGEST_ENUMERATION)
        check_integer("tabu_steps", self.tabu_steps, 0)
        for name in ("admm_tol", "svm_c"):
            check_number(name, getattr(self, name))
        for name in ("svm_steps", "n_neighbors"):
            check_integer(name, getattr(self, name), 1)
        for name in ("n_components", "patience"):
            if getattr(self, name) is not None:
                check_integer(name, getattr(self, name), 1)
        if isinstance(self.init, str):
            check_choice("init", self.init, ("auto", "itq", "rotation", "tpca", "lsh"))
        elif len(check_bits(self.init, self.n_bits)) != shape[0]:
            raise ValueError(f"init has {len(self.init)} codes, but X has {shape[0]} rows")
        if self.validation is None:
            if self.early_stopping:
                raise ValueError("early_stopping needs a validation set, but validation is None")
        elif np.isscalar(self.validation):
            check_integer("validation", self.validation, 1)
        elif len(as_collection(self.validation, "validation", shape[1])) == 0:
            raise ValueError("validation has no rows")

    def _components(self) -> int:
        return self.n_components or super()._components()

    def _start(
        self, run: Run, features: Features, validation: Validation | None
    ) -> Affine | np.ndarray:
        if not isinstance(self.init, str):
            codes = check_bits(self.init)
            return codes if run.data.chosen is None else codes[run.data.chosen]
        if self.init != "auto":
            return self._named_start(self.init, run, features)
        itq = self._named_start("itq", run, features)
        if validation is None or self.n_bits <= _SHORT_CODE:
            return itq
        # ITQ fits the cube, not the neighbours, and on some data it loses more of them than
        # training can win back.
        starts = (itq, self._named_start("rotation", run, features))
        return max(starts, key=lambda encoder: validation.precisions(encoder).mean())

    def _named_start(self, name: str, run: Run, features: Features) -> Affine:
        rng = random_stream(run.seed, "start")
        if name == "tpca":
            return principal_encoder(features, self.n_bits)
        if name == "lsh":
            return random_encoder(len(features.variances), self.n_bits, rng)
        n_iter = ITQ_ITERATIONS if name == "itq" else 0
        return fit_itq(features, self.n_bits, n_iter, rng, run.progress)[0]

    def _validation(self, run: Run, features: Features) -> Validation | None:
        queries: Any = self.validation
        if queries is None:
            return None
        if not isinstance(queries, Integral):
            queries = as_collection(queries, "validation")
        rng = random_stream(run.seed, "validation")
        return sample_validation(features, queries, self.n_neighbors, rng, run.n_jobs)

    def _fingerprint(self, run: Run) -> str:
        """Differs between runs whose iterations would differ."""
        ignored = ("n_jobs", "verbose", "random_state")
        settings = {name: value for name, value in self.get_params().items() if name not in ignored}
        data = (run.data.n_given, len(run.data.standardiser.mean), checksum(run.data.passes))
        return joblib.hash((type(self).__name__, settings, run.seed, data))

    def _train(
        self, run: Run, schedule: list[float], mu_unit: float | None, settled: float | None
    ) -> None:
        features = run.features(self._components())
        if run.checkpoint.path is not None:
            run.checkpoint.claim(run.seed, self._fingerprint(run))
        z_step = ZStepOptions(
            self.z_step, self.group_size, self.tabu_steps, self.admm_tol, self.admm_warm_start
        )
        options = MacOptions(
            schedule=schedule,
            mu_unit=mu_unit,
            z_step=z_step,
            svm_c=self.svm_c,
            svm_steps=self.svm_steps,
            early_stopping=self.early_stopping,
            patience=self.patience,
            settled=settled,
        )
        validation = self._validation(run, features)
        start = self._start(run, features, validation)
        result = train_mac(features, start, options, validation, run.checkpoint, run.progress)
        self.coder_, self.reconstruction_error_ = fit_coder(
            run.data, features.lift(result.encoder), free=settled is not None
        )
        self.history_, self.best_iteration_ = result.history, result.best_iteration
        self.n_iter_ = len(result.history) - 1


class BinaryAutoencoder(_MacModel):
    """Minimises Σ ‖x − f(h(x))‖² by the method of auxiliary coordinates (arXiv:1501.00756).

    Each row gets a free code z, and Σ ½‖x − f(z)‖² + ½μ‖z − h(x)‖² is minimised over the decoder,
    the codes and the encoder in turn while μ grows. See `HashingModel` for the common parameters.

    Parameters
    ----------
    mu : the schedule, one value for each iteration; None is 12 geometric steps from 0.01 to 2,
        or up to 16 bits 24 steps from 0.002.
    mu_units : "relative" gives μ in units of trace(CᵀC)/n_bits, "data" in squared units of X.
    init : "itq", "rotation" (principal components, randomly rotated), "tpca", "lsh", or
        (n, n_bits) initial codes for the rows of X. "auto" is "itq", unless the code has over 16
        bits and "rotation" has the better validation precision.
    z_step : "admm" solves the relaxed problem, binarises and flips bits; "groups" then optimises
        `group_size` bits at a time; "exact" enumerates, up to 20 bits.
    tabu_steps : steps of tabu search that end each Z-step.
    admm_tol, admm_warm_start : ADMM's tolerance, and whether it starts from its last solution.
    svm_c : the SVMs' C, for data scaled to a mean squared norm of 1.
    svm_steps : L-BFGS steps in each encoder fit.
    n_components : principal components to train on; None is max(256, 2·n_bits).
    validation : how many training rows to use as validation queries, or (m, d) held-out queries,
        or None.
    n_neighbors : the k of the validation precision.
    early_stopping : return the iterate of best validation precision, the start included, rather
        than the last.
    patience : with `early_stopping`, stop after this many iterations without a new best.

    Attributes
    ----------
    n_iter_, best_iteration_ : iterations run, and the one returned (0 is the start).
    """

    def __init__(
        self,
        n_bits: int = 32,
        *,
        mu: Any = None,
        mu_units: str = "relative",
        init: Any = "auto",
        z_step: str = "admm",
        group_size: int = 8,
        tabu_steps: int = 0,
        admm_tol: float = 1e-2,
        admm_warm_start: bool = True,
        svm_c: float = 1.0,
        svm_steps: int = 10,
        n_components: int | None = None,
        validation: Any = 2000,
        n_neighbors: int = 100,
        early_stopping: bool = True,
        patience: int | None = None,
        metric: str = "euclidean",
        max_samples: int | None = MAX_SAMPLES,
        random_state: Any = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.n_bits, self.mu, self.mu_units = n_bits, mu, mu_units
        self.init, self.z_step, self.group_size = init, z_step, group_size
        self.tabu_steps, self.admm_tol, self.admm_warm_start = tabu_steps, admm_tol, admm_warm_start
        self.svm_c, self.svm_steps, self.n_components = svm_c, svm_steps, n_components
        self.validation, self.n_neighbors = validation, n_neighbors
        self.early_stopping, self.patience = early_stopping, patience
        self.metric, self.max_samples = metric, max_samples
        self.random_state, self.n_jobs, self.verbose = random_state, n_jobs, verbose

    def _schedule(self) -> list[float]:
        first, count = (0.002, 24) if self.n_bits <= _SHORT_CODE else (0.01, 12)
        values = np.geomspace(first, 2, count) if self.mu is None else np.ravel(self.mu)
        return [check_number("each mu", value, allow_zero=True) for value in values.tolist()]

    def _check_parameters(self, shape: tuple[int, int]) -> None:
        super()._check_parameters(shape)
        check_choice("mu_units", self.mu_units, ("relative", "data"))
        if not self._schedule():
            raise ValueError("mu must hold at least one value")

    def _fit(self, run: Run) -> None:
        unit = run.data.standardiser.scale**-2 if self.mu_units == "data" else None
        self._train(run, self._schedule(), unit, settled=None)


class BinaryFactorAnalysis(_MacModel):
    """Minimises Σ ‖x − f(z)‖² over the decoder and free codes z, and fits the encoder to them.

    Its free codes reconstruct far better than any linear encoder's, which makes it the model for
    ``BinaryIndex(model, ranking="decoder")``. It runs until at most the share `tol` of the bits
    changes in an iteration, or for `max_iter` iterations. The other parameters are those of
    `BinaryAutoencoder`.
    """

    def __init__(
        self,
        n_bits: int = 32,
        *,
        max_iter: int = 100,
        tol: float = 2e-3,
        init: Any = "itq",
        z_step: str = "admm",
        group_size: int = 8,
        tabu_steps: int = 0,
        admm_tol: float = 1e-2,
        admm_warm_start: bool = True,
        svm_c: float = 1.0,
        svm_steps: int = 3,
        n_components: int | None = None,
        validation: Any = 2000,
        n_neighbors: int = 100,
        early_stopping: bool = False,
        patience: int | None = None,
        metric: str = "euclidean",
        max_samples: int | None = MAX_SAMPLES,
        random_state: Any = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.n_bits, self.max_iter, self.tol = n_bits, max_iter, tol
        self.init, self.z_step, self.group_size = init, z_step, group_size
        self.tabu_steps, self.admm_tol, self.admm_warm_start = tabu_steps, admm_tol, admm_warm_start
        self.svm_c, self.svm_steps, self.n_components = svm_c, svm_steps, n_components
        self.validation, self.n_neighbors = validation, n_neighbors
        self.early_stopping, self.patience = early_stopping, patience
        self.metric, self.max_samples = metric, max_samples
        self.random_state, self.n_jobs, self.verbose = random_state, n_jobs, verbose

    def _check_parameters(self, shape: tuple[int, int]) -> None:
        super()._check_parameters(shape)
        check_integer("max_iter", self.max_iter, 1)
        check_number("tol", self.tol, allow_zero=True)

    def _fit(self, run: Run) -> None:
        self._train(run, [0.0] * self.max_iter, None, settled=self.tol)
