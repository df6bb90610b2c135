"""Search among the vectors themselves."""

from hashing.runtime.old_paths import forward

__getattr__ = forward(__name__)
