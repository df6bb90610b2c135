"""Writing binary codes."""

import struct
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import DTypeLike

from hashing.io.errors import PathLike, listing
from hashing.io.storage.atomic import atomic_write, is_stream
from hashing.io.storage.spool import stacked
from hashing.io.tables.roles import ROWS_THAT_SHOW_A_COUNTER
from hashing.io.text.numbers import counts_up

_TEXT_DELIMITERS = {".txt": " ", ".csv": ",", ".tsv": "\t"}
_WITH_COUNT = (".npy", ".u8bin", ".i8bin")
_EXTENSIONS = {
    "uint8": (".npy", ".bvecs", ".u8bin", *_TEXT_DELIMITERS),
    "int8": (".npy", ".i8bin", *_TEXT_DELIMITERS),
}


def check_codes_path(path: PathLike, dtype: DTypeLike = np.uint8) -> None:
    """Raise ValueError unless the extension of `path` names a format for codes of `dtype`."""
    _extension(path, np.dtype(dtype))


def _extension(path: PathLike, dtype: np.dtype) -> str:
    if dtype.name not in _EXTENSIONS:
        raise ValueError(f"codes must be uint8 or int8, not {dtype}")
    extension = Path(path).suffix.lower()
    if not extension and is_stream(path):
        return ".txt"
    if extension not in _EXTENSIONS[dtype.name]:
        raise ValueError(
            f"{path}: the name of a file of {dtype} codes must end in one of "
            f"{listing(_EXTENSIONS[dtype.name])}"
        )
    return extension


def write_codes(
    path: PathLike,
    blocks: Iterable[np.ndarray],
    n_rows: int | None,
    n_bytes: int,
    dtype: DTypeLike = np.uint8,
) -> None:
    """Write blocks of shape (m, n_bytes) as they come, in the format that `path` names.

    The file appears only if the blocks add up to `n_rows`, which None leaves open.
    """
    dtype = np.dtype(dtype)
    extension = _extension(path, dtype)
    checked = _checked(blocks, (n_rows, int(n_bytes)), dtype)
    if n_rows is None and is_stream(path) and extension in _WITH_COUNT:
        whole = stacked(chain([np.empty((0, n_bytes), dtype)], checked))
        checked, n_rows = iter([whole]), len(whole)
    with atomic_write(path) as file:
        if extension in _TEXT_DELIMITERS:
            _write_text(file, checked, _TEXT_DELIMITERS[extension])
            return
        _write_header(file, path, extension, dtype, (int(n_rows or 0), int(n_bytes)))
        row_length, count = np.array([n_bytes], "<i4").view(np.uint8), 0
        for block in checked:
            if extension == ".bvecs":
                block = np.hstack([np.broadcast_to(row_length, (len(block), 4)), block])
            file.write(block.tobytes())
            count += len(block)
        if n_rows is None and extension in _WITH_COUNT:
            file.seek(0)  # a header's length does not depend on the count
            _write_header(file, path, extension, dtype, (count, int(n_bytes)))


def _write_header(
    file: BinaryIO, path: PathLike, extension: str, dtype: np.dtype, shape: tuple[int, int]
) -> None:
    if extension == ".npy":
        header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
        npy_format.write_array_header_1_0(file, header)
    elif extension in _WITH_COUNT:
        if shape[0] >= 2**32:
            raise ValueError(f"{path}: a {extension} file cannot hold {shape[0]} rows; use .npy")
        file.write(struct.pack("<II", *shape))


def _checked(
    blocks: Iterable[np.ndarray], shape: tuple[int | None, int], dtype: np.dtype
) -> Iterator[np.ndarray]:
    n_rows = 0
    for block in blocks:
        if block.dtype != dtype or block.shape[1:] != shape[1:]:
            raise ValueError(
                f"expected {dtype} codes of shape (m, {shape[1]}), "
                f"got {block.dtype} of shape {block.shape}"
            )
        n_rows += len(block)
        yield block
    if shape[0] not in (None, n_rows):
        raise ValueError(f"expected {shape[0]} codes, got {n_rows}")


def _write_text(file: BinaryIO, blocks: Iterable[np.ndarray], delimiter: str) -> None:
    rows = (list(map(str, row.tolist())) for block in blocks for row in block)
    top = list(islice(rows, ROWS_THAT_SHOW_A_COUNTER))
    if top and len(top[0]) > 1:
        # Codes that happen to count up would read back as a header or as row numbers.
        # A plus sign marks them as values, and changes nothing for other programs.
        like_header = top[0][0] == "0" and counts_up(top[0])
        like_ids = len(top) == ROWS_THAT_SHOW_A_COUNTER and counts_up([row[0] for row in top])
        if like_header or like_ids:
            top[0][0] = "+" + top[0][0]
    file.writelines(f"{delimiter.join(row)}\n".encode() for row in chain(top, rows))
