"""Passes over blocks of rows whose small results are summed.

Training touches data only through `Passes`, so arrays, memory maps and a cluster share one loop.
"""

import os
import tempfile
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from hashing.rows import Collection
from hashing.runtime.threads import serial_blas, thread_map

STATE_BUDGET = 512 * 2**20
"""Bytes of per-row state held in memory; the rest goes to temporary files."""


@dataclass(frozen=True)
class Block:
    """Some consecutive training rows. ``block[name]`` is their part of a per-row state array."""

    shard: "Shard"
    span: slice

    def rows(self, *, check: bool = False) -> np.ndarray:
        """The first pass must `check` for NaN and infinity; later ones can spare the time."""
        return self.shard.rows.read(self.span, check=check)

    def positions(self) -> np.ndarray:
        """The number of each row within the whole training set."""
        own = np.arange(self.span.start, self.span.stop)
        firsts, offsets = self.shard.runs
        return own + offsets[np.searchsorted(firsts, own, side="right") - 1]

    def __getitem__(self, name: str) -> np.ndarray:
        return self.shard.state[name][self.span]

    def __contains__(self, name: str) -> bool:
        return name in self.shard.state


class Passes(Protocol):
    def sum(self, function: Callable[..., Any], *args: Any) -> Any:
        """`add` up ``function(block, *args)`` over all blocks."""

    def update(self, function: Callable[..., Any], *args: Any) -> Any:
        """The same, for a function that returns (new per-row state by name, result)."""


def add(left: Any, right: Any) -> Any:
    """Sum results: numbers and arrays add, lists join, tuples go entry by entry."""
    if left is None:
        return right
    if isinstance(left, tuple):
        return tuple(add(*pair) for pair in zip(left, right, strict=True))
    if isinstance(left, list):
        left.extend(right)
        return left
    return left + right


def allocate(shape: tuple[int, ...], dtype: Any, bytes_held: int = 0) -> np.ndarray:
    """An empty array: in memory if the budget allows, else mapped to an unnamed temporary file."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    if size == 0 or bytes_held + size <= STATE_BUDGET:
        return np.empty(shape, dtype)
    try:
        with tempfile.TemporaryFile() as file:
            if hasattr(os, "posix_fallocate"):  # a full disk must be an error now, not SIGBUS later
                os.posix_fallocate(file.fileno(), 0, size)
            return np.asarray(np.memmap(file, dtype, "w+", shape=shape))
    except OSError as error:
        raise OSError(
            error.errno,
            f"cannot keep {size / 1e9:.1f} GB of training state in a temporary file "
            f"({error.strerror}); point TMPDIR at a larger disk, or set max_samples",
        ) from None


@dataclass(frozen=True)
class Shard:
    """The rows on one machine and their state. It never changes, so a lost one can be replayed.

    `runs` maps own rows to training rows: from each of ``runs[0]`` on, add that of ``runs[1]``.
    """

    rows: Collection
    runs: tuple[np.ndarray, np.ndarray]
    state: dict[str, np.ndarray]
    n_jobs: int | None

    def sum(self, function: Callable[..., Any], args: Sequence[Any]) -> Any:
        blocks = [Block(self, span) for span in self.rows.blocks()]
        lock = threading.Lock()
        finished: dict[int, Any] = {}
        total, n_added = None, 0

        def visit(number: int) -> None:
            nonlocal total, n_added
            result = function(blocks[number], *args)
            with lock:  # adding in block order makes the sum independent of the thread count
                finished[number] = result
                while n_added in finished:
                    total = add(total, finished.pop(n_added))
                    n_added += 1

        with serial_blas():
            thread_map(visit, range(len(blocks)), self.n_jobs)
        return total

    def updated(self, function: Callable[..., Any], args: Sequence[Any]) -> tuple["Shard", Any]:
        fresh: dict[str, np.ndarray] = {}
        lock = threading.Lock()

        def store(block: Block) -> Any:
            changes, result = function(block, *args)
            for name, values in changes.items():
                with lock:
                    if name not in fresh:
                        arrays = [*self.state.values(), *fresh.values()]
                        held = sum(array.nbytes for array in arrays if array.flags.owndata)
                        shape = (len(self.rows), *values.shape[1:])
                        fresh[name] = allocate(shape, values.dtype, held)
                fresh[name][block.span] = values
            return result

        total = self.sum(store, ())
        return replace(self, state={**self.state, **fresh}), total


class LocalPasses:
    """Passes on the threads of this process."""

    def __init__(self, rows: Collection, n_jobs: int | None) -> None:
        self._shard = Shard(rows, (np.zeros(1, np.int64), np.zeros(1, np.int64)), {}, n_jobs)

    def sum(self, function: Callable[..., Any], *args: Any) -> Any:
        return self._shard.sum(function, args)

    def update(self, function: Callable[..., Any], *args: Any) -> Any:
        self._shard, total = self._shard.updated(function, args)
        return total


def _pick(block: Block, wanted: np.ndarray, function: Callable[..., Any], args: Any) -> list[Any]:
    positions = block.positions()
    slots = np.minimum(np.searchsorted(wanted, positions), len(wanted) - 1)
    hit = wanted[slots] == positions
    return [(slots[hit], function(block, hit, *args))] if hit.any() else []


def gather(
    passes: Passes, wanted: np.ndarray, function: Callable[..., Any], *args: Any
) -> np.ndarray:
    """Stack ``function(block, mask, *args)`` for the training rows `wanted`, which are sorted."""
    pieces = passes.sum(_pick, wanted, function, args)
    stacked = np.empty((len(wanted), *pieces[0][1].shape[1:]), pieces[0][1].dtype)
    while pieces:
        slots, values = pieces.pop()
        stacked[slots] = values
    return stacked


def sample_rows(n_rows: int, most: int | None, rng: np.random.Generator) -> np.ndarray:
    """A sorted uniform sample of at most `most` row numbers."""
    if most is None or n_rows <= most:
        return np.arange(n_rows)
    return np.sort(rng.choice(n_rows, most, replace=False, shuffle=False))
