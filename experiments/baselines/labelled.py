"""Baselines that learn from one label a row."""

import warnings

import numpy as np
from scipy import linalg
from scipy.spatial.distance import pdist
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.neural_network import MLPClassifier

from experiments.baselines.baseline import Baseline
from hashing.qp import solve_binary_lsq

_ROTATIONS, _CCA_RIDGE = 50, 1e-4
_ANCHORS, _ALTERNATIONS, _NU = 1000, 5, 1e-5


class LabelledBaseline(Baseline):
    def __init__(self, X: np.ndarray, y: np.ndarray, n_bits: int, seed: int = 0) -> None:
        classes, self.labels = np.unique(y, return_inverse=True)
        self.marks = np.eye(len(classes))[self.labels]
        super().__init__(X, n_bits, seed)


def _ridged(matrix: np.ndarray, share: float) -> np.ndarray:
    return matrix + share * np.trace(matrix) / len(matrix) * np.eye(len(matrix))


class CCAITQ(LabelledBaseline):
    """ITQ on canonical directions that are scaled by their correlations (Gong et al., 2013)."""

    def _fit(self, X: np.ndarray, n_bits: int, rng: np.random.Generator) -> None:
        self.mean = X.mean(axis=0)
        rows, marks = X - self.mean, self.marks - self.marks.mean(axis=0)
        cross = rows.T @ marks
        between = cross @ np.linalg.solve(_ridged(marks.T @ marks, _CCA_RIDGE), cross.T)
        squares, axes = linalg.eigh(between, _ridged(rows.T @ rows, _CCA_RIDGE))
        axes = (axes * np.sqrt(squares.clip(0)))[:, ::-1][:, :n_bits]
        projected, rotation = rows @ axes, linalg.orth(rng.normal(size=(n_bits, n_bits)))
        for _ in range(_ROTATIONS):
            signs = np.sign(projected @ rotation)
            rotation = linalg.orthogonal_procrustes(projected, signs)[0]
        self.normals = axes @ rotation

    def scores(self, X: np.ndarray) -> np.ndarray:
        return (X - self.mean) @ self.normals


class DiscreteHashing(LabelledBaseline):
    """Supervised discrete hashing (Shen et al., 2015), on a Gaussian kernel of 1,000 anchors.

    It is a binary autoencoder whose decoder gives the labels, so our Z-step finds its codes.
    """

    def _fit(self, X: np.ndarray, n_bits: int, rng: np.random.Generator) -> None:
        self.anchors = rng.choice(X, min(_ANCHORS, len(X)), replace=False)
        self.gamma = 2 / np.square(pdist(self.anchors)).mean()
        features = self._features(X)
        gram = linalg.cho_factor(features.T @ features + 1e-2 * np.eye(features.shape[1]))
        signs = rng.choice([-1.0, 1.0], (len(X), n_bits))
        for _ in range(_ALTERNATIONS):
            decoder = np.linalg.solve(signs.T @ signs + np.eye(n_bits), signs.T @ self.marks)
            outputs = features @ linalg.cho_solve(gram, features.T @ signs)
            targets = self.marks + decoder.sum(axis=0)  # for bits in place of signs
            signs = 2.0 * solve_binary_lsq(2 * decoder.T, targets, (outputs + 1) / 2, 4 * _NU).x - 1
        self.normals = linalg.cho_solve(gram, features.T @ signs)

    def _features(self, X: np.ndarray) -> np.ndarray:
        return np.column_stack([rbf_kernel(X, self.anchors, gamma=self.gamma), np.ones(len(X))])

    def scores(self, X: np.ndarray) -> np.ndarray:
        return self._features(X) @ self.normals


class PredictedLabel(LabelledBaseline):
    """A classifier with 512 hidden units, whose label is the code (Sablayrolles et al., 2017).

    It needs only log₂(classes) bits. They are spelt one-hot, so that only equality counts.
    """

    def _fit(self, X: np.ndarray, n_bits: int, rng: np.random.Generator) -> None:
        self.pca = PCA(min(128, X.shape[1]), svd_solver="covariance_eigh").fit(X)
        self.scale = np.sqrt(self.pca.explained_variance_.mean())
        self.network = MLPClassifier((512,), max_iter=20, random_state=int(rng.integers(2**31)))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            self.network.fit(self._features(X), self.labels)

    def _features(self, X: np.ndarray) -> np.ndarray:
        return (self.pca.transform(X) / self.scale).astype(np.float32)

    def scores(self, X: np.ndarray) -> np.ndarray:
        return np.eye(self.marks.shape[1])[self.network.predict(self._features(X))]
