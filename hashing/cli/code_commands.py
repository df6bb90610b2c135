"""The commands that work with codes outside an index.

`train` fits a model, `encode` writes that model's codes of some vectors, and `decode` turns them
back. `pairs` finds near-duplicates among codes, hashes or vectors. The enums list the choices of
their flags.

A command's parameters are its flags, and its docstring is its `--help` text. `reading` and
`running` are groups of flags from `hashing.cli.options`: how to parse files, and where to compute.
Heavy imports are inside the commands, to keep `--help` quick.

`connected(running)` yields a Dask client, or None for a local run, and `rows_for` returns the
vectors as a Dask array or a local matrix to match. `note_ignored(flag, is_given, needs, is_met)`
prints a note if a flag was given but will have no effect.
"""

from collections.abc import Iterator, Sequence
from enum import Enum
from pathlib import Path
from time import perf_counter
from typing import TYPE_CHECKING, Annotated, Any

import typer

import hashing
from hashing.cli.options import (
    IdsPath,
    MetricOption,
    QueryKey,
    Reading,
    ResultsFormat,
    ResultsOutput,
    Running,
    VectorPaths,
    explained,
)
from hashing.cli.output import bars, note, note_ignored, results_target, save_with_lock, tell
from hashing.runtime.progress import Progress

if TYPE_CHECKING:
    import numpy as np

    from hashing.codec.codec import ModelCodec
    from hashing.rows import Collection


# The class in `hashing` for each --method. These are names, so that no model is imported early.
_MODEL_CLASS_NAMES = {
    "ba": "BinaryAutoencoder",
    "bfa": "BinaryFactorAnalysis",
    "itq": "ITQ",
    "tpca": "ThresholdedPCA",
    "lsh": "LSH",
    "supervised": "SupervisedHasher",
    "quantizer": "Quantizer",
    "asymmetric": "AsymmetricHasher",
}


class Method(str, Enum):
    """The choices of `train --method`, which are the keys of `_MODEL_CLASS_NAMES`."""

    ba = "ba"
    bfa = "bfa"
    itq = "itq"
    tpca = "tpca"
    lsh = "lsh"
    supervised = "supervised"
    quantizer = "quantizer"
    asymmetric = "asymmetric"


def _parse_max_samples(text: str | None) -> dict[str, Any]:
    """Convert --max-samples to a model's keyword arguments. Without it, the default applies."""
    if text is None:
        return {}
    if text.lower() in ("all", "none"):
        return {"max_samples": None}
    if not text.isdecimal() or int(text) < 2:
        raise ValueError(f"--max-samples must be a number of at least 2, or all, not {text!r}")
    return {"max_samples": int(text)}


def _parse_layer_sizes(text: str | None) -> tuple[int, ...]:
    """Convert --hidden, such as "512,256", to the sizes of the hidden layers, or () without it."""
    sizes = [] if text is None else [size.strip() for size in text.split(",")]
    if not all(size.isdecimal() and int(size) for size in sizes):
        raise ValueError(f"--hidden must be numbers of units, such as 512 or 512,256, not {text!r}")
    return tuple(map(int, sizes))


