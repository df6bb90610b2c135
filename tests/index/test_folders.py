"""Commits against an index in memory, and under kills, full disks, rivals and damage."""

import errno
import gc
import itertools
import json
import os
import pickle
import shutil
import signal
import sys
import threading
import time
import zlib

import numpy as np
import pytest

import hashing
from hashing import BinaryIndex, build_index
from hashing.io import ConflictError, FormatError, read_vectors
from hashing.io.storage.folder import Folder

forks = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
posix = pytest.mark.skipif(os.name != "posix", reason="needs links, modes or unlinking")
CHANGES_TO_DISK = {
    "open",
    "write",
    "flush",
    "fsync",
    "fcntl",
    "replace",
    "unlink",
    "mkdir",
    "chmod",
}
pytestmark = [
    pytest.mark.usefixtures("short_segments"),
    pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning"),
]


@pytest.fixture(scope="module")
def built(digits):
    return pickle.dumps(build_index(digits[0][:900], 8, ids=np.arange(900).astype(str)))


@pytest.fixture
def folder(built, tmp_path):
    """With a codec, two segments and a log of removals."""
    index = pickle.loads(built)
    index.add(index.get(["1", "2"]), ["a", "b"]).remove("3").commit(tmp_path / "notes")
    return tmp_path / "notes"


def state(index):
    queries = np.random.default_rng(0).normal(size=(3, index.ranker.schema.width or 1))
    facts = repr(index), index.n_added, index.adapts, index.ids, index.row_numbers
    return *facts, index.origin and index.codes, index.search(queries, 7)


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def named(folder):
    return {"manifest.json", *Folder(folder).manifest()["files"]}


def changed(folder, mmap=False):
    index = BinaryIndex.load(folder, mmap=mmap)
    return index.upsert(index.get(["7", "8"]), ["7", "c"]).remove("9")


