"""Workers code pieces of the rows into the folder, and then join them into shards.

Every step reads files and writes a new one, so any worker can repeat what a dead one left.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import islice, pairwise
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from hashing.index.columns.ids import Ids, restore_ids
from hashing.index.columns.inverted_lists import check_row_count
from hashing.index.contents.segment import Segment, coded
from hashing.index.given_ids import GivenIds, check_id_blocks, check_unsigned
from hashing.index.growth.recipe import Recipe
from hashing.index.rankers.cells import cell_ranker
from hashing.index.rankers.ranker import Ranker
from hashing.index.shards.share import check_seen
from hashing.index.shards.workers import worker_threads
from hashing.index.storage import parts
from hashing.index.storage.commits import Layout, new_commit
from hashing.io.storage.folder import Entry, Folder
from hashing.rows import Collection, Rows, Schema
from hashing.rows.chunked import row_chunks
from hashing.runtime.allocator import reusing_memory
from hashing.runtime.arguments import check_integer
from hashing.runtime.progress import Progress, silent
from hashing.runtime.spans import ceil_div, spans

if TYPE_CHECKING:
    from distributed import Client, Future

_SHARD_BYTES = 2**30  # of codes, by default; to join them takes a worker about four times that
_SENT_BYTES = 2**23  # of vectors in a task; Dask warns of more
_HELD_IDS = 2**17


@dataclass(frozen=True)
class _IdFiles:
    """Of one shard. `are_unsigned` if some shard's need that."""

    entries: tuple[Entry, ...]
    are_unsigned: bool


def build_shards(
    folder: Folder,
    client: "Client",
    rows: Rows,
    schema: Schema,
    ids: GivenIds | None,
    n_shards: int | None,
    recipe: Recipe,
    adapts: bool,
    n_jobs: int | None,
    progress: Progress,
) -> None:
    """See `ShardedIndex.build`."""
    n_workers, size = len(worker_threads(client)), len(rows) * recipe.bytes_for(schema.width)
    check_row_count(len(rows))
    if n_shards is None:
        n_shards = n_workers * ceil_div(size, n_workers * _SHARD_BYTES)
    count = min(check_integer("n_shards", n_shards, 1), len(rows))
    shards = [slice(len(rows) * n // count, len(rows) * (n + 1) // count) for n in range(count)]
    with folder.turn(), client.as_current():
        id_files = [None] * len(shards) if ids is None else _write_ids(folder, ids, shards)
        ranker = cell_ranker(recipe.train(rows, schema, n_jobs, progress))
        codec = folder.write("codec", *parts.describe_ranker(ranker, ranker.codec))
        building = _Building(str(folder.path.absolute()), codec)
        pieces = building.pieces(client, rows, shards, progress)
        joins = (
            client.submit(building.join, *own, pure=False)
            for own in zip(pieces, id_files, strict=True)
        )
        written = [entry for _, entry in sorted(_results(joins, len(shards)))]
        layout = Layout([[codec, *written]], written, [])
        layout.publish(folder, len(rows), recipe if adapts else None, new_commit())


def _write_ids(folder: Folder, ids: GivenIds, shards: Sequence[slice]) -> list[_IdFiles]:
    blocks = [spans(shard.stop - shard.start, _HELD_IDS) for shard in shards]
    entries, types = [], set()
    for own in map(Ids, check_id_blocks(ids, [b.stop - b.start for each in blocks for b in each])):
        entries.append(folder.write("rows", {"ids": own.kind, "n_rows": len(own)}, own.arrays()))
        types.add(own.dtype.name)
    coming = iter(entries)
    return [_IdFiles(tuple(islice(coming, len(each))), "uint64" in types) for each in blocks]


@lru_cache(maxsize=2)
def _ranker(path: str, codec: Entry) -> Ranker[Any]:
    with check_seen(Folder(path)).read(codec) as content:
        return parts.restore_ranker(*content)[0]


@dataclass(frozen=True)
class _Building:
    path: str
    codec: Entry

    def code(self, vectors: np.ndarray, first_row: int) -> Entry:
        rows = Collection([vectors], ["X"], [first_row])
        with reusing_memory():
            segment = coded(_ranker(self.path, self.codec), rows, 1, silent)
        numbered = replace(segment, numbers=segment.numbers.shifted(first_row))
        return Folder(self.path).write("rows", *parts.describe_segment(numbered))

    def join(self, pieces: list[Entry], id_files: _IdFiles | None) -> Entry:
        segment = Segment.join([self._piece(entry) for entry in pieces])
        if id_files:
            blocks = [self._ids(entry) for entry in id_files.entries]
            blocks = list(map(check_unsigned, blocks)) if id_files.are_unsigned else blocks
            segment = replace(segment, ids=Ids(np.concatenate(blocks)))
        return Folder(self.path).write("rows", *parts.describe_segment(segment))

    def _piece(self, entry: Entry) -> Segment[Any]:
        ranker = _ranker(self.path, self.codec)
        with Folder(self.path).read(entry) as content:
            return parts.restore_segment(ranker, *content)

    def _ids(self, entry: Entry) -> np.ndarray:
        with Folder(self.path).read(entry) as (header, arrays):
            return cast(Ids, restore_ids(header["ids"], arrays, header["n_rows"])).values

    def pieces(
        self, client: "Client", rows: Rows, shards: Sequence[slice], progress: Progress
    ) -> list[list[Entry]]:
        """Code all rows. No piece crosses from one shard into the next."""
        edges = {len(rows), *(shard.start for shard in shards)}
        if isinstance(rows, Collection):
            step = max(1, _SENT_BYTES // (rows.shape[1] * rows.dtype.itemsize))
            bounds = list(pairwise(sorted({*edges, *range(0, len(rows), step)})))
            futures: Iterable[Future] = (
                client.submit(self.code, np.asarray(rows.read(slice(a, b))), a, pure=False)
                for a, b in bounds
            )
            most_waiting = 3 * sum(client.nthreads().values()) or 1
        else:
            import dask

            bounds = list(pairwise(sorted({*edges, *np.cumsum(rows.chunks[0]).tolist()})))
            chunks = row_chunks(rows.rechunk({0: tuple(b - a for a, b in bounds)}))
            code = dask.delayed(self.code, pure=False)
            futures = client.compute([code(chunk, span.start) for chunk, span in chunks])
            most_waiting = len(bounds)
        entries: dict[int, Entry] = {}
        done = 0
        progress("Encoding", done, len(rows))
        for place, entry in _results(futures, most_waiting):
            start, stop = bounds[place]
            entries[start], done = entry, done + stop - start
            progress("Encoding", done, len(rows))
        return [[entries[a] for a, _ in bounds if own.start <= a < own.stop] for own in shards]


def _results(futures: Iterable["Future"], most_waiting: int) -> Iterator[tuple[int, Entry]]:
    """The place and the result of each, as it ends. After an error the others are cancelled."""
    from distributed import as_completed

    coming = enumerate(futures)
    waiting = {future: place for place, future in islice(coming, most_waiting)}
    try:
        for future in (ending := as_completed(waiting)):
            yield waiting.pop(future), future.result()
            for place, later in islice(coming, 1):
                waiting[later] = place
                ending.add(later)
    finally:
        if waiting:
            next(iter(waiting)).client.cancel(list(waiting))
