"""Reading vectors a block at a time, whatever holds them, and preparing them for a metric."""

from hashing.rows.chunked import Rows, as_rows
from hashing.rows.collection import Collection, Vectors, as_collection, is_dask
from hashing.rows.metric import METRICS, Metric, as_metric
from hashing.rows.schema import Schema
from hashing.rows.standardise import Standardiser, as_float64

__all__ = [
    "METRICS",
    "Collection",
    "Metric",
    "Rows",
    "Schema",
    "Standardiser",
    "Vectors",
    "as_collection",
    "as_float64",
    "as_metric",
    "as_rows",
    "is_dask",
]
