"""`hashing demo`."""

from typing import Annotated

import typer

from hashing.cli.terminal import bars, print_table

_QUERIES = 300
_NEIGHBORS = 20


def demo(
    bits: Annotated[int, typer.Option(min=1, max=8192, help="Code length.")] = 16,
    seed: Annotated[int, typer.Option(min=0, help="Seed of the split and the models.")] = 0,
) -> None:
    """Train, encode and search on scikit-learn's handwritten digits, offline."""
    import numpy as np
    from sklearn.datasets import load_digits

    from hashing import ITQ, LSH, BinaryAutoencoder, BinaryIndex, NeighborRefiner
    from hashing.evaluation import evaluate, exact_neighbors

    digits = load_digits()
    order = np.random.default_rng(seed).permutation(len(digits.data))
    queries, base = np.split(digits.data[order], [_QUERIES])
    query_labels, labels = np.split(digits.target[order], [_QUERIES])
    autoencoder = BinaryAutoencoder(bits, n_neighbors=_NEIGHBORS, random_state=seed)
    refiner = NeighborRefiner(autoencoder, n_neighbors=_NEIGHBORS, random_state=seed)
    models = [LSH(bits, random_state=seed), ITQ(bits, random_state=seed), autoencoder, refiner]
    print(f"{len(base):,} handwritten digits of 64 pixels, {_QUERIES} queries, {bits}-bit codes")
    print("The first run also compiles the kernels, which takes up to a minute.\n", flush=True)
    rows = []
    with bars() as progress:
        truth = exact_neighbors(base, queries, _NEIGHBORS)
        for model in models:
            report = evaluate(model.fit(base, progress=progress), base, queries, truth, _NEIGHBORS)
            scores = (report.precision, report.relative_reconstruction_error)
            rows.append((type(model).__name__, *(f"{score:.3f}" for score in scores)))
        shown = np.unique(query_labels, return_index=True)[1][:3]
        distances, ids = BinaryIndex(refiner).add(base).search(queries[shown], k=8)
    print_table(("model", f"precision@{_NEIGHBORS}", "reconstruction error"), rows)
    print()
    for query, code in enumerate(refiner.encode(queries[shown])):
        print(
            f"A new {query_labels[shown[query]]} has code {code.tobytes().hex()} and finds "
            f"{labels[ids[query]]} at distances {distances[query]}"
        )
