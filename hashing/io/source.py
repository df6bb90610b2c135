"""An input file: plain, gzip-compressed or a pipe, and which format it is in."""

import gzip
import io
import math
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Literal, cast

import numpy as np

from hashing.io.errors import ContentError, PathLike, listing, option, refusals_naming

BLOCK_BYTES = 1 << 22
MAX_COMPRESSION = 1100  # Deflate cannot exceed 1032 to 1.

_HEAD_BYTES = 4096
_EXTENSIONS = {
    **{name: (f".{name}",) for name in ("npy", "npz", "mat", "fvecs", "ivecs", "bvecs")},
    **{name: (f".{name}",) for name in ("fbin", "u8bin", "i8bin", "ibin", "idx")},
    "hdf5": (".hdf5", ".h5", ".hdf"),
    "parquet": (".parquet", ".pq"),
    "text": (".txt", ".csv", ".tsv", ".tab", ".vec"),
}
FORMATS = tuple(_EXTENSIONS)
_SIGNATURES = {
    "npy": rb"\x93NUMPY",
    "npz": rb"PK(\x03\x04|\x05\x06)",
    "mat": rb"MATLAB \d\.\d MAT-file",
    "hdf5": rb"\x89HDF\r\n",
    "parquet": rb"PAR1\x15",
}
_IDX_SIGNATURE = rb"\0\0[\x08\x09\x0b-\x0e][\x01-\x08]"
_NOT_DATA = {
    rb"version https://git-lfs": "a Git LFS pointer, not the data; run `git lfs pull`",
    rb"(?i)\s*<(!doctype html|html|\?xml)": "a web page or XML, not data; did a download fail?",
    rb"(?s)PK\x03\x04.*(\[Content_Types\]\.xml|xl/|opendocument)": "a workbook; save it as CSV",
    rb"\xd0\xcf\x11\xe0\xa1\xb1": "a workbook; save it as CSV",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd": "compressed, but not with gzip; unpack it first",
    rb"(?s).{257}ustar[\0 ][0 ]": "a tar archive; unpack it first",
}


class Source:
    """The bytes of an input, which can be read from the start any number of times."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        with self.path.open("rb") as file:
            self._piped = None if self.path.is_file() else file.read()
        with self._open_stored() as file:
            self._gzipped = file.read(3) == b"\x1f\x8b\x08"
            self.stored_size = file.seek(0, os.SEEK_END)
        self.mappable = self._piped is None and not self._gzipped
        self.extension = Path(self.path.name.lower().removesuffix(".gz")).suffix
        with self.open() as file:
            self.head = file.read(_HEAD_BYTES)
        if not self.head:
            raise ContentError("the file is empty")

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
        with self.open() as file:
            file.seek(offset)
            return read_array(file, dtype, shape, order, may_follow=may_follow)

    def format(self, requested: str | None = None) -> str:
        """Name the format, from the extension and the first bytes, unless it is `requested`."""
        for pattern, what in _NOT_DATA.items():
            if re.match(pattern, self.head):
                raise ContentError(f"this is {what}")
        if requested is not None:
            name = requested.lower().lstrip(".")
            known = name if name in FORMATS else _format_of(f".{name}")
            if known is None:
                raise ValueError(f"{option('format')} must be one of {listing(FORMATS)}")
            return known
        named = _format_of(self.extension)
        marked = next((name for name, s in _SIGNATURES.items() if re.match(s, self.head)), None)
        if named and marked and named != marked:
            raise ContentError(
                f"the name ends in {self.extension} but the content is {marked}; "
                f"rename the file or pass {option('format', marked)}"
            )
        return named or marked or ("idx" if re.match(_IDX_SIGNATURE, self.head) else "text")


@contextmanager
def opened(path: PathLike) -> Iterator[Source]:
    """Yield the file's source, and put its name on whatever is refused meanwhile."""
    with refusals_naming(path):
        yield Source(path)


def _format_of(extension: str) -> str | None:
    return next((name for name, known in _EXTENSIONS.items() if extension in known), None)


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
        raise ContentError(f"the array is empty: its shape is {described}")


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
    surplus = sum(map(len, iter(lambda: file.read(BLOCK_BYTES), b"")))
    check_size(offset + len(data) + surplus, offset, dtype, shape, may_follow)
    return np.frombuffer(data, dtype).reshape(shape, order=order)
