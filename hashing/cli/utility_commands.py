"""The commands that stand apart from building and searching.

They come in this order:

- `info` describes a model, an index or a file of vectors. Its helpers each return some *facts*: a
  dict of names and values, which is printed as a table or as JSON.
- `demo` compares indexes and models on a small data set that needs no download.
- `fetch` downloads a public data set.
- `compile_kernels`, which is `hashing compile`, fills numba's cache of compiled functions.

An index holds the codes of a model, or else of a *codec*: a quantizer with cells (inverted lists)
that `build_index` trains. `n_added` counts all rows ever added, and `n_bytes` is the size of one
row's code. `attrs` is the user's own metadata. A *segment* is an immutable batch of coded rows, and
a *shard* is a segment that is kept apart for a Dask worker.

A command's parameters are its flags, and its docstring is its `--help` text. Heavy imports are
inside the functions, to keep `--help` quick.
"""

import json
import sys
import zipfile
from collections.abc import Iterator
from pathlib import Path
from time import perf_counter
from typing import TYPE_CHECKING, Annotated

import typer

import hashing
from hashing.cli.options import AsJson, Reading
from hashing.cli.output import bars, print_json, print_table, tell

if TYPE_CHECKING:
    import numpy as np

    from hashing.codec.codec import SavedModel
    from hashing.evaluation import GroundTruth
    from hashing.index.serialization import Coder

# The demo holds out this many of the 1,797 digits as queries. Its sizes are all round figures.
_DEMO_QUERIES = 300
# The true neighbours of each query, and the results that are scored.
_DEMO_NEIGHBORS = 20
# The bytes a row of the indexes that are compared. The digits themselves have 64 pixels.
_DEMO_INDEX_BYTES = (4, 8, 16)


def _is_model_or_index(path: Path) -> bool:
    """Tell whether a path is a saved model or index, as opposed to a file or folder of vectors."""
    from hashing.io.storage.folder import holds_index

    if not path.is_file():
        return holds_index(path)
    try:
        with zipfile.ZipFile(path) as archive:
            # Saved files are .npz files, as vectors may be, and this member tells them apart.
            return "format_version.npy" in archive.namelist()
    except (zipfile.BadZipFile, NotImplementedError):
        return False  # if the file is damaged, the reader of vectors will say how


def _model_facts(model: "SavedModel") -> dict[str, object]:
    """Return the facts about a model and its training, without those that do not apply to it."""
    fitted = model.attributes  # the estimator's fitted attributes, as JSON holds them
    codec = model.codec_
    encoder = getattr(codec, "encoder", None)  # only a Hamming model has one
    facts = {
        "model": model.class_name,
        "base_model": fitted["base_model_"]["model"]["class"] if "base_model_" in fitted else None,
        "n_bits": codec.n_bits,
        "hidden_layer_sizes": getattr(encoder, "hidden_layer_sizes", None),
        "n_features": codec.schema.width,
        "metric": codec.metric.name,
        "fingerprint": codec.fingerprint,
        "n_samples": fitted.get("n_samples_"),
        "random_state": model.parameters["random_state"],
        "relative_reconstruction_error": fitted.get("reconstruction_error_"),
    }
    if "best_iteration_" in fitted and fitted["history_"]:
        best = fitted["best_iteration_"]
        facts["best_iteration"] = best
        facts["validation_precision"] = fitted["history_"][best]["validation_precision"]
    return {name: value for name, value in facts.items() if value is not None}


def _coder_facts(coder: "Coder | None") -> dict[str, object]:
    """Return the facts about what codes an index's rows: a codec with cells, or a model.

    `coder` is None, and has no facts, if the index has trained nothing yet. A codec's decoders turn
    codes back into residuals, and "scanned_bytes" is the part of a code that a scan reads.
    """
    if isinstance(coder, hashing.codec.CellCodec):
        _, saved_arrays = coder.describe()
        return {
            "n_cells": len(coder.centres),
            "n_decoders": len(coder.decoders),
            "scanned_bytes": coder.scanned_bytes,
            "n_features": coder.schema.width,
            "metric": coder.standardiser.metric.name,
            "fingerprint": coder.fingerprint,
            "model_bytes": sum(array.nbytes for array in saved_arrays.values()),
        }
    return _model_facts(coder) if isinstance(coder, hashing.codec.SavedModel) else {}


