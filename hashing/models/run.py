"""One call of `fit`: its training set, random streams and progress."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from numbers import Integral
from typing import Any

import numpy as np

from hashing.rows import METRICS, is_dask
from hashing.runtime.arguments import check_choice, check_integer
from hashing.runtime.progress import Progress
from hashing.runtime.threads import serial_blas
from hashing.training.checkpoint import Checkpoint
from hashing.training.features import Features, TrainingSet, fit_features, fit_standardiser
from hashing.training.passes import LocalPasses, Passes, sample_rows

_STREAMS = ("sample", "start", "validation", "refinement")


def draw_seed(random_state: Any) -> int:
    """One integer from which every random choice of a fit follows."""
    if random_state is None:
        random_state = np.random.default_rng()
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**32))
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if isinstance(random_state, Integral) and int(random_state) >= 0:
        return int(random_state)
    raise ValueError(
        "random_state must be None, a non-negative integer, a Generator or a RandomState, "
        f"not {random_state!r}"
    )


def random_stream(seed: int, purpose: str) -> np.random.Generator:
    """A separate stream for each purpose, so that one option does not reshuffle the rest."""
    return np.random.default_rng([seed, _STREAMS.index(purpose)])


class Run:
    def __init__(
        self,
        data: TrainingSet,
        seed: int,
        n_jobs: int | None,
        checkpoint: Checkpoint,
        progress: Progress,
    ) -> None:
        self.data, self.seed, self.n_jobs = data, seed, n_jobs
        self.checkpoint, self.progress = checkpoint, progress
        self._features: dict[int, Features] = {}

    def features(self, count: int) -> Features:
        """The leading `count` principal components, computed again only if `count` changes."""
        if count not in self._features:
            self.progress("Finding principal components", 0, 1)
            self._features = {count: fit_features(self.data, count)}
            self.progress("Finding principal components", 1, 1)
        return self._features[count]


def _passes(
    rows: Any, chosen: np.ndarray | None, n_jobs: int | None
) -> AbstractContextManager[Passes]:
    if is_dask(rows):
        from hashing.training.cluster import dask_passes

        return dask_passes(rows, chosen, n_jobs)
    if chosen is not None:
        rows.check_finite()  # the passes see only the sample
        rows = rows.subset(chosen)
    return nullcontext(LocalPasses(rows, n_jobs))


@contextmanager
def training_set(
    rows: Any, metric: str, max_samples: int | None, seed: int, n_jobs: int | None
) -> Iterator[TrainingSet]:
    """A Collection or a dask.array, sampled down to `max_samples` and standardised."""
    check_choice("metric", metric, METRICS)
    n_given, chosen = rows.shape[0], None
    if n_given < 2:
        raise ValueError(f"too few rows: training needs at least 2, but got {n_given} sample(s)")
    if max_samples is not None and check_integer("max_samples", max_samples, 2) < n_given:
        chosen = sample_rows(n_given, max_samples, random_stream(seed, "sample"))
    n_rows = n_given if chosen is None else len(chosen)
    with serial_blas(), _passes(rows, chosen, n_jobs) as passes:
        yield TrainingSet(passes, n_rows, n_given, chosen, fit_standardiser(passes, n_rows, metric))
