"""How to find a given share of some rows' neighbours quickly: by an index, or exactly."""

import math
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from sklearn.neighbors import NearestNeighbors

from hashing.index import BinaryIndex, build_index
from hashing.index.growth.recipe import MOST_DIMENSIONS
from hashing.rows import as_collection, as_metric
from hashing.runtime.spans import spans
from hashing.runtime.threads import thread_count
from hashing.search.exact.nearest import nearest_k
from hashing.search.topk import Neighbors, stack

Matrix: TypeAlias = np.ndarray | sparse.csr_matrix | sparse.csr_array

_FEWEST_ROWS = 20_000  # below this an exact search takes no longer than a build
_TREE_WIDTH = 6  # up to here a k-d tree is quicker than an index
_WIDE, _LONG_BYTES, _SHORT_BYTES = 64, 80, 16  # a long code is the quicker to train
_FEWEST_PROBES = 8  # they cost little beside the build, and new queries may need them
_SAMPLE = 1000  # rows; the recall that they show is then right to about 0.003
_RERANK_COST = 32  # of one row, in rows of an exact search
_QUERIES = 2**13  # in one exact search


class Tuned(NamedTuple):
    binary_index: BinaryIndex
    n_probe: int
    shortlist: int
    recall: float


def _suits_scikit_learn(rows: Matrix, metric: str) -> bool:
    """Our searches would make sparse rows dense, and have no tree."""
    suits_tree = metric == "euclidean" and rows.shape[1] <= _TREE_WIDTH
    return sparse.issparse(rows) or suits_tree


def exact_search(
    rows: Matrix, queries: Matrix, k: int, metric: str, n_jobs: int | None
) -> Neighbors:
    """Distances as an index gives them, and row numbers."""
    if _suits_scikit_learn(rows, metric):
        is_dense = not sparse.issparse(rows)
        if is_dense and not isinstance(queries, np.ndarray):
            queries = queries.toarray()
        algorithm = "kd_tree" if is_dense else "brute"
        search = NearestNeighbors(algorithm=algorithm, metric=metric, n_jobs=thread_count(n_jobs))
        distances, found = search.fit(rows.astype(float)).kneighbors(queries.astype(float), k)
        return np.square(distances) if metric == "euclidean" else distances, found
    base, asked = as_collection(rows), as_collection(queries)
    parts = map(asked.window, spans(len(asked), _QUERIES))
    return stack([nearest_k(base, part, k, as_metric(metric), n_jobs) for part in parts])


def tuned_index(
    rows: Matrix, k: int, metric: str, recall: float, seed: int, n_jobs: int | None
) -> Tuned | None:
    """For each row's k nearest, itself among them. None where an exact search is the better."""
    (n_rows, width), k = rows.shape, max(k, 2)
    shortlist, longest = k + k // 2 + 4, n_rows // _RERANK_COST
    is_worthwhile = n_rows >= _FEWEST_ROWS and shortlist <= longest and recall < 1
    if not is_worthwhile or width > MOST_DIMENSIONS or _suits_scikit_learn(rows, metric):
        return None
    n_bytes = _LONG_BYTES if width >= _WIDE else _SHORT_BYTES
    index = build_index(rows, n_bytes, metric, random_state=seed, n_jobs=n_jobs, adapt=False)
    sample = rows[np.random.default_rng(seed).choice(n_rows, _SAMPLE, replace=False)]
    cutoffs = exact_search(rows, sample, k, metric, n_jobs)[0][:, -1:] * (1 + 1e-9)

    def measured(n_probe: int | None) -> float:
        distances = index.search(sample, k, n_probe=n_probe, rerank=rows, shortlist=shortlist)[0]
        return float((distances[:, 1:] <= cutoffs).mean())  # by distance, so ties count

    while measured(None) < 1 - (1 - recall) / 3:  # the other misses are left to the probing
        if (shortlist := math.ceil(1.5 * shortlist)) > longest:
            return None
    n_probe = _FEWEST_PROBES
    while (found := measured(n_probe)) < recall and n_probe < (index.n_cells or 0):
        n_probe = math.ceil(1.3 * n_probe)
    return Tuned(index, n_probe, shortlist, found)
