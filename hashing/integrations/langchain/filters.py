"""The keys of the documents that a user's filter matches."""

from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from itertools import compress
from typing import TypeAlias

import numpy as np
from langchain_core.documents import Document

from hashing.integrations.langchain.documents import Documents
from hashing.integrations.langchain.metadata import as_json, comparable
from hashing.runtime.arguments import check_choice

Filter: TypeAlias = Mapping[str, object] | Callable[[Document], bool]

_OPPOSITES = {"$ne": "$eq", "$nin": "$in"}
_OPERATORS = ("$eq", "$ne", "$gt", "$gte", "$lt", "$lte", "$in", "$nin", "$exists")
_LISTS = (list, tuple, set, frozenset, np.ndarray)


def matching(documents: Documents, filter: object) -> np.ndarray:
    if callable(filter):
        keys = documents.keys()
        return np.fromiter(compress(keys, map(filter, documents.at(keys))), np.int64)
    if not isinstance(filter, Mapping):
        raise TypeError(f"a filter is a dict, or a function of a Document, not {filter!r:.60}")
    return _all_of(documents, [_of_entry(documents, *entry) for entry in filter.items()])


def _all_of(documents: Documents, matches: list[np.ndarray]) -> np.ndarray:
    return reduce(np.intersect1d, matches) if matches else documents.keys()


def _any_of(matches: Iterable[np.ndarray]) -> np.ndarray:
    return np.unique(np.concatenate([np.empty(0, np.int64), *matches]))


def _all_but(documents: Documents, keys: np.ndarray) -> np.ndarray:
    return np.setdiff1d(documents.keys(), keys)


def _is_operator(name: object) -> bool:
    return isinstance(name, str) and name.startswith("$") and name[1:].isidentifier()


def _of_entry(documents: Documents, name: object, condition: object) -> np.ndarray:
    if not isinstance(name, str):
        raise TypeError(f"a filter's keys must be text, and {name!r} is not")
    if name == "$not":
        return _all_but(documents, matching(documents, condition))
    values = list(condition) if isinstance(condition, _LISTS) else None
    has_filters = any(isinstance(each, Mapping) for each in values or ())
    if name in ("$and", "$or") or (has_filters and _is_operator(name)):
        check_choice("an operator that joins filters", name, ("$and", "$or"))
        matches = [matching(documents, each) for each in _listed(name, condition)]
        if name == "$and" and not matches:
            raise ValueError("$and needs at least one filter")
        return _all_of(documents, matches) if name == "$and" else _any_of(matches)
    if isinstance(condition, Mapping) and any(map(_is_operator, condition)):
        return _all_of(documents, [_of_test(documents, name, *test) for test in condition.items()])
    if values is not None:  # some stores read a list as any of its values, and others as itself
        return _of_test(documents, name, "$in", [values, *values])
    return _of_test(documents, name, "$eq", condition)


def _listed(name: str, values: object) -> list[object]:
    if not isinstance(values, _LISTS):
        raise TypeError(f"{name} takes a list, not {values!r:.60}")
    return list(values)


def _of_test(documents: Documents, name: str, operator: str, value: object) -> np.ndarray:
    check_choice(f"an operator for {name!r}", operator, _OPERATORS)
    if operator in _OPPOSITES:
        return _all_but(documents, _of_test(documents, name, _OPPOSITES[operator], value))
    if operator == "$in":
        return _any_of(_of_test(documents, name, "$eq", each) for each in _listed("$in", value))
    if operator == "$exists":
        if not isinstance(value, bool):
            raise TypeError(f"$exists takes True or False, not {value!r:.60}")
        having = documents.keys_having(name)
        return having if value else _all_but(documents, having)
    operand = comparable(as_json(value, f"the filter's value for {name!r}"))
    if operator != "$eq" and isinstance(operand, bytes):
        raise TypeError(f"{operator} compares numbers of up to 64 bits, or text, not {value!r:.60}")
    return documents.keys_where(name, operator, operand)
