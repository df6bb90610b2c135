import itertools
import weakref

import numpy as np
import pytest
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning
from sklearn.svm import LinearSVC

from hashing import ITQ, LSH, BinaryAutoencoder, BinaryFactorAnalysis, ThresholdedPCA, load
from hashing.autoencoder import training
from hashing.autoencoder.encoder_step import fit_encoder
from hashing.autoencoder.z_step import ZStep, ZStepOptions, codes_from_bits, hashed_codes
from hashing.codec import Affine
from hashing.evaluation import evaluate, reconstruction_error
from hashing.io import FormatError
from hashing.rows import as_collection
from hashing.training import blocks, projections
from hashing.training.decoder import CodeMoments
from hashing.training.projections import fit_axes, project
from hashing.training.training_set import training_set


def column(model, name):
    return np.array([record[name] for record in model.history_])


def test_autoencoder_beats_itq_which_beats_lsh(digits):
    X, Q = digits
    models = [kind(12, random_state=0).fit(X) for kind in (LSH, ITQ, BinaryAutoencoder)]
    reports = [evaluate(model, X, Q) for model in models]
    assert reports[0].precision < reports[1].precision < reports[2].precision
    errors = [report.relative_reconstruction_error for report in reports]
    assert errors[0] > errors[1] > errors[2]
    assert errors == pytest.approx([model.reconstruction_error_ for model in models], rel=1e-4)


def test_decoder_is_least_squares_despite_constant_and_duplicate_bits():
    rng = np.random.default_rng(0)
    bits, X = rng.integers(0, 2, (300, 7)), rng.standard_normal((300, 4)).astype(np.float32)
    bits[:, 0], bits[:, 1], bits[:, 2], bits[:, 3] = 0, 1, bits[:, 4], 1 - bits[:, 5]
    moments = CodeMoments.of(bits[:99], X[:99]) + CodeMoments.of(bits[99:], X[99:])
    design = np.c_[bits, np.ones(300)]
    expected = design @ np.linalg.lstsq(design, X, rcond=None)[0]
    np.testing.assert_allclose(moments.fit_decoder()(bits), expected, atol=1e-5)


def test_encoder_matches_liblinear(digits):
    X = digits[0]
    noisy = X[:, [20, 36, 43]] + np.random.default_rng(0).normal(0, 4, (len(X), 3))
    codes = (noisy > 8).astype(np.uint8)
    with training_set(as_collection(X), "euclidean", None, 0, 1) as data:
        features = project(data, fit_axes(data, 30), 30)
        start = Affine.of(np.zeros((30, 3)))
        encoder = fit_encoder(features, codes_from_bits(features, codes), start, 2.0, 60)
        F = features.of_training_rows(np.arange(len(X)))
    for bit in range(3):
        svm = LinearSVC(C=2.0, dual=False, tol=1e-9, intercept_scaling=100).fit(F, codes[:, bit])
        np.testing.assert_allclose(encoder(F)[:, bit], svm.decision_function(F), atol=5e-3)


@pytest.mark.parametrize("method", ["admm", "anneal", "groups", "exact", "flips"])
@pytest.mark.parametrize("mu", [0, 0.5])
def test_z_step_against_brute_force(method, mu):
    rng = np.random.default_rng(0)
    decoder = Affine.of(rng.standard_normal((8, 30)), rng.standard_normal(30))
    X = (decoder(rng.random((400, 8))) + rng.standard_normal((400, 30))).astype(np.float32)
    v, previous = rng.integers(0, 2, (2, 400, 8))

    def objective(z):
        return np.square(X - decoder(z)).sum(axis=-1) + mu * np.square(z - v).sum(axis=-1)

    found = objective(ZStep(decoder, mu, ZStepOptions(method, 4)).solve(X, v, previous)[0])
    best = objective(np.array(list(itertools.product([0, 1], repeat=8)))[:, None]).min(axis=0)
    assert (found <= np.minimum(objective(v), objective(previous)) + 1e-3).all()
    assert np.isclose(found, best).mean() >= {"exact": 1, "flips": 0.5}.get(method, 0.75)


@pytest.mark.parametrize("z_step", ["admm", "anneal", "groups", "exact", "flips"])
def test_factor_analysis_never_raises_its_objective_and_settles(digits, z_step):
    model = BinaryFactorAnalysis(10, max_iter=100, z_step=z_step, tol=0, random_state=0).fit(
        digits[0]
    )
    assert (np.diff(column(model, "objective")) < 1e-6).all()
    assert model.history_[-1]["bits_changed"] == 0 < model.history_[1]["bits_changed"]


