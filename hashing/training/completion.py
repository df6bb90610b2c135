"""The last step of every fit: an encoder gets its decoders, and becomes a codec."""

import numpy as np

from hashing.codec import Affine, AffineEncoder, Codec, Encoder
from hashing.rows import Schema, Standardiser
from hashing.training.autoencoder.decoder import CodeMoments
from hashing.training.autoencoder.zstep import FreeCodes, RowCodes
from hashing.training.data.blocks import ROWS
from hashing.training.data.training_set import TrainingSet


def _moments(
    given: np.ndarray, free: RowCodes | None, standardiser: Standardiser, encoder: Encoder
) -> tuple[CodeMoments, ...]:
    rows = standardiser.apply(given)
    hashed = CodeMoments.of(encoder.scores(rows) > 0, rows)
    return (hashed,) if free is None else (hashed, CodeMoments.of(free.bits, rows))


def fit_codec(
    data: TrainingSet, encoder: Affine | Encoder, free_codes: FreeCodes | None = None
) -> tuple[Codec, float]:
    """The codec for an encoder or hyperplanes of standardised rows, and its reconstruction error.

    The free decoder is fitted to `free_codes`, or without them to the encoder's codes too.
    """
    if isinstance(encoder, Affine):
        encoder = AffineEncoder.of(encoder)
    free = free_codes and free_codes.per_row
    moments = data.blocks.sum(_moments, ROWS, free, data.standardiser, encoder)
    decoders = [each.fit_decoder() for each in moments]
    codec = Codec(data.standardiser, Schema(data.width), encoder, decoders[0], decoders[-1])
    return codec, moments[0].error(codec.decoder)
