"""A recall that was asked for, against the recall that new queries get by brute force."""

import copy
import pickle
import warnings

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from hashing import ITQ, BinaryIndex, ShardedIndex, build_index
from hashing.index import sizing
from hashing.index.trials import Trial
from hashing.io import ConflictError, FormatError
from hashing.rows import Collection, as_metric

TOLERANCE = 0.015


def make_rows(kind="embeddings", n_rows=6000, width=80, seed=0):
    """A database and 600 queries like it."""
    rng = np.random.default_rng(seed)
    size = n_rows + 600
    X = rng.normal(size=(size, width)) / np.arange(1, width + 1) ** 0.8
    if kind == "low rank":
        X = X[:, :5] @ rng.normal(size=(5, width))
    elif kind == "clustered":
        X = 0.3 * X + rng.normal(size=(100, width))[rng.integers(100, size=size)]
    elif kind == "repeated":  # the queries are new, and have no copies
        X[600:] = X[600:][rng.integers(n_rows // 8, size=n_rows)]
    elif kind == "badly scaled":
        X *= np.geomspace(1e3, 1e-2, width)
    elif kind == "ties":
        X = (X[:, :20] > 0).astype(float)
    return X[600:], X[:600]


def recall_of(found, X, Q, metric="euclidean", among=slice(None)):
    """The share of the results that are no further than the k-th true neighbour."""
    truth = -Q @ X.T if metric == "dot" else cdist(Q, X, metric.replace("eucl", "sqeucl"))
    cutoffs = np.sort(truth[:, among])[:, found.shape[1] - 1, None]
    return (np.take_along_axis(truth, found, 1) <= cutoffs + 1e-9 * abs(cutoffs)).mean()


@pytest.fixture(scope="module")
def data():
    return make_rows()


@pytest.fixture(scope="module")
def built(data):
    return build_index(data[0], recall=0.95)


@pytest.fixture
def tuned(built):
    return copy.copy(built)


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "dot"])
@pytest.mark.parametrize(("target", "most"), [(0.9, 0.96), (0.99, 0.999)])
def test_new_queries_get_the_recall_and_not_much_more(data, metric, target, most):
    X, Q = data
    index = build_index(X, metric=metric, recall=target)
    assert target - TOLERANCE <= recall_of(index.search(Q)[1], X, Q, metric) < most
    assert index.tuning.n_probe < index.n_cells and index.tuning.recall >= target


@pytest.mark.parametrize("kind", ["low rank", "clustered", "repeated", "badly scaled", "ties"])
def test_odd_data_gets_the_recall(kind):
    X, Q = make_rows(kind)
    assert recall_of(build_index(X, recall=0.95).search(Q)[1], X, Q) >= 0.95 - TOLERANCE


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "dot"])
@pytest.mark.parametrize(("n_repeats", "n_distinct"), [(1, 10), (2, 5), (4, 3), (30, 1)])
def test_a_trial_counts_the_copies_among_its_neighbours(data, metric, n_repeats, n_distinct):
    rows = Collection([data[0][:200].repeat(n_repeats, axis=0)])
    trial = Trial.of_vectors(rows, np.arange(len(rows)), None, 10, as_metric(metric), 0, None)
    assert trial.n_copies == pytest.approx(10 / n_distinct)


def test_repeated_rows_get_a_wider_margin():
    # For rows that do not repeat, a trial has to show at most 0.9575.
    assert build_index(make_rows("repeated")[0], 100, recall=0.95).tuning.recall > 0.962


def test_a_spilled_index_gets_the_recall(data):
    X, Q = data
    index = build_index(X, recall=0.95, spill=True)
    assert 0.95 - TOLERANCE <= recall_of(index.search(Q)[1], X, Q) < 0.98


def test_a_size_that_proves_too_small_is_built_again(data, built, monkeypatch):
    monkeypatch.setattr(sizing, "_EFFICIENCY", 1.4)
    index = build_index(data[0], recall=0.95)
    assert index.tuning.recall >= 0.95 and index.n_bytes < 2 * built.n_bytes


