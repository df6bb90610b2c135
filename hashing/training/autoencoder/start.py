"""Where the MAC loop starts."""

import numpy as np

from hashing.codec import Affine
from hashing.training.data.features import Features
from hashing.training.data.validation import Validation
from hashing.training.job import TrainingJob
from hashing.training.projections import fit_itq, principal_encoder, random_encoder

STARTS = ("auto", "itq", "rotation", "tpca", "lsh")
SHORT_CODE = 16
"""Codes up to this length have worse local minima, and iterations cheap enough to work them off."""


def choose_start(
    job: TrainingJob,
    features: Features,
    init: str | np.ndarray,
    n_bits: int,
    validation: Validation | None,
    itq_iterations: int,
) -> Affine | np.ndarray:
    """The encoder that `init` names, or the training rows' share of the user's codes."""
    if not isinstance(init, str):
        return init if job.data.chosen is None else init[job.data.chosen]
    if init == "tpca":
        return principal_encoder(features, n_bits)
    if init == "lsh":
        return random_encoder(len(features.variances), n_bits, job.random("start"))
    # The encoders in an old checkpoint only make sense after the start that they had.
    is_quick = n_bits > SHORT_CODE and not job.checkpoint.is_from_first_release

    def rotated(n_iter: int) -> Affine:
        return fit_itq(features, n_bits, n_iter, is_quick, job.random("start"), job.progress)[0]

    if init == "rotation":
        return rotated(0)
    if init == "itq" or validation is None or n_bits <= SHORT_CODE:
        return rotated(itq_iterations)
    # ITQ fits the signs, not the neighbours, and on some data it loses more of them than
    # training can win back.
    starts = (rotated(itq_iterations), rotated(0))
    return max(starts, key=lambda encoder: validation.precisions(encoder).mean())
