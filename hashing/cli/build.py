"""`hashing build` and `hashing index`: the two ways to an index."""

from time import perf_counter
from typing import Annotated, Any

import typer

import hashing
from hashing.cli.options import (
    IdsPath,
    IndexOutput,
    MetricOption,
    ModelPath,
    Ranking,
    RankingOption,
    Reading,
    ResidualWeight,
    Running,
    VectorPaths,
)
from hashing.cli.outputs import IndexTarget, turn_in
from hashing.cli.terminal import bars, tell


def build(
    paths: VectorPaths,
    *,
    output: IndexOutput,
    n_bytes: Annotated[
        int | None,
        typer.Option(
            "--bytes", min=2, max=2048, help="Bytes a row; one bit a dimension by default."
        ),
    ] = None,
    metric: MetricOption = None,
    cells: Annotated[
        int | None, typer.Option(min=1, help="By default about the square root of the rows.")
    ] = None,
    ids: IdsPath = None,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same index.")] = 0,
    adapt: Annotated[bool, typer.Option(help="Let rows that come later train new codecs.")] = True,
    shards: Annotated[
        int | None, typer.Option(min=1, help="Have Dask's workers write so many, to a folder.")
    ] = None,
    reading: Reading,
    running: Running,
) -> None:
    """Build an index straight from vectors, for the best neighbours per byte."""
    from hashing import ShardedIndex, build_index
    from hashing.cli.cluster import connected, rows_for
    from hashing.cli.inputs import open_vectors

    if shards and not running.on_cluster:
        raise ValueError("--shards needs a cluster: give --workers or --scheduler")
    if shards and output.endswith(".npz"):
        raise ValueError(f"--shards writes a folder, so the output cannot be the file {output}")
    target = IndexTarget.checked(output, [*paths, ids], is_folder=bool(shards))
    vectors, began = open_vectors(paths, reading), perf_counter()
    options: dict[str, Any] = {
        "n_bytes": n_bytes,
        "metric": vectors.metric_or(metric),
        "ids": vectors.each_id_or(ids) if shards else vectors.ids_or(ids),
        "n_cells": cells,
        "random_state": seed,
        "feature_names": vectors.rows.feature_names,
        "n_jobs": running.jobs,
        "adapt": adapt,
    }
    with connected(running) as client, bars() as progress:
        rows = rows_for(client, vectors)
        if shards:
            with turn_in(target.path):
                ShardedIndex.build(
                    rows, output, client, shards, progress=progress, **options
                ).close()
                built = hashing.BinaryIndex.load(output, mmap=True)
        else:
            target.write(built := build_index(rows, progress=progress, **options))
    tell(
        f"Indexed {len(built):,} vectors ({built.metric}) at {built.n_bytes} bytes each in "
        f"{built.n_cells:,} cells in {perf_counter() - began:.1f} s; wrote {output}"
    )


def index(
    model_path: ModelPath,
    paths: VectorPaths,
    *,
    output: IndexOutput,
    ranking: RankingOption = Ranking.hamming,
    residual_weight: ResidualWeight = 0.0,
    ids: IdsPath = None,
    reading: Reading,
    running: Running,
) -> None:
    """Build an index of a trained model's codes."""
    from hashing import BinaryIndex
    from hashing.cli.cluster import connected, rows_for
    from hashing.cli.inputs import open_vectors

    target = IndexTarget.checked(output, [model_path, *paths, ids])
    model = hashing.codec.read_model(model_path)
    vectors = open_vectors(paths, reading, schema=model.codec_.schema)
    if vectors.rows.feature_names:  # queries must match them, even if the model has none
        model = model.with_feature_names(vectors.rows.feature_names)
    built = BinaryIndex(model, ranking.value, residual_weight=residual_weight, n_jobs=running.jobs)
    names = vectors.ids_or(ids)
    with connected(running) as client, bars() as progress:
        built.add(rows_for(client, vectors), names, progress=progress)
    target.write(built)
    tell(f"Indexed {len(built):,} vectors for {ranking.value} ranking in {output}")
