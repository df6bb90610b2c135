"""Opening the vectors, ids and labels that a command names.

This module connects the command line's flags to the readers in `hashing.io`. `open_vectors` opens
files and folders as one `Collection`: several matrices, called parts, that are read as if they were
stacked. A `Schema` is the width and the column names that a model or an index expects, and files
are matched to it by name. `Reading` holds the flags that say how to parse a file. A `Table` is what
was read from one file: its vectors, any ids, and the columns that were `left_out` of the vectors.

`default_key` chooses the array or split when a file or folder has several. It is "train" for a
database and "test" for queries, as in the files of ann-benchmarks.

The readers' errors suggest options. `advising_only(encoding="")` drops every suggestion but
--encoding, since the other flags do not apply to files of ids or labels. A value other than ""
renames the option's flag.

Vectors come first, then ids, and last the labels for supervised training.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path

import numpy as np

import hashing
from hashing.cli.options import Metric, Reading
from hashing.cli.output import note, note_ignored
from hashing.io import Table, read_ids
from hashing.io.companions import iter_ids, read_labels
from hashing.io.errors import EmptyFileError, FormatError, advising_only, listing, refusals_naming
from hashing.io.formats import opened
from hashing.io.tables.roles import ReadOptions
from hashing.io.tables.table import ArraySelector
from hashing.io.text.decoding import TextOptions
from hashing.io.text.lists import read_marks, typed_labels
from hashing.io.vectors import Part, PartReader, joined_ids
from hashing.rows import METRICS, Collection, Schema

# An integer id. Twenty digits are enough for any 64-bit integer.
_INTEGER = re.compile(r"[+-]?[0-9]{1,20}")
# The formats in which labels can be a separate array beside the vectors.
_FORMATS_WITH_NAMED_ARRAYS = ("npz", "hdf5", "mat", "safetensors")
# Spellings of a missing label. They count only among numbers: among words, "NA" may be a class.
_MISSING_NUMBERS = ("", "nan", "NaN", "NA", "NULL", "None", "\\N")


@dataclass(frozen=True)
class VectorFiles:
    """A collection of vectors, with what its files say about it."""

    rows: Collection
    ids: np.ndarray | None
    """The id of each row, or None unless every file has a column of ids."""
    metrics: dict[Path, str]
    """The metric that each file names, for those that name one."""
    files: Sequence[Part]
    """The file of each part of `rows`, from which a Dask worker can read that part itself."""
    encoding: str | None
    """The value of --encoding, which applies to files of ids and labels too."""

    @property
    def schema(self) -> Schema:
        """The width and column names of these vectors, which a file of queries must match."""
        return Schema(self.rows.shape[1], self.rows.feature_names)

    def ids_or(self, path: Path | None) -> np.ndarray | None:
        """Return the ids in the file at `path` or, without a path, any in the vector files."""
        return self.ids if path is None else read_ids_for(path, len(self.rows), self.encoding)

    def lazy_ids_or(self, path: Path | None) -> Iterable[str] | None:
        """Return the ids that `ids_or` would, but read the file lazily, and do not count them.

        The caller must check that there is one for each row.
        """

        def ids_in_file(path: Path) -> Iterator[str]:
            with advising_only(encoding=""):
                yield from iter_ids(path, key=None, encoding=self.encoding)

        return self.ids if path is None else ids_in_file(path)


def read_options(reading: Reading, default_key: str, labels: str | None = None) -> ReadOptions:
    """Convert the reading flags to ReadOptions. `labels` names a table's column of labels."""
    text = TextOptions(
        reading.delimiter, reading.decimal, reading.encoding, reading.header, reading.skip_rows
    )
    selector = ArraySelector(reading.key, defaults=(default_key,))
    return ReadOptions(
        reading.format, selector, reading.columns, reading.id_column, text, label_column=labels
    )


def part_reader(
    reading: Reading, default_key: str, schema: Schema | None, labels: str | None = None
) -> PartReader:
    """Return a reader of vector files that matches their columns by name to `schema`."""
    options = read_options(reading, default_key, labels)
    return PartReader(options, warn=note, note=note, names=schema.names if schema else None)


