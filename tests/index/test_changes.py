"""Removal, filters and mapped files, for every ranking, against brute force."""

import os
import pickle
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from hashing import ITQ, BinaryIndex, build_index
from hashing.evaluation import GroundTruth, evaluate, exact_neighbors, score_results
from hashing.hamming import search as hamming
from hashing.index import segments
from hashing.io import FormatError
from hashing.rows import as_collection

NAMINGS = {
    "numbers": None,
    "integers": lambda row: 7 - 3 * (row // 2),  # pairs of rows share an id
    "uint64": lambda row: row if row < 150 else 2**64 - row,
    "text": lambda row: f"é{row}",
}


@pytest.fixture(scope="module", params=["hamming", "decoder", "cells"])
def new_index(request, digits):
    if request.param == "cells":
        codec = build_index(digits[0], n_cells=7).origin
        return lambda: BinaryIndex(codec)
    model = ITQ(64, random_state=0).fit(digits[0])
    return lambda: BinaryIndex(model, request.param)


def all_scores(index, Q):
    if index.ranking == "hamming":
        return cdist(index.model.transform(Q), np.unpackbits(index.codes, axis=1), "cityblock")
    scorer = index.ranker.scorer(index.segment())
    return np.array([scorer(query) for query in index.ranker.prepare(as_collection(Q), 1)])


@pytest.mark.parametrize("naming", NAMINGS)
def test_a_random_history_matches_brute_force(new_index, digits, naming, tmp_path, monkeypatch):
    monkeypatch.setattr(segments, "_MIN_SEGMENT_ROWS", 8)
    (X, Q), rng, path = digits, np.random.default_rng(len(naming)), tmp_path / "index.npz"
    names = np.array([*map(NAMINGS[naming] or int, range(len(X)))], object)
    whole = new_index().add(X)
    scores, exact = all_scores(whole, Q[:11]), cdist(Q[:11], X, "sqeuclidean")
    index, left, n_added = new_index(), np.zeros(len(X), bool), 0
    # Selections are made before there are any rows, and a reader follows the commits.
    named = [set(names[rng.random(len(X)) < share]) for share in (0.03, 0.7)]
    selections, folder = [index.select(each) for each in named], tmp_path / "folder"
    index.commit(folder)
    reader = BinaryIndex.load(folder, mmap=naming == "text")
    steps = ["add", "add", "remove", "remove", "save", "map", "pickle", "compact", "commit"]
    for step in rng.choice(steps, 55):
        if step == "add":
            new = slice(n_added, min(len(X), n_added + rng.choice([1, 9, 70, 300])))
            index.add(X[new], NAMINGS[naming] and names[new])
            left[new], n_added = True, new.stop
        elif step == "remove":
            gone = names[left & (rng.random(len(X)) < rng.choice([0.01, 0.1, 0.5, 1]))]
            index.remove(gone.tolist())
            left &= ~pd.Series(names).isin(set(gone)).to_numpy()
        elif step == "pickle":
            index, selections[0] = pickle.loads(pickle.dumps((index, selections[0])))
        elif step == "compact":
            index.compact()
        elif step == "commit":
            index.commit(folder, overwrite=True)
            reader.refresh()
        else:
            if os.name == "nt":  # it cannot replace a mapped file
                path = path.with_stem(f"{path.stem}+")
            index.save(path)
            index = BinaryIndex.load(path, mmap=step == "map")
        assert (len(index), index.n_added) == (left.sum(), n_added)
        np.testing.assert_array_equal(index.row_numbers, np.flatnonzero(left))
        some = set(names[rng.random(len(X)) < rng.choice([0, 0.02, 0.6])])
        filters = [(None, None), (some, some), *zip(selections, named, strict=True)]
        for allow, allowed in filters:
            exclude, excluded = filters[rng.integers(len(filters))]
            is_allowed = [allowed is None or name in allowed for name in names]
            rows = np.flatnonzero(
                left & is_allowed & [name not in (excluded or ()) for name in names]
            )
            options = {"allow": allow, "exclude": exclude}
            m, k = rng.choice([1, 11]), rng.choice([1, 12])
            best = rows[np.argsort(scores[:m, rows], axis=1, kind="stable")]
            for each in (index, reader) if step == "commit" else (index,):
                assert each.search(Q[:m], k, **options)[1].tolist() == names[best[:, :k]].tolist()
            short = np.sort(best[:, :20])
            order = np.argsort(np.take_along_axis(exact[:m], short, 1), axis=1, kind="stable")
            found = index.search(Q[:m], k, rerank=X[:n_added], shortlist=20, **options)[1]
            assert found.tolist() == names[np.take_along_axis(short, order[:, :k], 1)].tolist()
    np.testing.assert_array_equal(index.codes, whole.codes[left])
    assert naming == "numbers" or index.ids.tolist() == names[left].tolist()


def test_threads_add_remove_and_search_at_once(new_index, digits, tmp_path):
    (X, Q), barrier, interval = digits, threading.Barrier(4), sys.getswitchinterval()
    index, gone = new_index(), set()

    def work(first):
        barrier.wait()  # so that the first additions race
        for start in range(first, first + 300, 20):
            index.add(X[start : start + 20], range(start, start + 20))
            index.remove(range(start, start + 20, 2))
            gone.update(range(start, start + 20, 2))
            before = set(gone)
            assert not before & set(index.search(Q[:3], 50)[1].ravel())
            own = index.search(Q[0], 50, allow=range(start, start + 20))[1]
            assert sorted(own[0]) == list(range(start + 1, start + 20, 2))
        index.save(tmp_path / "index.npz")

    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(work, range(0, 1200, 300)))
    finally:
        sys.setswitchinterval(interval)
    assert sorted(index.ids) == list(range(1, 1200, 2))
    np.testing.assert_array_equal(index.codes, new_index().add(X[index.ids]).codes)


