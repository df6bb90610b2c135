"""Writing binary codes, decoded vectors and search results to files.

Every writer takes its rows in blocks and writes them as they come, so an output may be larger than
memory. Paths are written through `atomic_write`, so a file appears whole or not at all. The module
has three parts:

- Codes or vectors beside their ids, as JSON Lines, Parquet, or text for COPY, PostgreSQL's command
  for loading a table. The commands call these writers with a file that they have opened.
- Codes or vectors alone, as .npy, .bvecs, .fvecs, text and the like: `write_codes`, `write_matrix`.
- Search results and other tables, as CSV or JSON Lines: `write_results` and `write_records`. Ids
  come from users' files, so in this CSV they are escaped to keep spreadsheets from running them as
  formulas.
"""

import json
import math
import os
import re
import struct
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any, BinaryIO, TextIO

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import DTypeLike

from hashing.io.errors import PathLike, listing
from hashing.io.storage.atomic import atomic_write, is_stream, stacked
from hashing.io.tables.roles import MIN_COUNTER_ROWS
from hashing.io.text.cells import counts_up
from hashing.runtime.imports import require
from hashing.runtime.threads import spans

Columns = dict[str, Any]
"""A block of m rows of a table, as the values of each column by its name.

Ids are a list of strings or a range. Any other column is an array of shape (m,) or (m, width). All
blocks of a file have the same columns.
"""

Batch = tuple[Any, Any, Any]
"""The results of m queries: query ids (m,), distances (m, k) and neighbour ids (m, k).

The last two may also be lists of m rows that differ in length, as a radius search gives.
"""

# The size at which a Parquet row group is written. A round figure: small groups are slow to read,
# and a group is held in memory until it is full.
_ROW_GROUP_BYTES = 2**24
# Rows of a table that are turned into text at a time. A round figure that bounds the memory used.
_BLOCK_RECORDS = 2**14

# The text formats for a matrix, and what each puts between two values.
_TEXT_DELIMITERS = {".txt": " ", ".csv": ",", ".tsv": "\t"}
# The formats whose header holds the number of rows, and those whose rows begin with their length.
_EXTENSIONS_WITH_ROW_COUNT = (".npy", ".u8bin", ".i8bin", ".fbin")
_EXTENSIONS_WITH_ROW_LENGTHS = (".bvecs", ".fvecs")
# The formats that can hold a matrix of each dtype.
_MATRIX_EXTENSIONS = {
    "uint8": (".npy", ".bvecs", ".u8bin", *_TEXT_DELIMITERS),
    "int8": (".npy", ".i8bin", *_TEXT_DELIMITERS),
    "float32": (".npy", ".fvecs", ".fbin", *_TEXT_DELIMITERS),
    "float64": (".npy", *_TEXT_DELIMITERS),
}
# The format of results that each extension stands for.
_RESULT_FORMATS = {".csv": "csv", ".jsonl": "jsonl", ".ndjson": "jsonl"}

# An id that PostgreSQL's COPY reads correctly without quotes.
_PLAIN_ID = re.compile(r"\w[\w.-]*")
# The characters that COPY's text format needs to have escaped.
_COPY_ESCAPES = str.maketrans({"\\": "\\\\", "\t": "\\t", "\n": "\\n", "\r": "\\r"})
# The start of a cell that a spreadsheet would run. It is escaped with an apostrophe. One that has
# apostrophes in front already is escaped too, so that removing one always restores the id.
_FORMULA = re.compile(r"'*(?:[\t\r\n]|\s*[=+\-@])")
# A quote, any usual delimiter, or a space at which a spreadsheet could split off a formula.
_NEEDS_QUOTES = re.compile(r'[,;|"\t\r\n]| [=+\-@]')
# A number such as -1.5, which starts like a formula but is harmless.
_SIGNED_NUMBER = re.compile(r"[+-][0-9]+(\.[0-9]+)?")


def _as_lists(columns: Columns) -> dict[str, list[Any]]:
    """Return each column as a list of Python's own values."""
    return {
        name: column.tolist() if isinstance(column, np.ndarray) else list(column)
        for name, column in columns.items()
    }


def write_json_lines(file: BinaryIO, blocks: Iterable[Columns]) -> None:
    """Write one JSON object a line, with a key for each column."""
    for columns in map(_as_lists, blocks):
        rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
        file.writelines(f"{json.dumps(row)}\n".encode() for row in rows)


