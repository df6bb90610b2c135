"""Threads, forks, worker processes and installs that cannot be written to."""

import multiprocessing
import os
import pkgutil
import platform
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from threadpoolctl import threadpool_info

import hashing
from hashing import BinaryAutoencoder, build_index, hamming_search
from hashing.runtime.threads import thread_map


def train_and_search(_=None):
    X = np.random.default_rng(0).standard_normal((4200, 8))
    codes = BinaryAutoencoder(8, mu=[0.1], random_state=0, n_jobs=2).fit(X).encode(X)
    return hamming_search(codes, codes[:200], 3, n_jobs=2)[1].tolist()


def python(code, **options):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)


def test_threads_agree_and_leave_blas_as_it_was():
    expected, before = train_and_search(), threadpool_info()
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(train_and_search, range(4))) == [expected] * 4
    assert threadpool_info() == before


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_after_a_fork():
    expected, context = train_and_search(), multiprocessing.get_context("fork")
    results = context.Queue()
    child = context.Process(target=lambda: results.put(train_and_search()), daemon=True)
    child.start()
    assert results.get(timeout=120) == expected


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("place", ["Snapshot.extended", "Candidates"])
def test_a_fork_while_another_thread_is_inside_an_index(digits, place, monkeypatch):
    """One place holds the index's lock, and the other is within a cached property."""
    X, target = digits[0][:300], f"hashing.index.snapshot.{place}"
    index, inside, leave = build_index(X, 4), threading.Event(), threading.Event()
    original = pkgutil.resolve_name(target)

    def waiting(*args):
        if threading.current_thread() is other:
            inside.set()
            leave.wait()
        return original(*args)

    def change():
        index.add(X[:5]).search(X[:20])

    change()
    other = threading.Thread(target=change)
    monkeypatch.setattr(target, waiting)
    other.start()
    assert inside.wait(60)
    child = multiprocessing.get_context("fork").Process(target=change, daemon=True)
    child.start()
    leave.set()
    other.join()
    child.join(60)
    assert child.exitcode == 0


def test_in_joblib_workers(model, digits):
    fits = (joblib.delayed(BinaryAutoencoder(20, random_state=0).fit)(digits[0]) for _ in range(2))
    for fitted in joblib.Parallel(2)(fits):
        np.testing.assert_array_equal(fitted.encode(digits[1]), model.encode(digits[1]))


def test_thread_map_raises_the_earliest_error():
    def fail_from_five(n):
        if n >= 5:
            raise ValueError(n)

    with pytest.raises(ValueError, match=r"^5$"):
        thread_map(fail_from_five, range(100), 4)


def test_second_process_compiles_nothing():
    train_and_search()
    script = f"import runpy; runpy.run_path({__file__!r})['train_and_search']()"
    log = python(script, env={**os.environ, "NUMBA_DEBUG_CACHE": "1"}).stdout
    assert "data loaded" in log
    assert "data saved" not in log


def test_subpackages_are_attributes():
    names = "rows.Collection", "codec.Codec", "index.BinaryIndex", "io.Table"
    done = python("import hashing; " + "; ".join(f"hashing.{name}" for name in names))
    assert done.stderr == ""


def test_help_imports_nothing_heavy():
    done = python(
        "import sys, hashing.cli; print({'numpy', 'numba', 'sklearn'} & set(sys.modules))"
    )
    assert done.stdout == "set()\n"


def test_a_search_imports_only_what_it_uses(digits, tmp_path):
    np.save(tmp_path / "x.npy", digits[1][:1])
    hashing.build_index(digits[0], 8).save(tmp_path / "index.npz")
    unused = "sklearn pyarrow dask rich joblib scipy.sparse urllib.request tarfile hashing.models"
    unused += " hashing.io.readers.json_records hashing.runtime.compiler.pipeline"
    arguments = ["search", str(tmp_path / "index.npz"), str(tmp_path / "x.npy")]
    done = python(
        "import sys, typer; by_typer = set(sys.modules); "  # an old typer imports rich
        f"import hashing.cli; hashing.cli.app({arguments}, standalone_mode=False); "
        f"print(set({unused.split()}) & set(sys.modules) - by_typer)"
    )
    assert done.stdout.splitlines()[-1] == "set()"


def test_opening_an_index_does_not_import_the_solver():
    done = python("import sys, hashing.index; print({'scipy.sparse', 'joblib'} & set(sys.modules))")
    assert done.stdout == "set()\n"


def test_using_saved_files_needs_no_scikit_learn(model, digits, tmp_path):
    model.save(tmp_path / "model.npz")
    np.save(tmp_path / "x.npy", digits[1])
    script = """import pickle, sys
sys.modules["sklearn"] = None  # makes its import fail
import numpy as np
from hashing import BinaryIndex
from hashing.cli import app
from hashing.qp import solve_proxbqp
for command in [
    "encode model.npz x.npy -o codes.npy",
    "index model.npz x.npy -o index.npz --ranking decoder",
    "search index.npz x.npy --rerank x.npy",
    "evaluate index.npz --base x.npy --queries x.npy",
    "info index.npz",
    "build x.npy -o cells.npz",
    "search cells.npz x.npy",
    "info cells.npz",
    "info model.npz",
]:
    assert not app(command.split(), standalone_mode=False), command
pickle.loads(pickle.dumps(BinaryIndex.load("index.npz").add(np.load("x.npy")))).save("more.npz")
solve_proxbqp([[2, 1], [1, 9]], [1, 3], [0, 0], 0, max_iter=1)"""
    done = python(script, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "did not converge" in done.stderr
    np.testing.assert_array_equal(np.load(tmp_path / "codes.npy"), model.encode(digits[1]))
    assert hashing.load(tmp_path / "more.npz").model.history_ == model.history_


COUNT_FAULTS = """
import resource
import numpy as np
from hashing.runtime.threads import thread_map

def faults(apply):
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    # This is more than any gap in the heap, and less than NumPy asks huge pages for.
    apply(lambda _: np.ones(3 * 2**20, np.uint8).sum(), range(100))
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

def loop(work, items):
    return list(map(work, items))

print(faults(loop), faults(lambda work, items: thread_map(work, items, 1)), faults(loop))
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the setting is glibc's")
def test_blocks_reuse_memory_under_dasks_allocator_setting_which_is_then_put_back():
    environment = {**os.environ, "MALLOC_TRIM_THRESHOLD_": "65536"}
    before, during, after = map(int, python(COUNT_FAULTS, env=environment).stdout.split())
    assert 10 * during < min(before, after)
