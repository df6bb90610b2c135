"""Reading vectors from a file in any format, or from a folder of such files.

`read_vectors` and `read_table` are the public functions. The command line uses `PartReader`
directly, so that it can stream files and need not join them. The module has three parts:

- `list_shards` finds the files of a folder that hold its vectors. These are its *shards*. A *split*
  is a subset of a data set, such as "train" or "test", and splits are never merged.
- `PartReader` reads files and folders that form one collection. Each file is a *part*, and the
  columns of all parts are put in one order, by name.
- `read_vectors` and `read_table` join the parts into one matrix.

A file arrives as *blocks*: `Table`s of consecutive rows. A *streamed* format, such as text or
Parquet, is parsed block by block. Any other gives one block, which is often a memory map, or
sparse. A Table has the `vectors`, any `ids`, the `names` of the feature columns, and the other
columns, which were `left_out`. `refusals_naming` turns a `ContentError`, which names no file, into
a `FormatError` that does.
"""

import json
import os
import re
import warnings
from collections import deque
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hashing.io.errors import (
    ColumnsLeftOutWarning,
    ContentError,
    EmptyFileError,
    FormatError,
    PathLike,
    listing,
    option,
    refusals_naming,
)
from hashing.io.formats import Source, named_format
from hashing.io.readers.arrays import dense_blocks
from hashing.io.readers.blocks import STREAMED_FORMATS, read_blocks
from hashing.io.storage.atomic import Spool, stacked
from hashing.io.storage.folder import holds_index
from hashing.io.tables.roles import ReadOptions
from hashing.io.tables.table import (
    ArraySelector,
    Columns,
    IdColumn,
    Table,
    take_columns,
    text_array,
)
from hashing.io.text.cells import counts_up
from hashing.io.text.decoding import TextOptions

# The most files that stay memory-mapped; later ones are copied to a spool. Each map keeps a file
# open, and this round figure is well under the usual limits of 256 or 1024 for a process.
_MAX_MAPPED_FILES = 128
# Files that lie beside data and are none: hidden files, checksums, logs, READMEs and metadata.
_NON_DATA_NAME = re.compile(
    r"[._].*|.*\.(crc|md5|sha1|sha256|lock|log|md|ya?ml|py|ipynb|done)|.*_\$folder\$|thumbs\.db"
    r"|desktop\.ini|(readme|licen[cs]e|success)(\.\w+)?"
    r"|(config|dataset_infos?|manifest|meta|metadata)\.json",
    re.IGNORECASE,
)
# These two find a file's split as the Hugging Face hub does: from a path such as
# data/NAME-00000-of-00001, or else from a word such as "train" or "dev" in the path.
_SHARDED_SPLIT = re.compile(r"(?:^|/)data/([^/]+)-[0-9]{5}-of-[0-9]{5}[^/]*$")
_NAMED_SPLIT = re.compile(
    r"(?:^|[-._ 0-9/])(?:(?P<train>train|training)|(?P<validation>validation|valid|val|dev)"
    r"|(?P<test>test|testing|eval|evaluation))[-._ 0-9/]"
)


class Listing(NamedTuple):
    """The paths in and below a folder, sorted by whether they are to be read."""

    shards: list[Path]
    """The files to read, in natural order."""
    skipped: list[Path]
    """Files and folders that hold no data, to judge by their names."""
    spare: list[Path]
    """Data that is not read, since links reach it twice or it belongs to another split."""


def natural_order(path: Path) -> list[list[str | int]]:
    """Return a sort key that compares runs of digits as numbers, so part-2 precedes part-10."""
    return [
        [int(run) if i % 2 else run for i, run in enumerate(re.split(r"([0-9]+)", part))]
        for part in path.parts
    ]


