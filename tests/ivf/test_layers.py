"""Long codes in layers, against brute force on the vectors that they decode to."""

import copy
import json
import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import dask.array as da
import numpy as np
import pytest
from scipy.linalg import hadamard
from scipy.spatial.distance import cdist

from hashing import BinaryIndex, build_index
from hashing.evaluation import exact_neighbors, probe_curve, score_results
from hashing.io import FormatError
from hashing.ivf import decoder_training, search
from hashing.ivf.decoders import LayeredDecoder
from hashing.ivf.workspace import Workspace
from hashing.qp.local_search import Annealer
from hashing.rows import as_collection
from hashing.runtime.products import as_byte_tiles, byte_products

METRICS = ["euclidean", "cosine", "dot"]


def embeddings(n_rows, width, decay=0.4, seed=0):
    """Loose clusters with a falling spectrum, in no special directions."""
    rng = np.random.default_rng(seed)
    latent = (
        rng.standard_normal((n_rows, width))
        + rng.standard_normal((20, width))[np.arange(n_rows) % 20]
    )
    mixing = rng.standard_normal((width, width)) / np.arange(3, width + 3)[:, None] ** decay
    return rng.permutation(latent @ mixing + 1).astype(np.float32)


Q, X = np.split(embeddings(2200, 231), [200])


def recall(found, rows=X, queries=Q, metric="euclidean"):
    return score_results(found[1], exact_neighbors(rows, queries, 10, metric))[1]


@pytest.fixture(scope="module")
def indexes():
    return {metric: build_index(X, 101, metric) for metric in METRICS}


def decoded_scores(index, queries, corrected):
    """The documented estimate, from NumPy's decoding and none of the search's kernels."""
    codec, lists = index.origin, index.segment()
    coded, order = lists.codes_by_slot(), np.argsort(lists.positions)
    (length, stretch), h = codec.scales(coded), codec.directions(coded).astype(float)
    centres, unit = codec.centres[coded.cells].astype(float), codec.standardiser.scale
    if index.metric == "dot":
        return -queries @ codec.standardiser.undo(centres + stretch[:, None] * h)[order].T
    asked, (a, b, w) = codec.standardiser.apply(queries), codec.calibration
    cross = stretch * (asked @ h.T - (centres * h).sum(axis=1))
    squared = a * cdist(asked, centres, "sqeuclidean") - 2 * b * cross + w * length**2
    return (
        corrected(codec, asked, squared)[:, order]
        * unit**2
        / (2 if index.metric == "cosine" else 1)
    )


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize(
    ("n_rows", "width", "n_bytes"),
    [(600, 64, 67), (600, 231, 101), (600, 231, 66 + 64), (40, 301, 90), (600, 1601, 203)],
    ids=["narrow", "a short block", "whole blocks", "few rows", "wide"],
)
def test_scores_are_those_of_the_decoded_codes(n_rows, width, n_bytes, metric, corrected):
    queries, rows = np.split(embeddings(n_rows + 9, width, seed=width), [9])
    index = build_index(rows, n_bytes, metric)
    assert isinstance(index.origin.decoders[0], LayeredDecoder)
    assert index.origin.decoders[0].basis.has_tail == (width > 300)
    assert index.codes.shape == (n_rows, index.n_bytes) == (n_rows, n_bytes)
    expected = decoded_scores(index, queries, corrected)
    distances, found = index.search(queries, n_rows)
    tolerance = 1e-3 * expected.std()
    np.testing.assert_allclose(distances, np.take_along_axis(expected, found, 1), atol=tolerance)
    np.testing.assert_array_equal(np.sort(found), np.tile(np.arange(n_rows), (9, 1)))


@pytest.mark.parametrize("metric", METRICS)
def test_the_default_shortlist_loses_next_to_nothing(indexes, metric):
    index = indexes[metric]
    short, usual, every = (
        recall(index.search(Q, shortlist=length), metric=metric) for length in (10, None, len(X))
    )
    assert short + 0.05 < every > 0.93
    assert usual > every - 0.002


def test_an_even_spectrum_gets_a_longer_first_layer_and_shortlist():
    queries, rows = np.split(np.random.default_rng(0).standard_normal((6200, 500)), [200])
    index = build_index(rows, 250)
    assert index.origin.sign_bytes > 48
    usual, every = (recall(index.search(queries, shortlist=n), rows, queries) for n in (None, 6000))
    assert usual > every - 0.002


