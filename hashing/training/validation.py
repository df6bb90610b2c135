"""Validation precision: how many true neighbours the codes find, on a bounded sample."""

from dataclasses import dataclass

import numpy as np

from hashing.codec import Affine, Codec
from hashing.rows import Collection, Rows
from hashing.rows.chunked import take_rows
from hashing.search.euclidean import nearest_rows
from hashing.search.exact import nearest_with_ties
from hashing.search.precision import hamming_precisions
from hashing.training.features import Features
from hashing.training.sampling import sample_rows

DATABASE_ROWS = 20_000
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

    @classmethod
    def within(
        cls, database: np.ndarray, own: np.ndarray, k: int, n_jobs: int | None
    ) -> "Validation":
        """With the rows `own` of the database as queries."""
        queries = database[own]
        return cls(database, queries, own, nearest_rows(database, queries, k, own, n_jobs), n_jobs)

    def precisions(self, encoder: Affine) -> np.ndarray:
        """One for each query."""
        return self.precisions_of_bits(encoder.bits(self.database), encoder.bits(self.queries))

    def precisions_of_bits(self, database: np.ndarray, queries: np.ndarray) -> np.ndarray:
        codes, asked = (np.packbits(bits, axis=1) for bits in (database, queries))
        return hamming_precisions(codes, asked, self.truth, self.own, self.n_jobs)


def sample_validation(
    features: Features,
    queries: int | Collection,
    n_neighbors: int,
    rng: np.random.Generator,
    n_jobs: int | None,
) -> Validation:
    """Against a sample of the training rows, query so many of them, or the user's own vectors."""
    database = features.of_training_rows(sample_rows(features.data.n_rows, DATABASE_ROWS, rng))
    k = neighbors_in_sample(n_neighbors, len(database), features.data.n_given)
    if not isinstance(queries, Collection):
        return Validation.within(database, sample_rows(len(database), queries, rng), k, n_jobs)
    given = np.vstack([features.of_new_rows(queries.read(block)) for block in queries.blocks()])
    own = np.full(len(given), -1)
    return Validation(database, given, own, nearest_rows(database, given, k, own, n_jobs), n_jobs)


def precision_among(given: Rows, codec: Codec, n_jobs: int | None) -> float:
    """Of Hamming search by some rows for their true neighbours among the others."""
    if len(given) < 2:
        raise ValueError(f"too few rows: a score needs at least 2, but got {len(given)}")
    rng = np.random.default_rng(0)
    rows = take_rows(given, sample_rows(len(given), DATABASE_ROWS, rng))
    own = sample_rows(len(rows), _SCORE_QUERIES, rng)
    k = neighbors_in_sample(_SCORE_NEIGHBORS, len(rows), len(given))
    nearest = nearest_with_ties(rows, rows.subset(own), k + 1, codec.metric, n_jobs)
    truth = [found.ids[found.ids != row][:k] for found, row in zip(nearest, own, strict=True)]
    codes = codec.encode(rows, n_jobs)
    return float(hamming_precisions(codes, codes[own], np.array(truth), own, n_jobs).mean())
