"""Fitting and encoding beside faiss's ITQ: Fashion-MNIST as float32, at 32 bits.

Memory is the peak of what NumPy allocates during a fit. Refinement is the time that
NeighborRefiner takes beyond its base model's. The search command asks 10 queries of 10,000 rows,
and is timed beside a process that only imports scikit-learn's base classes.
"""

import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path
from typing import Any

import faiss
import numpy as np

from experiments.data import Source
from experiments.figures import bars, panels
from experiments.runner import Context, Result, Row, best_time, best_times
from hashing import BinaryAutoencoder, BinaryIndex, NeighborRefiner


def _python(*arguments: str | Path) -> None:
    subprocess.check_output([sys.executable, *arguments])


def _small_search(model: BinaryAutoencoder, X: np.ndarray, repeats: int) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        index, queries = Path(folder, "index.npz"), Path(folder, "queries.npy")
        BinaryIndex(model).add(X[:10_000]).save(index)
        np.save(queries, X[:10])
        search = partial(_python, "-m", "hashing", "search", index, queries)
        bare = partial(_python, "-c", "import sklearn.base")
        return best_time(search, repeats), best_time(bare, repeats)


def _measure(source: Source, repeats: int) -> list[Row]:
    X = np.ascontiguousarray(source.load()[0], np.float32)
    model, indexes = BinaryAutoencoder(32, random_state=0), []

    def train_faiss() -> None:
        indexes.append(faiss.index_factory(X.shape[1], "ITQ32,LSH"))
        indexes[-1].train(X)

    refiner = NeighborRefiner(model, random_state=0)
    fits = best_times(
        {"ours": lambda: model.fit(X), "faiss": train_faiss, "both": lambda: refiner.fit(X)},
        repeats,
    )
    tracemalloc.start()
    model.fit(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    encode = best_time(lambda: model.encode(X), 10), best_time(lambda: indexes[0].sa_encode(X), 10)
    pairs = {
        "fit, s / faiss train": (fits["ours"], fits["faiss"]),
        "refinement, s / fit": (fits["both"] - fits["ours"], fits["ours"]),
        "encode, s / faiss sa_encode": encode,
        "fit memory, MB / X": (peak / 1e6, X.nbytes / 1e6),
        "--help, s / 1 s": (best_time(partial(_python, "-m", "hashing", "--help")), 1.0),
        "search command, s / import": _small_search(model, X, repeats),
    }
    return [{"measure": n, "ours": a, "beside": b, "ratio": a / b} for n, (a, b) in pairs.items()]


def run(context: Context) -> Result:
    rows = context.once(_measure, context.sources.named("fashion"), context.pick(3, 1))
    return {"seeds": [0], "tables": {"Costs": rows}}


def plot(result: Result, figure: Any) -> None:
    axes, rows = panels(figure, 1, 1, (6.5, 2.6))[0, 0], result["tables"]["Costs"]
    bars(axes, [row["measure"] for row in rows], [row["ratio"] for row in rows], xlabel="ratio")
