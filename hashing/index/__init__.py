"""Searchable collections: generations of immutable segments, each with its codec and ranker."""

from hashing.index.binary_index import BinaryIndex
from hashing.index.build import build_index
from hashing.index.opening import load

__all__ = ["BinaryIndex", "build_index", "load"]
