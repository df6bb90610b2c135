"""The binary autoencoder: the MAC loop and its steps."""

from hashing.runtime.old_paths import forward

__getattr__ = forward(__name__)
