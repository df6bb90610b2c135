"""Long codes beside faiss, rabitqlib, turbovec and ScaNN: recall, file, build and speed in one run.

faiss is IVF with the PQ fast scan and RFlat, and "faiss EDEN" is IVF with its EDEN codes.
SymphonyQG is rabitqlib's graph. faiss, ScaNN and SymphonyQG at 32 bits keep the float32 vectors,
and the others keep none. "bits" are those of a code for each dimension, and "saved" is the whole
file over its rows. The first table has the default number of cells, all searched, or a graph's
ef_search of 512. The race takes the quickest setting of each length of code that reaches a
recall@10 of 0.95, among those cells and half as many. "effort" is the cells probed, or ef_search.
Two of ours are built and searched as in the README, under cosine and with no settings: one with the
defaults, and one for a recall. Peers that are not installed are left out.
"""

from functools import partial
from typing import Any

import numpy as np

from experiments.benchmarks.contenders import (
    ASKED,
    DEFAULTS,
    FAISS,
    GRAPH,
    OURS,
    RABITQ,
    SPILLED,
    installed,
)
from experiments.benchmarks.contest import (
    Entrant,
    Setting,
    qualified,
    race,
    usual_cells,
    with_ratios,
)
from experiments.benchmarks.racing import TARGET, K, frontier
from experiments.data import Source
from experiments.figures import distinct, lines, panels, where
from experiments.runner import Context, Result, Row, best_time
from hashing.evaluation import GroundTruth

# A curve has these multiples of the effort that reaches the target.
_CURVE_EFFORTS = (0.25, 0.5, 1, 2, 4)
_BYTE_TICKS = (100, 300, 1000, 3000)


def _curve(setting: Setting, Q: np.ndarray, truth: GroundTruth) -> list[Row]:
    """Return the recall and the speed of a batch at some efforts around that of a setting."""
    max_effort = setting.entrant.built.max_effort
    efforts = {min(max(1, round(share * setting.effort)), max_effort) for share in _CURVE_EFFORTS}
    return [
        {
            "method": point.entrant.method,
            "bits": point.entrant.bits,
            "effort": point.effort,
            "shortlist": point.shortlist,
            "recall@10": point.recall(Q, truth),
            "queries/s": len(Q) / best_time(partial(point.search, Q), 2),
        }
        for point in (setting._replace(effort=effort) for effort in sorted(efforts))
    ]


def _measure(source: Source, is_quick: bool, methods: list[str]) -> dict[str, list[Row]]:
    X, Q = (rows.astype(np.float32) for rows in source.load())
    truth = source.truth(K)
    usual = usual_cells(len(X))
    entrants = []
    sizes = []
    for method in methods:
        contender = installed()[method]
        for bits in contender.bits[-1:] if is_quick else contender.bits:
            entrant = Entrant.of(method, X, bits, usual)
            entrants.append(entrant)
            recall = Setting(entrant, entrant.built.max_effort, None).recall(Q, truth)
            measures = {"recall@10": recall, "saved": entrant.saved, "build, s": entrant.seconds}
            sizes.append({"method": method, "bits": bits} | measures)
            if contender.tries_cells and recall >= TARGET and not is_quick:
                entrants.append(Entrant.of(method, X, bits, usual // 2))
    settings = qualified(entrants, Q, truth)
    points = [point for setting in settings for point in _curve(setting, Q, truth)]
    untuned = [Setting(each, 1, None) for each in entrants if each.method == DEFAULTS]
    return {
        "sizes": sizes,
        "defaults": race(untuned, Q, 1 if is_quick else 6),
        "races": with_ratios(race(settings, Q, 1 if is_quick else 6), [GRAPH, RABITQ, FAISS]),
        "curves": [point for each in methods for point in frontier(where(points, method=each))],
    }


def run(context: Context) -> Result:
    captions = {"sizes": "All cells", "races": "At a recall@10 of 0.95", "curves": "Best settings"}
    captions["defaults"] = "With the defaults, whatever their recall"
    tables: dict[str, list[Row]] = {caption: [] for caption in captions.values()}
    methods = context.pick(list(installed()), [DEFAULTS, ASKED, OURS, SPILLED, FAISS])
    for name in context.pick(["bge768", "wordnet"], ["bge768"]):
        source = context.sources.named(name)
        measured = context.once(_measure, source, context.quick, methods)
        for key, caption in captions.items():
            tables[caption] += [{"data": source.name} | row for row in measured[key]]
    return {"seeds": [0], "tables": tables}


def _bytes_axis(axes: Any) -> None:
    axes.set(xscale="log", xlabel="saved bytes a row")
    axes.set_xticks(_BYTE_TICKS, [f"{tick:,}" for tick in _BYTE_TICKS])
    axes.set_xticks([], minor=True)


def plot(result: Result, figure: Any) -> None:
    sizes, races, curves, _ = result["tables"].values()
    # The first is the same as one bit, and the second does not search all cells.
    sizes = [row for row in sizes if row["method"] not in (DEFAULTS, ASKED)]
    names = distinct(sizes, "data")
    grid = panels(figure, len(names), 4, (3.6, 3.3))
    for (batch, lone, curve, size), name in zip(grid, names, strict=True):
        for axes, is_lone in ((batch, False), (lone, True)):
            rows = [r for r in where(races, data=name) if (r["queries at once"] == 1) == is_lone]
            title = f"{name}, at {TARGET}: {'singly' if is_lone else 'a batch'}"
            lines(axes, rows, "saved", "queries/s", "method", title=title, ylim=(0, None))
            _bytes_axis(axes)
        points = [row for row in where(curves, data=name) if row["recall@10"] >= 0.8]
        lines(curve, points, "recall@10", "queries/s", "method", title="a batch", yscale="log")
        curve.axvline(TARGET, color="black", linewidth=0.6)
        curve.locator_params("x", nbins=5)
        lines(size, where(sizes, data=name), "saved", "recall@10", "method", title="all cells")
        _bytes_axis(size)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
