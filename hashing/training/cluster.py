"""Training passes over a dask.array, in the manner of ParMAC (arXiv:1605.09114).

A *pass* calls a function on each block of training rows and sums the results; see
`hashing.training.blocks`. The data stays where it is, and only the model moves. Each worker holds
one `Shard`, which is its chunks of the array, so a pass sends parameters out and a few sums back
per worker, however many rows there are. Shards and their per-row values are results of
deterministic tasks: if a worker dies, the scheduler rebuilds them elsewhere by replaying the tasks.

These parts come from `blocks`. A *run* is the training rows of one chunk, and a row's *position* is
its number in the training set. A `RowStore` holds the per-row values that a pass derived on one
shard. Each shard returns its results as a `TreeSum`; those merge by `+`, and their `total()` rounds
the same way whichever worker had which run.

`dask_blocks`, at the end, is the entry point. `hashing.training.training_set` imports it only when
X is a dask.array, since dask is optional.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import reduce
from operator import add, attrgetter
from typing import TYPE_CHECKING, Any, NamedTuple

import dask.array
import numpy as np
from dask.sizeof import sizeof

from hashing.rows import Collection
from hashing.rows.chunked import row_chunks
from hashing.runtime.dask_workers import keeping_cluster, worker_threads
from hashing.training.blocks import (
    BlockCall,
    LocalBlocks,
    PerRow,
    RowBlocks,
    RowStore,
    Shard,
    Total,
    Values,
    allocate,
    stored_parts,
)

if TYPE_CHECKING:
    from distributed import Client, Future

# A worker keeps the chunks that it has, up to this multiple of an even share. It is a rule of
# thumb: a chunk is moved only once, whereas every pass waits for the busiest worker.
_MAX_IMBALANCE = 1.25


class _Piece(NamedTuple):
    """The training rows of one chunk of the array."""

    rows: Any  # a dask Delayed of the rows, or a Future once they are loaded
    first_position: int  # the number of the first of them within the training set
    size: int  # the number of rows, which is 0 if the sample has none from this chunk


def _training_rows(chunk: np.ndarray, first_row: int, wanted: np.ndarray | None) -> np.ndarray:
    """Check a whole chunk for NaN and infinity, and return its rows `wanted`, or all for None.

    `first_row` is the chunk's offset in X, for error messages.
    """
    Collection([chunk], names=["X"], origins=[first_row]).check_finite()
    return chunk if wanted is None else chunk[wanted]


def _lazy_pieces(X: dask.array.Array, chosen: np.ndarray | None) -> list[_Piece]:
    """Return a piece for each chunk of X, with its part of the sorted rows `chosen`, or all."""
    pieces = []
    for chunk, span in row_chunks(X):
        first, stop = span.start, span.stop
        wanted = None
        if chosen is not None:
            first, stop = np.searchsorted(chosen, (first, stop)).tolist()
            wanted = chosen[first:stop] - span.start
        rows = dask.delayed(_training_rows)(chunk, span.start, wanted)
        pieces.append(_Piece(rows, first, stop - first))
    return pieces


# True sizes keep the scheduler from moving a shard's work to an idle worker.
@sizeof.register(Shard)
def _bytes_of_rows(shard: Shard) -> int:
    """Return the size of a shard's rows, for dask's scheduler."""
    return sum(map(sizeof, shard.rows.parts))


@sizeof.register(RowStore)
def _bytes_of_values(store: RowStore) -> int:
    """Return the size of a store's per-row values, for dask's scheduler."""
    return sum(map(sizeof, store.arrays))


def _assemble_shard(
    parts: list[np.ndarray], run_positions: list[int], run_numbers: list[int], n_jobs: int | None
) -> Shard:
    """Return a shard in which each of `parts` is one run of consecutive training rows."""
    run_starts = np.cumsum([0, *map(len, parts[:-1])])
    return Shard(Collection(parts), run_starts, np.array(run_positions), run_numbers, n_jobs)


class ClusterBlocks:
    """`RowBlocks` whose passes run on the workers of a dask cluster.

    The constructor loads the pieces, shares them out, and builds a shard on each worker that got
    any. `is_lazy` says that the array is not persisted, so its chunks can be computed anywhere.
    """

    def __init__(self, client: "Client", pieces: list[_Piece], is_lazy: bool) -> None:
        from distributed import wait

        self._client = client
        threads = worker_threads(client)  # keyed by each worker's address
        if is_lazy:
            futures = self._load(pieces, threads)
        else:
            futures = client.compute([piece.rows for piece in pieces])
        wait(futures)
        # Gathering only the failed tasks raises their error, without fetching any rows.
        client.gather([future for future in futures if future.status == "error"])
        # A piece with no training rows was computed only to check its chunk, and is dropped here.
        loaded = [
            piece._replace(rows=future)
            for piece, future in zip(pieces, futures, strict=True)
            if piece.size
        ]
        run_numbers = {piece.first_position: number for number, piece in enumerate(loaded)}
        shares = self._share_out(loaded, threads)
        self._shard_workers = list(shares)
        self._shards = [
            self._run_at(
                worker,
                _assemble_shard,
                [piece.rows for piece in share],
                [piece.first_position for piece in share],
                [run_numbers[piece.first_position] for piece in share],
                threads[worker],  # the shard's n_jobs
            )
            for worker, share in shares.items()
        ]

    def _run_at(self, worker: str, task: Callable[..., object], *args: object) -> "Future":
        """Submit a task to run on `worker`, or on another one if that worker has died.

        Left to itself, dask sends a task with few inputs to any worker, and copies the rows there.
        ``pure=False`` gives the task a key of its own, without hashing the arguments.
        """
        return self._client.submit(
            task, *args, workers=[worker], allow_other_workers=True, pure=False
        )

    def _load(self, pieces: list[_Piece], threads: dict[str, int]) -> list["Future"]:
        """Start computing the pieces, and return their futures in order.

        Each worker gets rows in proportion to its threads. Its chunks are consecutive, so that it
        can add their sums together before it sends them.
        """
        workers = sorted(threads)
        # Both the ends of the workers' ranges and the pieces' midpoints are shares of all rows.
        ends = np.cumsum([threads[worker] for worker in workers]) / sum(threads.values())
        n_rows = sum(piece.size for piece in pieces)
        midpoints = [(piece.first_position + piece.size / 2) / n_rows for piece in pieces]
        homes = np.searchsorted(ends[:-1], midpoints)
        futures = []
        for number, worker in enumerate(workers):
            tasks = [
                piece.rows for piece, home in zip(pieces, homes, strict=True) if home == number
            ]
            futures += self._client.compute(tasks, workers=[worker], allow_other_workers=True)
        return futures

    def _share_out(self, pieces: list[_Piece], threads: dict[str, int]) -> dict[str, list[_Piece]]:
        """Return the pieces of each worker that gets any, ordered by each worker's first row.

        A piece stays on the worker that holds it, unless that would overload the worker.
        """
        holders = self._client.who_has([piece.rows for piece in pieces])
        even_load = sum(piece.size for piece in pieces) / sum(threads.values())
        shares: dict[str, list[_Piece]] = {worker: [] for worker in sorted(threads)}
        load = dict.fromkeys(shares, 0.0)  # in rows per thread
        for piece in pieces:
            home = next((w for w in holders.get(piece.rows.key, ()) if w in shares), None)
            if home is None or load[home] + piece.size / threads[home] > _MAX_IMBALANCE * even_load:
                # Take the least loaded worker, and in a tie the one that holds the piece.
                home = min(shares, key=lambda worker: (load[worker], worker != home))
            shares[home].append(piece)
            load[home] += piece.size / threads[home]
        used = sorted((w for w in shares if shares[w]), key=lambda w: shares[w][0].first_position)
        return {worker: shares[worker] for worker in used}

    def _submit(
        self, task: Callable[..., object], function: Callable[..., object], args: tuple[object, ...]
    ) -> list["Future"]:
        """Start a pass, and return a future for each shard. `task` is a method of `Shard`."""
        # The call has no per-row values. A shard gets its own, as futures, from `stored_parts`.
        call = BlockCall(function, args)
        return [
            self._run_at(
                self._shard_workers[number], task, shard, call, *stored_parts(args, number)
            )
            for number, shard in enumerate(self._shards)
        ]

    def sum(self, function: Callable[..., Total], *args: object) -> Total:
        """Return the sum of ``function(*args)`` over all blocks; see `RowBlocks.sum`."""
        return reduce(add, self._client.gather(self._submit(Shard.sum, function, args))).total()

    def derive(
        self, function: Callable[..., tuple[Values, Total]], *args: object
    ) -> tuple[PerRow[Values], Total]:
        """Return a handle to new per-row values, and a sum; see `RowBlocks.derive`."""
        stores = self._submit(Shard.derive, function, args)
        # Only the sums come back. The stores stay on the workers.
        partial_sums = [
            self._run_at(self._shard_workers[number], attrgetter("sums"), store)
            for number, store in enumerate(stores)
        ]
        return PerRow(stores), reduce(add, self._client.gather(partial_sums)).total()

    def release(self) -> None:
        """Drop the futures of the shards, so that the workers can free the rows."""
        self._shards = []


def _active_client() -> "Client | None":
    """Return dask's current Client, or None if there is none or `distributed` is not installed."""
    with suppress(ImportError, ValueError):
        from distributed import get_client

        return get_client()
    return None


@contextmanager
def dask_blocks(
    X: dask.array.Array, chosen: np.ndarray | None, n_jobs: int | None
) -> Iterator[RowBlocks]:
    """Yield the blocks of the sorted rows `chosen` of X, or of all rows for None.

    Passes run on the active dask Client. Without one, the rows are copied to this process, a chunk
    at a time, and passes use `n_jobs` threads.
    """
    pieces = _lazy_pieces(X, chosen)
    client = _active_client()
    if client is None:
        # `allocate` maps the array to a temporary file if it is too large to keep in memory.
        rows = allocate((sum(piece.size for piece in pieces), X.shape[1]), X.dtype)
        for piece in pieces:
            rows[piece.first_position : piece.first_position + piece.size] = piece.rows.compute()
        yield LocalBlocks(Collection([rows], names=["X"]), n_jobs)
        return
    from distributed import futures_of

    blocks = ClusterBlocks(client, pieces, is_lazy=not futures_of(X))
    try:
        with keeping_cluster(client):  # between passes the client computes alone
            yield blocks
    finally:
        blocks.release()
