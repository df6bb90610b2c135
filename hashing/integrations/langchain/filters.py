"""Parsing the vector store's filters on metadata, whose syntax follows MongoDB's.

`parse_filter` turns a filter such as ``{"year": {"$gte": 2020}, "lang": "en"}`` into a `Condition`,
which finds the *keys* of the matching documents. A key is the integer that names a document in both
the database and the index. A test of one field is an SQL query, and "and", "or" and "not" are set
operations on arrays of keys. The whole filter is checked before any document is read.

`Documents`, from the module `documents`, is an open transaction of the database. A field's name may
be dotted, as in "author.name". It may reach several values in a document, such as the members of a
list, and a comparison holds if any of them passes. "$ne" and "$nin" are the negations of "$eq" and
"$in", so they also match documents that lack the field.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping
from datetime import date
from functools import reduce
from typing import NamedTuple, TypeAlias

import numpy as np
from langchain_core.documents import Document

from hashing.integrations.langchain.documents import Documents
from hashing.integrations.langchain.metadata import as_value, comparable
from hashing.runtime.arguments import check_choice

Filter: TypeAlias = Mapping[str, object] | Callable[[Document], bool]

# The operators that test one field. "$and", "$or" and "$not" combine whole filters.
_OPERATORS = ("$eq", "$ne", "$gt", "$gte", "$lt", "$lte", "$in", "$nin", "$exists")
# The types that a filter may use for a list of values or of filters.
_LIST_TYPES = (list, tuple, set, frozenset, np.ndarray)


class Condition(NamedTuple):
    """A parsed filter."""

    keys: Callable[[Documents], np.ndarray]
    """A function that returns the int64 keys of the matching documents, perhaps with repeats."""
    cache_key: Hashable | None
    """Equal only for conditions that match the same documents. It is None for a condition that
    calls a user's function, since the function may answer differently next time."""
    vacuous: bool | None = None
    """True if empty parts, as in {"$nin": []}, make it match every document; False if they make it
    match none; otherwise None. `HashingVectorStore.delete` refuses a filter for which this is True,
    so that the store is not emptied by accident."""


def parse_filter(filter: object) -> Condition:
    """Parse a user's filter, or raise an error that names what is wrong with it."""
    if callable(filter):
        return Condition(lambda documents: documents.keys_accepted_by(filter), cache_key=None)
    if not isinstance(filter, Mapping):
        raise TypeError(f"a filter is a dict, or a function of a Document, not {filter!r:.60}")
    return _all_of(_parse_entry(*entry) for entry in filter.items())


def _all_of(conditions: Iterable[Condition]) -> Condition:
    """Return the condition that all of these hold. With none, it matches every document."""
    parts = list(conditions)

    def keys(documents: Documents) -> np.ndarray:
        matches = [part.keys(documents) for part in parts]
        return reduce(np.intersect1d, matches) if matches else documents.keys()

    return Condition(keys, _cache_key("$and", parts), _joined_vacuous(parts, decisive=False))


def _any_of(conditions: Iterable[Condition]) -> Condition:
    """Return the condition that at least one of these holds. With none, it matches nothing."""
    parts = list(conditions)

    def keys(documents: Documents) -> np.ndarray:
        matches = [part.keys(documents) for part in parts]
        return np.unique(np.concatenate([np.empty(0, np.int64), *matches]))

    return Condition(keys, _cache_key("$or", parts), _joined_vacuous(parts, decisive=True))


def _cache_key(operator: str, parts: list[Condition]) -> Hashable | None:
    """Return the cache key of an operator on these parts, or None if a part cannot be cached."""
    cache_keys = [part.cache_key for part in parts]
    return None if None in cache_keys else (operator, *cache_keys)


def _joined_vacuous(parts: list[Condition], decisive: bool) -> bool | None:
    """Combine the parts' `vacuous` values in three-valued logic, with None as "unknown".

    One part with the `decisive` value settles the result: False for "and", and True for "or".
    """
    values = {part.vacuous for part in parts}
    if decisive in values:
        return decisive
    return None if None in values else not decisive


def _all_but(condition: Condition) -> Condition:
    """Return the negation of a condition."""
    return Condition(
        lambda documents: np.setdiff1d(documents.keys(), condition.keys(documents)),
        _cache_key("$not", [condition]),
        None if condition.vacuous is None else not condition.vacuous,
    )


def _is_operator(name: object) -> bool:
    """Tell whether a name looks like an operator, known or not: "$" and then an identifier."""
    return isinstance(name, str) and name.startswith("$") and name[1:].isidentifier()


