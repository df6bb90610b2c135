"""HDF5 files: ann-benchmarks data sets, and MATLAB's version 7.3."""

from typing import Any, Literal

import numpy as np

from hashing.io.errors import ContentError, library_errors
from hashing.io.keys import ArraySelector
from hashing.io.source import MAX_COMPRESSION, Source
from hashing.runtime.optional import require

_METRICS = {
    "euclidean": "euclidean",
    "angular": "cosine",
    "cosine": "cosine",
    "ip": "dot",
    "dot": "dot",
}
_ALWAYS_AFFORDABLE_BYTES = 1 << 26


def read_hdf5(
    source: Source, selector: ArraySelector, *, matlab: bool = False
) -> tuple[np.ndarray, str | None]:
    """Return one array, and the metric that the file names."""
    h5py = require("h5py", "hdf5", f"Reading {source.path}")
    with library_errors("HDF5"), source.open() as stream, h5py.File(stream, "r") as file:
        datasets = {}

        def collect(name: str, node: Any) -> None:
            if isinstance(node, h5py.Dataset) and node.shape is not None and name[0] != "#":
                datasets[name] = node

        file.visititems(collect)
        # MATLAB stores columns first, so HDF5 shows its axes reversed.
        shapes = {name: data.shape[:: -1 if matlab else 1] for name, data in datasets.items()}
        textual = frozenset(name for name, data in datasets.items() if _is_text(data))
        key = selector.choose(shapes, textual)
        dataset = datasets[key]
        if matlab and (key in textual or "MATLAB_empty" in dataset.attrs):
            raise ContentError(f"{key!r} is not a numeric matrix")
        _check_stored(source, key, dataset)
        metric = _METRICS.get(_attribute(file, "distance").lower())
        if h5py.check_string_dtype(dataset.dtype):
            return np.array(dataset.asstr("utf-8")[()], dtype=str), metric
        offset = dataset.id.get_offset()
        plain = dataset.dtype.kind in "iuf" and dataset.id.get_type() == h5py.h5t.py_create(
            dataset.dtype
        )
        if source.mappable and plain and offset and dataset.id.get_storage_size() and dataset.ndim:
            order: Literal["C", "F"] = "F" if matlab else "C"
            return np.memmap(source.path, dataset.dtype, "r", offset, shapes[key], order), metric
        array = np.asarray(dataset[()])
        return (array.T if matlab else array), metric


def _attribute(node: Any, name: str) -> str:
    value = node.attrs.get(name, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _is_text(dataset: Any) -> bool:
    return dataset.dtype.kind in "OS" or _attribute(dataset, "MATLAB_class") == "char"


def _check_stored(source: Source, key: str, dataset: Any) -> None:
    if dataset.external or dataset.is_virtual:
        raise ContentError(f"the values of {key!r} are in other files; read those instead")
    # HDF5 makes up values for whatever was declared and never written.
    stored = min(dataset.id.get_storage_size(), source.stored_size)
    if not stored or dataset.nbytes > max(_ALWAYS_AFFORDABLE_BYTES, stored * MAX_COMPRESSION):
        raise ContentError(
            f"{key!r} declares the shape {dataset.shape}, or {dataset.nbytes} bytes, "
            f"but {stored} bytes are stored for it"
        )
