"""Parquet files, read a few pages at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from hashing.io.errors import library_errors
from hashing.io.source import Source
from hashing.io.tables.arrow_records import ArrowRecords
from hashing.runtime.optional import require

if TYPE_CHECKING:
    from pyarrow import RecordBatch

_BUFFER_BYTES = 2**20  # without a buffer, each row group would be read whole


@contextmanager
def open_parquet(source: Source) -> Iterator[ArrowRecords]:
    parquet = require("pyarrow.parquet", "parquet", f"Reading {source.path}")
    arrow = require("pyarrow", "parquet", f"Reading {source.path}")
    # Arrow's threads must not call back into a Python file while the interpreter exits.
    native = arrow.OSFile(str(source.path)) if source.mappable else None
    with native or arrow.BufferReader(source.content()) as data:
        with library_errors("Parquet"):
            file = parquet.ParquetFile(
                data, buffer_size=_BUFFER_BYTES, pre_buffer=False, page_checksum_verification=True
            )
            schema = file.schema_arrow

        def batches(n_rows: int, columns: list[str]) -> Iterator["RecordBatch"]:
            for group in range(file.num_row_groups):  # one reader would keep them all
                yield from file.iter_batches(n_rows, [group], columns)

        yield ArrowRecords("Parquet", schema, batches, lambda: file.metadata.num_rows)
