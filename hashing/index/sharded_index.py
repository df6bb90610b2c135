"""`ShardedIndex`: building and searching an index's folder on a Dask cluster.

A *shard* is a *segment* (an immutable batch of coded rows, or vectors) that one worker can hold
alone. It is one file of the folder, which the client and all workers must see at the same path. An
`Entry` is a file's name, size and checksum, and the folder's *manifest* names the files of the last
commit.

The class comes first, and leaves its searches to `shard_workers`. The rest of the file is the
build. The client trains the *codec*, or quantizer, and writes it and the ids. Workers code *pieces*
of the rows into the folder, and then join the pieces into shards. Every step reads files and writes
a new one, so any worker can repeat what a dead one left. At the end the client publishes a manifest
of the codec and the shards, and the other files are deleted.

A *ranker* is the object that codes rows with a codec, and a `Recipe` is the checked settings for
training one. A *generation* is one codec with its segments, and a build makes a single one. Rows
are *numbered* from 0 in the order given.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from collections.abc import Collection as AbstractCollection
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import islice, pairwise
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np

from hashing.index import serialization
from hashing.index.build import build_snapshot, check_build_request, check_build_rows
from hashing.index.commits import Layout, new_commit_id
from hashing.index.ids import GivenIds, Ids, check_id_blocks, check_unsigned, restore_ids
from hashing.index.recipe import Recipe
from hashing.index.searching import checked_params
from hashing.index.segments import Generation, Segment, encode_segment
from hashing.index.selection import Filter, as_selection
from hashing.index.shard_workers import (
    WAIT_SECONDS,
    ShardCoordinator,
    WorkerLostError,
    check_visible,
)
from hashing.index.tuner import warn_of_shortfall
from hashing.index.tuning import Tuning
from hashing.io.errors import PathLike
from hashing.io.storage.folder import Entry, Folder
from hashing.ivf.inverted_lists import check_row_count
from hashing.ivf.ranker import cell_ranker
from hashing.rows import Collection, Rows, Schema, Vectors
from hashing.rows.chunked import row_chunks
from hashing.runtime.arguments import check_integer
from hashing.runtime.dask_workers import keeping_cluster, worker_threads
from hashing.runtime.process import reusing_memory
from hashing.runtime.progress import Progress, reporter, silent
from hashing.runtime.threads import ceil_div, spans
from hashing.search.ranker import Ranker
from hashing.search.topk import Neighbors
from hashing.training.sampling import RandomState, draw_seed

if TYPE_CHECKING:
    from distributed import Client, Future
    from typing_extensions import Self


Result = TypeVar("Result")

# The times that a call is tried if workers are lost during it. This round figure rides out
# a few restarts but gives up on a search that kills every worker.
_MAX_ATTEMPTS = 5
# By default a shard has at most this many bytes of codes. It is a round figure that bounds a
# worker's memory, since to join a shard takes about four times as much.
_SHARD_BYTES = 2**30
# The bits a dimension that a build for a recall usually chooses, before it has done so.
_TUNED_BITS = 5
# The bytes of vectors that are sent in one task. Dask warns of much larger tasks.
_MAX_SENT_BYTES = 2**23
# The tasks with vectors that are unfinished at once, for each thread of the cluster. This rule of
# thumb keeps the threads busy without sending all the vectors at the start.
_PENDING_TASKS_PER_THREAD = 3
# The fewest such tasks, so that an adaptive cluster sees a reason to grow. It is a round figure.
_MIN_PENDING_TASKS = 16
# The ids that the client holds at once, and writes as one file. It is a round figure.
_MAX_HELD_IDS = 2**17


class ShardedIndex:
    """Search an index's folder on a Dask cluster, where each worker maps only its own segments.

    It searches the commit that was the latest when it was opened. If workers join, leave or freeze,
    the segments are assigned again. If a later commit has by then deleted any of their files, the
    index moves on to that commit.

    Parameters
    ----------
    folder : path
        A folder that `ShardedIndex.build` or `BinaryIndex.commit` wrote. Every worker must see it
        at this path.
    client : distributed.Client

    Examples
    --------
    >>> from distributed import Client
    >>> from sklearn.datasets import load_digits
    >>> from hashing import ShardedIndex
    >>> X = load_digits().data
    >>> with Client(processes=False, dashboard_address="127.0.0.1:0") as client:
    ...     with ShardedIndex.build(X, "big", client, n_shards=2, n_bytes=32) as index:
    ...         index.search(X[:3], k=1)[1].tolist()
    [[0], [1], [2]]
    """

    def __init__(self, folder: PathLike, client: "Client") -> None:
        self._folder = Folder(Folder(folder).path.absolute())
        self._client = client
        self._coordinator: ShardCoordinator | None = None
        self._manifest = self._folder.manifest()
        self._run(lambda coordinator: None)  # maps the files, so that any error shows at once

    @classmethod
    def build(
        cls,
        X: Vectors,
        folder: PathLike,
        client: "Client",
        n_shards: int | None = None,
        n_bytes: int | None = None,
        metric: str = "euclidean",
        ids: GivenIds | None = None,
        n_cells: int | None = None,
        random_state: RandomState = 0,
        *,
        feature_names: Sequence[str] | None = None,
        n_jobs: int | None = None,
        verbose: bool = False,
        progress: Progress | None = None,
        without: AbstractCollection[str] = (),
        adapt: bool = True,
        spill: bool = False,
        recall: float | None = None,
        queries: Vectors | None = None,
    ) -> "Self":
        """Train here on a sample, and have the workers code the rows and write them to `folder`.

        The arguments, and the codes, are those of `build_index`. Any earlier index in the folder is
        replaced at the very end, and other writers wait until then.

        Parameters
        ----------
        X : as for `build_index`
            Workers read the chunks of a dask.array themselves. Other rows are sent to them.
        n_shards : int or None
            By default one for each worker, or more where their codes would pass a gigabyte.
        ids : as for `build_index`, or a dask.array
            They pass through this process a block at a time, so an iterator is never held whole.
        recall, queries : as for `build_index`
            The trial searches run in this process, which maps the shards for them.
        """
        recipe = Recipe.of(n_bytes, metric, n_cells, draw_seed(random_state), without, spill)
        rows, schema = check_build_rows(X, recipe, feature_names, n_jobs)
        request, trial_queries = check_build_request(recall, queries, schema)
        check_row_count(len(rows))  # an IVF index holds under 2³² rows
        shards = _shard_spans(client, n_shards, recipe, rows.shape, request is not None)
        target = Folder(folder)
        # Leaving `write_lock` deletes the files that the manifest does not name, also after an
        # error. `as_current` makes this client compute any dask.array that is read here.
        with (
            keeping_cluster(client),
            reporter(progress, verbose) as report,
            target.write_lock(),
            client.as_current(),
        ):
            build = _ShardedBuild(target, client, rows, schema, ids, shards, n_jobs, report)
            built, recipe = build_snapshot(
                rows, recipe, request, trial_queries, build.write, n_jobs, report
            )
            layout = build.layouts[built.generations[0].ranker]
            saved_recipe = recipe if adapt else None
            layout.publish(target, len(rows), saved_recipe, new_commit_id(), tuning=built.tuning)
        if built.tuning is not None:
            warn_of_shortfall(built.tuning, built.generations[0].ranker.n_bytes)
        return cls(folder, client)

    @property
    def tuning(self) -> Tuning | None:
        """The search settings that were chosen for a recall, as in `BinaryIndex`, or None."""
        return self._run(lambda coordinator: coordinator.rowless_snapshot.tuning)

    def __len__(self) -> int:
        """Return the number of rows that have not been removed."""
        return self._run(lambda coordinator: coordinator.size)

    def __repr__(self) -> str:
        n_segments = sum(
            len(generation["segments"]) for generation in self._manifest["generations"]
        )
        return f"<{type(self).__name__}: {n_segments} segments in {self._folder.path}>"

    def search(
        self,
        Q: Vectors,
        k: int = 10,
        *,
        n_probe: int | None = None,
        allow: Filter = None,
        exclude: Filter = None,
        shortlist: int | None = None,
    ) -> Neighbors:
        """Return the same results as `BinaryIndex.search`, which explains the arguments."""
        filters = as_selection(allow, "allow"), as_selection(exclude, "exclude")

        def search(coordinator: ShardCoordinator) -> Neighbors:
            # The client's snapshot has the codecs but no rows. Each worker sets its own threads.
            params = checked_params(
                coordinator.rowless_snapshot, k, n_probe, n_jobs=None, shortlist=shortlist
            )
            return coordinator.search(Q, params, filters)

        return self._run(search)

    def close(self) -> None:
        """Have the workers unmap the files. A later search maps them again."""
        coordinator, self._coordinator = self._coordinator, None
        if coordinator is not None:
            coordinator.workers.close()

    def __enter__(self) -> "Self":
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _run(
        self, work: Callable[[ShardCoordinator], Result], attempts: int = _MAX_ATTEMPTS
    ) -> Result:
        """Return `work(coordinator)`, assigning the segments anew if the workers have changed.

        Making a coordinator has the workers map their segments. If a worker is lost, `work` runs
        again from the start, up to `attempts` times in all.
        """
        try:
            coordinator = self._coordinator
            if coordinator is None or coordinator.workers.could_use_more():
                assign = partial(ShardCoordinator, self._folder, self._client)
                # This calls `assign(manifest)`, and again with the folder's latest manifest if a
                # commit has deleted a file.
                self._coordinator = coordinator = self._folder.read_consistently(
                    assign, self._manifest
                )
                self._manifest = coordinator.manifest
            return work(coordinator)
        except WorkerLostError:
            self._coordinator = None
            if attempts == 1:
                raise
        return self._run(work, attempts - 1)


@dataclass(frozen=True)
class _IdFiles:
    """The temporary files that hold one shard's ids."""

    entries: tuple[Entry, ...]
    are_unsigned: bool
    """Whether some id of the whole index needs uint64, so that every shard must use that."""


