"""MATLAB's .mat files."""

import math
import struct
import zlib
from typing import IO

import numpy as np

from hashing.io.errors import ContentError, library_errors
from hashing.io.readers.hdf5 import read_hdf5
from hashing.io.readers.sparse import checked_rows
from hashing.io.source import MAX_COMPRESSION, Source
from hashing.io.tables.keys import ArraySelector

_BYTE_ORDERS = {b"IM": "<", b"MI": ">"}
_COMPRESSED = 15
_COMPLEX_FLAG = 0x800
_CONTAINERS, _TEXT, _SPARSE, _NUMERIC_CLASSES = (1, 2, 3), 4, 5, range(6, 16)
_ITEM_SIZES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8}
_HEADER_BYTES = 4096


def read_mat(source: Source, selector: ArraySelector) -> np.ndarray:
    """Read one variable, with the axes that MATLAB shows."""
    order = _BYTE_ORDERS.get(source.head[126:128])
    if order is None:
        raise ContentError("not a MATLAB file of version 5 to 7.3; save it with `save -v7`")
    if struct.unpack_from(f"{order}H", source.head, 124) == (0x200,):
        return read_hdf5(source, selector, matlab=True)[0]
    from scipy.io import loadmat

    size = source.size()
    with library_errors("MATLAB"), source.open() as file:
        shapes, kinds, places = _list_variables(file, order, size)
        nested = {name for name, kind in kinds.items() if kind in _CONTAINERS}
        text = {name for name, kind in kinds.items() if kind == _TEXT}
        key = selector.choose(shapes, text | nested, nested)
        if kinds[key] == _SPARSE:
            _check_sparse(file, places[key], order, key)
        elif kinds[key] not in _NUMERIC_CLASSES:
            raise ContentError(f"{key!r} is not a matrix of real numbers")
        file.seek(0)
        matrix = loadmat(file, variable_names=[key])[key]
        return checked_rows(matrix) if kinds[key] == _SPARSE else matrix


def _check_sparse(file: IO[bytes], position: int, order: str, name: str) -> None:
    """What `_list_variables` does for a full matrix, for the three arrays of a sparse one."""
    file.seek(position)
    kind, length = struct.unpack(f"{order}II", file.read(8))
    content = zlib.decompress(file.read(length))[8:] if kind == _COMPRESSED else file.read(length)
    after = _element(content, _element(content, 16, order)[2], order)[2]
    for _ in range(3):
        data_type, data, after = _element(content, after, order)
        if data_type not in _ITEM_SIZES or data.stop > len(content):
            raise ContentError(f"the sparse matrix {name!r} is damaged")


def _list_variables(
    file: IO[bytes], order: str, size: int
) -> tuple[dict[str, tuple[int, ...]], dict[str, int], dict[str, int]]:
    """Return the variables' shapes, their classes with the flag of complex numbers, and places.

    This replaces scipy.io.whosmat because SciPy trusts the type and the size of a variable's
    data: a wrong size is allocated, and a wrong type crashes the interpreter.
    """
    shapes, kinds, places = {}, {}, {}
    position = 128
    while position < size:
        start = file.seek(position)
        kind, length = struct.unpack(f"{order}II", file.read(8))
        position += 8 + length
        if position > size:
            raise ContentError(f"the file is truncated: expected {position} bytes, found {size}")
        head = file.read(min(length, _HEADER_BYTES))
        if kind == _COMPRESSED:
            head = zlib.decompressobj().decompress(head, _HEADER_BYTES)[8:]
            length *= MAX_COMPRESSION
        (flags,) = struct.unpack_from(f"{order}8xI", head)
        _, dimensions, after = _element(head, 16, order)
        _, label, after = _element(head, after, order)
        if max(dimensions.stop, label.stop) > len(head):
            raise ContentError("the header of a variable is damaged")
        name = head[label].decode("latin-1")
        if not name or flags & 0xFF not in range(1, 16):
            continue  # MATLAB's own workspace data, a function or an object
        if name in shapes:
            raise ContentError(f"two variables are named {name!r}")
        shapes[name] = tuple(np.frombuffer(head[dimensions], f"{order}i4").tolist())
        kinds[name], places[name] = flags & (0xFF | _COMPLEX_FLAG), start
        if kinds[name] not in _NUMERIC_CLASSES:
            continue
        data_type, data, _ = _element(head, after, order)
        if data_type not in _ITEM_SIZES:
            raise ContentError(f"{name!r} is damaged: its values have the unknown type {data_type}")
        expected = math.prod(shapes[name]) * _ITEM_SIZES[data_type]
        if expected != data.stop - data.start or expected > length:
            raise ContentError(
                f"{name!r} declares the shape {shapes[name]}, so {expected} bytes were expected, "
                f"but there are at most {min(length, data.stop - data.start)}"
            )
    return shapes, kinds, places


def _element(head: bytes, start: int, order: str) -> tuple[int, slice, int]:
    """Return an element's type, where its data is, and where the next element starts."""
    kind, length = struct.unpack_from(f"{order}II", head, start)
    if kind >> 16:  # Up to four bytes share their tag's eight.
        return kind & 0xFFFF, slice(start + 4, start + 4 + (kind >> 16)), start + 8
    return kind, slice(start + 8, start + 8 + length), start + 8 + length + -length % 8
