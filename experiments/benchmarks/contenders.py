"""The indexes of `embeddings` and `scale`, each built and searched as its own manual advises."""

import os
from collections.abc import Callable
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import NamedTuple

import faiss
import numpy as np

from experiments.benchmarks.racing import TARGET, K, faiss_index
from hashing import BinaryIndex, build_index

_MAX_EF_SEARCH = 512


class Built(NamedTuple):
    """An index. Its effort is the number of cells that it probes, or a graph's `ef_search`."""

    search: Callable[[int, int | None, np.ndarray], np.ndarray]  # effort, shortlist, queries
    save: Callable[[str], object]
    max_effort: int  # 1 if the index always reads every row


class Contender(NamedTuple):
    """A library's index, and the settings to try.

    `bits` are those of each dimension, or 0 if the index chooses. A shortlist of None is the
    default. Unless `tries_cells` is true, the index is built only once, for the usual cells.
    """

    package: str
    build: Callable[[np.ndarray, int, int], Built]  # rows, bits, cells
    bits: tuple[int, ...]
    shortlists: tuple[int | None, ...]
    tries_cells: bool = True


def _searched(index: BinaryIndex) -> Built:
    def search(n_probe: int, length: int | None, Q: np.ndarray) -> np.ndarray:
        return index.search(Q, K, n_probe=n_probe, shortlist=length)[1]

    return Built(search, index.save, index.n_cells or 1)


def _ours(X: np.ndarray, bits: int, n_cells: int) -> Built:
    return _searched(build_index(X, bits * X.shape[1] // 8, n_cells=n_cells))


def _spilled(X: np.ndarray, bits: int, n_cells: int) -> Built:
    """Build our index with `spill`, which has its own default number of cells."""
    return _searched(build_index(X, bits * X.shape[1] // 8, spill=True))


def _untuned(X: np.ndarray, bits: int, n_cells: int, recall: float | None = None) -> Built:
    """Build our index as the README does, and search it with no settings."""
    index = build_index(X, metric="cosine", recall=recall)
    return Built(lambda _, __, Q: index.search(Q, K)[1], index.save, max_effort=1)


def _faiss(X: np.ndarray, bits: int, n_cells: int) -> Built:
    index = faiss_index(X, f"IVF{n_cells},PQ{bits * X.shape[1] // 4}x4fs,RFlat")
    inverted = faiss.extract_index_ivf(index)

    def search(n_probe: int, length: int | None, Q: np.ndarray) -> np.ndarray:
        inverted.nprobe, index.k_factor = n_probe, (length or 10 * K) / K
        return index.search(Q, K)[1]

    return Built(search, lambda path: faiss.write_index(index, path), n_cells)


def _eden(X: np.ndarray, bits: int, n_cells: int) -> Built:
    index = faiss_index(X, f"IVF{n_cells},EDEN{bits}")

    def search(n_probe: int, length: int | None, Q: np.ndarray) -> np.ndarray:
        index.nprobe = n_probe
        return index.search(Q, K)[1]

    return Built(search, lambda path: faiss.write_index(index, path), n_cells)


def _rabitqlib(X: np.ndarray, bits: int, n_cells: int) -> Built:
    index = import_module("rabitqlib").IvfIndex(X.shape[1], n_cells, nbits=bits, seed=0)
    index.add(X)

    def search(n_probe: int, length: int | None, Q: np.ndarray) -> np.ndarray:
        """It has no shortlist, so any length stands for its quicker, rougher tables."""
        threads = 1 if len(Q) == 1 else 0
        return index.search(Q, K, n_probe, high_accuracy=length is None, num_threads=threads)[0]

    return Built(search, index.save, n_cells)


def _symphony(X: np.ndarray, bits: int, n_cells: int) -> Built:
    index = import_module("rabitqlib").SymqgIndex(X.shape[1], nbits=bits, seed=0)
    index.add(X)

    def search(ef_search: int, length: int | None, Q: np.ndarray) -> np.ndarray:
        return index.search(Q, K, ef_search, num_threads=1 if len(Q) == 1 else 0)[0]

    return Built(search, index.save, _MAX_EF_SEARCH)


def _turbovec(X: np.ndarray, bits: int, n_cells: int) -> Built:
    index = import_module("turbovec").TurboQuantIndex(X.shape[1], bits)
    index.calibrate(X[:2048])  # the rows are shuffled
    index.add(X)
    index.prepare()
    return Built(lambda _, __, Q: index.search(Q, K)[1], index.write, max_effort=1)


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

    return Built(search, save, n_cells)


OURS, FAISS, RABITQ = "build_index", "faiss", "rabitqlib"
SPILLED, GRAPH = "build_index, spill", "SymphonyQG"
DEFAULTS, ASKED = "build_index, defaults", f"build_index, recall={TARGET}"
_CONTENDERS = {
    DEFAULTS: Contender("hashing", _untuned, (1,), (None,), tries_cells=False),
    ASKED: Contender("hashing", partial(_untuned, recall=TARGET), (0,), (None,), tries_cells=False),
    OURS: Contender("hashing", _ours, (1, 2, 3, 4, 6), (None, 20, 30, 45)),
    SPILLED: Contender("hashing", _spilled, (2, 4, 6), (None, 20, 30, 45), tries_cells=False),
    GRAPH: Contender("rabitqlib", _symphony, (8, 32), (None,), tries_cells=False),
    FAISS: Contender("faiss", _faiss, (1,), (None, 20, 30, 40, 60)),
    "faiss EDEN": Contender("faiss", _eden, (2, 4), (None,), tries_cells=False),
    RABITQ: Contender("rabitqlib", _rabitqlib, (1, 2, 5), (None, K)),
    "turbovec": Contender("turbovec", _turbovec, (2, 4), (None,), tries_cells=False),
    "ScaNN": Contender("scann", _scann, (2,), (None, 20, 30, 50)),
}


def installed() -> dict[str, Contender]:
    return {name: each for name, each in _CONTENDERS.items() if find_spec(each.package)}
