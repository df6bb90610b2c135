"""Reading a table of vectors from a text file such as CSV, GloVe or the output of numpy.savetxt.

Real files have more in them than rows of numbers:

    Measurements of May      a title
    id,x0,x1                 the header
    a,0.1,0.2                a row of data
    # sensor replaced        a comment
    #12,0.3,0.4              a row whose id starts with a comment mark

A *record* is any such line, split into cells. A *word* is a cell that is neither a number nor a
missing value. The rule throughout is that a line that could be data is never dropped in silence: it
is read, refused, or named in a warning. A line of only words between the header and the data is
taken for units, and gets that warning if it has an id. A table may also hold each vector in one
cell, as a *list* such as "[0.1, 0.2]". `Field.lists` then has the lengths of the sampled lists.

This module does not choose the columns. `hashing.io.tables.roles` does so from `fields`, and passes
back `Roles`: `features` lists the columns that make up a vector, and `id` is the column of ids or
None. Both are *positions*, numbers of columns from 0. `is_id_name` and `is_label_name` recognise
headers such as "id" or "", and "label". `counts_up` recognises cells such as "7", "8", "9".

`TextRecords` is the entry point. It takes a sample of the first lines, from which `detect_layout`
finds where the data starts, what the header is and which columns are numeric. The functions after
those of the layout then check and parse all the rows, a block at a time.
"""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice, zip_longest
from operator import itemgetter

import numpy as np

from hashing.io.errors import ContentError, NoRowsError, listing, option
from hashing.io.formats import Source
from hashing.io.tables.roles import Roles, is_id_name, is_label_name
from hashing.io.tables.table import SAMPLE_ROWS, Field, column_place
from hashing.io.text.cells import (
    LIST_OPENING,
    ListReader,
    Notation,
    counts_up,
    detect_notation,
    is_digits,
    is_fraction,
    is_list,
    is_missing,
    is_number,
    is_word,
)
from hashing.io.text.decoding import (
    MAX_SKIPPED_LINES,
    Line,
    TextOptions,
    decode_legacy_bytes,
    decode_legacy_values,
    shown_cell,
)
from hashing.io.text.records import (
    COMMENT_MARKS,
    MAX_COLUMNS,
    WHITESPACE,
    Record,
    declared_delimiter,
    detect_dialect,
)

# The sample ends early at this size, a round figure that bounds its memory if lines are very long.
_MAX_SAMPLE_CHARACTERS = 1 << 25
# A file's only line is a header if it counts from 0 over this many columns. This round figure is
# beyond the vectors that people type as examples, and below the width of any embedding.
_MIN_LONE_HEADER = 16
# The number of values parsed at a time. A round figure: enough to spread the cost of a call to
# NumPy, while the cells, each a Python string, take only a few megabytes.
_BLOCK_CELLS = 1 << 16


