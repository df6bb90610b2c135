"""Recall against queries a second: build_index beside faiss's IVF fast scan and HNSW.

Ours and the fast scan have the same cells and about the same bytes, and re-rank a shortlist with
the float32 vectors. Each line is a method's best settings for 1,000 queries at once. The races
take each side's quickest setting that reaches a recall@10 of 0.95. "bytes" is the saved index over
its rows, without the vectors for re-ranking; HNSW's includes them, since it searches them.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import faiss
import numpy as np

from experiments.benchmarks.racing import (
    TARGET,
    K,
    Search,
    faiss_index,
    frontier,
    rates,
    saved_bytes,
    singly,
)
from experiments.data import Source
from experiments.figures import distinct, lines, panels, where
from experiments.runner import Context, Result, Row, best_time
from hashing import build_index
from hashing.evaluation import score_results

Settings = dict[str, Search]

OURS, FAST_SCAN = "build_index", "IVF fast scan"
_SETUPS = {"wordnet": (48, 512, 96), "glove": (13, 1024, 25)}  # bytes, cells, 4-bit sub-vectors
_QUICK_SETUP = (8, 16, 16)
_PROBES = (4, 8, 16, 24, 28, 32, 36, 40, 48, 56, 64, 72, 96, 160)
_SHORTLISTS = (15, 20, 30, 40, 60, 100, 150, 250)
_BEAMS = (10, 16, 24, 32, 48, 64, 96, 128, 256)
_FINALISTS = 4


def _grid(n_cells: int) -> Iterator[tuple[str, int, int]]:
    for n_probe in (n for n in _PROBES if n <= n_cells):
        for length in _SHORTLISTS:
            yield f"{n_probe} cells, shortlist {length}", n_probe, length


def _our_settings(index: Any, X: np.ndarray) -> tuple[Settings, int]:
    def search(n_probe: int, length: int, Q: np.ndarray) -> np.ndarray:
        return index.search(Q, K, n_probe=n_probe, rerank=X, shortlist=length)[1]

    size = saved_bytes(index.save)
    return {name: partial(search, cells, rows) for name, cells, rows in _grid(index.n_cells)}, size


def _fast_scan_settings(X: np.ndarray, n_cells: int, n_parts: int) -> tuple[Settings, int]:
    index = faiss_index(X, f"IVF{n_cells},PQ{n_parts}x4fs,RFlat")
    inverted = faiss.extract_index_ivf(index)

    def search(n_probe: int, length: int, Q: np.ndarray) -> np.ndarray:
        inverted.nprobe, index.k_factor = n_probe, length / K
        return index.search(Q, K)[1]

    size = faiss.serialize_index(index.base_index).nbytes
    return {name: partial(search, cells, rows) for name, cells, rows in _grid(n_cells)}, size


def _hnsw_settings(X: np.ndarray) -> tuple[Settings, int]:
    index = faiss_index(X, "HNSW32")

    def search(beam: int, Q: np.ndarray) -> np.ndarray:
        index.hnsw.efSearch = beam
        return index.search(Q, K)[1]

    size = faiss.serialize_index(index).nbytes
    return {f"efSearch {beam}": partial(search, beam) for beam in _BEAMS}, size


def _race(
    settings: dict[str, Settings], points: list[Row], Q: np.ndarray, rounds: int
) -> list[Row]:
    finalists = {}
    for method, searches in settings.items():
        enough = [row for row in where(points, method=method) if row["recall@10"] >= TARGET]
        # One timing is too noisy to choose by, so the candidates are those just over the target.
        least = {row["setting"].partition(", ")[2]: row for row in reversed(enough)}.values()
        for row in sorted(least, key=lambda row: -row["queries/s"])[:_FINALISTS]:
            finalists[method, row["setting"]] = searches[row["setting"]]
    rows = []
    for batch, run_all in ((len(Q), lambda search, Q: search(Q)), (1, singly)):
        speeds = rates(
            {key: partial(run_all, each, Q) for key, each in finalists.items()}, len(Q), rounds
        )
        quickest = {key[0]: key for key in sorted(speeds, key=speeds.__getitem__)}
        peer = speeds[quickest[FAST_SCAN]] if FAST_SCAN in quickest else None
        for method in (name for name in settings if name in quickest):
            row = {"queries at once": batch, "method": method, "setting": quickest[method][1]}
            rate = speeds[quickest[method]]
            rows.append(row | {"queries/s": rate, "× fast scan": peer and rate / peer})
    return rows


def _measure(source: Source, setup: tuple[int, int, int], rounds: int) -> dict[str, list[Row]]:
    (X, Q), (n_bytes, n_cells, n_parts) = (rows.astype(np.float32) for rows in source.load()), setup
    index, truth = build_index(X, n_bytes, n_cells=n_cells), source.truth(K)
    built = {
        OURS: _our_settings(index, X),
        FAST_SCAN: _fast_scan_settings(X, n_cells, n_parts),
        "HNSW": _hnsw_settings(X),
    }
    points = [
        {"method": method, "bytes": size / len(X), "setting": name}
        | {"recall@10": score_results(search(Q), truth)[1]}
        | {"queries/s": len(Q) / best_time(partial(search, Q), min(2, rounds))}
        for method, (searches, size) in built.items()
        for name, search in searches.items()
    ]
    curves = [point for method in built for point in frontier(where(points, method=method))]
    races = _race({method: searches for method, (searches, _) in built.items()}, points, Q, rounds)
    return {"curves": curves, "races": races, "whole": _whole_scan(index, X, Q, truth, rounds)}


def _whole_scan(index: Any, X: np.ndarray, Q: np.ndarray, truth: Any, rounds: int) -> list[Row]:
    peer = faiss_index(X, f"RR{X.shape[1]},IVF{index.n_cells},RaBitQfs")
    faiss.extract_index_ivf(peer).nprobe = index.n_cells
    calls = {OURS: partial(index.search, Q, K), "RaBitQ fast scan": partial(peer.search, Q, K)}
    speeds = rates(dict(calls), len(Q), min(2, rounds))
    return [
        {"method": name, "recall@10": score_results(call()[1], truth)[1], "queries/s": speeds[name]}
        for name, call in calls.items()
    ]


def run(context: Context) -> Result:
    captions = {
        "races": "At a recall@10 of 0.95",
        "whole": "All cells, no re-ranking",
        "curves": "Best settings",
    }
    tables: dict[str, list[Row]] = {caption: [] for caption in captions.values()}
    for name in context.pick(_SETUPS, ["wordnet"]):
        source, setup = context.sources.named(name), context.pick(_SETUPS[name], _QUICK_SETUP)
        measured = context.once(_measure, source, setup, context.pick(4, 1))
        for key, caption in captions.items():
            tables[caption] += [{"data": source.name} | row for row in measured[key]]
    return {"seeds": [0], "tables": tables}


def plot(result: Result, figure: Any) -> None:
    rows = [row for row in result["tables"]["Best settings"] if row["recall@10"] >= 0.8]
    names = distinct(rows, "data")
    for axes, name in zip(panels(figure, 1, len(names), (5, 3.8))[0], names, strict=True):
        own = where(rows, data=name)
        lines(axes, own, "recall@10", "queries/s", "method", title=name, yscale="log")
        sizes = {row["method"]: row["bytes"] for row in own}
        axes.legend(
            axes.lines, [f"{method}, {size:,.0f} bytes a row" for method, size in sizes.items()]
        )
        axes.axvline(TARGET, color="black", linewidth=0.6)
