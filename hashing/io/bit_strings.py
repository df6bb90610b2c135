"""Codes as strings of 0 and 1, as they are exported for pgvector. They would pass for numbers."""

import csv
import json
import re
from collections.abc import Iterator

from hashing.io.errors import ContentError, PathLike, library_errors
from hashing.io.source import Source, opened
from hashing.io.text.decoding import open_lines
from hashing.runtime.optional import require

_BITS = re.compile("[01]+")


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
    lengths = set(map(len, strings))
    if not strings or (source.format == "text" and len(lengths) > 1 and max(lengths) <= 3):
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
                for *names, code in filter(None, csv.reader(lines)):
                    yield next(iter(names), None), code if len(names) < 2 else None
            except (json.JSONDecodeError, RecursionError, AttributeError, csv.Error):
                yield None, None
