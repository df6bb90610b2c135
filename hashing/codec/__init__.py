"""What training yields: maps from vectors to codes and back, and their arrays on disk."""

from hashing.codec.affine import Affine
from hashing.codec.cells.codec import CellCodec
from hashing.codec.codec import Codec
from hashing.codec.encoder import AffineEncoder, Encoder
from hashing.codec.network import NetworkEncoder
from hashing.codec.saved import SavedModel, read_model

__all__ = [
    "Affine",
    "AffineEncoder",
    "CellCodec",
    "Codec",
    "Encoder",
    "NetworkEncoder",
    "SavedModel",
    "read_model",
]
