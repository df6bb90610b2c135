"""The commands that create, change and search an index.

- `build` and `index` are the two ways to an index. `build` trains a codec (a quantizer) with cells
  straight from the vectors, and `index` stores the codes of a model from `hashing train`.
- `tune`, `add`, `remove`, `merge` and `compact` change a saved index, under its write lock.
- `search` answers queries, in this process or on Dask.

An index is saved as one file or as a folder. One that adapts keeps new rows as floats, called
*waiting rows*, until a codec suits them. Each codec with the rows that it coded is a *generation*.
A *cell* is an inverted list, and a *segment* is an immutable batch of coded rows. A row's *number*
is its count among all rows ever added, of which there are `n_added`; `len` leaves out removed ones.

A command's parameters are its flags, and its docstring is its `--help` text. `building`,
`reading` and `running` are groups of flags from `hashing.cli.options`: what index to make, how to
parse files, and where to compute. Heavy imports are inside the commands, to keep `--help`
quick.

`connected(running)` yields a Dask client, or None for a local run, and `rows_for` returns the
vectors as a Dask array or a local matrix to match. `editing_index` locks and loads an index, and
saves it when the block ends without an error. `note_ignored(flag, is_given, needs, is_met)` prints
a note if a flag was given but will have no effect.
"""

import errno
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import TYPE_CHECKING, Annotated, Any

import typer

import hashing
from hashing.cli.options import (
    Building,
    IdsPath,
    IndexOutput,
    IndexPath,
    ModelPath,
    QueryKey,
    Ranking,
    RankingOption,
    Reading,
    ResidualWeight,
    ResultsFormat,
    ResultsOutput,
    Running,
    TrialQueries,
    VectorPaths,
)
from hashing.cli.output import (
    IndexTarget,
    bars,
    creating_index,
    editing_index,
    folder_lock,
    note,
    note_ignored,
    results_target,
    tell,
)
from hashing.cli.settings import differences, requested_settings, settings_of
from hashing.runtime.progress import Progress
from hashing.runtime.threads import spans

if TYPE_CHECKING:
    from hashing.cli.inputs import VectorFiles

# Queries that `search` answers and writes at a time. A round figure: enough to share among threads,
# while results start to appear early and take little memory.
_BATCH_QUERIES = 1024
# Queries that are also re-ranked locally before a search on Dask, to show any warning about the
# vectors of --rerank. A few are enough to trigger the check.
_CHECKED_QUERIES = 4
# `search` tests the checksums of an index up to this size, a round figure at which that takes no
# time to speak of. A larger index is only mapped, so that a search need not read all of it.
_MAX_VERIFIED_BYTES = 2**26


def _build_options(
    building: Building, vectors: "VectorFiles", reading: Reading, running: Running
) -> dict[str, Any]:
    """Return the keyword arguments of `build_index` that the flags ask for, except the ids."""
    from hashing.cli.inputs import chosen_metric, open_queries

    return {
        "n_bytes": building.n_bytes,
        "metric": chosen_metric(building.metric, vectors.metrics),
        "n_cells": building.cells,
        "random_state": building.seed,
        "feature_names": vectors.rows.feature_names,
        "n_jobs": running.jobs,
        "adapt": building.adapt,
        "spill": building.spill,
        "recall": building.recall,
        "queries": open_queries(building.queries, building.query_key, reading, vectors.schema),
    }