def write_for_copy(file: BinaryIO, blocks: Iterable[Columns], is_csv: bool) -> None:
    """Write columns of strings and numbers for PostgreSQL's COPY, as CSV or in its text format.

    There is no header. Ids are not escaped against spreadsheets, since a database must look them up
    exactly as they are.
    """
    delimiter = "," if is_csv else "\t"
    for columns in map(_as_lists, blocks):
        if "id" in columns:
            columns["id"] = [_copy_cell(str(name), is_csv) for name in columns["id"]]
        lines = (delimiter.join(map(str, row)) for row in zip(*columns.values(), strict=True))
        file.write(("\n".join(lines) + "\n").encode(errors="backslashreplace"))


def _copy_cell(name: str, is_csv: bool) -> str:
    """Return an id as a cell for COPY: quoted in CSV unless it is plain, or else escaped."""
    if "\0" in name:
        raise ValueError(f"PostgreSQL cannot hold the id {name!r}, which has a null character")
    if not is_csv:
        return name.translate(_COPY_ESCAPES)
    # Without quotes an empty id would be NULL.
    return name if _PLAIN_ID.fullmatch(name) else '"' + name.replace('"', '""') + '"'


def write_parquet(file: BinaryIO, blocks: Iterable[Columns]) -> None:
    """Write a Parquet table, in which a matrix is a column of lists of a fixed size.

    There must be at least one block.
    """
    arrow = require("pyarrow", extra="parquet", purpose="Writing Parquet")
    parquet = require("pyarrow.parquet", extra="parquet", purpose="Writing Parquet")

    def as_arrow(column: Any) -> Any:
        """Convert one column of a block."""
        if not isinstance(column, np.ndarray):
            return arrow.array(column, arrow.int64() if isinstance(column, range) else "string")
        flat = arrow.array(column.ravel())
        is_matrix = column.ndim == 2
        return arrow.FixedSizeListArray.from_arrays(flat, column.shape[1]) if is_matrix else flat

    def groups() -> Iterator["arrow.Table"]:  # type: ignore[name-defined]
        """Gather the blocks into tables of about the size of a row group."""
        pending = []
        pending_bytes = 0
        for columns in blocks:
            pending.append(arrow.table({name: as_arrow(each) for name, each in columns.items()}))
            pending_bytes += pending[-1].nbytes
            if pending_bytes >= _ROW_GROUP_BYTES:
                yield arrow.concat_tables(pending)
                pending = []
                pending_bytes = 0
        if pending:
            yield arrow.concat_tables(pending)

    rest = groups()
    first = next(rest)  # the writer needs its schema before it can start
    with parquet.ParquetWriter(file, first.schema, write_page_checksum=True) as writer:
        for table in chain([first], rest):
            writer.write_table(table)


def check_codes_path(path: PathLike, dtype: DTypeLike = np.uint8) -> None:
    """Raise ValueError unless the extension of `path` names a format for codes of `dtype`."""
    if np.dtype(dtype).name not in ("uint8", "int8"):
        raise ValueError(f"codes must be uint8 or int8, not {np.dtype(dtype)}")
    matrix_extension(path, np.dtype(dtype))


def _contents(dtype: np.dtype) -> str:
    """Return what messages call the rows of a matrix of this dtype."""
    return "vectors" if dtype.kind == "f" else "codes"


