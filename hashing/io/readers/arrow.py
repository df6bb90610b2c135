"""Arrow IPC files and streams, and Feather."""

import mmap
from collections.abc import Iterator
from typing import TYPE_CHECKING

from hashing.io.errors import ContentError, library_errors
from hashing.io.source import Source
from hashing.io.tables.arrow_records import ArrowRecords
from hashing.runtime.optional import require

if TYPE_CHECKING:
    from pyarrow import BufferReader, RecordBatch, Schema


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
        if not source.head.startswith((b"FEA1", b"ARROW1")):
            _check_end(source, arrow.BufferReader(arrow.py_buffer(content)))
        schema = stored()[0]
    return ArrowRecords("Arrow", schema, batches, lambda: sum(map(len, stored()[1])))


def _check_end(source: Source, data: "BufferReader") -> None:
    """A stream may end without its marker, and Arrow reads no further than the first."""
    from pyarrow import ipc

    last = 0
    for _ in ipc.MessageReader.open_stream(data):
        last = data.tell()
    if data.tell() == last:
        source.warn("the stream has no end marker, so it may be truncated and lack rows")
    elif any(data.read(64)):
        raise ContentError("more follows the end of the stream; keep each in a file of its own")
