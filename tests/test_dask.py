import os

import dask
import dask.array as da
import numpy as np
import pandas as pd
import psutil
import pytest
from sklearn.linear_model import RidgeClassifier
from typer.testing import CliRunner

from hashing import (
    ITQ,
    BinaryAutoencoder,
    BinaryIndex,
    NeighborRefiner,
    build_index,
    hamming_search,
)
from hashing.cli import app
from hashing.evaluation import evaluate


def uneven(X):
    return da.from_array(X, chunks=((0, 1, 500, 0, 300, len(X) - 801), (40, X.shape[1] - 40)))


def autoencoder(**options):
    return BinaryAutoencoder(20, mu=[0.01, 0.05, 0.3, 2], svm_steps=5, random_state=0, **options)


@pytest.mark.parametrize(
    "make",
    [
        lambda: autoencoder(max_samples=None),
        lambda: ITQ(20, n_iter=10, max_samples=900, random_state=0),
        lambda: NeighborRefiner(ITQ(20, n_iter=10, max_samples=None), random_state=0),
        lambda: NeighborRefiner(ITQ(20, max_samples=900), hidden_layer_sizes=[32], random_state=0),
    ],
)
def test_fit_on_uneven_and_empty_chunks_matches_the_local_fit(client, digits, make):
    X, Q = digits
    local, spread = (evaluate(make().fit(rows), X, Q).precision for rows in (X, uneven(X)))
    assert spread == pytest.approx(local, rel=0.02)


@pytest.mark.parametrize("encoder", ["linear", "kernel", RidgeClassifier()], ids=str)
def test_any_encoder_goes_on_from_the_free_codes_on_the_workers(client, digits, encoder):
    X = digits[0]
    start = ITQ(6, metric="cosine", random_state=0).fit(X)
    options = {"encoder": encoder, "init": start, "max_samples": 900, "random_state": 0}
    local, spread = (
        BinaryAutoencoder(6, mu=0.05, warm_start=True, n_jobs=1, **options).fit(rows).fit(rows)
        for rows in (X, uneven(X))
    )
    assert spread.n_iter_ == 2
    np.testing.assert_array_equal(spread.free_code_rows_, local.free_code_rows_)
    assert (spread.free_codes_ == local.free_codes_).mean() > 0.99


def test_one_seed_gives_one_model_wherever_the_chunks_are(client, digits):
    X, (one, other) = digits[0] / 7, client.nthreads()
    chunks = np.array_split(X, 7)

    def fitted(homes):
        futures = [
            client.scatter(c, workers=[w], hash=False) for c, w in zip(chunks, homes, strict=True)
        ]
        parts = [da.from_delayed(f, c.shape, float) for f, c in zip(futures, chunks, strict=True)]
        return autoencoder(max_samples=None).fit(da.concatenate(parts)).codec_.describe()[1]

    lazy = da.from_array(X, chunks=(tuple(map(len, chunks)), -1))
    expected = autoencoder(max_samples=None).fit(lazy).codec_.describe()[1]
    for homes in ([one, other] * 3 + [one], [other] * 2 + [one] * 4 + [other]):
        np.testing.assert_equal(fitted(homes), expected)


def test_zero_and_wild_rows_are_found_on_the_workers(client, digits):
    X = digits[0].copy()
    X[700], X[1000, 5] = 0, 1e7
    with pytest.warns(UserWarning, match="row 1000 lies far"):
        assert ITQ(8).fit(uneven(X)).n_samples_ == len(X) - 1
    index = BinaryIndex(ITQ(8, metric="cosine").fit(uneven(X)), "decoder").add(uneven(X))
    assert index.search(X[0], allow=[700])[0] == pytest.approx(1)


def test_fit_without_a_client_equals_the_local_fit(digits):
    X, Q = digits
    unknown_sizes = uneven(X)[da.ones(len(X), dtype=bool, chunks=400)]
    local, lazy = (autoencoder(max_samples=1000).fit(rows) for rows in (X, unknown_sizes))
    np.testing.assert_array_equal(local.encode(Q), lazy.encode(Q))