def test_annealing_reconstructs_long_codes_better_and_admm_says_that_it_failed(digits):
    X = digits[0][:600]
    with pytest.warns(ConvergenceWarning, match="z_step='anneal'"):
        relaxed = BinaryFactorAnalysis(96, max_iter=3, z_step="admm", random_state=0).fit(X)
    annealed = BinaryFactorAnalysis(96, max_iter=3, random_state=0).fit(X)
    assert annealed.history_[-1]["objective"] < 0.95 * relaxed.history_[-1]["objective"]


def test_warm_starts_take_fewer_admm_iterations(digits):
    warm, cold = (
        BinaryAutoencoder(24, admm_warm_start=flag, random_state=0).fit(digits[0])
        for flag in (True, False)
    )
    assert column(warm, "admm_iterations").mean() < 0.9 * column(cold, "admm_iterations").mean()


def test_early_stopping_returns_the_best_iterate(digits):
    X, Q = digits
    options = {"n_bits": 48, "validation": Q, "n_neighbors": 10, "random_state": 0}
    best = BinaryAutoencoder(**options).fit(X)
    precisions = column(best, "validation_precision")
    assert evaluate(best, X, Q, k=10).precision == pytest.approx(precisions.max(), abs=3e-3)
    last = BinaryAutoencoder(early_stopping=False, **options).fit(X)
    assert reconstruction_error(last, X, relative=True) == pytest.approx(
        last.history_[-1]["reconstruction_error"], rel=1e-3
    )
    impatient = BinaryAutoencoder(patience=1, **options).fit(X)
    assert impatient.n_iter_ == np.argmax(np.diff(precisions) <= 0) + 1


def test_automatic_start_is_the_one_that_validates_better(digits):
    def start_precision(X, init):
        model = BinaryAutoencoder(24, init=init, mu=[0.1], random_state=0).fit(X)
        return model.history_[0]["validation_precision"]

    rng = np.random.default_rng(0)
    two_clusters = rng.standard_normal((1500, 30)) + 3 * rng.integers(0, 2, (1500, 1))
    winners = []
    for X in (digits[0], two_clusters):
        scores = {init: start_precision(X, init) for init in ("itq", "rotation")}
        assert start_precision(X, "auto") == max(scores.values())
        winners.append(max(scores, key=scores.get))
    assert winners == ["itq", "rotation"]


def test_stops_once_the_codes_equal_the_encoders(digits):
    model = BinaryAutoencoder(8, mu=[0.01] + [1e3] * 60, svm_c=1e6, random_state=0).fit(digits[0])
    assert model.n_iter_ < 61
    assert model.history_[-1]["bits_mismatched"] == 0


def test_given_initial_codes_and_mu_in_data_units(digits, tmp_path):
    X = digits[0]
    start = ITQ(8, random_state=5).fit_transform(X)
    held = BinaryAutoencoder(8, init=start, mu=[1e6], mu_units="data", max_samples=1000).fit(X)
    assert (held.transform(X) == start).mean() > 0.96
    held.save(tmp_path / "model.npz")
    np.testing.assert_array_equal(load(tmp_path / "model.npz").init, start)
    small, large = (
        BinaryAutoencoder(8, mu=[10 * s**2], mu_units="data", random_state=0).fit(X * s)
        for s in (1, 4)
    )
    assert small.history_[1]["bits_changed"] == large.history_[1]["bits_changed"] > 0


@pytest.mark.parametrize("n_bits", [16, 100])
def test_itq_error_never_rises(digits, n_bits):
    errors = column(ITQ(n_bits, random_state=0).fit(digits[0]), "quantization_error")
    assert (np.diff(errors) < 1e-6).all()
    assert errors[-1] < errors[0]


@pytest.mark.parametrize("widest", [2048, 0])
def test_thresholded_pca_matches_scikit_learn(monkeypatch, widest):
    monkeypatch.setattr(projections, "_MAX_COVARIANCE_WIDTH", widest)
    X = np.random.default_rng(0).standard_normal((900, 600)) / np.arange(1, 601)
    expected = PCA(6, svd_solver="full").fit_transform(X) > 0
    agreement = (ThresholdedPCA(6).fit_transform(X) == expected).mean(axis=0)
    assert (np.maximum(agreement, 1 - agreement) > 0.998).all()


