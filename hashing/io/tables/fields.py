"""A column of a table as its first rows show it, whatever the format."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from hashing.io.text.list_cells import list_lengths
from hashing.io.text.numbers import is_missing, is_whole
from hashing.runtime.forks import cached_property

SAMPLE_ROWS = 200
FEWEST_NUMBERED = 3
"""Columns such as x0, x1 and x2, that count as a series."""


class Lists(NamedTuple):
    """The lists of numbers in a column."""

    lengths: Sequence[int]
    are_whole: bool
    are_text: bool = False
    are_packed: bool = False


@dataclass(frozen=True)
class Field:
    name: str | None
    """None if the table has no header."""
    numeric: bool
    """Whether it holds one number a row."""
    cells: Sequence[str] = ()
    """Its first values, as CSV would have them."""
    is_index: bool = False
    """Whether the format itself says that it names the rows."""
    typed_lists: Lists | None = None
    """If the format has lists of its own, and this is a column of them."""
    is_aside: bool = False
    """Whether it speaks of the request that brought the row. It is used only if it is asked for."""

    @cached_property
    def is_empty(self) -> bool:
        return bool(self.cells) and all(is_missing(cell[:20]) for cell in self.cells)

    @cached_property
    def lists(self) -> Lists | None:
        """If it holds a list of numbers in each row, in any form."""
        if self.typed_lists or self.numeric or not (lengths := list_lengths(self.cells)):
            return self.typed_lists
        return Lists(lengths, not any("." in cell for cell in self.cells), are_text=True)

    @cached_property
    def is_whole(self) -> bool:
        return self.numeric and bool(self.cells) and all(map(is_whole, self.cells))

    @cached_property
    def is_distinct(self) -> bool:
        return self.is_whole and len(set(self.cells)) == len(self.cells)

    @cached_property
    def stem(self) -> str | None:
        """What x0 and x1, or a and b, have in common."""
        if self.name is None:
            return None
        stem = re.sub(r"\d+", "", self.name)
        return "x" if len(stem) == 1 else stem


def column_place(position: int, name: str | None) -> str:
    """A column as messages name it."""
    return f"column {position} ({name})" if name else f"column {position}"
