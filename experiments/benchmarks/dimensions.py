"""How building and searching grow with the dimensions, and probing among rows of many lengths.

The rows are wordnet's under a random ReLU map, at unit length and one bit a dimension. faiss is
IVF with the PQ fast scan and RFlat, in as many cells. A search probes an eighth of them.

For the second table wordnet's rows are scaled by log-normal factors, and neighbours are by inner
product. Both sides probe 8 of 64 cells and end on exact scores; faiss is IVF64,Flat.
"""

from functools import partial
from typing import Any

import faiss
import numpy as np

from experiments.benchmarks.racing import K, faiss_index, singly
from experiments.data import Source
from experiments.figures import columns, panels
from experiments.runner import Context, Result, Row, best_time, best_times
from hashing import build_index
from hashing.evaluation import exact_neighbors, score_results


def _at_width(source: Source, width: int, repeats: int) -> Row:
    rows, queries = (each.astype(np.float32) for each in source.load())
    mixing = np.random.default_rng(0).standard_normal((rows.shape[1], width), np.float32)
    X, Q = (np.maximum(each @ mixing, 0) for each in (rows, queries))
    for each in (X, Q):
        each /= np.linalg.norm(each, axis=1, keepdims=True)
    index = build_index(X)
    n_cells = index.n_cells or 1
    recipe = f"IVF{n_cells},PQ{width // 4}x4fs,RFlat"
    times = best_times(
        {"ours": partial(build_index, X), "faiss": partial(faiss_index, X, recipe)}, repeats
    )

    def search(asked: np.ndarray) -> np.ndarray:
        return index.search(asked, K, n_probe=n_cells // 8)[1]

    return {
        "dimensions": width,
        "build, s": times["ours"],
        "faiss's build, s": times["faiss"],
        "build / faiss's": times["ours"] / times["faiss"],
        "µs a query, batch": 1e6 / len(Q) * best_time(partial(search, Q), 3 * repeats),
        "µs a query, alone": 1e6 / len(Q) * best_time(partial(singly, search, Q), 3 * repeats),
    }


def _probing(source: Source, spread: float) -> Row:
    rows, Q = (each.astype(np.float32) for each in source.load())
    X = rows * np.random.default_rng(0).lognormal(0, spread, (len(rows), 1)).astype(np.float32)
    peer, truth = (
        faiss_index(X, "IVF64,Flat", faiss.METRIC_INNER_PRODUCT),
        exact_neighbors(X, Q, K, "dot"),
    )
    peer.nprobe = 8
    found = build_index(X, metric="dot", n_cells=64).search(Q, K, n_probe=8, rerank=X)[1]
    ours, theirs = (score_results(ids, truth)[1] for ids in (found, peer.search(Q, K)[1]))
    return {"σ of the log length": spread, "build_index": ours, "faiss": theirs}


def run(context: Context) -> Result:
    source = context.sources.named("wordnet")
    widths, repeats = context.pick(((384, 768, 1536, 3072), 2), ((64, 640), 1))
    growth = [context.once(_at_width, source, width, repeats) for width in widths]
    probing = [context.once(_probing, source, s) for s in context.pick((0.25, 0.5, 1), (0.5,))]
    return {"seeds": [0], "tables": {"Dimensions": growth, "Probing under dot": probing}}


def plot(result: Result, figure: Any) -> None:
    rows = result["tables"]["Dimensions"]
    building, searching = panels(figure, 1, 2)[0]
    columns(building, rows, "dimensions", ["build, s", "faiss's build, s"], xlim=0, ylim=0)
    both = ["µs a query, batch", "µs a query, alone"]
    columns(searching, rows, "dimensions", both, ylabel="µs a query", xlim=0, ylim=0)
