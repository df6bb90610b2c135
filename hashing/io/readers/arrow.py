"""Arrow IPC files and streams, and Feather."""

import mmap
from collections.abc import Iterator
from typing import TYPE_CHECKING

from hashing.io.errors import library_errors
from hashing.io.source import Source
from hashing.io.tables.arrow_records import ArrowRecords
from hashing.runtime.optional import require

if TYPE_CHECKING:
    from pyarrow import RecordBatch, Schema


def open_arrow(source: Source) -> ArrowRecords:
    arrow = require("pyarrow", "parquet", f"Reading {source.path}")
    content = source.content()

    def stored() -> tuple["Schema", Iterator["RecordBatch"]]:
        data = arrow.BufferReader(arrow.py_buffer(content))
        if source.head.startswith(b"FEA1"):
            table = require("pyarrow.feather", "parquet", "Reading Feather").read_table(data)
            return table.schema, iter(table.to_batches())
        if source.head.startswith(b"ARROW1"):
            file = arrow.ipc.open_file(data)
            return file.schema, map(file.get_batch, range(file.num_record_batches))
        stream = arrow.ipc.open_stream(data)
        return stream.schema, iter(stream)

    def batches(n_rows: int, columns: list[str]) -> Iterator["RecordBatch"]:
        for batch in stored()[1]:
            chosen = batch.select(columns)
            chosen.validate(full=True)  # Arrow trusts the offsets in a file
            for start in range(0, len(chosen), n_rows):
                yield chosen.slice(start, n_rows)
                if isinstance(content, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
                    content.madvise(mmap.MADV_DONTNEED)

    with library_errors("Arrow"):
        schema = stored()[0]
    return ArrowRecords("Arrow", schema, batches, lambda: sum(map(len, stored()[1])))
