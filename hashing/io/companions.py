"""Files that describe the rows of a vector file: labels and ids."""

import re
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from hashing.io.errors import ContentError, FormatError, PathLike
from hashing.io.readers.arrays import read_binary
from hashing.io.readers.blocks import STREAMED_FORMATS
from hashing.io.source import Source, opened
from hashing.io.tables.keys import ArraySelector, is_list
from hashing.io.tables.roles import is_id_name, is_label_name
from hashing.io.tables.table import text_array
from hashing.io.text.lists import read_list, typed_labels
from hashing.io.vectors import read_table
from hashing.runtime.old_paths import forward
from hashing.runtime.spans import spans

__getattr__ = forward(__name__)

_LABEL_KEYS = ("labels", "label", "y")
_MARKS = r"[01][0.e+]*([\s,;]+[01][0.e+]*)+"


def read_labels(
    path: PathLike, *, key: str | None = None, encoding: str | None = None
) -> np.ndarray:
    """Read one class label a row, numbers or words, shape (n,).

    The file is IDX, .npy, .npz, HDF5, .mat, or text with one label a line. A .csv or .tsv may have
    a header such as `label` or `id`, and `key` names any other column. A .tsv of one column always
    has one value a line.
    """
    with opened(path) as source:
        if source.format != "text":
            labels = _read_values(source, ArraySelector(key, _LABEL_KEYS, one_dimensional=True))
            if labels.dtype.kind == "f" and np.isnan(labels).any():
                raise ContentError(f"row {np.isnan(labels).argmax()}: the label is NaN")
            return labels
        lines = read_list(source, key, encoding, _is_label_header)
        values = [value for value in lines if not value.startswith("# ")]
        if source.extension not in (".csv", ".tsv") and values and is_label_name(values[0]):
            below = typed_labels(values[1:])
            if below.size and below.dtype.kind in "if":
                return below
        if not values:
            raise ContentError("the file has only comments")
        return typed_labels(values)


def read_label_sets(path: PathLike, key: str | None, encoding: str | None) -> np.ndarray:
    """`read_labels`, or else a matrix of 0 and 1 for rows that have several."""
    try:
        labels = read_labels(path, key=key, encoding=encoding)
    except FormatError as error:
        if (matrix := _marks(path, key, encoding)) is None:
            raise error from None
        return matrix
    has_cells = labels.dtype.kind in "UO" and re.fullmatch(_MARKS, str(labels[-1]))
    return matrix if has_cells and (matrix := _marks(path, key, encoding)) is not None else labels


def _marks(path: PathLike, key: str | None, encoding: str | None) -> np.ndarray | None:
    with suppress(ValueError):
        matrix = read_table(path, key=key, encoding=encoding).vectors
        if matrix.shape[1] > 1 and np.isin(matrix, (0, 1)).all():
            return matrix
    return None


def _is_label_header(name: str) -> bool:
    return is_label_name(name) or name.lower() == "category"


def read_ids(path: PathLike, *, key: str | None = None, encoding: str | None = None) -> np.ndarray:
    """Read one id a row as exact text, shape (n,), from any file that `read_labels` takes."""
    return text_array(list(each_id(path, key, encoding)))


def each_id(path: PathLike, key: str | None, encoding: str | None) -> Iterator[str]:
    """The same one by one. A file with one on each line is never held whole."""
    with opened(path) as source:
        if source.format == "text":
            yield from read_list(source, key, encoding, is_id_name)
            return
        values = _read_values(source, ArraySelector(key, ("ids", "id"), one_dimensional=True))
        if values.dtype.kind == "f":
            exact = np.abs(values) <= 2.0 ** (np.finfo(values.dtype).nmant + 1)
            if not np.all(exact & (values == np.rint(values))):
                raise ContentError("ids must be text or whole numbers, but these are floats")
            values = values.astype(np.int64)
        for block in spans(len(values), 2**16):
            yield from map(str, values[block].tolist())


def _read_values(source: Source, selector: ArraySelector) -> np.ndarray:
    if source.format in STREAMED_FORMATS:
        raise ContentError(
            f"lists are not read from {source.format}; save the column as .npy or text"
        )
    array = read_binary(source, selector)[0]
    if not isinstance(array, np.ndarray) and is_list(array.shape):
        array = array.toarray()
    if not (is_list(array.shape) or array.size == 1) or array.dtype.kind not in "biufSU":
        raise ContentError(
            f"expected one number or word a row, found {array.dtype} of shape {array.shape}"
        )
    values = np.array(array, dtype=array.dtype.newbyteorder("=")).ravel()
    if values.dtype.kind == "U" and values.view(np.uint32).max() > 0x10FFFF:
        raise ContentError("the text is damaged: it is not Unicode")
    return (
        np.char.decode(values, "utf-8", "backslashreplace") if values.dtype.kind == "S" else values
    )