class TextRecords:
    """A text table whose numbers are read as float64. It implements `tables.roles.Records`.

    The constructor reads only a sample of `lines`, to describe the columns in `fields`.
    """

    def __init__(self, source: Source, lines: Iterator[Line], options: TextOptions) -> None:
        lines = islice(lines, options.skip_rows, None)
        sample, declared = take_sample(lines)
        dialect = detect_dialect(sample, options.delimiter or declared)
        self._source = source
        self._decimal = options.decimal
        self._delimiter = dialect.delimiter
        self._empty_lines: list[int] = []  # the line numbers of rows such as ",,,"
        records = dialect.records(chain(sample, lines), self._empty_lines.append)
        sampled_records = []
        for record in records:
            if len(record.cells) > MAX_COLUMNS:
                raise ContentError(f"line {record.line} has over {MAX_COLUMNS:,} columns")
            sampled_records.append(record)
            if record.line >= sample[-1][0]:  # the number of the last sampled line
                break
        self._records = chain(sampled_records, records)  # all the records; readable only once
        self._layout = detect_layout(sampled_records, dialect.delimiter, options.header)
        self.fields: Sequence[Field] = self._layout.fields()

    def blocks(self, roles: Roles) -> Iterator[tuple[np.ndarray, list[str] | None]]:
        """Yield the vectors and ids of each block of rows, then check the table as a whole.

        So an error, such as that for a last row of totals, may come after all the blocks.
        """
        layout = self._layout
        skipped_lines = list[int]()
        rows = _data_rows(self._records, layout, roles, self._delimiter, skipped_lines)
        parse, list_length = self._block_parser(roles)
        n_rows = 0
        column_sums = np.zeros(1)  # broadcasts to the width of the first block
        rows_per_block = 1 + _BLOCK_CELLS // (list_length + len(self.fields))
        while block := list(islice(rows, rows_per_block)):
            vectors = parse(block)
            last_row = block[-1]
            n_rows += len(block)
            with np.errstate(all="ignore"):
                column_sums = column_sums + vectors.sum(axis=0)
            ids = None if roles.id is None else [row.cells[roles.id] for row in block]
            yield vectors, ids and decode_legacy_values(self._source, ids)
        if n_rows == 0:
            raise ContentError("found no rows of numbers")
        if n_rows > 2:  # a total needs at least two rows above it
            _refuse_totals(last_row, vectors[-1], column_sums)
        if layout.declared_rows not in (None, n_rows):
            raise ContentError(
                f"line {layout.header_line} promises {layout.declared_rows} vectors, "
                f"but there are {n_rows}"
            )
        gaps = [line for line in self._empty_lines if layout.header_line < line < last_row.line]
        _warn_of_skipped(self._source, gaps, "where every cell is empty")
        _warn_of_skipped(
            self._source, skipped_lines, "as a comment or title, though it may be a row"
        )

    def _block_parser(self, roles: Roles) -> tuple[Callable[[list[Record]], np.ndarray], int]:
        """Return a function from a block of rows to their vectors, and the longest list.

        The length is 0 if the features are separate columns rather than one column of lists.
        """
        list_columns = {i: lists for i in roles.features if (lists := self.fields[i].lists)}
        if not list_columns:
            return partial(_parse_block, self._layout, roles, self._notation(roles)), 0
        if len(roles.features) > 1:
            raise ContentError(
                f"a column of lists is the whole vector, so name it alone in {option('columns')}"
            )
        [(position, lists)] = list_columns.items()
        reader = ListReader(column_place(position, self.fields[position].name))

        def parse_lists(block: list[Record]) -> np.ndarray:
            return reader.read([row.cells[position] for row in block], [row.line for row in block])

        return parse_lists, max(lists.lengths)

    def _notation(self, roles: Roles) -> Notation:
        """Return the notation with the user's decimal mark, else that of the sampled features."""
        if self._decimal:
            return Notation(self._decimal, certain=True)
        cells = (
            (row.line, row.cells[i])
            for row in self._layout.rows
            for i in roles.features
            if i < len(row.cells)
        )
        return detect_notation(cells, self._delimiter)


def take_sample(lines: Iterator[Line]) -> tuple[list[Line], str | None]:
    """Consume and return the first lines, with the delimiter of Excel's "sep=" line or None.

    The sample has `SAMPLE_ROWS` rows, besides blank lines and comments, unless that is too large.
    It omits the "sep=" line. To read the whole file, chain the sample with the rest of `lines`.
    """
    sample: list[Line] = []
    delimiter = None
    n_rows = 0
    n_characters = 0
    in_list = False
    for number, text in lines:
        if not sample and (declared := declared_delimiter(text)):
            delimiter = declared
            continue
        sample.append((number, text))
        # Only a mark that stands alone makes a comment here. "#1" may be an id, and a file of such
        # rows must not be sampled whole.
        is_row = bool(text.strip()) and text.split(None, 1)[0] not in COMMENT_MARKS
        # NumPy prints a list over many lines, which count as one row. An odd number of quotes opens
        # or closes such a cell, and it is a list if a bracket follows the last quote.
        if text.count('"') % 2:
            in_list = not in_list and bool(LIST_OPENING.match(text, text.rfind('"') + 1))
        n_rows += is_row and not in_list
        n_characters += len(text)
        is_too_long = n_characters > _MAX_SAMPLE_CHARACTERS and n_rows > 2
        if n_rows == SAMPLE_ROWS or len(sample) == MAX_SKIPPED_LINES or is_too_long:
            break
    return sample, delimiter


