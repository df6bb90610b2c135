"""The pipelines of `hashing encode` and `hashing decode`, which work block by block.

`CodeStream` yields blocks of codes with their ids, and the function from `output_writer` writes
them. Each block is a `Coded`: a pair of an array of codes and a list of ids or None. A local run
holds only one block of vectors or of codes at a time, so files may be larger than memory. Last in
the file, `decoded_blocks` and `vector_writer` go the other way.

A *codec* is the part of a trained model that turns vectors into codes. Its `schema` is the width
and the column names of the training data. `Reading` holds the flags that say how to parse a file,
such as --key and --columns. A *part* is one input file; a folder gives a part for each data file.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import numpy as np

from hashing.cli.cluster import rows_for
from hashing.cli.inputs import check_table, open_vectors, part_reader
from hashing.cli.options import Reading
from hashing.cli.output import note
from hashing.codec.asymmetric import AsymmetricCodec
from hashing.codec.codec import ModelCodec
from hashing.io import atomic_write
from hashing.io.writing import (
    Columns,
    is_formula,
    matrix_extension,
    write_for_copy,
    write_json_lines,
    write_matrix,
    write_parquet,
)
from hashing.rows import Collection
from hashing.runtime.dask_workers import cluster_threads
from hashing.runtime.imports import require
from hashing.runtime.progress import Progress
from hashing.runtime.threads import spans
from hashing.search.packing import BIT_STRING_TARGETS, export_codes

if TYPE_CHECKING:
    from distributed import Client

Coded = tuple[np.ndarray, Sequence[str] | None]
"""A block of m packed codes, and their ids or None. All blocks of a file have ids, or none does."""

TableWriter = Callable[[BinaryIO, Iterator[Columns]], None]

# The values that are decoded in one call. A round figure, which is 32 MB of float64.
_WINDOW_VALUES = 2**22
# Rows that are encoded in one call. A round figure: enough to keep all threads busy, while the
# codes take little memory and the progress bar keeps moving.
_WINDOW_ROWS = 2**17
# The writer for each extension whose format holds ids beside the codes.
_TABLE_WRITERS: dict[str, TableWriter] = {
    **dict.fromkeys((".parquet", ".pq"), write_parquet),
    **dict.fromkeys((".jsonl", ".ndjson"), write_json_lines),
}


@dataclass
class CodeStream:
    """Encodes files of vectors with a trained `codec`, and reports the progress.

    A stream serves one run of `local` or of `remote`, since `n_rows` is never reset.
    """

    codec: ModelCodec
    n_jobs: int | None
    progress: Progress
    n_rows: int = 0
    """The number of rows encoded so far, including the block that was last yielded."""

    def local(self, paths: Sequence[Path], reading: Reading) -> Iterator[Coded]:
        """Encode the files in this process, and yield blocks of codes and ids in row order."""
        # Of a file with several arrays, take the database, which ann-benchmarks calls "train".
        reader = part_reader(reading, default_key="train", schema=self.codec.schema)
        noted_columns: set[tuple[str, ...]] = set()
        for file in reader.stream(paths):
            # `file.first` is the file's first block, which `file.blocks` yields too. `check_table`
            # raises if its width is wrong. It also tells the user which columns are not features,
            # and adds them to `noted_columns`, so that the next file does not repeat the note.
            check_table(file.part.path, file.first, self.codec.schema, noted_columns)
            rows_before_file = self.n_rows
            for block in file.blocks:
                # A Collection refuses NaN as it is read, and names the file and the row in it.
                row_in_file = self.n_rows - rows_before_file
                rows = Collection(
                    [block.vectors], names=[str(file.part.path)], origins=[row_in_file]
                )
                # The total is known only for a lone file that comes as one block. A streamed
                # format, such as CSV, comes in many. To the progress bar, 0 means unknown.
                total = 0 if file.is_streamed or len(paths) > 1 else self.n_rows + len(rows)
                for span in spans(len(rows), _WINDOW_ROWS):
                    codes = self.codec.encode(rows.window(span), self.n_jobs)
                    yield self._counted(codes, block.ids, offset_in_ids=span.start, total=total)

    def remote(self, paths: Sequence[Path], reading: Reading, client: "Client") -> Iterator[Coded]:
        """Encode the files on Dask's workers, and yield blocks of codes and ids in row order."""
        vectors = open_vectors(paths, reading, schema=self.codec.schema)
        # `rows_for` gives a Dask array whose chunks the workers read from the files themselves. Its
        # codes are a Dask array too, so nothing is encoded until `compute`.
        lazy_codes = self.codec.encode(rows_for(client, vectors), self.n_jobs)
        # Two chunks for each thread keep the workers busy, and bound the codes that are held here.
        chunks_per_group = 2 * cluster_threads(client)
        for group in spans(lazy_codes.numblocks[0], chunks_per_group):
            codes = lazy_codes.blocks[group].compute()
            yield self._counted(
                codes, vectors.ids, offset_in_ids=self.n_rows, total=len(lazy_codes)
            )

    def _counted(
        self, codes: np.ndarray, ids: np.ndarray | None, offset_in_ids: int, total: int
    ) -> Coded:
        """Count a block of codes, report the progress, and pair the codes with their ids.

        The first code has the id `ids[offset_in_ids]`. `local` passes the ids of one block of a
        file, and `remote` passes the ids of all files.
        """
        self.n_rows += len(codes)
        self.progress("Encoding", self.n_rows, total)
        span = slice(offset_in_ids, offset_in_ids + len(codes))
        return codes, None if ids is None else ids[span].tolist()

    def with_ids(self, blocks: Iterator[Coded], user_ids: np.ndarray | None) -> Iterator[Coded]:
        """Yield this stream's blocks with `user_ids`, from --ids, in place of the files' ids.

        Without `user_ids` the blocks keep their ids. Raise ValueError if only some blocks have ids,
        or if there is not one of `user_ids` for each row. `blocks` must come straight from this
        stream's `local` or `remote`, since `n_rows` says where each block ends.
        """
        lacks_ids = set()  # holds both True and False once the blocks disagree
        for codes, ids in blocks:
            if user_ids is not None:
                if self.n_rows > len(user_ids):
                    continue  # too few ids; go on only to count the rows for the error below
                ids = user_ids[self.n_rows - len(codes) : self.n_rows].tolist()
            lacks_ids.add(ids is None)
            if len(lacks_ids) > 1:
                raise ValueError(
                    "only some of the files have ids; give all with --ids, or none with "
                    "--id-column none"
                )
            yield codes, ids
        if user_ids is not None and len(user_ids) != self.n_rows:
            raise ValueError(f"--ids has {len(user_ids)} ids, but there are {self.n_rows} vectors")


