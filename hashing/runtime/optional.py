"""Imports of packages that come with an extra."""

from importlib import import_module
from typing import Any


def require(module: str, extra: str, purpose: str) -> Any:
    """Import `module`, or raise an ImportError that names the extra which installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs the package {module.partition('.')[0]!r}, which comes with the "
            f'extra "{extra}" (hashing[{extra}]): in a clone, run pip install ".[{extra}]"'
        ) from error
