"""An index's rows: generations of immutable segments."""

from hashing.runtime.old_paths import forward

__getattr__ = forward(__name__)
