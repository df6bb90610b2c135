"""The meta-estimator that tunes another model's encoder for neighbours."""

from copy import copy
from typing import Any

from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from hashing.models.autoencoder import BinaryAutoencoder
from hashing.models.base import HashingModel
from hashing.models.run import Run, random_stream, training_set
from hashing.runtime.arguments import check_integer, check_number
from hashing.runtime.progress import Progress
from hashing.training.checkpoint import Checkpoint
from hashing.training.coder import fit_coder
from hashing.training.refinement import RefinementOptions, refine


class NeighborRefiner(HashingModel):
    """Fits a base model, then tunes its linear encoder to find the training rows' own neighbours.

    It needs no labels, and encoding and search cost the same as before. Rows held out of the loss
    choose the result, which is the base model itself unless a tuned encoder is clearly better.

    Parameters
    ----------
    base_model : any of our models; None is ``BinaryAutoencoder()``. The number of bits, the metric
        and `max_samples` are its own. It is cloned, and takes this model's seed and `n_jobs`
        where it has none.
    n_neighbors : the size of the neighbourhood that searches should find, among all rows of X.
    n_steps : Adam steps; None is 1,500, or fewer on under 6,000 rows.
    n_anchors : at most this many rows have their neighbours found.
    learning_rate : the peak of the schedule.
    prefit : start from `base_model` as it is fitted, without training it again.
    random_state, n_jobs, verbose : as in `HashingModel`.

    Attributes
    ----------
    base_model_ : the fitted base model.
    history_ : the step, loss, validation precision and time at each check; the first is the base.
    best_iteration_ : the entry of `history_` that was returned.
    """

    def __init__(
        self,
        base_model: HashingModel | None = None,
        *,
        n_neighbors: int = 100,
        n_steps: int | None = None,
        n_anchors: int = 20_000,
        learning_rate: float = 0.15,
        prefit: bool = False,
        random_state: Any = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.base_model, self.prefit = base_model, prefit
        self.n_neighbors, self.n_steps, self.n_anchors = n_neighbors, n_steps, n_anchors
        self.learning_rate = learning_rate
        self.random_state, self.n_jobs, self.verbose = random_state, n_jobs, verbose

    @property
    def n_bits(self) -> int:  # type: ignore[override]
        """The base model's."""
        return (self.base_model or BinaryAutoencoder()).n_bits

    def _fresh_base(self, shape: tuple[int, int], seed: int) -> HashingModel:
        base = BinaryAutoencoder() if self.base_model is None else self.base_model
        if not isinstance(base, HashingModel) or isinstance(base, NeighborRefiner):
            raise ValueError(f"base_model must be an unrefined hashing model, not {base!r}")
        if self.prefit:
            check_is_fitted(base)
            if base.n_features_in_ != shape[1]:
                raise ValueError(
                    f"X has {shape[1]} features, but base_model was fitted on {base.n_features_in_}"
                )
            return copy(base)
        base = clone(base)
        base.random_state = seed if base.random_state is None else base.random_state
        base.n_jobs = self.n_jobs if base.n_jobs is None else base.n_jobs
        base._check_parameters(shape)
        return base

    def _fit_rows(self, rows: Any, checkpoint: Checkpoint, progress: Progress) -> None:
        options = RefinementOptions(
            check_integer("n_neighbors", self.n_neighbors, 1),
            None if self.n_steps is None else check_integer("n_steps", self.n_steps, 1),
            check_integer("n_anchors", self.n_anchors, 2),
            check_number("learning_rate", self.learning_rate),
        )
        # Without a seed of its own it follows the base model's, so that one seed is enough.
        inherits = self.random_state is None and isinstance(self.base_model, HashingModel)
        seed = (self.base_model if inherits and self.base_model else self)._seed(checkpoint)
        base = self._fresh_base(rows.shape, seed)
        base_seed, n_jobs = (
            base._seed(checkpoint),
            base.n_jobs if self.n_jobs is None else self.n_jobs,
        )
        with training_set(rows, base.metric, base.max_samples, base_seed, n_jobs) as data:
            run = Run(data, base_seed, n_jobs, checkpoint, progress)
            if not self.prefit:
                base._fit(run)
                base.n_features_in_, base.n_samples_ = rows.shape[1], data.n_rows
            features, rng = run.features(base._components()), random_stream(seed, "refinement")
            result = refine(features, base.coder_, options, rng, n_jobs, progress)
            if result.encoder is None:
                self.coder_, self.reconstruction_error_ = base.coder_, base.reconstruction_error_
            else:
                self.coder_, self.reconstruction_error_ = fit_coder(
                    data, features.lift(result.encoder)
                )
        self.base_model_, self.n_samples_ = base, data.n_rows
        self.history_, self.best_iteration_ = result.history, result.best_iteration
