"""Vectors that are written as one cell: "[0.1, 0.2]", "{0.1,0.2}" and NumPy's printed forms."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np

from hashing.io.errors import ContentError
from hashing.io.text.decoding import shown_cell
from hashing.io.text.numbers import is_missing
from hashing.io.text.packed import unpacked

OPENING = re.compile(
    r"(?:(?:array|tensor)\()?[\[{(][\s\[{]*(?:(?:np|numpy)\.\w+\()?[+-]?(?:\.?[0-9]|nan|inf)"
)

_SCALAR_TYPE = re.compile(r"(?:np|numpy)\.\w+")
_NO_BRACKETS = str.maketrans("[]{}()", "      ")
_NUMBER_LIST = re.compile(r"(?:[\s0-9,.eE+-]|nan|inf)*")


def _inside(cell: str) -> str:
    if cell[0] in "at":  # array(…) and tensor(…), which may end with their dtype
        cell = cell[cell.find("[") : cell.rfind("]") + 1]
    return (_SCALAR_TYPE.sub("", cell) if "p" in cell else cell).translate(_NO_BRACKETS)


def _items(cell: str) -> list[str]:
    text = _inside(cell)
    return text.strip().removesuffix(",").split(",") if "," in text else text.split()


def is_list(cell: str) -> bool:
    """Tell whether a cell is a whole list of two numbers or more."""
    if not (cell.endswith(("]", "}", ")")) and OPENING.match(cell)):
        return False
    head = cell if len(cell) < 400 else cell[:400].rpartition(",")[0].rpartition(" ")[0] + "]"
    return bool(_NUMBER_LIST.fullmatch(_inside(head))) and (
        len(cell) > 400 or len(_items(cell)) > 1
    )


def list_lengths(cells: Sequence[str]) -> list[int]:
    """Those of the cells that are lists, or none unless most are."""
    filled = [cell.strip() for cell in cells if not is_missing(cell[:20])]
    lengths = [len(_items(cell)) for cell in filled if is_list(cell)]
    return lengths if 2 * len(lengths) >= len(filled) else []


class ListReader:
    """Stacks the lists of one column, given as text or as Python lists, into float64 blocks."""

    def __init__(self, column: str, is_packed: bool = False) -> None:
        self._column, self._width, self._n_rows = column, 0, 0
        self._parse = unpacked if is_packed else _parsed

    def read(self, values: Iterable[object], lines: Iterable[int] | None = None) -> np.ndarray:
        """`lines` are where the values stand in a text file."""
        rows, numbers = [], iter(lines or ())
        for value in values:
            line = next(numbers, None)
            try:
                rows.append(self._vector(value))
            except ValueError as error:
                place = f"row {self._n_rows}" + (f" (line {line})" if line else "")
                raise ContentError(f"{place}, {self._column}: {error}") from None
            self._n_rows += 1
        return np.array(rows, np.float64)

    def _vector(self, value: object) -> np.ndarray:
        if value is None or (isinstance(value, str) and is_missing(value[:20])):
            raise ValueError("the vector is missing")
        vector = self._parse(value.strip()) if isinstance(value, str) else np.array(value)
        if vector.dtype.kind not in "biuf" or vector.ndim != 1:
            raise ValueError(f"{shown_cell(str(value))} is not a list of numbers")
        if not np.isfinite(vector).all():
            raise ValueError(f"value {np.isfinite(vector).argmin()} is not a finite number")
        self._width = self._width or len(vector)
        if len(vector) != self._width or not len(vector):
            raise ValueError(f"the list has {len(vector)} values, but row 0 has {self._width}")
        return vector


def _parsed(cell: str) -> np.ndarray:
    if "..." in cell or "…" in cell:
        raise ValueError(
            'the list was shortened with "..." when it was printed, so its values are lost; save '
            "it again from .tolist(), or as Parquet"
        )
    is_closed = all(cell.count(a) == cell.count(b) for a, b in ("[]", "{}", "()"))
    if is_closed and OPENING.match(cell) and cell.endswith(("]", "}", ")")):
        with suppress(ValueError):
            return np.array(_items(cell), np.float64)
    raise ValueError(f"{shown_cell(cell)} is not a list of numbers")