def list_shards(folder: Path, splits: tuple[str, ...], warn: Callable[[str], None]) -> Listing:
    """Find the files in and below a folder that hold its vectors.

    If the folder has several splits, the first of `splits` that it has is chosen, and a FormatError
    is raised if it has none of them. `warn` is told of files that look like data but are skipped
    for their names.
    """
    walk = _Walk(splits)
    walk.visit(folder)
    # Keep one path for each real file. Later entries win, so links are put first.
    links_first = sorted(walk.files, key=Path.is_symlink)[::-1]
    by_real_path = {os.path.realpath(path): path for path in links_first}
    # The inner sort breaks ties of the natural order, such as between 01 and 1.
    shards = sorted(sorted(by_real_path.values()), key=natural_order)
    split_by_shard = {shard: _split_of(folder, shard) for shard in shards}
    available_splits = list(dict.fromkeys(filter(None, split_by_shard.values())))
    if len(available_splits) > 1:
        with refusals_naming(folder):
            chosen = _chosen_split(available_splits, splits)
        shards = [shard for shard in shards if split_by_shard[shard] == chosen]
    doubtful = [path.relative_to(folder) for path in walk.skipped if _may_be_data(path)]
    if doubtful:
        warn(f"{folder}: skipped for a name that starts with '_': {listing(doubtful, 8)}")
    spare = sorted({*walk.spare, *walk.files} - set(shards))
    return Listing(shards, sorted(walk.skipped), spare)


class _Walk:
    """A walk through a tree of folders, which follows links and visits each folder once.

    It collects the possible data in `files`, and other paths in `skipped` and `spare`, which mean
    what they do in `Listing`. `splits` are the preferred splits, in order.
    """

    def __init__(self, splits: tuple[str, ...]) -> None:
        self._splits = splits
        self._seen: set[str] = set()  # the real paths of the folders visited
        self.files: list[Path] = []
        self.skipped: list[Path] = []
        self.spare: list[Path] = []

    def visit(self, folder: Path) -> None:
        """Sort everything in and below a folder into `files`, `skipped` and `spare`.

        Links to folders are visited last, so that a folder goes by its real name where it can.
        """
        pending = deque([folder])
        while pending:
            folder = pending.popleft()
            real_path = os.path.realpath(folder)
            if real_path in self._seen:
                self.spare.append(folder)
                continue
            self._seen.add(real_path)
            entries = set(folder.iterdir())
            with refusals_naming(folder):
                data_entries = self._data_entries(folder, entries)
            for path in entries - set(data_entries):
                if os.path.isfile(path / "state.json"):  # another split from `save_to_disk`
                    self.spare.append(path)
                else:
                    self.skipped.append(path)
            for path in data_entries:
                if not path.is_dir():
                    self.files.append(path)
                elif path.is_symlink():
                    pending.append(path)
                else:
                    pending.appendleft(path)

    def _data_entries(self, folder: Path, entries: Collection[Path]) -> list[Path]:
        """Return the files and subfolders of one folder that may hold vectors.

        Raise a ContentError for a folder whose files must not be read as plain shards: a Delta or
        Lance table, an index, or a Zarr store.
        """
        # Hugging Face's `save_to_disk` lists its shards. Any other file is stale or a cache.
        if names := _names_in_manifest(folder / "state.json", "_data_files"):
            return [folder / name for name in names]
        if available_splits := _names_in_manifest(folder / "dataset_dict.json", "splits"):
            return [folder / _chosen_split(available_splits, self._splits)]
        if (folder / "_delta_log").exists() or (folder / "_versions").exists():
            raise ContentError("this table keeps deleted rows in its files; export it as Parquet")
        if holds_index(folder):
            raise ContentError("this is the folder of an index, which holds codes and not vectors")
        if any((folder / name).exists() for name in (".zarray", ".zgroup", "zarr.json")):
            raise ContentError("this is a Zarr store, which is not read; save it with numpy.save")
        return sorted(
            path
            for path in entries
            if (
                path.name[0] not in "._"
                if path.is_dir()
                else not _NON_DATA_NAME.fullmatch(path.name)
            )
        )


def _may_be_data(path: Path) -> bool:
    """Tell whether a path starts with "_" and yet is, or contains, a file in a known format."""
    files = path.rglob("*") if path.is_dir() else [path]
    suffixes = (Path(file.name.lower().removesuffix(".gz")).suffix for file in files)
    return path.name[0] == "_" and any(named_format(suffix, requested=None) for suffix in suffixes)