def _noting_formulas(blocks: Iterator[Columns], path: Path) -> Iterator[Columns]:
    """Yield the blocks unchanged, and then warn if a spreadsheet would run any id as a formula.

    The file is for COPY, PostgreSQL's command for loading a table. Escaping an id such as "=1+1"
    would change it in the database, so the user gets a warning instead.
    """
    formula = None
    for columns in blocks:
        formula = formula or next(filter(is_formula, map(str, columns.get("id", ()))), None)
        yield columns
    if formula:
        note(
            f"{path} keeps ids exact for COPY, so a spreadsheet would run {formula!r} as a formula"
        )


def _table_writer(path: Path) -> TableWriter | None:
    """Return the writer of a Parquet or JSON Lines file, or None for any other extension."""
    write_table = _TABLE_WRITERS.get(path.suffix.lower())
    if write_table is write_parquet:
        require("pyarrow", extra="parquet", purpose=f"Writing {path}")
    return write_table


def _check_matrix_path(path: Path, dtype: np.dtype) -> None:
    """Raise a ValueError that lists all formats, unless the path suits a matrix of this dtype."""
    try:
        matrix_extension(path, dtype)
    except ValueError as error:
        # The message ends in a list of extensions, to which the table formats are added.
        raise ValueError(f"{error}, .parquet, .jsonl") from None


