"""`hashing encode`."""

from collections.abc import Iterator
from enum import Enum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hashing.cli.options import ModelPath, Reading, Running, VectorPaths
from hashing.cli.terminal import bars, tell
from hashing.runtime.progress import Progress

if TYPE_CHECKING:
    import numpy as np

    from hashing.codec import Codec

_WINDOW_ROWS = 2**17


class Target(str, Enum):
    faiss = "faiss"
    usearch = "usearch"
    pgvector = "pgvector"
    binary = "binary"
    ubinary = "ubinary"


def _code_blocks(
    codec: "Codec", rows: Any, client: Any, n_jobs: int | None, progress: Progress
) -> Iterator["np.ndarray"]:
    """Codes in row order, a bounded number at a time."""
    from hashing.runtime.threads import spans

    if client is None:
        windows = map(rows.window, spans(len(rows), _WINDOW_ROWS))
        blocks = (codec.encode(window, n_jobs) for window in windows)
    else:
        lazy, at_once = codec.encode(rows, n_jobs), 2 * sum(client.nthreads().values())
        blocks = (lazy.blocks[group].compute() for group in spans(lazy.numblocks[0], at_once))
    done = 0
    for block in blocks:
        yield block
        done += len(block)
        progress("Encoding", done, len(rows))


def encode(
    model_path: ModelPath,
    paths: VectorPaths,
    *,
    output: Annotated[
        Path, typer.Option("--output", "-o", help="Ends in .npy, .bvecs, .u8bin, .txt or .csv.")
    ],
    export: Annotated[
        Target, typer.Option(help="Write another library's convention.", show_default=False)
    ] = Target.ubinary,
    reading: Reading,
    running: Running,
) -> None:
    """Encode vectors to packed binary codes."""
    from hashing.cli.cluster import connected, rows_for
    from hashing.cli.inputs import open_vectors
    from hashing.codec import read_model
    from hashing.io import atomic_write, check_codes_path, check_output, write_codes
    from hashing.search import export_codes
    from hashing.search.packing import code_bytes

    check_output(output, [model_path, *paths])
    dtype = "int8" if export is Target.binary else "uint8"
    if export is not Target.pgvector:
        check_codes_path(output, dtype)
    elif output.suffix.lower() not in ("", ".txt", ".csv", ".tsv"):
        raise ValueError(f"{output}: pgvector codes are text, so use a name that ends in .txt")
    codec = read_model(model_path).codec_
    vectors, n_bits = open_vectors(paths, reading, schema=codec.schema), codec.n_bits
    with connected(running) as client, bars() as progress:
        codes = _code_blocks(codec, rows_for(client, vectors), client, running.jobs, progress)
        blocks = (export_codes(block, export.value, n_bits) for block in codes)
        if export is Target.pgvector:
            with atomic_write(output) as file:
                file.writelines(("\n".join(block) + "\n").encode() for block in blocks)
        else:
            write_codes(output, blocks, len(vectors.rows), code_bytes(n_bits), dtype)
    tell(f"Wrote {len(vectors.rows):,} codes of {n_bits} bits to {output}")