def _split_of(folder: Path, shard: Path) -> str | None:
    """Return the name of the split that a shard's path shows, or None if it shows none."""
    if sharded := _SHARDED_SPLIT.search(shard.absolute().as_posix()):
        return sharded[1]
    match = _NAMED_SPLIT.search(shard.relative_to(folder).as_posix())
    return match.lastgroup if match else None  # the group's name, so "dev" gives "validation"


def _chosen_split(available: list[str], preferred: tuple[str, ...]) -> str:
    """Return the only available split, or else the first preferred one that is available."""
    if len(available) == 1:
        return available[0]
    for split in preferred:
        if split in available:
            return split
    raise ContentError(
        f"the data set has several splits; name the folder or files of one: {listing(available)}"
    )


def _names_in_manifest(path: Path, key: str) -> list[str] | None:
    """Return the names under `key` in a JSON file from Hugging Face's `save_to_disk`.

    Return None if there is no such file. Raise a ContentError if the file is damaged, or if a name
    would lead outside its folder.
    """
    if not path.is_file():
        return None
    try:
        entries = json.loads(path.read_bytes()).get(key, ())
        names = [str(entry["filename"] if isinstance(entry, dict) else entry) for entry in entries]
    except (ValueError, AttributeError, KeyError, TypeError) as error:
        raise ContentError(f"{path.name} is damaged ({error})") from None
    if outside := [name for name in names if Path(name).name != name or name in ("", "..")]:
        raise ContentError(f"{path.name} names {outside[0]!r}, which is outside the folder")
    return names


class Part(NamedTuple):
    """One file of a collection, with all that another process needs to read it the same way."""

    path: Path
    options: ReadOptions
    order: tuple[int, ...] | None = None
    """The positions of the features to take, or None to take them all in the file's order."""

    def matrix(self) -> np.ndarray:
        """Read the file again, and return its features in the collection's order, without ids."""
        # Any warnings were given when the file was first read.
        reader = PartReader(replace(self.options, with_ids=False), warn=lambda message: None)
        _, table = reader.read([self.path])[0]
        return take_columns(table.vectors, self.order)


class OpenPart(NamedTuple):
    """A file that is being read, with its columns already in the collection's order."""

    part: Part
    first: Table
    """The first block, which shows the file's width, column names and metric."""
    blocks: Iterator[Table]
    """All the blocks, including the first. They can be iterated only once."""
    is_streamed: bool
    """Whether the format is parsed block by block, and so cannot be memory-mapped."""


