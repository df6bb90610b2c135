"""Precision against max_samples, at 64 bits.

The database is 500,000 patches of 8×16 pixels cut from Fashion-MNIST, and the queries are 1,000
patches of its test images.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from experiments.data import Source, image_patches
from experiments.figures import columns, panels
from experiments.runner import Context, Result, Row
from hashing import BinaryAutoencoder, NeighborRefiner
from hashing.evaluation import evaluate_codes, exact_neighbors


@lru_cache(maxsize=1)
def _split(source: Source, n_rows: int) -> tuple[Any, ...]:
    rng, (images, test_images) = np.random.default_rng(0), source.load()
    X, Q = image_patches(images, n_rows, rng), image_patches(test_images, 1000, rng)
    return X, Q, exact_neighbors(X, Q, 100)


def _precision(source: Source, n_rows: int, size: int) -> Row:
    X, Q, truth = _split(source, n_rows)
    refiner = NeighborRefiner(BinaryAutoencoder(64, max_samples=size), random_state=0).fit(X)
    models = {"BA": refiner.base_model_, "BA refined": refiner}
    reports = {name: evaluate_codes(m.encode(X), m.encode(Q), truth) for name, m in models.items()}
    return {"max_samples": size, **{name: report.precision for name, report in reports.items()}}


def run(context: Context) -> Result:
    sizes = context.pick([500_000, 200_000, 100_000, 50_000, 20_000, 5000, 1000], [1000, 300])
    source = context.sources.named("fashion")
    rows = context.grid(_precision, [(source, sizes[0], size) for size in sizes])
    return {"seeds": [0], "tables": {"P@100": rows[::-1]}}


def plot(result: Result, figure: Any) -> None:
    axes, rows = panels(figure, 1, 1, (5.5, 3.4))[0, 0], result["tables"]["P@100"]
    columns(axes, rows, "max_samples", ["BA refined", "BA"], xscale="log", ylabel="P@100")
