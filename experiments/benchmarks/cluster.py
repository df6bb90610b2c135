"""One Dask worker against two, and the bytes moved in each outer iteration.

BinaryAutoencoder(64, max_samples=None) on 128-d patches of Fashion-MNIST, with one thread for each
worker. Bytes are all traffic on the loopback interface, so each hop through the scheduler counts.
"""

from time import perf_counter
from typing import Any

import numpy as np
import psutil

from experiments.data import Source, image_patches
from experiments.figures import lines, panels
from experiments.runner import Context, Result, Row
from hashing import BinaryAutoencoder

_CHUNKS = 8


def _loopback_bytes() -> int:
    counters = psutil.net_io_counters(pernic=True)
    return sum(c.bytes_sent for name, c in counters.items() if name.lower().startswith("lo"))


def _fit(X: Any) -> Row:
    """Iteration 1, which also loads the kernels, is left out."""
    marks = {}

    def mark(stage: str, done: int, total: int) -> None:
        marks[stage, done] = np.array([perf_counter(), _loopback_bytes() / 1e6])

    options = {"init": "tpca", "mu": [0.01, 0.05, 0.3], "max_samples": None, "random_state": 0}
    BinaryAutoencoder(64, **options).fit(X, progress=mark)  # type: ignore[arg-type]
    seconds, megabytes = (marks["Training", 3] - marks["Training", 1]) / 2
    return {"seconds per iteration": seconds, "MB per iteration": megabytes}


def _measure(source: Source, n_workers: int, sizes: list[int]) -> list[Row]:
    import dask.array
    from distributed import Client

    rows, local = [], {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=n_workers, threads_per_worker=1, **local) as client:
        for size in sizes:
            parts = np.split(
                image_patches(source.load()[0], size, np.random.default_rng(0)), _CHUNKS
            )
            chunks = [
                dask.array.from_delayed(f, parts[0].shape, np.uint8) for f in client.scatter(parts)
            ]
            measured = _fit(dask.array.concatenate(chunks))
            rows.append({"workers": n_workers, "rows": size, **measured})
    return rows


def run(context: Context) -> Result:
    source, sizes = context.sources.named("fashion"), context.pick([50_000, 500_000], [2000])
    counts = context.pick([1, 2], [2])
    rows = [row for count in counts for row in context.once(_measure, source, count, sizes)]
    return {"seeds": [0], "tables": {"Outer iterations": rows}}


def plot(result: Result, figure: Any) -> None:
    rows = result["tables"]["Outer iterations"]
    for axes, name in zip(panels(figure, 1, 2)[0], list(rows[0])[2:], strict=True):
        lines(axes, rows, "rows", name, "workers")
        axes.set_ylim(0, 1.15 * max(row[name] for row in rows))
        axes.legend(title="workers")