def _shard_spans(
    client: "Client", n_shards: int | None, recipe: Recipe, shape: tuple[int, ...], is_tuned: bool
) -> list[slice]:
    """Split the rows of this (n, d) shape into `n_shards`, by default as many for each worker."""
    n_rows, width = shape
    n_workers = len(worker_threads(client, WAIT_SECONDS))
    # A spilled code is at most as long as the row's own.
    total_bytes = n_rows * recipe.bytes_for(width) * (2 if recipe.spill else 1)
    if is_tuned and recipe.n_bytes is None:
        total_bytes *= _TUNED_BITS
    if n_shards is None:
        n_shards = n_workers * ceil_div(total_bytes, n_workers * _SHARD_BYTES)
    n_shards = min(check_integer("n_shards", n_shards, 1), n_rows)
    return [slice(n_rows * i // n_shards, n_rows * (i + 1) // n_shards) for i in range(n_shards)]


class _ShardedBuild:
    """The client's part of a build, which writes the ids at once. It needs the folder's lock.

    `ShardedIndex.build` explains the arguments. `layouts` has the files that each call of `write`
    has made, by its ranker. A build for a recall may try more than one size of code.
    """

    def __init__(
        self,
        folder: Folder,
        client: "Client",
        rows: Rows,
        schema: Schema,
        ids: GivenIds | None,
        shards: Sequence[slice],
        n_jobs: int | None,
        progress: Progress,
    ) -> None:
        self._folder = folder
        self._client = client
        self._rows = rows
        self._schema = schema
        self._shards = shards
        self._n_jobs = n_jobs
        self._progress = progress
        self._id_files = [None] * len(shards) if ids is None else _write_ids(folder, ids, shards)
        self.layouts: dict[Ranker[Any], Layout] = {}

    def write(self, recipe: Recipe) -> Generation[Any]:
        """Train a codec, have the workers write its shards, and return them mapped but unread."""
        folder, client = self._folder, self._client
        ranker = cell_ranker(recipe.train(self._rows, self._schema, self._n_jobs, self._progress))
        codec = folder.write("codec", *serialization.describe_ranker(ranker, ranker.codec))
        builder = _ShardBuilder(str(folder.path.absolute()), codec)
        pieces = builder.encode_all(client, self._rows, self._shards, self._progress)
        joins = (
            client.submit(builder.join_shard, shard_pieces, shard_ids, pure=False)
            for shard_pieces, shard_ids in zip(pieces, self._id_files, strict=True)
        )
        # The joins end in any order, and sorting by their indices restores that of the rows.
        shard_files = [entry for _, entry in sorted(_completed_results(joins, len(pieces)))]
        self.layouts[ranker] = Layout([[codec, *shard_files]], shards=shard_files, removed=[])
        segments = []
        for entry in shard_files:
            with folder.read(entry, mapped=serialization.MAPPABLE_ARRAYS) as content:
                segments.append(serialization.restore_segment(ranker, *content))
        return Generation(ranker, tuple(segments))


def _write_ids(folder: Folder, ids: GivenIds, shards: Sequence[slice]) -> list[_IdFiles]:
    """Check the ids and write them to the folder a block at a time. Return each shard's files."""
    blocks_by_shard = [spans(shard.stop - shard.start, _MAX_HELD_IDS) for shard in shards]
    sizes = [block.stop - block.start for blocks in blocks_by_shard for block in blocks]
    entries = []
    dtypes = set()
    for column in map(Ids, check_id_blocks(ids, sizes)):
        header = {"ids": column.kind, "n_rows": len(column)}
        entries.append(folder.write("rows", header, column.arrays()))
        dtypes.add(column.dtype.name)
    unassigned = iter(entries)
    return [
        _IdFiles(tuple(islice(unassigned, len(blocks))), "uint64" in dtypes)
        for blocks in blocks_by_shard
    ]


@lru_cache(maxsize=2)
def _load_ranker(path: str, codec: Entry) -> Ranker[Any]:
    """Return the ranker that codes rows by a codec's file. A worker reads it once for all tasks."""
    with check_visible(Folder(path)).read(codec) as content:
        ranker, _ = serialization.restore_ranker(*content)
        return ranker


@dataclass(frozen=True)
class _ShardBuilder:
    """The steps of a build. Tasks carry this object, so it only names the folder and the codec."""

    path: str
    codec: Entry

    def encode_piece(self, vectors: np.ndarray, first_row: int) -> Entry:
        """On a worker, code vectors that are numbered from `first_row`, and write their file."""
        # With this name and origin, an error points to the right row of the user's X.
        rows = Collection([vectors], names=["X"], origins=[first_row])
        with reusing_memory():  # Dask's malloc settings would map every large array afresh
            ranker = _load_ranker(self.path, self.codec)
            segment = encode_segment(ranker, rows, n_jobs=1, progress=silent)
        numbered = replace(segment, numbers=segment.numbers.shifted(first_row))
        return Folder(self.path).write("rows", *serialization.describe_segment(numbered))

    def join_shard(self, pieces: list[Entry], id_files: _IdFiles | None) -> Entry:
        """On a worker, join a shard's pieces and any ids into one segment, and write its file."""
        segment = Segment.join([self._read_piece(entry) for entry in pieces])
        if id_files:
            blocks = [self._read_ids(entry) for entry in id_files.entries]
            blocks = list(map(check_unsigned, blocks)) if id_files.are_unsigned else blocks
            segment = replace(segment, ids=Ids(np.concatenate(blocks)))
        return Folder(self.path).write("rows", *serialization.describe_segment(segment))

    def _read_piece(self, entry: Entry) -> Segment[Any]:
        """Return the segment in a file that `encode_piece` wrote."""
        ranker = _load_ranker(self.path, self.codec)
        with Folder(self.path).read(entry) as content:
            return serialization.restore_segment(ranker, *content)

    def _read_ids(self, entry: Entry) -> np.ndarray:
        """Return the ids in a file that `_write_ids` wrote."""
        with Folder(self.path).read(entry) as (header, arrays):
            return cast(Ids, restore_ids(header["ids"], arrays, header["n_rows"])).values

    def encode_all(
        self, client: "Client", rows: Rows, shards: Sequence[slice], progress: Progress
    ) -> list[list[Entry]]:
        """On the client, have the workers code all rows, and return each shard's piece files.

        No piece crosses from one shard into the next.
        """
        shard_edges = {len(rows), *(shard.start for shard in shards)}
        if isinstance(rows, Collection):  # the rows are here, and must be sent a piece at a time
            step = max(1, _MAX_SENT_BYTES // (rows.shape[1] * rows.dtype.itemsize))
            bounds = list(pairwise(sorted({*shard_edges, *range(0, len(rows), step)})))
            futures: Iterable[Future] = (
                client.submit(
                    self.encode_piece, np.asarray(rows.read(slice(start, stop))), start, pure=False
                )
                for start, stop in bounds
            )
            n_threads = sum(worker_threads(client, WAIT_SECONDS).values())
            max_pending = max(_MIN_PENDING_TASKS, _PENDING_TASKS_PER_THREAD * n_threads)
        else:  # the pieces are a dask.array's chunks, split at the edges of shards
            import dask

            bounds = list(pairwise(sorted({*shard_edges, *np.cumsum(rows.chunks[0]).tolist()})))
            chunks = row_chunks(rows.rechunk({0: tuple(stop - start for start, stop in bounds)}))
            encode = dask.delayed(self.encode_piece, pure=False)
            futures = client.compute([encode(chunk, span.start) for chunk, span in chunks])
            max_pending = len(bounds)  # all are submitted already, and workers read their own rows
        files_by_start: dict[int, Entry] = {}
        n_done = 0
        progress("Encoding", n_done, len(rows))
        for index, entry in _completed_results(futures, max_pending):
            start, stop = bounds[index]
            files_by_start[start] = entry
            n_done = n_done + stop - start
            progress("Encoding", n_done, len(rows))
        return [
            [files_by_start[start] for start, _ in bounds if shard.start <= start < shard.stop]
            for shard in shards
        ]


def _completed_results(
    futures: Iterable["Future"], max_pending: int
) -> Iterator[tuple[int, Entry]]:
    """Yield the index and the result of each future as it ends. After an error, cancel the rest.

    At most `max_pending` unfinished futures are drawn from the iterable, so a generator that
    submits tasks is held to that many at once.
    """
    from distributed import as_completed

    undrawn = enumerate(futures)
    pending = {future: index for index, future in islice(undrawn, max_pending)}
    try:
        completions = as_completed(pending)
        for future in completions:
            yield pending.pop(future), future.result()
            for index, next_future in islice(undrawn, 1):  # draw one more, if there is one
                pending[next_future] = index
                completions.add(next_future)
    finally:
        if pending:
            next(iter(pending)).client.cancel(list(pending))