@dataclass(frozen=True)
class Layout:
    """The structure of a text table, as its first records show it."""

    rows: list[Record]
    """The sampled rows of data, without comments."""
    numeric: list[bool]
    """Whether each column holds numbers. The length of the list is the table's width."""
    names: list[str] | None = None
    """The name of each column, or None if there is no header."""
    header_line: int = 0
    """The line of the header or last title, or 0. Nothing up to this line is read as a row."""
    declared_rows: int | None = None
    """The number of rows that a word2vec header promises."""

    def fields(self) -> list[Field]:
        """Return a description of each column, with its sampled cells."""
        columns = list(zip_longest(*(row.cells for row in self.rows), fillvalue=""))
        columns += [()] * (len(self.numeric) - len(columns))
        return [
            Field(
                self.names[i] if self.names else None,
                numeric,
                columns[i],
                is_index=i == 0 and self.declared_rows is not None,  # the words of word2vec
            )
            for i, numeric in enumerate(self.numeric)
        ]


def detect_layout(sample: list[Record], delimiter: str, header: bool | None) -> Layout:
    """Return the layout of a table, judged from its first records.

    `header` says whether there is a header, or is None to detect it. Raise ContentError if there
    are no numbers, or if a row could be either the header or data.
    """
    records = [record for record in sample if not record.commented]
    if not any(map(_has_number, records)):
        # Either every id starts with a comment mark, or there is nothing to read.
        records = [r for r in sample if not r.commented or _starts_with_marked_id(r, delimiter)]
    if not any(map(_has_number, records)):
        has_digits = any(re.search(r"\b[0-9]", cell) for r in sample for cell in r.cells)
        if len(sample) <= 1 and not has_digits:
            raise NoRowsError("found no rows of numbers")
        advice = ""
        if has_digits or len(sample) >= SAMPLE_ROWS:
            advice = f"; if there are some, pass {option('delimiter')} or {option('skip_rows')}"
        raise ContentError("found no rows of numbers" + advice)

    if layout := _layout_of_lists(records, header):
        return layout
    if delimiter == WHITESPACE and header is not False and (layout := _word2vec_layout(records)):
        return layout
    numeric = _numeric_columns(records[1:] if header and records[1:] else records)
    if header is False:
        return Layout(records, numeric)

    # The header is a row of words above the data, a first row of numbers, or a comment.
    start = _first_data_row(records, numeric, delimiter)
    above = records[:start]
    header_row = _pick_header(above, records[start:], numeric, delimiter)
    if header_row is None and (header or _is_numbered_header(records[start:], numeric)):
        header_row = records[start]
        start += 1
    if start == len(records):
        raise NoRowsError("there is a header but no rows")
    rows = records[start:]
    if header_row is None:
        header_row = _commented_header(sample, rows, len(numeric), delimiter)
    if header_row is None:
        return Layout(rows, numeric, header_line=above[-1].line if above else 0)

    names = [decode_legacy_bytes(cell).strip() for cell in header_row.cells]
    if len(names) == len(numeric) - 1:
        names.insert(0, "")  # R gives its column of row names no header.
    # The header may name last columns that are empty in all the sampled rows.
    width = max(len(numeric), len(_trimmed(names)))
    numeric = _numeric_columns(rows, width)
    names = (names + [""] * width)[:width]
    return Layout(rows, numeric, names, header_row.line)


def _is_value(cell: str) -> bool:
    """Tell whether a cell is a number or a list of numbers."""
    return is_number(cell) or is_list(cell)


def _has_number(record: Record) -> bool:
    """Tell whether any cell of a record is a number or a list of numbers."""
    return any(map(_is_value, record.cells))


def _trimmed(cells: list[str]) -> list[str]:
    """Return the cells without the empty ones at the end, which spreadsheets add as padding."""
    end = len(cells)
    while end and not cells[end - 1].strip():
        end -= 1
    return cells[:end]


def _starts_with_marked_id(record: Record, delimiter: str) -> bool:
    """Tell whether a record that looks like a comment starts with an id such as "#12" or "#tag".

    In a delimited table the id may have spaces too, if numbers follow it: "# Usage,0.1,0.2".
    """
    first, *rest = record.cells
    if delimiter != WHITESPACE and is_word(first.lstrip("#%/ ")) and any(map(_is_value, rest)):
        return True
    # "#" and "# note" start comments, and "#0.5" starts a row that was commented out.
    return len(first) > 1 and not set(first) & set(" .")


