"""Reading one array from any of the binary formats."""

import numpy as np

from hashing.io.errors import ContentError, NoRowsError
from hashing.io.formats import BIN_DTYPES, VECS_DTYPES
from hashing.io.readers.flat import read_bin, read_idx, read_vecs
from hashing.io.readers.hdf5 import read_hdf5
from hashing.io.readers.matlab import read_mat
from hashing.io.readers.npy import read_npy, read_npz
from hashing.io.readers.tensors import read_safetensors
from hashing.io.source import Source
from hashing.io.tables.keys import ArraySelector


def read_binary(source: Source, selector: ArraySelector) -> tuple[np.ndarray, str | None]:
    """Return the array as it is stored, sparse too, and the metric if the file names one."""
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
    """Return real numbers of shape (n, d), with each image of a stack flattened."""
    if array.dtype.kind not in "biuf":
        raise ContentError(f"the array has the type {array.dtype}, but vectors need real numbers")
    if array.ndim < 2 or 0 in array.shape:
        raise (NoRowsError if array.shape[:1] == (0,) else ContentError)(
            f"the array has the shape {array.shape}, but vectors need rows and columns; "
            "a single vector has the shape (1, d)"
        )
    return array if array.ndim == 2 else array.reshape(len(array), -1)
