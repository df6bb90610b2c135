"""`hashing pairs`."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import hashing
from hashing.cli.options import IdsPath, Reading, ResultsFormat, ResultsOutput, explained
from hashing.cli.outputs import results_target
from hashing.cli.terminal import note_ignored, tell

if TYPE_CHECKING:
    import numpy as np

    from hashing.cli.inputs import VectorFiles


def _open_codes(paths: Sequence[Path], reading: Reading) -> "VectorFiles":
    """In any form that `encode` writes."""
    import numpy as np

    from hashing.cli.inputs import VectorFiles, open_vectors
    from hashing.io.bit_strings import read_bit_strings
    from hashing.io.shards import list_shards

    files = [
        p for path in paths for p in (list_shards(path, (), tell)[0] if path.is_dir() else [path])
    ]
    found = [p.is_file() and read_bit_strings(p, reading.format, reading.encoding) for p in files]
    if not (strings := [each for each in found if each]):
        return open_vectors(paths, reading)
    if len(strings) < len(files):
        raise ValueError("only some of the files hold strings of bits; export them all alike")
    codes = hashing.search.import_codes([c for own, _ in strings for c in own], "pgvector")
    ids = [name for _, own in strings for name in own or ()]
    named = np.array(ids, object) if len(ids) == len(codes) else None
    return VectorFiles(hashing.rows.Collection([codes]), named, {}, (), reading.encoding)


def _as_bytes(given: "VectorFiles") -> "np.ndarray":
    """Every export keeps distances, so int8 values need only be taken as bytes."""
    values = given.rows.read(slice(None))
    low, high = values.min(initial=0), values.max(initial=0)
    is_whole = values.dtype.kind != "f" or (values == values.round()).all()
    if not is_whole or low < -128 or high > (127 if low < 0 else 255):
        raise ValueError(
            f"{given.rows.names[0]} does not hold codes, which are bytes; make them with "
            "hashing encode"
        )
    return values.astype("int8" if low < 0 else "uint8", copy=False).view("uint8")


def pairs(
    paths: Annotated[list[Path], typer.Argument(metavar="CODES...", help="Files from encode.")],
    *,
    radius: Annotated[int, typer.Option(min=0, help="The most bits in which a pair differs.")],
    groups: Annotated[
        bool, typer.Option("--groups", help="List the groups that the pairs connect instead.")
    ] = False,
    max_pairs: Annotated[
        int | None, explained("Refuse more; 50 million by default.", min=0)
    ] = None,
    ids: IdsPath = None,
    output: ResultsOutput = None,
    output_format: ResultsFormat = None,
    jobs: Annotated[int | None, explained("Threads; every core by default.")] = None,
    reading: Reading,
) -> None:
    """Find all pairs of codes within a Hamming radius, such as near-duplicates."""
    import numpy as np

    from hashing.io.writers.results import write_records
    from hashing.search.hamming.pairs import MAX_PAIRS

    destination, form = results_target(output, output_format, [*paths, ids])
    note_ignored("--max-pairs", max_pairs is not None, "a run without --groups", not groups)
    codes = _as_bytes(given := _open_codes(paths, reading))
    names = np.arange(len(codes)) if (own := given.ids_or(ids)) is None else own.astype(object)
    if groups:
        labels = hashing.hamming_groups(codes, radius, n_jobs=jobs)
        rows = np.flatnonzero(np.bincount(labels)[labels] > 1)
        rows = rows[labels[rows].argsort(kind="stable")]
        kept, numbers = np.unique(labels[rows], return_inverse=True)
        columns, found = {"group": numbers, "id": names[rows]}, f"{len(kept):,} groups"
    else:
        most = MAX_PAIRS if max_pairs is None else max_pairs
        first, second, distances = hashing.hamming_pairs(codes, radius, max_pairs=most, n_jobs=jobs)
        columns = {"first": names[first], "second": names[second], "distance": distances}
        found = f"{len(first):,} pairs"
    write_records(destination, columns, form)
    tell(f"Found {found} within {radius} bits among {len(codes):,} codes")
