"""An input file: plain, gzip-compressed or a pipe."""

import gzip
import io
import math
import mmap
import os
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Literal, cast

import numpy as np

from hashing.io.errors import ContentError, NoRowsError, PathLike, refusals_naming
from hashing.io.formats import check_signature, detect_format, named_format, size_fits
from hashing.runtime.forks import cached_property

BLOCK_BYTES = 1 << 22
MAX_COMPRESSION = 1100  # Deflate cannot exceed 1032 to 1.

_HEAD_BYTES = 4096


class Source:
    """The bytes of an input, which can be read from the start any number of times."""

    def __init__(self, path: PathLike, format: str | None = None) -> None:
        self.path, self._requested = Path(path), format
        self.extension = Path(self.path.name.lower().removesuffix(".gz")).suffix
        self._warned: set[type[Warning]] = set()
        with self.path.open("rb") as file:
            self._piped = None if self.path.is_file() else file.read()
        with self._open_stored() as file:
            start, self.stored_size = file.read(8), file.seek(0, os.SEEK_END)
            file.seek(max(0, self.stored_size - 4))
            ending = int.from_bytes(file.read(4), "little")
        is_flat = size_fits(named_format(self.extension, format), start, self.stored_size)
        self._gzipped = start.startswith(b"\x1f\x8b\x08") and not is_flat
        self.declared_size = ending if self._gzipped else self.stored_size
        self.most_bytes = self.stored_size * (MAX_COMPRESSION if self._gzipped else 1)
        self.mappable = self._piped is None and not self._gzipped
        with self.open() as file:
            self.head = file.read(_HEAD_BYTES)
        if not self.head:
            raise NoRowsError("the file is empty")

    @cached_property
    def format(self) -> str:
        """The one that was asked for, else what the extension and the first bytes say."""
        found = detect_format(self.head, self.extension, self._requested, self.declared_size)
        if self._gzipped:
            check_signature(found, self.head)
        return found

    def _open_stored(self) -> IO[bytes]:
        return self.path.open("rb") if self._piped is None else io.BytesIO(self._piped)

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Yield the content, decompressed."""
        with self._open_stored() as file:
            if not self._gzipped:
                yield file
                return
            try:
                with gzip.GzipFile(fileobj=file) as unpacked:
                    yield cast("IO[bytes]", unpacked)
            except (EOFError, zlib.error, gzip.BadGzipFile) as error:
                raise ContentError(f"the gzip data is damaged or truncated ({error})") from error

    def size(self) -> int:
        """Count the bytes of the content, without holding them."""
        with self.open() as file:
            return file.seek(0, os.SEEK_END)

    def array(
        self,
        offset: int,
        dtype: np.dtype,
        shape: tuple[int, ...],
        order: Literal["C", "F"] = "C",
        *,
        may_follow: int = 0,
    ) -> np.ndarray:
        """Map or read the array that ends the file, but for `may_follow` optional bytes."""
        if self.mappable:
            check_size(self.stored_size, offset, dtype, shape, may_follow)
            return np.memmap(self.path, dtype, "r", offset, shape, order)
        if self._gzipped and offset + math.prod(shape) * dtype.itemsize > self.most_bytes:
            raise ContentError(
                f"the header promises {' x '.join(map(str, shape))} {dtype.name} values, more than "
                f"{self.stored_size} compressed bytes can hold; the file is damaged or misnamed"
            )
        with self.open() as file:
            file.seek(offset)
            return read_array(file, dtype, shape, order, may_follow=may_follow)

    def content(self) -> bytes | mmap.mmap:
        """All of it, mapped if it can be."""
        with self.open() as file:
            if self.mappable:
                return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
            return file.read()

    def warn(self, message: str, category: type[Warning] = UserWarning) -> None:
        """Say what was skipped or assumed while reading; of a special kind, only once."""
        if category is UserWarning or category not in self._warned:
            self._warned.add(category)
            warnings.warn(f"{self.path}: {message}", category, stacklevel=2)


@contextmanager
def opened(path: PathLike, format: str | None = None) -> Iterator[Source]:
    """Yield the file's source, and put its name on whatever is refused meanwhile."""
    with refusals_naming(path):
        yield Source(path, format)


def check_size(
    actual: int, offset: int, dtype: np.dtype, shape: tuple[int, ...], may_follow: int = 0
) -> None:
    """Refuse an array that is empty, or whose header disagrees with the size of the file."""
    described = " x ".join(map(str, shape))
    expected = offset + math.prod(shape) * dtype.itemsize
    if actual not in (expected, expected + may_follow):
        raise ContentError(
            f"the header promises {described} {dtype.name} values, so {expected} bytes were "
            f"expected, but there are {actual}; the file is truncated, damaged or misnamed"
        )
    if expected == offset or min(shape, default=1) < 1:
        raise NoRowsError(f"the array is empty: its shape is {described}")


def read_array(
    file: IO[bytes],
    dtype: np.dtype,
    shape: tuple[int, ...],
    order: Literal["C", "F"] = "C",
    *,
    may_follow: int = 0,
) -> np.ndarray:
    """Read the rest of a stream. Memory grows with the bytes found, not with those promised."""
    offset = file.tell()
    wanted = math.prod(shape) * dtype.itemsize
    data = bytearray()
    while len(data) < wanted and (block := file.read(min(BLOCK_BYTES, wanted - len(data)))):
        data += block
    surplus = len(file.read(may_follow + BLOCK_BYTES if len(data) == wanted else 0))
    if surplus == may_follow + BLOCK_BYTES:
        raise ContentError(
            f"the header promises {' x '.join(map(str, shape))} {dtype.name} values, but over "
            f"{surplus} bytes follow them; the file is damaged or misnamed"
        )
    check_size(offset + len(data) + surplus, offset, dtype, shape, may_follow)
    return np.frombuffer(data, dtype).reshape(shape, order=order)
