"""Where a table starts, what its header is and which columns are numeric, from its first rows."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import zip_longest

from hashing.io.errors import ContentError, NoRowsError, option
from hashing.io.tables.fields import SAMPLE_ROWS, Field
from hashing.io.tables.roles import is_id_name, is_label_name
from hashing.io.text.decoding import readable
from hashing.io.text.list_cells import OPENING, is_list
from hashing.io.text.numbers import (
    counts_up,
    is_digits,
    is_fraction,
    is_missing,
    is_number,
    is_word,
)
from hashing.io.text.records import WHITESPACE, Record


@dataclass(frozen=True)
class Layout:
    """The structure of a table."""

    rows: list[Record]
    """The sampled rows of data, without comments."""
    numeric: list[bool]
    """Whether each column holds numbers."""
    names: list[str] | None = None
    header_line: int = 0
    """The line of the header. Comments after it may be rows whose id starts with "#"."""
    declared_rows: int | None = None
    """The count in a word2vec header."""

    def fields(self) -> list[Field]:
        """Return each column with its sampled cells."""
        columns = list(zip_longest(*(row.cells for row in self.rows), fillvalue=""))
        columns += [()] * (len(self.numeric) - len(columns))
        return [
            Field(
                self.names[i] if self.names else None,
                numeric,
                columns[i],
                is_index=i == 0 and self.declared_rows is not None,
            )
            for i, numeric in enumerate(self.numeric)
        ]


def detect_layout(sample: list[Record], delimiter: str, header: bool | None) -> Layout:
    """Find the layout, refusing where a row could be either the header or data."""
    records = [record for record in sample if not record.commented]
    if not any(map(_has_number, records)):
        # Either every id starts with a comment mark, or there is nothing to read.
        records = [r for r in sample if not r.commented or _is_marked_row(r, delimiter)]
    if not any(map(_has_number, records)):
        has_digits = any(re.search(r"\b[0-9]", cell) for r in sample for cell in r.cells)
        if len(sample) <= 1 and not has_digits:
            raise NoRowsError("found no rows of numbers")
        advice = f"; if there are some, pass {option('delimiter')} or {option('skip_rows')}"
        raise ContentError(
            "found no rows of numbers" + advice * (has_digits or len(sample) >= SAMPLE_ROWS)
        )
    if layout := _layout_of_lists(records, header):
        return layout
    if delimiter == WHITESPACE and header is not False and (layout := _word2vec(records)):
        return layout
    numeric = _numeric_columns(records[1:] if header and records[1:] else records)
    if header is False:
        return Layout(records, numeric)

    start = _first_data_row(records, numeric, delimiter)
    above = records[:start]
    names_row = _names_row(above, records[start:], numeric, delimiter)
    if names_row is None and (header or _is_numbered_header(records[start:], numeric)):
        names_row, start = records[start], start + 1
    if start == len(records):
        raise NoRowsError("there is a header but no rows")
    rows = records[start:]
    if names_row is None:
        names_row = _commented_header(sample, rows, len(numeric), delimiter)
    if names_row is None:
        return Layout(rows, numeric, header_line=above[-1].line if above else 0)

    names = [readable(cell).strip() for cell in names_row.cells]
    if len(names) == len(numeric) - 1:
        names.insert(0, "")  # R gives its column of row names no header.
    named_width = max(len(numeric), len(_trimmed(names)))
    numeric = _numeric_columns(rows, named_width)
    names = (names + [""] * named_width)[:named_width]
    return Layout(rows, numeric, names, names_row.line)


def is_value(cell: str) -> bool:
    """Tell whether a cell is a number or a list of them."""
    return is_number(cell) or is_list(cell)


def _layout_of_lists(records: list[Record], header: bool | None) -> Layout | None:
    """For a table with a vector in one cell, where that cell tells the header from a row."""
    with_lists = [record for record in records if any(map(is_list, record.cells))]
    if 2 * len(with_lists) < len(records) - 1 or not with_lists:
        return None
    width = len(with_lists[0].cells)
    position = next(i for i, cell in enumerate(with_lists[0].cells) if is_list(cell))
    first, *later = (record for record in records if width - 1 <= len(record.cells) <= width)
    while later and len(_trimmed(first.cells)) == 1 and _has_only_names(later[0]):
        first = later.pop(0)  # that was a title
    cell = first.cells[position - width]
    is_name = not OPENING.match(cell) and (not is_missing(cell) or position == 0)
    numeric = _numeric_columns(with_lists, width)
    if not (is_name if header is None else header):
        return Layout([r for r in records if r.line >= first.line], numeric)
    names = [""] * (width - len(first.cells)) + [readable(cell).strip() for cell in first.cells]
    rows = [record for record in records if record.line > first.line]
    if not rows:
        raise NoRowsError("there is a header but no rows")
    return Layout(rows, numeric, names, first.line)


def _has_only_names(record: Record) -> bool:
    cells = _trimmed(record.cells)
    return len(cells) > 1 and any(map(is_id_name, cells)) and not any(map(OPENING.match, cells))


def _has_number(record: Record) -> bool:
    return any(map(is_value, record.cells))


def _is_marked_row(record: Record, delimiter: str) -> bool:
    first, *rest = record.cells
    if delimiter != WHITESPACE and is_word(first.lstrip("#%/ ")) and any(map(is_value, rest)):
        return True
    return len(first) > 1 and not set(first) & set(" .")


def _trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1].strip():
        end -= 1
    return cells[:end]


def _word2vec(records: list[Record]) -> Layout | None:
    sizes, rows = records[0].cells, records[1:]
    if len(sizes) != 2 or not all(map(is_digits, sizes)) or not rows:
        return None
    count, dimension = map(int, sizes)
    first = rows[0].cells
    if len(first) != dimension + 1 or (dimension < 2 and not is_word(first[0])):
        return None
    return Layout(rows, [False] + [True] * dimension, None, records[0].line, count)


def _numeric_columns(records: list[Record], width: int | None = None) -> list[bool]:
    """Go by majority, so that one bad cell is reported and does not hide its column."""
    rows = [record.cells for record in records if _has_number(record)]
    if width is None:
        # Two rows can tie, and then the first is the one to compare with, unless it is a title.
        counts = Counter(len(cells) for cells in sorted(rows, key=_is_title))
        usual = max(counts, key=counts.__getitem__, default=0)
        rows = [cells for cells in rows if len(cells) == usual]
        width = max((len(_trimmed(cells)) for cells in rows), default=0)
    numeric = []
    for position in range(width):
        cells = [row[position] for row in rows if position < len(row)]
        numbers = sum(map(is_number, cells))
        words = sum(map(is_word, cells)) if numbers < len(cells) else 0
        padded = position == 0 and any(map(_has_leading_zero, cells))
        numeric.append(
            not padded and (numbers >= words if position else numbers > words or not words)
        )
    return numeric


def _has_leading_zero(cell: str) -> bool:
    return len(cell) > 1 and cell[0] == "0" and cell.isdigit()


def _is_title(cells: list[str]) -> bool:
    words = sum(map(is_word, cells))
    return words > 0 and words >= sum(map(is_number, cells))


def _first_data_row(records: list[Record], numeric: list[bool], delimiter: str) -> int:
    """Skip only what cannot be data: a damaged first row must be reported, not dropped."""
    for index, record in enumerate(records):
        cells = _trimmed(record.cells)
        values = [c for i, c in enumerate(cells) if i >= len(numeric) or numeric[i]]
        if not values:
            if len(record.cells) >= len(numeric) and len(cells) > 1:
                return index
            continue
        if not any(map(is_word, values)):
            # "Year,2024" above the header is a title, though alone it could be a short row.
            if len(cells) < len(numeric) and is_word(cells[0]) and _header_follows(records, index):
                continue
            return index
        if not any(map(is_number, values)):
            continue
        prose = delimiter == WHITESPACE and _is_title(values) and is_word(cells[0])
        if not prose and (len(cells) == len(numeric) or not _is_title(values)):
            return index
    return next(index for index, record in enumerate(records) if _has_number(record))


def _header_follows(records: list[Record], index: int) -> bool:
    width = len(_trimmed(records[index].cells))
    wider = (record for record in records[index + 1 :] if len(_trimmed(record.cells)) > width)
    return not _has_number(next(wider, records[index]))


def _names_row(
    above: list[Record], rows: list[Record], numeric: list[bool], delimiter: str
) -> Record | None:
    """Pick the header among the rows above the data."""
    width = len(numeric)
    first_cells = [row.cells[0] for row in rows]
    has_row_names = not numeric[0] or (len(rows) > 1 and counts_up(first_cells))
    fitting = [
        record
        for record in above
        if len(_trimmed(record.cells)) == width
        or width < len(_trimmed(record.cells)) <= len(rows[0].cells)
        or (len(record.cells) == width - 1 and has_row_names and record is above[-1])
    ]
    if fitting:
        # Of names followed by units, the names matter.
        return next(
            (r for r in fitting if any(map(is_id_name, filter(None, r.cells)))), fitting[-1]
        )
    if above and delimiter != WHITESPACE:
        line, cells = above[-1].line, _trimmed(above[-1].cells)
        if len(cells) > 1 and len(above[-1].cells) == width and all(cells[1:]):
            return above[-1]
        if len(cells) > 1 and not any(" " in cell or is_number(cell) for cell in cells):
            raise ContentError(
                f"the header on line {line} has {len(cells)} names, but the rows have {width} "
                f"cells; if it is a title, pass {option('skip_rows', line)}"
            )
    return None


def _is_numbered_header(rows: list[Record], numeric: list[bool]) -> bool:
    """Recognise a header that counts, such as the 0,1,2,… that pandas gives to unnamed columns."""
    cells = _trimmed(rows[0].cells)
    numbers = [cell for cell in cells if is_number(cell)]
    others = [cell for cell in cells if not is_number(cell)]
    if not numbers or not counts_up(numbers) or len(rows) == 1:
        return False
    from_zero, several = numbers[0] == "0", len(numbers) > 1
    if len(cells) == len(numeric) - 1 and not others and several:
        return from_zero and counts_up([row.cells[0] for row in rows[1:]])
    if len(cells) != len(numeric):
        return False
    if cells[0] == "" or any(is_id_name(cell) or is_label_name(cell) for cell in others if cell):
        return from_zero or (several and cells[0] != "")
    if any(map(is_missing, others)):
        return False
    columns = [position for position, cell in enumerate(cells) if is_number(cell)]
    below = (row.cells[i] for row in rows[1:] for i in columns if i < len(row.cells))
    unlike_the_rest = not any(cell.lstrip("-").isdigit() for cell in below)
    if unlike_the_rest and from_zero and len(numbers) > 2:
        return True
    if (from_zero and several) or (unlike_the_rest and (len(rows) > 3 or len(numbers) > 3)):
        raise ContentError(
            f"line {rows[0].line} counts {', '.join(numbers[:3])}…, so it may be a header of "
            f"column numbers or a vector; say whether it is a header with {option('header')}"
        )
    return False


def _commented_header(
    sample: list[Record], rows: list[Record], width: int, delimiter: str
) -> Record | None:
    """Take names from the comment just above the data, where numpy.savetxt puts them."""
    above = (record for record in sample if record.line < rows[0].line)
    comments = [r for r in above if len(r.cells) != width or not _has_number(r)]
    if not comments or not comments[-1].commented:
        return None
    first, *rest = _trimmed(comments[-1].cells)
    first = first.lstrip("#%/ ")
    names = [first, *rest] if first or delimiter != WHITESPACE else rest
    if len(names) != width or any(map(is_number, names)):
        return None
    for position, name in enumerate(names):
        # A remark can have as many words as there are columns, and "index" among them.
        cells = [row.cells[position] for row in rows if position < len(row.cells)]
        if (is_id_name(name) or is_label_name(name)) and any(map(is_fraction, cells)):
            return None
    return Record(comments[-1].line, names, True)
