"""`hashing search`."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from hashing.cli.options import IndexPath, Reading, ResultsFormat, ResultsOutput, Running
from hashing.cli.outputs import results_target
from hashing.cli.terminal import bars, note_ignored
from hashing.runtime.progress import Progress
from hashing.runtime.spans import spans

_BATCH_QUERIES, _CHECKED_QUERIES = 1024, 4
_VERIFIED_BYTES = 2**26  # the checksums of an index this small take no time to speak of


def _answer(
    k: int, radius: int | None, options: dict[str, Any], loaded: Any, asked: Any, originals: Any
) -> tuple[Any, Any]:
    if radius is not None:
        return loaded.radius_search(asked, radius, allow=options["allow"])
    return loaded.search(asked, k, rerank=originals, **options)


def _labelled(
    answers: Iterator[Any], batches: list[slice], ids: Any, progress: Progress
) -> Iterator[Any]:
    for span, (distances, found) in zip(batches, answers, strict=True):
        yield range(span.start, span.stop) if ids is None else ids[span], distances, found
        progress("Searching", span.stop, batches[-1].stop)


def search(
    index_path: IndexPath,
    paths: Annotated[list[Path], typer.Argument(metavar="QUERIES...", help="Query vectors.")],
    *,
    k: Annotated[int, typer.Option("-k", "--k", min=1, help="Results a query.")] = 10,
    radius: Annotated[
        int | None, typer.Option(min=0, help="Instead, all rows within this Hamming distance.")
    ] = None,
    probe: Annotated[
        int | None, typer.Option(min=1, help="Cells to scan a query; all by default.")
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
    from hashing.cli.originals import in_order_added, rows_by_id
    from hashing.index.distributed import answers_from_workers
    from hashing.io import write_results

    destination, form = results_target(
        output, output_format, [index_path, allow, *paths, *(rerank or [])]
    )
    if radius is not None and (rerank or shortlist or probe):
        raise ValueError("--radius cannot be combined with --rerank, --shortlist or --probe")
    note_ignored("--rerank-key", rerank_key, "--rerank", rerank)
    note_ignored("-k", k != 10, "a search without --radius", radius is None)
    loaded = BinaryIndex.load(index_path, mmap=True)
    if loaded.nbytes <= _VERIFIED_BYTES:
        loaded.verify()
    allowed = allow and as_ids_of(loaded, read_id_file(allow, reading.encoding))
    options: dict[str, Any] = {"n_probe": probe, "allow": allowed, "shortlist": shortlist}
    loaded.n_jobs, schema = running.jobs, schema_of(loaded)
    asked, exact, order = open_vectors(paths, reading, "test", schema), None, None
    files: Sequence[Any] = ()
    if rerank:
        originals = open_vectors(
            rerank, replace(reading, key=rerank_key), schema=asked.schema, key_flag="--rerank-key"
        )
        files, exact = originals.files, originals.rows
        if (rows := rows_by_id(loaded, originals)) is not None:
            exact = exact.subset(order := in_order_added(loaded, rows))
    asked.rows.check_finite()  # before any result is printed
    answer, batches = partial(_answer, k, radius, options), spans(len(asked.rows), _BATCH_QUERIES)
    with (
        connected(running) as client,
        bars(output is not None or not sys.stdout.isatty()) as progress,
        ExitStack() as stack,
    ):
        if client is None:
            answers: Any = (answer(loaded, asked.rows.window(span), exact) for span in batches)
        elif index_path.is_dir() and radius is None and exact is None:
            sharded = stack.enter_context(ShardedIndex(index_path, client))
            answers = (sharded.search(asked.rows.window(span), k, **options) for span in batches)
        else:
            if exact is not None:  # a worker's warning of wrong vectors would go unseen
                answer(loaded, asked.rows.window(slice(_CHECKED_QUERIES)), exact)
            answers = answers_from_workers(
                client, answer, index_path, asked.files, files, batches, order
            )
        write_results(destination, _labelled(answers, batches, asked.ids, progress), form)
