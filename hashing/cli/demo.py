"""`hashing demo`."""

from typing import TYPE_CHECKING, Annotated

import typer

import hashing
from hashing.cli.terminal import bars, print_table

if TYPE_CHECKING:
    import numpy as np

    from hashing.evaluation import GroundTruth

_QUERIES = 300
_NEIGHBORS = 20
_INDEX_BYTES = (4, 8, 16)


def demo(
    bits: Annotated[int, typer.Option(min=1, max=8192, help="Length of the Hamming codes.")] = 16,
    seed: Annotated[int, typer.Option(min=0, help="Seed of the split and the models.")] = 0,
) -> None:
    """Build an index, and train Hamming codes, on scikit-learn's handwritten digits, offline."""
    import numpy as np
    from sklearn.datasets import load_digits

    digits = load_digits()
    order = np.random.default_rng(seed).permutation(len(digits.data))
    queries, base = np.split(digits.data[order], [_QUERIES])
    query_labels, labels = np.split(digits.target[order], [_QUERIES])
    print(f"{len(base):,} handwritten digits of 64 pixels, and {_QUERIES} new ones as queries.")
    print(f"precision@{_NEIGHBORS} is the share of a query's true neighbours that a search finds.")
    truth = hashing.evaluation.exact_neighbors(base, queries, _NEIGHBORS)
    _compare_indexes(base, queries, truth, seed)
    refiner = _compare_models(base, queries, truth, bits, seed)

    shown = np.unique(query_labels, return_index=True)[1][:3]
    distances, ids = hashing.BinaryIndex(refiner).add(base).search(queries[shown], k=8)
    print()
    for query, code in enumerate(refiner.encode(queries[shown])):
        print(
            f"A new {query_labels[shown[query]]} has code {code.tobytes().hex()} and finds "
            f"{labels[ids[query]]} at distances {distances[query]}"
        )


def _compare_indexes(
    base: "np.ndarray", queries: "np.ndarray", truth: "GroundTruth", seed: int
) -> None:
    from hashing.evaluation import score_results

    print("\nbuild_index, for the most neighbours per byte:", flush=True)
    rows = []
    with bars() as progress:
        for n_bytes in _INDEX_BYTES:
            index = hashing.build_index(base, n_bytes, random_state=seed, progress=progress)
            found = [index.search(queries, _NEIGHBORS, rerank=each)[1] for each in (None, base)]
            rows.append((f"{n_bytes} bytes", *(f"{score_results(f, truth)[0]:.3f}" for f in found)))
    print_table(("code", f"precision@{_NEIGHBORS}", "with re-ranking"), rows)


def _compare_models(
    base: "np.ndarray", queries: "np.ndarray", truth: "GroundTruth", bits: int, seed: int
) -> "hashing.NeighborRefiner":
    from hashing import ITQ, LSH, BinaryAutoencoder, NeighborRefiner
    from hashing.evaluation import evaluate

    print(f"\n{bits}-bit Hamming codes, which other libraries can search too:", flush=True)
    autoencoder = BinaryAutoencoder(bits, n_neighbors=_NEIGHBORS, random_state=seed)
    refiner = NeighborRefiner(autoencoder, n_neighbors=_NEIGHBORS, random_state=seed)
    models = [LSH(bits, random_state=seed), ITQ(bits, random_state=seed), autoencoder, refiner]
    rows = []
    with bars() as progress:
        for model in models:
            report = evaluate(model.fit(base, progress=progress), base, queries, truth, _NEIGHBORS)
            scores = (report.precision, report.relative_reconstruction_error)
            rows.append((type(model).__name__, *(f"{score:.3f}" for score in scores)))
    print_table(("model", f"precision@{_NEIGHBORS}", "reconstruction error"), rows)
    return refiner
