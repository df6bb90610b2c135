"""Recognising and parsing what one cell of a table holds.

A cell is the text of one value, such as the part of a CSV line between two commas. The JSON and
Arrow readers use these functions for their strings too. The module has three parts:

1. Numbers as different locales write them: "0.5", "0,5" and "1 234,5".
2. Vectors packed as base64, which embedding APIs define as little-endian float32.
3. Vectors written as a list: "[0.1, 0.2]", PostgreSQL's "{0.1,0.2}" and NumPy's printed forms.

The tests here only classify cells, so that the readers can find a table's structure from its first
rows. `ContentError` refuses a file, and `option` spells one of the user's options for a message.
"""

import re
from base64 import b64decode
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hashing.io.errors import ContentError, option
from hashing.io.text.decoding import shown_cell

# "#N/A", its German form "#NV", "#DIV/0!", "#NAME?" and the like.
SPREADSHEET_ERROR = re.compile(r"#N/A|#NV|#[A-Z][A-Z/0]+[!?]")

_EXPONENT = r"(?:[eEdD][+-]?[0-9]+)?"  # Fortran writes 1.5D-3
# For each decimal mark, a number without thousands separators: "-1.5e3" or "-1,5e3".
_PLAIN_NUMBER = {
    mark: re.compile(rf"[+-]?(?:[0-9]+(?:[{mark}][0-9]*)?|[{mark}][0-9]+){_EXPONENT}")
    for mark in ".,"
}
# For each decimal mark, a number with them: "1,234.5" and "1'234.5", or "1.234,5" and "1 234,5".
_GROUPED_NUMBER = {
    mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}(?:[{other}' ][0-9]{{3}})+(?:[{mark}][0-9]*)?")
    for mark, other in (".,", ",.")
}
# The minus sign and en dash, no-break and thin spaces, and the curly apostrophe.
_TYPOGRAPHY_TO_ASCII = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '")
_MISSING_SPELLINGS = {"", "na", "n/a", "nan", "null", "none", "inf", "infinity", "?"}
# "5%", "$1,200", or an accountant's "(12.50)".
_DECORATED_NUMBER = re.compile(r"[(+\-$€£¥' ]*[0-9][0-9.,' ]*[)%$€£¥\- ]*")
# Two numbers or more, with or without brackets: "0.1 0.2" or "(1; 2)".
_SEVERAL_NUMBERS = re.compile(
    r"[\[({]?\s*(?:[+-]?[0-9.][0-9.eE+-]*[\s,;]+)+[+-]?[0-9.][0-9.eE+-]*\s*[\])}]?"
)
# The start of a list that was cut off, "[1", or an entry in LIBSVM's format, "3:0.5".
_LIST_FRAGMENT = re.compile(r"\[ *-?[0-9]|[0-9]+:-?[0-9]*\.[0-9]")


class Notation(NamedTuple):
    """The way in which a table writes its numbers."""

    decimal: str = "."
    """The decimal mark: "." or ","."""
    certain: bool = False
    """Whether the user or a cell settled the mark. Only then are thousands separators read."""

    def parse(self, cell: str) -> float | None:
        """Return the cell's value, or None if it is not a number in this notation."""
        text = _plain_typography(cell)
        if self.certain and _GROUPED_NUMBER[self.decimal].fullmatch(text):
            text = re.sub(rf"[^0-9+\-{self.decimal}]", "", text)  # drop the separators
        if not _PLAIN_NUMBER[self.decimal].fullmatch(text):
            return None
        return float(text.replace(",", ".").lower().replace("d", "e"))


def detect_notation(cells: Iterable[tuple[int, str]], delimiter: str) -> Notation:
    """Return a table's notation, judged from pairs of a line number and a cell.

    The first cell that allows only one decimal mark, such as "0,5", decides. If none does, raise
    ContentError for a cell such as "1,234", which allows both, and otherwise assume a point.

    "1.234" allows both too, but is refused only if the table's `delimiter` is a semicolon. Locales
    with decimal commas use that delimiter, and there the cell may mean 1234.
    """
    first_ambiguous = None
    for line, cell in cells:
        if "." not in cell and "," not in cell:
            continue
        marks = _possible_decimal_marks(cell)
        if len(marks) == 1:
            return Notation(marks, certain=True)
        if marks and ("," in cell or delimiter == ";"):
            first_ambiguous = first_ambiguous or (line, cell)
    if first_ambiguous:
        raise ContentError(
            f"line {first_ambiguous[0]}: {first_ambiguous[1]!r} may have a decimal mark or a "
            f"thousands separator; give the decimal mark with {option('decimal')}"
        )
    return Notation()


def _plain_typography(cell: str) -> str:
    """Return the stripped cell, with typographic minus signs, spaces and apostrophes as ASCII."""
    return (cell if cell.isascii() else cell.translate(_TYPOGRAPHY_TO_ASCII)).strip()


def _possible_decimal_marks(cell: str) -> str:
    """Return the decimal marks with which the cell is a number: ".", ",", both or neither."""
    text = _plain_typography(cell)
    return "".join(
        mark
        for mark in ".,"
        if _PLAIN_NUMBER[mark].fullmatch(text) or _GROUPED_NUMBER[mark].fullmatch(text)
    )


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number with either decimal mark."""
    # The first test is only a short cut for the commonest case.
    return bool(_PLAIN_NUMBER["."].fullmatch(cell) or _possible_decimal_marks(cell))


def is_digits(cell: str) -> bool:
    """Tell whether a cell is 1 to 18 digits without a sign, as row numbers and sizes are."""
    return cell.isascii() and cell.isdigit() and len(cell) < 19  # 18 digits always fit in int64


def counts_up(cells: Sequence[str]) -> bool:
    """Tell whether cells are whole numbers that rise by one, such as "7", "8", "9"."""
    return all(map(is_digits, cells)) and all(int(b) - int(a) == 1 for a, b in pairwise(cells))


def is_missing(cell: str) -> bool:
    """Tell whether a cell stands for an absent or non-finite value: "", "NA", "-inf" or "#N/A"."""
    spelling = cell.strip().lower().lstrip("+-")
    return spelling in _MISSING_SPELLINGS or bool(SPREADSHEET_ERROR.fullmatch(cell))


def is_word(cell: str) -> bool:
    """Tell whether a cell is text: neither a number nor a missing value."""
    return not is_number(cell) and not is_missing(cell)


def is_whole(cell: str) -> bool:
    """Tell whether a cell is an integer of the kind that may be an id, such as "42" or "-7".

    Unlike `is_digits`, this allows a minus sign and values beyond 64 bits. Neither accepts "2.0".
    """
    # The round limit on the length keeps int() safe, which refuses thousands of digits.
    return cell.isascii() and cell.removeprefix("-").isdigit() and len(cell) < 100


def is_fraction(cell: str) -> bool:
    """Tell whether a cell is a number whose value is not an integer: "0.5" or "1e-3", not "2.0".

    Only a point counts as the decimal mark, so "0,5" is not a fraction here.
    """
    value = Notation().parse(cell)
    return value is not None and not value.is_integer()


def holds_numbers(cell: str) -> bool:
    """Tell whether a cell of text seems meant as numeric data, as "5%" or "0.1 0.2" does.

    Such cells are never converted. Their column counts as text, and would be left out of the
    vectors, so `hashing.io.tables.roles` uses this test to refuse the table rather than lose data.
    """
    text = _plain_typography(cell)[:2000]  # the start of a long cell is evidence enough
    if is_fraction(text.strip("[]{}()")):
        return True  # such as "0.3]", the end of a list that had no quotes around it
    if re.fullmatch(r"[0-9]+([.][0-9]+){2,}", text):
        return False  # a date or a version, such as "31.12.2024" or "1.2.3"
    return bool(
        _DECORATED_NUMBER.fullmatch(text)
        or _SEVERAL_NUMBERS.fullmatch(text)
        or _LIST_FRAGMENT.match(text)
    )


# Vectors as base64. Nothing in the text says what type its bytes have, so the functions below
# decode them as several types and see which gives plausible values. The thresholds are rules of
# thumb.

_BASE64 = re.compile(r"[A-Za-z0-9+/]+={0,2}")
# The characters of a cell that are inspected. They decode to 768 float32 values, an ample sample.
_BASE64_SAMPLE_CHARACTERS = 4096
# Shorter strings are not suspected of being vectors, since many words are valid base64.
_MIN_PACKED_BYTES = 15
_SERIALISED_ARRAY = re.compile(rb"(?i)numpy|torch|data\.pkl")  # in .npy files and pickles
# The share of values that must have a plausible magnitude. It is below 1 because some models have
# dimensions that are all but zero.
_MIN_PLAUSIBLE_SHARE = 0.9


def is_base64(cell: str) -> bool:
    """Tell whether a cell looks like padded base64, judged from its length and its start."""
    return len(cell) % 4 == 0 and bool(_BASE64.fullmatch(cell, 0, _BASE64_SAMPLE_CHARACTERS))


def _parse_base64(cell: str) -> np.ndarray:
    """Return the float32 vector in a base64 cell, or raise ValueError if it holds none."""
    try:
        return np.frombuffer(b64decode(cell, validate=True), "<f4")
    except ValueError:
        raise ValueError("the text is not base64 of float32 values") from None


def _decode_sample(cells: Sequence[str], dtype: str) -> np.ndarray:
    """Decode the start of each base64 cell as `dtype`, and return all the values in one array."""
    item_size = np.dtype(dtype).itemsize
    parts = [b64decode(cell[:_BASE64_SAMPLE_CHARACTERS]) for cell in cells]
    whole_items = b"".join(part[: len(part) // item_size * item_size] for part in parts)
    return np.frombuffer(whole_items, dtype)


def _are_plausible_floats(values: np.ndarray, min_share: float = _MIN_PLAUSIBLE_SHARE) -> bool:
    """Tell whether at least `min_share` of the non-zero values have an embedding's magnitude.

    The bytes of hashes, images and other types decode to floats with exponents all over the range.
    """
    with np.errstate(invalid="ignore"):
        magnitudes = np.abs(values[values != 0].astype(float))
    return len(magnitudes) > 0 and ((magnitudes > 1e-9) & (magnitudes < 1e4)).mean() >= min_share


def float32_lengths(cells: Sequence[str]) -> list[int]:
    """Return the length of the vector in each base64 cell. Other cells are passed over.

    The list is empty unless most cells are base64, and their bytes are clearly float32.
    """
    packed = list(filter(is_base64, cells))
    if 2 * len(packed) <= len(cells):
        return []
    byte_counts = [len(cell.rstrip("=")) * 3 // 4 for cell in packed]
    values = _decode_sample(packed, "<f4")

    # Two 16-bit floats pass for one float32. But then the low 16 bits make a plausible float too,
    # whereas in a real float32 they are the noisy end of the mantissa.
    low_halves = (values.view("<u4") << 16).view(np.float32)
    # About 17% of random bit patterns are plausible. In 16-bit data that passes for float32, the
    # low halves do about as well as the high ones, 90% or more. 0.7 is a rule of thumb in between.
    are_16_bit = _are_plausible_floats(low_halves, min_share=0.7)
    # A float64 with few significant bits, such as 0.5 or 3.0, has zeros as its low four bytes. It
    # reads as two float32: a zero, which the test of magnitudes ignores, and a plausible value.
    doubles = _decode_sample(packed, "<f8")
    are_64_bit = _are_plausible_floats(doubles) and not doubles.view("<u4")[::2].any()

    are_float32 = (
        _are_plausible_floats(values) and byte_counts[0] % 4 == 0 and not (are_16_bit or are_64_bit)
    )
    return [n_bytes // 4 for n_bytes in byte_counts] if are_float32 else []


def may_pack_vectors(cells: Sequence[str], has_vector_name: bool) -> bool:
    """Tell whether cells may be base64 of vectors in any form, even one that cannot be read.

    The evidence is plausible floats of any width, or a serialised array. In a column with a name
    such as "embedding" (`has_vector_name`), equal lengths suffice, unless the cells are hex.
    """
    if not all(is_base64(cell) and len(cell) * 3 // 4 >= _MIN_PACKED_BYTES for cell in cells):
        return False
    are_uniform = len(set(map(len, cells))) == 1 and not re.fullmatch("[0-9a-fA-F]+", cells[0])
    if has_vector_name and are_uniform:
        return True
    if _SERIALISED_ARRAY.search(b64decode(cells[0][:_BASE64_SAMPLE_CHARACTERS])):
        return True
    if any(_are_plausible_floats(_decode_sample(cells, dtype)) for dtype in ("<f4", "<f8", ">f4")):
        return True
    # Most pairs of bytes make a plausible float16, so demand many values, and all of them small.
    float16_values = _decode_sample(cells, "<f2")
    return len(float16_values) >= 64 and bool((np.abs(float16_values) < 1e3).all())


# Vectors as lists.

# A list up to its first number: "[0", "{-.5", "array([[1" or "[np.float32(0".
LIST_OPENING = re.compile(
    r"(?:(?:array|tensor)\()?[\[{(][\s\[{]*(?:(?:np|numpy)\.\w+\()?[+-]?(?:\.?[0-9]|nan|inf)"
)

_NUMPY_SCALAR_TYPE = re.compile(r"(?:np|numpy)\.\w+")  # as in "[np.float32(0.1), …]"
_NUMPY_SCALAR = re.compile(_NUMPY_SCALAR_TYPE.pattern + r"\(([^()]*)\)")  # captures the number
_INNERMOST_LIST = re.compile(r"[\[{(][^][{}()]*[]})]")
_BRACKETS_TO_SPACES = str.maketrans("[]{}()", "      ")
_ONLY_NUMBERS = re.compile(r"(?:[\s0-9,.eE+-]|nan|inf)*")  # "0.1, -2e3, nan"
# `is_list` inspects only this much of a cell, to stay quick on long vectors. A round figure.
_LIST_SAMPLE_CHARACTERS = 400


def _without_array_type(cell: str) -> str:
    """Return the list inside "array(…)" or "tensor(…)", which may end with a dtype, or the cell."""
    return cell[cell.find("[") : cell.rfind("]") + 1] if cell[0] in "at" else cell


def _list_body(cell: str) -> str:
    """Return the text of a list without its brackets and type names.

    Inner brackets go too, so that a batch of one vector, "[[0.1, 0.2]]", is read as that vector.
    Any other nested list is flattened as well.
    """
    cell = _without_array_type(cell)
    if "p" in cell:  # as in "np." or "numpy."; this spares most cells the regular expression
        cell = _NUMPY_SCALAR_TYPE.sub("", cell)
    return cell.translate(_BRACKETS_TO_SPACES)


def _list_items(cell: str) -> list[str]:
    """Split a list into the text of its numbers: at commas if it has any, else at whitespace."""
    text = _list_body(cell)
    return text.strip().removesuffix(",").split(",") if "," in text else text.split()


def is_list(cell: str) -> bool:
    """Tell whether a cell looks like a closed list of two numbers or more, such as "[0.1, 0.2]".

    A long cell is judged by its opening, its last character and at most its first items. So True is
    no promise that the cell can be read: `_parse_list` checks every item, and refuses a bad one.
    """
    if not (cell.endswith(("]", "}", ")")) and LIST_OPENING.match(cell)):
        return False
    head = cell
    if len(cell) >= _LIST_SAMPLE_CHARACTERS:
        # Drop the item that the cut may have split, and close the list again.
        start = cell[:_LIST_SAMPLE_CHARACTERS]
        head = start.rpartition("," if "," in start else " ")[0] + "]"
    if not _ONLY_NUMBERS.fullmatch(_list_body(head)):
        return False
    return len(cell) > _LIST_SAMPLE_CHARACTERS or len(_list_items(cell)) > 1


def list_lengths(cells: Sequence[str]) -> list[int]:
    """Return the length of each list among the cells.

    The result is empty unless at least half of the cells that are not missing are lists.
    """
    # Missing values have short spellings, so there is no need to scan a long list whole.
    filled = [cell.strip() for cell in cells if not is_missing(cell[:20])]
    lengths = [len(_list_items(cell)) for cell in filled if is_list(cell)]
    return lengths if 2 * len(lengths) >= len(filled) else []


def _is_ragged(cell: str, n_numbers: int) -> bool:
    """Tell whether the innermost lists of a cell do not share its `n_numbers` numbers equally."""
    innermost = _INNERMOST_LIST.findall(_NUMPY_SCALAR.sub(r"\1", _without_array_type(cell)))
    return any(len(_list_items(inner)) * len(innermost) != n_numbers for inner in innermost)


def _parse_list(cell: str) -> np.ndarray:
    """Return a list's numbers as float64, or raise ValueError if it is damaged or ragged."""
    if "..." in cell or "…" in cell:
        raise ValueError(
            'the list was shortened with "..." when it was printed, so its values are lost; save '
            "it again from .tolist(), or as Parquet"
        )
    openings = [cell.count(bracket) for bracket in "[{("]
    is_closed = openings == [cell.count(bracket) for bracket in "]})"]
    numbers = None
    if is_closed and LIST_OPENING.match(cell) and cell.endswith(("]", "}", ")")):
        with suppress(ValueError):
            numbers = np.array(_list_items(cell), np.float64)
    if numbers is None:
        raise ValueError(f"{shown_cell(cell)} is not a list of numbers")
    if sum(openings) > 1 and _is_ragged(cell, len(numbers)):
        raise ValueError(f"{shown_cell(cell)} holds lists of different lengths")
    return numbers


class ListReader:
    """A converter from a column with one vector in each cell to float64 matrices, block by block.

    A cell is a Python list or text. The text is base64 if `is_packed`, and otherwise a list such
    as "[0.1, 0.2]". `column` is how error messages refer to the column. The reader counts rows
    across blocks, and demands that every vector be as long as the first.
    """

    def __init__(self, column: str, is_packed: bool = False) -> None:
        self._column = column
        self._width = 0  # until the first vector is read
        self._n_rows = 0
        self._parse_text = _parse_base64 if is_packed else _parse_list

    def read(self, values: Iterable[object], lines: Iterable[int] | None = None) -> np.ndarray:
        """Return the next cells as an (n, d) array. `lines` are their line numbers, for errors."""
        rows = []
        line_numbers = iter(lines or ())
        for value in values:
            line = next(line_numbers, None)
            try:
                rows.append(self._vector(value))
            except ValueError as error:
                place = f"row {self._n_rows}" + (f" (line {line})" if line else "")
                raise ContentError(f"{place}, {self._column}: {error}") from None
            self._n_rows += 1
        return np.array(rows, np.float64)

    def _vector(self, value: object) -> np.ndarray:
        """Return one cell's vector, or raise ValueError with what is wrong with it."""
        if value is None or (isinstance(value, str) and is_missing(value[:20])):
            raise ValueError("the vector is missing")
        vector = self._parse_text(value.strip()) if isinstance(value, str) else np.array(value)
        if vector.dtype.kind not in "biuf" or vector.ndim != 1:
            raise ValueError(f"{shown_cell(str(value))} is not a list of numbers")
        if not np.isfinite(vector).all():
            raise ValueError(f"value {np.isfinite(vector).argmin()} is not a finite number")
        self._width = self._width or len(vector)
        if len(vector) != self._width or not len(vector):
            raise ValueError(f"the list has {len(vector)} values, but row 0 has {self._width}")
        return vector
