"""Tuning an encoder on the collection's own neighbours, and choosing the result."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from hashing.codec import Codec, Encoder
from hashing.rows import Collection, Standardiser
from hashing.runtime.progress import Progress
from hashing.training.data.blocks import ROWS, gather
from hashing.training.data.features import Features
from hashing.training.data.sampling import sample_rows
from hashing.training.data.survey import Survey
from hashing.training.data.training_set import TrainingSet
from hashing.training.data.validation import neighbors_in_sample
from hashing.training.refinement.judge import Check, Judge
from hashing.training.refinement.linear_tuner import LinearTuner
from hashing.training.refinement.network_tuner import NetworkTuner
from hashing.training.refinement.pool import Pool
from hashing.training.refinement.tuner import Tuner, stretches

FEWEST_HELD_QUERIES = 30

_POOL_ROWS = 100_000  # with n_anchors, this bounds the neighbour search whatever N is
_MOST_LINKS = 2**26  # anchors times neighbours
_MOST_QUERIES = 21_000
_VALIDATION_ROWS = 1000
_VALIDATION_VALUES = 2**25
_FEWEST_ROWS = 8
_NARROWEST_LOSS = 50  # neighbours; fewer overfit, and do worse even at small k

# Longer codes often gain nothing, and cost the most, so they get a short and gentle run first.
# Shorter ones can gain late, after losing for most of the schedule.
_LONGEST_UNTRIED = 128
_TRIAL_ANCHORS, _TRIAL_STEPS, _TRIAL_RATE = 6000, 90, 0.2
_TRIAL_GAIN = 0.02


@dataclass(frozen=True)
class RefinementOptions:
    n_neighbors: int
    n_steps: int | None
    n_anchors: int | None
    learning_rate: float
    hidden_layer_sizes: tuple[int, ...]


class RefinementResult(NamedTuple):
    encoder: Encoder | None  # None if nothing beat the base model
    history: list[Check]
    best_iteration: int


def _project(standardiser: Standardiser, basis: np.ndarray, given: np.ndarray) -> np.ndarray:
    return standardiser.apply(given) @ basis


def _base_scores(base: Codec, given: np.ndarray) -> np.ndarray:
    return base.encoder.scores(base.standardiser.apply(given))


def _held_out(n_rows: int, count: int, width: int, rng: np.random.Generator) -> np.ndarray:
    most = np.clip(_VALIDATION_VALUES // width, 100, _VALIDATION_ROWS)
    return sample_rows(n_rows, min(count, int(most)), rng)


def _split(
    collection: TrainingSet,
    queries: Collection | None,
    n_neighbors: int,
    rng: np.random.Generator,
    n_jobs: int | None,
) -> tuple[Survey, np.ndarray, Collection | None]:
    """The validation, and the rows of the collection and the queries that it leaves to train on."""
    rows = sample_rows(collection.n_rows, _POOL_ROWS, rng)
    if queries is None:
        held = _held_out(len(rows), len(rows) // 8, collection.width, rng)
        asked = gather(collection.blocks, ROWS, rows[held])
        survey = Survey(collection, asked, rows[held], n_neighbors, n_jobs)
        return survey, np.delete(rows, held), None
    used = sample_rows(len(queries), _MOST_QUERIES, rng)
    held = _held_out(len(used), max(len(used) // 3, FEWEST_HELD_QUERIES), collection.width, rng)
    asked = queries.read(used[held])
    survey = Survey(collection, asked, np.full(len(held), -1), n_neighbors, n_jobs)
    return survey, rows, queries.subset(np.delete(used, held))


def _pool(
    features: Features,
    collection: TrainingSet,
    rows: np.ndarray,
    queries: Collection | None,
    n_neighbors: int,
    rng: np.random.Generator,
) -> Pool:
    project = partial(_project, collection.standardiser, features.basis)
    if collection is features.data:
        parts = [features.of_training_rows(rows)]
    else:
        parts = [gather(collection.blocks, ROWS, rows, project)]
    if queries is not None:
        parts += [project(queries.read(block)) for block in queries.blocks()]
    k = neighbors_in_sample(n_neighbors, len(rows), collection.n_given)
    k = max(k, min(_NARROWEST_LOSS, len(rows) // 100))
    return Pool(np.vstack(parts), len(rows), features.variances, k, rng)


def refine(
    features: Features,
    collection: TrainingSet,
    queries: Collection | None,
    base: Codec,
    options: RefinementOptions,
    rng: np.random.Generator,
    n_jobs: int | None,
    progress: Progress,
) -> RefinementResult:
    """Tune the encoder of `base`. Rows or queries that take no part in the loss pick the result.

    `features` come from the training sample, whose size also bounds the anchors.
    """
    if collection.n_rows < _FEWEST_ROWS:
        return RefinementResult(None, [], 0)
    survey, rows, queries = _split(collection, queries, options.n_neighbors, rng, n_jobs)
    is_long = base.n_bits > _LONGEST_UNTRIED
    judge = Judge(survey, base, guards_nearest=is_long or queries is not None)
    pool = _pool(features, collection, rows, queries, options.n_neighbors, rng)
    scores = gather(collection.blocks, ROWS, rows, partial(_base_scores, base))
    tuner: Tuner = (
        NetworkTuner(pool, scores, options.hidden_layer_sizes, rng, n_jobs)
        if options.hidden_layer_sizes
        else LinearTuner(pool, scores, rng, n_jobs)
    )
    k, usual = pool.neighbors.shape[1], tuner.usual
    n_anchors = options.n_anchors or min(usual.anchors, _MOST_LINKS // k)
    n_anchors = min(n_anchors, pool.n_documents, features.data.n_rows)
    n_steps = options.n_steps or min(usual.steps, max(100, n_anchors // 4))

    if is_long and options.n_steps is None:
        pool.extend(min(n_anchors, _TRIAL_ANCHORS), n_jobs, progress)
        rate = _TRIAL_RATE * options.learning_rate
        for losses in stretches(tuner, _TRIAL_STEPS, 1, rate, partial(progress, "Trying")):
            judge.check(tuner.encoder(features.basis), losses)
        if not judge.has_gained(_TRIAL_GAIN):
            return RefinementResult(None, judge.history, 0)
    pool.extend(n_anchors, n_jobs, progress)
    report = partial(progress, "Refining")
    for losses in stretches(tuner, n_steps, usual.checks, options.learning_rate, report):
        judge.check(tuner.encoder(features.basis), losses)
    return RefinementResult(judge.best, judge.history, judge.best_iteration)
