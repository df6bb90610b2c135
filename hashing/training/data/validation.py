"""Validation precision: how many true neighbours the codes find, on a bounded sample."""

from dataclasses import dataclass

import numpy as np

from hashing.codec import Affine, Codec
from hashing.rows import Collection, Metric, Rows
from hashing.rows.chunked import blank_rows, take_rows
from hashing.runtime.spans import spans
from hashing.search.exact.euclidean import nearest_rows
from hashing.search.exact.nearest import nearest_k
from hashing.search.hamming.precision import hamming_precisions
from hashing.training.data.features import Features
from hashing.training.data.sampling import sample_rows
from hashing.training.data.true_neighbors import true_neighbors

DATABASE_ROWS = 20_000
_ALL_VARIANCE = 0.9999
_QUERY_VALUES = 2**23  # held at once
_FEWEST_NEIGHBORS = 10
_SCORE_QUERIES = 1000
_SCORE_NEIGHBORS = 100


def neighbors_in_sample(n_neighbors: int, n_sampled: int, n_given: int) -> int:
    """How many rows of a sample cover the same region as `n_neighbors` rows of the whole."""
    scaled = max(round(n_neighbors * n_sampled / n_given), min(n_neighbors, _FEWEST_NEIGHBORS))
    return max(1, min(scaled, n_sampled // 4))


@dataclass(frozen=True)
class Validation:
    """Queries, a database, and each query's true neighbours in it.

    `own` is each query's own row in the database, which never counts as a result, or −1.
    """

    database: np.ndarray
    queries: np.ndarray
    own: np.ndarray
    truth: np.ndarray
    n_jobs: int | None

    def precisions(self, encoder: Affine) -> np.ndarray:
        """One for each query."""
        codes, asked = (np.packbits(encoder.bits(x), axis=1) for x in (self.database, self.queries))
        return hamming_precisions(codes, asked, self.truth, self.own, self.n_jobs)


def sample_validation(
    features: Features,
    queries: int | Collection,
    n_neighbors: int,
    rng: np.random.Generator,
    n_jobs: int | None,
) -> Validation:
    """Against a sample of the training rows, query so many of them, or the user's own vectors."""
    data = features.data
    rows = sample_rows(data.n_rows, DATABASE_ROWS, rng)
    k = neighbors_in_sample(n_neighbors, len(rows), data.n_given)
    if isinstance(queries, Collection):
        usable = without_blanks(queries, data.standardiser.metric, "validation")
        own = np.full(len(usable), -1)
    else:
        usable, own = None, sample_rows(len(rows), queries, rng)
    database, projected, truth = features.of_training_rows(rows), [], []
    for group in spans(len(own), _QUERY_VALUES // data.width):
        if usable is None:
            asked = data.standardised(rows[own[group]])
        else:
            asked = data.standardiser.read(usable, group)
        projected.append(asked @ features.basis)
        if features.variances.sum() > _ALL_VARIANCE:
            truth.append(nearest_rows(database, projected[-1], k, own[group], n_jobs))
        else:
            truth.append(true_neighbors(data, rows, asked, own[group], k, n_jobs))
    return Validation(database, np.vstack(projected), own, np.vstack(truth), n_jobs)


def without_blanks(rows: Collection, metric: Metric, name: str) -> Collection:
    """No row is nearer to a blank one than any other."""
    blanks = blank_rows(rows, metric)
    if len(blanks) == len(rows):
        raise ValueError(f"every row of {name} is zero, and has no neighbours by cosine")
    return rows.subset(np.delete(np.arange(len(rows)), blanks)) if len(blanks) else rows


def precision_among(given: Rows, codec: Codec, n_jobs: int | None) -> float:
    """Of Hamming search by some rows for their true neighbours among the others."""
    if len(given) < 2:
        raise ValueError(f"too few rows: a score needs at least 2, but got {len(given)}")
    rng = np.random.default_rng(0)
    rows = take_rows(given, sample_rows(len(given), DATABASE_ROWS, rng))
    if len(rows := without_blanks(rows, codec.metric, "X")) < 2:
        raise ValueError("too few rows: a score needs at least 2 that are not zero")
    own = sample_rows(len(rows), _SCORE_QUERIES, rng)
    k = neighbors_in_sample(_SCORE_NEIGHBORS, len(rows), len(given))
    _, nearest = nearest_k(rows, rows.subset(own), k + 1, codec.metric, n_jobs)
    truth = [found[found != row][:k] for found, row in zip(nearest, own, strict=True)]
    codes = codec.encode(rows, n_jobs)
    return float(hamming_precisions(codes, codes[own], np.array(truth), own, n_jobs).mean())
