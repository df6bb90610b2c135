"""Reading a table of vectors from text, a block of rows at a time."""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from operator import itemgetter

import numpy as np

from hashing.io.errors import ContentError, listing, option
from hashing.io.source import Source
from hashing.io.table import Columns, IdColumn, Roles, Table, assign_roles, text_array
from hashing.io.text.decoding import Line, open_lines, readable, readable_values
from hashing.io.text.layout import Layout, counts_up, detect_layout
from hashing.io.text.numbers import (
    Notation,
    detect_notation,
    holds_numbers,
    is_digits,
    is_missing,
    is_number,
    is_word,
)
from hashing.io.text.records import COMMENT_MARKS, WHITESPACE, Record, detect_dialect

ROWS_THAT_SHOW_A_COUNTER = 5

_ROWS_THAT_SHOW_IDS = 20
_SAMPLE_LINES = 200
_BLOCK_CELLS = 1 << 16


@dataclass(frozen=True)
class TextOptions:
    """What the caller says about a text file. None means: find out from the file."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip_rows: int = 0

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"{option('decimal')} must be '.' or ',', not {self.decimal!r}")
        if self.header is not None and not isinstance(self.header, bool):
            raise ValueError(f"{option('header')} must be True, False or None")
        if self.skip_rows < 0:
            raise ValueError(f"{option('skip_rows')} must not be negative")


def read_text(
    source: Source,
    options: TextOptions,
    columns: Columns | None,
    id_column: IdColumn,
    *,
    with_ids: bool,
    suspect_ids: bool = True,
) -> Table:
    """Read float64 vectors. With `suspect_ids`, ask about a first column that looks like ids."""
    with open_lines(source, options.encoding) as numbered:
        lines = islice(numbered, options.skip_rows, None)
        sample, declared_delimiter = _take_sample(lines)
        dialect = detect_dialect(sample, options.delimiter or declared_delimiter)
        records = dialect.records(chain(sample, lines))
        first_records = list(islice(records, max(1, len(sample))))
        layout = detect_layout(first_records, dialect.delimiter, options.header)
        roles = assign_roles(layout.names, layout.numeric, columns, id_column)
        if columns is None:
            _check_left_out(layout, roles)
            if suspect_ids and id_column is None and roles.id is None:
                _check_first_column(layout, roles)
        cells = (
            (row.line, row.cells[i])
            for row in layout.rows
            for i in roles.features
            if i < len(row.cells)
        )
        notation = (
            Notation(options.decimal, certain=True)
            if options.decimal
            else detect_notation(cells, dialect.delimiter)
        )
        rows = _data_rows(chain(first_records, records), layout, roles, dialect.delimiter)
        data = bytearray()
        ids: list[str] = []
        while block := list(islice(rows, 1 + _BLOCK_CELLS // len(layout.numeric))):
            last_row = block[-1]
            data += _parse_block(block, layout, roles, notation).tobytes()
            if with_ids and roles.id is not None:
                ids.extend(row.cells[roles.id] for row in block)
    if not data:
        raise ContentError("found no rows of numbers")
    vectors = np.frombuffer(data).reshape(-1, len(roles.features))
    _refuse_totals(last_row, vectors)
    if layout.declared_rows not in (None, len(vectors)):
        raise ContentError(
            f"line {layout.header_line} promises {layout.declared_rows} vectors, "
            f"but there are {len(vectors)}"
        )
    texts = text_array(readable_values(source, ids)) if any(ids) else None
    return Table(vectors, texts, roles.left_out)


def _take_sample(lines: Iterator[Line]) -> tuple[list[Line], str | None]:
    """Return the first lines, and the delimiter of Excel's "sep=" line if there is one."""
    sample: list[Line] = []
    delimiter, counted = None, 0
    for number, text in lines:
        if not sample and (declared := re.fullmatch(r'"?sep=([^"\r\n])"?\s*', text)):
            delimiter = declared[1]
            continue
        sample.append((number, text))
        # "#1" may be an id, so a file of nothing else must not be sampled whole.
        counted += bool(text.strip()) and text.split(None, 1)[0] not in COMMENT_MARKS
        if counted == _SAMPLE_LINES:
            break
    return sample, delimiter


def _check_left_out(layout: Layout, roles: Roles) -> None:
    """Refuse to drop a column of numbers only because of the way they are written."""
    for position, numeric in enumerate(layout.numeric):
        cells = [] if numeric else [cell for cell in layout.column(position) if is_word(cell)]
        named_id = position == roles.id and (layout.names or layout.declared_rows)
        if cells and not named_id and all(map(holds_numbers, cells)):
            raise ContentError(
                f"{_place(position, layout)} has cells such as {_shown(cells[0])}, "
                f"which are not plain numbers; save one plain number a cell, or pass "
                f"{option('columns')} or {option('delimiter')}"
            )
    if not roles.features:
        raise ContentError(
            f"none of the columns holds features: {listing(roles.left_out)}; "
            f"choose some with {option('columns')}"
        )


