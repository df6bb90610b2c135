"""Running work in parallel on plain Python threads.

Kernels (numba-compiled functions) are serial and release the GIL. A caller cuts its rows or queries
into slices with `spans` or `even_spans`, and passes the slices to `thread_map`. If the work
multiplies matrices, the caller also enters `serial_blas`, so that BLAS does not start more threads
inside each of ours.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cache
from numbers import Integral
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from hashing.runtime.process import SharedSetting, reusing_memory

Item = TypeVar("Item")
Result = TypeVar("Result")


def ceil_div(total: int, size: int) -> int:
    """Return `total / size` rounded up: the number of parts of `size` needed to hold `total`."""
    return (total + size - 1) // size


def spans(length: int, size: int) -> list[slice]:
    """Return consecutive slices of at most `size` items that cover `range(length)`.

    A `size` below 1 counts as 1.
    """
    size = max(1, size)
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def even_spans(length: int, parts: int) -> list[slice]:
    """Return at most `parts` consecutive slices of about equal size that cover `range(length)`."""
    return spans(length, ceil_div(length, max(1, parts)))


@cache
def _usable_cores() -> int:
    """Return the number of cores that this process may use, within its affinity and CPU quota."""
    from joblib import cpu_count

    return int(cpu_count())


def thread_count(n_jobs: int | None, worthwhile: bool = True) -> int:
    """Return the number of threads that `n_jobs` asks for, or raise a ValueError if it is invalid.

    None or -1 means every core, -2 all but one, and so on. None also obeys OMP_NUM_THREADS, which
    joblib sets in its worker processes.

    Pass `worthwhile=False` for work that is too small to share, or only to validate `n_jobs`. The
    result is then 1, and joblib is not imported to count the cores.
    """
    if n_jobs is not None and (not isinstance(n_jobs, (int, Integral)) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None or a non-zero integer, not {n_jobs!r}")
    if not worthwhile:
        return 1
    if n_jobs is None:
        limit = os.environ.get("OMP_NUM_THREADS", "")
        return max(1, min(_usable_cores(), int(limit))) if limit.isdigit() else _usable_cores()
    return int(n_jobs) if n_jobs > 0 else max(1, _usable_cores() + 1 + int(n_jobs))


@cache
def _blas_libraries() -> Any:
    """Return a threadpoolctl controller of the loaded BLAS libraries."""
    import scipy.linalg  # noqa: F401  (loads the BLAS that numba's np.dot calls)

    return ThreadpoolController().select(user_api="blas")


# The function applies the limit, and returns the function that `SharedSetting` calls to undo it.
_blas_limit = SharedSetting(lambda: _blas_libraries().limit(limits=1).restore_original_limits)


def serial_blas() -> AbstractContextManager[None]:
    """Return a context in which BLAS uses one thread, throughout the process.

    This also makes the rounding of BLAS independent of the number of cores. Contexts may overlap,
    and the original limits return when the last one ends.
    """
    return _blas_limit.held()


def thread_map(
    function: Callable[[Item], Result], items: Sequence[Item], n_jobs: int | None
) -> list[Result]:
    """Return `[function(item) for item in items]`, computed on up to `n_jobs` threads.

    The calling thread is one of the workers. No thread outlives the call, so it is safe to fork
    afterwards. Once an item fails, the threads stop early. If several items fail, the error of
    the earliest item is raised. `thread_count` says how `n_jobs` is read.
    """
    n_threads = min(thread_count(n_jobs, worthwhile=len(items) > 1), len(items))
    if len(items) <= 1:
        return [function(item) for item in items]
    with reusing_memory():  # on a Dask worker, makes malloc keep freed memory for the next item
        if n_threads == 1:
            return [function(item) for item in items]
        return _map_on_threads(function, items, n_threads)


def _map_on_threads(
    function: Callable[[Item], Result], items: Sequence[Item], n_threads: int
) -> list[Result]:
    """Map `function` over `items` on this thread and `n_threads - 1` new ones.

    A thread takes the next item whenever it is free, and stops once any item has failed.
    """
    results: list[Any] = [None] * len(items)
    errors: dict[int, BaseException] = {}
    # The work queue needs no lock, since a deque's steps are atomic, even without the GIL.
    pending = deque(range(len(items)))

    def work() -> None:
        while not errors:
            try:
                index = pending.popleft()
            except IndexError:
                return
            try:
                results[index] = function(items[index])
            except BaseException as error:
                errors[index] = error

    workers = [threading.Thread(target=work, daemon=True) for _ in range(n_threads - 1)]
    for worker in workers:
        worker.start()
    try:
        work()
    finally:
        pending.clear()  # so that the workers stop soon after Ctrl-C
        for worker in workers:
            worker.join()
    if errors:
        raise errors[min(errors)]
    return results