@dataclass
class PartReader:
    """Reads files and folders as one collection, and matches their columns by name."""

    options: ReadOptions
    warn: Callable[[str], None]
    """Is called with each warning for the user."""
    note: Callable[[str], None] = lambda message: None
    """Is called with a summary of what was read from each folder."""
    names: tuple[str, ...] | None = None
    """The feature names to match. If None, those of the first file that has names are adopted."""
    owner: str = "the model"
    """What messages call the origin of `names`: the model, or the file that they came from."""
    read_file: Callable[[Source, ReadOptions], Iterator[Table]] = read_blocks
    """Yields the blocks of one file. The reader of codes supplies its own function."""
    skips_empty: bool = False
    """Whether a named file or folder without rows is passed over with a note, or is an error."""

    def stream(self, paths: Sequence[Path]) -> Iterator[OpenPart]:
        """Open and yield each file in turn. Use a file's blocks before asking for the next file."""
        seen: dict[Path, Path] = {}  # from a file's real path to the path that reached it
        for path in paths:
            for file in self._stream_path(path):
                real_path = file.part.path.resolve()
                if real_path in seen:
                    self.warn(
                        f"{file.part.path} is {seen[real_path]} again, so its rows come twice"
                    )
                seen[real_path] = file.part.path
                yield file

    def read(self, paths: Sequence[Path]) -> list[tuple[Part, Table]]:
        """Read every file whole, and return a Part and a Table for each.

        Vectors that cannot stay memory-mapped go to a `Spool`, which holds them in memory and
        moves them to one temporary file once they are large.
        """
        spool = Spool()
        spooled_positions = []  # in `files`
        files: list[tuple[Part, Table]] = []
        for part, table, blocks, is_streamed in self.stream(paths):
            # A format that is not streamed has no ids, and `table`, its first block, is all of it.
            ids: list[str] = []
            is_over_limit = len(files) >= _MAX_MAPPED_FILES
            if is_streamed or (is_over_limit and isinstance(table.vectors, np.ndarray)):
                spool.add(_vectors_collecting_ids(blocks, ids))
                spooled_positions.append(len(files))
                table = replace(table, vectors=np.empty((0, 0)))  # filled in below
            files.append((part, replace(table, ids=text_array(ids) if any(ids) else None)))
        for position, matrix in zip(spooled_positions, spool.matrices(), strict=True):
            part, table = files[position]
            files[position] = (part, replace(table, vectors=matrix))
        return files

    def _stream_path(self, path: Path) -> Iterator[OpenPart]:
        """Open and yield a file, or each shard of a folder."""
        try:
            yield from self._stream_folder(path) if path.is_dir() else [self._open(path)]
        except EmptyFileError as error:
            if not self.skips_empty:
                raise
            self.note(str(error))

    def _stream_folder(self, folder: Path) -> Iterator[OpenPart]:
        """Open and yield each shard of a folder that has rows, and then report what was read.

        Raise an EmptyFileError if no shard has any rows.
        """
        # The default names of arrays, such as "train", serve as the preferred splits too.
        shards, skipped, spare = list_shards(folder, self.options.selector.defaults, self.warn)
        read_paths = []
        for shard in shards:
            try:
                part = self._open(shard)
            except EmptyFileError:
                skipped.append(shard)
                continue
            read_paths.append(shard)
            yield part
        names = [path.relative_to(folder) for path in read_paths]
        passed_over = ""
        for reason, paths in (
            ("empty or not data", skipped),
            ("repeated or of another split", spare),
        ):
            if paths:
                shown = listing((path.relative_to(folder) for path in paths), 8)
                passed_over += f"; skipped as {reason}: {shown}"
        if not read_paths:
            raise EmptyFileError(f"{folder}: the folder has no file with vectors{passed_over}")
        shown = listing(names if len(names) <= 12 else [*names[:10], "…", names[-1]])
        plural = "s" if len(read_paths) > 1 else ""
        self.note(f"{folder}: read {len(read_paths)} file{plural}: {shown}{passed_over}")

    def _open(self, path: Path) -> OpenPart:
        """Open one file, and read its first block to learn how its columns must be reordered."""
        with refusals_naming(path):
            source = Source(path, self.options.format)
            is_streamed = source.format in STREAMED_FORMATS

        def as_stored() -> Iterator[Table]:
            """Yield the blocks with the file's own columns. Later errors name the file too."""
            with refusals_naming(path):
                yield from self.read_file(source, self.options)

        rest = as_stored()
        head = next(rest)
        order = self._column_order(path, head.names)
        unused = [name for i, name in enumerate(head.names or ()) if order and i not in order]

        def matched(block: Table) -> Table:
            """Put a block's columns in the collection's order, and record the unused ones."""
            vectors = take_columns(block.vectors, order)
            left_out = (*block.left_out, *unused)
            return replace(block, vectors=vectors, left_out=left_out)

        first = matched(head)
        blocks = chain([first], map(matched, rest))
        return OpenPart(Part(path, self.options, order), first, blocks, is_streamed)

    def _column_order(
        self, path: Path, file_names: tuple[str, ...] | None
    ) -> tuple[int, ...] | None:
        """Return the position of each of `self.names` among a file's columns, `file_names`.

        Return None if the columns are to be taken as they stand, as when either side has no names.
        Raise a FormatError if the file lacks a column, except in the cases commented below. If the
        reader has no names yet, it adopts this file's.
        """
        if file_names and not self.names:
            self.names = file_names
            self.owner = str(path)
        if not file_names or not self.names or file_names == self.names:
            return None
        positions = {name: position for position, name in enumerate(file_names)}
        missing = [name for name in self.names if name not in positions]
        if not missing:
            return tuple(positions[name] for name in self.names)
        shares_none = len(missing) == len(self.names)
        if shares_none and len(file_names) != len(self.names):
            return None  # the caller's error about the two widths is the clearer one
        # A header such as 0, 1, 2 only numbers the columns, so it cannot contradict real names.
        are_just_numbers = counts_up(file_names) or counts_up(self.names)
        # A user who lists the columns has said which they are, whatever their names.
        if self.options.columns is not None or (shares_none and are_just_numbers):
            self.warn(f"{path}: the columns differ from {self.owner}'s, and are taken in order")
            return None
        raise FormatError(
            f"{path} lacks columns that {self.owner} has: {listing(missing, 5)}. Its own are "
            f"{listing(file_names, 5)}; to take others instead, list them in {option('columns')}"
        )