def _check_first_column(layout: Layout, roles: Roles) -> None:
    if roles.features[0] != 0 or len(roles.features) == 1:
        return
    if layout.names:
        stems = [re.sub(r"\d+", "", name) for name in layout.names[:2]]
        if stems[0] == stems[1] or len(stems[0]) == len(stems[1]) == 1:
            return  # x0, x1 or a, b: it is named like the next feature
    cells = layout.column(0)
    counter = len(cells) >= ROWS_THAT_SHOW_A_COUNTER and counts_up(cells)
    odd_one_out = (
        len(set(cells)) == len(cells) >= _ROWS_THAT_SHOW_IDS
        and all(map(is_digits, cells))
        and not any(
            all(c.lstrip("-").isdigit() for c in layout.column(i)) for i in roles.features[1:]
        )
    )
    if counter or odd_one_out:
        raise ContentError(
            f"the first column ({listing(cells[:3])}, …) may be row ids or a feature; pass "
            f"{option('id_column', 0)} for ids, or {option('id_column', 'none')} for a feature"
        )


def _refuse_totals(last_row: Record, vectors: np.ndarray) -> None:
    named = re.match(r"(grand )?(total|sum|gesamt)", last_row.cells[0].lower())
    if named and len(vectors) > 2 and np.allclose(vectors[:-1].sum(axis=0), vectors[-1], 1e-3, 0):
        raise ContentError(f"line {last_row.line} holds the totals of the columns; delete it")


def _data_rows(
    records: Iterable[Record], layout: Layout, roles: Roles, delimiter: str
) -> Iterator[Record]:
    width = len(layout.numeric)
    for record in records:
        line, cells, commented = record
        if line <= layout.header_line:
            continue
        if commented:
            # In GloVe "#" and "%" are words, and an id can be "#12".
            if layout.numeric[0] or not _is_row(cells, width, roles):
                continue
        elif line < layout.rows[0].line:
            continue
        if len(cells) == width or (len(cells) > width and not "".join(cells[width:]).strip()):
            yield record
            continue
        extra = len(cells) - width
        words = cells[: extra + 1]
        if extra > 0 and delimiter == WHITESPACE and not layout.numeric[0] and is_word(words[-1]):
            yield Record(line, [" ".join(words), *cells[extra + 1 :]], commented)
            continue
        raise ContentError(
            f"line {line} has {len(cells)} cells where {width} were expected; "
            "the rows are ragged, or the file is truncated"
        )


def _is_row(cells: list[str], width: int, roles: Roles) -> bool:
    return (
        len(cells) >= width
        and not any(cells[width:])
        and not re.match(r"(#|%|//) ", cells[0])
        and 2 * sum(is_number(cells[i]) for i in roles.features) >= len(roles.features)
    )


def _parse_block(
    block: list[Record], layout: Layout, roles: Roles, notation: Notation
) -> np.ndarray:
    """Let NumPy parse the block, and go cell by cell only if it finds anything unusual."""
    pick = itemgetter(*roles.features)
    if len(roles.features) == 1:
        lines = [pick(row.cells) or "empty" for row in block]
    else:
        lines = [";".join(pick(row.cells)) for row in block]
    if notation.decimal == ",":
        lines = [line.replace(".", "?").replace(",", ".") for line in lines]
    try:
        values = np.loadtxt(lines, delimiter=";", comments=None, ndmin=2)
        if values.shape == (len(block), len(roles.features)) and np.isfinite(values).all():
            return values
    except ValueError:
        pass
    return np.array([[_value(row, i, layout, notation) for i in roles.features] for row in block])


def _value(row: Record, position: int, layout: Layout, notation: Notation) -> float:
    cell = row.cells[position]
    value = notation.parse(cell)
    if value is not None and math.isfinite(value):
        return value
    if not cell.strip():
        problem = "the cell is empty"
    elif value is not None or is_missing(cell):
        problem = f"{_shown(cell)} is not a finite number"
    elif is_number(cell):
        problem = (
            f"{_shown(cell)} is not a number with the decimal mark {notation.decimal!r}; "
            f"give the mark with {option('decimal')}"
        )
    else:
        problem = f"{_shown(cell)} is not a number"
        if position == 0:
            problem += f"; if the column holds ids, pass {option('id_column', 0)}"
    if row.line == layout.rows[0].line and not layout.names:
        problem += f"; if the line is a header, say so with {option('header')}"
    raise ContentError(f"line {row.line}, {_place(position, layout)}: {problem}")


def _place(position: int, layout: Layout) -> str:
    name = layout.names[position] if layout.names else ""
    return f"column {position} ({name})" if name else f"column {position}"


def _shown(cell: str) -> str:
    return repr(readable(cell if len(cell) <= 40 else cell[:40] + "…"))
