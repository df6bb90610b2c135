"""An index that grows, against a dict with exact search and against one that was built at once."""

import gzip
import io
import pickle
import threading

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import hashing
from hashing import BinaryIndex, build_index
from hashing.evaluation import evaluate
from hashing.index import adaptation, writer
from hashing.io import FormatError

METRICS = ["euclidean", "cosine", "dot"]


@pytest.fixture
def small(monkeypatch):
    """So that a few hundred rows make several generations."""
    monkeypatch.setattr(adaptation, "_MIN_TRAINING_ROWS", 150)


def topics(n_topics, n_rows, width=16, seed=0):
    rng = np.random.default_rng(seed)
    parts = [
        3 * rng.normal(size=width) + rng.normal(size=(n_rows, 6)) @ rng.normal(size=(6, width))
        for _ in range(n_topics)
    ]
    return np.vstack(parts) + 0.1 * rng.normal(size=(n_topics * n_rows, width))


def exact(Q, X, metric):
    if metric == "dot":
        return -Q @ X.T
    return cdist(Q, X, "cosine" if metric == "cosine" else "sqeuclidean")


def recall(found, distances):
    truth = np.argsort(distances, axis=1)[:, :10]
    return np.mean([len(set(a) & set(b)) for a, b in zip(found, truth, strict=True)]) / 10


def grown(X, batch=50, **options):
    index = BinaryIndex.empty(**options)
    for start in range(0, len(X), batch):
        index.add(X[start : start + batch])
    return index


def through_a_file(index):
    index.save(file := io.BytesIO())
    return BinaryIndex.load(file)


@pytest.mark.parametrize(("metric", "name"), [("euclidean", int), ("cosine", str), ("dot", int)])
def test_any_changes_match_a_dict(small, metric, name, tmp_path):
    rng, pool = np.random.default_rng(0), iter(topics(16, 200))
    index, held, n_added, most = BinaryIndex.empty(10, metric), {}, 0, 0
    for turn in range(70):
        step = rng.choice(
            ["add", "upsert", "remove", "flush", "save"], p=[0.4, 0.3, 0.15, 0.05, 0.1]
        )
        if step in ("add", "upsert"):
            rows = np.array([next(pool) for _ in range(rng.choice([1, 7, 60]))])
            numbers = n_added + np.arange(len(rows))
            ids = list(map(name, numbers if step == "add" else rng.integers(0, numbers + 1)))
            getattr(index, step)(rows, ids)
            for key, row in zip(ids, rows, strict=True):
                held.pop(key, None)
                held[key] = row
            n_added += len(rows)
        elif step == "remove":
            index.remove(gone := [key for key in held if rng.random() < 0.3])
            assert not any(key in index for key in gone)
            held = {key: row for key, row in held.items() if key not in gone}
        elif step == "flush":
            assert index.flush().n_waiting == 0
        else:
            index.save(tmp_path / f"{turn}.npz")
            mapped = hashing.load(tmp_path / f"{turn}.npz", mmap=True)
            copies = [through_a_file(index), pickle.loads(pickle.dumps(index)), mapped]
            index = copies[rng.integers(3)]
        assert (len(index), index.n_added) == (len(held), n_added)
        most = max(most, index.n_generations)
        if not held:
            continue
        keys, X = list(held), np.array(list(held.values()))
        assert index.ids.tolist() == keys and keys[-1] in index
        assert (np.diff(index.row_numbers) > 0).all()
        expected = X / np.linalg.norm(X, axis=1, keepdims=True) if metric == "cosine" else X
        assert np.linalg.norm(index.get(keys) - expected) < 0.2 * np.linalg.norm(expected)
        Q, k = X[rng.integers(len(X), size=20)] + 0.01, min(3, len(X))
        for queries, allow in ((Q, None), (Q[:1], None), (Q, keys[::2])):
            truth = np.sort(exact(queries, X[:: 1 + bool(allow)], metric), axis=1)[:, :k]
            found = index.search(
                queries,
                k,
                allow=allow,
                shortlist=len(X),
                rerank=lambda i, h=held: [h[n] for n in i],
            )
            np.testing.assert_allclose(found[0], truth, atol=1e-9)
    assert most >= 3


