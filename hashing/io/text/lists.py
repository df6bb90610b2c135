"""Reading text files that have one id or label for each vector.

The first part reads plain lists: one value a line, or one column of a .csv or .tsv file. The second
part parses lines of labels as image-retrieval data sets write them, after an optional path:

    cats/17.jpg 3          one class
    cats/17.jpg 0 1 0      a *mark* for each class, 1 if the row belongs to it

`hashing.io.companions` builds `read_ids` and `read_labels` from these functions. A `Source` is the
input file, a `Line` is a pair of a line's number and its text, and a `Record` is a line split into
cells. `decode_legacy_bytes` and `decode_legacy_values` read bytes that are not UTF-8 as
Windows-1252.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice

import numpy as np

from hashing.io.errors import ContentError, NoRowsError, listing, option
from hashing.io.formats import Source
from hashing.io.tables.table import text_array
from hashing.io.text.cells import Notation, is_number
from hashing.io.text.decoding import (
    Line,
    decode_legacy_bytes,
    decode_legacy_values,
    open_lines,
    shown_cell,
)
from hashing.io.text.records import Dialect, Record, declared_delimiter

_DELIMITERS_BY_EXTENSION = {".csv": ",;", ".tsv": "\t"}  # the candidates for each
# The number of values decoded at a time. A round figure that bounds the memory for a long list.
_BLOCK_VALUES = 2**17

_MIN_MARKS = 2  # on a line; a single 0 or 1 is an ordinary class label
# The number of lines that show whether a file holds marks. A round figure that outvotes titles.
_SAMPLE_LINES = 200

_TOKEN = re.compile(r"""[^\s,;|"\[\]]+""")  # `a.jpg,"[0, 1]"` has the tokens a.jpg, 0 and 1
# Any spelling of 0, 1 and -1, such as "1.000e+00" from numpy.savetxt, or "True".
_MARK = re.compile(r"\+?0(\.0*)?(e\+?0+)?|[+-]?1(\.0*)?(e\+?0+)?|true|false", re.IGNORECASE)
_BOOLEAN_MARKS = {"true": "1", "false": "0"}
# Splits "cats/17.jpg 0 1 0" after the file's extension, into "cats/17.jpg" and "0 1 0".
_PATH_AND_REST = re.compile(r""""?(.*?\.[A-Za-z][A-Za-z0-9]{1,3})"?[\s,;|]+(.*?)[\s,;|]*""")


def read_list(
    source: Source, key: str | None, encoding: str | None, is_header: Callable[[str], bool]
) -> Iterator[str]:
    """Yield the values of a list: its non-blank lines, or one column of a .csv or .tsv file.

    The column is the one named `key`, else the one whose first cell `is_header` accepts, else the
    only one. A header that chose the column is not yielded. Plain lines are streamed, whereas a
    .csv or .tsv file is held in memory.
    """
    with open_lines(source, encoding) as numbered_lines:
        declared, numbered_lines = _without_sep_line(numbered_lines)
        if candidates := _DELIMITERS_BY_EXTENSION.get(source.extension):
            lines = list(numbered_lines)
            # Take the candidate that occurs most often in the first line.
            delimiter = declared or (max(candidates, key=lines[0][1].count) if lines else ",")
            rows = _split_rows(source, lines, delimiter)
            values = iter(_one_column(rows, key, is_header) if rows else [])
        elif key is not None:
            raise ContentError(
                f"only .csv and .tsv lists have columns, so leave out {option('key')}"
            )
        else:
            values = (text.strip(" \t\r\n") for _, text in numbered_lines if text.strip())
        block = list(islice(values, _BLOCK_VALUES))
        if not block:
            raise NoRowsError("the file has no values")
        while block:
            yield from decode_legacy_values(source, block)
            block = list(islice(values, _BLOCK_VALUES))


def read_lines(source: Source, encoding: str | None) -> list[str]:
    """Return the stripped lines of a file, except any "sep=" line and lines of only delimiters."""
    with open_lines(source, encoding) as numbered_lines:
        lines = (
            decode_legacy_bytes(text).strip() for _, text in _without_sep_line(numbered_lines)[1]
        )
        return [line for line in lines if line.strip(",;|")]