def train(
    paths: VectorPaths,
    *,
    context: typer.Context,
    output: Annotated[Path, typer.Option("--output", "-o", help="The model file to write.")],
    bits: Annotated[
        int,
        explained("Code length; for asymmetric, a bit a dimension by default.", min=1, max=8192),
    ] = 32,
    n_bytes: Annotated[
        int | None,
        explained("For quantizer: bytes a row, as in build.", "--bytes", min=2, max=2048),
    ] = None,
    method: Annotated[
        Method,
        explained(
            "ba is the binary autoencoder. quantizer has the best codes to decode, and asymmetric "
            "the best for a database."
        ),
    ] = Method.ba,
    labels: Annotated[
        str | None,
        explained("For supervised: a file, or a column of the vectors.", metavar="FILE|COLUMN"),
    ] = None,
    refine: Annotated[bool, typer.Option("--refine", help="Then tune for neighbours.")] = False,
    hidden: Annotated[
        str | None,
        explained("With --refine or supervised: units, such as 512.", metavar="N[,N...]"),
    ] = None,
    queries: Annotated[
        list[Path] | None, explained("With --refine: sample queries.", metavar="VECTORS")
    ] = None,
    query_key: QueryKey = None,
    neighbors: Annotated[int, typer.Option(min=1, help="The neighbourhood size to aim at.")] = 100,
    metric: MetricOption = None,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same model.")] = 0,
    max_samples: Annotated[
        str | None, typer.Option(metavar="N|all", help="Train on a sample; usually 100000.")
    ] = None,
    checkpoint: Annotated[
        Path | None, typer.Option(help="Save here after each iteration, and resume from here.")
    ] = None,
    reading: Reading,
    running: Running,
) -> None:
    """Train a model on vectors."""
    from hashing.cli.cluster import connected, rows_for
    from hashing.cli.inputs import chosen_metric, open_labelled, open_queries, open_vectors

    # Check the flags and the output paths before any work is done.
    inputs = [*paths, *(queries or ())]
    layer_sizes = _parse_layer_sizes(hidden)
    inputs += [Path(labels)] if labels else []
    hashing.io.check_output(output, inputs)
    is_supervised = method == Method.supervised
    if is_supervised != bool(labels):
        raise ValueError("--method supervised and --labels go together")
    if is_supervised and refine:
        raise ValueError("--refine tunes for Euclidean neighbours, and would undo the labels' work")
    if refine and method in (Method.quantizer, Method.asymmetric):
        raise ValueError(f"--refine is for Hamming models, not for --method {method.value}")
    is_quantizer = method == Method.quantizer
    source_of_bits = context.get_parameter_source("bits")
    has_bits = source_of_bits is not None and source_of_bits.name != "DEFAULT"
    if is_quantizer and has_bits:
        raise ValueError("--method quantizer takes its size from --bytes, not --bits")
    if n_bytes is not None and not is_quantizer:
        raise ValueError("--bytes is for --method quantizer; the others take --bits")
    note_ignored("--max-samples", max_samples, "another method than quantizer", not is_quantizer)
    if layer_sizes and not (refine or is_supervised):
        raise ValueError("--hidden needs --refine or --method supervised")
    if queries and not refine:
        raise ValueError("--queries needs --refine")
    if checkpoint is not None:
        hashing.io.check_output(checkpoint, inputs)
        if checkpoint.resolve() == output.resolve():
            raise ValueError(f"{output} cannot be both the checkpoint and the model")
        if method not in (Method.ba, Method.bfa):
            raise ValueError(f"--checkpoint is for ba and bfa; {method.value} has no outer loop")

    # `model_params` go to the method's model alone, and `shared_params` to a refiner as well.
    model_params = {} if is_quantizer else _parse_max_samples(max_samples)
    fit_params: dict[str, Any] = {} if checkpoint is None else {"checkpoint": checkpoint}
    if labels:
        vectors, fit_params["y"] = open_labelled(paths, reading, labels)
        model_params["hidden_layer_sizes"] = layer_sizes
    else:
        vectors = open_vectors(paths, reading)
    shared_params: dict[str, Any] = {"random_state": seed, "n_jobs": running.jobs}
    metric_name = chosen_metric(metric, vectors.metrics)
    model_class = getattr(hashing, _MODEL_CLASS_NAMES[method.value])
    # Given None, these two models choose their size by the width of the vectors.
    size = {Method.quantizer: n_bytes, Method.asymmetric: bits if has_bits else None}.get(
        method, bits
    )
    model = model_class(size, metric=metric_name, **model_params, **shared_params)
    has_neighbors = hasattr(model, "n_neighbors")
    if has_neighbors:
        model.set_params(n_neighbors=neighbors)
    # Only a value other than the default shows that the flag was given.
    note_ignored("--neighbors", neighbors != 100, "--refine, ba or bfa", refine or has_neighbors)
    if (query_rows := open_queries(queries, query_key, reading, vectors.schema)) is not None:
        fit_params["queries"] = query_rows
    if refine:
        shared_params |= {"hidden_layer_sizes": layer_sizes, "n_neighbors": neighbors}
        model = hashing.NeighborRefiner(model, **shared_params)

    if checkpoint is not None and checkpoint.exists():
        tell(f"Resuming from {checkpoint}")
    began = perf_counter()
    with connected(running) as client, bars() as progress:
        model.fit(rows_for(client, vectors), progress=progress, **fit_params)
    save_with_lock(model.set_feature_names(vectors.rows.feature_names), output)

    n_rows, width = vectors.rows.shape
    length = f"{model.n_bits_ // 8} bytes" if is_quantizer else f"{model.n_bits_} bits"
    sample = "" if is_quantizer else f"{model.n_samples_:,} of "
    tell(
        f"Trained {length} ({method.value}{', refined' if refine else ''}, {metric_name}) on "
        f"{sample}{n_rows:,} vectors of {width} features in "
        f"{perf_counter() - began:.1f} s; wrote {output}"
    )
    if labels:
        tell(f"The labels have {len(model.classes_):,} classes")
    if getattr(model, "best_iteration_", None) == 0:  # iteration 0 is the initial model
        tell(f"{'Refinement' if refine else 'Training'} kept its start, which validated as well")


class Target(str, Enum):
    """The choices of `encode --export`: the library whose layout of bits the codes are to have.

    "binary" and "ubinary" are sentence-transformers' signed and unsigned bytes.
    """

    faiss = "faiss"
    usearch = "usearch"
    pgvector = "pgvector"
    binary = "binary"
    ubinary = "ubinary"
    sqlite_vec = "sqlite-vec"
    postgresql = "postgresql"