def test_more_bytes_keep_lowering_the_error():
    errors = [
        np.square(build_index(X[:700], n).reconstruct(slice(None)) - X[:700]).mean() / X.var()
        for n in (70, 140, 280, 2048)
    ]
    assert (np.array(errors[:-1]) > 8 * np.array(errors[1:]))[:2].all()
    assert errors[-1] < 2e-6  # what two bytes of scales allow


@pytest.mark.parametrize("n_rows", [1, 2, 30])
def test_rows_that_come_after_a_few_are_found(n_rows):
    queries, rows = np.split(embeddings(1100, 300), [100])
    index = build_index(rows[:n_rows], 150).add(rows[n_rows:])
    assert recall(index.search(queries), rows, queries) > 0.85


def test_tight_cells_far_apart_keep_their_detail():
    offsets = np.where(np.arange(len(X))[:, None] % 2, 1, -1) * 1e4 * X[0]
    rows, queries = X + offsets.astype(float), Q + offsets[:200].astype(float)
    assert recall(build_index(rows, 101).search(queries), rows, queries) > 0.9


@pytest.mark.parametrize("spill", [False, True])
@pytest.mark.parametrize("distance", [0, 3, 12, 50, 1000])
def test_distances_are_as_precise_in_clusters_far_from_the_mean(distance, spill, corrected):
    offsets = distance * X[:3].astype(float)[np.arange(len(X)) % 3]
    rows, queries = X + offsets, Q[:30] + offsets[:30]
    index = build_index(rows, 101, spill=spill)
    distances, found = index.search(queries, n_probe=index.n_cells // 3)
    expected = np.take_along_axis(decoded_scores(index, queries, corrected), found, 1)
    np.testing.assert_allclose(distances, expected, rtol=3e-4)
    assert recall((distances, found), rows, queries) > 0.9


def test_threads_that_fill_a_new_indexs_caches_at_once_agree(indexes):
    expected = indexes["euclidean"].search(Q, n_probe=5)
    for _ in range(10):
        index = pickle.loads(pickle.dumps(indexes["euclidean"]))
        with ThreadPoolExecutor(4) as pool:
            for found in pool.map(partial(index.search, n_probe=5), [Q] * 4):
                np.testing.assert_array_equal(found, expected)


def test_a_later_search_leaves_the_results_of_an_earlier_one_alone(indexes):
    first = indexes["euclidean"].search(Q[0], n_probe=5)
    expected = np.array(first)
    indexes["euclidean"].search(Q[1], n_probe=5)
    np.testing.assert_array_equal(first, expected)


@pytest.mark.parametrize("rows", [np.ones((60, 80)), np.outer(np.arange(60), X[0]), X[:60] > 0])
def test_degenerate_rows_decode(rows):
    index = build_index(rows, 120)
    assert np.square(index.reconstruct(slice(None)) - rows).mean() <= 0.02 * rows.var()


@pytest.mark.parametrize("metric", METRICS)
def test_no_result_depends_on_batches_threads_segments_or_files(
    indexes, metric, tmp_path, monkeypatch
):
    index = copy.deepcopy(indexes[metric]).add(X[:300])  # duplicates tie
    monkeypatch.setattr("hashing.index.segments._MIN_SEGMENT_ROWS", 1)
    pieces = BinaryIndex(index.origin, n_jobs=3).add(X).add(X[:250]).add(X[250:299]).add(X[299])
    index.save(tmp_path / "index.npz")
    others = [pieces, pickle.loads(pickle.dumps(index))]
    others += [BinaryIndex.load(tmp_path / "index.npz", mmap=mmap) for mmap in (False, True)]
    options = {"k": 7, "n_probe": 9, "shortlist": 12}
    expected = np.array(index.search(Q, **options))
    for inline_bytes in (search._INLINE_BYTES, 0):
        monkeypatch.setattr(search, "_INLINE_BYTES", inline_bytes)
        for other in others:
            np.testing.assert_array_equal(other.search(Q, **options), expected)
            for n in range(10):
                np.testing.assert_array_equal(other.search(Q[n], **options), expected[:, n : n + 1])
    for other in others:
        np.testing.assert_array_equal(other.codes, index.codes)


def test_the_same_seed_gives_the_same_codes_on_threads_and_dask(indexes):
    for rows, n_jobs in ((X, 1), (da.from_array(X, (700, -1)), 3)):
        np.testing.assert_array_equal(
            build_index(rows, 101, n_jobs=n_jobs).codes, indexes["euclidean"].codes
        )


@pytest.mark.parametrize("share", [0.5, 0.01])
def test_filters_and_removal_leave_the_other_rows_as_they_were(indexes, share, corrected):
    index = indexes["euclidean"]
    kept = np.flatnonzero(np.random.default_rng(0).random(len(X)) < share)
    expected = kept[np.argsort(decoded_scores(index, Q[:20], corrected)[:, kept])[:, :3]]
    smaller = copy.deepcopy(index).remove(np.setdiff1d(np.arange(len(X)), kept))
    np.testing.assert_array_equal(index.search(Q[:20], 3, allow=kept)[1], expected)
    np.testing.assert_array_equal(smaller.search(Q[:20], 3)[1], expected)
    np.testing.assert_array_equal(smaller.codes, index.codes[kept])
    np.testing.assert_allclose(smaller.reconstruct(kept), index.reconstruct(kept), atol=1e-4)


def test_reranking_works_on_top(indexes):
    index = indexes["euclidean"]
    listed, exact = index.search(Q, 25)[1], cdist(Q, X, "sqeuclidean")
    expected = np.sort(np.take_along_axis(exact, listed, 1))[:, :10]
    np.testing.assert_allclose(index.search(Q, rerank=X, shortlist=25)[0], expected, rtol=1e-6)


def test_evaluation_scores_whole_codes_and_takes_a_shortlist(indexes):
    index, truth = indexes["euclidean"], exact_neighbors(X, Q, 10)
    scorer = index.ranker.scorer(index.segment())
    scores = np.array([scorer(q) for q in index.ranker.prepare(as_collection(Q), 1)])
    np.testing.assert_array_equal(index.search(Q, shortlist=2000)[1], np.argsort(scores)[:, :10])
    point = probe_curve(index, Q, truth, n_probes=[8], shortlist=11)[0]
    assert point.recall == recall(index.search(Q, n_probe=8, shortlist=11))


def test_a_row_is_in_the_first_cell_that_it_probes(indexes):
    np.testing.assert_array_equal(
        indexes["euclidean"].search(X, 1, n_probe=1)[1][:, 0], range(2000)
    )


def test_a_shortlist_is_checked_and_harmless_to_short_codes(indexes):
    with pytest.raises(ValueError, match="shortlist must be an integer of at least 10, not 9"):
        indexes["dot"].search(Q, shortlist=9)
    short = build_index(X, 8)
    np.testing.assert_array_equal(short.search(Q, shortlist=50), short.search(Q))
    np.testing.assert_array_equal(*(indexes["dot"].search(Q, shortlist=n) for n in (2000, 10**30)))


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_a_lone_query_is_checked_like_a_batch(indexes, metric):
    index, bad = indexes[metric], Q[0].copy()
    for query in (
        0 * Q[0],
        Q[0].astype(np.float16),
        Q[:2].T.copy().T[1],
        Q[0].astype(float) * 1e-310,
    ):
        batch = index.search(np.tile(query, (20, 1)))
        np.testing.assert_array_equal(index.search(query), np.array(batch)[:, :1])
    for bad[5], name in ((np.nan, "NaN"), (np.inf, "infinity")):
        with pytest.raises(ValueError, match=f"Q contains {name} in row 0, column 5"):
            index.search(bad)
    with pytest.raises(ValueError, match="230 features, but 231"):
        index.search(Q[0, 1:])


@pytest.mark.parametrize("value", [1e17, -1e17])
def test_the_codec_itself_refuses_rows_too_large_to_score(indexes, value):
    with pytest.raises(ValueError, match="over 1e15 times the spread"):
        indexes["euclidean"].origin.encode(np.full((1, 231), value, np.float32))


def test_the_model_is_a_byte_for_each_axis_and_dimension(indexes, tmp_path):
    indexes["euclidean"].save(tmp_path / "index.npz")
    model = (tmp_path / "index.npz").stat().st_size - len(X) * (101 + 4)
    assert model < 231 * 231 + 4 * 231 * indexes["euclidean"].n_cells + 25_000


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("components", lambda a: a + 231, "components name axes"),
        ("components", lambda a: a - 1, "components name axes"),
        ("gains", lambda a: 0 * a, "gains do not suit"),
        ("emphasis", lambda a: a[1:], "emphasis or gains"),
        ("axes", lambda a: a[:, 1:], "axes is int8 of shape"),
        ("later_codes", lambda a: a[:, 1:], "later_codes is uint8 of shape"),
        ("reach", lambda a: a[1:], "reach is float32 of shape"),
        ("first_bits", lambda n: n + 8, "blocks do not suit"),
        ("reach", lambda a: -a, "gains in reach must be positive"),
        ("iterations", lambda n: 0, "iterations must be an integer"),
        ("n_bits", lambda n: n - 128, "blocks do not suit"),
    ],
)
def test_a_damaged_file_is_refused(indexes, tmp_path, name, change, message):
    indexes["euclidean"].save(path := tmp_path / "index.npz")
    arrays = dict(np.load(path))
    header = json.loads(arrays["header"].tobytes())
    holder = arrays if name in arrays else header["cell_codec"]["layered"]
    holder[name] = change(holder[name])
    np.savez(path, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    with pytest.raises(FormatError, match=message):
        BinaryIndex.load(path)


@pytest.mark.parametrize(("n_rows", "height", "width"), [(1, 1, 1), (7, 70, 33), (5, 20, 8192)])
def test_byte_products_match_floats_and_cannot_overflow(n_rows, height, width):
    rng = np.random.default_rng(width)
    matrix = rng.integers(-128, 128, (height, width)).astype(np.int8)
    rows = (rng.standard_normal((n_rows, width)) * 10.0 ** rng.integers(-9, 9, (n_rows, 1))).astype(
        "f4"
    )
    matrix[0], rows[0] = -128, -3
    expected = rows.astype(float) @ matrix.T
    errors = byte_products(rows, as_byte_tiles(matrix))[:, :height] - expected
    assert (np.abs(errors).max(axis=1) < 2e-3 * np.abs(expected).max(axis=1)).all()


def test_annealing_by_the_hadamard_transform_matches_products():
    rng = np.random.default_rng(0)
    weights = hadamard(128)[:, rng.permutation(128)[:90]] * rng.uniform(0.2, 1, 90)
    A = weights @ weights.T
    c = (11 * rng.standard_normal((50, 90)) @ weights.T + A.sum(axis=1)) / 2
    plain, quick = (
        Annealer(A, thorough=False, is_hadamard_diagonal=each).solve(c) for each in (False, True)
    )
    assert (plain == quick).all(axis=1).mean() > 0.9


@pytest.mark.parametrize("sizes", [[128], [128, 128, 8], [128] * 9 + [120]])
def test_components_are_dealt_once_and_in_proportion(sizes):
    for count in (len(sizes), 200, 5000):
        dealt = decoder_training._deal_components(count, sizes)
        count = min(count, sum(sizes))
        np.testing.assert_array_equal(np.sort(np.concatenate(dealt)), np.arange(count))
        shares = np.array(sizes) * count / sum(sizes)
        np.testing.assert_allclose([len(each) for each in dealt], shares, atol=1.5)


@pytest.fixture(scope="module", params=METRICS)
def index_of_copies(request):
    """An index of 30 rows that are each there 150 times, which is more than a shortlist holds."""
    return build_index(np.tile(X[:30], (150, 1)), 120, request.param, n_cells=1)


def test_copies_do_not_crowd_a_better_row_out_of_the_shortlist(index_of_copies):
    by_whole_codes = index_of_copies.search(Q, shortlist=len(index_of_copies))[1]
    assert (index_of_copies.search(Q)[1] == by_whole_codes).mean() >= 0.99


def test_a_search_does_not_list_all_of_a_huge_number_of_copies(monkeypatch):
    index = build_index(X, 120, n_cells=1, adapt=False).add(np.tile(X[0], (40_000, 1)))
    widths, results = [], Workspace.results

    def noting_width(workspace):
        widths.append(workspace.shortlists.rows.shape[1])
        return results(workspace)

    monkeypatch.setattr(Workspace, "results", noting_width)
    rows = index.search(X[0] + 0.3 * (Q[0] - X[0]))[1]
    assert rows.tolist() == [[0, *range(len(X), len(X) + 9)]]
    assert len(widths) > 1 and max(widths) < 40_000
