"""The scikit-learn estimators: they validate, call `training`, and hold a codec."""

from hashing.models.autoencoder import BinaryAutoencoder
from hashing.models.base import HashingModel
from hashing.models.baselines import ITQ, LSH, ThresholdedPCA
from hashing.models.factor_analysis import BinaryFactorAnalysis
from hashing.models.refiner import NeighborRefiner
from hashing.models.supervised import SupervisedHasher
from hashing.runtime.old_paths import forward

__all__ = [
    "ITQ",
    "LSH",
    "BinaryAutoencoder",
    "BinaryFactorAnalysis",
    "HashingModel",
    "NeighborRefiner",
    "SupervisedHasher",
    "ThresholdedPCA",
    "load",
]

__getattr__ = forward(__name__)
