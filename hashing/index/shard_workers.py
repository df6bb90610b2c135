"""Searching an index whose segments are shared out among Dask's workers, for `ShardedIndex`.

An index's folder has a file for each *segment*, an immutable batch of coded rows (vectors). Its
*manifest* names the files of one commit. Each worker memory-maps some of the segments, its
*shards*, and every query goes to every worker. Workers answer in *row numbers*, which count all
rows ever added, and the client merges the answers into just what one machine would have found.

A *snapshot* is one immutable state of an index. It has one or more *generations*, each a trained
quantizer with its segments and a *ranker* that scores them. An index *with cells* is an IVF index.
An `Entry` is a file's name, size and checksum. Results are `Neighbors`, a pair of (m, k) arrays of
distances and rows, which are narrower than k, and never padded, if there are too few rows.

With cells, a worker returns `Shortlists`: each query's candidates, with their scores by the scan
and by their whole codes. A `hashing.ivf.search_plan.SearchPlan` sets the cells to probe and the
shortlists' lengths. It depends only on the rankers, the parameters and the counts of rows, so the
client and every worker make the same plan for themselves.

The module has three layers:

1. `Workers` keeps one object on each worker, and calls them all at once. It uses `Client.run`,
   whose round trip takes a fifth as long as a task's, and which the scheduler cannot move to
   another worker. Since such calls do not count as work, it holds a `Lease` on its workers.
2. `WorkerShards` is that object: one worker's segments, and its part in a search.
3. `ShardCoordinator`, on the client, assigns the segments and merges the answers.
"""

import asyncio
import errno
import secrets
import threading
import time
import weakref
from collections import deque
from collections.abc import Callable, Sequence
from collections.abc import Collection as AbstractCollection
from concurrent.futures import Future, wait
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import compress
from operator import methodcaller
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import numpy as np

from hashing.index.commits import Commits, Layout
from hashing.index.ids import kind_of
from hashing.index.searching import Search
from hashing.index.selection import Selection, check_filters, filtered
from hashing.index.snapshot import Searchable
from hashing.io.storage.archive import Header
from hashing.io.storage.folder import Entry, Folder
from hashing.ivf.search_plan import RowCounts, SearchPlan, host_of, query_numbers
from hashing.rows import Collection, Vectors
from hashing.runtime.dask_workers import Lease, responsive_workers, worker_threads
from hashing.runtime.process import reusing_memory
from hashing.runtime.threads import spans
from hashing.search.ranker import SearchParams
from hashing.search.topk import Neighbors, Shortlists, merge, new_heaps, stack

if TYPE_CHECKING:
    from distributed import Client, Worker

Resident = TypeVar("Resident")
"""The type of an object that stays on a worker between calls."""
Result = TypeVar("Result")
Filters = tuple[Selection | None, Selection | None]
"""What a search allows, and what it excludes."""

# How long to wait for a first worker. This round figure lets a cluster start a new machine.
WAIT_SECONDS = 600
# How often to ask the scheduler which workers there are. A round figure: the question takes under a
# millisecond, and a lost worker delays a search by no more than this.
_CHECK_SECONDS = 0.25
# A worker keeps only this many of its newest resident objects, since a client may end without
# releasing them. It is a round figure: an index whose object was evicted just maps its files again.
_MAX_RESIDENTS = 32
# One exchange with a worker carries at most this many values of queries, and this many results or
# shortlisted rows. These round figures keep messages to some megabytes, yet make round trips rare.
_SENT_VALUES = 2**22
_MAX_SENT_RESULTS = 2**18

# On a worker, this holds the resident objects by key. Several workers may share one process.
_RESIDENTS: "weakref.WeakKeyDictionary[Worker, dict[str, Any]]" = weakref.WeakKeyDictionary()
# On a client, this holds the keys of `Workers` that have been garbage-collected. Each later call
# takes them along for the workers to release, so that a finalizer need not use the network.
_DROPPED_KEYS: deque[str] = deque(maxlen=_MAX_RESIDENTS)


class WorkerLostError(OSError):
    """The error for a worker that has gone or has lost its object, so that all must be remade."""


@dataclass
class _Reply:
    """The result of some work on a worker, or the error that the work raised.

    Wrapping that error tells it apart from a failure of the connection, which is worth a retry.
    """

    value: Any = None
    error: Exception | None = None


def _reply_from(work: Callable[[], object]) -> _Reply:
    """Call `work`, and return its result or its error as a reply."""
    try:
        with reusing_memory():  # Dask's malloc settings would map every large array afresh
            return _Reply(work())
    except Exception as error:
        return _Reply(error=error)


