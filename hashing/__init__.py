"""Learn short binary codes for nearest-neighbour search."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from hashing.io import read_vectors
    from hashing.models import (
        ITQ,
        LSH,
        BinaryAutoencoder,
        BinaryFactorAnalysis,
        NeighborRefiner,
        ThresholdedPCA,
        load,
    )
    from hashing.search import hamming_radius_search, hamming_search
    from hashing.search.index import BinaryIndex

__all__ = [
    "ITQ",
    "LSH",
    "BinaryAutoencoder",
    "BinaryFactorAnalysis",
    "BinaryIndex",
    "NeighborRefiner",
    "ThresholdedPCA",
    "hamming_radius_search",
    "hamming_search",
    "load",
    "read_vectors",
]

_HOMES = {
    "BinaryIndex": "hashing.search.index",
    "hamming_radius_search": "hashing.search",
    "hamming_search": "hashing.search",
    "read_vectors": "hashing.io",
}
_SUBPACKAGES = ("evaluation", "io", "models", "qp", "search")


def __getattr__(name: str) -> Any:
    # Importing on first use keeps numba and scikit-learn out of `hashing --help`.
    if name in __all__:
        return getattr(import_module(_HOMES.get(name, "hashing.models")), name)
    if name in _SUBPACKAGES:
        return import_module(f"hashing.{name}")
    raise AttributeError(f"module 'hashing' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