def build(
    paths: VectorPaths,
    *,
    output: IndexOutput,
    building: Building,
    ids: IdsPath = None,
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
    building.check()
    inputs = [*paths, ids, *(building.queries or ())]
    target = IndexTarget.checked(output, inputs, is_folder=bool(shards))
    vectors = open_vectors(paths, reading)
    began = perf_counter()
    options = _build_options(building, vectors, reading, running)
    # The file of --ids, or else the vectors' own ids. With shards that file is streamed.
    options["ids"] = vectors.lazy_ids_or(ids) if shards else vectors.ids_or(ids)
    with connected(running) as client, bars() as progress:
        rows = rows_for(client, vectors)
        if shards:
            # The workers write the folder. The index is opened here only for the summary.
            with folder_lock(target.path):
                ShardedIndex.build(
                    rows, output, client, shards, progress=progress, **options
                ).close()
                built = hashing.BinaryIndex.load(output, mmap=True)
            target.note_changed_settings(built)
        else:
            built = build_index(rows, progress=progress, **options)
            target.write(built)
    tell(
        f"Indexed {len(built):,} vectors ({built.metric}) at {built.n_bytes} bytes each in "
        f"{built.n_cells:,} cells in {perf_counter() - began:.1f} s; wrote {output}"
    )
    if built.tuning is not None:
        tell(f"Tuned: {built.tuning}")


def tune(
    index_path: IndexPath,
    *,
    recall: Annotated[float, typer.Option(help="The recall to deliver, such as 0.95.")],
    vectors: Annotated[
        list[Path] | None,
        typer.Option(help="The indexed vectors, by id or in order, to measure the true recall by."),
    ] = None,
    queries: TrialQueries = None,
    query_key: QueryKey = None,
    k: Annotated[int, typer.Option("-k", "--k", min=1, help="Results a query.")] = 10,
    rerank: Annotated[
        bool, typer.Option("--rerank", help="Only searches with --rerank must meet the recall.")
    ] = False,
    jobs: Annotated[int | None, typer.Option(help="Threads; every core by default.")] = None,
    reading: Reading,
) -> None:
    """Choose and save the quickest --probe and --shortlist that deliver a recall."""
    from hashing.cli.inputs import open_queries, open_vectors, schema_of
    from hashing.cli.matching import in_order_added, rows_by_id

    if rerank and not vectors:
        raise ValueError("--rerank needs --vectors")
    with editing_index(index_path) as index:
        index.n_jobs = jobs
        schema = schema_of(index)
        rows = None
        if vectors:
            originals = open_vectors(vectors, reading, schema=schema)
            rows = originals.rows
            matched_rows = rows_by_id(index, originals)  # None to take them in the files' order
            if matched_rows is not None:
                rows = rows.subset(in_order_added(index, matched_rows))
        index.tune(
            recall, open_queries(queries, query_key, reading, schema), rows, k, rerank=rerank
        )
    tell(f"Tuned: {index.tuning}")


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
    row_ids = vectors.ids_or(ids)
    with connected(running) as client, bars() as progress:
        built.add(rows_for(client, vectors), row_ids, progress=progress)
    target.write(built)
    tell(f"Indexed {len(built):,} vectors for {built.ranking} ranking in {output}")


def _trained_codecs(index: "hashing.BinaryIndex") -> set[object]:
    """Return the set of an index's trained codecs, each represented by its generation's ranker.

    `add` compares these sets to see whether a codec was trained. Counting would not do, since a
    generation that has become empty is dropped at the same time. A *ranker* is the object that
    codes and scores rows. It has no cells if it keeps rows as floats or uses a model's codes.
    """
    return {
        generation.ranker for generation in index._snapshot.generations if generation.ranker.n_cells
    }


def _add_rows(
    index: "hashing.BinaryIndex",
    vectors: "VectorFiles | None",
    upsert: bool,
    flush: bool,
    running: Running,
) -> None:
    """Add or upsert any vectors with their ids, and then flush the index if that is asked for."""
    from hashing.cli.cluster import connected, rows_for
    from hashing.cli.inputs import as_ids_of

    index.n_jobs = running.jobs
    codecs_before = _trained_codecs(index)
    if vectors is not None:
        ids = vectors.ids
        if ids is not None and index.id_kind == "integer":
            ids = as_ids_of(index, ids)  # a file's ids are always read as text
        with connected(running) as client, bars() as progress:
            if upsert and ids is not None:
                index.upsert(rows_for(client, vectors), ids, progress=progress)
            else:
                index.add(rows_for(client, vectors), ids, progress=progress)
    if flush:
        with bars() as progress:
            index.flush(progress=progress)
    if _trained_codecs(index) - codecs_before:
        purpose = " for the new kind of rows" if codecs_before else ""
        tell(f"Trained a codec{purpose}; the index has {index.n_generations}")


def _new_index(
    vectors: "VectorFiles | None",
    flush: bool,
    building: Building,
    reading: Reading,
    running: Running,
) -> "hashing.BinaryIndex":
    """Return the index that `add --create` starts with these vectors, if there are any.

    It starts empty, and trains once it has enough rows, or at once with `flush`. Only an index that
    may not train later, or that is tuned on queries, is built from the first rows, however few.
    """
    from hashing.cli.cluster import connected, rows_for
    from hashing.cli.inputs import chosen_metric

    if building.queries or not building.adapt:
        if vectors is None:
            raise ValueError("--queries and --no-adapt need vectors to train on")
        options = _build_options(building, vectors, reading, running)
        with connected(running) as client, bars() as progress:
            rows = rows_for(client, vectors)
            return hashing.build_index(rows, ids=vectors.ids, progress=progress, **options)
    note_ignored("--query-key", building.query_key, "--queries", building.queries)
    index = hashing.BinaryIndex.empty(
        building.n_bytes,
        chosen_metric(building.metric, {} if vectors is None else vectors.metrics),
        building.cells,
        building.seed,
        spill=building.spill,
        recall=building.recall,
    )
    _add_rows(index, vectors, upsert=False, flush=flush, running=running)
    return index


def _size_of(index: "hashing.BinaryIndex") -> str:
    """Describe how many rows an index has, for the end of a summary."""
    waiting = f", of which {index.n_waiting:,} wait as floats" if index.n_waiting else ""
    return f"the index has {len(index):,}{waiting}"


def add(
    index_path: Annotated[  # text, since a Path drops the last slash
        str, typer.Argument(metavar="INDEX", help="A file or a folder.")
    ],
    paths: VectorPaths,
    *,
    ids: IdsPath = None,
    upsert: Annotated[
        bool, typer.Option("--upsert", help="Replace rows with the same ids.")
    ] = False,
    flush: Annotated[bool, typer.Option("--flush", help="Then code the rows that wait.")] = False,
    create: Annotated[
        bool,
        typer.Option("--create", help="Start INDEX if it is missing, by the flags of build."),
    ] = False,
    building: Building,
    reading: Reading,
    running: Running,
) -> None:
    """Add vectors to an index."""
    from hashing.cli.inputs import open_additions, schema_of

    def additions(index: "hashing.BinaryIndex | None") -> "VectorFiles | None":
        """Open the vectors for this index, or for a new one."""
        vectors = open_additions(paths, ids, reading, None if index is None else schema_of(index))
        if upsert and vectors is not None and vectors.ids is None:
            raise ValueError("--upsert needs ids: a column of them, or --ids")
        return vectors

    building.check()
    if create:
        with creating_index(index_path, [*paths, ids, *(building.queries or ())]) as target:
            if target is not None:
                index = _new_index(additions(None), flush, building, reading, running)
                target.write(index)
                tell(f"Created {index_path} ({index.metric}); {_size_of(index)}")
                return
    elif building != Building():
        raise ValueError("the flags of build, such as --metric and --bytes, need --create")
    elif not os.path.lexists(index_path):
        cause = "No such file or directory; --create starts an index"
        raise FileNotFoundError(errno.ENOENT, cause, index_path)
    with editing_index(Path(index_path)) as index:
        if kept := differences(settings_of(index), requested_settings(building), "not"):
            note(f"{index_path} exists, and keeps its settings: {kept}")
        first_row_number = index.n_added
        n_rows_before = len(index)
        _add_rows(index, additions(index), upsert, flush, running)
    n_added = index.n_added - first_row_number
    replaced = f", which replaced {n_rows_before + n_added - len(index):,}" if upsert else ""
    added = f"Added {n_added:,} rows from number {first_row_number} on{replaced}"
    tell(f"{added if n_added else 'There was nothing to add'}; {_size_of(index)}")


def remove(
    index_path: IndexPath,
    named: Annotated[
        list[str] | None,
        typer.Argument(metavar="[ID]...", help="Ids, or row numbers if the index has none."),
    ] = None,
    *,
    ids: Annotated[Path | None, typer.Option(help="A file of them, one a line.")] = None,
    encoding: Annotated[str | None, typer.Option(help="Its text encoding.")] = None,
    ignore_missing: Annotated[
        bool, typer.Option("--ignore-missing", help="Pass over ids that are not in the index.")
    ] = False,
) -> None:
    """Remove rows from an index."""
    from hashing.cli.inputs import as_ids_of, read_id_file

    if not named and ids is None:
        raise ValueError("name the rows to remove, or give a file of them with --ids")
    ids_from_file = () if ids is None else read_id_file(ids, encoding)
    id_texts = [*(named or ()), *ids_from_file]
    # A likely mistake is to give a file of ids as an argument, where it is taken for an id.
    names_a_file = bool(named and os.path.isfile(named[0]))
    with editing_index(index_path) as index:
        n_rows_before = len(index)
        try:
            if id_texts:
                wanted = as_ids_of(index, id_texts)
                index.remove(wanted, missing="ignore" if ignore_missing else "raise")
        except ValueError as error:
            if names_a_file:
                raise ValueError(f"{error}. To read ids from a file, use --ids") from None
            if isinstance(error, KeyError):  # some ids are not in the index
                raise ValueError(f"{error}; --ignore-missing passes over them") from None
            raise
    if names_a_file and len(index) == n_rows_before:
        note("to read ids from a file, use --ids")
    tell(f"Removed {n_rows_before - len(index):,} rows; the index has {len(index):,}")


def merge(
    paths: Annotated[list[Path], typer.Argument(metavar="INDEX...", help="Files or folders.")],
    *,
    output: IndexOutput,
) -> None:
    """Join indexes into one, without coding any row again. It keeps the first one's settings."""

    def merge_others_into(index: "hashing.BinaryIndex") -> "hashing.BinaryIndex":
        for path in paths[1:]:
            other = hashing.BinaryIndex.load(path, mmap=True)
            try:
                index.merge(other)
            except ValueError as error:
                raise ValueError(f"{paths[0]} and {path}: {error}") from None
        return index

    is_output = [path.resolve() == Path(output).resolve() for path in paths]
    if any(is_output[1:]):
        raise ValueError(f"to merge the others into {output}, name it first, and only there")
    if is_output[0]:
        with editing_index(paths[0]) as index:
            merge_others_into(index)
    else:
        target = IndexTarget.checked(output, paths)
        index = merge_others_into(hashing.BinaryIndex.load(paths[0], mmap=True))
        target.write(index)
    tell(f"Merged {len(index):,} rows into {output}, with {index.n_generations} codec(s)")


def compact(
    index_path: IndexPath,
    *,
    output: Annotated[
        str | None,
        typer.Option(
            "--output", "-o", metavar="PATH", help="Write another file, or folder/, instead."
        ),
    ] = None,
) -> None:
    """Drop an index's removed rows and merge its segments."""
    if output is None or Path(output).resolve() == index_path.resolve():
        with editing_index(index_path) as index:
            index.compact()
    else:
        target = IndexTarget.checked(output, [index_path])
        index = hashing.BinaryIndex.load(index_path, mmap=True).compact()
        target.write(index)
    tell(f"Compacted {len(index):,} rows into {output or index_path}")


def _search_batch(
    k: int, radius: float | None, options: dict[str, Any], index: Any, queries: Any, originals: Any
) -> tuple[Any, Any]:
    """Return the distances and ids of each query's k nearest rows, or of all within `radius`.

    `originals` are the vectors to re-rank by, or None. `search` binds the first three arguments,
    and may send the resulting function to Dask's workers.
    """
    if radius is not None:
        return index.radius_search(
            queries, radius, allow=options["allow"], rerank=originals, n_probe=options["n_probe"]
        )
    return index.search(queries, k, rerank=originals, **options)


def _with_query_ids(
    answers: Iterator[Any], batches: list[slice], ids: Any, progress: Progress
) -> Iterator[Any]:
    """Yield (query ids, distances, neighbour ids) for each batch, and report the progress.

    `answers` has the result of each of the `batches` of queries. Queries without `ids` are numbered
    from 0.
    """
    for span, (distances, neighbor_ids) in zip(batches, answers, strict=True):
        query_ids = range(span.start, span.stop) if ids is None else ids[span]
        yield query_ids, distances, neighbor_ids
        progress("Searching", span.stop, batches[-1].stop)


def search(
    index_path: IndexPath,
    paths: Annotated[list[Path], typer.Argument(metavar="QUERIES...", help="Query vectors.")],
    *,
    k: Annotated[int, typer.Option("-k", "--k", min=1, help="Results a query.")] = 10,
    radius: Annotated[
        float | None,
        typer.Option(help="Instead, all rows within this distance, or this many Hamming bits."),
    ] = None,
    probe: Annotated[
        int | None, typer.Option(min=1, help="Cells to scan a query; all, unless tuned.")
    ] = None,
    allow: Annotated[
        Path | None, typer.Option(metavar="IDS", help="Search only these ids, one a line.")
    ] = None,
    rerank: Annotated[
        list[Path] | None,
        typer.Option(help="The indexed vectors, by id or in order, to re-rank by."),
    ] = None,
    rerank_key: Annotated[str | None, typer.Option(help="As --key, for those vectors.")] = None,
    shortlist: Annotated[
        int | None,
        typer.Option(help="Rows that --rerank, or else a long code's later layers, put in order."),
    ] = None,
    output: ResultsOutput = None,
    output_format: ResultsFormat = None,
    reading: Reading,
    running: Running,
) -> None:
    """Find the nearest rows of an index for each query."""
    from hashing import BinaryIndex, ShardedIndex
    from hashing.cli.cluster import connected
    from hashing.cli.inputs import as_ids_of, open_vectors, read_id_file, schema_of
    from hashing.cli.matching import in_order_added, rows_by_id
    from hashing.index.distributed import answers_from_workers
    from hashing.io import write_results

    destination, format_name = results_target(
        output, output_format, [index_path, allow, *paths, *(rerank or [])]
    )
    if radius is not None and shortlist:
        raise ValueError("--radius cannot be combined with --shortlist")
    note_ignored("--rerank-key", rerank_key, "--rerank", rerank)
    # Only a value other than the default shows that the flag was given.
    note_ignored("-k", k != 10, "a search without --radius", radius is None)
    loaded = BinaryIndex.load(index_path, mmap=True)
    if radius is not None and loaded.n_cells is None:
        if rerank or probe:
            raise ValueError(
                "in Hamming bits, --radius cannot be combined with --rerank or --probe"
            )
        radius = min(radius, float(sys.maxsize))
        radius = int(radius) if radius.is_integer() else radius  # the search refuses any other
    if loaded.nbytes <= _MAX_VERIFIED_BYTES:
        loaded.verify()
    allowed = allow and as_ids_of(loaded, read_id_file(allow, reading.encoding))
    options: dict[str, Any] = {"n_probe": probe, "allow": allowed, "shortlist": shortlist}
    loaded.n_jobs = running.jobs
    schema = schema_of(loaded)
    # Of a file with several arrays, take the queries, which ann-benchmarks calls "test".
    queries = open_vectors(paths, reading, default_key="test", schema=schema)

    # The vectors to re-rank by, in the order in which the index's rows were added.
    rerank_rows = None
    rerank_order = None  # their rows in the files, if they had to be matched by id
    rerank_files: Sequence[Any] = ()
    if rerank:
        originals = open_vectors(
            rerank, replace(reading, key=rerank_key), schema=queries.schema, key_flag="--rerank-key"
        )
        rerank_files = originals.files
        rerank_rows = originals.rows
        matched_rows = rows_by_id(loaded, originals)  # None to take them in the files' order
        if matched_rows is not None:
            rerank_order = in_order_added(loaded, matched_rows)
            rerank_rows = rerank_rows.subset(rerank_order)

    queries.rows.check_finite()  # before any result is printed
    search_batch = partial(_search_batch, k, radius, options)
    batches = spans(len(queries.rows), _BATCH_QUERIES)
    with (
        connected(running) as client,
        # Bars would garble results that are printed to the same terminal.
        bars(wanted=output is not None or not sys.stdout.isatty()) as progress,
        ExitStack() as stack,
    ):
        if client is None:
            answers: Any = (
                search_batch(loaded, queries.rows.window(span), rerank_rows) for span in batches
            )
        elif index_path.is_dir() and radius is None and rerank_rows is None:
            # The workers share out the index, and each scans its share for every query.
            sharded = stack.enter_context(ShardedIndex(index_path, client))
            answers = (sharded.search(queries.rows.window(span), k, **options) for span in batches)
        else:
            # Each worker maps the whole index, and the workers share out the queries.
            if rerank_rows is not None:
                # A worker's warning that these are not the indexed vectors would go unseen.
                search_batch(loaded, queries.rows.window(slice(_CHECKED_QUERIES)), rerank_rows)
            # This runs `search_batch` on a worker for each batch, and yields the results in order.
            answers = answers_from_workers(
                client, search_batch, index_path, queries.files, rerank_files, batches, rerank_order
            )
        write_results(
            destination, _with_query_ids(answers, batches, queries.ids, progress), format_name
        )
