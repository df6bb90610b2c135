"""The method of auxiliary coordinates (arXiv:1501.00756): the outer loop of training."""

from collections.abc import Sequence
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np

from hashing.runtime.progress import Progress
from hashing.training.affine import Affine
from hashing.training.checkpoint import Checkpoint
from hashing.training.decoder import CodeMoments
from hashing.training.encoder import fit_encoder, with_margin
from hashing.training.features import Features
from hashing.training.passes import Block
from hashing.training.validation import Validation
from hashing.training.zstep import ZStep, ZStepOptions, update_codes

_FIRST_FIT_STEPS = 40  # given codes have no encoder to start from


@dataclass(frozen=True)
class MacOptions:
    schedule: Sequence[float]
    mu_unit: float | None  # None: trace(A)/L of the current decoder
    z_step: ZStepOptions
    svm_c: float
    svm_steps: int
    early_stopping: bool
    patience: int | None
    settled: float | None = None  # stop once at most this share of the bits changes


@dataclass(frozen=True)
class MacResult:
    encoder: Affine
    history: list[dict[str, Any]]
    best_iteration: int


def _start_from_encoder(block: Block, encoder: Affine) -> tuple[dict, int]:
    return {"codes": encoder.bits(block["features"])}, 0


def _start_from_codes(block: Block, codes: np.ndarray) -> tuple[dict, int]:
    return {"codes": codes[block.positions()]}, 0


def _measure(block: Block, encoder: Affine) -> tuple[CodeMoments, CodeMoments, int]:
    features, codes = block["features"], block["codes"]
    hashed = encoder.bits(features)
    mismatches = int(np.count_nonzero(codes != hashed))
    return CodeMoments.of(codes, features), CodeMoments.of(hashed, features), mismatches


def _initialise(features: Features, start: Affine | np.ndarray, svm_c: float) -> Affine:
    if isinstance(start, Affine):
        encoder = with_margin(start, features)
        features.data.passes.update(_start_from_encoder, encoder)
        return encoder
    features.data.passes.update(_start_from_codes, start)
    zero = Affine.of(np.zeros((len(features.variances), start.shape[1])))
    return fit_encoder(features, zero, svm_c, _FIRST_FIT_STEPS)


def train_mac(
    features: Features,
    start: Affine | np.ndarray,
    options: MacOptions,
    validation: Validation | None,
    checkpoint: Checkpoint,
    progress: Progress,
) -> MacResult:
    """Minimise Σ ½‖x − f(z)‖² + ½μ‖z − h(x)‖² over f, Z and h in turn, while μ grows.

    `start` is an encoder or the initial codes. The last free codes stay in the state "codes".
    """
    passes, n_rows = features.data.passes, features.data.n_rows
    encoder = best = _initialise(features, start, options.svm_c)
    n_bits = len(encoder.bias)
    free, hashed, mismatches = passes.sum(_measure, encoder)
    decoder, penalty = free.fit_decoder(), 0.0

    def describe(iteration: int, mu: float, counts: Sequence[int], times: Sequence[float]) -> dict:
        began = perf_counter()
        precision = float(validation.precisions(encoder).mean()) if validation else None
        return {
            "iteration": iteration,
            "mu": mu,
            "objective": (free.error(decoder) + penalty * mismatches / n_rows) / 2,
            "reconstruction_error": hashed.error(hashed.fit_decoder()),
            "bits_changed": counts[0],
            "bits_mismatched": mismatches,
            "admm_iterations": counts[1] / n_rows,
            "admm_unconverged": counts[2],
            "validation_precision": precision,
            "time_decoder": times[0],
            "time_z_step": times[1],
            "time_encoder": times[2],
            "time_validation": perf_counter() - began,
        }

    history, best_iteration = [describe(0, 0.0, (0, 0, 0), (0.0, 0.0, 0.0))], 0
    replayed = iter(list(checkpoint.iterations))
    for iteration, mu in enumerate(options.schedule, 1):
        began = perf_counter()
        decoder = free.fit_decoder()
        unit = options.mu_unit or float(np.square(decoder.weights).sum()) / n_bits
        penalty, decoded = mu * unit, perf_counter()

        counts = passes.update(update_codes, ZStep(decoder, penalty, options.z_step), encoder)
        stepped = perf_counter()

        saved, record = next(replayed, (None, None))
        encoder = saved or fit_encoder(features, encoder, options.svm_c, options.svm_steps)
        encoded = perf_counter()

        free, hashed, mismatches = passes.sum(_measure, encoder)
        if record is None:
            decoding = decoded - began + perf_counter() - encoded
            record = describe(
                iteration, mu, counts, (decoding, stepped - decoded, encoded - stepped)
            )
            checkpoint.append(encoder, record)
        history.append(record)
        progress("Training", iteration, len(options.schedule))

        key = "validation_precision"
        if not options.early_stopping or record[key] > history[best_iteration][key]:
            best, best_iteration = encoder, iteration
        if options.settled is None:
            # At μ = 0 nothing ties Z to h(X), so their being equal ends the run only at rest.
            finished = mismatches == 0 and (mu > 0 or counts[0] == 0)
        else:
            finished = counts[0] <= options.settled * n_rows * n_bits
        if finished or iteration - best_iteration == options.patience:
            break
    progress("Training", len(options.schedule), len(options.schedule))
    return MacResult(best, history, best_iteration)
