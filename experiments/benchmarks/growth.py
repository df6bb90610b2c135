"""Recall as an index grows from empty, 100 rows at a time, at one bit a dimension.

Rows come in the order of their files, or of their labels. "frozen" is ours with `adapt=False`, and
faiss is IVF16 with the PQ fast scan; both train on the first 1,000 rows. turbovec has two bits a
dimension, its fewest, and ranks by inner product, so it takes only unit vectors. All search every
cell. Speeds compare the quickest `n_probe` of each index that comes within 0.005 of the lower of
their recalls.

The last table goes on to a million rows, which are mixtures of two of wordnet's.
"""

import warnings
from collections.abc import Callable
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from time import perf_counter
from typing import Any

import numpy as np

from experiments.benchmarks.racing import K, faiss_index, saved_bytes, singly
from experiments.data import Source
from experiments.figures import distinct, lines, panels, where
from experiments.runner import Context, Result, Row, best_time, best_times
from hashing import BinaryIndex, build_index
from hashing.evaluation import exact_neighbors, score_results

_BATCH, _FIRST, _POINTS = 100, 1000, 8


def _recall(X: np.ndarray, Q: np.ndarray) -> Callable[[np.ndarray], float]:
    truth = exact_neighbors(X, Q, K)
    return lambda found: score_results(found, truth)[1]


def _grow(index: Any, X: np.ndarray) -> None:
    for start in range(0, len(X), _BATCH):
        index.add(X[start : start + _BATCH])


def _started(first: np.ndarray) -> dict[str, Any]:
    width = first.shape[1]
    indexes = {
        "grown": BinaryIndex.empty().add(first),
        "frozen": build_index(first, adapt=False),
        "faiss": faiss_index(first, f"IVF16,PQ{width // 4}x4fsr"),
    }
    indexes["faiss"].nprobe = 16
    if find_spec("turbovec") and np.allclose(np.linalg.norm(first, axis=1), 1, atol=0.01):
        indexes["turbovec"] = import_module("turbovec").TurboQuantIndex(width, 2)
        indexes["turbovec"].calibrate(first)
        indexes["turbovec"].add(first)
    return indexes


def _rows(source: Source) -> tuple[np.ndarray, np.ndarray]:
    X, Q = source.load_in_order()
    return X[: 20_000 if source.name == "wordnet" else 50_000].astype(np.float32), Q.astype(
        np.float32
    )


def _curve(source: Source) -> list[Row]:
    X, Q = _rows(source)
    indexes, done, points = _started(X[:_FIRST]), min(_FIRST, len(X)), []
    for size in np.linspace(done, len(X), _POINTS if len(X) > 4096 else 2).astype(int).tolist():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the added rows fit")
            for index in indexes.values():
                _grow(index, X[done:size])
        recall, done = _recall(X[:size], Q), size
        for name, index in {"built at once": build_index(X[:size]), **indexes}.items():
            found = recall(index.search(Q, K)[1])
            points.append({"data": source.name, "index": name, "rows": size, "recall@10": found})
    return points


def _flushed(source: Source, repeats: int) -> Row:
    X, Q = _rows(source)
    _grow(grown := BinaryIndex.empty(), X)
    recall, pair = _recall(X, Q), {"grown": grown.flush(), "once": build_index(X)}
    recalls = {name: recall(index.search(Q)[1]) for name, index in pair.items()}

    def quickest(index: BinaryIndex) -> Callable[[np.ndarray], np.ndarray]:
        n_probe = 2
        while recall(index.search(Q, n_probe=n_probe)[1]) < min(recalls.values()) - 0.005:
            n_probe += (n_probe + 2) // 3
        return lambda asked: index.search(asked, n_probe=n_probe)[1]

    def ratio(timed: dict[str, Callable[[], Any]]) -> float:
        seconds = best_times(timed, repeats)
        return seconds["once"] / seconds["grown"]

    searches = {name: quickest(index) for name, index in pair.items()}
    return {
        "data": source.name,
        "generations": grown.n_generations,
        "recall@10": recalls["grown"],
        "built at once": recalls["once"],
        "nbytes ratio": grown.nbytes / pair["once"].nbytes,
        "file ratio": saved_bytes(grown.save) / saved_bytes(pair["once"].save),
        "speed ratio, all cells": ratio({n: partial(i.search, Q) for n, i in pair.items()}),
        "probing": ratio({n: partial(search, Q) for n, search in searches.items()}),
        "probing, alone": ratio({n: partial(singly, each, Q) for n, each in searches.items()}),
    }


def _single_steps(indexes: list[BinaryIndex], X: np.ndarray) -> list[Row]:
    """The median time of each step on one row. The indexes take turns."""
    steps: dict[str, Callable[[BinaryIndex, int], object]] = {
        "add": lambda index, n: index.add(X[n], -1 - n),
        "upsert": lambda index, n: index.upsert(X[n], 3 * n),
        "get": lambda index, n: index.get(3 * n + 1),
        "in": lambda index, n: 3 * n + 2 in index,
        "remove": lambda index, n: index.remove(-1 - n),
    }
    rows: list[Row] = [{} for _ in indexes]
    for name, step in steps.items():
        seconds = [[best_time(partial(step, each, n), 1) for each in indexes] for n in range(200)]
        for row, median in zip(rows, np.median(seconds, axis=0), strict=True):
            row[f"{name}, µs"] = 1e6 * float(median)
    return rows


def _scaling(source: Source, n_rounds: int) -> list[Row]:
    X, rng = source.load()[0].astype(np.float32), np.random.default_rng(0)
    at_once, rows = best_time(partial(build_index, X), 2), list[Row]()
    indexes = [BinaryIndex.empty(), BinaryIndex.empty()]
    for index, count in zip(indexes, (1, n_rounds), strict=True):
        seconds = 0.0
        for done in range(count):
            more, began = 0.8 * X + 0.6 * rng.permutation(X) if done else X, perf_counter()
            for start in range(0, len(X), _BATCH):
                batch = more[start : start + _BATCH]
                index.add(batch, done * len(X) + start + np.arange(len(batch)))
            seconds += perf_counter() - began
        sizes = {"rows": len(index), "generations": index.n_generations, "seconds": seconds}
        rows.append({**sizes, "× building the first at once": seconds / at_once})
    for row, steps, index in zip(rows, _single_steps(indexes, X), indexes, strict=True):
        row.update({"file, MB": saved_bytes(index.without_ids().save) / 1e6, **steps})
    return rows


def run(context: Context) -> Result:
    sources = context.sources.several("wordnet", "bge768", "clinc", "sift20k")
    curves = context.grid(_curve, [(source,) for source in sources])
    flushed = [context.once(_flushed, source, context.pick(7, 1)) for source in sources]
    tables = {
        "While growing": [point for curve in curves for point in curve],
        "After flush": flushed,
        "To a million": context.once(_scaling, sources[0], context.pick(10, 1)),
    }
    return {"seeds": [0], "tables": tables}


def plot(result: Result, figure: Any) -> None:
    rows = result["tables"]["While growing"]
    names = distinct(rows, "data")
    for axes, name in zip(panels(figure, 1, len(names), (3.2, 3.2))[0], names, strict=True):
        lines(axes, where(rows, data=name), "rows", "recall@10", "index", title=name)
    figure.axes[0].legend(fontsize=8)
