"""Workers' builds and searches against those of one process."""

import os
import sys
from pathlib import Path

import dask.array as da
import numpy as np
import psutil
import pytest
from typer.testing import CliRunner

from hashing import BinaryIndex, ShardedIndex, build_index
from hashing.cli import app
from hashing.index import shard_workers, sharded_index
from hashing.io import FormatError


def assert_same_results(folder, client, Q):
    whole, rng = BinaryIndex.load(folder), np.random.default_rng(0)
    names = whole.row_numbers if whole.ids is None else whole.ids
    filters = [None, rng.permutation(names)[: len(names) // 5], names[:3], names[-40:], []]
    probes = (
        [{}] if whole.n_cells is None else [{}, {"n_probe": 1}, {"n_probe": 4, "shortlist": 60}]
    )
    with ShardedIndex(folder, client) as sharded:
        assert len(sharded) == len(whole)
        cases = [(Q, k, a, p) for a in filters for p in probes for k in (rng.choice([1, 10, 60]),)]
        cases += [
            (Q, 7, a, probes[-1] | {"exclude": whole.select(names[::3])}) for a in filters[:2]
        ]
        cases += [(Q, 4, None, {"shortlist": 4})] * (whole.n_cells is not None)
        for queries, k, allow, options in [*cases, (Q[1], 5, None, {}), (Q[:0], 5, None, {})]:
            found, expected = (
                i.search(queries, k, allow=allow, **options) for i in (sharded, whole)
            )
            for ours, theirs in zip(found, expected, strict=True):
                np.testing.assert_array_equal(ours, theirs, strict=True)


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "dot"])
@pytest.mark.parametrize("n_bytes", [6, 80])
def test_results_are_those_of_one_machine(client, tmp_path, metric, n_bytes):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2500, 20)) @ rng.normal(size=(20, 200)) + rng.normal(size=(2500, 200))
    X[1500:2000] = 1.5 * X[1500:2000, ::-1]
    X[::97], X[5::31] = 0, X[5]
    ids = {"euclidean": None, "cosine": np.arange(2500).astype(str), "dot": -np.arange(2500)}[
        metric
    ]
    Q = np.vstack([X[:6], X[::50] + X[25::50], (X[:200] + X[1500:1700]) / 2])

    def named(span):
        return None if ids is None else ids[span]

    ShardedIndex.build(X[:1500], tmp_path, client, 3, n_bytes, metric, named(slice(1500)))
    assert_same_results(tmp_path, client, Q)
    index = BinaryIndex.load(tmp_path, mmap=True)
    index.add(X[1500:2400], named(slice(1500, 2400))).flush()
    index.add(np.roll(X[2400:], 7, axis=1), named(slice(2400, None)))
    index.remove(np.arange(1, 900, 3) if ids is None else ids[1:900:3]).commit(tmp_path)
    assert index.n_generations > 1 and index.n_waiting
    assert_same_results(tmp_path, client, Q)


@pytest.mark.parametrize("ranking", ["hamming", "decoder", None])
def test_any_folder_can_be_searched(client, model, digits, tmp_path, monkeypatch, ranking):
    monkeypatch.setattr(shard_workers, "_MAX_SENT_RESULTS", 1000)
    index = BinaryIndex(model, ranking) if ranking else BinaryIndex.empty()
    for rows in (np.tile(digits[0], (3, 1)), digits[0][:900]) if ranking else ():
        index.add(rows)
    index.commit(tmp_path)
    assert_same_results(tmp_path, client, digits[1][:40])


@pytest.mark.parametrize("kind", ["array", "dask", "iterator"])
def test_a_build_gives_the_index_of_build_index(client, digits, tmp_path, monkeypatch, kind):
    (
        monkeypatch.setattr(sharded_index, "_MAX_SENT_BYTES", 2**16),
        monkeypatch.setattr(sharded_index, "_MAX_HELD_IDS", 150),
    )
    X = digits[0]
    ids = np.arange(len(X), dtype=np.uint64) + np.uint64(2**63 - 1000)
    rows, names = {
        "array": (X, ids),
        "dask": (da.from_array(X, ((0, 700, 0, len(X) - 700), 40)), da.from_array(ids, 500)),
        "iterator": (X.tolist(), iter(ids.tolist())),
    }[kind]
    options = {"n_bytes": 9, "n_cells": 11, "random_state": 3, "adapt": kind == "dask"}
    ShardedIndex.build(rows, tmp_path, client, None if kind == "array" else 5, ids=names, **options)
    assert len(os.listdir(tmp_path)) == 2 + (2 if kind == "array" else 5)
    spread, local = BinaryIndex.load(tmp_path), build_index(X, ids=ids, **options)
    for name in ("codes", "ids", "adapts", "n_cells"):
        np.testing.assert_array_equal(getattr(spread, name), getattr(local, name), strict=True)


def test_few_rows_get_as_many_shards_as_are_asked_for(client, digits, tmp_path):
    ShardedIndex.build(digits[0][:10], tmp_path, client, 7).close()
    assert len(list(tmp_path.glob("rows-*"))) == 7


def mapped_by_each(client, folder):
    maps = client.run(lambda: Path("/proc/self/maps").read_text())
    return [{p.name for p in folder.glob("rows-*") if str(p) in own} for own in maps.values()]


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_workers_map_their_own_shards_and_changes_keep_those_apart(client, digits, tmp_path):
    X, Q = digits
    with ShardedIndex.build(X, tmp_path, client, 4) as sharded:
        one, other = mapped_by_each(client, tmp_path)
        assert len(one) == len(other) == 2 and not one & other
        before, index = sharded.search(Q), BinaryIndex.load(tmp_path, mmap=True)
        index.add(X[:900]).commit(tmp_path)
        assert one | other < set(os.listdir(tmp_path))
        index.remove(range(0, 1500, 2)).compact().commit(tmp_path)
        assert len(list(tmp_path.glob("rows-*"))) >= 5 and not one & set(os.listdir(tmp_path))
        np.testing.assert_equal(sharded.search(Q), before)
    np.testing.assert_equal(sharded.search(Q), index.search(Q))
    sharded.close()
    assert mapped_by_each(client, tmp_path) == [set(), set()]


