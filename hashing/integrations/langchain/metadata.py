"""Documents' metadata as JSON, and each of its values as SQLite can compare it."""

import json
import math
import sys
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

Json: TypeAlias = "bool | int | float | str | list[Json] | dict[str, Json] | None"
Comparable: TypeAlias = int | float | str | bytes


def as_json(value: object, name: str) -> Json:
    """Refuse what would not come back equal, but for tuples and arrays, which become lists."""
    if isinstance(value, np.generic | np.ndarray) and value.dtype.kind not in "mM":
        value = value.tolist()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | tuple):
        return [as_json(item, f"{name}[{place}]") for place, item in enumerate(value)]
    if not isinstance(value, Mapping):
        raise TypeError(
            f"{name} has the type {type(value).__name__}, which JSON cannot hold; use text, "
            "numbers, booleans, None, lists and dicts"
        )
    for key in value:
        if not isinstance(key, str):
            raise TypeError(f"{name} has the key {key!r}, but JSON's keys must be text")
    return {key: as_json(item, f"{name}[{key!r}]") for key, item in value.items()}


def comparable(value: Json) -> Comparable:
    """Numbers and text stay so, and so have an order. All else is JSON, in bytes."""
    value = json.loads(json.dumps(value), parse_float=_whole_if_possible)  # and no enum is left
    if isinstance(value, str) or (type(value) is int and -(2**63) <= value < 2**63):
        return value
    if type(value) is int and abs(value) <= sys.float_info.max and float(value) == value:
        return float(value)
    if type(value) is float and not math.isnan(value):
        return value
    return json.dumps(value, sort_keys=True).encode()


def _whole_if_possible(text: str) -> int | float:
    """So that [1.0] equals [1]."""
    return int(number) if (number := float(text)).is_integer() else number
