"""Formats that are a short header and raw numbers: .fvecs, .fbin, IDX and their relatives."""

import struct

import numpy as np

from hashing.io.errors import ContentError, option
from hashing.io.formats import BIN_DTYPES, VECS_DTYPES
from hashing.io.source import BLOCK_BYTES, Source

_IDX_DTYPES = {8: "u1", 9: "i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}


def read_vecs(source: Source, format: str) -> np.ndarray:
    """Read rows that each start with their length."""
    dtype = np.dtype(VECS_DTYPES[format])
    (width,) = _header(source, "<i")
    row_bytes = 4 + width * dtype.itemsize
    fits = width > 0 and row_bytes <= source.most_bytes
    size = _checked_size(source, width, row_bytes) if fits else source.stored_size
    if not fits or row_bytes > size:
        raise ContentError(
            f"row 0 declares {width} values, which a .{format} file of {size} bytes cannot "
            f"hold ({row_bytes} expected); the file is truncated, damaged or misnamed"
        )
    n_rows, rest = divmod(size, row_bytes)
    if rest:
        raise ContentError(
            f"row {n_rows} has {rest} of its {row_bytes} bytes: expected {size - rest + row_bytes} "
            f"bytes in all, found {size}; the file is truncated or misnamed"
        )
    rows = source.array(0, dtype, (n_rows, row_bytes // dtype.itemsize))
    return _unless_integers(rows[:, 4 // dtype.itemsize :], "ivecs")


def _checked_size(source: Source, width: int, row_bytes: int) -> int:
    """The size of the content, if every row declares `width`."""
    # Plain reads, since going through the map would make the whole file resident.
    step = max(1, BLOCK_BYTES // row_bytes)
    first_row = 0
    with source.open() as file:
        while len(block := file.read(step * row_bytes)) >= 4:
            count = (len(block) - 4) // row_bytes + 1
            lengths = np.ndarray(count, "<i4", block, strides=(row_bytes,))
            if (wrong := np.flatnonzero(lengths != width)).size:
                raise ContentError(
                    f"row {first_row + wrong[0]} declares {lengths[wrong[0]]} values, but row 0 "
                    f"has {width}; the rows are ragged, or the file is damaged or misnamed"
                )
            first_row += step
        return file.tell()


def read_bin(source: Source, format: str) -> np.ndarray:
    """Read a matrix that starts with its numbers of rows and columns."""
    n_rows, width = _header(source, "<II")
    distances = 4 * n_rows * width if format == "ibin" else 0
    rows = source.array(8, np.dtype(BIN_DTYPES[format]), (n_rows, width), may_follow=distances)
    return _unless_integers(rows, "ibin")


def _unless_integers(rows: np.ndarray, integer_format: str) -> np.ndarray:
    """Refuse int32 data under a float32 name: only the values can give it away."""
    if rows.dtype.kind == "f":
        bits = rows[:100].view("<u4")
        if 0 < bits.max() < 1 << 23:
            raise ContentError(
                "read as float32 the values are all below 1e-38, so they are probably integers; "
                f"rename the file or pass {option('format', integer_format)}"
            )
    return rows


def read_idx(source: Source) -> np.ndarray:
    """Read the format of MNIST."""
    zeros, code, rank = _header(source, ">HBB")
    if zeros or code not in _IDX_DTYPES or not 1 <= rank <= 8:
        raise ContentError(f"not an IDX file: it starts with the bytes {source.head[:4].hex(' ')}")
    shape = _header(source, f">4x{rank}I")
    return source.array(4 + 4 * rank, np.dtype(_IDX_DTYPES[code]), shape)


def _header(source: Source, layout: str) -> tuple[int, ...]:
    if len(source.head) < (needed := struct.calcsize(layout)):
        raise ContentError(
            f"the file is truncated: expected a header of {needed} bytes, found {len(source.head)}"
        )
    return struct.unpack_from(layout, source.head)
