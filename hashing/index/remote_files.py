"""Vector files that Dask's workers open themselves."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from hashing.io.parts import Part
from hashing.rows import Collection


@lru_cache(maxsize=8)
def _opened(file: Part, version: tuple[int, int]) -> np.ndarray:
    return file.matrix()


class RemoteFile:
    """Stands for a file's matrix in a task graph, and opens it once on each worker."""

    def __init__(self, file: Part) -> None:
        self.name, self._file = str(file.path), file._replace(path=file.path.absolute())

    def matrix(self) -> np.ndarray:
        status = self._file.path.stat()
        return _opened(self._file, (status.st_size, status.st_mtime_ns))

    def read(self, start: int, stop: int) -> np.ndarray:
        return Collection([self.matrix()], [self.name]).read(slice(start, stop))


def opened(files: Sequence[RemoteFile]) -> Collection:
    return Collection([file.matrix() for file in files], [file.name for file in files])
