"""Vectors with what a file says about them, and which columns of a file are features."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from hashing.io.errors import ContentError, listing, option

Columns = str | Sequence[str | int] | np.ndarray
IdColumn = str | int | Literal[False] | None

_ROW_NUMBER_NAME = re.compile(r"|unnamed: ?\d+(\.\d+)?|__index_level_\d+__|index|idx|row|#")
_ID_NAME = re.compile(r"(.*[ _.-])?(id|uuid|uid)|ids|(row|doc)id|identifier|key|name|word|token")
_LABEL_NAME = re.compile(r"labels?|class|target")


@dataclass(frozen=True)
class Table:
    """The content of a vector file."""

    vectors: np.ndarray
    """Shape (n, d)."""
    ids: np.ndarray | None = None
    """The text of the id or word column, shape (n,)."""
    left_out: tuple[str, ...] = ()
    """The columns not taken as features. Empty if the caller chose the columns."""
    metric: str | None = None
    """One of "euclidean", "cosine" and "dot", if the file says."""


@dataclass(frozen=True)
class Roles:
    """The positions of a table's features and of its ids, and the names of what is left out."""

    features: list[int]
    id: int | None
    left_out: tuple[str, ...]


def is_id_name(name: str) -> bool:
    """Tell whether a header calls its column an id or a row number."""
    return _names_id(name) or bool(_ROW_NUMBER_NAME.fullmatch(name.lower()))


def is_label_name(name: str) -> bool:
    """Tell whether a header calls its column a class label."""
    return bool(_LABEL_NAME.fullmatch(name.lower()))


def _names_id(name: str) -> bool:
    return bool(_ID_NAME.fullmatch(name.lower()) or re.search(r"[a-z]I[dD]$", name))


def assign_roles(
    names: Sequence[str] | None,
    numeric: Sequence[bool],
    columns: Columns | None,
    id_column: IdColumn,
    index_columns: Sequence[int] = (),
) -> Roles:
    """Decide on each column, from the options, else from its name and whether it is numeric."""
    everything = range(len(numeric))
    headers = list(enumerate(names or ()))
    named_ids = [i for i, name in headers if _names_id(name)]
    row_numbers = [i for i, name in headers if is_id_name(name) and (name or i == 0)]
    row_numbers = [i for i in (*index_columns, *row_numbers) if i not in named_ids]
    leading = next((i for i in everything if i not in row_numbers), None)
    words = [leading] if leading is not None and not numeric[leading] else []
    named_ids.sort(key=lambda i: headers[i][1].lower() != "id")
    not_features = {*named_ids, *row_numbers, *(i for i, name in headers if is_label_name(name))}
    if id_column is False or (id_column == "none" and "none" not in (names or ())):
        id_candidates, not_features = [], set()
    elif id_column is not None:
        id_candidates = positions([id_column], len(numeric), names)
        not_features.update(id_candidates)
    else:
        id_candidates = [*named_ids, *words, *row_numbers]

    if columns is not None:
        features, left_out = positions(columns, len(numeric), names), []
    else:
        features = [i for i in everything if numeric[i] and i not in not_features]
        left_out = sorted(set(everything) - set(features))
    if id_column is None:
        id_candidates = [i for i in id_candidates if i not in features]
    return Roles(
        features, next(iter(id_candidates), None), tuple(_column_name(i, names) for i in left_out)
    )


def _column_name(position: int, names: Sequence[str] | None) -> str:
    """Name a column by its header, else by its position."""
    return (names[position] if names else "") or f"column {position}"


def positions(columns: Columns, width: int, names: Sequence[str] | None = None) -> list[int]:
    """Resolve names, positions from 0, and ranges such as "2-9" that include both ends."""
    names = list(names or ())
    typed = isinstance(columns, str)
    parts = list(columns) if not isinstance(columns, str) else columns.split(",")
    if isinstance(columns, str) and columns in names:
        parts = [columns]
    found: list[int] = []
    for part in parts:
        text = str(part).strip()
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
    return np.asarray(vectors)[:, chosen]


def text_array(texts: Sequence[str]) -> np.ndarray:
    """Make an array of str, with dtype object if padding to the longest would waste much."""
    padded = len(texts) * max(map(len, texts), default=0)
    wasteful = padded > max(1 << 26, 10 * sum(map(len, texts)))
    return np.array(texts, dtype=object if wasteful else str)
