"""Splitting the lines of a text table into cells, and detecting the delimiter.

A *record* is a line split into cells, or several lines if a quoted cell spans them. It may be a
title, a header, a comment or a row of data: `hashing.io.text.reader` decides which. A *dialect* is
the set of rules for the split, as in Python's csv module. A `Line` is a pair of a line's number,
counted from 1, and its text with the line end.
"""

import re
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from importlib.util import find_spec, module_from_spec
from itertools import islice
from types import ModuleType
from typing import NamedTuple

from hashing.io.errors import option
from hashing.io.text.cells import LIST_OPENING, SPREADSHEET_ERROR, is_number
from hashing.io.text.decoding import MAX_SKIPPED_LINES, Line

WHITESPACE = " "  # as a delimiter, it stands for any run of spaces and tabs
COMMENT_MARKS = ("#", "%", "//")

# A round figure (2**17) far above the width of embeddings. It bounds the work done per column.
MAX_COLUMNS = 131_072
# The limit on a quoted cell, which may hold a whole vector. It equals the limit on a line.
_MAX_CELL_CHARACTERS = 2**26
# How many lines, and cells in each, the candidate delimiters are tried on. Both are round figures:
# enough to outvote a title, and few enough to keep detection quick on wide tables.
_DETECTION_LINES = 40
_DETECTION_CELLS = 500

_DELIMITER_NAMES = {
    "tab": "\t",
    "\\t": "\t",
    "comma": ",",
    "semicolon": ";",
    "space": WHITESPACE,
    "whitespace": WHITESPACE,
}
# Only ASCII whitespace separates cells: in GloVe's word vectors, words have no-break spaces.
_BARE_TOKEN = re.compile(r"[^ \t\r\n]+")
# A quoted cell between whitespace, such as "New York". A doubled quote inside stands for one.
_QUOTED_TOKEN = re.compile(r'(?<![^ \t])"((?:[^"]|"")*)"(?![^ \t\r\n])')
_ANY_TOKEN = re.compile(f"{_QUOTED_TOKEN.pattern}|({_BARE_TOKEN.pattern})")
_TRAILING_COMMENT = re.compile(r"(?<=[0-9]) +# [^\t;,|]*$")  # the end of "1,2,3 # an outlier"
_NUMBER_START = re.compile(r"\b[0-9]")  # in "a,1", but not in "x1"
_BRACKETED_NUMBER = re.compile(r"[\[{(]\s*[+-]?\.?[0-9]")  # "[0" or "{ -.5"
_BRACKETED_CELL = re.compile(r"(?s)(array\(|tensor\()?[\[{(].*[\]})]")  # "[…]" or "array([…])"


def _private_csv_module() -> ModuleType:
    """Return a new instance of the C module behind `csv`, which allows long cells.

    The limit on a cell is a setting of the module, so raising that of `csv` would change the whole
    process. Each instance has its own.
    """
    spec = find_spec("_csv")
    assert spec is not None and spec.loader is not None  # it is part of every CPython
    module = module_from_spec(spec)
    spec.loader.exec_module(module)
    module.field_size_limit(_MAX_CELL_CHARACTERS)
    return module


_csv = _private_csv_module()


class Record(NamedTuple):
    """The cells of one line, or of several lines if a quoted cell spans them."""

    line: int
    """The number of the line on which the record starts."""
    cells: list[str]
    commented: bool
    """Whether it starts with a comment mark. It may still be data, with an id such as "#12"."""


