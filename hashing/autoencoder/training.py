"""Running the MAC loop: its history, its checkpoints, when it stops, and how it can be continued.

The method of auxiliary coordinates (MAC; see `mac`) fits the decoder f(z) = Cz + c, the *free
codes* Z and the encoder h in turn, while the penalty μ follows a schedule. A free code has L bits
and belongs to one training *row*, or vector. The decoder reconstructs *features*: the leading
principal components of the *standardised* rows, which are centred and scaled. The encoder reads
*inputs*, which its `EncoderStep` supplies (see `encoders`). *Validation precision* is the share of
some queries' true neighbours that Hamming search with an encoder finds.

`estimators` calls `train_autoencoder`. The file has the stopping rules and the options, then the
state of a run, then that function with its helpers, and last the `Stage` that measures iterations.

The `job` (see `training.job`) holds one fit's rows, its checkpoint and its progress callback.
`job.random(purpose)` returns a new generator, which gives the same numbers for the same purpose.
*Moments* are the sums over the rows from which a decoder is fitted and its error is found.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from hashing.autoencoder.encoders import EncoderStep, LinearStep
from hashing.autoencoder.mac import Iterate, Steps, mac
from hashing.autoencoder.z_step import (
    FreeCodes,
    HasBits,
    KnownCodes,
    RowCodes,
    ZStep,
    ZStepOptions,
    codes_from_bits,
    gather_codes,
    hashed_codes,
    improve_codes,
)
from hashing.codec.encoder import Affine
from hashing.training.decoder import CodeMoments
from hashing.training.job import Record, TrainingJob
from hashing.training.projections import Features
from hashing.training.sampling import sample_rows
from hashing.training.validation import Validation

# The rows in the sample on which the early iterations may run. The round figure trades their speed
# against the noise in their fits, which the later iterations on all rows must remove.
_EARLY_SAMPLE_ROWS = 20_000

# The most rows whose free codes outlast a fit. The round figure, twice the default `max_samples`,
# bounds a model's memory.
_MAX_KEPT_ROWS = 200_000

StoppingRule = Callable[[FreeCodes], bool]
"""A function that tells from the result of a Z-step whether training has converged."""


def codes_match_encoder(codes: FreeCodes) -> bool:
    """Tell whether the Z-step chose the encoder's own codes, which stops the autoencoder.

    A larger μ could then change nothing. At μ = 0 the Z-step must also have changed no bit.
    """
    counts = codes.counts
    return counts.bits_mismatched == 0 and (codes.penalty > 0 or counts.bits_changed == 0)


def codes_settle(max_changes: float) -> StoppingRule:
    """Return the stopping rule of factor analysis: a Z-step changed at most `max_changes` bits."""
    return lambda codes: codes.counts.bits_changed <= max_changes


@dataclass(frozen=True)
class Stopping:
    """When training ends before its schedule does, and which iteration's encoder it returns."""

    finished: StoppingRule
    keep_best: bool  # return the encoder of best validation precision, rather than the last
    patience: int | None  # stop after this many iterations without a new best precision


@dataclass(frozen=True)
class MacOptions:
    """The settings of one run of the MAC loop."""

    schedule: Sequence[float]  # μ for each iteration, in units of `mu_unit`
    stopping: Stopping
    z_step: ZStepOptions
    # The factor from the schedule's μ to the Z-step's, which weighs against squared errors of
    # standardised rows. None means trace(CᵀC)/L of the current decoder.
    mu_unit: float | None
    n_sampled: int  # how many of the first iterations may use a sample of the rows


@dataclass(frozen=True)
class EarlierRun:
    """The end of an earlier run on the same rows, from which another can go on."""

    history: list[Record]
    last_encoder: Any
    peak_encoder: Any  # of the highest validation precision
    known: KnownCodes


@dataclass(frozen=True)
class Run:
    """A run of the MAC loop, up to its latest iteration."""

    history: list[Record]  # of the start, and then of each iteration
    latest: Iterate
    stage: "Stage"  # that of the latest iteration
    peak_encoder: Any  # of the highest validation precision

    @property
    def peak_iteration(self) -> int:
        """The first iteration of the highest validation precision; 0 is the start."""
        return int(np.argmax([record["validation_precision"] or 0 for record in self.history]))

    def known_codes(self, with_warm_start: bool) -> KnownCodes:
        """Return the latest free codes, of evenly spaced rows if there are too many to keep."""
        data = self.stage.features.data
        count = min(data.n_rows, _MAX_KEPT_ROWS)
        rows = np.arange(count) * data.n_rows // count
        codes = gather_codes(data, self.latest.codes, rows, with_warm_start)
        return KnownCodes(rows if self.stage.sample is None else self.stage.sample[rows], codes)


