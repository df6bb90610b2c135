"""Searching a saved index on Dask: each worker maps it, and they share out the queries."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from hashing.index.binary_index import BinaryIndex
from hashing.index.remote_files import RemoteFile, opened
from hashing.io.parts import Part
from hashing.rows import Collection
from hashing.runtime.spans import spans

if TYPE_CHECKING:
    from distributed import Client

Answer = TypeVar("Answer")
Asking = Callable[[BinaryIndex, Collection, Collection | None], Answer]
"""Called with the index, some queries, and any vectors to re-rank by."""


def _answer(
    ask: Asking[Answer], index: BinaryIndex, files: tuple[list[RemoteFile], ...], batch: slice
) -> Answer:
    index.n_jobs, (queries, originals) = 1, files  # dask supplies the threads
    return ask(index, opened(queries).window(batch), opened(originals) if originals else None)


def answers_from_workers(
    client: "Client",
    ask: Asking[Answer],
    path: Path,
    queries: Sequence[Part],
    originals: Sequence[Part],
    batches: list[slice],
) -> Iterator[Answer]:
    """One for each batch of the queries, in order."""
    threads, location = client.nthreads(), str(path.resolve())
    copies = [
        client.submit(
            BinaryIndex.load, location, mmap=True, workers=w, allow_other_workers=True, pure=False
        )
        for w in threads
    ]
    files = list(map(RemoteFile, queries)), list(map(RemoteFile, originals))
    for group in spans(len(batches), 2 * sum(threads.values())):
        turns = enumerate(batches[group])
        yield from client.gather(
            [client.submit(_answer, ask, copies[i % len(copies)], files, own) for i, own in turns]
        )