class Dialect(NamedTuple):
    """The rules by which the lines of a file are split into cells."""

    delimiter: str
    quoted: bool = True
    """Whether double quotes group text into one cell. If not, they are ordinary characters."""
    trailing_comments: bool = False
    """Whether a comment may follow the last number of a row."""
    multiline: bool = True
    """Whether a quoted cell may hold line ends."""

    def records(
        self, lines: Iterable[Line], on_empty_row: Callable[[int], None] | None = None
    ) -> Iterator[Record]:
        """Yield the records of `lines`, skipping blank lines and rows of empty cells.

        `on_empty_row` is called with the line number of each row of empty cells, such as ",,,".
        """
        remaining = iter(lines)
        put_back: deque[Line] = deque()  # lines read ahead in a vain search for a closing quote
        while entry := (put_back.popleft() if put_back else next(remaining, None)):
            number, line = entry
            commented = _is_comment(line)
            has_quotes = self.quoted and '"' in line
            if self.trailing_comments and "#" in line and not (commented or has_quotes):
                line = _TRAILING_COMMENT.sub("", line)
            if self.delimiter == WHITESPACE:
                cells = _split_on_whitespace(line, has_quotes)
            elif has_quotes:
                later_lines = remaining if self.multiline and not commented else iter(())
                cells = self._split_quoted(line, later_lines, put_back)
            else:
                cells = self._split(line)
            if any(cells):
                yield Record(number, cells, commented)
            elif on_empty_row and (len(cells) > 1 or has_quotes):
                on_empty_row(number)

    def _split(self, line: str) -> list[str]:
        """Split a line at every delimiter, whatever its quotes, and strip the cells.

        Splitting stops at `MAX_COLUMNS` + 1 cells, which is enough to show that a line is too wide.
        """
        cells = line.rstrip("\r\n").split(self.delimiter, MAX_COLUMNS)
        # Most lines have no spaces, and are spared the cost of stripping each cell.
        return [cell.strip() for cell in cells] if " " in line or not line.isascii() else cells

    def _split_quoted(
        self, line: str, later_lines: Iterator[Line], put_back: deque[Line]
    ) -> list[str]:
        """Split a line that has quotes by the rules of CSV, reading on while a quote is open.

        Further lines come from `put_back`, then from `later_lines`. If the quote proves to be an
        ordinary character, they are returned to `put_back`, and the line is split on its own.
        """
        read_ahead: list[Line] = []

        def lines() -> Iterator[str]:
            """Yield the line, then as many more as the CSV reader asks for, up to a limit."""
            yield line
            while entry := (put_back.popleft() if put_back else next(later_lines, None)):
                read_ahead.append(entry)
                if len(read_ahead) > MAX_SKIPPED_LINES:
                    return
                yield entry[1]

        reader = _csv.reader(lines(), delimiter=self.delimiter, skipinitialspace=True, strict=True)
        with suppress(_csv.Error):
            cells = next(reader)
            if not read_ahead or not self._is_complete_row(line, len(cells)):
                return cells
        # The quote was part of a word, and must not swallow the rows after it.
        put_back.extendleft(reversed(read_ahead))
        return self._split(line)

    def _is_complete_row(self, line: str, width: int) -> bool:
        """Tell whether a line with an unclosed quote is a row of `width` cells by itself.

        For example, the line `"tis,0.1,0.2` is a word and two numbers, whereas `a,"[0.1 0.2` starts
        a list that continues on the next line.
        """
        cells = self._split(line)
        quote_column = max((i for i, cell in enumerate(cells) if cell.startswith('"')), default=0)
        if LIST_OPENING.match(cells[quote_column], pos=1):  # "[0" or the like, after the quote
            return False
        is_lone_quote = self.delimiter == "\t" and cells[quote_column] == '"'  # as in a vocabulary
        return len(cells) == width and (
            is_lone_quote or any(map(is_number, cells[quote_column + 1 :]))
        )


def _is_comment(line: str) -> bool:
    """Tell whether a line starts with a comment mark, other than that of a cell like "#DIV/0!"."""
    text = line.lstrip()
    return text.startswith(COMMENT_MARKS) and not SPREADSHEET_ERROR.match(text)


def _split_on_whitespace(line: str, has_quotes: bool) -> list[str]:
    """Split a line at runs of ASCII whitespace. With `has_quotes`, keep quoted cells whole."""
    if has_quotes:
        return [bare or quoted.replace('""', '"') for quoted, bare in _ANY_TOKEN.findall(line)]
    return line.split(None, MAX_COLUMNS) if line.isascii() else _BARE_TOKEN.findall(line)