@pytest.mark.parametrize("n_rows", [1, 2, 9, 40, 400])
def test_a_few_rows_are_tuned_too(data, n_rows):
    X, Q = data[0][:n_rows], data[1]
    index = pickle.loads(pickle.dumps(build_index(X, recall=0.9)))
    assert recall_of(index.search(Q)[1], X, Q) >= 0.9 - TOLERANCE


def test_rows_that_are_all_alike_are_tuned_too():
    index = build_index(np.ones((1500, 8)), recall=0.9)
    assert index.search(np.ones(8), k=3)[1].tolist() == [[0, 1, 2]]


def test_real_queries_are_measured_in_place_of_rows(data, built):
    X, _ = data
    unlike = np.random.default_rng(1).normal(size=(1200, X.shape[1])) * 0.3
    index = build_index(X, recall=0.95, queries=unlike[:600])
    Q = unlike[600:]
    assert recall_of(built.search(Q)[1], X, Q) < 0.9
    assert recall_of(index.search(Q)[1], X, Q) >= 0.95 - TOLERANCE
    assert index.tuning.measured_on == "queries"
    more = make_rows(seed=1)[0]
    assert recall_of(index.add(more).search(Q)[1], np.vstack([X, more]), Q) >= 0.95 - TOLERANCE


def test_the_same_seed_makes_the_same_choice_and_the_codes_of_that_size(data, built):
    again = build_index(data[0], recall=0.95, n_jobs=1)
    assert again.tuning == built.tuning
    assert np.array_equal(build_index(data[0], built.n_bytes).codes, built.codes)


def test_the_tuning_gives_the_defaults_and_arguments_override_them(data):
    X, Q = data
    index, untuned = build_index(X, 80, recall=0.9), build_index(X, 80)
    tuning = index.tuning
    assert index.n_bytes == 80 and untuned.tuning is None
    defaults = {"n_probe": tuning.n_probe, "shortlist": tuning.shortlist}
    for given in ({}, {"n_probe": 1}, {"shortlist": 200}, {"n_probe": 64, "shortlist": 10}):
        assert np.array_equal(index.search(Q, **given), untuned.search(Q, **defaults | given))
    assert f"n_probe={tuning.n_probe}, shortlist={tuning.shortlist}" in repr(index)


@pytest.mark.parametrize("k", [1, 30, 200])
def test_other_numbers_of_results_get_fitting_settings(data, built, k):
    X, Q = data
    assert recall_of(built.search(Q, k)[1], X, Q) >= 0.95 - TOLERANCE


@pytest.mark.parametrize("share", [0.5, 0.1, 0.01])
@pytest.mark.parametrize("is_random", [True, False])
def test_a_filter_keeps_the_recall(data, built, share, is_random):
    X, Q = data
    order = np.arange(len(X)) if is_random else X[:, 0].argsort()
    allowed = order[: int(share * len(X))]
    found = built.search(Q, allow=allowed)[1]
    assert recall_of(found, X, Q, among=allowed) >= 0.95 - TOLERANCE


def test_a_target_beyond_the_codes_gets_a_warning_and_is_met_by_reranking(data):
    X, Q = data
    with pytest.warns(UserWarning, match=r"0\.95 cannot be met: codes of 8 bytes reach") as caught:
        index = build_index(X, 8, recall=0.95)
    assert f"{index.tuning.recall:.3f} alone" in str(caught[0].message)
    # Held-out rows helped to train these very short codes, and find about 0.01 more. That leaves
    # too little of the tolerance for the sampling error of only 600 queries.
    many = np.vstack([Q, make_rows(n_rows=2400, seed=1)[0]])
    delivered = recall_of(index.search(many)[1], X, many)
    assert delivered == pytest.approx(index.tuning.recall, abs=0.02)
    assert recall_of(index.search(Q, rerank=X)[1], X, Q) >= 0.95 - TOLERANCE


