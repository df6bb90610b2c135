"""The one path from records to vectors and ids, for text, JSON, Parquet and Arrow."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from hashing.io.errors import ContentError, NoRowsError, listing, option
from hashing.io.source import Source
from hashing.io.tables.fields import FEWEST_NUMBERED, Field, Lists
from hashing.io.tables.keys import ArraySelector, names_vectors
from hashing.io.tables.roles import Roles, assign_roles, refuse_hidden_vectors
from hashing.io.tables.table import Columns, IdColumn, Table, take_columns
from hashing.io.text.options import TextOptions

_SHORT_LIST = 4  # values, as of a place or a box


@dataclass(frozen=True)
class ReadOptions:
    """What the caller says about a file of vectors."""

    format: str | None = None
    selector: ArraySelector = field(default_factory=ArraySelector)
    columns: Columns | None = None
    id_column: IdColumn = None
    text: TextOptions = field(default_factory=TextOptions)
    with_ids: bool = True
    suspect_ids: bool = True
    """If not, only its name makes a column one of ids."""
    label_column: str | None = None
    """One that is no feature, and whose cells come in place of the ids."""


class Records(Protocol):
    """A table in some format, which is read once."""

    fields: Sequence[Field]

    def blocks(self, roles: Roles) -> Iterator[tuple[np.ndarray, list[str] | None]]:
        """Some rows at a time: their features, with lists spread out, and their ids."""


def read_records(source: Source, records: Records, options: ReadOptions) -> Iterator[Table]:
    """At least one block. The vectors are a column of lists if there is one, else all numbers."""
    fields, columns = records.fields, options.columns
    vectors = None
    if options.selector.key is not None or not _names_columns(columns, fields):
        vectors = vector_field(fields, options.selector)
    chosen, within = (columns, None) if vectors is None else ([vectors], columns)
    roles = assign_roles(
        fields, chosen, options.id_column, source.warn, options.suspect_ids, options.label_column
    )
    left_out = roles.left_out if columns is None else ()
    names = None if any(fields[i].lists for i in roles.features) else roles.names
    is_empty = True
    for block, ids in records.blocks(roles if options.with_ids else roles._replace(id=None)):
        is_empty, texts = False, None if ids is None else np.array(ids, object)
        yield Table(take_columns(block, within), texts, left_out, names=names)
    if is_empty:
        raise NoRowsError("the table is empty")


def _names_columns(columns: Columns | None, fields: Sequence[Field]) -> bool:
    """Beside a column of lists, positions count within those, unless they are too short."""
    if columns is None:
        return False
    parts = columns.split(",") if isinstance(columns, str) else columns
    names, lists = {each.name for each in fields}, [each.lists for each in fields if each.lists]
    are_short = all(each.are_text and max(each.lengths) <= _SHORT_LIST for each in lists)
    return are_short or any(isinstance(part, str) and part.strip() in names for part in parts)


def vector_field(fields: Sequence[Field], selector: ArraySelector) -> int | None:
    """The position of the column that holds each vector as a list, if any does."""
    names = {each.name or str(i): i for i, each in enumerate(fields)}
    lists = {name: found for name, i in names.items() if (found := fields[i].lists)}
    if selector.key is not None:
        return names[_named(selector.key, lists)]
    if not lists:
        return None
    if default := next((name for name in selector.defaults if name in lists), None):
        return names[default]
    likely = _likely(lists)
    if len(likely) > 1:
        raise ContentError(
            f"more than one column holds lists of numbers; choose with {option('key')}: "
            f"{listing(likely)}"
        )
    [name] = likely
    if names_vectors(name):
        return names[name]
    length, numbers = max(lists[name].lengths, default=0), [f for f in fields if f.numeric]
    series = max(Counter(each.stem for each in numbers).values(), default=0)
    has_series = series > max(length, FEWEST_NUMBERED - 1)
    if has_series and length <= _SHORT_LIST:
        return None
    if has_series or (lists[name].are_text and length < len(numbers) and length <= _SHORT_LIST):
        raise ContentError(
            f"the vectors may be the lists in {name!r} or the {len(numbers)} numeric columns; pass "
            f"{option('key', name)}, or name those with {option('columns')}"
        )
    refuse_hidden_vectors([each for each in fields if not each.lists])
    return names[name]


def _likely(lists: dict[str, Lists]) -> list[str]:
    """Without tags and token ids, which differ in length, or short lists beside long ones."""
    even = [n for n, each in lists.items() if not each.are_whole or len(set(each.lengths)) == 1]
    long = [name for name in even if max(lists[name].lengths, default=0) > _SHORT_LIST]
    named = [name for name in lists if name not in long and names_vectors(name)]
    return [name for name in lists if name in long + named] or even or list(lists)


def _named(key: str, lists: dict[str, Lists]) -> str:
    """A key may be any part of a nested name, such as "embedding" of "data[0].embedding.values"."""
    if key in lists:
        return key
    steps = ".".join(step for step in re.split(r"[./\[\]]+", key) if step and not step.isdigit())
    found = [name for name in lists if f".{steps}." in f".{name}."]
    if len(found) == 1:
        return found[0]
    if not lists:
        raise ContentError(f"no column holds lists of numbers, so leave out {option('key')}")
    problem = "more than one" if found else "no"
    raise ContentError(f"there is {problem} key {key!r}; the file holds: {listing(lists)}")