def _without_sep_line(lines: Iterator[Line]) -> tuple[str | None, Iterator[Line]]:
    """Return the delimiter that a first line such as "sep=;" declares, and the other lines.

    If there is no such line, return None and all the lines.
    """
    first = list(islice(lines, 1))
    declared = declared_delimiter(first[0][1]) if first else None
    return declared, lines if declared else chain(first, lines)


def _split_rows(source: Source, lines: list[Line], delimiter: str) -> list[Record]:
    """Split lines into cells, and refuse a row of empty cells, such as ",,", above the last row.

    Skipping it would pair the later values with the wrong vectors. Blank lines are skipped.
    """
    # A .tsv of one column is how vocabularies are saved, and they have quotes among their words.
    # There an open quote must not join the next lines to its cell.
    multiline = delimiter != "\t" or any("\t" in text for _, text in lines[:1])
    empty_lines: list[int] = []
    rows = list(Dialect(delimiter, multiline=multiline).records(lines, empty_lines.append))
    if empty_lines and rows and empty_lines[0] < rows[-1].line:
        raise ContentError(f"line {empty_lines[0]}: the cell is empty")
    for line, cells, _ in rows:
        if len(cells) == 1 and "\n" in cells[0]:
            source.warn(f"the quote on line {line} makes one value of several lines")
            break
    return rows


def _one_column(rows: list[Record], key: str | None, is_header: Callable[[str], bool]) -> list[str]:
    """Return the cells of the column that `read_list` describes, without any header."""
    names = [decode_legacy_bytes(cell) for cell in rows[0].cells]
    candidates = [i for i, name in enumerate(names) if name and is_header(name)]
    if key is not None:
        candidates = [i for i, name in enumerate(names) if name == key]
    elif len(names) == 2 and not names[0]:
        candidates = [1]  # a pandas Series with its index, under a header such as ",0"
    if len(candidates) != 1 and (key is not None or len(names) > 1):
        raise ContentError(f"choose one column with {option('key')}: {listing(names)}")
    position = candidates[0] if candidates else 0
    for line, cells, _ in rows:
        if len(cells) != len(names):
            raise ContentError(
                f"line {line} has {len(cells)} cells where {len(names)} were expected"
            )
        if not cells[position]:
            raise ContentError(f"line {line}, column {position}: the cell is empty")
    n_header_rows = 1 if candidates else 0
    return [row.cells[position] for row in rows[n_header_rows:]]


def typed_labels(values: list[str]) -> np.ndarray:
    """Return labels as int64 or float64 if all are numbers, and otherwise as text.

    As a number, "3" matches "3.0" in another text file and the 3 of a binary file. Labels stay text
    if the conversion would merge two classes, such as "1.1" and "1.10". Text has dtype str, or
    object if a few labels are far longer than the rest.
    """
    if all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", value) for value in values):  # these fit in int64
        return np.array([int(value) for value in values], dtype=np.int64)
    spellings = set(values)
    parsed = {value: Notation().parse(value) for value in spellings}
    distinct = set(parsed.values())
    if None in distinct or len(distinct) < len(spellings):
        return text_array(values)
    numbers = np.array([parsed[value] for value in values], dtype=np.float64)
    are_exact_integers = np.all(np.abs(numbers) < 2**53) and np.all(numbers == np.rint(numbers))
    return numbers.astype(np.int64) if are_exact_integers else numbers


def read_marks(lines: Sequence[str]) -> np.ndarray | None:
    """Return the marks of lines such as "cats/17.jpg 0 1 0", or None if most lines have none.

    The result is a uint8 array of 0 and 1, of shape (n, n_classes). A file's marks are 0 and 1, or
    -1 and 1, and a row's name may come before or after them. Titles and a header are skipped.
    Only the last `_SAMPLE_LINES` lines, the least likely to be titles, decide if there are marks.
    """
    sample = [_TOKEN.findall(line) for line in lines[-_SAMPLE_LINES:]]
    for step in (1, -1):  # reversing the tokens handles a name that comes last
        n_with_marks = sum(_count_trailing_marks(row[::step]) >= _MIN_MARKS for row in sample)
        if 2 * n_with_marks > len(sample):
            rows = [_TOKEN.findall(line)[::step] for line in lines]
            marks = _parse_trailing_marks(lines, rows)
            return None if marks is None else marks[:, ::step]
    return None