async def _run_on_thread(worker: "Worker", work: Callable[[], object]) -> _Reply:
    """Call `work` in the worker's thread pool, so that its event loop stays responsive."""
    return await asyncio.get_running_loop().run_in_executor(worker.executor, _reply_from, work)


def _release_residents(keys: Sequence[str], dask_worker: "Worker") -> None:
    """Release a worker's objects that have these keys, and the oldest if it has too many.

    This function and the next two run on workers. `Client.run` fills in `dask_worker` by its name.
    """
    residents = _RESIDENTS.setdefault(dask_worker, {})
    for key in (*keys, *list(residents)[:-_MAX_RESIDENTS]):
        residents.pop(key, None)


async def _create_resident(
    dropped_keys: Sequence[str],
    key: str,
    factories: dict[str, Callable[..., object]],
    dask_worker: "Worker",
) -> _Reply:
    """Keep under `key` what this worker's factory makes, and reply with any error that it raised.

    `factories` is keyed by the workers' addresses.
    """
    _release_residents(dropped_keys, dask_worker)
    create = partial(factories[dask_worker.address], dask_worker.state.nthreads)
    reply = await _run_on_thread(dask_worker, create)
    _RESIDENTS[dask_worker][key] = reply.value
    return _Reply(error=reply.error)  # the object itself must not travel


async def _call_resident(
    dropped_keys: Sequence[str], key: str, function: Callable[[Any], object], dask_worker: "Worker"
) -> _Reply | None:
    """Apply a function to this worker's object under `key`, or return None if it has none."""
    _release_residents(dropped_keys, dask_worker)
    resident = _RESIDENTS[dask_worker].get(key)
    if resident is None:
        return None
    return await _run_on_thread(dask_worker, partial(function, resident))


def _start_in_thread(call: Callable[[], Result]) -> Future[Result]:
    """Start a call that may never return, on a thread that does not keep the process alive."""
    outcome: Future[Result] = Future()

    def run() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return outcome


class Workers(Generic[Resident]):
    """A group of objects that stay on Dask's workers, one on each, and are called all at once.

    `factories_for(n_workers)` returns up to that many factories, which go to the first workers.
    Each of those calls its factory with its number of threads, and keeps the result. The other
    workers are never called.
    """

    def __init__(
        self,
        client: "Client",
        factories_for: Callable[[int], Sequence[Callable[[int], Resident]]],
    ) -> None:
        self._client = client
        self._key = secrets.token_hex(8)
        self._available = list(worker_threads(client, WAIT_SECONDS))
        self._checked_at = time.monotonic()
        factories = dict(zip(self._available, factories_for(len(self._available)), strict=False))
        self._addresses = list(factories)
        self._had_spare_workers = len(self._addresses) < len(self._available)
        self._lease = Lease(client, self._addresses)
        weakref.finalize(self, _DROPPED_KEYS.append, self._key)
        self._values_from(_create_resident, factories)

    def call(self, function: Callable[[Resident], Result]) -> list[Result]:
        """Apply a function to every object on its worker, and return the results in order."""
        return self._values_from(_call_resident, function)

    def could_use_more(self) -> bool:
        """Tell whether every worker got an object, and more workers have joined since."""
        return not self._had_spare_workers and len(self._present()) > len(self._addresses)

    def close(self) -> None:
        """Have the workers release the objects, if the cluster is still there."""
        with suppress(Exception):  # a cluster that has gone holds nothing
            if self._client.status == "running":
                reachable = [each for each in self._addresses if each in self._present()]
                self._run_on(reachable, _release_residents, [self._key])

    def _present(self) -> list[str]:
        """Return the addresses of the cluster's responsive workers, as of a moment ago."""
        if time.monotonic() - self._checked_at >= _CHECK_SECONDS:
            self._available = list(responsive_workers(self._client))
            self._checked_at = time.monotonic()
        return self._available

    def _check_present(self, addresses: list[str]) -> None:
        """Raise a WorkerLostError if one of these workers has left the cluster or has frozen."""
        if lost := set(addresses).difference(self._present()):
            raise WorkerLostError(f"the worker {min(lost)} has gone, or is frozen")

    def _run_on(
        self, addresses: list[str], function: Callable[..., object], *arguments: object
    ) -> dict[str, object]:
        """Run a function on some workers, and return each one's result or error by its address.

        `Client.run` would wait for a frozen worker, so this thread watches the workers meanwhile.
        """
        self._check_present(addresses)
        replies = _start_in_thread(
            partial(self._client.run, function, *arguments, workers=addresses, on_error="return")
        )
        while not wait([replies], _CHECK_SECONDS).done:
            self._check_present(addresses)
            self._lease.renew()
        return replies.result()

    def _values_from(self, function: Callable[..., object], argument: object) -> list[Any]:
        """Run a function on the group's workers, and return the values of their replies in order.

        Raise a WorkerLostError if one does not reply, or else the error that one replies with.
        """
        self._lease.renew()
        replies = self._run_on(self._addresses, function, list(_DROPPED_KEYS), self._key, argument)
        values = []
        for address in self._addresses:
            reply = replies.get(address)
            if not isinstance(reply, _Reply):
                cause = f": {reply!r}" if reply else ""
                raise WorkerLostError(f"the worker {address} gave no answer{cause}")
            if reply.error:
                raise reply.error
            values.append(reply.value)
        return values


