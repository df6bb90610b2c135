"""HDF5 files: ann-benchmarks data sets, and MATLAB's version 7.3."""

import math
import re
from typing import Any, Literal

import numpy as np

from hashing.io.errors import ContentError, NoRowsError, library_errors
from hashing.io.readers.sparse import checked_rows
from hashing.io.source import MAX_COMPRESSION, Source
from hashing.io.tables.keys import ArraySelector
from hashing.runtime.optional import require
from hashing.runtime.spans import ceil_div

_METRICS = {
    **dict.fromkeys(("euclidean", "l2"), "euclidean"),
    **dict.fromkeys(("angular", "cosine"), "cosine"),
    **dict.fromkeys(("dot", "ip", "dotproduct", "innerproduct"), "dot"),
}
_SAMPLED_ROWS = 256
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
        sparse = {
            name: group for name, group in file.items() if matlab and "MATLAB_sparse" in group.attrs
        }
        datasets = {n: data for n, data in datasets.items() if n.partition("/")[0] not in sparse}
        # MATLAB stores columns first, so HDF5 shows its axes reversed.
        shapes = {name: data.shape[:: -1 if matlab else 1] for name, data in datasets.items()}
        textual = frozenset(name for name, data in datasets.items() if _is_text(data))
        nested = {name for name, data in datasets.items() if _is_nested(h5py, name, data)}
        for name, group in sparse.items():
            shapes[name] = (int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1)
        key = selector.choose(shapes, textual, nested)
        if key in sparse:
            return _read_sparse(source, sparse[key], shapes[key]), None
        dataset = datasets[key]
        if matlab and (key in textual or "MATLAB_empty" in dataset.attrs):
            raise ContentError(f"{key!r} is not a numeric matrix")
        _check_stored(source, key, dataset)
        metric = _metric(file)
        if h5py.check_string_dtype(dataset.dtype):
            return np.array(dataset.asstr("utf-8")[()], dtype=str), metric
        offset = dataset.id.get_offset()
        plain = dataset.dtype.kind in "iuf" and dataset.id.get_type() == h5py.h5t.py_create(
            dataset.dtype
        )
        array: np.ndarray
        if source.mappable and plain and offset and dataset.id.get_storage_size() and dataset.ndim:
            order: Literal["C", "F"] = "F" if matlab else "C"
            array = np.memmap(source.path, dataset.dtype, "r", offset, shapes[key], order)
        else:
            array = np.asarray(dataset[()]).T if matlab else np.asarray(dataset[()])
        if plain and not matlab and array.ndim > 1 and array[0].size > 1:
            _warn_of_fill(source, key, array, dataset.fillvalue)
        return array, metric


def _read_sparse(source: Source, group: Any, shape: tuple[int, ...]) -> Any:
    from scipy.sparse import csc_array

    if "data" not in group:  # MATLAB leaves out what would be empty
        return checked_rows(csc_array(shape))
    for name in ("data", "ir", "jc"):
        _check_stored(source, name, group[name])
    return checked_rows(csc_array((group["data"][()], group["ir"][()], group["jc"][()]), shape))


def _metric(file: Any) -> str | None:
    """Ours by our names, and any other as the file has it."""
    name = _attribute(file, "distance") or _attribute(file, "metric")
    return _METRICS.get(re.sub(r"[\s_-]", "", name.lower()), name or None)


def _is_nested(h5py: Any, name: str, dataset: Any) -> bool:
    """Records, lists, references, and the index of a sparse matrix."""
    is_text = h5py.check_string_dtype(dataset.dtype)
    return (dataset.dtype.kind in "OV" and not is_text) or name.endswith("/indptr")


def _warn_of_fill(source: Source, key: str, array: np.ndarray, fill: float) -> None:
    """Within a stored chunk, only their values give unwritten rows away."""
    rows = np.unique(np.linspace(0, len(array) - 1, _SAMPLED_ROWS).astype(np.int64))
    filled = next((row for row in rows if (array[row] == fill).all()), None)
    if filled is not None:
        source.warn(
            f"row {filled} of {key!r} holds only {fill}, as do rows that were never written; "
            "check that the file is complete"
        )


def _attribute(node: Any, name: str) -> str:
    value = node.attrs.get(name, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _is_text(dataset: Any) -> bool:
    return dataset.dtype.kind in "OS" or _attribute(dataset, "MATLAB_class") == "char"


def _check_stored(source: Source, key: str, dataset: Any) -> None:
    if dataset.external or dataset.is_virtual:
        raise ContentError(f"the values of {key!r} are in other files; read those instead")
    # HDF5 makes up values for whatever was declared and never written.
    if 0 in dataset.shape:
        raise NoRowsError(f"{key!r} is empty: its shape is {dataset.shape}")
    stored = min(dataset.id.get_storage_size(), source.stored_size)
    if not stored or dataset.nbytes > max(_ALWAYS_AFFORDABLE_BYTES, stored * MAX_COMPRESSION):
        raise ContentError(
            f"{key!r} declares the shape {dataset.shape}, or {dataset.nbytes} bytes, "
            f"but {stored} bytes are stored for it"
        )
    if dataset.chunks:
        expected = math.prod(map(ceil_div, dataset.shape, dataset.chunks))
        if (written := dataset.id.get_num_chunks()) < expected:
            raise ContentError(
                f"some rows of {key!r} were never written: {written} of its {expected} chunks are "
                "stored, and HDF5 would make up the rest"
            )
