"""Exact nearest neighbours, in one pass over the database.

A float32 matrix product rules out most pairs. The rest are measured directly in float64, so
the order is exact and duplicate rows tie exactly.
"""

from functools import partial
from typing import Any

import numpy as np

from hashing.evaluation.truth import GroundTruth, Relevant
from hashing.rows import METRICS, Collection, as_collection, as_float64, is_dask
from hashing.rows.chunked import for_each_chunk, whole_rows
from hashing.runtime.arguments import check_choice, check_integer
from hashing.runtime.jit import frozen, kernel
from hashing.runtime.progress import Progress, silent
from hashing.runtime.threads import serial_blas, spans, thread_count, thread_map
from hashing.search.topk import new_heaps, replace_worst

_QUERY_BLOCK = 256
_BLOCKS_PER_REPORT = 8


@kernel
def _measure(
    lower_bounds: np.ndarray,
    rows: np.ndarray,
    queries: np.ndarray,
    per_unit: float,
    distances: np.ndarray,
    ids: np.ndarray,
    hits: np.ndarray,
) -> int:
    """Write (query, row, distance) for each pair that is among the k best so far, or ties."""
    n_hits = 0
    for query in range(len(queries)):
        for row in range(len(rows)):
            if lower_bounds[query, row] > distances[query, 0]:
                continue
            distance = 0.0
            for i in range(rows.shape[1]):
                distance += np.square((rows[row, i] - queries[query, i]) * per_unit)
            if distance <= distances[query, 0]:
                replace_worst(distances, ids, query, distance, row)
                hits[n_hits, 0], hits[n_hits, 1], hits[n_hits, 2] = query, row, distance
                n_hits += 1
    return n_hits


class _Frame:
    """Coordinates near the data, in which float32 products are accurate."""

    def __init__(self, sample: np.ndarray) -> None:
        self._centre = np.median(sample, axis=0)
        # A power of two, so that scaling by it is exact.
        self.unit = float(np.ldexp(1.0, np.frexp(np.abs(sample - self._centre).max())[1]))

    def augmented(self, rows: np.ndarray, as_queries: bool) -> np.ndarray:
        """Rows such that queries @ database.T is a lower bound on each squared distance."""
        out = np.ones((len(rows), rows.shape[1] + 2), np.float32)
        shifted = out[:, :-2]
        with np.errstate(over="ignore"):
            np.multiply(rows - self._centre, 1 / self.unit, out=shifted, casting="unsafe")
            slack = 2e-6 * np.sqrt(rows.shape[1] + 16)
            norms = np.einsum("ij,ij->i", shifted, shifted) * (1 - slack) - 1e-35
            shifted *= -2 if as_queries else 1
        out[:, -1 if as_queries else -2] = np.where(norms < np.inf, norms, np.nan)
        return out


class _QueryGroup:
    """The candidates so far for some of the queries."""

    def __init__(self, queries: np.ndarray, k: int, frame: _Frame) -> None:
        self._queries, self._unit = frozen(queries), frame.unit
        self._augmented = frame.augmented(queries, as_queries=True)
        self._heaps = new_heaps(len(queries), k, np.float64)
        self._hits = np.empty((0, 3))

    def offer(self, blocks: list[tuple[int, np.ndarray, np.ndarray]]) -> None:
        found = [self._hits]
        for start, rows, augmented in blocks:
            with np.errstate(over="ignore", invalid="ignore"):
                bounds = self._augmented @ augmented.T
            hits = np.empty((bounds.size, 3))
            count = _measure(bounds, rows, self._queries, 1 / self._unit, *self._heaps, hits)
            found.append(hits[:count] + np.array([0, start, 0]))
        hits = np.vstack(found)
        self._hits = hits[hits[:, 2] <= self._heaps[0][hits[:, 0].astype(int), 0]]

    def candidates(self, first_query: int) -> np.ndarray:
        return self._hits + np.array([first_query, 0, 0])


