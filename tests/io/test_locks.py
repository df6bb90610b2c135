"""Writers' turns, with `flock` and with markers, and what Windows and macOS need of a commit."""

import errno
import mmap
import os
import subprocess
import sys
import threading
import time
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from hashing import BinaryIndex, build_index
from hashing.io.storage import archive, atomic, locks
from hashing.io.storage.folder import Folder

forks = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")

WITHOUT_FLOCK = "import sys; sys.modules['fcntl'] = None\n"
COUNT_UP = """import sys, time
from pathlib import Path
from hashing.io import atomic_write
from hashing.io.storage.locks import locked_for_update
print(flush=True), sys.stdin.readline()
for _ in range(25):
    with locked_for_update("count", lambda: None):
        count = int(Path("count").read_text())
        time.sleep(0.002)
        with atomic_write("count") as file:
            file.write(b"%d" % (count + 1))
"""
HOLD = """import os, sys
from hashing.io.storage.folder import Folder
with Folder("index").write_lock():
    {}
    print(os.getpid(), flush=True), sys.stdin.readline()
"""


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=["flock", "marker"])
def prelude(request, monkeypatch):
    """Choose this process's mechanism, and return the code that chooses it in another."""
    if request.param == "flock":
        pytest.importorskip("fcntl")
        return ""
    monkeypatch.setitem(sys.modules, "fcntl", None)
    return WITHOUT_FLOCK