def _layout_of_lists(records: list[Record], header: bool | None) -> Layout | None:
    """Return the layout of a table with a vector in one cell of each row, or None for other tables.

    The column of lists tells the header from a row: the header has a name there, such as
    "embedding", where a row has "[0.1, 0.2]".
    """
    with_lists = [record for record in records if any(map(is_list, record.cells))]
    # Half of the records, a header aside, must have a list.
    if 2 * len(with_lists) < len(records) - 1 or not with_lists:
        return None
    width = len(with_lists[0].cells)
    list_column = next(i for i, cell in enumerate(with_lists[0].cells) if is_list(cell))
    # R leaves the name of a first column of row names out of the header. So allow one cell fewer,
    # unless that column has the lists, and index from the end.
    min_width = width - 1 if list_column > 0 else width
    first, *later = (record for record in records if min_width <= len(record.cells) <= width)
    while later and len(_trimmed(first.cells)) == 1 and _is_header_with_id(later[0]):
        first = later.pop(0)  # the record before it was a title
    cell = first.cells[list_column - width]
    # An empty cell is a missing vector, except in the first column, whose header may be empty.
    is_name = not LIST_OPENING.match(cell) and (not is_missing(cell) or list_column == 0)
    numeric = _numeric_columns(with_lists, width)
    has_header = is_name if header is None else header
    if not has_header:
        return Layout([record for record in records if record.line >= first.line], numeric)
    names = [""] * (width - len(first.cells)) + [
        decode_legacy_bytes(cell).strip() for cell in first.cells
    ]
    rows = [record for record in records if record.line > first.line]
    if not rows:
        raise NoRowsError("there is a header but no rows")
    return Layout(rows, numeric, names, first.line)


def _is_header_with_id(record: Record) -> bool:
    """Tell whether a record is like "id,embedding": several cells, a name for ids, and no list."""
    cells = _trimmed(record.cells)
    return (
        len(cells) > 1 and any(map(is_id_name, cells)) and not any(map(LIST_OPENING.match, cells))
    )


def _word2vec_layout(records: list[Record]) -> Layout | None:
    """Return the layout of word2vec's text format, or None for other tables.

    Its first line gives the count and the dimension, as in "1000 2". Rows follow: "the 0.1 0.2".
    """
    sizes = records[0].cells
    rows = records[1:]
    if len(sizes) != 2 or not all(map(is_digits, sizes)) or not rows:
        return None
    count, dimension = map(int, sizes)
    first = rows[0].cells
    # "5 1" above "7 3" is just a table of two columns.
    if len(first) != dimension + 1 or (dimension < 2 and not is_word(first[0])):
        return None
    numeric = [False] + [True] * dimension  # the word, then its vector
    return Layout(rows, numeric, header_line=records[0].line, declared_rows=count)


def _numeric_columns(records: list[Record], width: int | None = None) -> list[bool]:
    """Return whether each column holds numbers. `width` defaults to that of most rows.

    The majority of its cells decides, so that one bad cell is reported and does not hide a column.
    """
    rows = [record.cells for record in records if _has_number(record)]
    if width is None:
        # If widths tie, that of the earliest row wins, so titles are sorted to the end.
        width_counts = Counter(len(cells) for cells in sorted(rows, key=_is_title))
        usual_width = max(width_counts, key=width_counts.__getitem__, default=0)
        rows = [cells for cells in rows if len(cells) == usual_width]
        width = max((len(_trimmed(cells)) for cells in rows), default=0)
    numeric = []
    for position in range(width):
        cells = [row[position] for row in rows if position < len(row)]
        n_numbers = sum(map(is_number, cells))
        n_words = sum(map(is_word, cells)) if n_numbers < len(cells) else 0
        if position > 0:
            numeric.append(n_numbers >= n_words)
        else:
            # The first column often holds ids, so a tie or a cell such as "007" makes it text.
            is_zero_padded = any(map(_has_leading_zero, cells))
            numeric.append(not is_zero_padded and (n_numbers > n_words or not n_words))
    return numeric


def _has_leading_zero(cell: str) -> bool:
    """Tell whether a cell is digits padded with zeros, such as "007"."""
    return len(cell) > 1 and cell[0] == "0" and cell.isdigit()


def _is_title(cells: list[str]) -> bool:
    """Tell whether cells look like a title: they have words, and at least as many as numbers."""
    n_words = sum(map(is_word, cells))
    return n_words > 0 and n_words >= sum(map(is_number, cells))


