"""Running the MAC loop: its start, history, checkpoints and stopping."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hashing.codec import Affine
from hashing.codec.zstep import ZStep, ZStepOptions
from hashing.training.autoencoder.encoder import fit_encoder, with_margin
from hashing.training.autoencoder.history import Record, Recorder
from hashing.training.autoencoder.mac import Iterate, Steps, mac
from hashing.training.autoencoder.zstep import FreeCodes, given_codes, hashed_codes, improve_codes
from hashing.training.data.features import Features
from hashing.training.data.sampling import sample_rows
from hashing.training.data.validation import Validation
from hashing.training.job import TrainingJob

_FIRST_FIT_STEPS = 40  # given codes have no encoder to start from
_EARLY_ROWS = 20_000

StoppingRule = Callable[[Record], bool]


def codes_match_encoder(record: Record) -> bool:
    """The autoencoder's rule. At μ = 0 nothing ties Z to h(X), so they must also be at rest."""
    return record["bits_mismatched"] == 0 and (record["mu"] > 0 or record["bits_changed"] == 0)


def codes_settle(most_changes: float) -> StoppingRule:
    """The rule of factor analysis."""
    return lambda record: record["bits_changed"] <= most_changes


@dataclass(frozen=True)
class Stopping:
    finished: StoppingRule
    keep_best: bool  # the iterate of best validation precision, rather than the last
    patience: int | None


@dataclass(frozen=True)
class MacOptions:
    schedule: Sequence[float]
    stopping: Stopping
    z_step: ZStepOptions
    svm_c: float
    svm_steps: int
    mu_unit: float | None  # None: trace(CᵀC)/L of the current decoder
    n_sampled: int  # the first iterations, which may use a sample of the rows


@dataclass(frozen=True)
class MacResult:
    encoder: Affine  # of standardised rows, from the best iteration
    codes: FreeCodes  # from the last
    history: list[Record]
    best_iteration: int


def _steps(features: Features, options: MacOptions, replayed: Iterator[Affine]) -> Steps:
    """The encoders `replayed` from a checkpoint stand in for the first encoder fits."""

    def decoder_step(codes: FreeCodes) -> Affine:
        return codes.moments.fit_decoder()

    def z_step(codes: FreeCodes, decoder: Affine, encoder: Affine, mu: float) -> FreeCodes:
        unit = options.mu_unit or float(np.square(decoder.weights).sum()) / len(decoder.weights)
        return improve_codes(features, codes, ZStep(decoder, mu * unit, options.z_step), encoder)

    def encoder_step(codes: FreeCodes, encoder: Affine) -> Affine:
        return next(replayed, None) or fit_encoder(
            features, codes, encoder, options.svm_c, options.svm_steps
        )

    return Steps(decoder_step, z_step, encoder_step)


def _first_iterate(features: Features, start: Affine | np.ndarray, svm_c: float) -> Iterate:
    if isinstance(start, Affine):
        encoder = with_margin(start, features)
        codes = hashed_codes(features, encoder)
    else:
        codes = given_codes(features, start)
        zero = Affine.of(np.zeros((len(features.variances), start.shape[1])))
        encoder = fit_encoder(features, codes, zero, svm_c, _FIRST_FIT_STEPS)
    return Iterate(0.0, encoder, codes.moments.fit_decoder(), codes)


def _iterates(
    job: TrainingJob,
    features: Features,
    start: Affine | np.ndarray,
    options: MacOptions,
    validation: Validation | None,
) -> Iterator[tuple[Iterate, Recorder]]:
    """The start and each iteration, with what can measure it."""
    schedule, n_rows = options.schedule, features.data.n_rows
    stages = [(features, schedule)]
    if options.n_sampled and isinstance(start, Affine) and n_rows >= 2 * _EARLY_ROWS:
        rows = sample_rows(n_rows, _EARLY_ROWS, job.random("early rows"))
        early, late = schedule[: options.n_sampled], schedule[options.n_sampled :]
        stages = [(features.sampled(rows, job.n_jobs), early), (features, late)]
    replayed, last = iter(list(job.checkpoint.encoders)), None
    for used, values in stages:
        recorder = Recorder(used, validation)
        if last is None:
            yield (last := _first_iterate(used, start, options.svm_c)), recorder
            codes = last.codes
        else:  # the next decoder is still the sample's
            codes = replace(hashed_codes(used, last.encoder), moments=last.codes.moments)
        steps = recorder.timed(_steps(used, options, replayed))
        for last in mac(steps, codes, last.encoder, values):  # noqa: B020
            yield last, recorder


def train_autoencoder(
    job: TrainingJob,
    features: Features,
    start: Affine | np.ndarray,
    options: MacOptions,
    validation: Validation | None,
) -> MacResult:
    """`start` is an encoder of features, or the initial codes."""
    checkpoint, schedule, stopping = job.checkpoint, options.schedule, options.stopping
    iterates = _iterates(job, features, start, options, validation)
    iterate, recorder = next(iterates)
    history = [recorder.record(0, iterate)]
    best, best_iteration, peak = iterate.encoder, 0, 0

    for iteration, (iterate, recorder) in enumerate(iterates, 1):
        if iteration <= len(checkpoint.records):
            record = checkpoint.records[iteration - 1]
            if checkpoint.is_from_first_release:
                record["validation_precision"] = recorder.precision(iterate.encoder)
        else:
            record = recorder.record(iteration, iterate)
            checkpoint.append(iterate.encoder, record)
        history.append(record)
        job.progress("Training", iteration, len(schedule))

        if _precision(record) > _precision(history[peak]):
            peak = iteration
        if peak == iteration or not stopping.keep_best:
            best, best_iteration = iterate.encoder, iteration
        if stopping.finished(record) or (validation and iteration - peak == stopping.patience):
            break
    job.progress("Training", len(schedule), len(schedule))
    return MacResult(features.lift(best), iterate.codes, history, best_iteration)


def _precision(record: Record) -> float:
    return record["validation_precision"] or 0.0
