"""`hashing compile`."""

from time import perf_counter
from typing import Annotated

import typer

from hashing.cli.terminal import bars, tell


def compile_kernels(
    jobs: Annotated[int | None, typer.Option(min=1, help="Processes; one a core if none.")] = None,
) -> None:
    """Compile every kernel for this CPU now, so that nothing waits for it later."""
    from concurrent.futures import ProcessPoolExecutor, as_completed
    from multiprocessing import get_context

    from hashing.cli.rehearsals import REHEARSALS, rehearse
    from hashing.runtime.compiler.cache import writing_folder
    from hashing.runtime.threads import thread_count

    if (folder := writing_folder()) is None:
        raise OSError("no folder for compiled kernels is writable; name one in NUMBA_CACHE_DIR")
    began, total = perf_counter(), len(REHEARSALS)
    processes = ProcessPoolExecutor(min(thread_count(jobs), total), get_context("spawn"))
    with bars() as progress, processes:
        progress("Compiling", 0, total)
        started = [processes.submit(rehearse, number) for number in range(total)]
        for done, finished in enumerate(as_completed(started), 1):
            finished.result()
            progress("Compiling", done, total)
    tell(f"The kernels are in {folder.parent}, after {perf_counter() - began:.0f} s")