def matrix_extension(path: PathLike, dtype: np.dtype) -> str:
    """Return the extension that sets the format of a file of one matrix, or raise ValueError.

    A pipe or a device without an extension gets text.
    """
    extension = Path(path).suffix.lower()
    if not extension and is_stream(path):
        return ".txt"
    if extension not in _MATRIX_EXTENSIONS[dtype.name]:
        raise ValueError(
            f"{path}: the name of a file of {dtype} {_contents(dtype)} must end in one of "
            f"{listing(_MATRIX_EXTENSIONS[dtype.name])}"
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
    check_codes_path(path, dtype)
    write_matrix(path, blocks, n_rows, int(n_bytes), np.dtype(dtype))


def write_matrix(
    path: PathLike, blocks: Iterable[np.ndarray], n_rows: int | None, width: int, dtype: np.dtype
) -> None:
    """Write blocks of shape (m, width) as `write_codes` does, which may also be floats."""
    extension = matrix_extension(path, dtype)
    checked = _checked_blocks(blocks, (n_rows, width), dtype)
    if n_rows is None and is_stream(path) and extension in _EXTENSIONS_WITH_ROW_COUNT:
        # A pipe cannot be rewound to correct the header, so all rows must be counted first.
        # `stacked` moves many rows to a temporary file. It needs a block even if there are none.
        whole = stacked(chain([np.empty((0, width), dtype)], checked))
        checked = iter([whole])
        n_rows = len(whole)
    with atomic_write(path) as file:
        if extension in _TEXT_DELIMITERS:
            _write_text(file, checked, _TEXT_DELIMITERS[extension])
            return
        _write_header(file, path, extension, dtype, (int(n_rows or 0), width))
        count = 0
        for block in checked:
            if extension in _EXTENSIONS_WITH_ROW_LENGTHS:
                block = np.hstack([np.full((len(block), 1), width, "<i4").view(dtype), block])
            file.write(block.tobytes())
            count += len(block)
        if n_rows is None and extension in _EXTENSIONS_WITH_ROW_COUNT:
            # Overwrite the header with the true count, which does not change the header's length.
            file.seek(0)
            _write_header(file, path, extension, dtype, (count, width))


def _write_header(
    file: BinaryIO, path: PathLike, extension: str, dtype: np.dtype, shape: tuple[int, int]
) -> None:
    """Write the header of a binary file of a matrix. A .bvecs or .fvecs file has none."""
    if extension == ".npy":
        header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
        npy_format.write_array_header_1_0(file, header)
    elif extension in _EXTENSIONS_WITH_ROW_COUNT:
        if shape[0] >= 2**32:
            raise ValueError(f"{path}: a {extension} file cannot hold {shape[0]} rows; use .npy")
        file.write(struct.pack("<II", *shape))


def _checked_blocks(
    blocks: Iterable[np.ndarray], shape: tuple[int | None, int], dtype: np.dtype
) -> Iterator[np.ndarray]:
    """Yield the blocks, and raise ValueError unless together they have this shape and dtype.

    The number of rows is checked after the last block, unless `shape[0]` is None.
    """
    n_rows = 0
    for block in blocks:
        if block.dtype != dtype or block.shape[1:] != shape[1:]:
            raise ValueError(
                f"expected {dtype} {_contents(dtype)} of shape (m, {shape[1]}), "
                f"got {block.dtype} of shape {block.shape}"
            )
        n_rows += len(block)
        yield block
    if shape[0] not in (None, n_rows):
        raise ValueError(f"expected {shape[0]} {_contents(dtype)}, got {n_rows}")


def _write_text(file: BinaryIO, blocks: Iterable[np.ndarray], delimiter: str) -> None:
    """Write each row as a line of decimal numbers."""
    rows = (list(map(str, row.tolist())) for block in blocks for row in block)
    # Our reader suspects a column of being row numbers once it counts up over this many rows.
    first_rows = list(islice(rows, MIN_COUNTER_ROWS))
    if first_rows and len(first_rows[0]) > 1:
        # Codes that happen to count up would read back as a header or as row numbers.
        # A plus sign marks them as values, and changes nothing for other programs.
        like_header = first_rows[0][0] == "0" and counts_up(first_rows[0])
        like_ids = len(first_rows) == MIN_COUNTER_ROWS and counts_up([row[0] for row in first_rows])
        if like_header or like_ids:
            first_rows[0][0] = "+" + first_rows[0][0]
    file.writelines(f"{delimiter.join(row)}\n".encode() for row in chain(first_rows, rows))


def check_results_path(path: PathLike, format: str | None = None) -> None:
    """Raise ValueError unless `format` or the extension of `path` names a format for results."""
    _results_format(path, format)


def _results_format(path: PathLike | None, format: str | None) -> str:
    """Return "csv" or "jsonl", as `format` or else the extension says, or raise ValueError.

    An open file, for which `path` is None, a pipe and a device get CSV by default.
    """
    if format is not None:
        if format not in _RESULT_FORMATS.values():
            raise ValueError(f"the format of results must be 'csv' or 'jsonl', not {format!r}")
        return format
    if path is not None and (extension := Path(path).suffix.lower()) in _RESULT_FORMATS:
        return _RESULT_FORMATS[extension]
    if path is None or is_stream(path):
        return "csv"
    raise ValueError(
        f"{path}: the name of a results file must end in one of {listing(_RESULT_FORMATS)}"
    )


def write_results(
    destination: PathLike | TextIO, batches: Iterable[Batch], format: str | None = None
) -> None:
    """Write batches as they come, as "csv" or "jsonl", to a text stream or atomically to a path."""
    _write_lines(destination, partial(_result_lines, batches), format)


def write_records(
    destination: PathLike | TextIO, columns: Mapping[str, np.ndarray], format: str | None = None
) -> None:
    """Write a table as "csv" or "jsonl", to a text stream or atomically to a path.

    `columns` maps each column's name to its values, which are 1-D arrays of one length.
    """

    def lines(format: str) -> Iterator[str]:
        """Yield the header, if the format has one, and then the text of each block of rows."""
        if format == "csv":
            yield ",".join(columns) + "\n"
        n_rows = len(next(iter(columns.values())))
        for block in spans(n_rows, _BLOCK_RECORDS):
            records = zip(*(column[block].tolist() for column in columns.values()), strict=True)
            if format == "csv":
                texts = (",".join([str(csv_cell(value)) for value in row]) for row in records)
            else:
                texts = (json.dumps(dict(zip(columns, row, strict=True))) for row in records)
            yield "\n".join(texts) + "\n"

    _write_lines(destination, lines, format)


def _write_lines(
    destination: PathLike | TextIO, lines: Callable[[str], Iterator[str]], format: str | None
) -> None:
    """Choose the format, and write what `lines(format)` yields to a text stream or a path."""
    if not isinstance(destination, str | os.PathLike):
        for text in lines(_results_format(path=None, format=format)):
            destination.write(text)
        return
    texts = lines(_results_format(destination, format))
    with atomic_write(destination) as file:
        file.writelines(text.encode(errors="backslashreplace") for text in texts)


def _result_lines(batches: Iterable[Batch], format: str) -> Iterator[str]:
    """Yield the header, if the format has one, and then the text of each query's results."""
    text_of = _csv_rows if format == "csv" else _json_line
    later = iter(batches)
    first = list(islice(later, 1))  # a search that fails at once must leave not even a header
    if format == "csv":
        yield "query,rank,id,distance\n"
    for query_ids, distances, ids in chain(first, later):
        queries = query_ids.tolist() if isinstance(query_ids, np.ndarray) else query_ids
        for query, row_distances, row_ids in zip(queries, distances, ids, strict=True):
            query_id = query.item() if isinstance(query, np.generic) else query
            printable = _printable_distances(np.asarray(row_distances))
            yield text_of(query_id, printable, np.asarray(row_ids).tolist())


def _printable_distances(distances: np.ndarray) -> list[Any]:
    """Return distances as Python numbers that print with no more digits than their dtype holds."""
    # Widened directly, the float32 0.1 would be written as 0.10000000149011612.
    if distances.dtype == np.float32:
        distances = distances.astype(str).astype(np.float64)
    return distances.tolist()


def _csv_rows(query: object, distances: list[Any], ids: list[Any]) -> str:
    """Return a line of query, rank, id and distance for each result. Ranks start at 1."""
    query_cell = csv_cell(query)
    ranked = enumerate(zip(ids, distances, strict=True), 1)
    return "".join(
        f"{query_cell},{rank},{csv_cell(id_)},{distance}\n" for rank, (id_, distance) in ranked
    )


def is_formula(text: str) -> bool:
    """Tell whether a spreadsheet would run a cell with this text as a formula."""
    return bool(_FORMULA.match(text)) and not _SIGNED_NUMBER.fullmatch(text)


def csv_cell(value: object) -> object:
    """Return a value as a CSV cell that no spreadsheet runs or splits, whatever its delimiter.

    Text that looks like a formula gets an apostrophe in front. Numbers are returned unchanged.
    """
    if not isinstance(value, str):
        return value
    if is_formula(value):
        value = "'" + value
    # The csv module would quote for its own delimiter alone.
    return '"' + value.replace('"', '""') + '"' if _NEEDS_QUOTES.search(value) else value


def _json_line(query: object, distances: list[Any], ids: list[Any]) -> str:
    """Return one query's results as a line of JSON. A distance that is not finite becomes null."""
    finite = [distance if math.isfinite(distance) else None for distance in distances]
    return json.dumps({"query": query, "ids": ids, "distances": finite}) + "\n"
