"""The time that build_index takes beside faiss's IVF with PQ, and its growth with the rows.

The race is on wordnet as float32, at 48 bytes and 256 cells. The growth is of `hashing build` at
its defaults, on the file of `large-files`; memory is anonymous memory, and includes the index.
"""

from typing import Any

import numpy as np

from experiments.benchmarks.large_files import measure_commands
from experiments.benchmarks.racing import faiss_index
from experiments.data import Source
from experiments.figures import bars, columns, panels
from experiments.runner import Context, Result, Row, best_times
from hashing import build_index


def _race(source: Source, n_bytes: int, n_cells: int, repeats: int) -> list[Row]:
    X, recipe = source.load()[0].astype(np.float32), f"IVF{n_cells},PQ{n_bytes}np"

    calls = {
        "build_index": lambda: build_index(X, n_bytes, n_cells=n_cells),
        recipe: lambda: faiss_index(X, recipe),
    }
    times = best_times(calls, repeats)
    return [{"index": n, "seconds": t, "× faiss": t / times[recipe]} for n, t in times.items()]


def run(context: Context) -> Result:
    race = context.pick((48, 256, 3), (4, 16, 1))
    tables = {"Race": context.once(_race, context.sources.named("wordnet"), *race)}
    source, sizes = context.sources.named("fashion"), context.pick([10**6, 10**7], [2000])
    tables["Growth"] = [context.once(measure_commands, source, n, ["build"], 1)[0] for n in sizes]
    return {"seeds": [0], "tables": tables}


def plot(result: Result, figure: Any) -> None:
    race, growth = result["tables"].values()
    first, second, third = panels(figure, 1, 3, (4, 2.8))[0]
    bars(first, [row["index"] for row in race], [row["seconds"] for row in race], xlabel="seconds")
    columns(second, growth, "rows", ["seconds"], xscale="log", yscale="log")
    columns(third, growth, "rows", ["peak MB"], xscale="log", ylim=(0, 1200))
