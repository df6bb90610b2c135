"""Parquet files with a column for each feature, or with each vector as a list."""

from typing import Any

import numpy as np

from hashing.io.errors import ContentError, library_errors, listing
from hashing.io.keys import ArraySelector
from hashing.io.source import Source
from hashing.io.table import (
    Columns,
    IdColumn,
    Table,
    assign_roles,
    take_columns,
    text_array,
)
from hashing.runtime.optional import require

_BATCH_ROWS = 8192


def read_parquet(
    source: Source,
    selector: ArraySelector,
    columns: Columns | None,
    id_column: IdColumn,
    *,
    with_ids: bool,
) -> Table:
    """Read the list column if there is one, else the numeric columns."""
    parquet = require("pyarrow.parquet", "parquet", f"Reading {source.path}")
    with library_errors("Parquet"), source.open() as stream:
        # Arrow's threads must not call back into a Python file while the interpreter exits.
        arrow = require("pyarrow", "parquet", f"Reading {source.path}")
        native = arrow.OSFile(str(source.path)) if source.mappable else None
        with native or arrow.BufferReader(stream.read()) as data:
            return _read(parquet.ParquetFile(data), selector, columns, id_column, with_ids)


def _read(
    file: Any, selector: ArraySelector, columns: Columns | None, id_column: IdColumn, with_ids: bool
) -> Table:
    schema = file.schema_arrow
    names = schema.names
    if len(set(names)) < len(names):
        raise ContentError(f"some columns share a name: {listing(names)}")
    lists = [field.name for field in schema if _is_list(field.type) and _is_numeric(field.type)]
    pandas_index = (schema.pandas_metadata or {}).get("index_columns", ())
    index = [names.index(name) for name in pandas_index if name in names]
    numeric = [_is_numeric(field.type) for field in schema]

    chosen, inside_list = columns, None
    if selector.key is not None or (lists and not _are_names(columns, names)):
        key = selector.choose(dict.fromkeys(lists, ()), all_fit=True)
        chosen, inside_list = [names.index(key)], columns
    roles = assign_roles(names, numeric, chosen, id_column, index)
    features = [names[i] for i in roles.features]
    if unusable := [names[i] for i in roles.features if not numeric[i]]:
        raise ContentError(f"these columns are not numeric: {listing(unusable)}")
    if not features:
        raise ContentError(f"none of the columns holds features: {listing(names)}")

    vectors = take_columns(_read_features(file, features), inside_list)
    ids = _read_ids(file, names[roles.id]) if with_ids and roles.id is not None else None
    others = tuple(sorted(set(names) - set(features), key=names.index))
    return Table(vectors, ids, others if columns is None else ())


def _are_names(columns: Columns | None, names: list[str]) -> bool:
    if columns is None:
        return False
    parts = columns.split(",") if isinstance(columns, str) else columns
    return any(isinstance(part, str) and part.strip() in names for part in parts)


def _is_list(kind: Any) -> bool:
    from pyarrow import types

    return types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)


def _is_numeric(kind: Any) -> bool:
    from pyarrow import types

    if _is_list(kind):
        return _is_numeric(kind.value_type)
    tests = (types.is_integer, types.is_floating, types.is_boolean, types.is_decimal)
    return any(test(kind) for test in tests)


def _read_features(file: Any, features: list[str]) -> np.ndarray:
    data = bytearray()
    n_rows = 0
    lengths: dict[tuple[str, int], int] = {}
    for batch in file.iter_batches(_BATCH_ROWS, columns=list(dict.fromkeys(features))):
        if batch.num_rows:
            block = np.hstack([_matrix(batch[name], name, n_rows, lengths) for name in features])
            data += block.tobytes()
            n_rows += len(block)
    if not data:
        raise ContentError("the table is empty")
    return np.frombuffer(data, block.dtype).reshape(n_rows, -1)


def _matrix(
    values: Any, name: str, first_row: int, lengths: dict[tuple[str, int], int]
) -> np.ndarray:
    """Flatten a column's lists. `lengths` remembers their length at each depth."""
    from pyarrow import compute, types

    n_rows, width, depth = len(values), 1, 0
    while True:
        if values.null_count:
            row = first_row + values.is_null().index(True).as_py() // width
            raise ContentError(f"row {row} has a missing value in the column {name!r}")
        if not _is_list(values.type):
            break
        found = compute.list_value_length(values).to_numpy()
        expected = lengths.setdefault((name, depth), int(found[0]))
        if (wrong := np.flatnonzero(found != expected)).size:
            raise ContentError(
                f"row {first_row + wrong[0] // width} has a list of {found[wrong[0]]} values in "
                f"the column {name!r}, but row 0 has {expected}"
            )
        if not expected:
            raise ContentError(f"the lists in the column {name!r} are empty")
        values, width, depth = values.flatten(), width * expected, depth + 1
    if types.is_decimal(values.type):
        values = values.cast("float64")
    return values.to_numpy(zero_copy_only=False).reshape(n_rows, width)


def _read_ids(file: Any, name: str) -> np.ndarray:
    values = file.read(columns=[name])[name].to_pylist()
    return text_array([_as_text(value) for value in values])


def _as_text(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return "" if value is None else str(value)
