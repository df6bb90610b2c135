"""Every method at 8 to 128 bits.

Right answers are each query's 100 Euclidean neighbours. Means of three seeds, or one seed above
64 bits; tPCA needs none. Reconstruction error is a share of the variance. cifar-gist is our own
GIST of CIFAR-10.
"""

from typing import Any

import numpy as np

from experiments.figures import STYLES, bits_axis, distinct, lines, panels, style, where
from experiments.methods import over_seeds, score_method
from experiments.runner import Context, Result

_METHODS = ("BA", "BFA", "ITQ", "faiss ITQ", "tPCA", "LSH")
_MEASURES = {
    "P@100": "precision",
    "reconstruction error": "relative_reconstruction_error",
    "precision within radius 2": "radius_precision",
    "effective bits": "effective_bits",
}
_CURVE_BITS = 32


def run(context: Context) -> Result:
    sources = context.sources.several("sift20k", "mnist", "fashion", "cifar-gist")
    for source in sources:
        source.load()  # download and extract once, before the workers start
    cells = [
        (source, method, n_bits, seed)
        for source in sources
        for n_bits in context.pick((8, 16, 32, 64, 128), (8, 32))
        for method in _METHODS
        for seed in context.seeds[: 3 if n_bits <= 64 and method != "tPCA" else 1]
    ]
    rows = [row for found in context.grid(score_method, cells) for row in found]
    rows.sort(key=lambda row: list(STYLES).index(row["method"]))
    curves = [
        {"data": source.name, "method": method}
        | {n: np.mean([row["curves"][n] for row in group], axis=0) for n in ("recall", "precision")}
        for source in sources
        for method in distinct(rows, "method")
        if (group := where(rows, data=source.name, method=method, bits=_CURVE_BITS))
    ]
    tables = {
        source.name: over_seeds(where(rows, data=source.name), ("method", "bits"), _MEASURES)
        for source in sources
    }
    return {"seeds": context.seeds, "tables": tables, "curves": curves}


def plot(result: Result, figure: Any) -> None:
    grid = panels(figure, len(_MEASURES) + 1, len(result["tables"]), (3.2, 2.7))
    for column, (name, rows) in zip(grid.T, result["tables"].items(), strict=True):
        for axes, measure in zip(column, _MEASURES, strict=False):
            lines(axes, rows, "bits", measure, "method")
            bits_axis(axes, sorted(distinct(rows, "bits")))
        for curve in where(result["curves"], data=name):
            column[-1].plot(
                curve["recall"], curve["precision"], **style(curve["method"]) | {"marker": ""}
            )
        column[-1].set(xlabel="recall", ylabel=f"precision at {_CURVE_BITS} bits")
        column[0].set_title(name)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=7)
