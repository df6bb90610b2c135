"""Sums whose rounding does not depend on which machine adds what."""

from functools import reduce
from typing import Any


def add(left: Any, right: Any) -> Any:
    """Sum results: numbers and arrays add, lists join, tuples go entry by entry."""
    if left is None:
        return right
    if isinstance(left, tuple):
        return tuple(add(*pair) for pair in zip(left, right, strict=True))
    if isinstance(left, list):
        left.extend(right)
        return left
    return left + right


class TreeSum:
    """Adds numbered terms in pairs, then pairs of pairs, in whatever order they come.

    Consecutive terms leave only a few partial sums, so that is all a worker has to send.
    """

    def __init__(self) -> None:
        self._sums: dict[tuple[int, int], Any] = {}  # by first term and number of terms

    def put(self, first: int, value: object, size: int = 1) -> None:
        while (first ^ size, size) in self._sums:
            other = self._sums.pop((first ^ size, size))
            value = add(other, value) if first & size else add(value, other)
            first, size = first & ~size, 2 * size
        self._sums[first, size] = value

    def __add__(self, other: "TreeSum") -> "TreeSum":
        for (first, size), value in other._sums.items():
            self.put(first, value, size)
        return self

    def total(self) -> Any:
        return reduce(add, (self._sums[key] for key in sorted(self._sums)), None)
