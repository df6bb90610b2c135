"""Reading arrays from binary files.

`read_binary` returns one array of a file as it is stored, memory-mapped where that is possible, and
`as_rows` makes a matrix of vectors from it. A `Source` is the file, which may be gzipped or a pipe,
and an `ArraySelector` chooses among several arrays in it.

A damaged header must not cause a huge allocation or a crash. So the readers compare declared sizes
with the size of the file before they allocate anything, and check the indices of sparse matrices
before SciPy follows them. Nothing is ever unpickled.

From `hashing.io.formats`, `source.head` is the first few kilobytes, and `source.mappable` says that
the file is neither gzipped nor a pipe. `source.array(offset, dtype, shape)` maps or reads an array,
and like `read_array` and `check_size` refuses a file whose size does not fit it. `MAX_COMPRESSION`
is the most that compressed data is believed to expand. Elsewhere, `library_errors` turns what a
library raises into a `ContentError`, and `require` imports an optional package.

The functions for all formats come first. Then follow NumPy's .npy and .npz; the formats that are a
short header and raw numbers (.fvecs, .fbin, IDX and their relatives); .safetensors; binary
word2vec; HDF5; and MATLAB's .mat.
"""

import inspect
import json
import math
import re
import struct
import zipfile
import zlib
from collections.abc import Iterator
from functools import partial
from itertools import islice, takewhile
from typing import IO, TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.lib import format as npy_format

from hashing.io.errors import ContentError, NoRowsError, library_errors, option
from hashing.io.formats import (
    BIN_DTYPES,
    BLOCK_BYTES,
    MAX_COMPRESSION,
    VECS_DTYPES,
    Source,
    check_size,
    read_array,
)
from hashing.io.storage.atomic import stacked
from hashing.io.tables.table import ArraySelector, Table
from hashing.io.text.decoding import decode_legacy_values
from hashing.runtime.imports import require
from hashing.runtime.threads import ceil_div, spans

if TYPE_CHECKING:
    from scipy.sparse import csr_array, sparray

Matrix: TypeAlias = "np.ndarray | csr_array"

# A sparse matrix with this many rows or columns is taken as damaged. The bound is a round figure.
# It is needed because a tiny file can declare any shape, and CSR needs memory for every row.
_SPARSE_AXIS_LIMIT = 2**32


def read_binary(source: Source, selector: ArraySelector) -> tuple[np.ndarray, str | None]:
    """Return one array of a binary file, and the metric that the file names or None.

    The array has the shape and dtype that it is stored with. A sparse one is a SciPy CSR array.
    """
    format = source.format
    if format == "hdf5":
        return read_hdf5(source, selector)
    if format == "npz":
        return read_npz(source, selector), None
    if format == "mat":
        return read_mat(source, selector), None
    if format == "safetensors":
        return read_safetensors(source, selector), None
    selector.refuse_key(format)
    if format in VECS_DTYPES:
        return read_vecs(source, format), None
    if format in BIN_DTYPES:
        return read_bin(source, format), None
    return (read_idx(source) if format == "idx" else read_npy(source)), None


def as_rows(array: np.ndarray) -> np.ndarray:
    """Return an array as a matrix of shape (n, d), with any further axes flattened, as for images.

    Raise ContentError if it is empty, has fewer than two axes, or does not hold real numbers.
    """
    if array.dtype.kind not in "biuf":
        raise ContentError(f"the array has the type {array.dtype}, but vectors need real numbers")
    if array.ndim < 2 or 0 in array.shape:
        raise (NoRowsError if array.shape[:1] == (0,) else ContentError)(
            f"the array has the shape {array.shape}, but vectors need rows and columns; "
            "a single vector has the shape (1, d)"
        )
    return array if array.ndim == 2 else array.reshape(len(array), -1)