def train_autoencoder(
    job: TrainingJob,
    whole: "Stage",
    start: Affine | np.ndarray | EarlierRun,
    options: MacOptions,
    watch: Callable[[Run], bool],
) -> Run:
    """Run the MAC loop until its schedule ends, or `options.stopping` or `watch` says so.

    `whole` is the stage of all training rows. `start` is an encoder of features, the initial codes,
    or a run to go on from. `watch` is called after each iteration, and returns whether to stop.

    Each new iteration is added to the job's checkpoint. Iterations that it already has are replayed
    with their saved encoders, which rebuilds the free codes exactly.
    """
    checkpoint = job.checkpoint
    n_scheduled = len(options.schedule)
    stopping = options.stopping
    iterates = _iterates(job, whole, start, options)
    iterate, stage = next(iterates)
    if isinstance(start, EarlierRun):
        run = Run(start.history, iterate, stage, start.peak_encoder)
    else:
        run = Run([stage.record(iteration=0, iterate=iterate)], iterate, stage, iterate.encoder)

    for count, (iterate, stage) in enumerate(iterates, 1):
        iteration = len(run.history)
        if count <= len(checkpoint.records):
            record = checkpoint.records[count - 1]
            if checkpoint.is_from_release_0_1:  # that release measured precision differently
                record["validation_precision"] = stage.precision(iterate.encoder)
        else:
            record = stage.record(iteration, iterate)
            checkpoint.append(iterate.encoder, record)
        run = Run([*run.history, record], iterate, stage, run.peak_encoder)
        if run.peak_iteration == iteration:
            run = replace(run, peak_encoder=iterate.encoder)
        job.progress("Training", count, n_scheduled)

        n_fruitless = min(count, iteration - run.peak_iteration)
        is_out_of_patience = whole.validation and n_fruitless == stopping.patience
        if watch(run) or stopping.finished(iterate.codes) or is_out_of_patience:
            break
    job.progress("Training", n_scheduled, n_scheduled)  # complete, even after an early stop
    return run


def _iterates(
    job: TrainingJob, whole: "Stage", start: Affine | np.ndarray | EarlierRun, options: MacOptions
) -> Iterator[tuple[Iterate, "Stage"]]:
    """Yield the starting state and then the state after each iteration, each with its stage.

    The loop runs in one stage, or in two if its early iterations use a sample of the rows.
    """
    n_rows = whole.features.data.n_rows
    saved_encoders = iter(list(job.checkpoint.encoders))  # a copy, since the checkpoint grows

    def run(stage: Stage, first: Iterate, schedule: Sequence[float]) -> Iterator[Iterate]:
        steps = stage.timed(_mac_steps(stage, options, saved_encoders))
        return mac(steps, first.codes, first.encoder, schedule)

    # A sample is only worth taking if it leaves out at least half of the rows. Starting codes
    # belong to all rows, so they rule a sample out.
    uses_sample = isinstance(start, Affine) and n_rows >= 2 * _EARLY_SAMPLE_ROWS
    n_sampled = options.n_sampled if uses_sample else 0
    stage = whole
    if n_sampled:
        sample = sample_rows(n_rows, _EARLY_SAMPLE_ROWS, job.random("early rows"))
        stage = whole.sampled(sample, job.n_jobs)
    latest = _first_iterate(stage, start)
    yield latest, stage
    if n_sampled:
        for latest in run(stage, latest, options.schedule[:n_sampled]):  # noqa: B020
            yield latest, stage
        latest = _extended_to_all_rows(latest, stage, whole)
    # The name is reused so that the first state, which is as large as any other, can be freed.
    for latest in run(whole, latest, options.schedule[n_sampled:]):  # noqa: B020
        yield latest, whole


def _extended_to_all_rows(iterate: Iterate, sampled: "Stage", whole: "Stage") -> Iterate:
    """Return the state from which all rows go on after the iterations on a sample.

    The sample's rows keep their free codes and ADMM's state, and the others start from the
    encoder's codes. The next decoder is fitted to the sample alone, whose codes are better.
    """
    assert sampled.sample is not None
    rows = np.arange(len(sampled.sample))
    of_sample = gather_codes(sampled.features.data, iterate.codes, rows, True)
    known = KnownCodes(sampled.sample, of_sample)
    codes = hashed_codes(whole.features, whole.encoder_step.inputs, iterate.encoder, known)
    return iterate._replace(codes=replace(codes, moments=iterate.codes.moments))


def _first_iterate(stage: "Stage", start: Affine | np.ndarray | EarlierRun) -> Iterate:
    """Return the state before any iteration of this run."""
    features, step = stage.features, stage.encoder_step
    if isinstance(start, EarlierRun):
        encoder = start.last_encoder
        codes = hashed_codes(features, step.inputs, encoder, start.known)
    elif isinstance(start, Affine):
        codes = hashed_codes(features, features.values, start)
        encoder = step.first(codes, planes=start)
    else:
        codes = codes_from_bits(features, start)
        encoder = step.first(codes, planes=None)
    return Iterate(mu=0.0, encoder=encoder, decoder=codes.moments.fit_decoder(), codes=codes)


