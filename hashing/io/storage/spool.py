"""Room for an unknown number of rows: in memory, or beyond a budget in a temporary file."""

import tempfile
from collections.abc import Iterable
from typing import IO

import numpy as np

MEMORY_BYTES = 2**28
_ALIGNMENT = 64


class Spool:
    """Takes matrices a block at a time, and gives them all back at the end."""

    def __init__(self) -> None:
        self._held = bytearray()
        self._file: IO[bytes] | None = None
        self._size = 0
        self._matrices: list[tuple[slice, np.dtype, int]] = []

    def add(self, blocks: Iterable[np.ndarray]) -> None:
        """One matrix, from at least one block, all of one dtype and width."""
        self._write(bytes(-self._size % _ALIGNMENT))
        start = self._size
        for block in blocks:
            self._write(np.ascontiguousarray(block).reshape(-1).view(np.uint8).data)
        self._matrices.append((slice(start, self._size), block.dtype, block.shape[1]))

    def matrices(self) -> list[np.ndarray]:
        if self._file is None:
            whole = np.frombuffer(self._held, np.uint8)
        else:
            with self._file:
                whole = np.memmap(self._file, np.uint8, "r+")
        return [whole[span].view(dtype).reshape(-1, width) for span, dtype, width in self._matrices]

    def _write(self, data: bytes | memoryview) -> None:
        self._size += len(data)
        if self._size <= MEMORY_BYTES:
            self._held += data
            return
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115
            self._file.writelines((self._held, data))
            self._file.flush()
        except OSError as error:
            raise OSError(
                error.errno,
                f"cannot keep {self._size / 1e9:.1f} GB of vectors in a temporary file "
                f"({error.strerror}); point TMPDIR at a larger disk",
            ) from None
        self._held = bytearray()


def stacked(blocks: Iterable[np.ndarray]) -> np.ndarray:
    """The blocks of one matrix, end to end."""
    spool = Spool()
    spool.add(blocks)
    return spool.matrices()[0]
