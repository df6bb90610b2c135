"""How long a new process takes to its first results, with an empty cache and with a full one.

Each program imports its library, indexes 5,000 rows of wordnet at 16 bytes, and searches for 100.
faiss's index is IVF64 with the PQ fast scan.
"""

import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from experiments.data import Source
from experiments.figures import bars, panels
from experiments.runner import Context, Result, Row, best_time

_LOAD = "import sys, numpy; X = numpy.load(sys.argv[1]); "
_OURS = "import hashing; hashing.build_index(X, 16).search(X[:100])"
_FAISS = (
    "import faiss; index = faiss.index_factory(X.shape[1], 'IVF64,PQ32x4fs'); "
    "index.train(X); index.add(X); index.search(X[:100], 10)"
)


def _starts(source: Source, is_cold_too: bool) -> list[Row]:
    with TemporaryDirectory() as folder:
        np.save(rows := Path(folder, "rows.npy"), source.load()[0][:5000].astype(np.float32))
        env = os.environ | ({"NUMBA_CACHE_DIR": folder} if is_cold_too else {})

        def seconds(program: str, repeats: int) -> float:
            command = [sys.executable, "-c", _LOAD + program, str(rows)]
            return best_time(
                lambda: subprocess.run(command, env=env, check=True, capture_output=True), repeats
            )

        times = {"build_index, empty cache": seconds(_OURS, 1)} if is_cold_too else {}
        repeats = 3 if is_cold_too else 1
        times |= {"build_index": seconds(_OURS, repeats), "faiss": seconds(_FAISS, repeats)}
    return [{"program": n, "seconds": t, "× faiss": t / times["faiss"]} for n, t in times.items()]


def run(context: Context) -> Result:
    starts = context.once(_starts, context.sources.named("wordnet"), not context.quick)
    return {"seeds": [0], "tables": {"Starts": starts}}


def plot(result: Result, figure: Any) -> None:
    rows = result["tables"]["Starts"]
    names, seconds = ([row[column] for row in rows] for column in ("program", "seconds"))
    bars(panels(figure, 1, 1, (6, 2.4))[0, 0], names, seconds, xlabel="seconds")
