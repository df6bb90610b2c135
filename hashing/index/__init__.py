"""Searchable collections: a codec, a ranker and immutable segments."""

from hashing.index.binary_index import BinaryIndex
from hashing.index.loading import load

__all__ = ["BinaryIndex", "load"]
