"""Searching a saved index on Dask: each worker maps it, and they share out the queries."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np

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
    ask: Asking[Answer],
    index: BinaryIndex,
    files: tuple[list[RemoteFile], ...],
    batch: slice,
    order: np.ndarray | None,
) -> Answer:
    index.n_jobs, (queries, originals) = 1, files  # dask supplies the threads
    exact = opened(originals) if originals else None
    ordered = exact if exact is None or order is None else exact.subset(order)
    return ask(index, opened(queries).window(batch), ordered)


def answers_from_workers(
    client: "Client",
    ask: Asking[Answer],
    path: Path,
    queries: Sequence[Part],
    originals: Sequence[Part],
    batches: list[slice],
    order: np.ndarray | None = None,
) -> Iterator[Answer]:
    """One for each batch of the queries, in order. `order` picks rows of the originals."""
    threads, location = client.nthreads(), str(path.resolve())
    copies = [
        client.submit(
            BinaryIndex.load, location, mmap=True, workers=w, allow_other_workers=True, pure=False
        )
        for w in threads
    ]
    files = list(map(RemoteFile, queries)), list(map(RemoteFile, originals))
    shared = None if order is None else client.scatter(order, broadcast=True)
    for group in spans(len(batches), 2 * sum(threads.values())):
        turns = enumerate(batches[group])
        yield from client.gather(
            [
                client.submit(_answer, ask, copies[i % len(copies)], files, own, shared)
                for i, own in turns
            ]
        )
