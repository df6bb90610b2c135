"""Binary factor analysis: the autoencoder's loop with μ = 0."""

import numpy as np
from numpy.typing import ArrayLike

from hashing.models.autoencoder import BinaryAutoencoder, MacModel
from hashing.models.docstrings import shares_entries
from hashing.rows import Vectors
from hashing.runtime.arguments import check_integer, check_number
from hashing.training.autoencoder.checkpoint import Settings
from hashing.training.autoencoder.run import Stopping, codes_settle
from hashing.training.completion import fit_codec
from hashing.training.data.features import component_count
from hashing.training.data.sampling import RandomState
from hashing.training.data.training_set import MAX_SAMPLES
from hashing.training.job import TrainingJob
from hashing.training.projections import ITQ_ITERATIONS


@shares_entries(BinaryAutoencoder)
class BinaryFactorAnalysis(MacModel):
    """Minimises Σ ‖x − f(z)‖² over the decoder and free codes z, and fits the encoder to them.

    Its free codes reconstruct far better than any linear encoder's, which makes it the model for
    ``BinaryIndex(model, ranking="decoder")``.

    Parameters
    ----------
    n_bits : shared
    max_iter : int or None
        The most iterations to run. None is 40 up to 64 bits. Longer codes need fewer, down to 4
        from 384 bits, and then ITQ's start gets no more than that either.
    tol : float, default 0.002
        Stop once an iteration changes at most this share of the bits.
    init : str or array-like of shape (n, n_bits), default "itq"
    z_step : {"admm", "anneal", "groups", "exact"}, default "anneal"
    group_size, tabu_steps, admm_tol, admm_warm_start, svm_c : shared
    svm_steps : int, default 3
    n_components : int or None
        Principal components to train on; None is max(256, 2·n_bits).
    validation, n_neighbors : shared
    early_stopping : bool, default False
    patience : int or None
        Stop after this many iterations without a new best validation precision.
    metric, max_samples, random_state, n_jobs, verbose : shared

    Attributes
    ----------
    codec_, n_bits_, n_features_in_, n_samples_, reconstruction_error_ : shared
    history_, n_iter_, best_iteration_ : shared

    Notes
    -----
    The paper's form is ``z_step="admm", max_iter=100``, and a checkpoint begun with those as
    defaults resumes with them. For Hamming ranking, turn `early_stopping` on or use another model.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from hashing import BinaryFactorAnalysis, BinaryIndex
    >>> X = load_digits().data
    >>> model = BinaryFactorAnalysis(n_bits=32, random_state=0).fit(X)
    >>> index = BinaryIndex(model, ranking="decoder", residual_weight=0.5).add(X)
    >>> index.search(X[0], k=2, rerank=X)[1].tolist()
    [[0, 877]]
    """

    def __init__(
        self,
        n_bits: int = 32,
        *,
        max_iter: int | None = None,
        tol: float = 2e-3,
        init: str | ArrayLike = "itq",
        z_step: str = "anneal",
        group_size: int = 8,
        tabu_steps: int = 0,
        admm_tol: float = 1e-2,
        admm_warm_start: bool = True,
        svm_c: float = 1.0,
        svm_steps: int = 3,
        n_components: int | None = None,
        validation: int | Vectors | None = 2000,
        n_neighbors: int = 100,
        early_stopping: bool = False,
        patience: int | None = None,
        metric: str = "euclidean",
        max_samples: int | None = MAX_SAMPLES,
        random_state: RandomState = None,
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

    def check_parameters(self, shape: tuple[int, ...]) -> None:
        super().check_parameters(shape)
        if self.max_iter is not None:
            check_integer("max_iter", self.max_iter, 1)
        check_number("tol", self.tol, allow_zero=True)

    def train(self, job: TrainingJob) -> None:
        readings = [self._settings(), _with_earlier_defaults(self._settings())]
        settings = job.checkpoint.claim(type(self).__name__, readings, job.seed, job.data)
        max_iter, itq_iterations = settings["max_iter"], ITQ_ITERATIONS
        if max_iter is None:
            max_iter = int(np.clip(round(40 * (64 / self.n_bits) ** 1.3), 4, 40))
            itq_iterations = ITQ_ITERATIONS if self.n_bits <= 64 else max_iter
        settled = codes_settle(self.tol * job.data.n_rows * self.n_bits)
        stopping = Stopping(settled, self.early_stopping, self.patience)
        features = job.features(component_count(self.n_bits, self.n_components))
        result = self._run_mac(job, [0.0] * max_iter, stopping, settings, features, itq_iterations)
        self._adopt(job, *fit_codec(job.data, result.encoder, result.codes))


def _with_earlier_defaults(settings: Settings) -> Settings:
    """What the same call meant in release 0.1, whose checkpoints must still resume."""
    z_step = "admm" if settings["z_step"] == "anneal" else settings["z_step"]
    return {**settings, "z_step": z_step, "max_iter": settings["max_iter"] or 100}
