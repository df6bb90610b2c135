"""Running a command on a Dask cluster.

A command wraps its work in `connected`, and passes `rows_for(client, vectors)` to the library.
Without --workers or --scheduler the client is None, and the same code runs locally. Workers open
the input files themselves, so they must see them at the same paths.
"""

import logging
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from hashing.cli.inputs import VectorFiles
from hashing.cli.options import Running
from hashing.cli.output import tell
from hashing.runtime.dask_workers import cluster_threads, keeping_cluster, worker_threads
from hashing.runtime.imports import require
from hashing.runtime.threads import ceil_div, even_spans, thread_count

# The approximate upper limit on a chunk of a Dask array. A round figure: larger chunks take more of
# a worker's memory, and smaller ones make more tasks to schedule.
_CHUNK_BYTES = 2**26
# How long to wait for the scheduler. A round figure, so that a wrong address fails soon.
_CONNECT_SECONDS = 10


@contextmanager
def connected(running: Running) -> Iterator[Any]:
    """Yield the Dask Client that the flags ask for, or None if they ask for none.

    --workers starts a local cluster, which is shut down when the block ends. Its workers share the
    threads of --jobs. Workers that are reached by --scheduler keep their own numbers of threads.
    """
    if running.workers is not None and running.scheduler is not None:
        raise ValueError("give --workers or --scheduler, not both")
    if not running.on_cluster:
        yield None
        return
    distributed = require("distributed", extra="dask", purpose="--workers or --scheduler")
    with ExitStack() as stack:
        target = running.scheduler
        if running.workers is not None:
            cluster = distributed.LocalCluster(
                n_workers=running.workers,
                threads_per_worker=max(1, thread_count(running.jobs) // running.workers),
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",  # its HTTP server starts anyway; take a free port
                scheduler_kwargs={"dashboard": False},
                memory_limit=None,  # dask would count the pages of mapped files against it
                silence_logs=logging.CRITICAL,
            )
            target = stack.enter_context(cluster)
        client = stack.enter_context(distributed.Client(target, timeout=_CONNECT_SECONDS))
        stack.enter_context(keeping_cluster(client))  # a command also computes and writes itself
        if not client.nthreads():
            tell(f"Waiting for a worker to join {running.scheduler}")
            worker_threads(client)
        yield client


def rows_for(client: Any, vectors: VectorFiles) -> Any:
    """Return the (n, d) vectors in the form to compute on: their Collection, or a Dask array.

    Each of `vectors.files` holds one matrix, called a *part*, which is usually memory-mapped.
    `vectors.rows` is a `hashing.rows.Collection`, which reads the parts as if they were stacked.
    Without a `client`, that is the result. With one, each chunk of the array is a task that reads
    its own rows through a `RemoteFile`, a picklable handle by which a worker opens the file itself.
    """
    if client is None:
        return vectors.rows
    import dask.array

    from hashing.index.distributed import RemoteFile

    n_threads = cluster_threads(client)
    chunks = []
    for file, part in zip(map(RemoteFile, vectors.files), vectors.rows.parts, strict=True):
        # Give every thread about the same number of chunks, so that all finish together.
        part_bytes = math.prod(part.shape) * part.dtype.itemsize
        chunks_per_thread = ceil_div(part_bytes, n_threads * _CHUNK_BYTES)
        for span in even_spans(part.shape[0], n_threads * chunks_per_thread):
            # `pure=False` gives the task a fresh key, since a scheduler may outlive a command, and
            # must not reuse an earlier read of a file that has changed since.
            chunk = dask.delayed(file.read, pure=False)(span.start, span.stop)
            shape = (span.stop - span.start, part.shape[1])
            chunks.append(dask.array.from_delayed(chunk, shape, part.dtype))
    return dask.array.concatenate(chunks)
