"""Vectors with what a file says about them, and the naming of columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from hashing.io.errors import ContentError, listing, option

Columns = str | Sequence[str | int] | np.ndarray
IdColumn = str | int | Literal[False] | None


@dataclass(frozen=True)
class Table:
    """The content of a vector file.

    Attributes
    ----------
    vectors : ndarray of shape (n, d)
    ids : ndarray of shape (n,), or None
        The text of the id or word column.
    left_out : tuple of str
        The columns not taken as features. Empty if the caller chose the columns.
    metric : str or None
        If the file names one: "euclidean", "cosine" or "dot", else the file's own word for it.
    names : tuple of str, or None
        The header of each feature, if all have one of their own.
    files : tuple of Path
        The files that were read, in order.
    """

    vectors: np.ndarray
    ids: np.ndarray | None = None
    left_out: tuple[str, ...] = ()
    metric: str | None = None
    names: tuple[str, ...] | None = None
    files: tuple[Path, ...] = ()


def positions(columns: Columns, width: int, names: Sequence[str] | None = None) -> list[int]:
    """Resolve names, positions from 0, and ranges such as "2-9" that include both ends."""
    names = list(names or ())
    typed = isinstance(columns, str)
    if isinstance(columns, str):
        columns = [columns] if columns in names else columns.split(",")
    found: list[int] = []
    for part in columns:
        text = str(part) if part in names else str(part).strip()
        span = re.fullmatch(r"([0-9]{1,18})(?:-([0-9]{1,18}))?", text)
        if isinstance(part, str) and text in names:
            if names.count(text) > 1:
                raise ContentError(f"several columns are named {text!r}; choose by position")
            position = names.index(text)
            if typed and span and not span[2] and position != int(text) < width:
                raise ContentError(
                    f"{text!r} is both a position and the name of the column at {position}; "
                    f"write positions as ranges, such as {position}-{position}"
                )
            found.append(position)
        elif span and int(span[1]) <= int(span[2] or span[1]) < width:
            found.extend(range(int(span[1]), int(span[2] or span[1]) + 1))
        else:
            known = f", and the names are {listing(map(repr, names))}" if names else ""
            raise ContentError(
                f"there is no column {text!r}: positions run from 0 to {width - 1}{known}"
            )
    if not found:
        raise ValueError(f"{option('columns')} must name at least one column")
    return found


def take_columns(vectors: np.ndarray, columns: Columns | None) -> np.ndarray:
    """Select columns by position. A run of neighbours is a view, so a map stays a map."""
    if columns is None:
        return vectors
    chosen = positions(columns, vectors.shape[1])
    if chosen == list(range(chosen[0], chosen[-1] + 1)):
        return vectors[:, chosen[0] : chosen[-1] + 1]
    return (np.asarray(vectors) if isinstance(vectors, np.memmap) else vectors)[:, chosen]


def text_array(texts: Sequence[str]) -> np.ndarray:
    """Make an array of str, with dtype object if padding to the longest would waste much."""
    padded = len(texts) * max(map(len, texts), default=0)
    wasteful = padded > max(1 << 26, 10 * sum(map(len, texts)))
    return np.array(texts, dtype=object if wasteful else str)