@pytest.mark.parametrize("kind", ["text", "integer", "no", "hamming", "decoder"])
def test_random_changes_and_commits_equal_an_index_in_memory(kind, model, digits, tmp_path):
    rng, X, has_model = np.random.default_rng(0), digits[0], kind in ("hamming", "decoder")
    kept, stored = (BinaryIndex(model, kind) if has_model else BinaryIndex.empty(8) for _ in "ab")
    for step in range(45):
        rows = X[rng.integers(len(X), size=rng.choice([1, 9, 90]))] * (1 + 4 * (step // 20))
        numbers = (
            kept.n_added + np.arange(len(rows), dtype=np.uint64) + np.uint64(2**63 * (step > 30))
        )
        ids = {"text": numbers.astype(str), "integer": numbers}.get(kind)
        left = kept.row_numbers if kept.ids is None else kept.ids
        gone, action = left[rng.random(len(left)) < rng.choice([0.01, 0.3])], rng.random()
        stored.commit(tmp_path)
        assert set(files(tmp_path)) == named(tmp_path) or os.name == "nt"  # it keeps mapped files
        loaded = hashing.load(tmp_path, mmap=step % 2 == 0)
        np.testing.assert_equal(state(loaded), state(stored))
        np.testing.assert_equal(state(loaded)[1:5], state(kept)[1:5])
        stored = loaded if step % 3 else stored
        for index in (kept, stored):
            if action < 0.6:
                index.add(rows, ids)
            elif action < 0.9:
                index.remove(gone)
            else:
                index.compact() if step % 2 else index.flush()
    assert has_model or stored.n_generations > 1


def test_a_commit_writes_only_what_the_folder_lacks(folder, tmp_path):
    before, index = files(folder), BinaryIndex.load(folder)
    index.commit(folder)
    assert files(folder) == before
    index.remove("4").save(tmp_path / "copy.npz")  # none of these may cost the next commit
    pickle.dumps(index), index.codes, index.flush(), index.commit(tmp_path / "other" / "folder")
    index.commit(folder)
    new = set(files(folder)) - set(before)
    assert [name.split("-")[0] for name in new] == ["removed"]
    max(folder.glob("rows-*"), key=os.path.getsize).unlink()
    index.commit(folder)
    for path in (folder, tmp_path / "copy.npz", tmp_path / "other" / "folder"):
        np.testing.assert_equal(state(BinaryIndex.load(path)), state(index))


def test_many_commits_leave_few_files_and_compacting_three(folder):
    index = BinaryIndex.load(folder, mmap=True)
    row = index.get("5")
    for number in range(300):
        index.upsert(row, str(number * 2)).commit(folder)
        assert len(os.listdir(folder)) < 14
    before = state(index)
    index.compact().commit(folder)
    assert len(os.listdir(folder)) == 3
    np.testing.assert_equal(state(BinaryIndex.load(folder)), before)


def test_a_commit_never_loses_that_of_another_writer(folder, built, tmp_path):
    first, second, stranger = changed(folder), changed(folder), pickle.loads(built)
    first.commit(folder)
    before = files(folder)
    for index, message in ((second, "since this index was loaded"), (stranger, "overwrite=True")):
        with pytest.raises(ConflictError, match=message):
            index.commit(folder)
    assert files(folder) == before
    first.remove("1").commit(folder.rename(tmp_path / "moved"))
    stranger.commit(tmp_path / "moved", overwrite=True)
    assert len(BinaryIndex.load(tmp_path / "moved")) == 900


def test_of_writers_that_race_one_wins_and_readers_see_whole_commits(folder):
    sizes, is_done = [], threading.Event()

    def write(name):
        for number in range(15):
            while True:
                index = BinaryIndex.load(folder, mmap=True)
                try:
                    index.add(row, f"{name}{number}").compact().commit(folder)
                    break
                except ConflictError:
                    continue

    def read():
        while not is_done.is_set():
            sizes.append(len(BinaryIndex.load(folder).ids))

    mapped = BinaryIndex.load(folder, mmap=True)
    row, before = mapped.get("5"), state(mapped)
    reader, *writers = [threading.Thread(target=read)] + [
        threading.Thread(target=write, args=name) for name in "xy"
    ]
    for thread in (reader, *writers):
        thread.start()
    for thread in writers:
        thread.join()
    is_done.set(), reader.join()
    assert sizes == sorted(sizes) and len(BinaryIndex.load(folder)) == len(mapped) + 30
    np.testing.assert_equal(state(mapped.verify()), before)


def test_a_reader_that_a_compaction_overtakes_starts_again(folder, monkeypatch):
    rival, opened = changed(folder).compact(), Folder.opened

    def overtaken(self, entries):
        rival.commit(folder)
        return opened(self, entries)

    monkeypatch.setattr(Folder, "opened", overtaken)
    np.testing.assert_equal(state(BinaryIndex.load(folder)), state(rival))


def at_change_to_disk(count, act):
    left = itertools.count(count, -1)

    def watch(frame, event, function):
        if event == "c_call" and function.__name__ in CHANGES_TO_DISK and next(left) == 0:
            act()

    sys.setprofile(watch)


def in_child(work):
    if (pid := os.fork()) == 0:
        try:
            work()
        finally:
            os._exit(0)
    return pid


@forks
@pytest.mark.parametrize("start", ["appends", "compacts", "creates"])
def test_a_kill_at_any_write_sync_or_rename_leaves_a_whole_commit(folder, tmp_path, start):
    index, trial, outcomes = changed(folder), tmp_path / "trial", []
    index = index if start == "appends" else index.compact()
    earlier, later = BinaryIndex.load(folder).ids.tolist(), index.ids.tolist()

    def killed_at(count):
        at_change_to_disk(count, lambda: os.kill(os.getpid(), signal.SIGKILL))
        index.commit(trial)

    for count in itertools.count():
        if start != "creates":
            shutil.copytree(folder, trial)
        status = os.waitpid(in_child(lambda count=count: killed_at(count)), 0)[1]
        is_there = (trial / "manifest.json").exists()
        assert is_there or start == "creates"
        next_one = BinaryIndex.load(trial) if is_there else index
        outcomes.append(next_one.ids.tolist() == later and is_there)
        assert next_one.ids.tolist() in (earlier, later)
        next_one.commit(trial)
        assert set(os.listdir(trial)) == named(trial)
        shutil.rmtree(trial)
        if status == 0:
            break
    assert outcomes == sorted(outcomes) and 20 < outcomes.index(True) < count


@forks
def test_kills_at_random_moments_lose_no_commit_that_returned(folder):
    rng, row = np.random.default_rng(0), changed(folder).compact().get("5")

    def write(pipe):
        index = BinaryIndex.load(folder, mmap=True)
        while True:
            index.add(row, f"n{index.n_added}")
            (index.compact() if index.n_added % 3 == 0 else index).commit(folder)
            os.write(pipe, b"x")

    for _ in range(20):
        before, (reading, writing) = BinaryIndex.load(folder).n_added, os.pipe()
        pid = in_child(lambda writing=writing: write(writing))
        os.close(writing)
        with open(reading, "rb") as returns:
            assert returns.read(1)
            time.sleep(rng.uniform(0, 0.02))
            os.kill(pid, signal.SIGKILL), os.waitpid(pid, 0)
            assert BinaryIndex.load(folder).n_added - before - len(returns.read()) in (1, 2)


@posix
def test_a_full_disk_at_any_moment_loses_nothing_and_the_commit_can_be_repeated(folder, tmp_path):
    def fail():
        raise OSError(errno.ENOSPC, "No space left on device")

    gc.collect()  # or the error might strike the finaliser of an earlier test's file
    before, trial, n_failed = files(folder), tmp_path / "trial", 0
    for count in itertools.count():
        index = changed(shutil.copytree(folder, trial), mmap=True)
        try:
            at_change_to_disk(count, fail)
            index.commit(trial)
        except OSError as error:
            assert error.errno == errno.ENOSPC
            assert files(trial) == before or len(BinaryIndex.load(trial).get("c"))
            n_failed += 1
        finally:
            is_past_the_end = sys.getprofile() is not None
            sys.setprofile(None)
        index.commit(trial)
        assert BinaryIndex.load(trial).ids.tolist() == index.ids.tolist()
        shutil.rmtree(trial)
        if is_past_the_end:
            break
    assert n_failed > 20


@pytest.mark.skipif(sys.platform != "linux", reason="other systems sync by other calls")
def test_all_is_on_disk_before_the_manifest_and_that_before_the_return(folder, monkeypatch):
    index, before, events = changed(folder), set(files(folder)), []
    sync, rename = os.fsync, os.replace
    monkeypatch.setattr(os, "fsync", lambda fd: (events.append(os.fstat(fd).st_ino), sync(fd)))
    monkeypatch.setattr(os, "replace", lambda *paths: (events.append("rename"), rename(*paths)))
    index.commit(folder)
    new = {*set(files(folder)) - before, "manifest.json"}
    assert set(events[:-3]) == {(folder / name).stat().st_ino for name in new}
    assert events[-3:] == [folder.stat().st_ino, "rename", folder.stat().st_ino]


@pytest.mark.parametrize("mmap", [False, True])
def test_a_missing_or_damaged_file_is_named(folder, mmap):
    rng, whole = np.random.default_rng(0), files(folder)
    assert len(whole) == 5
    for name, content in whole.items():
        versions = [None, b"", content[:-1], *(own for n, own in whole.items() if n != name)]
        for place in rng.integers(len(content), size=25):
            versions.append(content[:place] + bytes([content[place] ^ 4]) + content[place + 1 :])
        for version in versions:
            (folder / name).unlink()
            if version is not None:
                (folder / name).write_bytes(version)
            with pytest.raises(FormatError, match=name):
                BinaryIndex.load(folder, mmap=mmap)
            (folder / name).write_bytes(content)


@pytest.mark.parametrize("way", ["../{}", "{1}/{0}", pytest.param("link", marks=posix)])
def test_a_manifest_cannot_point_outside_its_folder(folder, tmp_path, way):
    name = next(folder.glob("rows-*")).name
    outside = (folder / name).rename(tmp_path / name)
    if way == "link":
        (folder / name).symlink_to(outside)
    else:
        text = (
            (folder / "manifest.json")
            .read_text()
            .replace(name, way.format(name, tmp_path.as_posix()))
        )
        body = text[: text.rindex(',"checksum"')] + "}"
        signed = json.loads(body) | {"checksum": zlib.crc32(body.encode())}
        (folder / "manifest.json").write_text(json.dumps(signed))
    with pytest.raises(FormatError, match=r"a link|no file of an index's folder"):
        BinaryIndex.load(folder)


@posix
def test_the_files_of_others_are_left_alone(folder, tmp_path):
    index, theirs = changed(folder).compact(), tmp_path / "theirs"
    theirs.mkdir()
    for name in ("rows-0123456789abcdef.npz", "data.csv", "manifest.json"):
        (theirs / name).write_text("{}")
        if name.startswith("rows"):
            continue
        before = files(theirs)
        with pytest.raises((FileExistsError, FormatError), match=name):
            index.commit(theirs, overwrite=True)
        assert files(theirs) == before
    with pytest.raises(NotADirectoryError):
        index.commit(theirs / "data.csv")
    (folder / "rows-mine.npz").touch(), (folder / "rows-0123456789abcdef.npz").touch()
    (folder / "manifest.json").chmod(0o600)
    index.commit(folder)
    assert set(files(folder)) == named(folder) | {"rows-mine.npz"}
    assert max(folder.glob("rows-*"), key=os.path.getsize).stat().st_mode & 0o777 == 0o600
    with pytest.raises(FormatError, match="folder of an index"):
        read_vectors(folder)
