"""Writing search results."""

import json
import math
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from hashing.io.errors import PathLike, listing
from hashing.io.storage.atomic import atomic_write, is_stream
from hashing.runtime.spans import spans

Batch = tuple[Any, Any, Any]
"""Query ids (m,), distances (m, k) and ids (m, k). Lists of m rows may differ in length."""

_BLOCK_RECORDS = 2**14
_FORMATS = {".csv": "csv", ".jsonl": "jsonl", ".ndjson": "jsonl"}
# Apostrophes in front count too, so that the defusing can be undone.
_FORMULA = re.compile(r"'*(?:[\t\r\n]|\s*[=+\-@])")
_NEEDS_QUOTES = re.compile(r'[,;|"\t\r\n]| [=+\-@]')
_SIGNED_NUMBER = re.compile(r"[+-][0-9]+(\.[0-9]+)?")


def check_results_path(path: PathLike, format: str | None = None) -> None:
    """Raise ValueError unless `format` or the extension of `path` names a format for results."""
    _format(path, format)


def _format(path: PathLike | None, format: str | None) -> str:
    if format is not None:
        if format not in _FORMATS.values():
            raise ValueError(f"the format of results must be 'csv' or 'jsonl', not {format!r}")
        return format
    if path is not None and (extension := Path(path).suffix.lower()) in _FORMATS:
        return _FORMATS[extension]
    if path is None or is_stream(path):
        return "csv"
    raise ValueError(f"{path}: the name of a results file must end in one of {listing(_FORMATS)}")


def write_results(
    destination: PathLike | TextIO, batches: Iterable[Batch], format: str | None = None
) -> None:
    """Write batches as they come, as "csv" or "jsonl", to a text stream or atomically to a path."""
    _write(destination, partial(_lines, batches), format)


def write_records(
    destination: PathLike | TextIO, columns: Mapping[str, np.ndarray], format: str | None = None
) -> None:
    """The same for a table with these columns."""

    def lines(format: str) -> Iterator[str]:
        if format == "csv":
            yield ",".join(columns) + "\n"
        for block in spans(len(next(iter(columns.values()))), _BLOCK_RECORDS):
            records = zip(*(each[block].tolist() for each in columns.values()), strict=True)
            if format == "csv":
                texts = (",".join([str(csv_cell(value)) for value in each]) for each in records)
            else:
                texts = (json.dumps(dict(zip(columns, each, strict=True))) for each in records)
            yield "\n".join(texts) + "\n"

    _write(destination, lines, format)


def _write(
    destination: PathLike | TextIO, lines: Callable[[str], Iterator[str]], format: str | None
) -> None:
    if not isinstance(destination, str | os.PathLike):
        for text in lines(_format(None, format)):
            destination.write(text)
        return
    texts = lines(_format(destination, format))
    with atomic_write(destination) as file:
        file.writelines(text.encode(errors="backslashreplace") for text in texts)


def _lines(batches: Iterable[Batch], format: str) -> Iterator[str]:
    """The header, if the format has one, and then the text for each query."""
    text_of = _csv_rows if format == "csv" else _json_line
    if format == "csv":
        yield "query,rank,id,distance\n"
    for query_ids, distances, ids in batches:
        queries = query_ids.tolist() if isinstance(query_ids, np.ndarray) else query_ids
        for query, row_distances, row_ids in zip(queries, distances, ids, strict=True):
            plain = query.item() if isinstance(query, np.generic) else query
            yield text_of(plain, _shortest(np.asarray(row_distances)), np.asarray(row_ids).tolist())


def _shortest(distances: np.ndarray) -> list[Any]:
    # Widened directly, the float32 0.1 would be written as 0.10000000149011612.
    if distances.dtype == np.float32:
        distances = distances.astype(str).astype(np.float64)
    return distances.tolist()


def _csv_rows(query: object, distances: list[Any], ids: list[Any]) -> str:
    shown, ranked = csv_cell(query), enumerate(zip(ids, distances, strict=True), 1)
    return "".join(f"{shown},{rank},{csv_cell(id_)},{far}\n" for rank, (id_, far) in ranked)


def is_formula(text: str) -> bool:
    """Tell whether a spreadsheet would run a cell."""
    return bool(_FORMULA.match(text)) and not _SIGNED_NUMBER.fullmatch(text)


def csv_cell(value: object) -> object:
    """An id as a cell that no spreadsheet runs or splits, whichever delimiter it assumes."""
    if not isinstance(value, str):
        return value
    if is_formula(value):
        value = "'" + value
    # The csv module would quote for its own delimiter alone.
    return '"' + value.replace('"', '""') + '"' if _NEEDS_QUOTES.search(value) else value


def _json_line(query: object, distances: list[Any], ids: list[Any]) -> str:
    finite = [distance if math.isfinite(distance) else None for distance in distances]
    return json.dumps({"query": query, "ids": ids, "distances": finite}) + "\n"
