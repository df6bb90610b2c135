"""Shards on clusters that scale themselves, shut down when idle, or have a frozen worker."""

import os
import time
from contextlib import contextmanager

import dask.array as da
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster

from hashing import ITQ, BinaryIndex, ShardedIndex, build_index
from hashing.runtime import dask_workers


@contextmanager
def threaded_cluster(n_workers, **scheduler_options):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    options |= {"protocol": "tcp", "processes": False}
    with (
        LocalCluster(
            n_workers=n_workers, threads_per_worker=1, scheduler_kwargs=scheduler_options, **options
        ) as cluster,
        Client(cluster) as client,
    ):
        yield cluster, client


def wait_until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_an_adaptive_cluster_serves_builds_fits_and_searches(digits, tmp_path, monkeypatch):
    monkeypatch.setattr(dask_workers, "_LEASE_SECONDS", 1.5)
    monkeypatch.setattr(dask_workers, "_RENEWAL_SECONDS", 0.2)
    X, Q = digits
    expected = build_index(X).search(Q)
    with threaded_cluster(0) as (cluster, client):
        cluster.adapt(minimum=0, maximum=2, interval="50ms", wait_count=2)
        with ShardedIndex.build(X, tmp_path, client, 2) as sharded:
            sharded.search(Q)
            holders = set(sharded._coordinator.workers._addresses)
            for _ in range(20):
                np.testing.assert_equal(sharded.search(Q), expected)
                time.sleep(0.1)
            assert holders <= set(client.nthreads())
            wait_until(lambda: not client.nthreads())  # an unused index does not keep workers
            np.testing.assert_equal(sharded.search(Q), expected)
        wait_until(lambda: not client.nthreads())
        model = ITQ(8, random_state=0).fit(da.from_array(X, (800, -1)))
    assert np.mean(model.transform(Q) == ITQ(8, random_state=0).fit(X).transform(Q)) > 0.99


def test_the_scheduler_is_not_idle_during_training_or_searches(digits, tmp_path):
    X, Q = digits
    expected = build_index(X).search(Q)
    pauses = [2]

    def slow_training(stage, done, total):
        time.sleep(pauses.pop() if pauses else 0)

    with (
        threaded_cluster(1, idle_timeout="1s") as (_, client),
        ShardedIndex.build(X, tmp_path, client, progress=slow_training) as sharded,
    ):
        end = time.monotonic() + 4
        while time.monotonic() < end:
            np.testing.assert_equal(sharded.search(Q), expected)
            time.sleep(0.05)


def test_a_worker_that_joins_gets_a_share(digits, tmp_path):
    X, Q = digits
    with (
        threaded_cluster(1) as (cluster, client),
        ShardedIndex.build(X, tmp_path, client, 2) as sharded,
    ):
        before = sharded.search(Q)
        cluster.scale(2)
        wait_until(lambda: len(sharded) and len(sharded._coordinator.workers._addresses) == 2)
        np.testing.assert_equal(sharded.search(Q), before)


def test_a_cluster_that_never_gets_a_worker_is_an_error():
    with threaded_cluster(0) as (_, client), pytest.raises(TimeoutError, match="no worker"):
        dask_workers.worker_threads(client, timeout=0.2)


@pytest.mark.parametrize("holds_a_shard", [False, True])
def test_a_frozen_worker_stalls_no_search(client, digits, tmp_path, monkeypatch, holds_a_shard):
    X, Q = digits
    build_index(X).commit(tmp_path)  # one segment, which goes to the first worker
    expected = BinaryIndex.load(tmp_path).search(Q)
    first, second = (pid for _, pid in sorted(client.run(os.getpid).items()))
    frozen = psutil.Process(first if holds_a_shard else second)
    with ShardedIndex(tmp_path, client) as sharded:
        sharded.search(Q)
        monkeypatch.setattr(dask_workers, "_FROZEN_SECONDS", 2 if holds_a_shard else np.inf)
        frozen.suspend()
        try:
            np.testing.assert_equal(sharded.search(Q), expected)
            with ShardedIndex(tmp_path, client) as reopened:
                np.testing.assert_equal(reopened.search(Q), expected)
            assert len(client.nthreads()) == 2  # the scheduler has not given up on it yet
        finally:
            frozen.resume()
