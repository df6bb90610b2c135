import csv
import io
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat
from typer.testing import CliRunner

from hashing import BinaryIndex, build_index, load, read_vectors
from hashing.cli import app
from hashing.evaluation import evaluate, exact_neighbors
from hashing.search import export_codes


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, model, digits):
    monkeypatch.chdir(tmp_path)
    np.save("base.npy", digits[0])
    np.save("queries.npy", digits[1])
    model.save("model.npz")


def run(command, status=0):
    result = CliRunner().invoke(app, command, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def test_demo_ranks_the_models_and_index_sizes():
    rows = [line.split() for line in run("demo").stdout.splitlines()]
    scores = {row[0]: row[1] for row in rows if len(row) == 3}
    assert scores["LSH"] < scores["ITQ"] < scores["BinaryAutoencoder"] < scores["NeighborRefiner"]
    by_size = [tuple(map(float, row[2:])) for row in rows if row[1:2] == ["bytes"]]
    assert len(by_size) == 3 and by_size == sorted(by_size)
    assert all(0.5 < found < reranked for found, reranked in by_size)


def test_several_files_train_and_encode_as_one(model, digits):
    np.save("a.npy", digits[0][:600].astype(np.uint8))
    np.savetxt("b.csv", digits[0][600:], delimiter=",")
    run("train a.npy b.csv --bits 20 --seed 0 -o new.npz")
    for name in ("codes.npy", "codes.bvecs", "codes.u8bin", "codes.txt"):
        run(f"encode new.npz a.npy b.csv -o {name}")
        np.testing.assert_array_equal(read_vectors(name), model.encode(digits[0]))


@pytest.mark.parametrize(
    ("flags", "name"),
    [
        ("--method bfa", "BinaryFactorAnalysis"),
        ("--method tpca", "ThresholdedPCA"),
        ("--method lsh --max-samples all", "LSH"),
        ("--method itq --refine --max-samples 400", "NeighborRefiner"),
    ],
)
def test_methods_and_info(flags, name):
    run(f"train base.npy --bits 9 --metric cosine -o new.npz {flags}")
    facts = json.loads(run("info new.npz --json").stdout)
    assert (facts["model"], facts["n_bits"], facts["metric"]) == (name, 9, "cosine")


def test_export(model, digits):
    codes = model.encode(digits[1])
    run("encode model.npz queries.npy -o signed.npy --export binary")
    np.testing.assert_array_equal(np.load("signed.npy"), codes.astype(int) - 128)
    run("encode model.npz queries.npy -o bits.txt --export pgvector")
    assert Path("bits.txt").read_text().split() == export_codes(codes, "pgvector", 20).tolist()


def test_evaluate_with_each_kind_of_answer(model, digits):
    X, Q = digits
    command = "evaluate model.npz --base base.npy --queries queries.npy -k 10"
    expected = evaluate(model, X, Q, k=10).precision
    assert json.loads(run(f"{command} --json").stdout)["precision"] == expected
    assert f"{expected:.4g}" in run(f"{command} --plot curves.svg").stdout
    assert "Hamming radius" in Path("curves.svg").read_text()

    savemat("truth.mat", {"ids": exact_neighbors(X, Q, 20).ids + 1})
    given = run(f"{command} --json --ground-truth truth.mat --ground-truth-base 1").stdout
    assert json.loads(given)["precision"] == pytest.approx(expected, abs=0.005)

    np.save("one.npy", np.ones(len(X), int))
    np.save("asked.npy", np.ones(len(Q), int))
    labelled = run(
        f"{command} --json --base-labels one.npy --query-labels asked.npy --max-queries 9"
    )
    assert json.loads(labelled.stdout)["precision"] == pytest.approx(1)


def test_ann_benchmarks_file_needs_no_options(digits):
    with h5py.File("set.hdf5", "w") as file:
        file["train"], file["test"] = digits
        file.attrs["distance"] = "angular"
    run("train set.hdf5 --method itq -o new.npz")
    report = json.loads(run("evaluate new.npz --base set.hdf5 --queries set.hdf5 --json").stdout)
    assert (report["metric"], report["n_database"], report["n_queries"]) == ("cosine", 1597, 200)


@pytest.mark.parametrize("ranking", ["hamming", "decoder"])
def test_index_and_search_keep_ids_as_text(model, digits, ranking):
    X, Q = digits
    ids = [f"{row:05}" for row in range(len(X))]
    pd.DataFrame(X, index=pd.Index(ids, name="id")).add_prefix("x").to_csv("base.csv")
    assert "left out" in run(f"index model.npz base.csv --ranking {ranking} -o index.npz").stderr
    expected = BinaryIndex(model, ranking).add(X, ids).search(Q, 2)[1]
    rows = list(csv.DictReader(io.StringIO(run("search index.npz queries.npy -k 2").stdout)))
    assert [row["id"] for row in rows] == expected.ravel().tolist()
    run("search index.npz base.npy -k 1 --rerank base.csv --shortlist 2000 -o found.jsonl")
    last = json.loads(Path("found.jsonl").read_text().splitlines()[-1])
    assert last == {"query": len(X) - 1, "ids": [ids[-1]], "distances": [0.0]}
    assert json.loads(run("info index.npz --json").stdout)["n_rows"] == len(X)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("train nan.npy -o out.npz", "nan.npy contains NaN in row 17, column 3"),
        ("encode model.npz base.npy nan.npy -o out.npy", "nan.npy contains NaN in row 17"),
        ("train one.npy -o out.npz", "at least 2, but got 1"),
        ("encode model.npz narrow.npy -o out.npy", "narrow.npy has 5 features, but the model"),
        ("train base.npy narrow.npy -o out.npz", "narrow.npy has 5 features, but base.npy has 64"),
        ("train absent.npy -o out.npz", "absent.npy: No such file"),
        ("train absent.npy -o nowhere/out.npz", "folder does not exist"),
        ("train base.npy -o base.npy", "would overwrite the input"),
        ("train base.npy -o out.npz --checkpoint model.npz", "not a saved checkpoint"),
        ("train base.npy -o out.npz --method tpca --bits 65", "one bit for each feature"),
        ("encode base.npy base.npy -o out.npy", "base.npy is not a saved model"),
        ("encode model.npz base.npy -o out.xyz", "must end in"),
        ("search model.npz queries.npy", "is a saved model, not a saved index"),
        ("evaluate model.npz --base base.npy --queries queries.npy --plot out.bmp", "must end in"),
    ],
)
def test_refusals_name_the_cause_and_change_nothing(digits, command, message):
    bad = digits[1].copy()
    bad[17, 3] = np.nan
    for name, rows in {"nan": bad, "one": bad[:1], "narrow": digits[1][:, :5]}.items():
        np.save(name, rows)
    Path("out.npy").write_text("earlier")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    result = run(command, status=1)
    assert message in result.stderr
    assert result.stdout == ""
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize("stop", ["SIGKILL", "SIGINT"])
def test_stopped_training_resumes_to_the_same_model(model, stop):
    command = "train base.npy --bits 20 -o out.npz --checkpoint state.npz"
    script = f"""import os, signal
from hashing.cli import main
from hashing.training.autoencoder.checkpoint import Checkpoint
signal.signal(signal.SIGINT, signal.default_int_handler)
append = Checkpoint.append
def append_then_stop(self, *args):
    append(self, *args)
    if len(self.records) == 4:
        os.kill(os.getpid(), signal.{stop})
Checkpoint.append = append_then_stop
main()"""
    environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[2])}
    done = subprocess.run(
        [sys.executable, "-c", script, *command.split()], capture_output=True, env=environment
    )
    assert done.returncode in (130, -signal.SIGKILL)
    assert b"Traceback" not in done.stderr
    assert sorted(os.listdir()) == ["base.npy", "model.npz", "queries.npy", "state.npz"]
    assert "Resuming" in run(command).stderr
    np.testing.assert_array_equal(
        load("out.npz").codec_.encoder.weights, model.codec_.encoder.weights
    )


