"""`hashing compile`."""

from time import perf_counter
from typing import Annotated

import typer

from hashing.cli.terminal import bars, tell


def compile_kernels(
    jobs: Annotated[int | None, typer.Option(min=1, help="Processes; one a core if none.")] = None,
) -> None:
    """Compile every kernel for this CPU now, so that nothing waits for it later."""
    import joblib

    from hashing.cli.rehearsals import REHEARSALS, rehearse
    from hashing.runtime.kernel_cache import writing_folder
    from hashing.runtime.threads import thread_count

    if (folder := writing_folder()) is None:
        raise OSError("no folder for compiled kernels is writable; name one in NUMBA_CACHE_DIR")
    began, total = perf_counter(), len(REHEARSALS)
    processes = joblib.Parallel(min(thread_count(jobs), total), return_as="generator", batch_size=1)
    with bars() as progress:
        progress("Compiling", 0, total)
        for done, _ in enumerate(processes(map(joblib.delayed(rehearse), range(total))), 1):
            progress("Compiling", done, total)
    tell(f"The kernels are in {folder.parent}, after {perf_counter() - began:.0f} s")