def check_table(
    path: Path, table: Table, schema: Schema | None, noted: set[tuple[str, ...]]
) -> None:
    """Note the columns that a file's table left out, and raise ValueError if its width is wrong.

    `noted` holds the sets of columns that have been reported, and is updated here, so that many
    files with the same columns cause only one note.
    """
    if table.left_out and table.left_out not in noted:
        noted.add(table.left_out)
        note(f"{path}: left out of the features: {listing(table.left_out)}; --columns chooses them")
    if schema is not None and table.vectors.shape[1] != schema.width:
        raise ValueError(
            f"{path} has {table.vectors.shape[1]} features, but the model was trained on "
            f"{schema.width}"
        )


def open_vectors(
    paths: Sequence[Path],
    reading: Reading,
    default_key: str = "train",
    schema: Schema | None = None,
    key_flag: str = "--key",
    labels: str | None = None,
    skips_empty: bool = False,
) -> VectorFiles:
    """Open files and folders as one collection, with their columns matched to any `schema`.

    `key_flag` is the flag that gave `reading.key`, for advice in error messages. If `labels` names
    a column of a table, the result has that column's cells in place of the ids. With `skips_empty`,
    a file without rows gets only a note, and an EmptyFileError means that no file has any.
    """
    reader = replace(part_reader(reading, default_key, schema, labels), skips_empty=skips_empty)
    noted: set[tuple[str, ...]] = set()
    offered_flags = {field.name: "" for field in fields(Reading)} | {"key": key_flag}
    with advising_only(**offered_flags):
        files = reader.read(paths)
    if not files:
        raise EmptyFileError(f"there are no vectors in {listing(paths)}")
    parts, tables = zip(*files, strict=True)
    for part, table in zip(parts, tables, strict=True):
        check_table(part.path, table, schema, noted)
    # The reader's names may be the schema's, or a later file's, and then may not fit the width.
    has_all_names = reader.names is not None and len(reader.names) == tables[0].vectors.shape[1]
    rows = Collection(
        [table.vectors for table in tables],
        names=[str(part.path) for part in parts],
        feature_names=reader.names if has_all_names else None,
    )
    metrics = {
        part.path: table.metric for part, table in zip(parts, tables, strict=True) if table.metric
    }
    return VectorFiles(rows, joined_ids(tables, note), metrics, parts, reading.encoding)


def open_additions(
    paths: Sequence[Path], ids: Path | None, reading: Reading, schema: Schema | None
) -> VectorFiles | None:
    """Open the vectors to add to an index, with the ids of --ids, or return None if there are none.

    A job that finds no changes writes empty files, so those are no error.
    """
    try:
        vectors = open_vectors(paths, reading, schema=schema, skips_empty=True)
    except EmptyFileError:
        if ids is not None:
            read_ids_for(ids, 0, reading.encoding)  # ids without vectors show a failed export
        return None
    return replace(vectors, ids=vectors.ids_or(ids))


def chosen_metric(requested: Metric | None, metrics: dict[Path, str]) -> str:
    """Return the metric of --metric, or else the one that the files name, or else "euclidean"."""
    if requested:
        return requested.value
    for path, name in metrics.items():
        if name not in METRICS:
            raise ValueError(
                f"{path} names the metric {name!r}, which is not one of {listing(METRICS)}; "
                "choose one with --metric"
            )
    if len(set(metrics.values())) > 1:
        named = listing(f"{name} in {path}" for path, name in metrics.items())
        raise ValueError(f"the files name different metrics: {named}; choose with --metric")
    return next(iter(metrics.values()), "euclidean")


def open_queries(
    paths: Sequence[Path] | None, key: str | None, reading: Reading, schema: Schema | None
) -> Collection | None:
    """Open the sample queries of --queries and --query-key, or return None if there are none."""
    note_ignored("--query-key", key, "--queries", paths)
    if not paths:
        return None
    # Of a file with several arrays, take the queries, which ann-benchmarks calls "test".
    return open_vectors(paths, replace(reading, key=key), "test", schema, "--query-key").rows


def schema_of(index: "hashing.BinaryIndex") -> Schema | None:
    """Return the schema that an index requires, or None if it has never held any vectors."""
    # The ranker is what codes the index's rows. Its width is 0 until the first rows arrive.
    return index.ranker.schema if index.ranker.schema.width else None