@pytest.mark.parametrize("k", [10, 40])
def test_tuning_with_vectors_measures_true_recall_with_and_without_rerank(data, k):
    X, Q = data
    ids = np.arange(len(X))[::-1] + 1000
    index = build_index(X, 80, ids=ids).remove(ids[:500])
    assert index.tune(0.9, vectors=dict(zip(ids.tolist(), X, strict=True)), k=k) is index
    for rerank in (None, X):
        found = len(X) + 999 - index.search(Q, k, rerank=rerank)[1]
        assert 0.9 - TOLERANCE <= recall_of(found, X, Q, among=slice(500, None)) < 0.96


def test_tuning_only_for_rerank_does_not_mind_the_codes_and_survives_growth(data):
    X, Q = data
    index = build_index(X[:2000], 8).tune(0.95, vectors=X[:2000], rerank=True)
    assert index.tuning.recall < 0.9
    found = index.add(X[2000:]).search(Q, rerank=X)[1]
    assert recall_of(found, X, Q) >= 0.95 - TOLERANCE


@pytest.mark.parametrize("has_queries", [False, True])
def test_tuning_without_vectors_bounds_the_probing_and_says_so(data, has_queries):
    X, Q = data
    index = build_index(X, 12)
    exhaustive = index.search(Q[300:])[1]
    with pytest.warns(UserWarning, match="only bounds what probing loses"):
        index.tune(0.9, Q[:300] if has_queries else None)
    found = index.search(Q[300:])[1]
    assert 0.9 - TOLERANCE <= (found[:, :, None] == exhaustive[:, None]).any(axis=1).mean() < 0.96
    assert "was not measured" in repr(index)


def test_tuning_again_without_vectors_allows_for_the_measured_code_loss(data, tuned):
    X, Q = data
    assert 0.9 - TOLERANCE <= recall_of(tuned.tune(0.9).search(Q)[1], X, Q) < 0.94
    with pytest.warns(UserWarning, match="0.999 cannot be met"):
        tuned.tune(0.999)


@pytest.mark.parametrize("start", ["empty", "built", "frozen", "flushed early"])
def test_the_recall_holds_as_the_index_grows(start):
    X, Q = make_rows(n_rows=24_000, width=40)
    if start in ("built", "frozen"):
        index = build_index(X[:2000], recall=0.95, adapt=start == "built")
    else:
        index = BinaryIndex.empty(recall=0.95).add(X[:50])
        index = (index.flush() if start == "flushed early" else index).add(X[50:2000])
    for stop in range(4000, len(X) + 1, 2000):
        index = pickle.loads(pickle.dumps(index.add(X[len(index) : stop])))
        if stop % 8000 == 0:
            assert 0.95 - TOLERANCE <= recall_of(index.search(Q)[1], X[:stop], Q) < 0.985
    assert index.tuning.n_probe < index.n_cells / 2


def test_a_first_batch_that_is_too_large_to_wait_is_tuned(data, monkeypatch):
    X, Q = data
    monkeypatch.setattr("hashing.index.writer.MAX_WAITING_BYTES", 100_000)
    index = BinaryIndex.empty(recall=0.95).add(X[:10]).add(X[10:])
    index = pickle.loads(pickle.dumps(index))
    assert index.n_waiting == 10 and index.tuning.n_probe
    assert recall_of(index.search(Q)[1], X, Q) >= 0.95 - TOLERANCE


def test_a_row_too_large_to_code_does_not_stop_the_first_training(data):
    X, Q = data
    rows = np.vstack([X, 1e30 * X[0]])
    index = BinaryIndex.empty(recall=0.95).add(rows)
    assert index.n_waiting == 1
    assert recall_of(index.search(Q)[1], rows, Q) >= 0.95 - TOLERANCE
    assert index.tune(0.9, vectors=rows).tuning.recall >= 0.9


def test_the_recall_holds_for_rows_of_another_kind_and_after_removals(data, tuned):
    X, Q = data
    others, other_queries = (3 + 2 * each[:, ::-1] for each in make_rows(n_rows=4500, seed=2))
    both = np.vstack([X, others])
    assert tuned.add(others).n_generations == 2
    for queries in (Q, other_queries):
        assert recall_of(tuned.search(queries)[1], both, queries) >= 0.95 - TOLERANCE
    left = np.arange(0, len(both), 10)
    tuned.remove(np.delete(np.arange(len(both)), left))
    assert recall_of(tuned.search(Q)[1], both, Q, among=left) >= 0.95 - TOLERANCE