@pytest.mark.parametrize("metric", METRICS)
def test_an_empty_index_and_waiting_rows(metric):
    X, index = topics(1, 3000), through_a_file(BinaryIndex.empty(metric=metric))
    assert index.search(X[:2], n_probe=3, rerank=X)[1].shape == (2, 0)
    assert (len(index.flush()), index.origin, 0 in index, index.codes.size) == (0, None, False, 0)
    assert repr(index) == f"<BinaryIndex: 0 rows, {metric}, no ids>"
    index = through_a_file(index.add(X[0]).add(X[1:]))
    assert "3,000 rows, 16 dimensions, 2 bytes a row" in repr(index) and index.n_waiting == 3000
    assert index.nbytes <= 4.01 * X.size
    for Q in (X[:1] + 1, X[:50] + 1):
        distances, rows = index.search(Q, 5)
        np.testing.assert_array_equal(rows, np.argsort(exact(Q, X, metric), axis=1)[:, :5])
        np.testing.assert_allclose(distances, np.sort(exact(Q, X, metric))[:, :5], 1e-4, 1e-6)
    assert evaluate(index, X, X[:9] + 1, k=5).recall == 1
    with pytest.raises(ValueError, match="5 features, but 16"):
        index.add(X[:, :5])
    assert index.codes.shape == (3000, 2) and index.n_waiting == 3000


def test_the_first_rows_name_the_columns():
    frame = pd.DataFrame(topics(1, 30)).add_prefix("x")
    index = through_a_file(BinaryIndex.empty().add(frame).flush().add(frame * 50))
    with pytest.raises(ValueError, match="feature names should match"):
        index.search(frame.iloc[:, ::-1])


def test_a_codec_of_one_row_takes_no_others():
    X = 1000 + topics(1, 100)
    assert build_index(X[:1], 8).add(X[1:]).n_waiting == 99


def test_zero_vectors_wait_and_are_coded_like_any(small):
    X = topics(2, 200)
    X[::50] = 0
    for index in (grown(X[:260], metric="cosine"), grown(X, metric="cosine").flush()):
        distances, rows = index.search(X[:2], len(index))
        assert (distances[0] == 1).all() and (distances[1][rows[1] % 50 == 0] == 1).all()
        assert sorted(rows[1]) == list(range(len(index)))


def test_waiting_rows_keep_what_float32_would_lose():
    X = 1e9 + topics(1, 30)
    assert BinaryIndex.empty().add(X).search(X, 1)[1].ravel().tolist() == list(range(30))


@pytest.mark.parametrize(("n_bytes", "width"), [(6, 16), (70, 64)])
@pytest.mark.parametrize("metric", METRICS)
def test_generations_search_as_one(small, metric, n_bytes, width):
    X = topics(3, 700, width)
    Q, X = X[::35], np.delete(X, np.s_[::35], axis=0)
    index, once = grown(X, 100, n_bytes=n_bytes, metric=metric), build_index(X, n_bytes, metric)
    truth = exact(Q, X, metric)
    for _ in range(2):
        assert recall(index.search(Q)[1], truth) > recall(once.search(Q)[1], truth) - 0.04
        for n_probe in (1, 9, None):
            batch, lone = (
                index.search(Q, n_probe=n_probe),
                [index.search(q, n_probe=n_probe) for q in Q],
            )
            np.testing.assert_array_equal(batch[1], np.vstack([each[1] for each in lone]))
            np.testing.assert_allclose(batch[0], np.vstack([each[0] for each in lone]), 1e-5)
        index.flush()
    assert index.search(Q, n_probe=2, allow=[])[1].shape == (len(Q), 0)
    assert index.search(Q[:2], 10**12, n_probe=10**12)[1].shape == (2, len(X))
    assert index.n_generations >= 3 and index.codes.shape == (len(X), n_bytes)
    np.testing.assert_equal(through_a_file(index).search(Q), index.search(Q, n_probe=index.n_cells))
    assert evaluate(index, X, Q, k=10).recall == pytest.approx(recall(batch[1], truth), abs=0.02)


def test_neither_a_generation_nor_the_waiting_rows_are_favoured(digits, monkeypatch):
    monkeypatch.setattr(writer, "route", lambda _, rows, *__: ([], np.arange(len(rows))))
    monkeypatch.setattr(adaptation, "_BEARABLE_ERROR_SHARE", -np.inf)
    X, Q = np.random.default_rng(0).permutation(digits[0])[:1500], digits[1]
    index = BinaryIndex.empty(8).add(X[:300]).flush().add(X[300:1000]).flush().add(X[1000:])
    assert (index.n_generations, index.n_waiting) == (2, 500)
    results = index.search(Q)[1], np.argsort(cdist(Q, X), axis=1)[:, :10]
    found, due = (np.histogram(each, [0, 300, 1000, 1500])[0] for each in results)
    np.testing.assert_allclose(found, due, rtol=0.1)


