import numpy as np
import pytest
from sklearn.datasets import load_digits


@pytest.fixture(scope="session")
def digits():
    """Real images: a read-only database and queries."""
    X = np.random.default_rng(0).permutation(load_digits().data)
    X.flags.writeable = False
    return X[200:], X[:200]


@pytest.fixture(scope="session")
def model(digits):
    from hashing import BinaryAutoencoder

    return BinaryAutoencoder(n_bits=20, random_state=0).fit(digits[0])