def _first_data_row(records: list[Record], numeric: list[bool], delimiter: str) -> int:
    """Return the index of the first record that may be a row of data.

    Only what cannot be data is skipped: a damaged first row must be reported, not dropped.
    """
    for index, record in enumerate(records):
        cells = _trimmed(record.cells)
        # These are the cells that would be numbers in a row of data.
        values = [cell for i, cell in enumerate(cells) if i >= len(numeric) or numeric[i]]
        if not values:
            if len(record.cells) >= len(numeric) and len(cells) > 1:
                return index  # a row with its text but without its numbers: "a,cat,,"
            continue
        if not any(map(is_word, values)):
            # "Year,2024" above the header is a title, though alone it could be a short row.
            if len(cells) < len(numeric) and is_word(cells[0]) and _header_follows(records, index):
                continue
            return index
        if not any(map(is_number, values)):
            continue  # a header or a title
        # Words and numbers are mixed, as in the title "Run 3 of May" or the damaged row "1,x,3".
        is_prose = delimiter == WHITESPACE and _is_title(values) and is_word(cells[0])
        if not is_prose and (len(cells) == len(numeric) or not _is_title(values)):
            return index
    # Every record looked like a title. The caller has made sure that one of them has a number.
    return next(index for index, record in enumerate(records) if _has_number(record))


def _header_follows(records: list[Record], index: int) -> bool:
    """Tell whether the next record that is wider than `records[index]` has no numbers.

    Such a record is a header, which shows that the short one above it is a title. If no later
    record is wider, the answer is whether `records[index]` itself has no numbers.
    """
    width = len(_trimmed(records[index].cells))
    wider = (record for record in records[index + 1 :] if len(_trimmed(record.cells)) > width)
    return not _has_number(next(wider, records[index]))


def _pick_header(
    above: list[Record], rows: list[Record], numeric: list[bool], delimiter: str
) -> Record | None:
    """Return the header among the records `above` the data `rows`, or None if all are titles.

    Raise ContentError if the last of them looks like a header, but has the wrong number of names.
    """
    width = len(numeric)
    first_cells = [row.cells[0] for row in rows]
    has_row_names = not numeric[0] or (len(rows) > 1 and counts_up(first_cells))
    # A header names every column, or also some empty ones after them, or all but R's row names.
    fitting = [
        record
        for record in above
        if len(_trimmed(record.cells)) == width
        or width < len(_trimmed(record.cells)) <= len(rows[0].cells)
        or (len(record.cells) == width - 1 and has_row_names and record is above[-1])
    ]
    if fitting:
        # A row of units may follow the names, so prefer a record with a name such as "id".
        with_id_name = (r for r in fitting if any(map(is_id_name, filter(None, r.cells))))
        return next(with_id_name, fitting[-1])
    if above and delimiter != WHITESPACE:
        line = above[-1].line
        cells = _trimmed(above[-1].cells)
        if len(cells) > 1 and len(above[-1].cells) == width and all(cells[1:]):
            return above[-1]  # the last columns have no names: "id,x,,"
        if len(cells) > 1 and not any(" " in cell or is_number(cell) for cell in cells):
            raise ContentError(
                f"the header on line {line} has {len(cells)} names, but the rows have {width} "
                f"cells; if it is a title, pass {option('skip_rows', line)}"
            )
    return None


