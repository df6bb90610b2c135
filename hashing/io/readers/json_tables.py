"""One JSON object that is a whole table: as pandas writes it, or from ids to vectors."""

import math
import re
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple, cast

from hashing.io.errors import ContentError, listing, option
from hashing.io.readers.json_values import Row, Value, is_number, is_vector
from hashing.io.tables.keys import names_vectors
from hashing.io.tables.roles import is_id_name, is_label_name

BARE = "vector"  # the key of a list that stands alone

_ORIENTS = ("columns", "index")
_FEATURE = re.compile(r"(?i)([cefvxyz]|col|column|dim|pc)[ _.-]?\d+")


class JsonTable(NamedTuple):
    records: Sequence[Value]
    key: str | None
    """The user's, unless it has served to name the layout."""
    naming: Collection[str] = ()
    """The fields that name the rows."""


def as_table(value: Value, key: str | None, warn: Callable[[str], None]) -> JsonTable:
    """Anything else is a table of one record."""
    match value:
        case {"schema": {"fields": list()} as schema, "data": list(records)}:
            named = cast(Row, schema).get("primaryKey")
            index = [str(name) for name in named] if isinstance(named, list) else []
            if index == ["index"] and all(isinstance(each, dict) for each in records):
                rows = cast(list[Row], records)
                return _indexed(rows, [row.pop("index", None) for row in rows], key)
            return JsonTable(records, key, index)
        case {"columns": list(names), "data": list(data)}:
            return _split(list(map(str, names)), data, cast(Row, value).get("index"), key)
        case dict() if _is_grid(value):
            return _grid(cast(dict[str, Row], value), key, warn)
        case dict() if key is None and len(value) > 1 and all(map(is_vector, value.values())):
            if not {"id", "ids"} & value.keys():
                warn(f"each of the object's {len(value)} keys is taken as the id of its list")
                return JsonTable([{"id": name, BARE: each} for name, each in value.items()], key)
    return JsonTable([value], key)


def _indexed(rows: list[Row], labels: Sequence[Value], key: str | None) -> JsonTable:
    """Labels that count from 0 say no more than the order does."""
    if all(str(label) == str(place) for place, label in enumerate(labels)):
        return JsonTable(rows, key)
    name = "index" if "index" not in rows[0] else "__index_level_0__"
    named = [{name: label, **row} for label, row in zip(labels, rows, strict=True)]
    return JsonTable(named, key, [name])


def _split(names: list[str], data: list[Value], labels: Value, key: str | None) -> JsonTable:
    if len(set(names)) < len(names):
        raise ContentError(f"some columns share a name: {listing(names)}")
    if not all(isinstance(row, list) and len(row) == len(names) for row in data):
        raise ContentError(f"not every row of 'data' has {len(names)} values")
    if isinstance(labels, list) and len(labels) != len(data):
        raise ContentError(f"'index' does not have one value for each of {len(data)} rows")
    rows = [dict(zip(names, cast(list[Value], row), strict=True)) for row in data]
    return _indexed(rows, labels if isinstance(labels, list) else (), key)


def _is_grid(value: Row) -> bool:
    """Whether it is objects with keys in common, and no cell holds several rows."""
    lines = [each for each in value.values() if isinstance(each, dict)]
    if len(lines) < len(value) or sum(map(len, lines)) < 2:
        return False
    holds_rows = any(
        isinstance(cell, list) and any(map(is_vector, cell[:1])) for cell in lines[0].values()
    )
    return bool(set(lines[0]).intersection(*lines)) and not holds_rows


def _grid(outer: dict[str, Row], key: str | None, warn: Callable[[str], None]) -> JsonTable:
    inner: dict[str, Row] = {}
    for name, line in outer.items():
        for other, cell in line.items():
            inner.setdefault(other, {})[name] = cell
    orient, key = (key, None) if key in _ORIENTS else (_orient(outer, inner, key, warn), key)
    rows = inner if orient == "columns" else outer
    return _indexed(list(rows.values()), list(rows), key)


def _orient(
    outer: dict[str, Row], inner: dict[str, Row], key: str | None, warn: Callable[[str], None]
) -> str:
    """Columns have one type each, and names such as x0 or embedding. Else rows are the many."""
    outside, inside = (
        (key in lines, all(map(_has_one_type, lines.values())), _are_column_names(lines))
        for lines in (outer, inner)
    )
    if outside != inside:
        return "columns" if outside > inside else "index"
    # Numbers beside words are the usual index, however few they are.
    outside_size, inside_size = (
        math.inf if "0" in own and not re.search(r"\d", "".join(others)) else len(own)
        for own, others in ((outer, inner), (inner, outer))
    )
    orient, other = _ORIENTS if outside_size <= inside_size else _ORIENTS[::-1]
    shape = (len(inner), len(outer))[:: 1 if orient == "columns" else -1]
    warn(
        f"the rows cannot be told from the columns, so pandas' orient={orient!r} is assumed, with "
        f"{shape[0]} rows and {shape[1]} columns; {option('key', other)} swaps them, and "
        f"{option('key', orient)} confirms it"
    )
    return orient


def _has_one_type(line: Row) -> bool:
    return (
        len({float if is_number(cell) else type(cell) for cell in line.values()} - {type(None)}) < 2
    )


def _are_column_names(names: Collection[str]) -> bool:
    tests = (_FEATURE.fullmatch, names_vectors, is_id_name, is_label_name)
    return 2 * sum(any(test(name) for test in tests) for name in names) > len(names)
