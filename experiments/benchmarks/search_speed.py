"""The Hamming scan beside faiss IndexBinaryFlat, and the decoder scan beside IndexPQ.

One million uniform random codes, on the same threads; both must return the same distances. The
AVX2 table comes from a process in which numba compiles for a Haswell CPU.
"""

import json
import os
import platform
import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import Any

import faiss
import joblib
import numpy as np

from experiments.figures import bars, panels
from experiments.runner import Context, Result, Row, best_time
from hashing import ITQ, BinaryIndex, hamming_search

_CASES = [(64, 10, 1000), (64, 100, 1000), (32, 10, 1000), (256, 10, 300), (64, 10, 1)]


def _race(ours: Any, theirs: Any, n_queries: int) -> Row:
    # Not in turns: faiss's idle threads spin for a while, which would slow our short calls.
    times = [best_time(call, 3 if n_queries > 1 else 100) for call in (ours, theirs)]
    return {"ours, ms": 1e3 * times[0], "faiss, ms": 1e3 * times[1], "speed": times[1] / times[0]}


def _hamming(n_rows: int) -> list[Row]:
    rng, rows, threads = np.random.default_rng(0), [], joblib.cpu_count()
    faiss.omp_set_num_threads(threads)
    for n_bits, k, n_queries in _CASES:
        codes, asked = (
            rng.integers(0, 256, (n, n_bits // 8), np.uint8) for n in (n_rows, n_queries)
        )
        index = faiss.IndexBinaryFlat(n_bits)
        index.add(codes)
        ours = partial(hamming_search, codes, asked, k, n_jobs=threads)
        np.testing.assert_array_equal(ours()[0], index.search(asked, k)[0])
        case = {"bits": n_bits, "k": k, "queries": n_queries}
        rows.append(case | _race(ours, partial(index.search, asked, k), n_queries))
    return rows


def _hamming_with_avx2(n_rows: int) -> list[Row]:
    limited = {**os.environ, "NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": ""}
    command, root = [sys.executable, "-m", __name__, str(n_rows)], Path(__file__).parents[2]
    return json.loads(subprocess.check_output(command, env=limited, cwd=root))


def _decoder(n_rows: int) -> list[Row]:
    X = np.random.default_rng(0).standard_normal((n_rows, 64), np.float32)
    ours = BinaryIndex(ITQ(64, random_state=0).fit(X[:10_000]), "decoder").add(X)
    theirs = faiss.IndexPQ(64, 8, 8)
    theirs.train(X[:10_000])
    theirs.add(X)
    return [
        {"bits": 64, "k": k, "queries": n}
        | _race(partial(ours.search, X[:n], k), partial(theirs.search, X[:n], k), n)
        for k, n in ((10, 500), (100, 500), (10, 1))
    ]


def run(context: Context) -> Result:
    n_rows = context.pick(10**6, 10**4)
    tables = {"Hamming": context.once(_hamming, n_rows)}
    if platform.machine() in ("x86_64", "AMD64") and not context.quick:
        tables["Hamming, AVX2"] = context.once(_hamming_with_avx2, n_rows)
    return {"seeds": [0], "tables": {**tables, "Decoder": context.once(_decoder, n_rows)}}


def plot(result: Result, figure: Any) -> None:
    grid = panels(figure, 1, len(result["tables"]), (4.8, 2.7))[0]
    for axes, (name, rows) in zip(grid, result["tables"].items(), strict=True):
        labels = [f"{row['bits']} bits, k={row['k']}, {row['queries']} q" for row in rows]
        bars(axes, labels, [row["speed"] for row in rows], title=name, xlabel="× faiss's speed")
        axes.axvline(1, color="black")


if __name__ == "__main__":
    print(json.dumps(_hamming(int(sys.argv[1]))))