def test_rows_go_to_the_codec_that_suits_them(monkeypatch):
    monkeypatch.setattr(adaptation, "_MIN_TRAINING_ROWS", 1500)
    A, B, C = np.split(topics(3, 1800), 3)
    index = build_index(A[:1500], 6, n_cells=8).add(B[:1500]).add(B[1500:])
    assert index.add(A[1500:]).n_generations == 2 and index.n_waiting < 200
    assert index.add(C[:100]).n_waiting >= 100
    with pytest.warns(UserWarning, match="unlike those"):
        np.testing.assert_equal(index.codes[-100:], BinaryIndex(index.origin).add(C[:100]).codes)


def test_an_index_that_does_not_adapt_warns_once():
    A, B = np.split(topics(2, 5000), 2)
    index = through_a_file(build_index(A[:4000], 6, adapt=False).add(A[4000:]))
    with pytest.warns(UserWarning, match="unlike those that it was trained on"):
        index.add(B[:100])
    assert (index.add(B).flush().n_generations, index.n_waiting, index.adapts) == (1, 0, False)


def test_a_large_batch_trains_without_waiting(monkeypatch):
    monkeypatch.setattr(writer, "MAX_WAITING_BYTES", 10_000)
    X = topics(1, 400)
    X[7] = 1e25  # too large for the others' codec
    index = BinaryIndex.empty(8).add(X)
    assert (index.n_generations, index.n_waiting) == (1, 1)
    assert index.flush().get(7) == pytest.approx(1e25) and index.n_waiting == 0


def test_searches_and_changes_go_on_during_training_and_a_failure_loses_nothing(small):
    X, index = topics(1, 200), BinaryIndex.empty(8)

    def interrupt(stage, *_):
        if stage == "Calibrating":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        index.add(X, range(200), progress=interrupt)
    assert index.n_waiting == len(index) == 200

    def meanwhile(stage, done, _):
        if (stage, done) == ("Calibrating", 0):
            changing = threading.Thread(target=lambda: index.remove(range(60)).upsert(X[0], 70))
            changing.start()
            changing.join()
            assert index.search(X[0], 1)[1] == 70

    index.flush(progress=meanwhile)
    assert index.ids.tolist() == [*range(60, 70), *range(71, 200), 70] and index.n_waiting == 1


def test_a_search_never_sees_half_an_upsert(model, digits):
    index, sizes = BinaryIndex(model).add(digits[0][:20], range(20)), set()
    changing = threading.Thread(target=lambda: [index.upsert(x, 3) for x in digits[0][:300]])
    changing.start()
    while changing.is_alive():
        sizes.add(index.search(digits[1][0], 50)[1].size)
    assert sizes == {20}


def test_look_ups(digits):
    index = build_index(digits[0][:3], ids=["a", "b", "a"])
    np.testing.assert_array_equal(index.get(["b", "a"]), index.reconstruct([1, 2]))
    assert [each in index for each in ("a", "c", 0, None, ["a"], 1.5)] == [True] + [False] * 5
    with pytest.raises(KeyError, match="not in the index: 'c'"):
        index.get(["a", "c"])
    with pytest.raises(ValueError, match="text ids, but this batch has integer"):
        index.upsert(digits[0][0], 1)
    with pytest.raises(ValueError, match="given 3 ids, but returned 1"):
        index.search(digits[1], rerank=lambda ids: digits[0][:1])


def test_files_that_are_open(model, digits, tmp_path):
    index = BinaryIndex(model).add(digits[0])
    with gzip.open(tmp_path / "index.gz", "wb") as file:
        index.save(file)
    with gzip.open(tmp_path / "index.gz") as file:
        np.testing.assert_array_equal(hashing.load(file, mmap=True).codes, index.codes)
    with open(tmp_path / "appended", "ab") as file:
        index.save(file)
    assert len(hashing.load(tmp_path / "appended", mmap=True).verify()) == len(index)
    model.save(file := io.BytesIO())
    np.testing.assert_array_equal(hashing.load(file).encode(digits[0]), index.codes)
    with pytest.raises(FormatError, match="truncated"):
        BinaryIndex.load(io.BytesIO(file.getvalue()[:-99]))
    with pytest.raises(ValueError, match="binary mode"):
        index.save(io.StringIO())


@pytest.mark.parametrize("step", [10, 100])
def test_a_filter_widens_the_probing(step):
    X = np.random.default_rng(0).normal(size=(6000, 16))
    index, Q, allowed = build_index(X, 8), X[:100] + 0.5, np.arange(0, 6000, step)
    plain = recall(index.search(Q, n_probe=4)[1], cdist(Q, X))
    assert (
        recall(index.search(Q, n_probe=4, allow=allowed)[1] // step, cdist(Q, X[allowed])) > plain
    )
    every = index.search(Q, n_probe=4, allow=range(6000))
    np.testing.assert_equal(every, index.search(Q, n_probe=4))