def test_traffic_between_workers_does_not_grow_with_the_rows(client):
    def sent():
        totals = client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total)
        return sum(totals.values())

    def traffic(n_rows):
        X = da.random.default_rng(0).standard_normal((n_rows, 16), chunks=(n_rows // 6, 16))
        marks = []  # from the first report on, when each worker has its rows
        autoencoder(max_samples=None, init="lsh").fit(X, progress=lambda *_: marks.append(sent()))
        return marks[-1] - marks[0]

    assert 0 < traffic(60_000) < 1.1 * traffic(6000)


def test_fit_survives_a_killed_worker(client, digits):
    X, Q = digits
    killed = []

    def kill_one(stage, done, total):
        if (stage, done) == ("Training", 2):
            held = client.has_what()
            killed.append(client.run(os.getpid)[max(held, key=lambda worker: len(held[worker]))])
            psutil.Process(killed[0]).kill()

    halves = da.from_array(X, chunks=(800, -1))
    undisturbed = autoencoder(max_samples=None).fit(halves)
    disturbed = autoencoder(max_samples=None).fit(halves, progress=kill_one)
    assert killed[0] not in client.run(os.getpid).values()
    np.testing.assert_array_equal(disturbed.encode(Q), undisturbed.encode(Q))


def test_encoding_is_lazy_and_search_equals_the_local_result(client, model, digits):
    X, Q = digits
    unreadable = da.from_delayed(dask.delayed(np.load)("missing.npy"), X.shape, float)
    assert model.encode(unreadable).shape == (len(X), 3)
    assert model.transform(unreadable).shape == (len(X), 20)
    np.testing.assert_array_equal(model.transform(uneven(X)).compute(), model.transform(X))
    for k in (10, 600):
        sharded = hamming_search(model.encode(uneven(X)), model.encode(Q), k)
        np.testing.assert_array_equal(sharded, hamming_search(model.encode(X), model.encode(Q), k))
    np.testing.assert_array_equal(BinaryIndex(model).add(uneven(X)).codes, model.encode(X))
    assert evaluate(model, uneven(X), Q).curves == evaluate(model, X, Q).curves


def test_bad_value_is_named_by_its_row_in_the_whole_array(client, model, digits):
    X = digits[0].copy()
    X[1234, 50] = np.nan
    for call in (ITQ().fit, build_index, lambda rows: model.encode(rows).compute()):
        with pytest.raises(ValueError, match="NaN in row 1234, column 50"):
            call(uneven(X))


def test_commands_on_a_cluster_match_local_ones(cluster, digits, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, rows in zip("abq", (digits[0][:700], digits[0][700:], digits[1]), strict=True):
        np.save(f"{name}.npy", rows)

    def run(command):
        result = CliRunner().invoke(app, command, catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.stdout

    rows = np.vstack([np.load("a.npy"), np.load("b.npy")])
    table = pd.DataFrame({"id": range(7, len(rows) + 7), "v": rows.tolist()})
    table.to_parquet("t.parquet")
    table[::-1].to_parquet("reversed.parquet")
    run("build t.parquet -o named.npz")
    run("train a.npy b.npy --method itq --max-samples all -o model.npz --workers 2")
    outputs = []
    for flags in ("", f"--scheduler {cluster.scheduler_address}"):
        run(f"encode model.npz a.npy b.npy -o codes.npy {flags}")
        run(f"index model.npz a.npy b.npy -o index.npz {flags}")
        run(f"build a.npy b.npy -o cells.npz {flags}")
        by_id = run(f"search named.npz q.npy --rerank reversed.parquet {flags}")
        outputs.append((run(f"search cells.npz q.npy {flags}"), by_id))
        found = run(f"search index.npz q.npy --rerank a.npy --rerank b.npy {flags}")
        scores = run(f"evaluate model.npz --base a.npy --base b.npy --queries q.npy {flags}")
        outputs.append((np.load("codes.npy").tolist(), found, scores))
    assert outputs[:2] == outputs[2:]


def test_build_on_a_cluster_equals_the_local_build(client, digits):
    X, Q = digits
    local, spread = build_index(X), build_index(uneven(X))
    np.testing.assert_array_equal(spread.codes, local.codes)
    np.testing.assert_array_equal(spread.search(Q), local.search(Q))
    assert evaluate(spread, uneven(X), Q).curves == evaluate(local, X, Q).curves


def test_an_index_grows_from_a_dask_array_as_from_its_rows(client, digits):
    X, Q = digits
    more = np.vstack([X[:700], 9 * X[700:900]])
    local, spread = build_index(X), build_index(X)
    spread.search(Q)  # which fills caches that cannot be sent to a worker
    local.add(more).flush()
    spread.add(uneven(more)).flush()
    assert spread.n_generations == 2
    np.testing.assert_equal(spread.search(Q), local.search(Q))
