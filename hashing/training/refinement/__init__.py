"""Refinement: tuning an encoder on the collection's own neighbours."""

from hashing.runtime.old_paths import forward

__getattr__ = forward(__name__)