CodecPath = Annotated[
    Path, typer.Argument(metavar="MODEL", help="A model, or an index of one generation.")
]


def _read_codec(path: Path, export: Target) -> "ModelCodec":
    """Return what turns vectors into codes in a saved model or index, and check --export."""
    from hashing.index.binary_index import read_saved, sole_codec

    saved = read_saved(path, mmap=True)  # which leaves an index's rows unread
    codec = sole_codec(saved) if isinstance(saved, hashing.BinaryIndex) else saved.codec_
    if isinstance(codec, hashing.codec.StandaloneCodec) and export != Target.ubinary:
        raise ValueError(
            f"--export is for codes that are compared by Hamming distance, but those of {path} are "
            "for decode and for an index; train --method asymmetric makes codes for a database"
        )
    return codec


def encode(
    model_path: CodecPath,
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
    codec = _read_codec(model_path, export)
    write, holds_ids = output_writer(output, export.value, codec, running.jobs)
    note_ignored("--ids", ids, "an output that can hold them", holds_ids)
    with connected(running) as client, bars() as progress:
        stream = CodeStream(codec, running.jobs, progress)
        if client is None:
            blocks = stream.local(paths, reading)
        else:
            blocks = stream.remote(paths, reading, client)
        if holds_ids:
            blocks = stream.with_ids(blocks, read_id_file(ids, reading.encoding) if ids else None)
        write(blocks)  # the blocks are lazy, so the reading and encoding happen here
    tell(f"Wrote {stream.n_rows:,} codes of {codec.n_bits} bits to {output}")


class CodeFormat(str, Enum):
    """The choices of `pairs --code-format`, which says what the values in a file of codes are."""

    bytes = "bytes"
    binary = "binary"
    bits = "bits"
    hex = "hex"
    integers = "integers"


def _read_codes(
    paths: Sequence[Path], reading: Reading, code_format: str | None
) -> "tuple[np.ndarray, np.ndarray | None]":
    """Return the codes of all the files as packed bytes, and the files' ids if all have them."""
    import numpy as np

    from hashing.cli.inputs import read_options
    from hashing.io.code_files import read_code_files
    from hashing.search.code_detection import pack_together

    # Of a file with several arrays, take the database, which ann-benchmarks calls "train".
    files = read_code_files(paths, read_options(reading, default_key="train"), code_format, note)
    named = [(f"the codes of {path}", values) for path, values in files.values]
    # One file's values may fit several formats, so all are packed at once, to one length of code.
    parts = [codes.packed for codes in pack_together(named, code_format, from_files=True)]
    packed = parts[0] if len(parts) == 1 else np.concatenate(parts)
    return packed, files.ids


def _read_model_codes(
    paths: Sequence[Path], reading: Reading, export: Target
) -> "tuple[list[Collection], np.ndarray | None]":
    """Return the packed codes of each file that `encode` wrote, and any ids of them all."""
    from hashing.cli.inputs import read_options
    from hashing.io.code_files import read_code_files
    from hashing.rows import Collection
    from hashing.search.code_detection import pack_codes
    from hashing.search.packing import import_codes

    is_plain = export == Target.ubinary
    files = read_code_files(paths, read_options(reading, default_key="train"), None, note)
    parts = []
    for path, values in files.values:
        if is_plain and values.ndim == 2:  # which leaves a mapped file unread
            packed = pack_codes(f"the codes of {path}", values, "bytes").packed
        else:
            packed = import_codes(values, export.value)
        parts.append(Collection([packed], names=[str(path)]))
    return parts, files.ids


def decode(
    model_path: CodecPath,
    paths: Annotated[list[Path], typer.Argument(metavar="CODES...", help="Files from encode.")],
    *,
    output: Annotated[
        Path,
        explained(
            "Ends in .npy, .fvecs, .fbin or .csv; .parquet and .jsonl keep ids.", "--output", "-o"
        ),
    ],
    export: Annotated[
        Target, typer.Option(help="The --export with which encode wrote them.", show_default=False)
    ] = Target.ubinary,
    float32: Annotated[bool, explained("Write float32, and not float64.", "--float32")] = False,
    ids: IdsPath = None,
    reading: Reading,
    running: Running,
) -> None:
    """Decode codes to approximate vectors."""
    from hashing.cli.cluster import connected
    from hashing.cli.code_stream import decoded_blocks, vector_writer
    from hashing.cli.inputs import read_ids_for

    hashing.io.check_output(output, [model_path, *paths, ids])
    codec = _read_codec(model_path, export)
    write, holds_ids = vector_writer(output, codec.schema.width, float32)
    files, row_ids = _read_model_codes(paths, reading, export)
    n_rows = sum(map(len, files))
    if ids is not None:
        row_ids = read_ids_for(ids, n_rows, reading.encoding)
    if row_ids is not None and not holds_ids:
        note(f"{output} cannot hold the ids, as .parquet and .jsonl can; the rows keep their order")

    def blocks(client: Any, progress: Progress) -> Iterator[dict[str, Any]]:
        """Yield the columns of each block of all the files."""
        n_done = 0
        for codes in files:
            try:
                for vectors in decoded_blocks(codec, codes, client, running.jobs):
                    span = slice(n_done, n_done + len(vectors))
                    columns = {} if row_ids is None else {"id": row_ids[span].tolist()}
                    yield columns | {"vector": vectors}
                    n_done = span.stop
                    progress("Decoding", n_done, n_rows)
            except ValueError as error:
                raise ValueError(f"{codes.names[0]}: {error}") from None

    with connected(running) as client, bars() as progress:
        write(blocks(client, progress))
    tell(f"Wrote {n_rows:,} vectors of {codec.schema.width} features to {output}")


def pairs(
    paths: Annotated[
        list[Path],
        typer.Argument(metavar="FILES...", help="Vectors, or with --radius codes or hashes."),
    ],
    *,
    distance: Annotated[
        float | None,
        explained("For vectors: the largest distance of a pair, as a search reports it."),
    ] = None,
    metric: MetricOption = None,
    recall: Annotated[
        float | None, explained("The share of such pairs to find; 0.99 by default.")
    ] = None,
    radius: Annotated[
        int | None, explained("For codes: the most bits in which a pair differs.", min=0)
    ] = None,
    groups: Annotated[
        bool, typer.Option("--groups", help="List the groups that the pairs connect instead.")
    ] = False,
    max_pairs: Annotated[
        int | None, explained("Refuse more; 50 million by default.", min=0)
    ] = None,
    code_format: Annotated[
        CodeFormat | None, explained("What the values are, if they could be several things.")
    ] = None,
    ids: IdsPath = None,
    output: ResultsOutput = None,
    output_format: ResultsFormat = None,
    jobs: Annotated[int | None, explained("Threads; every core by default.")] = None,
    reading: Reading,
) -> None:
    """Find near-duplicates: vectors within a distance, or codes within a Hamming radius."""
    import numpy as np

    from hashing.cli.inputs import chosen_metric, open_vectors, read_ids_for
    from hashing.io.writing import write_records
    from hashing.search.pairs import MAX_PAIRS

    destination, format_name = results_target(output, output_format, [*paths, ids])
    note_ignored("--max-pairs", max_pairs is not None, "a run without --groups", not groups)
    if (distance is None) == (radius is None):
        raise ValueError("give either --distance, for vectors, or --radius, for codes")
    note_ignored("--metric", metric, "--distance", radius is None)
    note_ignored("--recall", recall is not None, "--distance", radius is None)
    note_ignored("--code-format", code_format, "--radius", distance is None)
    options: dict[str, Any] = {"n_jobs": jobs}
    if radius is None:
        vectors = open_vectors(paths, reading)
        n_rows, row_ids = len(vectors.rows), vectors.ids_or(ids)
        options |= {
            "X": vectors.rows,
            "distance": distance,
            "metric": chosen_metric(metric, vectors.metrics),
        }
        options |= {} if recall is None else {"recall": recall}
        scope = f"{distance:g} ({options['metric']}) among {n_rows:,} vectors"
    else:
        codes, row_ids = _read_codes(paths, reading, code_format.value if code_format else None)
        n_rows = len(codes)
        if ids is not None:
            row_ids = read_ids_for(ids, n_rows, reading.encoding)
        options |= {"codes": codes, "radius": radius}
        scope = f"{radius} bits among {n_rows:,} codes"
    names = np.arange(n_rows) if row_ids is None else row_ids.astype(object)
    if groups:
        # These are the group of each row.
        labels = (hashing.near_groups if radius is None else hashing.hamming_groups)(**options)
        # List only the groups with several members, one after another, and renumber them from 0.
        rows = np.flatnonzero(np.bincount(labels)[labels] > 1)
        rows = rows[labels[rows].argsort(kind="stable")]
        group_labels, group_numbers = np.unique(labels[rows], return_inverse=True)
        columns = {"group": group_numbers, "id": names[rows]}
        summary = f"{len(group_labels):,} groups"
    else:
        options["max_pairs"] = MAX_PAIRS if max_pairs is None else max_pairs
        find_pairs = hashing.near_pairs if radius is None else hashing.hamming_pairs
        first, second, distances = find_pairs(**options)
        columns = {"first": names[first], "second": names[second], "distance": distances}
        summary = f"{len(first):,} pairs"
    write_records(destination, columns, format_name)
    tell(f"Found {summary} within {scope}")
