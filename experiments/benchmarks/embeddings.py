"""Long codes beside faiss, rabitqlib, turbovec and ScaNN: recall, file, build and speed in one run.

faiss is IVF with the PQ fast scan and RFlat. It and ScaNN keep the float32 vectors to re-rank by,
and the others keep none. "bits" are those of a code for each dimension, and "saved" is the whole
file over its rows. The first table has the default number of cells, all searched. The race takes
each library's quickest setting that reaches a recall@10 of 0.95, among those cells and half as
many. Peers that are not installed are left out.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import groupby, islice, product
from operator import itemgetter
from time import perf_counter
from typing import Any

import numpy as np

from experiments.benchmarks.contenders import FAISS, OURS, RABITQ, Built, installed
from experiments.benchmarks.racing import TARGET, K, frontier, rates, saved_bytes, singly
from experiments.data import Source
from experiments.figures import distinct, lines, panels, where
from experiments.runner import Context, Result, Row, best_time, best_times
from hashing.evaluation import GroundTruth, score_results

_FINALISTS = 3
_LONE_QUERIES = 300
_SETTING = ("method", "bits", "cells", "shortlist", "n_probe")


def _recall(
    built: Built, n_probe: int, length: int | None, Q: np.ndarray, truth: GroundTruth
) -> float:
    return score_results(built.search(n_probe, length, Q).astype(np.int64), truth)[1]


def _probes(recall_at: Callable[[int], float], n_cells: int) -> Iterator[int]:
    """Enough for a curve, and the fewest that reach the target."""
    yield from (max(1, n_cells >> shift) for shift in range(6))
    too_few, enough = 0, n_cells
    while enough - too_few > 1 and recall_at(n_cells) >= TARGET:
        middle = (too_few + enough) // 2
        too_few, enough = (too_few, middle) if recall_at(middle) >= TARGET else (middle, enough)
    yield enough


def _race(points: list[Row], indexes: dict[Any, Built], Q: np.ndarray, rounds: int) -> list[Row]:
    settings: dict[tuple[Any, ...], Any] = {}
    for row in sorted(points, key=lambda row: -row["n_probe"]):
        if row["recall@10"] >= TARGET:  # the fewest cells come last, and stay
            key = tuple(row[name] for name in _SETTING)
            settings[key[:-1]] = key
    rows = []
    for asked, run_all in ((Q, lambda search, Q: search(Q)), (Q[:_LONE_QUERIES], singly)):
        calls: dict[Any, Any] = {
            key: partial(run_all, partial(indexes[key[:3]].search, key[4], key[3]), asked)
            for key in settings.values()
        }
        heats = best_times(calls, min(rounds, 3))
        by_method = groupby(sorted(heats, key=lambda key: (key[0], heats[key])), itemgetter(0))
        finalists = [key for _, keys in by_method for key in islice(keys, _FINALISTS)]
        speeds = rates({key: calls[key] for key in finalists}, len(asked), rounds)
        quickest = {key[0]: key for key in sorted(speeds, key=speeds.__getitem__)}
        for key in quickest.values():
            row = {
                "queries at once": len(Q) if asked is Q else 1,
                **dict(zip(_SETTING, key, strict=True)),
            }
            ratios = {
                f"× {n}": speeds[key] / speeds[quickest[n]]
                for n in (RABITQ, FAISS)
                if n in quickest
            }
            rows.append(row | {"queries/s": speeds[key]} | ratios)
    return rows


def _measure(source: Source, is_quick: bool, packages: list[str]) -> dict[str, list[Row]]:
    (X, Q), truth = (rows.astype(np.float32) for rows in source.load()), source.truth(K)
    usual, indexes, sizes, points = 2 ** round(np.log2(len(X)) / 2), {}, [], []
    for method in packages:
        contender = installed()[method]
        contender.build(X[:3000], contender.bits[-1], 8).search(1, None, Q[:1])  # warms up
        cell_counts = (usual, usual // 2) if contender.has_cells and not is_quick else (usual,)
        for bits, n_cells in product(contender.bits[: 1 if is_quick else None], cell_counts):
            began = perf_counter()
            built = indexes[method, bits, n_cells] = contender.build(X, bits, n_cells)
            seconds, about = perf_counter() - began, {"method": method, "bits": bits}
            if n_cells == usual:
                recall, size = _recall(built, n_cells, None, Q, truth), saved_bytes(built.save)
                sizes.append(
                    about | {"recall@10": recall, "saved": size / len(X), "build, s": seconds}
                )
            for length in contender.shortlists:
                recall_at = cache(partial(_recall, built, length=length, Q=Q, truth=truth))
                for n_probe in set(_probes(recall_at, n_cells)) if contender.has_cells else [0]:
                    speed = len(Q) / best_time(partial(built.search, n_probe, length, Q), 2)
                    setting = {"cells": n_cells, "shortlist": length, "n_probe": n_probe}
                    points.append(
                        about | setting | {"recall@10": recall_at(n_probe), "queries/s": speed}
                    )
    curves = [point for method in packages for point in frontier(where(points, method=method))]
    return {
        "sizes": sizes,
        "races": _race(points, indexes, Q, 1 if is_quick else 10),
        "curves": curves,
    }


def run(context: Context) -> Result:
    captions = {"sizes": "All cells", "races": "At a recall@10 of 0.95", "curves": "Best settings"}
    tables: dict[str, list[Row]] = {caption: [] for caption in captions.values()}
    for name in context.pick(["bge768", "wordnet"], ["bge768"]):
        source = context.sources.named(name)
        packages = context.pick(list(installed()), [OURS, FAISS])
        measured = context.once(_measure, source, context.quick, packages)
        for key, caption in captions.items():
            tables[caption] += [{"data": source.name} | row for row in measured[key]]
    return {"seeds": [0], "tables": tables}


def plot(result: Result, figure: Any) -> None:
    sizes, _, curves = result["tables"].values()
    names = distinct(sizes, "data")
    grid = panels(figure, 2, len(names), (5, 3.3))
    for (upper, lower), name in zip(grid.T, names, strict=True):
        own = [row for row in where(curves, data=name) if row["recall@10"] >= 0.8]
        lines(upper, own, "recall@10", "queries/s", "method", title=name, yscale="log")
        upper.axvline(TARGET, color="black", linewidth=0.6)
        lines(lower, where(sizes, data=name), "saved", "recall@10", "method", xscale="log")
        lower.set(xlabel="saved bytes a row")
        lower.set_xticks([100, 200, 500, 1000, 3000], ["100", "200", "500", "1,000", "3,000"])
        lower.minorticks_off()
        upper.locator_params("x", nbins=5)
    figure.legend(*grid[1, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
