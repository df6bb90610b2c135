"""Reading vectors from a file in any format, or from a folder of them."""

import os
import warnings
from functools import reduce
from pathlib import Path

import numpy as np

from hashing.io.errors import ColumnsLeftOutWarning, FormatError, PathLike, listing, option
from hashing.io.parts import PartReader, joined_ids
from hashing.io.readers.sparse import dense_blocks
from hashing.io.storage.spool import stacked
from hashing.io.tables.keys import ArraySelector
from hashing.io.tables.table import Columns, IdColumn, Table
from hashing.io.tables.tabular import ReadOptions
from hashing.io.text.options import TextOptions


def read_vectors(
    path: PathLike,
    *,
    key: str | None = None,
    default_key: str | None = None,
    columns: Columns | None = None,
    id_column: IdColumn = None,
    format: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    skip_rows: int = 0,
) -> np.ndarray:
    """Read a matrix with one vector a row.

    Parameters
    ----------
    path
        A file in one of `FORMATS`, plain or gzip-compressed, or a folder of such shards.
    key
        The array to read from a file with several, or the column or field that holds lists.
    default_key
        Used if `key` is None, the file has several matrices, and this is one of them.
    columns
        The features: names or positions from 0, as a list or as text like "a,b" or "2-9".
    id_column
        The name or position of the ids in a table. With "none" or False, every
        numeric column is a feature.
    format
        One of `FORMATS`, for a file whose name does not tell.
    delimiter, decimal, encoding, header
        For text, where detection fails: a character, "tab" or "whitespace"; "." or ",";
        the name of a codec; whether the first row holds names.
    skip_rows
        For text, the number of lines to ignore at the top.

    Returns
    -------
    ndarray of shape (n, d)
        In the file's dtype (float64 for text and JSON), and a memory map where possible.
        A `ColumnsLeftOutWarning` names any columns that were not taken as features.

    Raises
    ------
    FormatError
        If the content is damaged or ambiguous.
    """
    text = TextOptions(delimiter, decimal, encoding, header, skip_rows)
    selector = ArraySelector(key, (default_key,) if default_key else ())
    table = _read(path, ReadOptions(format, selector, columns, id_column, text, with_ids=False))
    if table.left_out:
        warnings.warn(
            f"{os.fspath(path)}: not taken as features: {listing(table.left_out)}; "
            f"{option('columns')} chooses the features",
            ColumnsLeftOutWarning,
            stacklevel=2,
        )
    return table.vectors


def read_table(
    path: PathLike,
    *,
    key: str | None = None,
    default_key: str | None = None,
    columns: Columns | None = None,
    id_column: IdColumn = None,
    format: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    skip_rows: int = 0,
) -> Table:
    """Read as `read_vectors` does, and also return the ids, names, metric and what was left out."""
    text = TextOptions(delimiter, decimal, encoding, header, skip_rows)
    selector = ArraySelector(key, (default_key,) if default_key else ())
    return _read(path, ReadOptions(format, selector, columns, id_column, text))


def _read(path: PathLike, options: ReadOptions) -> Table:
    reader = PartReader(options, warnings.warn)
    parts, tables = zip(*reader.read([Path(path)]), strict=True)
    for part, table in zip(parts, tables, strict=True):
        if (found := table.vectors.shape[1]) != (width := tables[0].vectors.shape[1]):
            raise FormatError(f"{part.path} has {found} features, but {parts[0].path} has {width}")
    metrics = {table.metric for table in tables if table.metric}
    if len(metrics) > 1:
        raise FormatError(
            f"{os.fspath(path)}: the files name different metrics: {listing(sorted(metrics))}"
        )
    matrices = [table.vectors for table in tables]
    vectors = matrices[0]
    if len(matrices) > 1 or not isinstance(vectors, np.ndarray):
        dtype = reduce(np.promote_types, (matrix.dtype for matrix in matrices))
        vectors = stacked(b.astype(dtype, copy=False) for m in matrices for b in dense_blocks(m))
    return Table(
        vectors,
        joined_ids(tables, warnings.warn) if options.with_ids else None,
        tuple(dict.fromkeys(name for table in tables for name in table.left_out)),
        next(iter(metrics), None),
        reader.names,
        tuple(part.path for part in parts),
    )
