"""The indexes of `embeddings`, each built and searched as its own manual advises."""

import os
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from typing import NamedTuple

import faiss
import numpy as np

from experiments.benchmarks.racing import K, faiss_index
from hashing import build_index


class Built(NamedTuple):
    search: Callable[[int, int | None, np.ndarray], np.ndarray]  # cells, shortlist, queries
    save: Callable[[str], object]


class Contender(NamedTuple):
    """`bits` are those of each dimension, and a shortlist of None is the default."""

    package: str
    build: Callable[[np.ndarray, int, int], Built]  # rows, bits, cells
    bits: tuple[int, ...]
    shortlists: tuple[int | None, ...]
    has_cells: bool = True


def _ours(X: np.ndarray, bits: int, n_cells: int) -> Built:
    index = build_index(X, bits * X.shape[1] // 8, n_cells=n_cells)
    return Built(lambda p, n, Q: index.search(Q, K, n_probe=p, shortlist=n)[1], index.save)


def _faiss(X: np.ndarray, bits: int, n_cells: int) -> Built:
    index = faiss_index(X, f"IVF{n_cells},PQ{bits * X.shape[1] // 4}x4fs,RFlat")
    inverted = faiss.extract_index_ivf(index)

    def search(n_probe: int, length: int | None, Q: np.ndarray) -> np.ndarray:
        inverted.nprobe, index.k_factor = n_probe, (length or 10 * K) / K
        return index.search(Q, K)[1]

    return Built(search, lambda path: faiss.write_index(index, path))


def _rabitqlib(X: np.ndarray, bits: int, n_cells: int) -> Built:
    index = import_module("rabitqlib").IvfIndex(X.shape[1], n_cells, nbits=bits, seed=0)
    index.add(X)

    def search(n_probe: int, length: int | None, Q: np.ndarray) -> np.ndarray:
        """It has no shortlist, so any length stands for its quicker, rougher tables."""
        threads = 1 if len(Q) == 1 else 0
        return index.search(Q, K, n_probe, high_accuracy=length is None, num_threads=threads)[0]

    return Built(search, index.save)


def _turbovec(X: np.ndarray, bits: int, n_cells: int) -> Built:
    index = import_module("turbovec").TurboQuantIndex(X.shape[1], bits)
    index.calibrate(X[:2048])  # the rows are shuffled
    index.add(X)
    index.prepare()
    return Built(lambda _, __, Q: index.search(Q, K)[1], index.write)


def _scann(X: np.ndarray, bits: int, n_cells: int) -> Built:
    builder = import_module("scann").scann_ops_pybind.builder(X, K, "dot_product")
    builder = builder.tree(n_cells, n_cells).score_ah(
        4 // bits, anisotropic_quantization_threshold=0.2
    )
    index = builder.reorder(10 * K).build()

    def search(n_probe: int, length: int | None, Q: np.ndarray) -> np.ndarray:
        options = {"leaves_to_search": n_probe, "pre_reorder_num_neighbors": length or 10 * K}
        if len(Q) == 1:
            return index.search(Q[0], **options)[0][None]
        return index.search_batched_parallel(Q, **options)[0]

    def save(path: str) -> None:
        os.mkdir(path)
        index.serialize(path)

    return Built(search, save)


OURS, FAISS, RABITQ = "build_index", "faiss", "rabitqlib"
_CONTENDERS = {
    OURS: Contender("hashing", _ours, (1, 2, 3, 4, 6), (None, 20, 30, 45)),
    FAISS: Contender("faiss", _faiss, (1,), (None, 20, 30, 40, 60)),
    RABITQ: Contender("rabitqlib", _rabitqlib, (1, 2, 5), (None, K)),
    "turbovec": Contender("turbovec", _turbovec, (2, 4), (None,), has_cells=False),
    "ScaNN": Contender("scann", _scann, (2,), (None, 20, 30, 50)),
}


def installed() -> dict[str, Contender]:
    return {name: each for name, each in _CONTENDERS.items() if find_spec(each.package)}