def read_id_file(path: Path, encoding: str | None) -> np.ndarray:
    """Read a file of ids as text. One that has none gets a note, and gives an empty array.

    Errors advise only --encoding, the one flag that applies.
    """
    try:
        with advising_only(encoding=""):
            return read_ids(path, encoding=encoding)
    except EmptyFileError as error:
        note(error)
        return np.empty(0, str)


def read_ids_for(path: Path, n_rows: int, encoding: str | None) -> np.ndarray:
    """Read a file that must have one id for each of `n_rows` rows."""
    ids = read_id_file(path, encoding)
    if len(ids) != n_rows:
        raise ValueError(f"{path} has {len(ids)} ids, but there are {n_rows} vectors")
    return ids


def as_ids_of(index: "hashing.BinaryIndex", texts: Iterable[str]) -> np.ndarray:
    """Convert ids from text to the kind that an index uses, and return them as an object array.

    They stay text if the index has text ids. Otherwise they must be integers: the index's ids, or
    if it has none, its row numbers, which count all rows ever added.
    """
    ids = np.array(list(map(str, texts)), object)  # NumPy's strings would show in messages
    if index.id_kind == "text" or index.n_added == 0:  # a new index may yet get ids of any kind
        return ids
    numbers = list(map(as_integer, ids))
    if None in numbers:
        id_description = "integer ids" if index.id_kind == "integer" else "no ids, only row numbers"
        raise ValueError(
            f"the index has {id_description}, but {ids[numbers.index(None)]!r} is not an integer"
        )
    return np.array(numbers, object)


def as_integer(text: str) -> int | None:
    """Return the integer that a text spells, or None if it spells none."""
    return int(text) if _INTEGER.fullmatch(text) else None


def open_labelled(
    paths: Sequence[Path], reading: Reading, labels: str
) -> tuple[VectorFiles, np.ndarray]:
    """Open vectors, and return them with their labels.

    `labels` is the value of --labels: the path of a file if that exists, and otherwise the name of
    a column or an array in the vector files.
    """
    if Path(labels).exists() and not Path(labels).is_dir():
        with advising_only(encoding=""):
            file_labels = read_labels(labels, encoding=reading.encoding)
        vectors = open_vectors(paths, reading)
        is_text = file_labels.dtype.kind in "UO"
        return vectors, _as_numbers_if_possible(file_labels) if is_text else file_labels
    try:
        vectors = open_vectors(paths, reading, labels=labels)
        return vectors, _labels_in_vector_files(vectors, labels)
    except FormatError as error:
        if repr(labels) not in str(error):  # the error is not about the labels
            raise
        raise ValueError(f"--labels {labels} is not a file, and in {error}") from None


def _as_numbers_if_possible(cells: np.ndarray) -> np.ndarray:
    """Convert text labels to numbers, with None for missing ones, unless any label is a word."""
    is_present = ~np.isin(cells, _MISSING_NUMBERS)
    values = typed_labels(cells[is_present].tolist())
    if values.dtype.kind not in "if":
        return cells
    labels = np.full(len(cells), None)
    labels[is_present] = values
    return labels


def _labels_in_vector_files(vectors: VectorFiles, name: str) -> np.ndarray:
    """Return the labels in the column or array called `name` of the vector files.

    `vectors` must have been opened with `labels=name`, so that a column's cells are in
    `vectors.ids`. Cells that hold a 0 or 1 for each class give an (n, n_classes) matrix.
    """
    if vectors.ids is not None:
        if all(cell.startswith("[") for cell in vectors.ids.tolist() if cell):
            raise ValueError(f"the column {name!r} holds lists; give --labels a matrix of 0 and 1")
        with refusals_naming(vectors.files[0].path):
            marks = read_marks(vectors.ids.tolist())  # None unless the cells are like "0 1 0"
        return _as_numbers_if_possible(vectors.ids) if marks is None else marks
    # No column had the name, so look for an array beside the vectors.
    for part in vectors.files:
        with opened(part.path) as source:
            has_arrays = source.format in _FORMATS_WITH_NAMED_ARRAYS
        if not has_arrays:
            # `open_labelled` puts "... and in" before this message.
            raise FormatError(f"{part.path} there are no labels called {name!r}")
    return np.concatenate([read_labels(part.path, key=name) for part in vectors.files])
