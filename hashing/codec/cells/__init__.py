"""The codec of the cell method, an inverted file (IVF): a centre, signs and scales."""

from hashing.runtime.old_paths import forward

__getattr__ = forward(__name__)
