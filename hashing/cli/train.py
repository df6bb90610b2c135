"""`hashing train`."""

from dataclasses import replace
from enum import Enum
from pathlib import Path
from time import perf_counter
from typing import Annotated, Any

import typer

import hashing
from hashing.cli.options import MetricOption, Reading, Running, VectorPaths, explained
from hashing.cli.outputs import save_in_turn
from hashing.cli.terminal import bars, note_ignored, tell

_MODELS = {
    "ba": "BinaryAutoencoder",
    "bfa": "BinaryFactorAnalysis",
    "itq": "ITQ",
    "tpca": "ThresholdedPCA",
    "lsh": "LSH",
    "supervised": "SupervisedHasher",
}


class Method(str, Enum):
    ba = "ba"
    bfa = "bfa"
    itq = "itq"
    tpca = "tpca"
    lsh = "lsh"
    supervised = "supervised"


def _sample_limit(text: str | None) -> dict[str, Any]:
    if text is None:
        return {}
    if text.lower() in ("all", "none"):
        return {"max_samples": None}
    if not text.isdecimal() or int(text) < 2:
        raise ValueError(f"--max-samples must be a number of at least 2, or all, not {text!r}")
    return {"max_samples": int(text)}


def _layer_sizes(text: str | None) -> tuple[int, ...]:
    sizes = [] if text is None else [size.strip() for size in text.split(",")]
    if not all(size.isdecimal() and int(size) for size in sizes):
        raise ValueError(f"--hidden must be numbers of units, such as 512 or 512,256, not {text!r}")
    return tuple(map(int, sizes))


def train(
    paths: VectorPaths,
    *,
    output: Annotated[Path, typer.Option("--output", "-o", help="The model file to write.")],
    bits: Annotated[int, typer.Option(min=1, max=8192, help="Code length.")] = 32,
    method: Annotated[Method, typer.Option(help="ba is the binary autoencoder.")] = Method.ba,
    labels: Annotated[
        str | None,
        explained("For supervised: a file, or a column of the vectors.", metavar="FILE|COLUMN"),
    ] = None,
    refine: Annotated[bool, typer.Option("--refine", help="Then tune for neighbours.")] = False,
    hidden: Annotated[
        str | None,
        explained("With --refine or supervised: units, such as 512.", metavar="N[,N...]"),
    ] = None,
    queries: Annotated[
        list[Path] | None, explained("With --refine: sample queries.", metavar="VECTORS")
    ] = None,
    query_key: Annotated[str | None, explained("Their matrix in that file.")] = None,
    neighbors: Annotated[int, typer.Option(min=1, help="The neighbourhood size to aim at.")] = 100,
    metric: MetricOption = None,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same model.")] = 0,
    max_samples: Annotated[
        str | None, typer.Option(metavar="N|all", help="Train on a sample; 100000 by default.")
    ] = None,
    checkpoint: Annotated[
        Path | None, typer.Option(help="Save here after each iteration, and resume from here.")
    ] = None,
    reading: Reading,
    running: Running,
) -> None:
    """Train a model on vectors."""
    from hashing.cli.cluster import connected, rows_for
    from hashing.cli.inputs import open_vectors
    from hashing.cli.labels import open_labelled

    inputs, sizes = [*paths, *(queries or ())], _layer_sizes(hidden)
    inputs += [Path(labels)] if labels else []
    hashing.io.check_output(output, inputs)
    if (is_supervised := method == Method.supervised) != bool(labels):
        raise ValueError("--method supervised and --labels go together")
    if is_supervised and refine:
        raise ValueError("--refine tunes for Euclidean neighbours, and would undo the labels' work")
    if sizes and not (refine or is_supervised):
        raise ValueError("--hidden needs --refine or --method supervised")
    if queries and not refine:
        raise ValueError("--queries needs --refine")
    note_ignored("--query-key", query_key, "--queries", queries)
    if checkpoint is not None:
        hashing.io.check_output(checkpoint, inputs)
        if checkpoint.resolve() == output.resolve():
            raise ValueError(f"{output} cannot be both the checkpoint and the model")
        if method not in (Method.ba, Method.bfa):
            raise ValueError(f"--checkpoint is for ba and bfa; {method.value} has no outer loop")
    own, given = _sample_limit(max_samples), dict[str, Any]()
    if labels:
        vectors, given["y"] = open_labelled(paths, reading, labels)
        own["hidden_layer_sizes"] = sizes
    else:
        vectors = open_vectors(paths, reading)
    common: dict[str, Any] = {"random_state": seed, "n_jobs": running.jobs}
    distance = vectors.metric_or(metric)
    model = getattr(hashing, _MODELS[method.value])(bits, metric=distance, **own, **common)
    if has_neighbors := hasattr(model, "n_neighbors"):
        model.set_params(n_neighbors=neighbors)
    note_ignored("--neighbors", neighbors != 100, "--refine, ba or bfa", refine or has_neighbors)
    if queries:
        options = replace(reading, key=query_key)
        given["queries"] = open_vectors(
            queries, options, "test", vectors.schema, "--query-key"
        ).rows
    if refine:
        common |= {"hidden_layer_sizes": sizes, "n_neighbors": neighbors}
        model = hashing.NeighborRefiner(model, **common)
    if checkpoint is not None and checkpoint.exists():
        tell(f"Resuming from {checkpoint}")
    began = perf_counter()
    with connected(running) as client, bars() as progress:
        model.fit(rows_for(client, vectors), progress=progress, checkpoint=checkpoint, **given)
    save_in_turn(model.set_feature_names(vectors.rows.feature_names), output)
    n_rows, width = vectors.rows.shape
    tell(
        f"Trained {bits} bits ({method.value}{', refined' if refine else ''}, {distance}) on "
        f"{model.n_samples_:,} of {n_rows:,} vectors of {width} features in "
        f"{perf_counter() - began:.1f} s; wrote {output}"
    )
    if labels:
        tell(f"The labels have {len(model.classes_):,} classes")
    if getattr(model, "best_iteration_", None) == 0:
        tell(f"{'Refinement' if refine else 'Training'} kept its start, which validated as well")
