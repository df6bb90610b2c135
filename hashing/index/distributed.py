"""Searching a saved index on a Dask cluster by sharing out the queries.

Every worker memory-maps the whole index, and reads its queries straight from their files, so only
file names and results travel. All workers must see the files at the same paths. The command
`hashing search` uses this for a single file, for re-ranking and for a radius. `sharded_index` does
the opposite: it shares out the rows of an index, and sends every query to every worker.

A `Part` is the path of one file of vectors, with the options for reading it. A `Collection` shows
several matrices as one, without copying them. The *originals* are the uncompressed vectors of the
index, by which a search may re-rank its results.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from hashing.index.binary_index import BinaryIndex
from hashing.io.vectors import Part
from hashing.rows import Collection
from hashing.runtime.dask_workers import worker_threads
from hashing.runtime.threads import spans

if TYPE_CHECKING:
    from distributed import Client

Answer = TypeVar("Answer")
SearchFunction = Callable[[BinaryIndex, Collection, Collection | None], Answer]
"""A function of an index, a batch of queries, and the vectors to re-rank by, if there are any."""

# The batches that are submitted at once, for each thread of the cluster. This rule of thumb keeps
# the threads busy, and bounds the results that wait in memory.
_BATCHES_PER_THREAD = 2


@lru_cache(maxsize=8)
def _cached_matrix(file: Part, version: tuple[int, int]) -> np.ndarray:
    """Open a file's vectors. `version`, its size and time, makes the cache miss a changed file."""
    return file.matrix()


class RemoteFile:
    """A small, picklable handle on a file of vectors, which each worker opens for itself."""

    def __init__(self, file: Part) -> None:
        self.name = str(file.path)
        self._file = file._replace(path=file.path.absolute())  # a worker's directory may differ

    def matrix(self) -> np.ndarray:
        """Return the file's (n, d) vectors, from this process's cache if the file is unchanged."""
        status = self._file.path.stat()
        return _cached_matrix(self._file, (status.st_size, status.st_mtime_ns))

    def read(self, start: int, stop: int) -> np.ndarray:
        """Return the vectors from `start` up to `stop`, and raise for NaN or infinity."""
        return Collection([self.matrix()], [self.name]).read(slice(start, stop))


def _open_collection(files: Sequence[RemoteFile]) -> Collection:
    """Return the vectors of several files as one collection."""
    return Collection([file.matrix() for file in files], [file.name for file in files])


def _search_batch(
    search: SearchFunction[Answer],
    index: BinaryIndex,
    files: tuple[list[RemoteFile], ...],
    batch: slice,
    order: np.ndarray | None,
) -> Answer:
    """Return what `search` gives for one slice of the queries, on a worker.

    `files` holds the queries' files and the originals' files. `answers_from_workers` explains
    `order`.
    """
    index.n_jobs = 1  # Dask supplies the threads
    query_files, original_files = files
    originals = _open_collection(original_files) if original_files else None
    if originals is not None and order is not None:
        originals = originals.subset(order)
    return search(index, _open_collection(query_files).window(batch), originals)


def answers_from_workers(
    client: "Client",
    search: SearchFunction[Answer],
    path: Path,
    queries: Sequence[Part],
    originals: Sequence[Part],
    batches: list[slice],
    order: np.ndarray | None = None,
) -> Iterator[Answer]:
    """Run `search` on the workers for each batch of the queries, and yield the results in order.

    `path` is the saved index. `queries` and `originals` are files of vectors, and the latter, which
    may be empty, are for re-ranking. If they are not in the order added, `order[i]` is the place
    among them of the i-th row ever added to the index. `batches` are slices of all the queries.

    `search` must be picklable. It is called once for each batch, on any of a worker's threads, and
    calls may share an index at the same time.
    """
    threads_by_worker = worker_threads(client)
    location = str(path.resolve())
    # Dask runs a task where its inputs are, so using these copies in turn spreads the batches.
    copies = [
        client.submit(
            BinaryIndex.load,
            location,
            mmap=True,
            workers=address,
            allow_other_workers=True,
            pure=False,  # or Dask would take these equal calls for a single task
        )
        for address in threads_by_worker
    ]
    files = list(map(RemoteFile, queries)), list(map(RemoteFile, originals))
    shared_order = None
    if order is not None:  # every worker gets a copy, or it would draw the batches to one of them
        shared_order = client.scatter(order, list(threads_by_worker), broadcast=True)
    for group in spans(len(batches), _BATCHES_PER_THREAD * sum(threads_by_worker.values())):
        futures = [
            client.submit(
                _search_batch, search, copies[i % len(copies)], files, batch, shared_order
            )
            for i, batch in enumerate(batches[group])
        ]
        yield from client.gather(futures)
