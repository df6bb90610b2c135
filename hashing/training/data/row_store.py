"""Room for values of every row of a shard: in memory, or beyond a budget on disk."""

import os
import tempfile

import numpy as np
from numpy.typing import DTypeLike

from hashing.training.data.ordered_sum import TreeSum

STATE_BUDGET = 512 * 2**20
"""Bytes of per-row state that a pass holds in memory; the rest goes to temporary files."""

RowValues = np.ndarray | tuple[np.ndarray, ...]
"""An array with one entry for each row, or a NamedTuple of such arrays."""


def allocate(shape: tuple[int, ...], dtype: DTypeLike, bytes_held: int = 0) -> np.ndarray:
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


def _arrays(values: RowValues) -> tuple[np.ndarray, ...]:
    return values if isinstance(values, tuple) else (values,)


class RowStore:
    """Written once, a block at a time, and then only read. `bytes_held` are already in use."""

    def __init__(self, n_rows: int, bytes_held: int) -> None:
        self.sums = TreeSum()
        self.arrays: list[np.ndarray] = []
        self._n_rows, self._bytes_held = n_rows, bytes_held
        self._record: type | None = None

    @property
    def bytes_in_memory(self) -> int:
        return sum(array.nbytes for array in self.arrays if array.flags.owndata)

    def reserve_for(self, values: RowValues) -> None:
        """Make room for values like these, unless that is done."""
        if self.arrays:
            return
        self._record = type(values) if isinstance(values, tuple) else None
        for array in _arrays(values):
            held = self._bytes_held + self.bytes_in_memory
            self.arrays.append(allocate((self._n_rows, *array.shape[1:]), array.dtype, held))

    def write(self, block: slice, values: RowValues) -> None:
        for whole, part in zip(self.arrays, _arrays(values), strict=True):
            whole[block] = part

    def read(self, block: slice) -> RowValues:
        parts = [array[block] for array in self.arrays]
        return parts[0] if self._record is None else self._record(*parts)