def declared_delimiter(line: str) -> str | None:
    """Return the delimiter that a line such as Excel's "sep=;" names, or None for other lines."""
    match = re.fullmatch(r'(?i)"?sep=([^"\r\n])"?[\s,;]*', line)
    return match[1] if match else None


def detect_dialect(
    sample: list[Line], delimiter: str | None, is_value: Callable[[str], bool] = is_number
) -> Dialect:
    """Return the dialect of a file, judged from its first lines.

    `delimiter` is a character or a name such as "tab". If it is None, the delimiter is chosen that
    yields the most cells for which `is_value` is true.
    """
    lines = [(number, text) for number, text in sample if text.strip()]
    uncommented = [(number, text) for number, text in lines if not _is_comment(text)]
    # Ignore comments, unless they have all the numbers: then every id may start with "#".
    if any(_NUMBER_START.search(text) for _, text in uncommented):
        lines = uncommented
    if delimiter is None:
        # The last lines of the sample are the least likely to be titles.
        delimiter = _delimiter_between_lists(lines) or _best_delimiter(
            lines[-_DETECTION_LINES:], is_value
        )
    delimiter = _DELIMITER_NAMES.get(delimiter.lower(), delimiter)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise ValueError(f"{option('delimiter')} must be one character, 'tab' or 'whitespace'")
    if delimiter != WHITESPACE:
        return Dialect(delimiter, trailing_comments=True)
    # R quotes every name, so its first line has quotes, and pandas quotes the names with spaces.
    # Without either sign, a quote is taken as a letter, as in GloVe's files of word vectors.
    quoted_tokens = [_QUOTED_TOKEN.findall(text) for _, text in lines]
    quotes_hold_spaces = any(" " in token for row in quoted_tokens for token in row)
    uses_quotes = any(quoted_tokens[:1]) or quotes_hold_spaces
    return Dialect(delimiter, quoted=uses_quotes, trailing_comments=True)


def _delimiter_between_lists(lines: list[Line]) -> str | None:
    """Return the delimiter that leaves lists whole, or None if the table has no column of lists.

    In `a;[0.1, 0.2, 0.3]` that is the semicolon, although the comma would yield more numbers.
    """
    if not any(_BRACKETED_NUMBER.search(text) for _, text in lines[:_DETECTION_LINES]):
        return None
    for delimiter in "\t,;|":
        rows = list(islice(Dialect(delimiter).records(lines), _DETECTION_LINES))
        n_with_list = sum(any(map(_BRACKETED_CELL.fullmatch, row.cells)) for row in rows)
        if n_with_list and 2 * n_with_list >= len(rows) - 1:  # half of the rows, a header aside
            return delimiter
    return None


def _best_delimiter(lines: list[Line], is_value: Callable[[str], bool]) -> str:
    """Return the delimiter that yields the most values, or a comma if none yields any."""

    def score(delimiter: str) -> tuple[int, int]:
        """Return the number of values and, to break ties, minus the number of other cells."""
        dialect = Dialect(delimiter, trailing_comments=True)
        rows = [record.cells for record in dialect.records(lines)]
        widths = Counter(len(cells) for cells in rows if len(cells) > 1)
        if 2 * widths.total() < len(rows):
            return 0, 0  # most lines do not have this delimiter
        are_values = [is_value(cell) for cells in rows for cell in cells[:_DETECTION_CELLS]]
        return sum(are_values), sum(are_values) - len(are_values)

    scores = {delimiter: score(delimiter) for delimiter in "\t;|,"}
    # Spaces also occur inside the ids of a table with another delimiter, so whitespace competes
    # only with the comma, which may be a decimal mark.
    # The first item of a score is its number of values.
    if not any(scores[delimiter][0] for delimiter in "\t;|"):
        scores[WHITESPACE] = score(WHITESPACE)
    best = max(scores, key=scores.__getitem__)
    return best if scores[best][0] else ","
