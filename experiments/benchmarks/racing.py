"""Timing searches side by side."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import faiss
import numpy as np

from experiments.runner import Row, best_time

Search = Callable[[np.ndarray], np.ndarray]
"""From queries to their ten results."""

K, TARGET = 10, 0.95
_SPIN_SECONDS = 0.2  # faiss's idle threads spin, and would slow whatever is timed next


def faiss_index(X: np.ndarray, recipe: str, metric: int = faiss.METRIC_L2) -> Any:
    index = faiss.index_factory(X.shape[1], recipe, metric)
    index.train(X)
    index.add(X)
    return index


def saved_bytes(save: Callable[[str], object]) -> int:
    """Of all that it writes at a path in a new folder."""
    with tempfile.TemporaryDirectory() as folder:
        save(str(Path(folder, "index")))
        return sum(path.stat().st_size for path in Path(folder).rglob("*") if path.is_file())


def singly(search: Search, Q: np.ndarray) -> None:
    for query in range(len(Q)):
        search(Q[query : query + 1])


def rates(calls: dict[Any, Callable[[], object]], n_queries: int, rounds: int) -> dict[Any, float]:
    """The best of several turns."""
    best = dict.fromkeys(calls, 0.0)
    for _ in range(rounds):
        for name, call in calls.items():
            time.sleep(_SPIN_SECONDS * (rounds > 1))
            best[name] = max(best[name], n_queries / best_time(call, 2))
    return best


def frontier(points: list[Row]) -> list[Row]:
    """Those that no other beats in both recall and speed."""
    kept: list[Row] = []
    for point in sorted(points, key=lambda each: (-each["recall@10"], -each["queries/s"])):
        if not kept or point["queries/s"] > kept[-1]["queries/s"]:
            kept.append(point)
    return kept