def dense_blocks(matrix: Matrix) -> Iterator[np.ndarray]:
    """Yield the rows of a dense or sparse matrix, in dense blocks of about `BLOCK_BYTES` values.

    The constant counts values here, not bytes, so a block's size in memory depends on the dtype.
    """
    for rows in spans(matrix.shape[0], 1 + BLOCK_BYTES // matrix.shape[1]):
        yield matrix[rows] if isinstance(matrix, np.ndarray) else matrix[rows].toarray()


def _checked_csr(matrix: "sparray") -> "csr_array":
    """Check the shape and indices of a sparse matrix from a file, and return it in CSR form."""
    from scipy.sparse import csr_array

    if len(matrix.shape) != 2 or max(matrix.shape) >= _SPARSE_AXIS_LIMIT:
        raise ContentError(f"the sparse matrix has the shape {matrix.shape}")
    if hasattr(matrix, "check_format"):  # only the compressed forms have it
        matrix.check_format(full_check=True)
    return csr_array(matrix)


# NumPy's .npy and .npz.

_NPY_MAX_HEADER_BYTES = 10_000  # NumPy's own default limit


class _NpyHeader(NamedTuple):
    """What the header of a .npy file says about its array."""

    dtype: np.dtype
    shape: tuple[int, ...]
    order: Literal["C", "F"]


def read_npy(source: Source) -> np.ndarray:
    """Read the one array of a .npy file."""
    with library_errors(".npy"):
        with source.open() as file:
            header = _read_npy_header(file)
            offset = file.tell()
        _refuse_pickled_objects(header)
        return source.array(offset, *header)


def read_npz(source: Source, selector: ArraySelector) -> np.ndarray:
    """Read one array of a .npz file, memory-mapped if it is stored without compression.

    A file from scipy.sparse.save_npz gives its sparse matrix.
    """
    with library_errors(".npz"), source.open() as file, zipfile.ZipFile(file) as archive:
        headers = {}
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as member:
                    headers[name.removesuffix(".npy")] = _read_npy_header(member)
        if not headers and archive.namelist():
            raise ContentError("this is a zip archive with no NumPy array in it; unpack it first")
        # SciPy saves a sparse matrix under these names, with its non-zero values as a 1-D "data".
        if {"data", "format", "shape"} <= headers.keys() and headers["data"].shape[1:] == ():
            selector.refuse_key("sparse .npz")
            return _read_npz_sparse(file, archive)
        # This package saves its own models and indexes as .npz, with these two members.
        if {"format_version", "header"} <= headers.keys() and selector.key is None:
            raise ContentError("this is a saved model or index, not vectors")
        textual = {name for name, header in headers.items() if header.dtype.kind in "SU"}
        nested = {name for name, header in headers.items() if header.dtype.kind in "OV"}
        shapes = {name: header.shape for name, header in headers.items()}
        key = selector.choose(shapes, not_numeric=textual, nested=nested)
        header = headers[key]
        _refuse_pickled_objects(header)
        entry = archive.getinfo(f"{key}.npy")
        with archive.open(entry) as member:
            _read_npy_header(member)  # only to move past it
            offset = member.tell()
            if not source.mappable or entry.compress_type != zipfile.ZIP_STORED:
                return read_array(member, *header)
            # Reading to the end makes zipfile test the checksum, which a memory map would skip.
            size = offset + sum(map(len, iter(lambda: member.read(1 << 20), b"")))
        check_size(size, offset, header.dtype, header.shape)
        start = zip_member_start(file, entry) + offset
        return np.memmap(source.path, header.dtype, "r", start, header.shape, header.order)


def _read_npz_sparse(file: IO[bytes], archive: zipfile.ZipFile) -> Any:
    """Return the sparse matrix of a file from scipy.sparse.save_npz, in CSR form."""
    from scipy.sparse import load_npz

    for entry in archive.infolist():  # NumPy would allocate whatever a header promises
        with archive.open(entry) as member:
            header = _read_npy_header(member)
            if math.prod(header.shape):
                check_size(entry.file_size, member.tell(), header.dtype, header.shape)
    file.seek(0)
    return _checked_csr(load_npz(file))


def zip_member_start(archive: IO[bytes], entry: zipfile.ZipInfo) -> int:
    """Return the offset in a zip file at which the data of one member begins."""
    # A member's local header has 30 bytes, and ends with the lengths of two fields that follow it.
    archive.seek(entry.header_offset)
    name_length, extra_length = struct.unpack("<26xHH", archive.read(30))
    return entry.header_offset + 30 + name_length + extra_length


def _read_npy_header(file: IO[bytes]) -> _NpyHeader:
    """Read the header of a .npy file, and leave the file at the start of the data."""
    if npy_format.read_magic(file) == (1, 0):
        shape, is_fortran, dtype = npy_format.read_array_header_1_0(file)
    else:
        # NumPy would allocate the declared length, up to 4 GB, before it tests it.
        start = file.tell()
        length = int.from_bytes(file.read(4), "little")
        if length > _NPY_MAX_HEADER_BYTES:
            raise ContentError(f"the array's header is damaged: it declares {length} bytes")
        file.seek(start)
        shape, is_fortran, dtype = npy_format.read_array_header_2_0(file)
    return _NpyHeader(dtype, shape, "F" if is_fortran else "C")


def _refuse_pickled_objects(header: _NpyHeader) -> None:
    """Raise ContentError if an array holds Python objects, since unpickling them can run code."""
    if header.dtype.hasobject:
        raise ContentError(
            "the array holds pickled Python objects, which are never loaded; "
            "save it with a numeric or str dtype"
        )


# Formats that are a short header and raw numbers.

_IDX_DTYPES = {8: "u1", 9: "i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}  # by type code


def read_vecs(source: Source, format: str) -> np.ndarray:
    """Read a .fvecs, .ivecs or .bvecs file, in which each row starts with its length as int32."""
    dtype = np.dtype(VECS_DTYPES[format])
    (width,) = _unpack_header(source, "<i")
    row_bytes = 4 + width * dtype.itemsize
    is_plausible = width > 0 and row_bytes <= source.max_content_bytes
    size = _checked_vecs_size(source, width, row_bytes) if is_plausible else source.stored_size
    if not is_plausible or row_bytes > size:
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
    # Take the lengths as leading columns, so that slicing them off gives a view without a copy.
    rows = source.array(0, dtype, (n_rows, row_bytes // dtype.itemsize))
    return _refuse_misnamed_integers(rows[:, 4 // dtype.itemsize :], "ivecs")


def _checked_vecs_size(source: Source, width: int, row_bytes: int) -> int:
    """Check that every row of a vecs file declares `width`, and return the unpacked file's size."""
    # Use plain reads, since going through the memory map would make the whole file resident.
    rows_per_block = max(1, BLOCK_BYTES // row_bytes)
    first_row = 0
    with source.open() as file:
        while len(block := file.read(rows_per_block * row_bytes)) >= 4:
            n_lengths = (len(block) - 4) // row_bytes + 1  # the last row may be cut short
            lengths = np.ndarray(n_lengths, "<i4", block, strides=(row_bytes,))
            wrong = np.flatnonzero(lengths != width)
            if wrong.size:
                raise ContentError(
                    f"row {first_row + wrong[0]} declares {lengths[wrong[0]]} values, but row 0 "
                    f"has {width}; the rows are ragged, or the file is damaged or misnamed"
                )
            first_row += rows_per_block
        return file.tell()


def read_bin(source: Source, format: str) -> np.ndarray:
    """Read a .fbin, .ibin, .u8bin or .i8bin file, as big-ann-benchmarks publishes them.

    The file starts with its numbers of rows and columns, as two uint32.
    """
    n_rows, width = _unpack_header(source, "<II")
    # An .ibin of true neighbours may end with a float32 distance for each, which is ignored.
    distance_bytes = 4 * n_rows * width if format == "ibin" else 0
    rows = source.array(8, np.dtype(BIN_DTYPES[format]), (n_rows, width), may_follow=distance_bytes)
    return _refuse_misnamed_integers(rows, "ibin")


def _refuse_misnamed_integers(rows: np.ndarray, integer_format: str) -> np.ndarray:
    """Return `rows`, or raise ContentError if they are int32 data that was read as float32.

    Such a file has the right size, so only its values give it away: an integer below 2**23 has a
    zero exponent as a float32. The error suggests `integer_format` instead.
    """
    if rows.dtype.kind == "f":
        bits = rows[:100].view("<u4")  # a sample, so that a large file is not read
        if 0 < bits.max() < 1 << 23:
            raise ContentError(
                "read as float32 the values are all below 1e-38, so they are probably integers; "
                f"rename the file or pass {option('format', integer_format)}"
            )
    return rows


def read_idx(source: Source) -> np.ndarray:
    """Read an IDX file, the big-endian format of MNIST.

    The header is two zero bytes, a type code, the number of axes, and each axis's length as uint32.
    """
    zeros, type_code, n_axes = _unpack_header(source, ">HBB")
    if zeros or type_code not in _IDX_DTYPES or not 1 <= n_axes <= 8:
        raise ContentError(f"not an IDX file: it starts with the bytes {source.head[:4].hex(' ')}")
    shape = _unpack_header(source, f">4x{n_axes}I")
    return source.array(4 + 4 * n_axes, np.dtype(_IDX_DTYPES[type_code]), shape)


def _unpack_header(source: Source, struct_format: str) -> tuple[int, ...]:
    """Unpack the integers that start a file, or raise ContentError if the file is too short."""
    n_bytes = struct.calcsize(struct_format)
    if len(source.head) < n_bytes:
        raise ContentError(
            f"the file is truncated: expected a header of {n_bytes} bytes, found {len(source.head)}"
        )
    return struct.unpack_from(struct_format, source.head)


# .safetensors files, as PyTorch and Hugging Face write them.

# NumPy's dtype for each of the format's names, such as "F32", "I8" and "U16".
_SAFETENSORS_DTYPES = {
    **{f"F{8 * size}": f"<f{size}" for size in (2, 4, 8)},
    **{f"{kind}{8 * size}": f"<{kind.lower()}{size}" for kind in "IU" for size in (1, 2, 4, 8)},
    "BOOL": "?",
    "BF16": "<u2",  # NumPy has no bfloat16, so these are read as raw bits
}


def read_safetensors(source: Source, selector: ArraySelector) -> np.ndarray:
    """Read one tensor of a .safetensors file, memory-mapped if possible. bfloat16 becomes float32.

    The file is the length of its header in 8 bytes, the header as JSON, and then the tensors.
    """
    library = require("safetensors", "safetensors", f"Reading {source.path}")
    with library_errors(".safetensors"):
        # The library only checks the file. It would copy a tensor, and has no bfloat16 for NumPy.
        content = source.content()
        if source.mappable:
            library.safe_open(source.path, "numpy")
        else:
            library.deserialize(content)
    data_start = 8 + int.from_bytes(content[:8], "little")
    header = json.loads(content[8:data_start])
    entries = {name: entry for name, entry in header.items() if name != "__metadata__"}
    key = selector.choose({name: tuple(entry["shape"]) for name, entry in entries.items()})
    type_name = entries[key]["dtype"]
    shape = entries[key]["shape"]
    offset, _ = entries[key]["data_offsets"]
    if type_name not in _SAFETENSORS_DTYPES:
        raise ContentError(f"{key!r} has the type {type_name}; save it as float16 or bfloat16")
    dtype = _SAFETENSORS_DTYPES[type_name]
    values = np.frombuffer(content, dtype, math.prod(shape), data_start + offset)
    if type_name == "BF16" and values.size:  # a bfloat16 is the upper half of a float32
        blocks = (
            values[span, None].astype("<u4") << 16 for span in spans(len(values), BLOCK_BYTES)
        )
        # `stacked` joins the blocks, in a mapped temporary file if the result is large.
        values = stacked(blocks).view("<f4")
    return values.reshape(shape)


# Binary word2vec.

# A round figure far above any real word. It ends the search for a space in a damaged file.
_WORD2VEC_MAX_WORD_BYTES = 4096


def read_word2vec(source: Source, encoding: str | None) -> Iterator[Table]:
    """Yield the vectors of a binary word2vec file in blocks, with the words as their ids.

    The first line gives the numbers of rows and columns, as in "1000 300". Each row is then a word,
    a space and the float32 values.
    """
    with source.open() as file:
        sizes = file.readline(64).split()
        if len(sizes) != 2 or not all(map(bytes.isdigit, sizes)):
            raise ContentError("not binary word2vec, whose first line is two numbers")
        n_rows, width = map(int, sizes)
        vector_bytes = 4 * width
        if n_rows == 0:
            raise NoRowsError("the file has no vectors")
        if width == 0 or n_rows * (vector_bytes + 1) > source.max_content_bytes:
            raise ContentError(
                f"the header promises {n_rows} x {width} values, which the file cannot hold; "
                "it is truncated or damaged"
            )
        entries = (_read_word2vec_row(file, row, vector_bytes) for row in range(n_rows))
        while block := list(islice(entries, 1 + BLOCK_BYTES // vector_bytes)):
            words = [word.decode(encoding or "utf-8", "surrogateescape") for word, _ in block]
            vectors = np.frombuffer(b"".join(values for _, values in block), "<f4")
            yield Table(
                vectors.reshape(-1, width), np.array(decode_legacy_values(source, words), object)
            )
        if file.read(64).strip():
            raise ContentError(f"the header promises {n_rows} vectors, but more follow them")


def _read_word2vec_row(file: IO[bytes], row: int, vector_bytes: int) -> tuple[bytes, bytes]:
    """Read the next word and the bytes of its vector. `row` is its number, for the error."""
    # The test stops at the end of the file too, since b"" is in every bytes object.
    letters = takewhile(lambda letter: letter not in b" ", iter(partial(file.read, 1), None))
    word = b"".join(islice(letters, _WORD2VEC_MAX_WORD_BYTES))
    values = file.read(vector_bytes) if len(word) < _WORD2VEC_MAX_WORD_BYTES else b""
    if len(values) < vector_bytes:
        raise ContentError(
            f"row {row} is not a word and {vector_bytes} bytes; the file is truncated or damaged"
        )
    return word.removeprefix(b"\n"), values  # some writers end each row with a newline


# HDF5 files: the data sets of ann-benchmarks, and MATLAB's version 7.3.

# This package's name for each metric that a file may name.
_HDF5_METRIC_NAMES = {
    **dict.fromkeys(("euclidean", "l2"), "euclidean"),
    **dict.fromkeys(("angular", "cosine"), "cosine"),
    **dict.fromkeys(("dot", "ip", "dotproduct", "innerproduct"), "dot"),
}
# The number of evenly spaced rows that are tested for being unwritten. A round figure that keeps
# the test from reading much of a large file.
_HDF5_SAMPLED_ROWS = 256
# A data set up to this size is read however few bytes are stored for it. A round figure that any
# machine can allocate.
_HDF5_ALWAYS_ALLOWED_BYTES = 1 << 26


def read_hdf5(
    source: Source, selector: ArraySelector, *, matlab: bool = False
) -> tuple[np.ndarray, str | None]:
    """Return one array of an HDF5 file, and the metric that the file names or None.

    A contiguous array of numbers is memory-mapped. With `matlab`, the file is a .mat of version
    7.3: arrays get the axes that MATLAB shows, and sparse matrices are read too.
    """
    h5py = require("h5py", "hdf5", f"Reading {source.path}")
    with library_errors("HDF5"), source.open() as stream, h5py.File(stream, "r") as file:
        datasets = {}

        def collect_dataset(name: str, node: Any) -> None:
            # MATLAB keeps its internal data in groups such as "#refs#".
            if isinstance(node, h5py.Dataset) and node.shape is not None and name[0] != "#":
                datasets[name] = node

        file.visititems(collect_dataset)
        # A sparse matrix is a group of several data sets, which must be offered as one array.
        sparse = {
            name: group for name, group in file.items() if matlab and "MATLAB_sparse" in group.attrs
        }
        datasets = {
            name: data for name, data in datasets.items() if name.partition("/")[0] not in sparse
        }
        # MATLAB stores columns first, so HDF5 shows its axes reversed.
        shapes = {name: data.shape[:: -1 if matlab else 1] for name, data in datasets.items()}
        textual = frozenset(name for name, data in datasets.items() if _is_hdf5_text(data))
        nested = {name for name, data in datasets.items() if _is_hdf5_nested(h5py, name, data)}
        # The attribute is the number of rows. "jc" has the start of each column, and one end.
        for name, group in sparse.items():
            shapes[name] = (int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1)

        key = selector.choose(shapes, not_numeric=textual, nested=nested)
        if key in sparse:
            return _read_hdf5_sparse(source, sparse[key], shapes[key]), None
        dataset = datasets[key]
        if matlab and (key in textual or "MATLAB_empty" in dataset.attrs):
            raise ContentError(f"{key!r} is not a numeric matrix")
        _check_hdf5_stored(source, key, dataset)
        metric = _hdf5_metric(file)
        if h5py.check_string_dtype(dataset.dtype):
            return np.array(dataset.asstr("utf-8")[()], dtype=str), metric

        offset = dataset.id.get_offset()  # None unless the data is contiguous in the file
        # HDF5 also has number types whose bits differ from those of the dtype that h5py reports.
        is_numpy_type = dataset.dtype.kind in "iuf" and (
            dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype)
        )
        can_map = source.mappable and is_numpy_type and offset
        array: np.ndarray
        if can_map and dataset.id.get_storage_size() and dataset.ndim:
            order: Literal["C", "F"] = "F" if matlab else "C"
            array = np.memmap(source.path, dataset.dtype, "r", offset, shapes[key], order)
        else:
            array = np.asarray(dataset[()]).T if matlab else np.asarray(dataset[()])
        # A row of one value, such as a label of 0, may well equal the fill value, so is not tested.
        if is_numpy_type and not matlab and array.ndim > 1 and array[0].size > 1:
            _warn_of_unwritten_hdf5_rows(source, key, array, dataset.fillvalue)
        return array, metric


def _read_hdf5_sparse(source: Source, group: Any, shape: tuple[int, ...]) -> Any:
    """Return a MATLAB sparse matrix in CSR form.

    The group holds it in CSC form: the values in "data", their rows in "ir", and the start of each
    column in "jc".
    """
    from scipy.sparse import csc_array

    if "data" not in group:  # MATLAB leaves out the data sets that would be empty
        return _checked_csr(csc_array(shape))
    for name in ("data", "ir", "jc"):
        _check_hdf5_stored(source, name, group[name])
    return _checked_csr(csc_array((group["data"][()], group["ir"][()], group["jc"][()]), shape))


def _hdf5_metric(file: Any) -> str | None:
    """Return the metric that the file's attributes name, or None if they name none.

    A known one gets this package's name, so "angular" becomes "cosine". Any other is unchanged.
    """
    name = _hdf5_attribute(file, "distance") or _hdf5_attribute(file, "metric")
    return _HDF5_METRIC_NAMES.get(re.sub(r"[\s_-]", "", name.lower()), name or None)


def _hdf5_attribute(node: Any, name: str) -> str:
    """Return an attribute of a file or data set as text, or "" if it is absent."""
    value = node.attrs.get(name, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _is_hdf5_text(dataset: Any) -> bool:
    """Tell whether a data set holds strings, other objects, or MATLAB's characters."""
    return dataset.dtype.kind in "OS" or _hdf5_attribute(dataset, "MATLAB_class") == "char"


def _is_hdf5_nested(h5py: Any, name: str, dataset: Any) -> bool:
    """Tell whether a data set holds records, lists or references, or indexes a sparse matrix."""
    is_text = h5py.check_string_dtype(dataset.dtype)
    return (dataset.dtype.kind in "OV" and not is_text) or name.endswith("/indptr")


def _check_hdf5_stored(source: Source, key: str, dataset: Any) -> None:
    """Raise ContentError unless the file really stores the values that a data set declares.

    HDF5 itself would return a fill value for whatever was declared and never written.
    """
    if dataset.external or dataset.is_virtual:
        raise ContentError(f"the values of {key!r} are in other files; read those instead")
    if 0 in dataset.shape:
        raise NoRowsError(f"{key!r} is empty: its shape is {dataset.shape}")
    stored_bytes = min(dataset.id.get_storage_size(), source.stored_size)
    max_bytes = max(_HDF5_ALWAYS_ALLOWED_BYTES, stored_bytes * MAX_COMPRESSION)
    if not stored_bytes or dataset.nbytes > max_bytes:
        raise ContentError(
            f"{key!r} declares the shape {dataset.shape}, or {dataset.nbytes} bytes, "
            f"but {stored_bytes} bytes are stored for it"
        )
    if dataset.chunks:
        n_expected = math.prod(map(ceil_div, dataset.shape, dataset.chunks))
        n_written = dataset.id.get_num_chunks()
        if n_written < n_expected:
            raise ContentError(
                f"some rows of {key!r} were never written: {n_written} of its {n_expected} chunks "
                "are stored, and HDF5 would make up the rest"
            )


def _warn_of_unwritten_hdf5_rows(source: Source, key: str, array: np.ndarray, fill: float) -> None:
    """Warn if a sampled row holds only the fill value.

    Within a chunk that is stored, that is the only sign of a row that was never written.
    """
    rows = np.unique(np.linspace(0, len(array) - 1, _HDF5_SAMPLED_ROWS).astype(np.int64))
    suspect_row = next((row for row in rows if (array[row] == fill).all()), None)
    if suspect_row is not None:
        source.warn(
            f"row {suspect_row} of {key!r} holds only {fill}, as do rows that were never written; "
            "check that the file is complete"
        )


# MATLAB's .mat files. Before version 7.3, a file is a header of 128 bytes and then one *element*
# for each variable, perhaps compressed. An element is a tag of 8 bytes, with a data type and a
# length, and then its data. A variable's data is more elements: its flags (16 bytes with the tag),
# its dimensions, its name and its values. The codes below are those of the MAT-file format.

_MAT_BYTE_ORDERS = {b"IM": "<", b"MI": ">"}  # by the last two bytes of the header
_MAT_HDF5_VERSION = 0x200  # version 7.3
_MAT_COMPRESSED_TYPE = 15
# The size of an item of each numeric data type, from int8 (1) to uint64 (13).
_MAT_ITEM_SIZES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8}
# A variable's class is the low byte of its flags.
_MAT_CONTAINER_CLASSES = (1, 2, 3)  # cell arrays, structs and objects
_MAT_TEXT_CLASS = 4
_MAT_SPARSE_CLASS = 5
_MAT_NUMERIC_CLASSES = range(6, 16)  # double, single and the integers
_MAT_COMPLEX_FLAG = 0x800
# How much of a variable is read to list it. A round figure, ample for its dimensions and name.
_MAT_VARIABLE_HEAD_BYTES = 4096


def read_mat(source: Source, selector: ArraySelector) -> np.ndarray:
    """Read one variable of a .mat file, dense or sparse, with the axes that MATLAB shows."""
    byte_order = _MAT_BYTE_ORDERS.get(source.head[126:128])
    if byte_order is None:
        raise ContentError("not a MATLAB file of version 5 to 7.3; save it with `save -v7`")
    if struct.unpack_from(f"{byte_order}H", source.head, 124) == (_MAT_HDF5_VERSION,):
        return read_hdf5(source, selector, matlab=True)[0]  # the array, without a metric
    from scipy.io import loadmat

    size = source.size()
    with library_errors("MATLAB"), source.open() as file:
        shapes, classes, offsets = _list_mat_variables(file, byte_order, size)
        nested = {name for name, code in classes.items() if code in _MAT_CONTAINER_CLASSES}
        textual = {name for name, code in classes.items() if code == _MAT_TEXT_CLASS}
        key = selector.choose(shapes, not_numeric=textual | nested, nested=nested)
        if classes[key] == _MAT_SPARSE_CLASS:
            _check_mat_sparse(file, offsets[key], byte_order, key)
        elif classes[key] not in _MAT_NUMERIC_CLASSES:
            raise ContentError(f"{key!r} is not a matrix of real numbers")
        file.seek(0)
        # SciPy 1.18 warns unless it is told the sparse type, and 1.14 lacks the argument.
        takes_sparse_type = "spmatrix" in inspect.signature(loadmat).parameters
        options = {"spmatrix": False} if takes_sparse_type else {}
        matrix = loadmat(file, variable_names=[key], **options)[key]
        return _checked_csr(matrix) if classes[key] == _MAT_SPARSE_CLASS else matrix


def _list_mat_variables(
    file: IO[bytes], byte_order: str, size: int
) -> tuple[dict[str, tuple[int, ...]], dict[str, int], dict[str, int]]:
    """Return the shapes, the classes and the file offsets of the variables, each by name.

    A class is MATLAB's code for a variable's kind, such as `_MAT_SPARSE_CLASS`. Here it includes
    the flag of complex numbers, so that a complex matrix is not numeric.

    This replaces scipy.io.whosmat, and checks each dense matrix, because SciPy trusts the type and
    the size of a variable's data: a wrong size is allocated, and a wrong type crashes the
    interpreter.
    """
    shapes, classes, offsets = {}, {}, {}
    next_offset = 128
    while next_offset < size:
        offset = file.seek(next_offset)
        element_type, length = struct.unpack(f"{byte_order}II", file.read(8))
        next_offset += 8 + length
        if next_offset > size:
            raise ContentError(f"the file is truncated: expected {next_offset} bytes, found {size}")
        head = file.read(min(length, _MAT_VARIABLE_HEAD_BYTES))
        if element_type == _MAT_COMPRESSED_TYPE:
            # The unpacked data starts with another tag, and `length` becomes a bound on its size.
            head = zlib.decompressobj().decompress(head, _MAT_VARIABLE_HEAD_BYTES)[8:]
            length *= MAX_COMPRESSION

        (flags,) = struct.unpack_from(f"{byte_order}8xI", head)
        _, dimensions_span, cursor = _parse_mat_element(head, 16, byte_order)  # after the flags
        _, name_span, cursor = _parse_mat_element(head, cursor, byte_order)
        if max(dimensions_span.stop, name_span.stop) > len(head):
            raise ContentError("the header of a variable is damaged")
        name = head[name_span].decode("latin-1")
        if not name or flags & 0xFF not in range(1, 16):
            continue  # MATLAB's own workspace data, a function or an opaque object
        if name in shapes:
            raise ContentError(f"two variables are named {name!r}")
        shapes[name] = tuple(np.frombuffer(head[dimensions_span], f"{byte_order}i4").tolist())
        classes[name] = flags & (0xFF | _MAT_COMPLEX_FLAG)
        offsets[name] = offset
        if classes[name] not in _MAT_NUMERIC_CLASSES:
            continue

        data_type, data_span, _ = _parse_mat_element(head, cursor, byte_order)
        if data_type not in _MAT_ITEM_SIZES:
            raise ContentError(f"{name!r} is damaged: its values have the unknown type {data_type}")
        expected = math.prod(shapes[name]) * _MAT_ITEM_SIZES[data_type]
        data_bytes = data_span.stop - data_span.start
        if expected != data_bytes or expected > length:
            raise ContentError(
                f"{name!r} declares the shape {shapes[name]}, so {expected} bytes were expected, "
                f"but there are at most {min(length, data_bytes)}"
            )
    return shapes, classes, offsets


def _check_mat_sparse(file: IO[bytes], offset: int, byte_order: str, name: str) -> None:
    """Raise ContentError if an array of the sparse variable at `offset` has a bad type or size."""
    file.seek(offset)
    element_type, length = struct.unpack(f"{byte_order}II", file.read(8))
    content = file.read(length)
    if element_type == _MAT_COMPRESSED_TYPE:
        content = zlib.decompress(content)[8:]
    _, _, cursor = _parse_mat_element(content, 16, byte_order)  # skip the dimensions
    _, _, cursor = _parse_mat_element(content, cursor, byte_order)  # skip the name
    for _ in range(3):  # the row indices, the starts of the columns, and the values
        data_type, data_span, cursor = _parse_mat_element(content, cursor, byte_order)
        if data_type not in _MAT_ITEM_SIZES or data_span.stop > len(content):
            raise ContentError(f"the sparse matrix {name!r} is damaged")


def _parse_mat_element(content: bytes, start: int, byte_order: str) -> tuple[int, slice, int]:
    """Return an element's data type, the slice of its data, and where the next element starts."""
    data_type, length = struct.unpack_from(f"{byte_order}II", content, start)
    if small_length := data_type >> 16:
        # A small element packs its type and length into four bytes, and its data into four more.
        return data_type & 0xFFFF, slice(start + 4, start + 4 + small_length), start + 8
    end = start + 8 + length
    padding = -length % 8
    return data_type, slice(start + 8, end), end + padding
