"""Checks of arguments, with one wording throughout."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any, TypeVar

Values = TypeVar("Values")


def check_integer(name: str, value: Any, least: int, most: int | None = None) -> int:
    """Return `value` as an int, or raise a ValueError that gives the allowed range."""
    whole = type(value) is int or (isinstance(value, Integral) and not isinstance(value, bool))
    if not whole or value < least or (most is not None and value > most):
        allowed = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise ValueError(f"{name} must be an integer {allowed}, not {value!r}")
    return int(value)


def check_number(name: str, value: Any, *, allow_zero: bool = False) -> float:
    """Return a finite, positive `value` as a float, or raise a ValueError."""
    number = value.item() if getattr(value, "ndim", None) == 0 else value
    real = isinstance(number, Real) and math.isfinite(number)
    if not real or number < 0 or (number == 0 and not allow_zero):
        allowed = "of at least 0" if allow_zero else "above 0"
        raise ValueError(f"{name} must be a finite number {allowed}, not {value!r}")
    return float(number)


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`, or raise a ValueError that lists them."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def check_ordered(name: str, values: Values) -> Values:
    """Refuse what can be iterated, but does not give one value for each thing in its order."""
    if isinstance(values, set | frozenset):
        raise ValueError(f"{name} must be in order, and a set has none; pass a list")
    if isinstance(values, str | bytes | bytearray):
        raise ValueError(f"{name} must be a list, not the single value {values!r:.40}")
    return values
