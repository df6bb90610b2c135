"""The interface that every model shares."""

from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from hashing.evaluation.exact import exact_neighbors
from hashing.evaluation.precision import hamming_precisions
from hashing.models.run import Run, draw_seed, training_set
from hashing.rows import Collection, as_collection, is_dask
from hashing.rows.chunked import map_rows, whole_rows
from hashing.runtime.arguments import check_integer
from hashing.runtime.progress import Progress, progress_bars, silent
from hashing.runtime.threads import thread_count
from hashing.search.packing import check_bits
from hashing.training.checkpoint import Checkpoint
from hashing.training.coder import Coder
from hashing.training.passes import sample_rows
from hashing.training.validation import DATABASE_ROWS, neighbors_in_sample

if TYPE_CHECKING:
    from typing_extensions import Self

MAX_BITS = 1024
MAX_SAMPLES = 100_000
_SCORE_QUERIES = 1000


class HashingModel(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """A linear encoder h(x) = step(Wx + w) with a linear decoder f(z) = Cz + c.

    Parameters
    ----------
    n_bits : code length, from 1 to 1024.
    metric : "euclidean", or "cosine", which scales every vector to unit length first.
    max_samples : train on a uniform sample of at most this many rows; None streams them all.
    random_state : the same seed gives the same codes, whatever `n_jobs` is.
    n_jobs : threads; None uses every core.
    verbose : show progress bars during `fit`.

    Attributes
    ----------
    n_bits_, n_samples_ : the code length, and the number of rows trained on.
    history_ : one dict for each training iteration.
    reconstruction_error_ : mean ‖x − f(h(x))‖² in training, as a share of the variance.
    """

    coder_: Coder
    n_features_in_: int
    history_: list[dict[str, Any]]
    reconstruction_error_: float

    def __init__(
        self,
        n_bits: int = 32,
        *,
        metric: str = "euclidean",
        max_samples: int | None = MAX_SAMPLES,
        random_state: Any = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.n_bits = n_bits
        self.metric = metric
        self.max_samples = max_samples
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        progress: Progress | None = None,
        checkpoint: str | Path | None = None,
    ) -> "Self":
        """Train on X (n, d): an array, memory map, sparse matrix, Collection or dask.array.

        `progress(stage, done, total)` is called as training goes. With `checkpoint`, that file is
        written after each outer iteration, and a fit that finds it resumes from it.
        """
        thread_count(self.n_jobs)
        before = dict(vars(self))
        try:
            rows = self._rows(X, reset=True)
            bars = self.verbose and progress is None
            with progress_bars() if bars else nullcontext(progress or silent) as report:
                self._fit_rows(rows, Checkpoint(checkpoint), report)
        except BaseException:  # a failed or interrupted refit leaves the earlier model whole
            self.__dict__.clear()
            self.__dict__.update(before)
            raise
        return self

    def _fit_rows(self, rows: Any, checkpoint: Checkpoint, progress: Progress) -> None:
        self._check_parameters(rows.shape)
        seed = self._seed(checkpoint)
        with training_set(rows, self.metric, self.max_samples, seed, self.n_jobs) as data:
            self._fit(Run(data, seed, self.n_jobs, checkpoint, progress))
        self.n_samples_ = data.n_rows

    def _seed(self, checkpoint: Checkpoint) -> int:
        resumes = checkpoint.seed is not None and self.random_state is None
        return draw_seed(checkpoint.seed if resumes else self.random_state)

    def _check_parameters(self, shape: tuple[int, int]) -> None:
        check_integer("n_bits", self.n_bits, 1, MAX_BITS)

    def _components(self) -> int:
        """How many principal components the encoder is trained on."""
        return max(256, 2 * (self.n_bits or 0))

    def _fit(self, run: Run) -> None:
        """Set `coder_`, `history_` and `reconstruction_error_`."""
        raise TypeError("HashingModel is only an interface; use a model such as BinaryAutoencoder")

    def encode(self, X: Any, *, progress: Progress = silent) -> Any:
        """(n, d) to (n, ceil(n_bits / 8)) uint8, packed as by np.packbits; lazy for dask."""
        rows = self._rows(X)
        if is_dask(rows):
            return map_rows(rows, self.coder_.encode, -(-self.n_bits_ // 8), np.uint8)
        return self.coder_.encode(rows, self.n_jobs, progress)

    def transform(self, X: Any) -> Any:
        """(n, d) to (n, n_bits) uint8 of 0 and 1; lazy for a dask.array."""
        codes, n_bits = self.encode(X), self.n_bits_
        if is_dask(codes):
            chunks, meta = (codes.chunks[0], (n_bits,)), np.empty((0, 0), np.uint8)
            return codes.map_blocks(np.unpackbits, 1, n_bits, chunks=chunks, meta=meta)
        return np.unpackbits(codes, axis=1, count=n_bits)

    def inverse_transform(self, X: Any) -> np.ndarray:
        """(n, n_bits) of 0 and 1 to (n, d) float64 in the units of the training data."""
        check_is_fitted(self)
        return self.coder_.decode(check_bits(X, self.n_bits_))

    def score(self, X: Any, y: Any = None) -> float:
        """Precision of Hamming search among the rows of X; higher is better.

        Up to 1,000 rows each look for their 100 nearest among the others. Beyond 20,000 rows a
        sample stands in for the others, with proportionally fewer neighbours.
        """
        rows, rng = self._rows(X), np.random.default_rng(0)
        n_given = rows.shape[0]
        if n_given < 2:
            raise ValueError(f"too few rows: a score needs at least 2, but got {n_given}")
        chosen = sample_rows(n_given, DATABASE_ROWS, rng)
        rows = as_collection(rows[chosen]) if is_dask(rows) else rows.subset(chosen)
        own = sample_rows(len(rows), _SCORE_QUERIES, rng)
        k, metric = neighbors_in_sample(100, len(rows), n_given), self.coder_.standardiser.metric
        found: Any = exact_neighbors(rows, rows.subset(own), k + 1, metric, n_jobs=self.n_jobs).ids
        others = np.argsort(found == own[:, None], axis=1, kind="stable")[:, :k]
        codes, truth = self.coder_.encode(rows, self.n_jobs), np.take_along_axis(found, others, 1)
        return float(hamming_precisions(codes, codes[own], truth, own, self.n_jobs).mean())

    def save(self, path: str | Path) -> None:
        """Write one .npz file, atomically. `hashing.load` reads it."""
        from hashing.models.saving import save

        save(self, path)

    @property
    def n_bits_(self) -> int:
        return self.coder_.n_bits

    @property
    def _n_features_out(self) -> int:
        return self.n_bits_

    def _rows(self, X: Any, *, reset: bool = False, name: str = "X") -> Any:
        """X as a Collection or a dask.array, with its width and column names checked."""
        if not reset:
            check_is_fitted(self)
        if is_dask(X):
            return validate_data(self, whole_rows(X), reset=reset, skip_check_array=True)
        if isinstance(X, Collection):
            if not reset:
                return as_collection(X, width=self.n_features_in_)
            self.__dict__.pop("feature_names_in_", None)
            self.n_features_in_ = X.shape[1]
            return X
        options = {"accept_sparse": "csr", "ensure_all_finite": False, "ensure_min_samples": 0}
        X = np.asarray(X) if isinstance(X, np.matrix) else X
        return as_collection(validate_data(self, X, reset=reset, **options), name)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coder_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = []
        return tags
