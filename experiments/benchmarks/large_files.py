"""Time and peak anonymous memory of the commands on a memory-mapped .u8bin file, at 64 bits.

Rows are 8×16 patches of Fashion-MNIST, and there are 1,000 queries. "stream" fits on every row
(max_samples=None), for two short outer iterations from tPCA. Times include start-up.
"""

import struct
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from time import perf_counter, sleep
from typing import Any

import numpy as np
import psutil

from experiments.data import Source, image_patches
from experiments.figures import lines, panels
from experiments.runner import Context, Result, Row

_BLOCK = 250_000
_STREAM = """from hashing import BinaryAutoencoder, read_vectors
model = BinaryAutoencoder(64, max_samples=None, init="tpca", mu=[0.1, 1], svm_steps=2)
model.fit(read_vectors("base.u8bin"))"""
_COMMANDS = {
    "train": "train base.u8bin --bits 64 -o model.npz",
    "encode": "encode model.npz base.u8bin -o codes.npy",
    "index": "index model.npz base.u8bin -o index.npz",
    "search": "search index.npz queries.npy --rerank base.u8bin -o results.csv",
}


def _watch(arguments: list[str], folder: str) -> Row:
    began, peak = perf_counter(), 0
    with tempfile.TemporaryFile() as log:
        process = psutil.Popen([sys.executable, *arguments], cwd=folder, stderr=log)
        while process.poll() is None:
            with suppress(psutil.Error):
                memory = process.memory_info()
                peak = max(peak, memory.rss - getattr(memory, "shared", 0))
            sleep(0.02)
        if process.returncode:
            log.seek(0)
            raise subprocess.SubprocessError(log.read().decode())
    return {"seconds": perf_counter() - began, "peak MB": peak / 1e6}


def measure_commands(source: Source, n_rows: int, names: list[str]) -> list[Row]:
    rng, (images, test_images) = np.random.default_rng(0), source.load()
    queries = image_patches(test_images, 1000, rng)
    commands = {name: ["-m", "hashing", *words.split()] for name, words in _COMMANDS.items()}
    commands["stream"] = ["-c", _STREAM]
    commands["build"] = ["-m", "hashing", "build", "base.u8bin", "-o", "cells.npz"]
    with tempfile.TemporaryDirectory(dir=source.cache) as folder:
        np.save(Path(folder, "queries.npy"), queries)
        with Path(folder, "base.u8bin").open("wb") as file:
            file.write(struct.pack("<II", n_rows, queries.shape[1]))
            for start in range(0, n_rows, _BLOCK):
                image_patches(images, min(_BLOCK, n_rows - start), rng).tofile(file)
        return [{"command": n, "rows": n_rows, **_watch(commands[n], folder)} for n in names]


def run(context: Context) -> Result:
    cells = context.pick(
        [(10**6, [*_COMMANDS, "stream"]), (10**7, [*_COMMANDS])], [(2000, ["train", "encode"])]
    )
    source = context.sources.named("fashion")
    rows = [row for cell in cells for row in context.once(measure_commands, source, *cell)]
    return {"seeds": [0], "tables": {"Commands": rows}}


def plot(result: Result, figure: Any) -> None:
    time, memory = panels(figure, 1, 2, (5, 3.4))[0]
    rows = result["tables"]["Commands"]
    lines(time, rows, "rows", "seconds", "command", xscale="log", yscale="log")
    lines(memory, rows, "rows", "peak MB", "command", xscale="log", ylim=(0, 1000))
    time.legend()