def _parse_entry(name: object, operand: object) -> Condition:
    """Parse one item of a filter's dict, whose `name` is a field or a logical operator.

    For a field, `operand` is a dict of operators, a bare list, or a value that the field must
    equal.
    """
    if not isinstance(name, str):
        raise TypeError(f"a filter's keys must be text, and {name!r} is not")
    if name == "$not":
        return _all_but(parse_filter(operand))
    values = list(operand) if isinstance(operand, _LIST_TYPES) else None
    has_filters = any(isinstance(item, Mapping) for item in values or ())
    # A field's name may start with "$". With a list of filters it must be an operator, like "$nor".
    if name in ("$and", "$or") or (has_filters and _is_operator(name)):
        check_choice("an operator that joins filters", name, ("$and", "$or"))
        parts = [parse_filter(item) for item in _check_list(name, operand)]
        if name == "$and" and not parts:
            raise ValueError("$and needs at least one filter")
        return _all_of(parts) if name == "$and" else _any_of(parts)
    if isinstance(operand, Mapping) and any(map(_is_operator, operand)):
        return _all_of(_parse_test(name, *test) for test in operand.items())
    _refuse_nested_operators(name, operand)
    parsed = _parse_test(name, "$eq", operand) if values is None else _parse_bare_list(name, values)
    # A bare [] or {} is probably a list of values or of operators that came out empty. Marking it
    # as vacuous lets `delete` refuse its negation.
    if values == [] or _is_empty_dict(operand):
        return parsed._replace(vacuous=False)
    return parsed


def _is_empty_dict(value: object) -> bool:
    """Tell whether a value is a mapping with no items."""
    return isinstance(value, Mapping) and not value


def _refuse_nested_operators(name: str, value: object) -> None:
    """Raise a ValueError for {"a": {"b": {"$gt": 1}}}, which would be compared as a plain value."""
    if not isinstance(value, Mapping):
        return
    for key, item in value.items():
        if key in _OPERATORS:
            raise ValueError(f"to test a nested field, write {{{name!r}: {{{key!r}: ...}}}}")
        _refuse_nested_operators(f"{name}.{key}", item)


def _parse_bare_list(name: str, values: list[object]) -> Condition:
    """Parse ``{name: [...]}``, a list of values without an operator.

    A field that holds a list matches if it is or contains that very list, as in MongoDB, or one of
    the lists nested in `values`. Any other field matches if it is one of the values, as in
    LangChain's FAISS store.
    """
    holds_list = Condition(lambda documents: documents.keys_having_list(name), ("list", name))
    is_among = _all_of([_parse_test(name, "$in", values), _all_but(holds_list)])
    lists = [values, *(value for value in values if isinstance(value, _LIST_TYPES))]
    return _any_of([is_among, _parse_test(name, "$in", lists)])


def _check_list(name: str, values: object) -> list[object]:
    """Return the operand of the operator `name` as a list, or else raise a TypeError."""
    if not isinstance(values, _LIST_TYPES):
        raise TypeError(f"{name} takes a list, not {values!r:.60}")
    return list(values)


def _parse_test(name: str, operator: str, operand: object) -> Condition:
    """Parse ``{name: {operator: operand}}``, one test of one field."""
    check_choice(f"an operator for {name!r}", operator, _OPERATORS)
    if operator in ("$in", "$nin"):
        is_among = _any_of(
            _parse_test(name, "$eq", item) for item in _check_list(operator, operand)
        )
        return is_among if operator == "$in" else _all_but(is_among)
    if operator == "$ne":
        return _all_but(_parse_test(name, "$eq", operand))
    if operator == "$exists":
        if not isinstance(operand, bool):
            raise TypeError(f"$exists takes True or False, not {operand!r:.60}")
        exists = Condition(lambda documents: documents.keys_having(name), (operator, name))
        return exists if operand else _all_but(exists)
    value = as_value(operand, f"the filter's value for {name!r}")
    sql_value = comparable(value)  # a number, text or bytes, as the database stores values
    # Bytes stand for a date, or else for JSON, which has no meaningful order.
    if operator != "$eq" and isinstance(sql_value, bytes) and not isinstance(value, date):
        raise TypeError(
            f"{operator} compares numbers of up to 64 bits, text or dates, not {operand!r:.60}"
        )
    # The cache key uses the SQL value, which tells 1 from True. In Python the two are equal.
    cache_key = operator, name, sql_value
    return Condition(lambda documents: documents.keys_where(name, operator, sql_value), cache_key)