def _vectors_collecting_ids(blocks: Iterator[Table], ids: list[str]) -> Iterator[np.ndarray]:
    """Yield the vectors of each block, and append the block's ids, if it has any, to `ids`."""
    for block in blocks:
        ids.extend(() if block.ids is None else block.ids)
        yield block.vectors


def joined_ids(tables: Sequence[Table], warn: Callable[[str], None]) -> np.ndarray | None:
    """Return the ids of all the tables end to end, or None unless every table has ids."""
    id_arrays = [table.ids for table in tables if table.ids is not None]
    if 0 < len(id_arrays) < len(tables):
        warn("only some of the files have ids, so rows go by their position")
    if len(id_arrays) < len(tables):
        return None
    return id_arrays[0] if len(id_arrays) == 1 else np.concatenate(id_arrays)


def read_vectors(
    path: PathLike,
    *,
    key: str | None = None,
    default_key: str | None = None,
    columns: Columns | None = None,
    id_column: IdColumn = None,
    format: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    skip_rows: int = 0,
) -> np.ndarray:
    """Read a matrix with one vector a row.

    Parameters
    ----------
    path
        A file in one of `FORMATS`, plain or gzip-compressed, or a folder of such shards.
    key
        The array to read from a file with several, or the column or field that holds lists.
    default_key
        Used if `key` is None, the file has several matrices, and this is one of them.
    columns
        The features: names or positions from 0, as a list or as text like "a,b" or "2-9".
    id_column
        The name or position of the ids in a table. With "none" or False, every
        numeric column is a feature.
    format
        One of `FORMATS`, for a file whose name does not tell.
    delimiter, decimal, encoding, header
        For text, where detection fails: a character, "tab" or "whitespace"; "." or ",";
        the name of a codec; whether the first row holds names.
    skip_rows
        For text, the number of lines to ignore at the top.

    Returns
    -------
    ndarray of shape (n, d)
        In the file's dtype (float64 for text and JSON), and a memory map where possible.
        A `ColumnsLeftOutWarning` names any columns that were not taken as features.

    Raises
    ------
    FormatError
        If the content is damaged or ambiguous.
    """
    text = TextOptions(delimiter, decimal, encoding, header, skip_rows)
    selector = ArraySelector(key, (default_key,) if default_key else ())
    table = _read(path, ReadOptions(format, selector, columns, id_column, text, with_ids=False))
    if table.left_out:
        warnings.warn(
            f"{os.fspath(path)}: not taken as features: {listing(table.left_out)}; "
            f"{option('columns')} chooses the features",
            ColumnsLeftOutWarning,
            stacklevel=2,
        )
    return table.vectors