class ShardRequest(NamedTuple):
    """A batch of queries of an index with cells, as it is sent to every worker.

    The counts are sums over all workers, so that each probes the same cells as one machine would.
    """

    queries: np.ndarray
    filters: Filters
    allowed: RowCounts
    """The rows in each cell that pass the filters."""
    live: RowCounts
    """The rows in each cell that have not been removed."""
    params: SearchParams


def check_visible(folder: Folder) -> Folder:
    """Return the folder, or raise a FileNotFoundError if this worker cannot see it."""
    if not folder.path.is_dir():
        cause = "A worker does not see the folder; all need it at the same path"
        raise FileNotFoundError(errno.ENOENT, cause, str(folder.path))
    return folder


class WorkerShards:
    """The segments of one commit that one worker has mapped, which `shards` names."""

    def __init__(
        self, folder: Folder, manifest: Header, shards: AbstractCollection[Entry], n_jobs: int
    ) -> None:
        state = Commits().load(check_visible(folder), manifest, mmap=True, only=shards)
        self._snapshot = state.snapshot
        self._n_jobs = n_jobs

    def size(self) -> int:
        """Count this worker's rows that have not been removed."""
        return len(self._snapshot)

    def ids_among(self, numbers: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Look up the ids of those row numbers that this worker holds.

        Return `(indices, ids)` for each segment that has ids, where the row `numbers[indices[i]]`
        has the id `ids[i]`.
        """
        matches = [
            (segment.ids, *segment.numbers.find(numbers)) for segment in self._snapshot.segments
        ]
        return [
            (indices, ids.at(positions)) for ids, positions, indices in matches if ids is not None
        ]

    def _searchable(self, filters: Filters) -> Searchable:
        """Return this worker's rows that pass the filters."""
        return filtered(self._snapshot, *filters)

    def row_counts(self, filters: Filters, params: SearchParams) -> RowCounts:
        """Count this worker's rows in each cell that pass the filters."""
        return self._searchable(filters).lists.row_counts(params)

    def shortlists(self, request: ShardRequest) -> Shortlists:
        """Return each query's shortlist among this worker's rows, for an index with cells.

        The client chooses the results, since those depend on the other workers' shortlists too.
        """
        queries, filters, allowed, live, params = request
        rankers = [generation.ranker for generation in self._snapshot.generations]
        search = self._searchable(filters).lists
        plan = SearchPlan(rankers, allowed, live, params)
        prepared = search.bind(plan, allowed, params)  # applies the plan to this worker's segments
        return search.all_shortlists(prepared, Collection([queries], names=["Q"]), self._n_jobs)

    def nearest(self, queries: np.ndarray, filters: Filters, params: SearchParams) -> Neighbors:
        """Return the distances and numbers of this worker's best rows, if there are no cells."""
        worker_params = params._replace(n_jobs=self._n_jobs)
        return self._searchable(filters).nearest(Collection([queries], names=["Q"]), worker_params)


def _assign_segments(segments: Sequence[Entry], n_workers: int) -> list[list[Entry]]:
    """Split segments' files into at most `n_workers` consecutive runs of about equal bytes."""
    sizes = np.array([entry.size for entry in segments], float)
    # Each worker gets an equal stretch of all the bytes, and the files whose midpoints lie in it.
    midpoints = sizes.cumsum() - sizes / 2
    workers = (midpoints * n_workers / sizes.sum()).astype(int)
    return [list(compress(segments, workers == worker)) for worker in np.unique(workers)]


class ShardCoordinator:
    """The client's side of searching one commit, whose segments it assigns to the present workers.

    Attributes
    ----------
    manifest : dict
        The manifest of that commit.
    rowless_snapshot : Snapshot
        The index with its trained quantizers but no rows, for checking and planning searches.
    workers : Workers
        The objects that hold the rows.
    size : int
        The number of rows that have not been removed.
    """

    def __init__(self, folder: Folder, client: "Client", manifest: Header) -> None:
        self.manifest = manifest
        # `only` names the segments to load, which here are none.
        self.rowless_snapshot = Commits().load(folder, manifest, mmap=True, only=()).snapshot
        # Each generation lists its quantizer's file first, and then its segments' files.
        segments = [entry for _, *entries in Layout.of(manifest).generations for entry in entries]

        def factories_for(n_workers: int) -> list[Callable[[int], WorkerShards]]:
            runs = _assign_segments(segments, n_workers)
            return [partial(WorkerShards, folder, manifest, shards) for shards in runs]

        self.workers: Workers[WorkerShards] = Workers(client, factories_for)
        self.size = sum(self.workers.call(methodcaller("size")))
        # An empty look-up shows the dtype of the ids. This is None if the index has no ids.
        self._empty_ids = next((ids for _, ids in self._ids_among(np.empty(0, np.int64))), None)
        self._rankers = [generation.ranker for generation in self.rowless_snapshot.generations]
        # This caches the unfiltered counts. Rows that are still buffered as floats have no cells,
        # but a search with `n_probe` may count them in those of one generation, the *host*. So the
        # key is that generation's index, or None, as `host_of` gives it.
        self._live_counts: dict[int | None, RowCounts] = {}

    def _row_counts(self, filters: Filters, params: SearchParams) -> RowCounts:
        """Count the rows in each cell that pass the filters, over all workers."""
        return RowCounts.summed(self.workers.call(methodcaller("row_counts", filters, params)))

    def _ids_among(self, numbers: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return the `(indices, ids)` of `WorkerShards.ids_among` from all workers, in one list."""
        answers = self.workers.call(methodcaller("ids_among", numbers))
        return [pair for answer in answers for pair in answer]

    def search(self, Q: Vectors, params: SearchParams, filters: Filters) -> Neighbors:
        """Return the distances and ids that one machine would find, from all workers' answers."""
        rowless = self.rowless_snapshot
        check_filters(*filters, kind_of(self._empty_ids) if rowless.n_added else None)
        if self.size == 0:
            return self._with_ids(Search(rowless, Q, allow=None, exclude=None).nearest(params))
        queries = rowless.schema.queries(Q)
        batch_size = min(
            _SENT_VALUES // queries.shape[1], _MAX_SENT_RESULTS // (params.shortlist or params.k)
        )
        batches = spans(len(queries), max(1, batch_size))
        if self._rankers[0].n_cells is not None:  # IVF, which has 0 cells until it has trained
            return self._with_ids(self._search_lists(queries, batches, params, filters))

        def search_batch(batch: slice) -> Neighbors:
            request = methodcaller("nearest", queries.read(batch), filters, params)
            return merge(self.workers.call(request), params.k)

        # Without any queries, one empty batch gives results of the right shape and dtype.
        return self._with_ids(stack(list(map(search_batch, batches or [slice(0)]))))

    def _search_lists(
        self, queries: Collection, batches: list[slice], params: SearchParams, filters: Filters
    ) -> Neighbors:
        """Return the distances and row numbers of the best rows, for an index with cells."""
        host = host_of(self._rankers, params)
        if (live := self._live_counts.get(host)) is None:
            no_filters = (None, None)
            live = self._live_counts[host] = self._row_counts(no_filters, params)
        is_filtered = filters[0] is not None or filters[1] is not None
        allowed = self._row_counts(filters, params) if is_filtered else live
        if allowed.total == 0 or len(queries) == 0:
            queries.check_finite()  # bad queries are an error even if there is nothing to find
            # One of the two sizes is 0, so these are empty arrays of the right shape.
            return new_heaps(len(queries), min(params.k, allowed.total), np.float64)

        def search_batch(batch: slice | np.ndarray, params: SearchParams) -> Neighbors:
            request = ShardRequest(queries.read(batch), filters, allowed, live, params)
            answers = self.workers.call(methodcaller("shortlists", request))
            plan = SearchPlan(self._rankers, allowed, live, params)
            distances, numbers, to_repeat = plan.merged(answers).results()
            if to_repeat is not None:  # these queries' shortlists proved too short
                # Each retry lengthens them, until at the latest they hold every row.
                retried = query_numbers(batch, to_repeat)  # their indices among all the queries
                distances[to_repeat], numbers[to_repeat] = search_batch(retried, plan.lengthened)
            return distances, numbers

        return stack([search_batch(batch, params) for batch in batches])

    def _with_ids(self, results: Neighbors) -> Neighbors:
        """Replace the results' row numbers by ids from the workers, if the index has ids."""
        if self._empty_ids is None:
            return results
        distances, numbers = results
        ids = np.empty(numbers.shape, self._empty_ids.dtype)
        for indices, segment_ids in self._ids_among(numbers.ravel()):
            ids.reshape(-1)[indices] = segment_ids
        return distances, ids
