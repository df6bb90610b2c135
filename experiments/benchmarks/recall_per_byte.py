"""Recall against bytes: build_index beside x > 0, and faiss's PQ, OPQ and RaBitQ.

There are 256 cells, all searched, and no re-ranking; for inner products, PQ and OPQ have no
cells. RaBitQ has a random rotation and 8-bit queries. OPQ learns its rotation on 25,600
rows, and is left out at some sizes. "bytes" is a row's code and side values. "saved" is the whole
file over its rows, and so also counts row numbers and the trained model.
"""

from typing import Any

import faiss
import numpy as np

from experiments.benchmarks.racing import saved_bytes
from experiments.data import Source
from experiments.figures import distinct, lines, panels, where
from experiments.runner import Context, Result, Row
from hashing import build_index, hamming_search
from hashing.evaluation import score_results

OURS = "build_index"
_SIZES = {
    "wordnet": (16, 48, 96),
    "sift20k": (8, 16, 32),
    "fashion": (8, 16, 32),
    "glove-dot": (8, 16),
}
_OPQ_ROWS = 25_600
_OPQ_LONGEST = {"wordnet": 48, "fashion": 16, "glove-dot": 8}  # longer ones train for many minutes
_RESULTS = 100


def scores(source: Source, ids: np.ndarray) -> Row:
    """Of each query's first 100 results."""
    return {
        "recall@10": score_results(ids[:, :10], source.truth(10))[0],
        "P@100": score_results(ids, source.truth())[0],
    }


def _ours(X: np.ndarray, Q: np.ndarray, metric: str, n_bytes: int, n_cells: int | None) -> Any:
    index = build_index(X, n_bytes, metric, n_cells=n_cells)
    return index.search(Q, _RESULTS)[1], n_bytes, saved_bytes(index.save)


def _signs(X: np.ndarray, Q: np.ndarray) -> Any:
    codes, asked = (np.packbits(rows > 0, axis=1) for rows in (X, Q))
    return hamming_search(codes, asked, _RESULTS)[1], codes.shape[1], codes.nbytes


def _faiss(X: np.ndarray, Q: np.ndarray, metric: str, method: str, size: int, n_cells: int) -> Any:
    """`size` is bytes for PQ and OPQ, and bits a dimension for RaBitQ."""
    padding = ((0, 0), (0, 0 if method == "RaBitQ" else -X.shape[1] % size))
    X, Q = (np.pad(rows.astype(np.float32), padding) for rows in (X, Q))
    cells = "" if metric == "dot" else f"IVF{n_cells},"
    recipe = {
        "PQ": f"{cells}PQ{size}np",
        "OPQ": f"OPQ{size},{cells}PQ{size}np",
        "RaBitQ": f"RR{X.shape[1]},IVF{n_cells},RaBitQ{size if size > 1 else ''}",
    }[method]
    kind = faiss.METRIC_INNER_PRODUCT if metric == "dot" else faiss.METRIC_L2
    index: Any = faiss.index_factory(X.shape[1], recipe, kind)
    inner: Any = index if method == "PQ" else faiss.downcast_index(index.index)
    if method == "OPQ":
        rotation: Any = faiss.downcast_VectorTransform(index.chain.at(0))
        rotation.max_train_points = _OPQ_ROWS
    if method == "RaBitQ":
        inner.qb = 8
    if hasattr(inner, "nprobe"):
        inner.nprobe = n_cells
    index.train(X)
    index.add(X)
    return index.search(Q, _RESULTS)[1], inner.code_size, len(faiss.serialize_index(index))


def _measure(source: Source, method: str, size: int, n_cells: int) -> Row:
    X, Q = source.load()
    if method == OURS:
        ids, n_bytes, saved = _ours(X, Q, source.metric, size, n_cells)
    elif method == "x > 0":
        ids, n_bytes, saved = _signs(X, Q)
    else:
        ids, n_bytes, saved = _faiss(X, Q, source.metric, method, size, n_cells)
    sizes = {"bytes": n_bytes, "saved": saved / len(X)}
    return {"data": source.name, "method": method, **sizes, **scores(source, ids)}


def ndcg(ids: np.ndarray, judgements: np.ndarray) -> float:
    """nDCG@10, for judgements of (query, document, grade)."""
    discounts, ratios = 1 / np.log2(np.arange(2, 12)), []
    for query, found in enumerate(ids[:, :10]):
        grades = dict(judgements[judgements[:, 0] == query, 1:].tolist())
        ideal = sorted(grades.values(), reverse=True)[:10]
        gain = discounts @ [grades.get(document, 0) for document in found]
        ratios.append(gain / (discounts[: len(ideal)] @ ideal))
    return float(np.mean(ratios))


def _scifact(source: Source) -> list[Row]:
    """At 48 bytes, with the default number of cells."""
    X, Q = source.load()
    judgements = np.load(source.folder / "scifact_minilm.npz")["judgements"]
    found = {
        "exact": source.truth().ids,
        OURS: _ours(X, Q, source.metric, 48, None)[0],
        "PQ": _faiss(X, Q, source.metric, "PQ", 48, 1)[0],
        "x > 0": _signs(X, Q)[0],
    }
    return [{"method": n, "nDCG@10": ndcg(np.asarray(ids), judgements)} for n, ids in found.items()]


def run(context: Context) -> Result:
    cells = []
    for source in context.sources.several(*_SIZES):
        sizes, n_cells = context.pick((_SIZES.get(source.name, (16, 32)), 256), ((4, 8), 16))
        methods = context.pick((OURS, "OPQ", "PQ"), (OURS,))
        cells += [
            (source, method, size, n_cells)
            for method in methods
            for size in sizes
            if method != "OPQ" or size <= _OPQ_LONGEST.get(source.name, size)
        ]
        cells += [(source, "RaBitQ", 1, n_cells), (source, "RaBitQ", 2, n_cells)]
        if source.load()[0].min() < 0:  # signs say nothing of data that has none
            cells.append((source, "x > 0", 1, 0))
    tables = {"Recall": context.grid(_measure, cells)}
    if not context.quick:
        tables["SciFact"] = context.once(_scifact, context.sources.named("scifact"))
    return {"seeds": [0], "tables": tables}


def plot(result: Result, figure: Any) -> None:
    rows = result["tables"]["Recall"]
    names = distinct(rows, "data")
    grid = panels(figure, 2, len(names), (3.3, 2.9))
    for column, name in zip(grid.T, names, strict=True):
        own = where(rows, data=name)
        for axes, measure in zip(column, ("recall@10", "P@100"), strict=True):
            lines(axes, own, "bytes", measure, "method")
            axes.set_xscale("log", base=2)
            axes.xaxis.set_major_formatter("{x:g}")
        column[0].set_title(name)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
