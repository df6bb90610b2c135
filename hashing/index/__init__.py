"""Searchable collections: a codec, a ranker and immutable segments."""

from hashing.index.binary_index import BinaryIndex
from hashing.index.build import build_index
from hashing.index.loading import load

__all__ = ["BinaryIndex", "build_index", "load"]