def test_growth_that_leaves_the_codes_too_short_warns_once(data):
    X, _ = make_rows("low rank")
    tuned = build_index(X, recall=0.95)
    noise = np.random.default_rng(0).normal(size=(12_000, X.shape[1]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for batch in np.split(noise, 2):
            tuned.add(batch)
    assert ["cannot be met" in str(each.message) for each in caught] == [True]
    assert len(tuned) == len(X) + len(noise)


def test_the_tuning_is_saved_committed_and_refreshed(data, tuned, tmp_path):
    X, Q = data
    tuned.save(tmp_path / "index.npz")
    tuned.commit(tmp_path / "folder")
    for path in ("index.npz", "folder"):
        reader = BinaryIndex.load(tmp_path / path, mmap=True)
        assert reader.tuning == tuned.tuning
        assert np.array_equal(reader.search(Q), tuned.search(Q))
    tuned.tune(0.9, vectors=X).commit(tmp_path / "folder")
    assert reader.refresh() and reader.tuning == tuned.tuning
    tuned.commit(tmp_path / "folder")
    assert not reader.refresh()
    reader.tune(0.8)
    tuned.add(X[0]).commit(tmp_path / "folder")
    with pytest.raises(ConflictError, match="a new tuning"):
        reader.refresh()


@pytest.mark.parametrize("damage", [{"n_probe": 0}, {"shortlist": 3}, {"size": None}, {"k": "10"}])
def test_a_damaged_tuning_is_reported(built, damage, tmp_path, monkeypatch):
    described = built.tuning.describe() | damage
    monkeypatch.setattr(type(built.tuning), "describe", lambda _: described)
    built.save(tmp_path / "index.npz")
    with pytest.raises(FormatError):
        BinaryIndex.load(tmp_path / "index.npz")


def test_shards_are_built_and_searched_with_the_same_tuning(data, built, client, tmp_path):
    import dask.array

    X, Q = data
    for rows in (X, dask.array.from_array(X, chunks=(2500, -1))):
        with ShardedIndex.build(rows, tmp_path / "big", client, 3, recall=0.95) as sharded:
            assert sharded.tuning == built.tuning
            for options in ({}, {"allow": range(0, len(X), 7)}, {"k": 25}):
                assert np.array_equal(
                    sharded.search(Q, **options)[1], built.search(Q, **options)[1]
                )


def test_bad_requests_are_refused_and_change_nothing(data, tuned):
    X, Q = data
    before = tuned.tuning
    for recall in (0, -1, 95, np.nan, "high", True):
        for ask in (tuned.tune, lambda r: build_index(X, recall=r)):
            with pytest.raises(ValueError, match="recall"):
                ask(recall)
        with pytest.raises(ValueError, match="recall"):
            BinaryIndex.empty(recall=recall)
    for arguments, message in [
        ({"queries": Q[:, :5]}, "queries has 5 features"),
        ({"queries": Q[:0]}, "queries has no rows"),
        ({"queries": Q * np.nan}, "queries contains NaN"),
        ({"vectors": X[:-1]}, "vectors has 5999 rows"),
        ({"vectors": X[::-1]}, "do not match"),
        ({"k": 0}, "k must be"),
        ({"rerank": True}, "needs the vectors"),
    ]:
        with pytest.raises(ValueError, match=message):
            tuned.tune(0.9, **arguments)
    assert tuned.tuning == before
    with pytest.raises(ValueError, match="give recall too"):
        build_index(X, queries=Q)
    with pytest.raises(ValueError, match="needs an index with cells"):
        BinaryIndex(ITQ(8).fit(X)).tune(0.9)
    with pytest.warns(UserWarning, match="queries are not used"):
        assert BinaryIndex.empty().add(X[:99]).tune(0.8, Q).tuning.target == 0.8
    with pytest.warns(UserWarning, match="5 queries say little"):
        tuned.tune(0.8, Q[:5], X)