def read_table(
    path: PathLike,
    *,
    key: str | None = None,
    default_key: str | None = None,
    columns: Columns | None = None,
    id_column: IdColumn = None,
    format: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    skip_rows: int = 0,
) -> Table:
    """Read as `read_vectors` does, and also return the ids, names, metric and what was left out.

    Notes
    -----
    The first 200 rows decide what each column is, in the same way in every format. These columns
    are not features. The first of the four kinds that a table has gives its ids:

    - Ids: `id`, `item_id`, `itemId`, `uuid`, `key`, `name`, `word`, `token`, `sku` and the like, a
      named pandas index, or whole numbers under a name such as `movieid`.
    - An index or a first column of text, or of digits with leading zeros.
    - Distinct whole numbers above 2⁵³, in a column unlike the others.
    - Row numbers: an unnamed first column or pandas index, `Unnamed: 0`, `index`, `idx` or `row`.

    Nor are `label`, `labels`, `class`, `target`, other text, or an empty column that is not of a
    series such as `x0`, `x1`. A feature whose name is not of the series beside it gets a warning. A
    column unlike the features that counts up over 5 rows, or has distinct whole numbers over 20, is
    refused until `id_column` says whether it holds ids. One that would be left out but holds bytes,
    base64, sparse lists or numbers such as `5%` is refused until `columns` names the features. So
    is a cell array or struct that may be the vectors, in a .mat, .npz or HDF5 file.

    In text, bytes that are not UTF are read as Windows-1252, with a warning if that affects an id
    or a label. Thousands separators are read once another cell or `decimal` proves the mark.
    Comments start with `#`, `%` or `//`, but a full row whose id starts so is data. A row of
    nothing but delimiters is skipped, with a warning if rows follow. A quote that opens in a whole
    row is a letter. Blanks around an unquoted id are dropped. Without a header, an empty last
    column is taken for a trailing delimiter.

    In JSON, an object is an API's reply if it holds results beside `usage`, `billed_units`,
    `api_version`, `status_code`, `response_type` or `texts`. Its items are put in the order of
    their `index`. A batch job's `custom_id` gives the ids, and a reply's own `id` only if
    `id_column` asks. pandas' index gives the ids unless it counts from 0. Its layouts "columns" and
    "index" look alike: the columns are the side with one type each, or with names such as `x0`.
    Failing that a warning says which was assumed, and ``key="columns"`` or ``key="index"`` decides.

    In a folder, splits are told as on the Hugging Face hub, by `train`, `validation`, `test` and
    the like in a path, or by `data/NAME-00000-of-00001`. A file that links reach twice is read
    once. In a folder from `save_to_disk`, only the listed shards count.

    Examples
    --------
    >>> from pathlib import Path
    >>> from hashing.io import read_table
    >>> _ = Path("items.csv").write_text("id,x0,x1\\n007,0.5,1.5\\n008,2.5,3.5\\n")
    >>> table = read_table("items.csv")
    >>> table.ids.tolist(), table.vectors.tolist()
    (['007', '008'], [[0.5, 1.5], [2.5, 3.5]])
    """
    text = TextOptions(delimiter, decimal, encoding, header, skip_rows)
    selector = ArraySelector(key, (default_key,) if default_key else ())
    return _read(path, ReadOptions(format, selector, columns, id_column, text))


def _read(path: PathLike, options: ReadOptions) -> Table:
    """Read a file or a folder as one Table with a dense matrix.

    Raise a FormatError if the files of a folder differ in their width or their metric.
    """
    reader = PartReader(options, warnings.warn)
    parts, tables = zip(*reader.read([Path(path)]), strict=True)
    first_width = tables[0].vectors.shape[1]
    for part, table in zip(parts, tables, strict=True):
        width = table.vectors.shape[1]
        if width != first_width:
            raise FormatError(
                f"{part.path} has {width} features, but {parts[0].path} has {first_width}"
            )
    metrics = {table.metric for table in tables if table.metric}
    if len(metrics) > 1:
        raise FormatError(
            f"{os.fspath(path)}: the files name different metrics: {listing(sorted(metrics))}"
        )
    matrices = [table.vectors for table in tables]
    vectors = matrices[0]
    # A single dense matrix is returned as it is, so that a memory map is not copied.
    if len(matrices) > 1 or not isinstance(vectors, np.ndarray):
        # `stacked` moves a large result to a temporary file, so it need not fit in memory.
        dtype = reduce(np.promote_types, (matrix.dtype for matrix in matrices))
        vectors = stacked(
            block.astype(dtype, copy=False) for matrix in matrices for block in dense_blocks(matrix)
        )
    return Table(
        vectors,
        ids=joined_ids(tables, warnings.warn) if options.with_ids else None,
        left_out=tuple(dict.fromkeys(name for table in tables for name in table.left_out)),
        metric=next(iter(metrics), None),
        names=reader.names,
        files=tuple(part.path for part in parts),
    )
