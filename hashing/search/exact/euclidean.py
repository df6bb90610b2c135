"""Euclidean neighbours among float32 rows in memory, as training needs them."""

import numpy as np

from hashing.runtime.jit import frozen, kernel
from hashing.runtime.simd import FLOAT_LANES, any_less, load, splat
from hashing.runtime.spans import spans
from hashing.runtime.threads import serial_blas, thread_map
from hashing.search.topk import Neighbors, new_heaps, replace_worst, sort_heaps, stack

_QUERY_BLOCK = 256
_DATABASE_BLOCK = 1024


@kernel
def _offer(
    products: np.ndarray,
    norms: np.ndarray,
    start: int,
    own: np.ndarray,
    distances: np.ndarray,
    ids: np.ndarray,
) -> None:
    width = products.shape[1]
    for query in range(len(products)):
        for first in range(0, width, FLOAT_LANES):
            if first + FLOAT_LANES <= width:
                scores = load(products, query * width + first) + load(norms, first)
                if not any_less(scores, splat(distances[query, 0])):
                    continue
            for j in range(first, min(first + FLOAT_LANES, width)):
                score = products[query, j] + norms[j]
                if score < distances[query, 0] and start + j != own[query]:
                    replace_worst(distances, ids, query, score, start + j)


def offer_rows(
    rows: np.ndarray, start: int, queries: np.ndarray, own: np.ndarray, heaps: Neighbors
) -> None:
    """Offer a few rows, whose ids count from `start`, to heaps of scores."""
    norms, doubled = np.einsum("ij,ij->i", rows, rows), -2 * rows
    for group in spans(len(queries), 2 * _QUERY_BLOCK):
        products, skipped = queries[group] @ doubled.T, frozen(own[group], np.int64)
        _offer(products, norms, start, skipped, heaps[0][group], heaps[1][group])


def nearest_rows(
    database: np.ndarray, queries: np.ndarray, k: int, own: np.ndarray, n_jobs: int | None
) -> np.ndarray:
    """(m, k) ids, nearest first, leaving out each query's `own` row. Rows must be centred."""
    return nearest_with_scores(database, queries, k, own, n_jobs)[1]


def nearest_with_scores(
    database: np.ndarray, queries: np.ndarray, k: int, own: np.ndarray, n_jobs: int | None
) -> Neighbors:
    """The same after their scores, which are squared distances less a constant for each query."""
    norms = np.einsum("ij,ij->i", database, database)
    # Rows sorted by class would keep replacing the heap, so blocks are visited out of order.
    blocks = spans(len(database), _DATABASE_BLOCK)
    order = np.random.default_rng(0).permutation(len(blocks))

    def search(group: slice) -> Neighbors:
        heaps = new_heaps(group.stop - group.start, k, np.float32)
        doubled, skipped = -2 * queries[group], frozen(own[group], np.int64)
        for rows in (blocks[number] for number in order):
            _offer(doubled @ database[rows].T, norms[rows], rows.start, skipped, *heaps)
        sort_heaps(*heaps)
        return heaps

    with serial_blas():
        return stack(thread_map(search, spans(len(queries), _QUERY_BLOCK), n_jobs))