def started(code):
    """Start a program, and wait for its first line."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    process = subprocess.Popen([sys.executable, "-c", code], **pipes)
    process.first_line = process.stdout.readline()
    assert process.first_line
    return process


class WouldWaitError(Exception):
    pass


def is_locked():
    def refuse():
        raise WouldWaitError

    try:
        with locks.holding_lock_file(Path("index", "hashing.lock"), refuse):
            return False
    except WouldWaitError:
        return True


def test_writers_take_turns_even_when_they_all_find_a_dead_ones_lock(prelude):
    Path("count").write_text("0")
    stops = COUNT_UP.replace("print(flush=True), sys.stdin.readline()", "").replace(
        "time.sleep(0.002)", "print(flush=True), sys.stdin.readline()"
    )
    with ExitStack() as stack:
        holder = stack.enter_context(started(prelude + stops))
        writers = [stack.enter_context(started(prelude + COUNT_UP)) for _ in range(3)]
        for writer in writers:
            writer.stdin.close()
        time.sleep(0.1)
        assert Path("count").read_text() == "0"
        holder.kill(), holder.wait()
        assert [writer.wait(60) for writer in writers] == [0, 0, 0]
    assert os.listdir() == ["count"] and Path("count").read_text() == "75"


def test_threads_take_turns_at_a_folder(prelude):
    def add_rows():
        for _ in range(10):
            with Folder("index").write_lock():
                BinaryIndex.load("index").add([1, 2]).commit("index")

    BinaryIndex.empty().commit("index")
    threads = [threading.Thread(target=add_rows) for _ in range(2)]
    for step in ("start", "join"):
        for thread in threads:
            getattr(thread, step)()
    assert len(BinaryIndex.load("index")) == 20


def test_a_kill_ends_a_turn(prelude):
    with started(prelude + HOLD.format("")) as holder:
        assert is_locked()
        holder.kill()
    BinaryIndex.empty().add([1, 2]).commit("index")
    assert not list(Path("index").glob("hashing.lock*"))


def test_a_disk_without_locks_gets_a_marker(monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", unsupported)
    with Folder("index").write_lock():
        assert is_locked()
    assert os.listdir("index") == []


def test_markers_of_release_03_and_ours_exclude_each_other(monkeypatch):
    monkeypatch.setitem(sys.modules, "fcntl", None)
    marker = Path("index", "hashing.lock.lock")
    with Folder("index").write_lock(), pytest.raises((FileExistsError, PermissionError)):
        marker.touch(exist_ok=False)  # as that release takes its turn
    marker.touch(exist_ok=False)
    with Folder("index").write_lock(on_wait=marker.unlink):  # it ends its turn while we wait
        assert os.path.lexists(marker)
    marker.touch(exist_ok=False)
    monkeypatch.setattr(locks, "_UNKNOWN_OWNER_SECONDS", 0.05)
    with pytest.raises(FileExistsError, match=r"if none is, delete this one.*hashing\.lock\.lock"):
        BinaryIndex.empty().commit("index")


@pytest.mark.skipif(os.name == "nt", reason="there the system knows the owner")
def test_another_machines_marker_is_never_taken_for_dead(monkeypatch):
    monkeypatch.setitem(sys.modules, "fcntl", None)
    os.mkdir("index")
    os.symlink("99999999@elsewhere", "index/hashing.lock.lock")
    assert is_locked()


@pytest.mark.skipif(os.name != "nt", reason="only Windows has such markers")
def test_a_marker_that_outlived_a_power_cut_is_cleared():
    os.mkdir("index")
    Path("index", "hashing.lock.lock").write_text("This file is in use only while it is open.")
    assert not is_locked()


@forks
@pytest.mark.parametrize("ending", ["returns", "is killed"])
def test_a_forked_child_does_not_keep_its_parents_turn(prelude, ending):
    stay = "os.read(int(os.environ['STAY']), 1)"
    lingering_child = f"os.fork() or (print(flush=True), {stay}, os._exit(0))"
    reading, writing = os.pipe()
    with subprocess.Popen(
        [sys.executable, "-c", prelude + HOLD.format(lingering_child)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        pass_fds=[reading],
        env=os.environ | {"STAY": str(reading)},
    ) as parent:
        assert parent.stdout.readline() and parent.stdout.readline() and is_locked()
        parent.kill() if ending == "is killed" else parent.stdin.close()
    try:
        assert not is_locked()
    finally:
        os.close(reading), os.close(writing)


@forks
def test_a_forked_child_that_leaves_the_block_does_not_end_its_parents_turn(prelude):
    leaving_child = (
        "open('index/rows-0123456789abcdef.npz', 'w').close(); "
        "os.waitpid(os.fork() or sys.exit(), 0)"
    )
    with started(prelude + HOLD.format(leaving_child)):
        assert is_locked() and Path("index/rows-0123456789abcdef.npz").exists()


def refusing_at_first(real, n_refusals):
    refusals = iter(range(n_refusals))

    def call(*arguments):
        if next(refusals, None) is not None:
            raise PermissionError(errno.EACCES, "Access is denied")
        return real(*arguments)

    return call


@pytest.mark.parametrize("method", ["commit", "save"])
def test_a_replacement_waits_for_a_reader_and_then_gives_up_without_loss(monkeypatch, method):
    index, replace = BinaryIndex.empty().add([1, 2]), os.replace
    monkeypatch.setattr(os, "replace", refusing_at_first(replace, 5))
    getattr(index, method)("index")
    before = sorted(Path().rglob("*"))
    monkeypatch.setattr(os, "replace", refusing_at_first(replace, 10**6))
    monkeypatch.setattr(atomic, "_REPLACE_PATIENCE_SECONDS", 0.02)
    with pytest.raises(PermissionError, match="index"):
        getattr(index.add([3, 4]), method)("index")
    assert len(BinaryIndex.load("index")) == 1 and sorted(Path().rglob("*")) == before


def test_a_commit_outlasts_a_reader_that_really_has_the_manifest_open():
    index = BinaryIndex.empty().add([1, 2])
    index.commit("index")
    with open("index/manifest.json", "rb") as manifest:
        (timer := threading.Timer(0.1, manifest.close)).start()
        index.add([3, 4]).commit("index")
        timer.join()
    assert len(BinaryIndex.load("index")) == 2


def test_a_reader_waits_for_a_manifest_that_is_being_replaced(monkeypatch):
    BinaryIndex.empty().add([1, 2]).commit("index")
    monkeypatch.setattr(Path, "read_bytes", refusing_at_first(Path.read_bytes, 3))
    assert len(BinaryIndex.load("index")) == 1


@pytest.mark.skipif(os.name != "posix", reason="folders cannot be synced")
@pytest.mark.parametrize("failure", [None, errno.ENOTSUP, errno.ENOTTY, errno.EIO])
def test_macos_is_asked_to_empty_the_drives_cache(monkeypatch, failure):
    full, plain = [], []

    def fcntl(descriptor, command):
        assert command == 51
        if failure:
            raise OSError(failure, os.strerror(failure))
        full.append(os.fstat(descriptor).st_ino)

    monkeypatch.setitem(sys.modules, "fcntl", SimpleNamespace(fcntl=fcntl, F_FULLFSYNC=51))
    monkeypatch.setattr(os, "fsync", lambda descriptor: plain.append(os.fstat(descriptor).st_ino))
    index = BinaryIndex.empty().add(np.eye(2))
    if failure == errno.EIO:
        with pytest.raises(OSError, match=os.strerror(failure)):
            index.save("index.npz")
        return
    index.save("index.npz")
    expected = [os.stat("index.npz").st_ino, os.stat(".").st_ino]
    assert (full, plain) == (([], expected) if failure else (expected, []))


def test_a_file_is_read_on_although_mapping_rewinds_it_as_on_windows(monkeypatch):
    X, real = np.random.default_rng(0).normal(size=(300, 8)), mmap.mmap

    def rewinding(descriptor, *arguments, **options):
        os.lseek(descriptor, 0, os.SEEK_SET)
        return real(descriptor, *arguments, **options)

    (index := build_index(X, ids=map(str, range(300)))).commit("index")
    monkeypatch.setattr(archive, "mmap", SimpleNamespace(**vars(mmap) | {"mmap": rewinding}))
    np.testing.assert_equal(BinaryIndex.load("index", mmap=True).search(X), index.search(X))
