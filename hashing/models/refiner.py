"""The meta-estimator that tunes another model's encoder for neighbours."""

import warnings
from collections.abc import Sequence
from copy import copy
from pathlib import Path
from typing import TYPE_CHECKING

from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.utils.validation import check_is_fitted

from hashing.models.autoencoder import BinaryAutoencoder
from hashing.models.base import HashingModel
from hashing.models.docstrings import shares_entries
from hashing.rows import Collection, Rows, Schema, Vectors, as_collection, as_metric
from hashing.rows.names import column_names
from hashing.runtime.arguments import check_integer, check_number
from hashing.runtime.progress import Progress
from hashing.training.autoencoder.checkpoint import Checkpoint
from hashing.training.completion import fit_codec
from hashing.training.data.features import component_count
from hashing.training.data.sampling import RandomState, random_stream
from hashing.training.data.survey import surveyed_rows
from hashing.training.data.training_set import wider_set
from hashing.training.data.validation import without_blanks
from hashing.training.job import TrainingJob
from hashing.training.refinement.network import check_layer_sizes
from hashing.training.refinement.run import FEWEST_HELD_QUERIES, RefinementOptions, refine

if TYPE_CHECKING:
    from typing_extensions import Self


@shares_entries(HashingModel)
class NeighborRefiner(HashingModel):
    """Fits a base model, then tunes its encoder to find the collection's own neighbours.

    It needs no labels, and search costs the same as before. Rows or queries held out of the loss
    choose the result. That is the base model itself, unless a tuned encoder is clearly better.

    Parameters
    ----------
    base_model : HashingModel or None
        None is ``BinaryAutoencoder()``. The number of bits, the metric and `max_samples` are its
        own. It is cloned, and takes this model's seed and `n_jobs` where it has none.
    hidden_layer_sizes : sequence of int, default ()
        The units of each hidden layer, such as ``(512,)``, which is added to the linear encoder.
        It finds more neighbours, and takes longer to train and to encode.
    n_neighbors : int, default 100
        The size of the neighbourhood that searches should find, among all rows of X.
    n_steps : int or None
        Adam steps; None is 1,500, or 1,000 with hidden layers, or fewer on a few thousand rows.
    n_anchors : int or None
        At most this many rows, and `max_samples`, have their neighbours found. None is 20,000,
        or 100,000 with hidden layers.
    learning_rate : float, default 0.15
        The peak of the schedule.
    prefit : bool, default False
        Start from `base_model` as it is fitted, without training it again. A `FrozenEstimator`
        around the base means the same.
    random_state, n_jobs, verbose : shared

    Attributes
    ----------
    codec_, n_bits_, n_features_in_, n_samples_, reconstruction_error_ : shared
    base_model_ : HashingModel
        The fitted base model.
    history_ : list of dict
        The step, loss, validation precision and time at each check; the first is the base.
    best_iteration_ : int
        The entry of `history_` that was returned.

    Notes
    -----
    An *anchor* is a row whose true neighbours are found for the loss, among up to 100,000 rows of X
    whatever `max_samples` is. The loss uses at least 50 neighbours, or 1% of a small set, since
    fewer overfit. Hidden layers see the first max(128, 2·n_bits) principal components.

    Of the `queries` given to `fit`, from 30 to 1,000 validate, and fewer get a warning. Up to
    20,000 others are anchors: 500 make up half of each batch's anchors, and more up to three
    quarters.

    Up to 1,000 held-out rows or queries score the encoder eight times, or four with hidden layers.
    They search 100,000 to a million rows of the collection, with the number of neighbours scaled to
    match but not below 10. The best encoder must beat the base by 1.5 standard errors. With
    `queries`, or over 128 bits, it must also find as many of the 10 nearest.

    Codes over 128 bits often gain nothing, so the fit ends after a trial of 90 steps unless that
    gains 2%. Setting `n_steps` skips the trial. With fewer than 8 rows nothing is refined.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from hashing import ITQ, NeighborRefiner
    >>> X = load_digits().data
    >>> model = NeighborRefiner(ITQ(n_bits=16), random_state=0).fit(X)
    >>> model.score(X) > model.base_model_.score(X)
    True
    """

    hidden_layer_sizes: Sequence[int] = ()  # for pickles from before there were any

    def __init__(
        self,
        base_model: HashingModel | None = None,
        *,
        hidden_layer_sizes: Sequence[int] = (),
        n_neighbors: int = 100,
        n_steps: int | None = None,
        n_anchors: int | None = None,
        learning_rate: float = 0.15,
        prefit: bool = False,
        random_state: RandomState = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.base_model, self.prefit = base_model, prefit
        self.n_neighbors, self.n_steps, self.n_anchors = n_neighbors, n_steps, n_anchors
        self.learning_rate, self.hidden_layer_sizes = learning_rate, hidden_layer_sizes
        self.random_state, self.n_jobs, self.verbose = random_state, n_jobs, verbose

    @property
    def n_bits(self) -> int:  # type: ignore[override]
        """The base model's."""
        return (self.base_model or BinaryAutoencoder()).n_bits

    def fit(
        self,
        X: Vectors,
        y: object = None,
        *,
        queries: Vectors | None = None,
        progress: Progress | None = None,
        checkpoint: str | Path | None = None,
    ) -> "Self":
        """Train the base model, unless it is `prefit`, and tune its encoder.

        Parameters
        ----------
        X : array-like, memory map, sparse matrix, Collection or dask.array of shape (n, d)
        y : ignored
        queries : array-like of shape (m, d), optional
            A sample of real queries, if they differ from the rows of X. A third of them choose
            the result, and the others are trained on.
        progress : callable, optional
            Called as ``progress(stage, done, total)`` as training goes.
        checkpoint : path, optional
            For the base model's fit.
        """
        with self._fitting(X, progress) as (rows, report):
            options, resumed = self._options(), Checkpoint(checkpoint)
            base, is_fitted = self._fresh_base(rows.shape), self._unwrapped()[1]
            schema = Schema(rows.shape[1], column_names(X))
            asked = None if queries is None else _checked_queries(queries, schema, base.metric)
            if is_fitted:
                base.codec_.schema.check_names(X, "X")
            # Either model's seed is enough for both.
            own_seed = self.random_state is not None
            seed = resumed.seed_for(self.random_state if own_seed else base.random_state)
            if not is_fitted:
                base.random_state = seed if base.random_state is None else base.random_state
                base.n_jobs = self.n_jobs if base.n_jobs is None else base.n_jobs
            base_seed = resumed.seed_for(base.random_state)
            n_jobs = base.n_jobs if self.n_jobs is None else self.n_jobs
            with base._job(rows, column_names(X), base_seed, n_jobs, resumed, report) as job:
                if not is_fitted:
                    base.train(job)
                self._refine(job, rows, asked, base, options, seed)
                job.warn_of_faults(
                    self.codec_, "a fitted base" if is_fitted else type(base).__name__
                )
        return self

    def __sklearn_clone__(self) -> "Self":
        """A `prefit` base is a given, not a parameter to start afresh."""
        cloned = super().__sklearn_clone__()
        if self.prefit:
            cloned.base_model = copy(self.base_model)
        return cloned

    def _unwrapped(self) -> tuple[object, bool]:
        """The base model, and whether to take it as it is fitted."""
        if isinstance(self.base_model, FrozenEstimator):
            return self.base_model.estimator, True
        return BinaryAutoencoder() if self.base_model is None else self.base_model, self.prefit

    def _options(self) -> RefinementOptions:
        return RefinementOptions(
            check_integer("n_neighbors", self.n_neighbors, 1),
            None if self.n_steps is None else check_integer("n_steps", self.n_steps, 1),
            None if self.n_anchors is None else check_integer("n_anchors", self.n_anchors, 2),
            check_number("learning_rate", self.learning_rate),
            check_layer_sizes(self.hidden_layer_sizes),
        )

    def _fresh_base(self, shape: tuple[int, ...]) -> HashingModel:
        base, is_fitted = self._unwrapped()
        if not isinstance(base, HashingModel) or isinstance(base, NeighborRefiner):
            raise ValueError(f"base_model must be an unrefined hashing model, not {base!r}")
        if not is_fitted:
            base.check_parameters(shape)
            return clone(base)
        check_is_fitted(base)
        if base.n_features_in_ != shape[1]:
            raise ValueError(
                f"X has {shape[1]} features, but base_model was fitted on {base.n_features_in_}"
            )
        return copy(base)

    def _refine(
        self,
        job: TrainingJob,
        rows: Rows,
        queries: Collection | None,
        base: HashingModel,
        options: RefinementOptions,
        seed: int,
    ) -> None:
        features = job.features(component_count(base.n_bits, getattr(base, "n_components", None)))
        rng, most = random_stream(seed, "refinement"), surveyed_rows(job.data.width, base.n_bits_)
        with wider_set(rows, job.data, most, rng, job.n_jobs) as collection:
            encoder, self.history_, self.best_iteration_ = refine(
                features, collection, queries, base.codec_, options, rng, job.n_jobs, job.progress
            )
        self.base_model_ = base
        if encoder is None:
            self._adopt(job, base.codec_, base.reconstruction_error_)
            start, asked_more = f"the base {type(base).__name__}", bool(options.hidden_layer_sizes)
            job.warn_of_kept_start(
                "refinement", start, base.n_bits_, asked_more or queries is not None
            )
        else:
            self._adopt(job, *fit_codec(job.data, encoder))


def _checked_queries(queries: Vectors, schema: Schema, metric: str) -> Collection:
    schema.check_names(queries, "queries")
    rows = as_collection(queries, "queries", schema.width)
    if len(rows) == 0:
        raise ValueError("queries has no rows")
    rows.check_finite()
    rows = without_blanks(rows, as_metric(metric), "queries")
    if len(rows) < FEWEST_HELD_QUERIES:
        warnings.warn(
            f"{len(rows)} queries are too few to train on, or to choose the result well; "
            "give a few hundred or more",
            stacklevel=3,
        )
    return rows