def test_saving_reclaims_the_space(new_index, digits, tmp_path):
    index, sizes = new_index().add(digits[0]), []
    for gone in ([], range(0, 1500, 5)):
        index.remove(gone).save(tmp_path / "index.npz")
        sizes.append((index.nbytes, (tmp_path / "index.npz").stat().st_size))
    assert (-np.diff(sizes, axis=0) > 300 * 8 - 700).all()


def test_refused_selections_change_nothing(new_index, digits):
    X = digits[0][:6]
    plain, named = new_index().add(X).remove(4), new_index().add(X, list("abcdee")).remove("e")
    for call, message in [
        (lambda: plain.remove([1, 4]), "row numbers are not in the index: 4"),
        (lambda: plain.remove([1, -1, 6]), "not in the index: -1, 6"),
        (lambda: plain.remove([2**64 - 1]), "not in the index"),
        (lambda: plain.remove(["1"]), "no ids, so rows go by their numbers"),
        (lambda: plain.remove([1.0]), "all integers or all strings"),
        (lambda: plain.remove(np.arange(6) > 2), "not a mask"),
        (lambda: plain.search(X, allow=[True] * 6), "not a mask"),
        (lambda: plain.search(X, rerank=X[:5]), "has 6, counting the removed"),
        (lambda: named.remove(["a", "e"]), "ids are not in the index: 'e'"),
        (lambda: named.search(X, allow=[0]), "has text ids, but allow holds integer"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert (plain.row_numbers.tolist(), named.ids.tolist()) == ([0, 1, 2, 3, 5], list("abcd"))
    np.testing.assert_array_equal(plain.reconstruct(slice(3, 6)), plain.reconstruct([3, -1]))
    with pytest.raises(IndexError, match="row 4 has been removed"):
        plain.reconstruct([4])


def test_large_and_negative_ids_are_never_confused(model, digits):
    X = digits[0][:2]
    large = BinaryIndex(model).add(X, np.array([2**64 - 1, 3], np.uint64))
    negative = BinaryIndex(model).add(X, [-1, 3])
    assert large.search(X, allow=[-1, 3])[1].tolist() == [[3], [3]]
    assert negative.search(X, allow=[2**64 - 1, 3])[1].tolist() == [[3], [3]]
    for index, ids in ((large, [-1, 0]), (negative, [2**63, 0]), (large, [2**64, 0])):
        with pytest.raises(ValueError, match="all in uint64"):
            index.add(X, ids)
        assert len(index) == 2


def test_one_vector_is_one_query(new_index, digits):
    index, query = new_index().add(digits[0]), digits[1][0]
    for given in (query, query.tolist(), pd.Series(query)):
        np.testing.assert_array_equal(index.search(given), index.search(query[None]))


def test_radius_search_and_shared_scans_keep_to_the_rows_allowed(model, digits, monkeypatch):
    monkeypatch.setattr(hamming, "_INLINE_BYTES", 0)
    X, Q = digits
    index = BinaryIndex(model, n_jobs=3).add(X).remove([0, 1])
    distances = cdist(model.transform(Q[:1]), model.transform(X[:90]), "cityblock")[0]
    expected = 2 + np.argsort(distances[2:], kind="stable")
    np.testing.assert_array_equal(index.search(Q[0], 99, allow=range(90))[1][0], expected)
    found = index.radius_search(Q[0], 8, allow=range(90))[1][0]
    np.testing.assert_array_equal(found, expected[distances[expected] <= 8])


def test_evaluate_scores_the_rows_that_are_left(new_index, digits):
    X, Q = digits
    index, fresh = new_index().add(X).remove(range(300)), new_index().add(X[300:])
    assert evaluate(index, X, Q, k=10).precision == evaluate(fresh, X[300:], Q, k=10).precision
    labels = np.arange(len(X)) % 3
    ours, theirs = (GroundTruth.from_labels(each, labels[:200]) for each in (labels, labels[300:]))
    assert evaluate(index, X, Q, ours).recall == evaluate(fresh, X[300:], Q, theirs).recall
    with pytest.raises(ValueError, match="names removed rows"):
        evaluate(index, X, Q, exact_neighbors(X, Q, 10))


def test_a_mapped_index_does_not_read_its_rows(new_index, digits, tmp_path):
    X, Q = digits
    index = new_index().add(np.tile(X, (40, 1)), [f"row {n}" for n in range(40 * len(X))])
    index.save(tmp_path / "index.npz")
    tracemalloc.start()
    mapped = BinaryIndex.load(tmp_path / "index.npz", mmap=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.25 * index.nbytes
    if os.name != "nt":  # which refuses to replace a mapped file
        new_index().save(tmp_path / "index.npz")  # the mapped one keeps the file that it opened
    np.testing.assert_array_equal(mapped.search(Q)[1], index.search(Q)[1])


def test_a_mapped_file_with_wild_row_numbers_is_an_error(digits, tmp_path):
    X, Q = digits
    index, path = build_index(X[:200]), tmp_path / "index.npz"
    index.segment().positions[:] += 2**31
    index.save(path)
    with pytest.raises(FormatError, match="damaged"):
        BinaryIndex.load(path)
    with pytest.raises(FormatError, match="damaged"):
        BinaryIndex.load(path, mmap=True).search(Q, rerank=X[:200])


@pytest.mark.parametrize("wanted", [[7], [7, 100], [199]])
def test_a_mapped_file_that_lacks_a_row_never_gives_another_in_its_place(digits, tmp_path, wanted):
    index, path = build_index(digits[0][:200]), tmp_path / "index.npz"
    positions = index.segment().positions
    positions[positions == wanted[0]] = 100
    index.save(path)
    with pytest.raises(FormatError, match="damaged"):
        BinaryIndex.load(path, mmap=True).reconstruct(wanted)


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "dot"])
@pytest.mark.parametrize("dtype", ["f2", ">f2", "f4", ">f4", "f8", "u1", "i2", "u2"])
def test_reranking_takes_any_dtype(digits, metric, dtype):
    X, Q = digits[0][:99], digits[1]
    X = (X if dtype[0] == "u" else X - 5 if dtype == "i2" else (X - 5) * 2.0**-16).astype(dtype)
    index, truth = build_index(X, metric=metric), exact_neighbors(X, Q, 5, metric)
    for vectors in (X, np.asfortranarray(X)):
        distances, rows = index.search(Q, 5, rerank=vectors, shortlist=99)
        np.testing.assert_allclose(distances, truth.distances, rtol=1e-9)
        assert score_results(rows, truth)[0] > 0.99
    if "f" in dtype:
        X[40, 3] = np.inf
        with pytest.raises(ValueError, match="infinity in row 40"):
            index.search(Q, 5, rerank=X, shortlist=99)