def output_writer(
    path: Path, target: str, codec: ModelCodec, n_jobs: int | None
) -> tuple[Callable[[Iterator[Coded]], None], bool]:
    """Return a function that writes blocks of codes to `path`, and whether the file keeps ids.

    `target` is the value of --export: the library whose convention the codes are converted to. An
    unsuitable extension or a missing pyarrow raises an error here, before anything is encoded.

    A table of an `AsymmetricHasher`'s codes always has the columns id, code and scale, so that a
    database can load it as it is. Rows without ids get their numbers.
    """
    extension = path.suffix.lower()
    dtype = np.dtype("int8" if target == "binary" else "uint8")  # "binary" is signed
    has_scales = isinstance(codec, AsymmetricCodec)
    is_for_database = target in (*BIT_STRING_TARGETS, "sqlite-vec")
    # PostgreSQL's codes are strings of bits, which go one to a line for its COPY command. SQLite
    # gets hex digits, since its shell reads only CSV.
    is_for_copy = target in BIT_STRING_TARGETS and extension in ("", ".txt", ".csv", ".tsv")
    is_hex = has_scales and target == "sqlite-vec" and extension == ".csv"
    # None stands for a bare matrix of bytes, as in .npy.
    write_table = _table_writer(path)
    holds_ids = write_table is not None
    if is_for_copy or is_hex:
        write_table = partial(write_for_copy, is_csv=extension == ".csv")
        holds_ids = has_scales or extension == ".csv"
    elif write_table is None and target in BIT_STRING_TARGETS:
        raise ValueError(
            f"{path}: {target} codes are text, so use a name that ends in .txt or .csv"
        )
    elif write_table is None:
        _check_matrix_path(path, dtype)
        if has_scales and is_for_database:
            note(f"{path} cannot hold the scales that a database needs; .csv and .jsonl can")

    def tables(blocks: Iterator[Coded]) -> Iterator[Columns]:
        """Convert each block to the columns of the file."""
        n_rows = 0
        for codes, ids in blocks:
            exported = export_codes(codes, target, codec.n_bits)
            if is_hex:
                exported = np.array([code.tobytes().hex() for code in exported])
            columns: Columns = {}
            if holds_ids and (has_scales or ids is not None):
                columns["id"] = range(n_rows, n_rows + len(codes)) if ids is None else ids
            columns["code"] = exported
            if holds_ids and isinstance(codec, AsymmetricCodec):
                columns["scale"] = codec.packed_scales(Collection([codes]), n_jobs)
            n_rows += len(codes)
            yield columns

    def write(blocks: Iterator[Coded]) -> None:
        """Convert the blocks to the target's convention, and write them to the file."""
        if write_table is None:
            # The number of rows is not known until the last block has come.
            bare_codes = (columns["code"] for columns in tables(blocks))
            write_matrix(path, bare_codes, n_rows=None, width=codec.n_bytes, dtype=dtype)
            return
        with atomic_write(path) as file:
            rows = tables(blocks)
            write_table(file, _noting_formulas(rows, path) if extension == ".csv" else rows)

    return write, holds_ids


def decoded_blocks(
    codec: ModelCodec, codes: Collection, client: "Client | None", n_jobs: int | None
) -> Iterator[np.ndarray]:
    """Yield the float64 vectors of each block of some codes, in order.

    With a `client`, Dask's workers decode them.
    """
    block_rows = max(1, _WINDOW_VALUES // codec.schema.width)
    if client is None:
        for span in spans(len(codes), block_rows):
            yield codec.decode_packed(codes.window(span), n_jobs)
        return
    import dask.array

    vectors = codec.decode_packed(dask.array.from_array(codes.parts[0], (block_rows, -1)), n_jobs)
    # Two chunks for each thread keep the workers busy, and bound the vectors that are held here.
    for span in spans(len(codes), 2 * cluster_threads(client) * block_rows):
        yield vectors[span].compute()


def vector_writer(
    path: Path, width: int, is_float32: bool
) -> tuple[Callable[[Iterator[Columns]], None], bool]:
    """Return a function that writes blocks of vectors to `path`, and whether the file keeps ids.

    A block has the column "vector", and perhaps "id" before it. An unsuitable extension raises an
    error here.
    """
    is_float32 = is_float32 or path.suffix.lower() in (".fvecs", ".fbin")
    dtype = np.dtype(np.float32 if is_float32 else np.float64)
    write_table = _table_writer(path)
    if write_table is None:
        _check_matrix_path(path, dtype)

    def converted(columns: Columns) -> Columns:
        """Give a block's vectors the file's dtype, or raise a ValueError if they overflow it."""
        with np.errstate(over="ignore"):
            vectors = columns["vector"].astype(dtype, copy=False)
        if not np.isfinite(vectors).all():
            raise ValueError(f"{path}: the vectors are too large for {dtype}")
        return columns | {"vector": vectors}

    def write(blocks: Iterator[Columns]) -> None:
        """Write the blocks to the file."""
        tables = map(converted, blocks)
        if write_table is None:
            write_matrix(path, (columns["vector"] for columns in tables), None, width, dtype)
            return
        with atomic_write(path) as file:
            write_table(file, tables)

    return write, write_table is not None
