"""`hashing encode`."""

from enum import Enum
from pathlib import Path
from typing import Annotated

import typer

import hashing
from hashing.cli.options import IdsPath, ModelPath, Reading, Running, VectorPaths
from hashing.cli.terminal import bars, note_ignored, tell


class Target(str, Enum):
    faiss = "faiss"
    usearch = "usearch"
    pgvector = "pgvector"
    binary = "binary"
    ubinary = "ubinary"
    sqlite_vec = "sqlite-vec"


def encode(
    model_path: ModelPath,
    paths: VectorPaths,
    *,
    output: Annotated[
        Path,
        typer.Option(
            "--output",
            "-o",
            help="Ends in .npy, .bvecs, .u8bin, .txt or .csv; .parquet and .jsonl keep ids.",
        ),
    ],
    export: Annotated[
        Target, typer.Option(help="Write another library's convention.", show_default=False)
    ] = Target.ubinary,
    ids: IdsPath = None,
    reading: Reading,
    running: Running,
) -> None:
    """Encode vectors to packed binary codes."""
    from hashing.cli.cluster import connected
    from hashing.cli.code_stream import CodeStream, output_writer
    from hashing.cli.inputs import read_id_file

    hashing.io.check_output(output, [model_path, *paths, ids])
    codec = hashing.codec.read_model(model_path).codec_
    write, holds_ids = output_writer(output, export.value, codec.n_bits)
    note_ignored("--ids", ids, "an output that can hold them", holds_ids)
    with connected(running) as client, bars() as progress:
        stream = CodeStream(codec, running.jobs, progress)
        if client is None:
            blocks = stream.local(paths, reading)
        else:
            blocks = stream.remote(paths, reading, client)
        if holds_ids:
            blocks = stream.with_ids(blocks, read_id_file(ids, reading.encoding) if ids else None)
        write(blocks)
    tell(f"Wrote {stream.n_rows:,} codes of {codec.n_bits} bits to {output}")