def _count_trailing_marks(tokens: list[str]) -> int:
    """Return how many tokens at the end of a line are marks."""
    for count, token in enumerate(reversed(tokens)):
        if token not in ("0", "1") and not _MARK.fullmatch(token):
            return count
    return len(tokens)


def _parse_trailing_marks(lines: Sequence[str], rows: list[list[str]]) -> np.ndarray | None:
    """Return the marks that end the lines, or None if they are only part of the names of classes.

    `rows` holds the tokens of each line. Raise ContentError if the number of marks varies.
    """
    counts = [_count_trailing_marks(row) for row in rows]

    def is_data(i: int, line: str) -> bool:
        """Tell whether line `i` is a row, even a damaged one, rather than a title or header."""
        # pandas writes the header ",0,1" for two classes, with an empty name for the index.
        is_pandas_header = i == 0 and line.startswith(",")
        if counts[i] >= _MIN_MARKS and not is_pandas_header:
            return True
        return bool(_PATH_AND_REST.fullmatch(line)) and any(map(_MARK.fullmatch, rows[i]))

    start = next(i for i, line in enumerate(lines) if is_data(i, line) or i == len(lines) - 1)
    lines, rows, counts = lines[start:], rows[start:], counts[start:]
    n_marks = Counter(counts).most_common(1)[0][0]
    usual_n_tokens = Counter(map(len, rows)).most_common(1)[0][0]

    names = [" ".join(row[: len(row) - n_marks]) for row in rows]
    # The names of rows should differ. Repeats are allowed only if the first lines start with paths.
    names_repeat = usual_n_tokens > n_marks and 2 * len(set(names)) <= len(names)
    if names_repeat and not all(map(_PATH_AND_REST.fullmatch, lines[:20])):
        return None  # classes such as "version 1 0", where "version" is not the name of a row
    for line, row, count in zip(lines, rows, counts, strict=True):
        # A row whose name is the number 0 or 1 seems to have one mark more.
        is_named_0_or_1 = count == len(row) == usual_n_tokens == n_marks + 1
        if count != n_marks and not is_named_0_or_1:
            raise ContentError(
                f"most lines have {n_marks} marks of 0 and 1, but {shown_cell(line)} has {count}"
            )

    cells = [
        _BOOLEAN_MARKS.get(token.lower(), token)
        for row in rows
        for token in row[len(row) - n_marks :]
    ]
    marks = np.array(cells, np.float32).reshape(len(rows), n_marks)
    if (marks == -1).any() and (marks == 0).any():
        raise ContentError("the marks must be all 0 or 1, or all -1 or 1, but have both 0 and -1")
    return (marks == 1).astype(np.uint8)


def without_paths(lines: list[str]) -> list[str]:
    """Return the labels of lines such as "cats/17.jpg 3", skipping any lines above the first path.

    Return `lines` itself unless most of them start with a distinct path, which here means any text
    that ends in a file extension.
    """
    matches = [_PATH_AND_REST.fullmatch(line) for line in lines]
    start = next((i for i, match in enumerate(matches) if match), 0)
    paths = {match[1] for match in matches if match}
    if 2 * len(paths) <= len(lines) or len(lines) < 2:
        return lines  # a class may be called "node.js error", but then it repeats
    labels = []
    for line, match in zip(lines[start:], matches[start:], strict=True):
        if not match or not match[2]:
            raise ContentError(f"most lines are a path and a label, but not {shown_cell(line)}")
        tokens = _TOKEN.findall(match[2])
        if len(tokens) > 1 and all(map(is_number, tokens)):
            raise ContentError(
                f"{shown_cell(line)} has several numbers after its path; give one class, or a 0 "
                "or 1 for each class"
            )
        labels.append(match[2].strip('"'))
    return labels
