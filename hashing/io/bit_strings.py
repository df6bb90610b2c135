"""Codes as strings of 0 and 1, as they are exported for pgvector. They would pass for numbers."""

import csv
import json
import re
from collections.abc import Iterator
from itertools import chain

from hashing.io.errors import ContentError, PathLike, library_errors
from hashing.io.source import Source, opened
from hashing.io.text.decoding import open_lines
from hashing.runtime.optional import require

_BITS = re.compile("[01]+")
_QUOTED = re.compile('"[^"]*"?')
_BYTES = {None, *map(str, range(256))}


def read_bit_strings(
    path: PathLike, format: str | None, encoding: str | None
) -> tuple[list[str], list[str] | None] | None:
    """The strings and any ids, or None if the file holds something else."""
    strings: list[str] = []
    ids: list[str | None] = []
    with opened(path, format) as source:
        for name, code in _records(source, encoding):
            if not (isinstance(code, str) and _BITS.fullmatch(code)):
                if strings and len(strings[0]) > 3:  # too long for a byte
                    raise ContentError(f"row {len(strings)} is not a string of 0 and 1")
                return None
            strings.append(code)
            ids.append(None if name is None else str(name))
    if not strings or (source.format == "text" and {*strings, *ids} <= _BYTES):
        return None
    return strings, None if None in ids else [str(name) for name in ids]


def _records(source: Source, encoding: str | None) -> Iterator[tuple[object, object]]:
    """Ids and codes, up to the first record that is not as `encode` writes one."""
    if source.format == "parquet":
        parquet = require("pyarrow.parquet", "parquet", "Reading Parquet")
        with library_errors("Parquet"):
            for batch in parquet.ParquetFile(source.path).iter_batches(1024):
                yield from ((row.get("id"), row.get("code")) for row in batch.to_pylist())
    elif source.format in ("json", "text"):
        with open_lines(source, encoding) as numbered:
            lines = (text for _, text in numbered)
            try:
                if source.format == "json":
                    rows = map(json.loads, filter(str.strip, lines))
                    yield from ((row.get("id"), row.get("code")) for row in rows)
                else:
                    yield from _of_text(lines)
            except (json.JSONDecodeError, RecursionError, AttributeError, csv.Error):
                yield None, None


def _of_text(lines: Iterator[str]) -> Iterator[tuple[object, object]]:
    first = next(filter(str.strip, lines), "")
    delimiter = max(",;\t", key=_QUOTED.sub("", first).count)
    for number, cells in enumerate(csv.reader(chain([first], lines), delimiter=delimiter)):
        while cells and not cells[-1].strip():
            cells.pop()
        if cells and (number or cells[-1].strip() != "code"):
            yield cells[0] if cells[1:] else None, None if cells[2:] else cells[-1].strip()
