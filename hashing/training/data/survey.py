"""Validation against the whole collection, whose rows are streamed and never held."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from hashing.codec import Encoder
from hashing.rows import Standardiser
from hashing.search.hamming.precision import hamming_precisions
from hashing.training.data.blocks import ROWS, gather
from hashing.training.data.training_set import TrainingSet
from hashing.training.data.true_neighbors import true_neighbors
from hashing.training.data.validation import neighbors_in_sample

_ROW_LIMITS = (100_000, 1_000_000)
_MOST_VALUES = 2**29
_NEAREST = 10


class Precisions(NamedTuple):
    """Each has one for every query."""

    at_k: np.ndarray
    of_nearest: np.ndarray


def surveyed_rows(width: int, n_bits: int) -> int:
    """The most rows to stream for each check. A uniform sample stands in for any more."""
    return int(np.clip(_MOST_VALUES // max(width, n_bits), *_ROW_LIMITS))


def _codes(standardiser: Standardiser, encoder: Encoder, given: np.ndarray) -> np.ndarray:
    return np.packbits(encoder.bits(standardiser.apply(given)), axis=1)


@dataclass(frozen=True)
class Survey:
    """Queries in the user's units, and their true neighbours among the rows of `collection`.

    `own` is each query's own row, which never counts as a result, or −1.
    """

    collection: TrainingSet
    queries: np.ndarray
    own: np.ndarray
    truth: np.ndarray
    n_jobs: int | None

    @classmethod
    def of(
        cls,
        collection: TrainingSet,
        queries: np.ndarray,
        own: np.ndarray,
        n_neighbors: int,
        n_jobs: int | None,
    ) -> "Survey":
        k = neighbors_in_sample(n_neighbors, collection.n_rows, collection.n_given)
        every_row, asked = np.arange(collection.n_rows), collection.standardiser.apply(queries)
        truth = true_neighbors(collection, every_row, asked, own, k, n_jobs)
        return cls(collection, queries, own, truth, n_jobs)

    def precisions(self, standardiser: Standardiser, encoder: Encoder) -> Precisions:
        encode: Callable[[np.ndarray], np.ndarray] = partial(_codes, standardiser, encoder)
        codes = gather(self.collection.blocks, ROWS, np.arange(self.collection.n_rows), encode)
        asked = encode(self.queries)
        return Precisions(
            *(
                hamming_precisions(codes, asked, truth, self.own, self.n_jobs)
                for truth in (self.truth, self.truth[:, :_NEAREST])
            )
        )
