"""The classic linear hashes that the autoencoder is compared with, and starts from."""

from typing import Any

from hashing.models.base import MAX_BITS, MAX_SAMPLES, HashingModel
from hashing.models.run import Run, random_stream
from hashing.runtime.arguments import check_integer
from hashing.training.coder import fit_coder
from hashing.training.projections import ITQ_ITERATIONS, fit_itq, principal_encoder, random_encoder


class LSH(HashingModel):
    """Random Gaussian hyperplanes through the mean. See `HashingModel` for the parameters."""

    def _fit(self, run: Run) -> None:
        width = len(run.data.standardiser.mean)
        encoder = random_encoder(width, self.n_bits, random_stream(run.seed, "start"))
        self.coder_, self.reconstruction_error_ = fit_coder(run.data, encoder)
        self.history_ = []


class ThresholdedPCA(HashingModel):
    """The signs of the leading principal components, so at most one bit for each feature.

    `n_bits=None` means 32, or the number of features if that is less. See `HashingModel` for the
    other parameters.
    """

    def __init__(
        self,
        n_bits: Any = None,
        *,
        metric: str = "euclidean",
        max_samples: int | None = MAX_SAMPLES,
        random_state: Any = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.n_bits = n_bits
        self.metric, self.max_samples = metric, max_samples
        self.random_state, self.n_jobs, self.verbose = random_state, n_jobs, verbose

    def _check_parameters(self, shape: tuple[int, int]) -> None:
        if self.n_bits is not None and check_integer("n_bits", self.n_bits, 1, MAX_BITS) > shape[1]:
            raise ValueError(
                f"ThresholdedPCA gives at most one bit for each feature, but n_bits={self.n_bits} "
                f"and n_features={shape[1]}; use fewer bits, or ITQ or BinaryAutoencoder"
            )

    def _fit(self, run: Run) -> None:
        n_bits = self.n_bits or min(32, len(run.data.standardiser.mean))
        features = run.features(self._components())
        encoder = features.lift(principal_encoder(features, n_bits))
        self.coder_, self.reconstruction_error_ = fit_coder(run.data, encoder)
        self.history_ = []


class ITQ(HashingModel):
    """Iterative quantisation (Gong and Lazebnik): principal components, rotated to fit the cube.

    `n_iter` is the number of rotations, and `history_` has the quantisation error after each.
    See `HashingModel` for the other parameters.
    """

    def __init__(
        self,
        n_bits: int = 32,
        *,
        n_iter: int = ITQ_ITERATIONS,
        metric: str = "euclidean",
        max_samples: int | None = MAX_SAMPLES,
        random_state: Any = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.n_bits, self.n_iter = n_bits, n_iter
        self.metric, self.max_samples = metric, max_samples
        self.random_state, self.n_jobs, self.verbose = random_state, n_jobs, verbose

    def _check_parameters(self, shape: tuple[int, int]) -> None:
        super()._check_parameters(shape)
        check_integer("n_iter", self.n_iter, 0)

    def _fit(self, run: Run) -> None:
        features = run.features(self._components())
        rng = random_stream(run.seed, "start")
        encoder, errors = fit_itq(features, self.n_bits, self.n_iter, rng, run.progress)
        self.coder_, self.reconstruction_error_ = fit_coder(run.data, features.lift(encoder))
        self.history_ = [
            {"iteration": number, "quantization_error": error}
            for number, error in enumerate(errors, 1)
        ]