def _is_numbered_header(rows: list[Record], numeric: list[bool]) -> bool:
    """Tell whether the first row is a header that counts, such as pandas' "0,1,2".

    Raise ContentError if it could as well be a vector.
    """
    cells = _trimmed(rows[0].cells)
    numbers = [cell for cell in cells if is_number(cell)]
    others = [cell for cell in cells if not is_number(cell)]
    if not numbers or not counts_up(numbers):
        return False
    starts_at_zero = numbers[0] == "0"
    has_several = len(numbers) > 1
    if len(rows) == 1:  # it may be all that pandas wrote of an empty table
        names_ids = any(not cell or is_id_name(cell) for cell in others)
        return starts_at_zero and has_several and (names_ids or len(numbers) >= _MIN_LONE_HEADER)
    if len(cells) == len(numeric) - 1 and not others and has_several:
        # "0 1 2" above rows that start with their row number, which has no name.
        return starts_at_zero and counts_up([row.cells[0] for row in rows[1:]])
    if len(cells) != len(numeric):
        return False
    if cells[0] == "" or any(is_id_name(cell) or is_label_name(cell) for cell in others if cell):
        # ",0,1" and "id,2019,2020" are headers, but ",1,2" may be a row whose id is missing.
        return starts_at_zero or (has_several and cells[0] != "")
    if any(map(is_missing, others)):  # rows have missing cells, and headers do not
        return False

    # Only the contrast with the rows below can tell: integers stand out above fractions. The counts
    # are rules of thumb for how much of such evidence is too much for chance.
    columns = [position for position, cell in enumerate(cells) if is_number(cell)]
    below = (row.cells[i] for row in rows[1:] for i in columns if i < len(row.cells))
    stands_out = not any(cell.lstrip("-").isdigit() for cell in below)
    if stands_out and starts_at_zero and len(numbers) > 2:
        return True
    if (starts_at_zero and has_several) or (stands_out and (len(rows) > 3 or len(numbers) > 3)):
        raise ContentError(
            f"line {rows[0].line} counts {', '.join(numbers[:3])}…, so it may be a header of "
            f"column numbers or a vector; say whether it is a header with {option('header')}"
        )
    return False


def _commented_header(
    sample: list[Record], rows: list[Record], width: int, delimiter: str
) -> Record | None:
    """Return the names in a comment just above the data, or None if there is no such comment.

    numpy.savetxt writes its header in this way: "# id,x,y".
    """
    above = (record for record in sample if record.line < rows[0].line)
    non_rows = [record for record in above if len(record.cells) != width or not _has_number(record)]
    if not non_rows or not non_rows[-1].commented:
        return None
    first, *rest = _trimmed(non_rows[-1].cells)
    first = first.lstrip("#%/ ")
    # In "# x y", the comment mark was split off as a cell.
    names = [first, *rest] if first or delimiter != WHITESPACE else rest
    if len(names) != width or any(map(is_number, names)):
        return None
    for position, name in enumerate(names):
        # A sentence can have as many words as there are columns, and "index" among them. Fractions
        # below such a word show that it is not their name.
        cells = [row.cells[position] for row in rows if position < len(row.cells)]
        if (is_id_name(name) or is_label_name(name)) and any(map(is_fraction, cells)):
            return None
    return Record(non_rows[-1].line, names, commented=True)


def _data_rows(
    records: Iterable[Record],
    layout: Layout,
    roles: Roles,
    delimiter: str,
    skipped_lines: list[int],
) -> Iterator[Record]:
    """Yield the records that are rows of data, and raise ContentError at one of the wrong width.

    The numbers of lines that are skipped although they look like rows are added to `skipped_lines`.
    Raise a ContentError for a ragged row, or for a gap of `MAX_SKIPPED_LINES` lines without rows,
    which keeps a damaged or endless file from being read for ever.
    """
    width = len(layout.numeric)
    last_line = layout.header_line
    for record in records:
        line, cells, commented = record
        if line <= layout.header_line:
            continue
        if line - last_line > MAX_SKIPPED_LINES:
            raise ContentError(
                f"over {MAX_SKIPPED_LINES:,} lines after line {last_line} are no rows"
            )
        if commented:
            if not _is_data_despite_comment_mark(cells, layout, roles):
                if _comment_may_be_row(cells, width, roles):
                    skipped_lines.append(line)
                continue
        elif line < layout.rows[0].line:  # between the header and the data, as a row of units is
            if len(cells) == width:
                has_id = roles.id is not None and not is_missing(cells[roles.id])
                if has_id or all(is_missing(cells[i]) for i in roles.features):
                    skipped_lines.append(line)
            continue
        last_line = line
        if len(cells) == width or (len(cells) > width and not "".join(cells[width:]).strip()):
            yield record
            continue
        # An id with spaces, as in "New York 0.1 0.2", was split into several cells.
        n_extra = len(cells) - width
        id_parts = cells[: n_extra + 1]
        ids_may_be_split = delimiter == WHITESPACE and not layout.numeric[0]
        if n_extra > 0 and ids_may_be_split and is_word(id_parts[-1]):
            yield Record(line, [" ".join(id_parts), *cells[n_extra + 1 :]], commented)
            continue
        raise ContentError(
            f"line {line} has {len(cells)} cells where {width} were expected; "
            "the rows are ragged, or the file is truncated"
        )


