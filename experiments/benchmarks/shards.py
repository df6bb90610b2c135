"""Small commits beside `save`, and a ShardedIndex on one worker and on two.

Rows are 8×16 patches of Fashion-MNIST, at 16 bytes each. Commits are of 100 rows with ids, 200 in
turn. A build is from a memory map, and includes training and opening. Workers have one thread. The
clusters take turns to search, beside as many plain threads, and the best time of 12 counts. Memory
is a worker's peak of resident pages, mapped ones too, beyond its peak with a tiny index. The costs
of wide rows are for whole images at 96 bytes on one thread: to code among 2,048 cells, and to scan.
"""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from experiments.benchmarks.racing import singly
from experiments.data import Source, image_patches
from experiments.figures import bars, panels, where
from experiments.runner import Context, Result, Row, best_time
from hashing import BinaryIndex, ShardedIndex, build_index

if TYPE_CHECKING:
    from distributed import Client

_BYTES, _BLOCK, _BATCH, _LONE = 16, 250_000, 100, 20


def _commits(source: Source, n_rows: int, n_commits: int) -> Row:
    X = image_patches(source.load()[0], n_rows + n_commits * _BATCH, np.random.default_rng(0))
    index, seconds, sizes = build_index(X[:n_rows], _BYTES, ids=np.arange(n_rows)), [], []
    with tempfile.TemporaryDirectory(dir=source.cache) as name:
        index.commit(folder := Path(name, "folder"))
        saving = best_time(partial(index.save, Path(name, "index.npz")), 5)
        for start in range(n_rows, len(X), _BATCH):
            index.add(X[start : start + _BATCH], np.arange(start, start + _BATCH))
            before, began = set(folder.glob("*.npz")), perf_counter()
            index.commit(folder)
            seconds.append(perf_counter() - began)
            sizes.append(sum(path.stat().st_size for path in set(folder.iterdir()) - before) / 1e3)
        n_files = len(list(folder.iterdir()))
    row = {"rows": n_rows, "save, ms": 1e3 * saving, "files": n_files}
    for unit, values in {"ms": 1e3 * np.array(seconds), "KB": np.array(sizes)}.items():
        picks = {"first": values[0], "median": np.median(values), "most": values.max()}
        row |= {f"{label}, {unit}": value for label, value in picks.items()}
    return row


def _peak_megabytes() -> float:
    """Since the last call. Only Linux tells."""
    if not (status := Path("/proc/self/status")).exists():
        return np.nan
    peak = int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1e3
    Path("/proc/self/clear_refs").write_text("5")
    return peak


def _warm_cluster(n_workers: int, X: np.ndarray, folder: Path) -> tuple["Client", float]:
    from distributed import Client

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": None}
    client = Client(n_workers=n_workers, threads_per_worker=1, set_as_default=False, **local)
    with ShardedIndex.build(X[:5000], folder, client, 4, _BYTES) as tiny:
        tiny.search(X[:100])
    return client, max(client.run(_peak_megabytes).values())


def _search_times(index: BinaryIndex | ShardedIndex, Q: np.ndarray) -> dict[str, float]:
    calls: dict[str, tuple[Callable[[], object], int]] = {
        "32 cells, µs": (partial(index.search, Q, n_probe=32), len(Q)),
        "all cells, µs": (partial(index.search, Q[: len(Q) // 20]), len(Q) // 20),
        "alone, µs": (partial(singly, lambda q: index.search(q, n_probe=32)[1], Q[:_LONE]), _LONE),
    }
    return {label: 1e6 * best_time(call, 3) / count for label, (call, count) in calls.items()}


def _searches(
    folder: Path, X: np.ndarray, Q: np.ndarray, counts: list[int], turns: int
) -> list[Row]:
    rows: dict[tuple[str, int], Row] = {}
    for count in counts * turns:
        client, base = _warm_cluster(count, X, folder / "tiny")
        with client:
            (index := ShardedIndex(folder / str(count), client)).search(Q[:_LONE])
            peak = {"search, MB": max(client.run(_peak_megabytes).values()) - base}
            found = {"workers": _search_times(index, Q) | peak}
        whole = BinaryIndex.load(folder / str(counts[0]), mmap=True)
        whole.n_jobs = count
        for kind, new in (found | {"threads": _search_times(whole, Q)}).items():
            row = rows.setdefault((kind, count), {"on": kind, "count": count})
            row |= {label: min(value, row.get(label, value)) for label, value in new.items()}
    return list(rows.values())


def _sharded(source: Source, n_rows: int, n_queries: int, counts: list[int], turns: int) -> Row:
    rng, (images, test_images) = np.random.default_rng(0), source.load()
    Q, builds = image_patches(test_images, n_queries, rng), []
    with tempfile.TemporaryDirectory(dir=source.cache) as name:
        X = np.lib.format.open_memmap(Path(name, "X.npy"), "w+", Q.dtype, (n_rows, Q.shape[1]))
        for start in range(0, n_rows, _BLOCK):
            X[start : start + _BLOCK] = image_patches(images, min(_BLOCK, n_rows - start), rng)
        for count in counts:
            client, base = _warm_cluster(count, X, Path(name, "tiny"))
            with client:
                began = perf_counter()
                ShardedIndex.build(X, Path(name, str(count)), client, n_bytes=_BYTES).close()
                seconds, peak = perf_counter() - began, max(client.run(_peak_megabytes).values())
            builds.append({"count": count, "build, s": seconds, "build, MB": peak - base})
        return {"Builds": builds, "Searches": _searches(Path(name), X, Q, counts, turns)}


def _wide_costs(source: Source) -> Row:
    X, Q = source.load()
    many, few = (build_index(X, 96, n_cells=n, adapt=False) for n in (2048, 8))
    many.n_jobs = few.n_jobs = 1
    return {
        "dimensions": X.shape[1],
        "coding a row, µs": 1e6 * best_time(lambda: many.add(X)) / len(X),
        "scanning a row in a batch, ns": 1e9 * best_time(lambda: few.search(Q)) / len(X) / len(Q),
    }


def run(context: Context) -> Result:
    source = context.sources.named("fashion")
    commits = context.once(_commits, source, *context.pick((10**6, 200), (2000, 3)))
    sizes = context.pick((10**7, 5000, [1, 2], 4), (2000, 20, [1], 1))
    tables = {"Commits": [commits], **context.once(_sharded, source, *sizes)}
    return {"seeds": [0], "tables": tables | {"Wide rows": [context.once(_wide_costs, source)]}}


def plot(result: Result, figure: Figure) -> None:
    builds, searches = result["tables"]["Builds"], where(result["tables"]["Searches"], on="workers")
    shown = {
        "build, s": builds,
        "build, MB": builds,
        "32 cells, µs": searches,
        "search, MB": searches,
    }
    for axes, (column, rows) in zip(
        panels(figure, 2, 2, (4.2, 1.6)).flat, shown.items(), strict=True
    ):
        labels = [f"workers: {row['count']}" for row in rows]
        bars(axes, labels, [row[column] for row in rows], xlabel=column)
