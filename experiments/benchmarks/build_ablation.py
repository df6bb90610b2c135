"""What each part of build_index is worth: the whole method, and the method without that part.

There are 256 cells. One cell also means one decoder. Without the scale, its byte goes to the code.
Without annealing, the relaxed solution is rounded before the same local search.
"""

from typing import Any

from experiments.benchmarks.recall_per_byte import scores
from experiments.data import Source
from experiments.figures import bars, distinct, panels, where
from experiments.runner import Context, Result, Row
from hashing import build_index

_SIZES = {"wordnet": 48, "sift20k": 8, "fashion": 16}
_VARIANTS: dict[str, dict[str, Any]] = {
    "everything": {},
    "one cell": {"n_cells": 1},
    "one decoder": {"without": ["local_decoders"]},
    "no scale": {"without": ["scale"]},
    "no annealing": {"without": ["annealing"]},
    "no calibration": {"without": ["calibration"]},
}


def _measure(source: Source, n_bytes: int, n_cells: int, variant: str) -> Row:
    X, Q = source.load()
    options = {"n_cells": n_cells, **_VARIANTS[variant]}
    ids = build_index(X, n_bytes, source.metric, **options).search(Q, 100)[1]
    return {"data": f"{source.name}, {n_bytes} bytes", "variant": variant, **scores(source, ids)}


def run(context: Context) -> Result:
    cells = [
        (source, _SIZES.get(source.name, 8), context.pick(256, 32), variant)
        for source in context.sources.several(*_SIZES)
        for variant in _VARIANTS
    ]
    return {"seeds": [0], "tables": {"Recall": context.grid(_measure, cells)}}


def plot(result: Result, figure: Any) -> None:
    rows = result["tables"]["Recall"]
    names = distinct(rows, "data")
    for axes, name in zip(panels(figure, 1, len(names), (4, 2.6))[0], names, strict=True):
        recalls = [row["recall@10"] for row in where(rows, data=name)]
        bars(axes, list(_VARIANTS), recalls, title=name, xlabel="recall@10")
