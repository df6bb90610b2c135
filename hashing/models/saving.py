"""Models as a header and named arrays, and so as files."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils.validation import check_is_fitted

from hashing.io.archive import expect, read_archive, write_archive
from hashing.models.autoencoder import BinaryAutoencoder, BinaryFactorAnalysis
from hashing.models.base import HashingModel
from hashing.models.baselines import ITQ, LSH, ThresholdedPCA
from hashing.models.refiner import NeighborRefiner
from hashing.rows import METRICS, Collection, Standardiser, as_collection
from hashing.runtime.arguments import check_choice, check_number
from hashing.training.affine import Affine
from hashing.training.coder import Coder

Arrays = dict[str, np.ndarray]

_CLASSES = {
    model.__name__: model
    for model in (
        BinaryAutoencoder,
        BinaryFactorAnalysis,
        ITQ,
        LSH,
        NeighborRefiner,
        ThresholdedPCA,
    )
}
_MAPS = ("encoder", "decoder", "free_decoder")
_ATTRIBUTES = (
    "history_",
    "n_samples_",
    "reconstruction_error_",
    "n_iter_",
    "best_iteration_",
    "base_model_",
)


def _describe_value(value: Any, name: str, arrays: Arrays) -> Any:
    if isinstance(value, HashingModel):
        return {"model": describe(value, arrays, f"{name}.")}
    if isinstance(value, np.random.Generator | np.random.RandomState):
        return None  # its state has moved on since the fit
    if isinstance(value, Collection) or sparse.issparse(value):
        value = as_collection(value).read(slice(None))
    if isinstance(value, list | tuple | range):
        return [_describe_value(item, f"{name}.{i}", arrays) for i, item in enumerate(value)]
    if isinstance(value, np.generic):
        return value.item()
    if hasattr(value, "__array__"):
        arrays[name] = np.asarray(value)
        return {"array": name}
    return value


def _restore_value(value: Any, name: str, arrays: Arrays) -> Any:
    if isinstance(value, list):
        return [_restore_value(item, f"{name}.{i}", arrays) for i, item in enumerate(value)]
    if isinstance(value, dict) and "model" in value:
        return restore(value["model"], arrays, f"{name}.")
    return arrays[value["array"]] if isinstance(value, dict) and "array" in value else value


def describe(model: HashingModel, arrays: Arrays, prefix: str = "") -> dict[str, Any]:
    """The JSON part of a model; its arrays are added to `arrays` under `prefix`."""
    known: Any = next(kind for kind in type(model).__mro__ if kind in _CLASSES.values())
    values = {
        "parameters": {name: getattr(model, name) for name in known._get_param_names()},
        "attributes": {name: getattr(model, name) for name in _ATTRIBUTES if hasattr(model, name)},
    }
    header: dict[str, Any] = {"class": known.__name__}
    for group, named in values.items():
        header[group] = {n: _describe_value(v, prefix + n, arrays) for n, v in named.items()}
    if hasattr(model, "coder_"):
        standardiser = model.coder_.standardiser
        header["fitted"] = {"metric": standardiser.metric, "scale": standardiser.scale}
        if hasattr(model, "feature_names_in_"):
            header["fitted"]["feature_names"] = list(model.feature_names_in_)
        arrays[prefix + "mean"] = standardiser.mean
        for name in _MAPS:
            weights, bias = getattr(model.coder_, name)
            arrays[f"{prefix}{name}_weights"], arrays[f"{prefix}{name}_bias"] = weights, bias
    return header


def _restore_coder(fitted: dict[str, Any], arrays: Arrays, prefix: str) -> Coder:
    mean = expect(arrays, prefix + "mean", (None,), np.float64)
    n_bits = len(expect(arrays, prefix + "encoder_bias", (None,), np.float32))
    if n_bits == 0 or len(mean) == 0:
        raise ValueError("the encoder is empty")
    maps = []
    for name in _MAPS:
        shape = (len(mean), n_bits) if name == "encoder" else (n_bits, len(mean))
        weights = expect(arrays, f"{prefix}{name}_weights", shape, np.float32)
        maps.append(
            Affine.of(weights, expect(arrays, f"{prefix}{name}_bias", shape[1:], np.float32))
        )
    metric = check_choice("metric", fitted["metric"], METRICS)
    return Coder(Standardiser(mean, check_number("scale", fitted["scale"]), metric), *maps)


def restore(header: dict[str, Any], arrays: Arrays, prefix: str = "") -> Any:
    """The inverse of `describe`."""
    kind = _CLASSES[check_choice("the model class", header["class"], _CLASSES)]
    parameters, attributes = (
        {
            name: _restore_value(value, prefix + name, arrays)
            for name, value in header[group].items()
        }
        for group in ("parameters", "attributes")
    )
    model = kind(**parameters)
    model.__dict__.update({name: attributes[name] for name in _ATTRIBUTES if name in attributes})
    if not prefix or "fitted" in header:  # only a model that is a parameter can be unfitted
        model.coder_ = _restore_coder(header["fitted"], arrays, prefix)
        model.n_features_in_ = len(model.coder_.standardiser.mean)
        if "feature_names" in header["fitted"]:
            model.feature_names_in_ = np.array(header["fitted"]["feature_names"], dtype=object)
    return model


def save(model: HashingModel, path: str | Path) -> None:
    check_is_fitted(model)
    arrays: Arrays = {}
    write_archive(path, "model", {"model": describe(model, arrays)}, arrays)


def load(path: str | Path) -> Any:
    """Read a model written by ``model.save``, or an index written by ``index.save``.

    Nothing is unpickled. A damaged file, or one of a newer format, raises a FormatError.
    """
    from hashing.search.index import BinaryIndex

    with read_archive(path, "model", "index") as (header, arrays):
        if header["kind"] == "index":
            return BinaryIndex._restore(header, arrays)
        return restore(header["model"], arrays)
