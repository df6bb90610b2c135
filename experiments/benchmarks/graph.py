"""The graph of each row's 15 neighbours, beside scikit-learn's exact one and PyNNDescent's.

Each transformer has its defaults and all cores, and is timed once on float32 rows, after a small
run that compiles it. An edge is true if it is no longer than the row's 15th. PyNNDescent is left
out if it is not installed.
"""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from multiprocessing import get_context
from time import perf_counter

import numpy as np
from matplotlib.figure import Figure
from sklearn.neighbors import KNeighborsTransformer

from experiments.data import Source
from experiments.figures import bars, distinct, panels, where
from experiments.runner import Context, Result, Row
from hashing import NeighborsTransformer

_NEIGHBORS = 15
_WARM_ROWS = 20_000  # enough for ours to build an index


def _measure(source: Source, is_quick: bool) -> list[Row]:
    """In a new process, since scikit-learn takes twice as long in one that has imported faiss."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_race, source, is_quick).result()


def _race(source: Source, is_quick: bool) -> list[Row]:
    X = source.load()[0].astype(np.float32)
    kinds = {"KNeighborsTransformer": KNeighborsTransformer, "ours": NeighborsTransformer}
    if not is_quick and find_spec("pynndescent"):
        kinds["PyNNDescent"] = import_module("pynndescent").PyNNDescentTransformer
    rows, cutoffs = [], None
    for name, kind in kinds.items():
        make = partial(kind, n_neighbors=_NEIGHBORS, n_jobs=-1)
        make().fit_transform(X[:_WARM_ROWS])
        began, graph, seconds = perf_counter(), make().fit_transform(X), perf_counter()
        lengths = np.sort(graph.data.reshape(len(X), _NEIGHBORS + 1))[:, 1:]
        cutoffs = lengths[:, -1:] * (1 + 1e-5) if cutoffs is None else cutoffs
        share = (lengths <= cutoffs).mean()
        rows.append({"data": source.name, "method": name, "s": seconds - began, "edges": share})
    return [row | {"speed": rows[0]["s"] / row["s"]} for row in rows]


def run(context: Context) -> Result:
    sources = context.sources.several("wordnet", "mnist")
    rows = [row for each in sources for row in context.once(_measure, each, context.quick)]
    return {"seeds": [0], "tables": {"Graphs": rows}}


def plot(result: Result, figure: Figure) -> None:
    names = distinct(rows := result["tables"]["Graphs"], "data")
    for axes, name in zip(panels(figure, 1, len(names), (5.5, 2))[0], names, strict=True):
        own = where(rows, data=name)
        labels = [f"{row['method']}\n{row['edges']:.1%} of edges" for row in own]
        bars(axes, labels, [row["s"] for row in own], xlabel="seconds", title=name)
