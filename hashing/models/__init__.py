"""The scikit-learn estimators."""

from hashing.models.autoencoder import BinaryAutoencoder, BinaryFactorAnalysis
from hashing.models.base import HashingModel
from hashing.models.baselines import ITQ, LSH, ThresholdedPCA
from hashing.models.refiner import NeighborRefiner
from hashing.models.saving import load

__all__ = [
    "ITQ",
    "LSH",
    "BinaryAutoencoder",
    "BinaryFactorAnalysis",
    "HashingModel",
    "NeighborRefiner",
    "ThresholdedPCA",
    "load",
]
