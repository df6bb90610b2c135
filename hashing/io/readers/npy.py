"""NumPy's .npy and .npz, with sizes checked before anything is allocated."""

import math
import struct
import zipfile
from typing import IO, Any, Literal, NamedTuple

import numpy as np
from numpy.lib import format as npy_format

from hashing.io.errors import ContentError, library_errors
from hashing.io.readers.sparse import checked_rows
from hashing.io.source import Source, check_size, read_array
from hashing.io.tables.keys import ArraySelector

_MAX_HEADER_BYTES = 10_000


class _Header(NamedTuple):
    dtype: np.dtype
    shape: tuple[int, ...]
    order: Literal["C", "F"]


def read_npy(source: Source) -> np.ndarray:
    """Read the one array of a .npy file."""
    with library_errors(".npy"):
        with source.open() as file:
            header = _read_header(file)
            offset = file.tell()
        _refuse_objects(header)
        return source.array(offset, *header)


def read_npz(source: Source, selector: ArraySelector) -> np.ndarray:
    """Read one array of a .npz file, mapped if it is stored without compression."""
    with library_errors(".npz"), source.open() as file, zipfile.ZipFile(file) as archive:
        headers = {}
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as member:
                    headers[name.removesuffix(".npy")] = _read_header(member)
        if not headers and archive.namelist():
            raise ContentError("this is a zip archive with no NumPy array in it; unpack it first")
        if {"data", "format", "shape"} <= headers.keys() and headers["data"].shape[1:] == ():
            selector.refuse_key("sparse .npz")
            return _read_sparse(file, archive)
        if {"format_version", "header"} <= headers.keys() and selector.key is None:
            raise ContentError("this is a saved model or index, not vectors")
        key = selector.choose(
            {name: header.shape for name, header in headers.items()},
            {name for name, header in headers.items() if header.dtype.kind in "SU"},
            {name for name, header in headers.items() if header.dtype.kind in "OV"},
        )
        header = headers[key]
        _refuse_objects(header)
        entry = archive.getinfo(f"{key}.npy")
        with archive.open(entry) as member:
            _read_header(member)
            offset = member.tell()
            if not source.mappable or entry.compress_type != zipfile.ZIP_STORED:
                return read_array(member, *header)
            # Reading to the end makes zipfile test the checksum, which a map would skip.
            size = offset + sum(map(len, iter(lambda: member.read(1 << 20), b"")))
        check_size(size, offset, header.dtype, header.shape)
        start = member_start(file, entry) + offset
        return np.memmap(source.path, header.dtype, "r", start, header.shape, header.order)


def _read_sparse(file: IO[bytes], archive: zipfile.ZipFile) -> Any:
    from scipy.sparse import load_npz

    for entry in archive.infolist():  # NumPy would allocate whatever a header promises
        with archive.open(entry) as member:
            header = _read_header(member)
            if math.prod(header.shape):
                check_size(entry.file_size, member.tell(), header.dtype, header.shape)
    file.seek(0)
    return checked_rows(load_npz(file))


def member_start(archive: IO[bytes], entry: zipfile.ZipInfo) -> int:
    """Where a member's data begins in a zip file."""
    archive.seek(entry.header_offset)
    name_length, extra_length = struct.unpack("<26xHH", archive.read(30))
    return entry.header_offset + 30 + name_length + extra_length


def _read_header(file: IO[bytes]) -> _Header:
    if npy_format.read_magic(file) == (1, 0):
        shape, fortran, dtype = npy_format.read_array_header_1_0(file)
    else:
        # NumPy would allocate the declared length, up to 4 GB, before it tests it.
        start = file.tell()
        if (length := int.from_bytes(file.read(4), "little")) > _MAX_HEADER_BYTES:
            raise ContentError(f"the array's header is damaged: it declares {length} bytes")
        file.seek(start)
        shape, fortran, dtype = npy_format.read_array_header_2_0(file)
    return _Header(dtype, shape, "F" if fortran else "C")


def _refuse_objects(header: _Header) -> None:
    if header.dtype.hasobject:
        raise ContentError(
            "the array holds pickled Python objects, which are never loaded; "
            "save it with a numeric or str dtype"
        )
