"""Validation against the whole collection, whose rows are streamed and never held."""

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


class Survey:
    """Queries in the user's units, and their true neighbours among the rows of `collection`.

    `own` is each query's own row, which never counts as a result, or −1.
    """

    def __init__(
        self,
        collection: TrainingSet,
        queries: np.ndarray,
        own: np.ndarray,
        n_neighbors: int,
        n_jobs: int | None,
    ) -> None:
        self.collection, self._queries, self._own, self._n_jobs = collection, queries, own, n_jobs
        k = neighbors_in_sample(n_neighbors, collection.n_rows, collection.n_given)
        every_row, asked = np.arange(collection.n_rows), collection.standardiser.apply(queries)
        self._truth = true_neighbors(collection, every_row, asked, own, k, n_jobs)

    def precisions(self, standardiser: Standardiser, encoder: Encoder) -> Precisions:
        encode = partial(_codes, standardiser, encoder)
        codes = gather(self.collection.blocks, ROWS, np.arange(self.collection.n_rows), encode)
        against = partial(
            hamming_precisions, codes, encode(self._queries), own=self._own, n_jobs=self._n_jobs
        )
        return Precisions(at_k=against(self._truth), of_nearest=against(self._truth[:, :_NEAREST]))