def _growth_facts(index: "hashing.BinaryIndex") -> dict[str, object]:
    """Return the facts about an index with cells that can change as rows are added.

    They include its generations, of which there is one for each codec, and the rows that still wait
    as floats to be coded, and any tuning for a recall.
    """
    names = ("metric", "n_cells", "spills", "adapts", "n_generations", "n_waiting")
    facts = {name: getattr(index, name) for name in names}
    if index.tuning is not None:
        tuning = index.tuning.describe()
        del tuning["size"], tuning["baseline"]  # these mean something only to the tuner
        facts["tuning"] = tuning
    return facts


def _saved_facts(path: Path) -> dict[str, object]:
    """Return the facts about a saved model or index. An index's checksums are verified too."""
    import numpy as np

    from hashing.index.binary_index import read_saved
    from hashing.io.storage.archive import reporting_damage
    from hashing.io.storage.folder import Folder

    saved = read_saved(path, mmap=path.is_dir())
    if path.is_dir():
        manifest = Folder(path).manifest()  # the JSON that lists the folder's current files
        version = manifest["format_version"]
        files = manifest["files"].values()
        folder_facts = {
            "n_segments": sum(
                len(generation["segments"]) for generation in manifest["generations"]
            ),
            "n_shards": len(manifest["shards"]),
            "bytes_on_disk": sum(entry.size for entry in files),
        }
    else:
        with np.load(path) as arrays:
            version = int(arrays["format_version"])
            folder_facts = {}
    with reporting_damage(path):  # a missing key or a bad value is reported as a damaged file
        if not isinstance(saved, hashing.BinaryIndex):
            return {"kind": "model", "format_version": version, **_model_facts(saved)}
        return {
            "kind": "index",
            "format_version": version,
            "n_rows": len(saved.verify()),
            "n_removed": saved.n_added - len(saved),
            "n_bytes": saved.n_bytes,
            "ranking": saved.ranking,
            "residual_weight": saved.residual_weight,
            "user_ids": saved.id_kind != "no",
            "bytes_in_memory": saved.nbytes,
            **folder_facts,
            **_coder_facts(saved.origin),  # the first codec, if there are several
            # These come later, so that `n_cells` is the total over all codecs.
            **({} if saved.n_cells is None else _growth_facts(saved)),
            "attrs": saved.attrs,
        }


def _printable(text: str) -> str:
    """Escape the characters that a terminal would obey, or that standard output cannot encode."""
    escaped = "".join(char if char.isprintable() else json.dumps(char)[1:-1] for char in text)
    encoding = sys.stdout.encoding or "utf-8"
    return escaped.encode(encoding, "backslashreplace").decode(encoding)


def _table_rows(facts: dict[str, object]) -> Iterator[tuple[str, object]]:
    """Yield a (name, value) row for each fact. A dict, such as attrs, gets a row for each key."""
    for name, fact in facts.items():
        if isinstance(fact, dict):
            for key, value in fact.items():
                yield _printable(f"{name}.{key}"), _printable(json.dumps(value, ensure_ascii=False))
        else:
            yield name, fact


def info(
    path: Annotated[Path, typer.Argument(metavar="FILE", help="A model, an index or vectors.")],
    *,
    as_json: AsJson = False,
    reading: Reading,
) -> None:
    """Describe a model, an index or a file of vectors."""
    if _is_model_or_index(path):
        facts = _saved_facts(path)
    else:
        from hashing.cli.inputs import open_vectors

        vectors = open_vectors([path], reading)
        facts = {
            "kind": "vectors",
            "n_rows": len(vectors.rows),
            "n_features": vectors.rows.shape[1],
            "dtype": vectors.rows.dtype.name,
            "user_ids": vectors.ids is not None,
        }
    if as_json:
        print_json(facts)
    else:
        no_header = ("", "")
        print_table(no_header, _table_rows(facts))


def demo(
    bits: Annotated[int, typer.Option(min=1, max=8192, help="Length of the Hamming codes.")] = 16,
    seed: Annotated[int, typer.Option(min=0, help="Seed of the split and the models.")] = 0,
) -> None:
    """Build an index, and train Hamming codes, on scikit-learn's handwritten digits, offline."""
    import numpy as np
    from sklearn.datasets import load_digits

    digits = load_digits()
    order = np.random.default_rng(seed).permutation(len(digits.data))
    queries, base = np.split(digits.data[order], [_DEMO_QUERIES])
    query_labels, labels = np.split(digits.target[order], [_DEMO_QUERIES])
    print(
        f"{len(base):,} handwritten digits of 64 pixels, and {_DEMO_QUERIES} new ones as queries."
    )
    print(
        f"precision@{_DEMO_NEIGHBORS} is the share of a query's true neighbours that a search "
        "finds."
    )
    truth = hashing.evaluation.exact_neighbors(base, queries, _DEMO_NEIGHBORS)
    _compare_indexes(base, queries, truth, seed)
    refiner = _compare_models(base, queries, truth, bits, seed)

    # Show one query of each of the first three digits.
    _, first_of_each_digit = np.unique(query_labels, return_index=True)
    shown = first_of_each_digit[:3]
    distances, ids = hashing.BinaryIndex(refiner).add(base).search(queries[shown], k=8)
    print()
    for query, code in enumerate(refiner.encode(queries[shown])):
        print(
            f"A new {query_labels[shown[query]]} has code {code.tobytes().hex()} and finds "
            f"{labels[ids[query]]} at distances {distances[query]}"
        )