def test_the_answer_is_whole_though_workers_die(client, digits, tmp_path, monkeypatch):
    monkeypatch.setattr(sharded_index, "_MAX_SENT_BYTES", 2**15)
    (X, Q), killed = digits, []

    def kill_one():
        client.wait_for_workers(2)
        killed.append(max(client.run(os.getpid).values()))
        psutil.Process(killed[-1]).kill()

    def progress(stage, done, total):
        if stage == "Encoding" and done > 300 and not killed:
            kill_one()

    def after_a_kill(*arguments, plan=shard_workers.SearchPlan):
        if len(killed) == 1:
            kill_one()
        return plan(*arguments)

    sharded = ShardedIndex.build(X, tmp_path, client, ids=range(len(X)), progress=progress)
    monkeypatch.setattr(shard_workers, "SearchPlan", after_a_kill)
    expected = build_index(X).search(Q, n_probe=3, allow=range(900))
    np.testing.assert_equal(sharded.search(Q, n_probe=3, allow=iter(range(900))), expected)
    assert len(killed) == 2


def test_a_failed_build_leaves_the_earlier_index(client, digits, tmp_path):
    X, n = digits[0], len(digits[0])
    build_index(X[:100]).commit(tmp_path)
    before, bad = sorted(os.listdir(tmp_path)), X.copy()
    bad[1234, 5] = np.nan
    for rows, options, message in [
        (da.from_array(bad, 500), {}, "NaN in row 1234"),
        (X, {"ids": iter(range(n - 1))}, f"{n} rows, but {n - 1} ids"),
        (X, {"ids": np.arange(n + 2)}, f"{n} rows, but {n + 2} ids"),
        (X, {"ids": [*range(n // 2), *"a" * (n - n // 2)]}, "all integers or all strings"),
        (X, {"ids": [-1, *range(2**63, 2**63 + n - 1)]}, "must all fit"),
        (X, {"n_shards": 0}, "n_shards"),
    ]:
        with pytest.raises(ValueError, match=message):
            ShardedIndex.build(rows, tmp_path, client, **options)
        assert sorted(os.listdir(tmp_path)) == before

    def interrupt(stage, done, total):
        if stage == "Encoding" and done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ShardedIndex.build(X, tmp_path, client, 4, progress=interrupt)
    assert len(BinaryIndex.load(tmp_path)) == 100


def test_a_shard_that_cannot_be_read_is_an_error(client, digits, tmp_path):
    ShardedIndex.build(digits[0], tmp_path, client).close()
    content = (shard := next(tmp_path.glob("rows-*"))).read_bytes()
    for damage in (lambda: shard.write_bytes(content.replace(b"\1", b"\2")), shard.unlink):
        damage()
        with pytest.raises(FormatError, match=shard.name):
            ShardedIndex(tmp_path, client)


def test_the_commands(cluster, digits, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x", digits[0]), np.save("q", digits[1])
    Path("ids.txt").write_text("".join(f"n{n}\n" for n in range(len(digits[0]))))
    Path("some.txt").write_text("n1\nn900\nn1500\n")

    def run(command, status=0):
        result = CliRunner().invoke(app, command, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.stderr if status else result.stdout

    flag = f"--scheduler {cluster.scheduler_address}"
    assert "needs a cluster" in run("build x.npy -o big --shards 3", 1)
    assert "writes a folder" in run(f"build x.npy -o big.npz --shards 3 {flag}", 1)
    run(f"build x.npy -o big --shards 3 --ids ids.txt {flag}")
    run("build x.npy -o one.npz --ids ids.txt")
    assert '"n_shards": 3' in run("info big --json")
    for options in ("--probe 2", "--allow some.txt", "--rerank x.npy"):
        assert run(f"search big q.npy {options} {flag}") == run(f"search one.npz q.npy {options}")


@pytest.mark.parametrize("metric", ["euclidean", "dot"])
def test_shards_lengthen_a_shortlist_as_one_machine_does(client, tmp_path, metric):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(100, 64))[rng.integers(100, size=20_050)]
    Q, X = np.split(rows + 0.02 * rng.normal(size=rows.shape), [50])
    with ShardedIndex.build(X, tmp_path, client, 2, 120, metric, n_cells=4) as sharded:
        index = BinaryIndex.load(tmp_path)
        fixed = index.search(Q, 30, shortlist=index.ranker.default_shortlist(30, len(X)))
        assert (fixed[1] != index.search(Q, 30)[1]).any()
        np.testing.assert_equal(sharded.search(Q, 30), index.search(Q, 30))


@pytest.mark.parametrize(("metric", "n_bytes"), [("euclidean", 80), ("dot", 40)])
def test_spilled_shards_give_the_results_of_build_index(client, digits, tmp_path, metric, n_bytes):
    X, Q = digits
    index = build_index(X, n_bytes, metric, spill=True)
    with ShardedIndex.build(X, tmp_path, client, 3, n_bytes, metric, spill=True) as sharded:
        np.testing.assert_array_equal(sharded.search(Q, n_probe=3), index.search(Q, n_probe=3))
    BinaryIndex.load(tmp_path).add(X[:200] + 0.5).remove(range(0, 900, 7)).commit(tmp_path)
    assert_same_results(tmp_path, client, Q[:40])