def _candidates(
    queries: np.ndarray,
    k: int,
    metric: str,
    frame: _Frame,
    progress: Progress,
    base: Collection,
    n_jobs: int | None,
) -> np.ndarray:
    """Rows of (query, id, scaled distance): the k best of each query, and all that tie."""
    shares = spans(len(queries), min(_QUERY_BLOCK, -(-len(queries) // thread_count(n_jobs))))
    groups = [_QueryGroup(queries[share], k, frame) for share in shares]

    def prepare(block: slice) -> tuple[int, np.ndarray, np.ndarray]:
        rows = frozen(as_float64(base.read(block), metric))
        return block.start, rows, frame.augmented(rows, as_queries=False)

    blocks = base.blocks(min(2048, 2**20 // base.shape[1]))
    with serial_blas():
        for several in spans(len(blocks), _BLOCKS_PER_REPORT):
            prepared = thread_map(prepare, blocks[several], n_jobs)
            thread_map(partial(_QueryGroup.offer, blocks=prepared), groups, n_jobs)
            progress("Finding true neighbours", blocks[several][-1].stop, len(base))
    return np.vstack([g.candidates(share.start) for g, share in zip(groups, shares, strict=True)])


def _by_query(hits: np.ndarray, n_queries: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each query's ids and distances, best first."""
    hits = hits[np.lexsort((hits[:, 1], hits[:, 2], hits[:, 0]))]
    parts = np.split(hits, np.searchsorted(hits[:, 0], np.arange(1, n_queries)))
    return [(part[:, 1].astype(np.int64), part[:, 2]) for part in parts]


def _relevant(ids: np.ndarray, distances: np.ndarray, k: int) -> Relevant:
    cutoff = distances[k - 1]
    n_sure, n_within = (np.searchsorted(distances, cutoff, side) for side in ("left", "right"))
    if n_within == k:
        return Relevant(ids[:k], ids[:0], 0)
    return Relevant(ids[:n_sure], ids[n_sure:n_within], int(k - n_sure))


def exact_neighbors(
    base: Any,
    queries: Any,
    k: int = 100,
    metric: str = "euclidean",
    *,
    n_jobs: int | None = None,
    progress: Progress = silent,
) -> GroundTruth:
    """The k true neighbours in `base` (n, d) of each of `queries` (m, d).

    `base` is read a block at a time, or on the workers if it is a dask.array. The result's `ids`
    are (m, k), with ties going to the lower id, and its `distances` are squared Euclidean, or
    1 − cosine.
    """
    check_choice("metric", metric, METRICS)
    base = whole_rows(base) if is_dask(base) else as_collection(base, "base")
    queries = as_collection(queries, "queries", base.shape[1])
    if check_integer("k", k, 1) > len(base):
        raise ValueError(f"cannot find {k} neighbours among {len(base)} database rows")
    if len(queries) == 0:
        raise ValueError("there are no queries")
    vectors = as_float64(queries.read(slice(None)), metric)
    head = as_collection(base[:256], "base") if is_dask(base) else base.window(slice(0, 256))
    frame = _Frame(np.vstack([vectors[:256], as_float64(head.read(slice(None)), metric)]))
    if is_dask(base):
        parts = for_each_chunk(base, partial(_candidates, vectors, k, metric, frame, silent))
        hits = np.vstack([part + np.array([0, start, 0]) for start, part in parts])
    else:
        hits = _candidates(vectors, k, metric, frame, progress, base, n_jobs)
    ranked = _by_query(hits, len(vectors))
    ids, scaled = (np.array([pair[side][:k] for pair in ranked]) for side in (0, 1))
    with np.errstate(over="ignore"):
        distances = scaled * frame.unit * frame.unit / (2 if metric == "cosine" else 1)
    relevant, nearest = ([_relevant(*pair, size) for pair in ranked] for size in (k, 1))
    return GroundTruth(len(base), relevant, nearest, ids, distances)
