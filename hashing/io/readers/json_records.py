"""JSON as records: one for each vector, however deep in an object the vectors lie."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain, islice
from typing import IO, TypeGuard

import numpy as np

from hashing.io.errors import ContentError, NoRowsError
from hashing.io.readers.json_values import Value, json_values
from hashing.io.tables.fields import SAMPLE_ROWS, Field, Lists
from hashing.io.tables.keys import ArraySelector
from hashing.io.tables.roles import Roles, is_id_name
from hashing.io.tables.tabular import vector_field
from hashing.io.text.decoding import readable, shown_cell
from hashing.io.text.list_cells import ListReader, list_lengths

Path = tuple[str, ...]
"""The keys that lead to a value. Lists on the way take no step."""
Row = dict[str, Value]

_BLOCK_VALUES = 2**18
_BARE = "vector"  # the key of a list that stands alone
_REPLY_KEYS = {"object", "model", "usage", "created", "status_code", "request_id", "response_type"}


class JsonRecords:
    def __init__(self, text: IO[str], selector: ArraySelector, warn: Callable[[str], None]) -> None:
        values = json_values(text)
        head = list(islice(values, SAMPLE_ROWS))
        if len(head) == 1 and selector.key is None:
            head = [(head[0][0], record) for record in _table_records(head[0][1], warn)]
        path = _vector_path([_as_object(value) for _, value in head[:SAMPLE_ROWS]], selector)
        rows = (row for line, value in chain(head, values) for row in _rows(line, value, path))
        sample = list(islice(rows, SAMPLE_ROWS))
        if not sample:
            raise NoRowsError("there are no records")
        self._rows = chain(sample, rows)
        names = dict.fromkeys(name for _, row in sample for name in row)
        if path:  # which `rows` has shown to be there
            names = {name: None for name in names if name == ".".join(path) or not _is_noise(name)}
        self.fields: Sequence[Field] = [
            _field(name, [row.get(name) for _, row in sample]) for name in names
        ]

    def blocks(self, roles: Roles) -> Iterator[tuple[np.ndarray, list[str] | None]]:
        chosen = [self.fields[i] for i in roles.features]
        readers = {each.name: ListReader(f"field {each.name!r}") for each in chosen if each.lists}
        width = sum(max(each.lists.lengths) if each.lists else 1 for each in chosen)
        id_name = None if roles.id is None else str(self.fields[roles.id].name)
        while block := list(islice(self._rows, 1 + _BLOCK_VALUES // width)):
            lines, parts = [line for line, _ in block], []
            for name in (str(each.name) for each in chosen):
                values = [row.get(name) for _, row in block]
                read = readers[name].read if name in readers else partial(_numbers, name)
                parts.append(read(values, lines))
            ids = id_name and [_id_text(line, row, id_name) for line, row in block]
            yield np.hstack(parts), ids or None


def _is_noise(name: str) -> bool:
    """What an API says about its reply, which must not be taken for ids."""
    return not _REPLY_KEYS.isdisjoint(name.split("."))


def _is_number(value: Value) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _is_vector(value: Value) -> TypeGuard[list[Value]]:
    return isinstance(value, list) and bool(value) and _is_number(value[0])


def _as_object(value: Value) -> Row:
    if isinstance(value, dict):
        return value
    if isinstance(value, list) and any(isinstance(item, list) for item in value[1:2]):
        return {str(place): item for place, item in enumerate(value)}  # such as [id, vector]
    return {_BARE: value}


def _table_records(value: Value, warn: Callable[[str], None]) -> Sequence[Value]:
    """One object can be a whole table: as pandas writes it, or from ids to vectors."""
    if not isinstance(value, dict) or len(value) < 2:
        return [value]
    names, data = value.get("columns"), value.get("data")
    if isinstance(names, list) and isinstance(data, list):
        if not all(isinstance(row, list) and len(row) == len(names) for row in data):
            raise ContentError(f"not every row of 'data' has {len(names)} values")
        return [dict(zip(map(str, names), row, strict=True)) for row in data]  # type: ignore[arg-type]
    columns = {name: each for name, each in value.items() if isinstance(each, dict)}
    keys = list(next(iter(columns.values()), ()))
    if len(columns) == len(value) and all(map(str.isdigit, keys)):
        return [{name: each.get(key) for name, each in columns.items()} for key in keys]
    if all(map(_is_vector, value.values())) and not any(n in ("id", "ids") for n in value):
        warn(f"each of the object's {len(value)} keys is taken as the id of its list")
        return [{"id": name, _BARE: vector} for name, vector in value.items()]
    return [value]


def _lists_in(value: Value, path: Path = ()) -> Iterator[tuple[Path, Value]]:
    if isinstance(value, dict):
        for key, item in value.items():
            if not (value.get("indices") and key in ("indices", "values")):  # a sparse vector
                yield from _lists_in(item, (*path, key))
    elif _is_vector(value) or (isinstance(value, str) and list_lengths([value])):
        yield path, value
    elif isinstance(value, list):
        for item in value[:SAMPLE_ROWS]:
            yield from _lists_in(item, path)


def _vector_path(sample: list[Row], selector: ArraySelector) -> Path:
    found: dict[Path, list[Value]] = {}
    for path, value in chain.from_iterable(map(_lists_in, sample)):
        if not is_id_name(path[-1]) or path[-1] == selector.key:
            found.setdefault(path, []).append(value)
    fields = [_field(".".join(path), values) for path, values in found.items()]
    chosen = vector_field(fields, selector) if sample else None
    return () if chosen is None else list(found)[chosen]


def _rows(line: int, value: Value, path: Path) -> Iterator[tuple[int, Row]]:
    record = _as_object(value)
    rows = _spread(record, path, ".".join(path)) if path else [_flat(record)]
    is_reply = len(rows) > 1 and bool({"usage", "texts", "response_type"} & record.keys())
    for row in rows:
        if "custom_id" in row or (is_reply and row.get("id") == record.get("id")):
            row.pop("id", None)  # that of the request
        yield line, row


def _flat(record: Row, prefix: str = "") -> Row:
    row: Row = {}
    for key, value in record.items():
        if isinstance(value, dict) and not value.get("indices"):  # a sparse vector stays one cell
            row |= _flat(value, f"{prefix}{key}.")
        else:
            row[prefix + key] = value
    return row


def _spread(value: Value, path: Path, name: str, prefix: str = "") -> list[Row]:
    """A row for each vector under `path`, as `name`, with all that stands beside it."""
    if isinstance(value, list) and value and isinstance(value[0], dict | list):
        items = [item for item in value if isinstance(item, dict) and _is_number(item.get("index"))]
        if len(items) == len(value):  # the place in a request, which replies need not keep
            items.sort(key=lambda item: item["index"])  # type: ignore[arg-type, return-value]
            value = [{k: v for k, v in item.items() if k != "index"} for item in items]
        return [row for item in value for row in _spread(item, path, name)]
    if not path or not isinstance(value, dict):
        return [{name: None if path else value}]
    rows = _spread(value.get(path[0]), path[1:], name, f"{prefix}{path[0]}.")
    beside = _flat({key: item for key, item in value.items() if key != path[0]}, prefix)
    inner = value.get(path[0])
    is_batch = len(rows) > 1 or (isinstance(inner, list) and not _is_vector(inner))
    columns = {k: v for k, v in beside.items() if is_batch and isinstance(v, list)}
    if uneven := [k for k, v in columns.items() if is_id_name(k) and len(v) != len(rows)]:
        raise ContentError(f"{uneven[0]!r} does not have one value for each of {len(rows)} vectors")
    return [
        {**beside, **{k: v[i] for k, v in columns.items() if len(v) == len(rows)}, **row}
        for i, row in enumerate(rows)
    ]


def _field(name: str, values: Sequence[Value]) -> Field:
    present = [value for value in values if value is not None]
    if vectors := [value for value in present if _is_vector(value)]:
        are_whole = all(isinstance(item, int) for vector in vectors for item in vector)
        return Field(name, False, typed_lists=Lists(list(map(len, vectors)), are_whole))
    numeric = bool(present) and 2 * sum(map(_is_number, present)) >= len(present)
    return Field(name, numeric, [str(value) for value in present])


def _numbers(name: str, values: Sequence[Value], lines: Sequence[int]) -> np.ndarray:
    for value, line in zip(values, lines, strict=True):
        if not isinstance(value, int | float) or not abs(value) < 1.8e308:
            found = "missing" if value is None else f"{shown_cell(str(value))}, not a number"
            raise ContentError(f"line {line}: the field {name!r} is {found}")
    return np.array(values, np.float64)[:, None]


def _id_text(line: int, row: Row, name: str) -> str:
    value = row.get(name)
    if value is None and is_id_name(name):
        raise ContentError(f"line {line}: the field {name!r} is missing")
    return "" if value is None else readable(str(value))
