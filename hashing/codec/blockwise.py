"""Applying a function to standardised rows, a block at a time and on threads."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from hashing.rows import Collection, Standardiser
from hashing.runtime.progress import Progress
from hashing.runtime.spans import spans
from hashing.runtime.threads import serial_blas, thread_map

Result = TypeVar("Result")

_CACHED_VALUES = 2**18
_BLOCKS_PER_REPORT = 256


def cached_rows(width: int) -> int:
    """How many rows stay in cache from one step to the next."""
    return max(64, min(2048, _CACHED_VALUES // width))


def map_blocks(
    function: Callable[[slice, np.ndarray], Result],
    rows: Collection,
    standardiser: Standardiser,
    block_rows: int,
    n_jobs: int | None,
    progress: Progress,
) -> list[Result]:
    """``function(block, its standardised rows)`` for each block, in order."""

    def visit(block: slice) -> Result:
        return function(block, standardiser.read(rows, block))

    return visit_blocks(visit, rows, block_rows, n_jobs, progress)


def visit_blocks(
    visit: Callable[[slice], Result],
    rows: Collection,
    block_rows: int,
    n_jobs: int | None,
    progress: Progress,
) -> list[Result]:
    """``visit(block)`` for each block, in order."""
    blocks, results = rows.blocks(block_rows), []
    with serial_blas():
        for group in spans(len(blocks), _BLOCKS_PER_REPORT):
            results += thread_map(visit, blocks[group], n_jobs)
            progress("Encoding", blocks[group][-1].stop, len(rows))
    return results
