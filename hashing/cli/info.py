"""`hashing info`."""

import zipfile
from pathlib import Path
from typing import Annotated, Any

import typer

from hashing.cli.options import AsJson, Reading
from hashing.cli.terminal import print_json, print_table


def _is_saved_by_us(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return "format_version.npy" in archive.namelist()
    except (zipfile.BadZipFile, NotImplementedError):
        return False  # the vector reader names the cause


def _about_model(model: Any) -> dict[str, Any]:
    base = getattr(model, "base_model_", None)
    facts = {
        "model": type(model).__name__,
        "base_model": base and type(base).__name__,
        "n_bits": model.n_bits_,
        "n_features": model.n_features_in_,
        "metric": model.coder_.standardiser.metric,
        "n_samples": model.n_samples_,
        "random_state": model.random_state,
        "relative_reconstruction_error": model.reconstruction_error_,
    }
    if hasattr(model, "best_iteration_"):
        facts["best_iteration"] = model.best_iteration_
        facts["validation_precision"] = model.history_[model.best_iteration_][
            "validation_precision"
        ]
    return {name: value for name, value in facts.items() if value is not None}


def _about_saved(path: Path) -> dict[str, Any]:
    import numpy as np

    from hashing import BinaryIndex, load

    saved = load(path)
    with np.load(path) as arrays:
        version = int(arrays["format_version"])
    if not isinstance(saved, BinaryIndex):
        return {"kind": "model", "format_version": version, **_about_model(saved)}
    return {
        "kind": "index",
        "format_version": version,
        "n_rows": len(saved),
        "ranking": saved.ranking,
        "residual_weight": saved.residual_weight,
        "user_ids": saved.ids is not None,
        "bytes_in_memory": saved.nbytes,
        **_about_model(saved.model),
    }


def info(
    path: Annotated[Path, typer.Argument(metavar="FILE", help="A model, an index or vectors.")],
    *,
    as_json: AsJson = False,
    reading: Reading,
) -> None:
    """Describe a model, an index or a file of vectors."""
    if path.is_file() and _is_saved_by_us(path):
        facts = _about_saved(path)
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
        print_table(("", ""), facts.items())
