"""Writing codes beside their ids: as Parquet, JSON Lines, or CSV for PostgreSQL's COPY."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import BinaryIO

import numpy as np

from hashing.runtime.optional import require

Coded = tuple[np.ndarray, Sequence[str] | None]
"""Codes as (m, n_bytes) bytes or (m,) strings of bits, and their ids if all blocks have them."""

_ROW_GROUP_BYTES = 2**24
_PLAIN_ID = re.compile(r"\w[\w.-]*")


def write_json_lines(file: BinaryIO, blocks: Iterable[Coded]) -> None:
    for codes, ids in blocks:
        rows = ({"code": code} for code in codes.tolist())
        if ids is not None:
            rows = ({"id": name, **row} for name, row in zip(ids, rows, strict=True))
        file.writelines(f"{json.dumps(row)}\n".encode() for row in rows)


def write_copy_csv(file: BinaryIO, blocks: Iterable[Coded]) -> None:
    """With no header, and ids exactly as they are, since a database will look them up."""
    for codes, ids in blocks:
        lines = codes.tolist()
        if ids is not None:
            lines = [f"{_copy_cell(name)},{bits}" for name, bits in zip(ids, lines, strict=True)]
        file.write(("\n".join(lines) + "\n").encode(errors="backslashreplace"))


def _copy_cell(name: str) -> str:
    if "\0" in name:
        raise ValueError(f"PostgreSQL cannot hold the id {name!r}, which has a null character")
    # Without quotes an empty id would be NULL.
    return name if _PLAIN_ID.fullmatch(name) else '"' + name.replace('"', '""') + '"'


def write_parquet(file: BinaryIO, blocks: Iterable[Coded]) -> None:
    arrow = require("pyarrow", "parquet", "Writing Parquet")
    parquet = require("pyarrow.parquet", "parquet", "Writing Parquet")

    def groups() -> Iterator["arrow.Table"]:  # type: ignore[name-defined]
        held, size = [], 0
        for codes, ids in blocks:
            columns = {} if ids is None else {"id": arrow.array(ids, arrow.string())}
            column = arrow.array(codes.ravel())
            if codes.ndim == 2:
                column = arrow.FixedSizeListArray.from_arrays(column, codes.shape[1])
            held.append(arrow.table({**columns, "code": column}))
            if (size := size + held[-1].nbytes) >= _ROW_GROUP_BYTES:
                yield arrow.concat_tables(held)
                held, size = [], 0
        if held:
            yield arrow.concat_tables(held)

    rest = groups()
    first = next(rest)
    with parquet.ParquetWriter(file, first.schema, write_page_checksum=True) as writer:
        for table in chain([first], rest):
            writer.write_table(table)
