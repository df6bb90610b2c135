"""What every model promises."""

import inspect
import pickle
import re
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from hashing import (
    ITQ,
    LSH,
    BinaryAutoencoder,
    BinaryFactorAnalysis,
    BinaryIndex,
    NeighborRefiner,
    SupervisedHasher,
    ThresholdedPCA,
    load,
)
from hashing.evaluation import evaluate
from hashing.rows import Collection


def refiner(n_bits, **options):
    return NeighborRefiner(BinaryAutoencoder(n_bits, mu=[0.01, 0.1]), n_steps=30, **options)


def factor_analysis(n_bits, **options):
    return BinaryFactorAnalysis(n_bits, max_iter=3, **options)


ANY_LENGTH = [BinaryAutoencoder, factor_analysis, ITQ, LSH, refiner]
every_model = pytest.mark.parametrize("make", [*ANY_LENGTH, ThresholdedPCA])


# Many checks fit a few rows in tight clusters, which get a code each.
@pytest.mark.filterwarnings("ignore:the codes have collapsed")
@parametrize_with_checks([ThresholdedPCA(), *(make(4) for make in ANY_LENGTH)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "kind",
    [
        BinaryAutoencoder,
        BinaryFactorAnalysis,
        ITQ,
        LSH,
        NeighborRefiner,
        SupervisedHasher,
        ThresholdedPCA,
    ],
)
def test_every_parameter_is_described_in_order(kind):
    parameters, attributes = inspect.getdoc(kind).split("Attributes\n")
    described = re.findall(r"^(\w+) : .+\n    \S", parameters, re.MULTILINE)
    assert described == list(inspect.signature(kind).parameters)
    assert "codec_ : Codec" in attributes


def test_models_import_without_docstrings():
    subprocess.run([sys.executable, "-OO", "-c", "import hashing.models"], check=True)


@every_model
def test_shapes_saving_and_pickling(make, digits, tmp_path):
    X, Q = digits
    model = make(13, random_state=0).fit(X)
    bits = model.transform(Q)
    assert (bits.shape, bits.dtype, set(bits.flat)) == ((len(Q), 13), np.uint8, {0, 1})
    np.testing.assert_array_equal(model.encode(Q), np.packbits(bits, axis=1))
    design = np.c_[model.transform(X), np.ones(len(X))]
    best = np.c_[bits, np.ones(len(Q))] @ np.linalg.lstsq(design, X, rcond=None)[0]
    np.testing.assert_allclose(model.inverse_transform(bits), best, atol=1e-2)

    model.save(tmp_path / "model")
    for copy in (load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert repr(copy) == repr(model)
        assert copy.history_ == model.history_
        np.testing.assert_array_equal(copy.transform(Q), bits)
        np.testing.assert_array_equal(copy.inverse_transform(bits), model.inverse_transform(bits))


@pytest.mark.filterwarnings("ignore:refinement showed no clear gain")
@every_model
def test_same_seed_same_codes_at_any_thread_count(make):
    X = np.random.default_rng(0).standard_normal((5000, 20)) * np.linspace(1, 3, 20)
    one, three = (make(9, random_state=1, n_jobs=n).fit(X).encode(X) for n in (1, 3))
    np.testing.assert_array_equal(one, three)


@pytest.mark.parametrize("make", ANY_LENGTH)
@pytest.mark.parametrize("n_bits", [1, 100])
def test_one_bit_and_more_bits_than_features(make, n_bits, digits):
    bits = make(n_bits, random_state=0).fit_transform(digits[0][:400])
    assert bits.shape == (400, n_bits)
    assert (bits.std(axis=0) > 0).mean() > 0.9


def test_longest_code(digits):
    with pytest.warns(UserWarning, match="kept its start"):  # which reconstructs exactly
        model = BinaryAutoencoder(1024, mu=[0.1], random_state=0).fit(digits[0][:200, 20:30])
    assert model.encode(digits[1][:, 20:30]).shape == (200, 128)


def test_a_bit_for_each_dimension_of_a_wide_embedding():
    X = np.random.default_rng(0).standard_normal((150, 1536))
    model = LSH(1536, random_state=0).fit(X)
    np.testing.assert_allclose(model.inverse_transform(model.transform(X)), X, atol=1e-3)
    assert (BinaryIndex(model).add(X).search(X, 1)[1][:, 0] == np.arange(150)).all()
    LSH(8192).check_parameters(X.shape)


@every_model
@pytest.mark.parametrize("kind", ["few rows", "two rows", "duplicates", "rank one"])
def test_degenerate_data(make, kind, digits):
    X = {
        "few rows": digits[0][:9],
        "two rows": digits[0][:2],
        "duplicates": np.tile(digits[0][:5], (60, 1)),
        "rank one": np.outer(np.arange(300), digits[0][0]),
    }[kind]
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "the codes have collapsed: 300 different")
        model = make(16, random_state=0).fit(X)
    # At rank one, rounding decides whether the autoencoder gets 2 codes or a dozen.
    counts = np.unique(model.encode(X), axis=0, return_counts=True)[1]
    assert bool(caught) == (kind == "rank one" and (len(counts) <= 8 or counts.max() > 150))
    error = np.square(model.inverse_transform(model.transform(X)) - X).sum(axis=1).mean()
    assert error < 0.3 * X.var(axis=0).sum()


def read_only(X):
    X = X.copy()
    X.flags.writeable = False
    return X


@pytest.mark.parametrize(
    "convert",
    [
        *(
            lambda X, kind=kind: X.astype(kind)
            for kind in ("u1", "i1", ">i4", "f2", "f4", ">f8", "g")
        ),
        np.ndarray.tolist,
        np.asfortranarray,
        lambda X: np.repeat(X, 2, axis=1)[:, ::2],
        read_only,
        pd.DataFrame,
        sparse.csr_matrix,
        sparse.coo_array,
        lambda X: Collection([X[:7].astype(np.uint8), X[:0], sparse.csc_array(X[7:])]),
    ],
)
def test_any_container_gives_the_same_codes(model, digits, convert):
    X, Q = digits
    np.testing.assert_array_equal(clone(model).fit(convert(X)).encode(convert(Q)), model.encode(Q))


@pytest.mark.parametrize("make", [BinaryAutoencoder, refiner])
@pytest.mark.parametrize(
    "change",
    [
        lambda X: X + 1e12,
        lambda X: X * 1e-200,
        lambda X: X * 1e200,
        lambda X: np.c_[X, np.full((len(X), 3), 1.1e30)],
        lambda X: np.c_[X, X],
    ],
)
def test_precision_ignores_offset_scale_and_idle_columns(make, digits, change):
    X, Q = digits
    plain = evaluate(make(16, random_state=0).fit(X), X, Q).precision
    changed = make(16, random_state=0).fit(change(X))
    assert evaluate(changed, change(X), change(Q)).precision == pytest.approx(plain, abs=0.02)


def test_sample_of_sorted_rows_is_uniform():
    X = np.repeat(np.eye(4), 5000, axis=0)
    model = ITQ(4, max_samples=1000, random_state=0).fit(X)
    assert model.n_samples_ == 1000
    np.testing.assert_allclose(model.codec_.standardiser.mean, 0.25, atol=0.05)


def test_wide_sparse_data_is_never_densified_whole():
    import tracemalloc

    rng = np.random.default_rng(0)
    topics = sparse.random(8, 12_000, density=0.005, format="csr", random_state=rng)
    labels = rng.integers(0, 8, 4000)
    X = topics[labels] + sparse.random(4000, 12_000, density=0.0005, random_state=rng)
    tracemalloc.start()
    codes = BinaryAutoencoder(8, n_components=16, random_state=0, n_jobs=1).fit(X).encode(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4000 * 12_000 * 4
    assert len(set(zip(labels, codes[:, 0], strict=True))) < 20


def test_a_code_does_not_depend_on_its_batch():
    rng = np.random.default_rng(0)
    model = LSH(8, random_state=0).fit(np.vstack([np.eye(200), -np.eye(200)]))
    normals = np.linalg.qr(model.codec_.encoder.weights.astype(float))[0]
    X = rng.standard_normal((300, 200))
    X -= X @ normals @ normals.T  # on every hyperplane, where rounding decides
    np.testing.assert_array_equal(model.encode(X), np.vstack([model.encode(x[None]) for x in X]))


def test_pipeline_and_grid_search(digits):
    pipeline = make_pipeline(StandardScaler(), BinaryAutoencoder(random_state=0))
    search = GridSearchCV(pipeline, {"binaryautoencoder__n_bits": [2, 24]}, cv=2).fit(digits[0])
    assert search.best_params_ == {"binaryautoencoder__n_bits": 24}


def test_score_leaves_out_the_query_itself():
    X = np.random.default_rng(0).standard_normal((6, 500))
    distances = np.linalg.norm(X[:, None] - X, axis=2) + np.diag([np.inf] * 6)
    model = LSH(5, random_state=0).fit(X)
    bits = model.transform(X)
    hamming = (bits[:, None] != bits).sum(axis=2) + np.diag([99] * 6)
    first = hamming == hamming.min(axis=1, keepdims=True)
    expected = first[np.arange(6), distances.argmin(axis=1)] / first.sum(axis=1)
    assert model.score(X) == pytest.approx(expected.mean())


@pytest.mark.parametrize(("value", "name"), [(np.nan, "NaN"), (-np.inf, "infinity")])
def test_bad_values_are_named_and_the_model_survives(model, digits, value, name):
    X = np.tile(digits[0], (3, 1))
    X[4321, 7] = value
    survivor = pickle.loads(pickle.dumps(model))
    for call in (survivor.encode, survivor.fit, ITQ(max_samples=10).fit):
        with pytest.raises(ValueError, match=f"{name} in row 4321, column 7"):
            call(X)
    with pytest.raises(ValueError, match=name):
        survivor.fit(X[:, :9])
    np.testing.assert_array_equal(survivor.encode(digits[1]), model.encode(digits[1]))


def test_other_refusals(model, digits, tmp_path):
    X = digits[0]
    for call, message in [
        (lambda: ITQ().fit(X[:1]), "at least 2, but got 1"),
        (lambda: ITQ().fit(np.ones((5, 3))), "all 5 training rows are identical"),
        (lambda: ITQ(0).fit(X), "n_bits must be an integer from 1 to 8192"),
        (lambda: ITQ(metric="l1").fit(X), "metric must be one of"),
        (lambda: ThresholdedPCA(65).fit(X), "n_bits=65 and n_features=64"),
        (lambda: BinaryAutoencoder(32, z_step="exact").fit(X), "from 1 to 20"),
        (lambda: BinaryAutoencoder(mu=[1, -1]).fit(X), "each mu"),
        (lambda: BinaryAutoencoder(validation=None).fit(X), "needs a validation set"),
        (lambda: model.encode(X[:, 1:]), "63 features"),
        (lambda: model.inverse_transform(model.encode(X)), r"shape \(n, 20\)"),
        (lambda: model.inverse_transform(np.full((1, 20), 2)), "0 or 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(NotFittedError):
        ITQ().save(tmp_path / "model.npz")
