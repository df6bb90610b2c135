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
    """Read as `read_vectors` does, and also return the ids, names, metric and what was left out.

    Notes
    -----
    The first 200 rows decide what each column is, in the same way in every format. These columns
    are not features. The first of the four kinds that a table has gives its ids:

    - Ids: `id`, `item_id`, `itemId`, `uuid`, `key`, `name`, `word`, `token`, `sku` and the like, a
      named pandas index, or whole numbers under a name such as `movieid`.
    - An index or a first column of text, or of digits with leading zeros.
    - Distinct whole numbers above 2⁵³, in a column unlike the others.
    - Row numbers: an unnamed first column or pandas index, `Unnamed: 0`, `index`, `idx` or `row`.

    Nor are `label`, `labels`, `class`, `target`, other text, or an empty column that is not of a
    series such as `x0`, `x1`. A feature whose name is not of the series beside it gets a warning. A
    column unlike the features that counts up over 5 rows, or has distinct whole numbers over 20, is
    refused until `id_column` says whether it holds ids. One that would be left out but holds bytes,
    base64, sparse lists or numbers such as `5%` is refused until `columns` names the features. So
    is a cell array or struct that may be the vectors, in a .mat, .npz or HDF5 file.

    In text, bytes that are not UTF are read as Windows-1252, with a warning if that affects an id
    or a label. Thousands separators are read once another cell or `decimal` proves the mark.
    Comments start with `#`, `%` or `//`, but a full row whose id starts so is data. A row of
    nothing but delimiters is skipped, with a warning if rows follow. A quote that opens in a whole
    row is a letter. Blanks around an unquoted id are dropped. Without a header, an empty last
    column is taken for a trailing delimiter.

    In JSON, an object is an API's reply if it holds results beside `usage`, `billed_units`,
    `api_version`, `status_code`, `response_type` or `texts`. Its items are put in the order of
    their `index`. A batch job's `custom_id` gives the ids, and a reply's own `id` only if
    `id_column` asks. pandas' index gives the ids unless it counts from 0. Its layouts "columns" and
    "index" look alike: the columns are the side with one type each, or with names such as `x0`.
    Failing that a warning says which was assumed, and ``key="columns"`` or ``key="index"`` decides.

    In a folder, splits are told as on the Hugging Face hub, by `train`, `validation`, `test` and
    the like in a path, or by `data/NAME-00000-of-00001`. A file that links reach twice is read
    once. In a folder from `save_to_disk`, only the listed shards count.

    Examples
    --------
    >>> from pathlib import Path
    >>> from hashing.io import read_table
    >>> _ = Path("items.csv").write_text("id,x0,x1\\n007,0.5,1.5\\n008,2.5,3.5\\n")
    >>> table = read_table("items.csv")
    >>> table.ids.tolist(), table.vectors.tolist()
    (['007', '008'], [[0.5, 1.5], [2.5, 3.5]])
    """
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
