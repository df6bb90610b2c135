"""Reading vectors a block at a time, whatever holds them."""

from hashing.rows.collection import Collection, as_collection, is_dask
from hashing.rows.standardise import METRICS, Standardiser, as_float64

__all__ = ["METRICS", "Collection", "Standardiser", "as_collection", "as_float64", "is_dask"]
