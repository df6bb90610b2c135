"""Files that describe the rows of a vector file: true neighbours, labels and ids."""

import os
import warnings

import numpy as np

from hashing.io.arrays import as_rows, read_binary
from hashing.io.errors import ContentError, PathLike
from hashing.io.keys import ArraySelector, is_list
from hashing.io.parquet import read_parquet
from hashing.io.source import Source, opened
from hashing.io.table import is_id_name, is_label_name, text_array
from hashing.io.text.lists import read_list, typed_labels
from hashing.io.text.reader import TextOptions, read_text

_NEIGHBOR_KEYS = ("neighbors", "neighbours", "groundtruth", "ground_truth", "gnd", "gt")
_LABEL_KEYS = ("labels", "label", "y")
_BASE_OPTION = "base={0} (--ground-truth-base {0})"


def read_ground_truth(
    path: PathLike, n_database: int, *, key: str | None = None, base: int | None = None
) -> np.ndarray:
    """Read each query's true neighbours as int64 row numbers from 0, shape (n_queries, k).

    `base` is the number that the file gives to the first row. It defaults to 0, except that a
    .mat file without it is read only if its values prove which it is.
    """
    if base not in (None, 0, 1):
        raise ValueError(f"the base of the ground truth must be 0 or 1, not {base!r}")
    with opened(path) as source:
        format = source.format()
        rows = _read_neighbors(source, format, ArraySelector(key, _NEIGHBOR_KEYS))
        if rows.dtype.kind == "f":
            _refuse_any(rows, rows != np.rint(rows), "is not a row number")
        undecided = base is None and format == "mat"
        if undecided:
            base = _proven_base(rows, n_database)
        first = base or 0
        problem = f"is outside the database's rows, {first} to {n_database - 1 + first}"
        if base is None and rows.min() >= 1 and rows.max() == n_database:
            problem += f"; if the file counts from 1, pass {_BASE_OPTION.format(1)}"
        _refuse_any(rows, (rows < first) | (rows >= np.int64(n_database + first)), problem)
    if undecided and base:
        warnings.warn(
            f"{os.fspath(path)} counts rows from 1, since it refers to row {n_database} of "
            f"{n_database}; 1 was subtracted",
            stacklevel=2,
        )
    return np.array(rows, dtype=np.int64, order="C") - first


def _read_neighbors(source: Source, format: str, selector: ArraySelector) -> np.ndarray:
    if format == "parquet":
        return read_parquet(source, selector, None, None, with_ids=False).vectors
    if format == "text":
        selector.refuse_key(format)
        # Queries taken from the database are their own nearest rows: 0, 1, 2 is no index here.
        table = read_text(source, TextOptions(), None, None, with_ids=False, suspect_ids=False)
        return table.vectors
    array = read_binary(source, format, selector)[0]
    if array.ndim > 2:
        raise ContentError(f"expected one row a query, found the shape {array.shape}")
    return as_rows(array[:, None] if array.ndim == 1 else array)


def _proven_base(rows: np.ndarray, n_database: int) -> int:
    lowest, highest = rows.min().item(), rows.max().item()
    if lowest <= 0:
        return 0
    if highest >= n_database:
        return 1
    raise ContentError(
        f"the neighbours run from {lowest:.0f} to {highest:.0f}, so the {n_database} rows may be "
        f"counted from 0 or, as is usual in MATLAB, from 1; pass {_BASE_OPTION.format(1)} or "
        f"{_BASE_OPTION.format(0)}"
    )


def _refuse_any(rows: np.ndarray, wrong: np.ndarray, problem: str) -> None:
    if wrong.any():
        row, column = np.unravel_index(wrong.argmax(), wrong.shape)
        raise ContentError(f"row {row}: the neighbour {rows[row, column]:.15g} {problem}")


def read_labels(
    path: PathLike, *, key: str | None = None, encoding: str | None = None
) -> np.ndarray:
    """Read one class label a row, numbers or words, shape (n,)."""
    with opened(path) as source:
        format = source.format()
        if format != "text":
            labels = _read_values(
                source, format, ArraySelector(key, _LABEL_KEYS, one_dimensional=True)
            )
            if labels.dtype.kind == "f" and np.isnan(labels).any():
                raise ContentError(f"row {np.isnan(labels).argmax()}: the label is NaN")
            return labels
        values = read_list(source, key, encoding, _is_label_header)
        values = [value for value in values if not value.startswith("# ")]
        if source.extension not in (".csv", ".tsv") and values and is_label_name(values[0]):
            below = typed_labels(values[1:])
            if below.size and below.dtype.kind in "if":
                return below
        if not values:
            raise ContentError("the file has only comments")
        return typed_labels(values)


def _is_label_header(name: str) -> bool:
    return is_label_name(name) or name.lower() == "category"


def read_ids(path: PathLike, *, key: str | None = None, encoding: str | None = None) -> np.ndarray:
    """Read one id a row as exact text, shape (n,)."""
    with opened(path) as source:
        format = source.format()
        if format == "text":
            return text_array(read_list(source, key, encoding, is_id_name))
        values = _read_values(
            source, format, ArraySelector(key, ("ids", "id"), one_dimensional=True)
        )
        if values.dtype.kind == "f":
            exact = np.abs(values) <= 2.0 ** (np.finfo(values.dtype).nmant + 1)
            if not np.all(exact & (values == np.rint(values))):
                raise ContentError("ids must be text or whole numbers, but these are floats")
            values = values.astype(np.int64)
        return text_array([str(value) for value in values.tolist()])


def _read_values(source: Source, format: str, selector: ArraySelector) -> np.ndarray:
    if format == "parquet":
        raise ContentError("lists are not read from Parquet; save the column as .npy or text")
    array = read_binary(source, format, selector)[0]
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