def test_state_on_disk_gives_the_same_model(monkeypatch, model, digits):
    monkeypatch.setattr(blocks, "STATE_BUDGET", 0)
    assert not blocks.allocate((3, 3), np.float32).flags.owndata
    spilled = BinaryAutoencoder(20, random_state=0).fit(digits[0])
    np.testing.assert_array_equal(spilled.encode(digits[1]), model.encode(digits[1]))


def interrupt_at(iteration):
    def progress(stage, done, total):
        if (stage, done) == ("Training", iteration):
            raise KeyboardInterrupt

    return progress


@pytest.mark.parametrize("kind", [BinaryAutoencoder, BinaryFactorAnalysis])
def test_resuming_ends_with_the_same_model(kind, digits, tmp_path):
    X, path = digits[0], tmp_path / "checkpoint.npz"
    for iteration in (2, 5):
        with pytest.raises(KeyboardInterrupt):
            kind(16, random_state=3).fit(X, checkpoint=path, progress=interrupt_at(iteration))
    with pytest.raises(FormatError, match="other data, settings or seed"):
        kind(16, random_state=3).fit(X[1:], checkpoint=path)
    resumed, straight = kind(16).fit(X, checkpoint=path), kind(16, random_state=3).fit(X)
    np.testing.assert_array_equal(resumed.codec_.encoder.weights, straight.codec_.encoder.weights)
    np.testing.assert_array_equal(column(resumed, "objective"), column(straight, "objective"))
    assert kind(16).fit(X, checkpoint=path).history_[1:] == resumed.history_[1:]  # not redone


def test_quick_itq_ends_as_low_as_the_plain_one(monkeypatch):
    monkeypatch.setattr(projections, "_SAMPLE_ROWS", 2000)
    rng = np.random.default_rng(0)
    X = rng.laplace(size=(12_000, 20)) @ rng.standard_normal((20, 20))

    def error(model):
        scores = model.codec_.encoder.scores(model.codec_.standardiser.apply(X))
        return np.square(np.sign(scores) - scores).sum(axis=1).mean()

    plain = ITQ(20, random_state=0).fit(X)
    monkeypatch.setattr("hashing.models.baselines.MAX_PLAIN_ITQ_BITS", 16)
    quick = ITQ(20, n_iter=500, random_state=0).fit(X)
    assert len(quick.history_) < len(plain.history_) == 50
    assert error(quick) < 1.003 * error(plain)
    assert quick.history_[-1]["quantization_error"] == pytest.approx(error(quick), rel=0.005)


def test_early_iterations_use_a_sample_and_resume(digits, monkeypatch, tmp_path):
    whole = BinaryAutoencoder(24, random_state=0).fit(digits[0])
    monkeypatch.setattr("hashing.autoencoder.training._EARLY_SAMPLE_ROWS", 700)
    straight = BinaryAutoencoder(24, random_state=0).fit(digits[0])
    assert column(straight, "n_rows")[[0, 6, 7]].tolist() == [700, 700, len(digits[0])]
    errors = [column(model, "reconstruction_error")[-1] for model in (whole, straight)]
    assert errors[1] < 1.05 * errors[0]

    def interrupt(stage, done, total):
        if (stage, done) == ("Training", 8):
            raise KeyboardInterrupt

    resumed, path = BinaryAutoencoder(24, random_state=0), tmp_path / "checkpoint.npz"
    with pytest.raises(KeyboardInterrupt):
        resumed.fit(digits[0], checkpoint=path, progress=interrupt)
    resumed.fit(digits[0], checkpoint=path)
    np.testing.assert_array_equal(column(resumed, "objective"), column(straight, "objective"))


def test_the_states_that_training_starts_from_are_freed(digits, monkeypatch):
    starts, n_alive = [], []

    def noting_starts(*args):
        codes = hashed_codes(*args)
        starts.append(weakref.ref(codes.per_row))
        return codes

    def count(model):
        n_alive.append(sum(start() is not None for start in starts))

    monkeypatch.setattr(training, "_EARLY_SAMPLE_ROWS", 700)
    monkeypatch.setattr(training, "hashed_codes", noting_starts)
    BinaryAutoencoder(24, random_state=0).fit(digits[0], callback=count)
    assert len(starts) == 2  # that of the sample, and that of all rows
    assert n_alive[-1] == 0