def _is_data_despite_comment_mark(cells: list[str], layout: Layout, roles: Roles) -> bool:
    """Tell whether a line that starts with a comment mark is a row of data.

    In GloVe "#" and "%" are words, an id can be "#12", and a column of text can hold "# Usage".
    """
    width = len(layout.numeric)
    # The mark is in the first cell. If that column is a feature, the cell is no number.
    if 0 in roles.features or len(cells) < width or any(cells[width:]):
        return False
    if layout.numeric[0] and re.match(r"(#|%|//)( |$)", cells[0]):
        return False  # a row that was commented out: "# 7,0.1,0.2"
    return 2 * sum(_is_value(cells[i]) for i in roles.features) >= len(roles.features)


def _comment_may_be_row(cells: list[str], width: int, roles: Roles) -> bool:
    """Tell whether a comment ends in as many numbers as a row has, and so deserves a warning."""
    if len(cells) < width:
        return False
    last_cells = [cell.lstrip("#%/ ") for cell in cells[len(cells) - width :]]
    is_prose = len(cells) > width and len(roles.features) == 1  # such as "# saved in 2024"
    return not is_prose and all(_is_value(last_cells[i]) for i in roles.features)


def _refuse_totals(last_row: Record, last_vector: np.ndarray, column_sums: np.ndarray) -> None:
    """Raise ContentError if the last row is called "Total" or the like, and sums the other rows.

    `column_sums` includes the last row. The tolerance of 0.1% allows for rounded cells.
    """
    is_called_total = re.match(r"(grand )?(total|sum|gesamt)", last_row.cells[0].lower())
    if is_called_total and np.allclose(column_sums - last_vector, last_vector, rtol=1e-3, atol=0):
        raise ContentError(f"line {last_row.line} holds the totals of the columns; delete it")


def _warn_of_skipped(source: Source, lines: list[int], reason: str) -> None:
    """Warn that `lines` were skipped, if there are any, since that renumbers the later rows."""
    if lines:
        which = f"line {lines[0]}" if len(lines) == 1 else f"lines {listing(lines, 5)}"
        source.warn(f"skipped {which}, {reason}; the rows after that move up")


def _parse_block(
    layout: Layout, roles: Roles, notation: Notation, block: list[Record]
) -> np.ndarray:
    """Return the features of a block of rows as a float64 matrix.

    The features are joined into lines again for NumPy's fast parser. If that meets anything
    unusual, the block is parsed cell by cell, which reads more spellings and can name a bad cell.
    """
    pick_features = itemgetter(*roles.features)
    if len(roles.features) == 1:
        # NumPy would skip an empty line, whereas a word makes it fail.
        lines = [pick_features(row.cells) or "empty" for row in block]
    else:
        lines = [";".join(pick_features(row.cells)) for row in block]
    if notation.decimal == ",":
        # A point is not a decimal mark here, so spoil it rather than let NumPy read it as one.
        lines = [line.replace(".", "?").replace(",", ".") for line in lines]
    try:
        values = np.loadtxt(lines, delimiter=";", comments=None, ndmin=2)
        if values.shape == (len(block), len(roles.features)) and np.isfinite(values).all():
            return values
    except ValueError:
        pass
    return np.array(
        [[_parse_cell(row, i, layout, notation) for i in roles.features] for row in block]
    )


def _parse_cell(row: Record, position: int, layout: Layout, notation: Notation) -> float:
    """Return the finite number in one cell, or raise ContentError with its place and a remedy."""
    cell = row.cells[position]
    value = notation.parse(cell)
    if value is not None and math.isfinite(value):
        return value
    if not cell.strip():
        problem = "the cell is empty"
    elif value is not None or is_missing(cell):
        problem = f"{shown_cell(cell)} is not a finite number"
    elif is_number(cell):
        problem = (
            f"{shown_cell(cell)} is not a number with the decimal mark {notation.decimal!r}; "
            f"give the mark with {option('decimal')}"
        )
    else:
        problem = f"{shown_cell(cell)} is not a number"
        if position == 0:
            problem += f"; if the column holds ids, pass {option('id_column', 0)}"
    if row.line == layout.rows[0].line and not layout.names:
        problem += f"; if the line is a header, say so with {option('header')}"
    place = column_place(position, layout.names[position] if layout.names else None)
    raise ContentError(f"line {row.line}, {place}: {problem}")