@pytest.mark.parametrize("distance", ["ip", "dot"])
def test_build_takes_the_files_metric_and_every_command_takes_its_index(digits, distance):
    X, Q = digits
    with h5py.File("set.hdf5", "w") as file:
        file["train"], file["test"] = digits
        file.attrs["distance"] = distance
    Path("ids.txt").write_text("\n".join(f"{row:05}" for row in range(len(X))))
    run("build set.hdf5 -o index.npz --bytes 12 --cells 7 --ids ids.txt")
    facts = json.loads(run("info index.npz --json").stdout)
    assert [facts[name] for name in ("metric", "n_bytes", "n_cells")] == ["dot", 12, 7]
    index = build_index(X, 12, "dot", n_cells=7)
    rows = csv.DictReader(io.StringIO(run("search index.npz set.hdf5 -k 1").stdout))
    assert [row["id"] for row in rows] == [f"{row:05}" for row in index.search(Q, 1)[1][:, 0]]
    report = json.loads(run("evaluate index.npz --base set.hdf5 --queries set.hdf5 --json").stdout)
    assert report["precision"] == evaluate(index, X, Q).precision
    run("encode index.npz base.npy -o codes.npy")
    assert np.load("codes.npy").shape == (len(X), 12 + 6)
    for command, message in [
        ("train set.hdf5 -o new.npz", "hashing build"),
        ("evaluate index.npz --base queries.npy --queries set.hdf5", "but the index has 1597"),
    ]:
        assert message in run(command, status=1).stderr


def test_build_can_spill(digits):
    X, Q = digits
    run("build base.npy -o index.npz --bytes 72 --spill")
    assert json.loads(run("info index.npz --json").stdout)["spills"] is True
    rows = csv.DictReader(io.StringIO(run("search index.npz queries.npy -k 3 --probe 2").stdout))
    expected = build_index(X, 72, spill=True).search(Q, 3, n_probe=2)[1]
    assert [int(row["id"]) for row in rows] == expected.ravel().tolist()
    assert "at least 32 bytes" in run("build base.npy -o no.npz --bytes 8 --spill", status=1).stderr
    assert not Path("no.npz").exists()


def test_evaluate_uses_an_indexs_ranking_unless_told_otherwise(model, digits):
    X, Q = digits
    run("index model.npz base.npy --ranking decoder -o index.npz")
    for flags, base, ranking in [
        ("--base base.npy", X, "decoder"),
        ("--base base.npy --ranking hamming", X, "hamming"),
        ("--base queries.npy", Q, "hamming"),
    ]:
        report = json.loads(run(f"evaluate index.npz --queries queries.npy --json {flags}").stdout)
        assert report["ranking"] == ranking
        assert report["precision"] == evaluate(model, base, Q, ranking=ranking).precision


def test_the_report_tells_its_recalls_apart(model, digits):
    command = "evaluate model.npz --base base.npy --queries queries.npy -k 10"
    X, Q = digits
    report, scores = evaluate(model, X, Q, k=10), json.loads(run(f"{command} --json").stdout)
    assert scores["nearest_in_first"] == scores["recall_at"]
    assert report.nearest_in_first[10] == report.recall_at[10] == scores["recall_at"]["10"]
    assert "nearest_in_first={1: " in repr(report) and "recall_at" not in repr(report)
    assert "share of a query's 10 true neighbours among its first 10" in run(command).stdout
    assert "recall@10 (of the 3 true neighbours)" in run(f"{command} --neighbors 3").stdout
