"""Training the cell method, an inverted file (IVF) of learned residual codes."""

from hashing.runtime.old_paths import forward

__getattr__ = forward(__name__)
