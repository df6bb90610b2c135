"""Search by Hamming distance."""

from hashing.runtime.old_paths import forward

__getattr__ = forward(__name__)
