"""Finding the workers of a Dask cluster, and keeping them while the scheduler sees no work.

Dask's scheduler counts only tasks as work. Without any, an adaptive cluster starts no worker and
retires those that it has, and a scheduler with an `idle_timeout` shuts down. But the client also
needs the cluster while it trains a model itself, or calls workers directly, which is several times
as quick as a task. `keeping_cluster` tells the scheduler of the first, and a `Lease` of the second.
"""

import logging
import math
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING
from uuid import uuid4

if TYPE_CHECKING:
    from distributed import Client

# How long a lease lasts, and how often it is renewed. These round figures bridge short pauses
# between searches, and add only one task a second for each worker.
_LEASE_SECONDS = 3.0
_RENEWAL_SECONDS = 1.0
# The time between the tasks of `keeping_cluster`. A round figure, below any useful `idle_timeout`.
_KEEP_ALIVE_SECONDS = 0.25
# A worker counts as frozen if its last heartbeat is this much older than another worker's. This is
# twice Dask's interval on a cluster of 800 workers. The scheduler itself waits for five minutes.
_FROZEN_SECONDS = 10.0
# The time between two looks for a first worker. A round figure, short beside a worker's start.
_POLL_SECONDS = 0.1


def _sleep_outside_pool(seconds: float) -> None:
    """Sleep on a worker without taking up one of its threads. No such worker is ever retired."""
    from distributed import secede

    logging.getLogger("distributed.worker.state_machine").addFilter(_is_not_about_a_lease)
    secede()
    time.sleep(seconds)


def _is_not_about_a_lease(record: logging.LogRecord) -> bool:
    """Filter out the warning that a closing worker gives for each of our sleeping tasks."""
    return record.levelno > logging.WARNING or "_sleep_outside_pool" not in record.getMessage()


class Lease:
    """Tasks that only sleep, and so show the scheduler that the workers at `addresses` are in use.

    The lease ends a few seconds after the last `renew`.
    """

    def __init__(self, client: "Client", addresses: Sequence[str]) -> None:
        self._client = client
        self._addresses = addresses
        self._renewed_at = -math.inf

    def renew(self) -> None:
        """Extend the lease, unless that was done a moment ago. This never waits for a worker."""
        if time.monotonic() - self._renewed_at < _RENEWAL_SECONDS:
            return
        self._renewed_at = time.monotonic()
        submit = partial(self._client.submit, _sleep_outside_pool, _LEASE_SECONDS, pure=False)
        tasks = [submit(workers=[each], allow_other_workers=True) for each in self._addresses]
        # The futures must be dropped in time. A result would keep its worker from being retired,
        # and a task that is left waiting for a lost worker would keep the cluster busy for good.
        expiry = threading.Timer(_LEASE_SECONDS, tasks.clear)
        expiry.daemon = True
        expiry.start()


@contextmanager
def keeping_cluster(client: "Client") -> Iterator[None]:
    """Keep a scheduler from being idle during a block, and make an adaptive cluster keep a worker.

    A thread submits empty tasks, and holds the future of the latest.
    """
    is_over = threading.Event()

    def keep_submitting() -> None:
        with suppress(Exception):  # if the cluster has gone, the block's own calls will say so
            while not is_over.is_set():
                _latest = client.submit(int, key=f"keep-alive-{uuid4().hex}")
                is_over.wait(_KEEP_ALIVE_SECONDS)

    thread = threading.Thread(target=keep_submitting, daemon=True)
    thread.start()
    try:
        yield
    finally:
        is_over.set()
        thread.join()


def responsive_workers(client: "Client") -> dict[str, int]:
    """Return the number of threads of each worker that is not frozen or closing, by address.

    The addresses are sorted. Only the scheduler is asked, so no worker can delay this.
    """
    workers = client.scheduler_info(n_workers=-1)["workers"]
    latest_heartbeat = max((worker["last_seen"] for worker in workers.values()), default=0)
    return {
        address: worker["nthreads"]
        for address, worker in sorted(workers.items())
        if worker["status"] in ("running", "paused")
        and latest_heartbeat - worker["last_seen"] < _FROZEN_SECONDS
    }


def worker_threads(client: "Client", timeout: float = math.inf) -> dict[str, int]:
    """Return `responsive_workers(client)`, after asking and waiting for one if there is none.

    Raise a TimeoutError if none has come after `timeout` seconds.
    """
    if not hasattr(client, "scheduler_info"):
        raise TypeError(f"client must be a distributed.Client, not {type(client).__name__}")
    if threads := responsive_workers(client):
        return threads
    deadline = time.monotonic() + timeout
    with keeping_cluster(client):
        while not (threads := responsive_workers(client)):
            if time.monotonic() > deadline:
                raise TimeoutError(f"the Dask cluster has had no worker for {timeout:.0f} s")
            time.sleep(_POLL_SECONDS)
    return threads


def cluster_threads(client: "Client") -> int:
    """Return the number of threads of all workers together, which is at least 1."""
    return sum(worker_threads(client).values())