def _compare_indexes(
    base: "np.ndarray", queries: "np.ndarray", truth: "GroundTruth", seed: int
) -> None:
    """Build an index at each size, and print its precision without and with re-ranking."""
    from hashing.evaluation import score_results

    print("\nbuild_index, for the most neighbours per byte:", flush=True)
    rows = []
    with bars() as progress:
        for n_bytes in _DEMO_INDEX_BYTES:
            index = hashing.build_index(base, n_bytes, random_state=seed, progress=progress)
            _, plain_ids = index.search(queries, _DEMO_NEIGHBORS, rerank=None)
            _, reranked_ids = index.search(queries, _DEMO_NEIGHBORS, rerank=base)
            # `score_results` returns the precision and the recall.
            precisions = [score_results(ids, truth)[0] for ids in (plain_ids, reranked_ids)]
            rows.append((f"{n_bytes} bytes", *(f"{precision:.3f}" for precision in precisions)))
    print_table(("code", f"precision@{_DEMO_NEIGHBORS}", "with re-ranking"), rows)


def _compare_models(
    base: "np.ndarray", queries: "np.ndarray", truth: "GroundTruth", bits: int, seed: int
) -> "hashing.NeighborRefiner":
    """Train four models of Hamming codes, print their scores, and return the refined one."""
    from hashing import ITQ, LSH, BinaryAutoencoder, NeighborRefiner
    from hashing.evaluation import evaluate

    print(f"\n{bits}-bit Hamming codes, which other libraries can search too:", flush=True)
    autoencoder = BinaryAutoencoder(bits, n_neighbors=_DEMO_NEIGHBORS, random_state=seed)
    refiner = NeighborRefiner(autoencoder, n_neighbors=_DEMO_NEIGHBORS, random_state=seed)
    models = [LSH(bits, random_state=seed), ITQ(bits, random_state=seed), autoencoder, refiner]
    rows = []
    with bars() as progress:
        for model in models:
            fitted = model.fit(base, progress=progress)
            report = evaluate(fitted, base, queries, truth, _DEMO_NEIGHBORS)
            scores = (report.precision, report.relative_reconstruction_error)
            rows.append((type(model).__name__, *(f"{score:.3f}" for score in scores)))
    print_table(("model", f"precision@{_DEMO_NEIGHBORS}", "reconstruction error"), rows)
    return refiner


def fetch(
    name: Annotated[
        str, typer.Argument(help="siftsmall, sift1m, mnist, fashion-mnist or cifar10.")
    ],
    folder: Annotated[Path, typer.Option(help="Where data sets are kept.")] = Path("data"),
) -> None:
    """Download a public data set, unless it is already there."""
    with bars() as progress:
        dataset = hashing.io.fetch_dataset(name, folder, progress=progress)
    tell(f"{name} is in {folder}: {len(dataset.base):,} rows and {len(dataset.queries):,} queries")


def compile_kernels(
    jobs: Annotated[int | None, typer.Option(min=1, help="Processes; one a core if none.")] = None,
) -> None:
    """Compile every kernel for this CPU now, so that nothing waits for it later."""
    from concurrent.futures import ProcessPoolExecutor, as_completed
    from multiprocessing import get_context

    from hashing.cli.warmup import WARMUP_JOBS, run_warmup_job
    from hashing.runtime.compiler.cache import require_writing_folder
    from hashing.runtime.threads import thread_count

    folder = require_writing_folder()  # a subfolder of the cache, for this version of the source
    began = perf_counter()
    total = len(WARMUP_JOBS)
    # Numba compiles one function at a time in a process, so threads would gain nothing.
    processes = ProcessPoolExecutor(min(thread_count(jobs), total), get_context("spawn"))
    with bars() as progress, processes:
        progress("Compiling", 0, total)
        futures = [processes.submit(run_warmup_job, number) for number in range(total)]
        for done, finished in enumerate(as_completed(futures), 1):
            finished.result()
            progress("Compiling", done, total)
    tell(f"The kernels are in {folder.parent}, after {perf_counter() - began:.0f} s")