def _mac_steps(stage: "Stage", options: MacOptions, saved_encoders: Iterator[Affine]) -> Steps:
    """Return MAC's three steps for the rows of a stage.

    The encoder step takes the `saved_encoders` of a checkpoint while they last, and then fits.
    """

    def decoder_step(codes: FreeCodes) -> Affine:
        return codes.moments.fit_decoder()

    def z_step(codes: FreeCodes, decoder: Affine, encoder: HasBits, mu: float) -> FreeCodes:
        # The default unit of μ is trace(CᵀC)/L, the mean of the diagonal of A = CᵀC. That lets one
        # schedule suit any data and any length of code.
        unit = options.mu_unit or float(np.square(decoder.weights).sum()) / len(decoder.weights)
        step = ZStep(decoder, mu * unit, options.z_step)
        return improve_codes(stage.features, stage.encoder_step.inputs, codes, step, encoder)

    def encoder_step(codes: FreeCodes, encoder: HasBits) -> HasBits:
        saved_encoder = next(saved_encoders, None)
        if codes.counts.bits_mismatched == 0:  # it predicts every bit, and a refit might not
            return encoder
        return saved_encoder or stage.encoder_step.fit(codes, encoder)

    return Steps(decoder_step, z_step, encoder_step)


class Stage:
    """The rows that some iterations use, which times their steps and makes their `history_`.

    `sample` has the positions of these rows in the training set, or is None for all of them.
    """

    def __init__(
        self,
        features: Features,
        encoder_step: EncoderStep,
        validation: Validation | None,
        sample: np.ndarray | None = None,
    ) -> None:
        self.features = features
        self.encoder_step = encoder_step
        self.validation = validation
        self.sample = sample
        self._seconds = dict.fromkeys(Steps._fields, 0.0)  # of each step's last call

    def sampled(self, sample: np.ndarray, n_jobs: int | None) -> "Stage":
        """Return the stage of only these rows. The encoder must be linear."""
        assert type(self.encoder_step) is LinearStep
        features = self.features.sampled(sample, n_jobs)
        step = replace(self.encoder_step, features=features)
        return Stage(features, step, self.validation, sample)

    def timed(self, steps: Steps) -> Steps:
        """Return the same steps, wrapped so that this stage notes how long each call takes."""
        wrapped = {name: partial(self._time, name, step) for name, step in steps._asdict().items()}
        return Steps(**wrapped)

    def _time(self, name: str, step: Callable[..., object], *args: object) -> Any:
        """Call a step and return its result, noting its duration under `name`."""
        began = perf_counter()
        result = step(*args)
        self._seconds[name] = perf_counter() - began
        return result

    def precision(self, encoder: Any) -> float | None:
        """Return an encoder's mean validation precision, or None if there is no validation."""
        return float(self.validation.precisions(encoder).mean()) if self.validation else None

    def record(self, iteration: int, iterate: Iterate) -> Record:
        """Measure the state after an iteration, and return its entry of the history.

        Errors are shares of the whole variance, so the principal components that the features leave
        out count as error. On a sample of the rows they are estimates.
        """
        began = perf_counter()
        data = self.features.data
        codes = iterate.codes
        encoder = iterate.encoder
        inputs = self.encoder_step.inputs
        # This calls the function on each block's features and codes, with the whole encoder, and
        # adds up the pairs that it returns, entry by entry.
        hashed_moments, n_mismatched = data.blocks.sum(
            _compare_with_encoder, self.features.values, inputs, codes.per_row, encoder
        )
        penalty = codes.penalty * n_mismatched / data.n_rows  # the mean of μ‖z − h(x)‖²
        precision = self.precision(encoder)
        return Record(
            iteration=iteration,
            n_rows=data.n_rows,
            mu=iterate.mu,
            objective=(codes.moments.error(iterate.decoder) + penalty) / 2,
            reconstruction_error=hashed_moments.error(hashed_moments.fit_decoder()),
            bits_changed=codes.counts.bits_changed,
            bits_mismatched=n_mismatched,
            admm_iterations=codes.counts.admm_iterations / data.n_rows,
            admm_unconverged=codes.counts.admm_unconverged,
            validation_precision=precision,
            time_decoder=self._seconds["fit_decoder"],
            time_z_step=self._seconds["z_step"],
            time_encoder=self._seconds["fit_encoder"],
            time_validation=perf_counter() - began,
        )


def _compare_with_encoder(
    features: np.ndarray, inputs: np.ndarray, codes: RowCodes, encoder: HasBits
) -> tuple[CodeMoments, int]:
    """Return the moments of h(X) for a block of rows, and how many bits of Z differ from h(X)."""
    hashed = encoder.bits(inputs)
    return CodeMoments.of(hashed, features), int(np.count_nonzero(codes.bits != hashed))
