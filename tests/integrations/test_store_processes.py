"""The vector store across forks, and the way in which it opens its database."""

import multiprocessing
import os
import sqlite3
import threading
import time
from pathlib import PureWindowsPath
from urllib.parse import unquote, urlsplit

import pytest
from langchain_core.embeddings import DeterministicFakeEmbedding

from hashing import BinaryIndex
from hashing.integrations.langchain import HashingVectorStore, documents

FAKE = DeterministicFakeEmbedding(size=8)
forks = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")


@pytest.fixture(params=["folder", "memory"])
def store(request, tmp_path, monkeypatch):
    monkeypatch.setattr(documents, "_BUSY_TIMEOUT_SECONDS", 20)
    store = HashingVectorStore(FAKE, tmp_path if request.param == "folder" else None)
    store.add_texts(["one", "two"], ids=["a", "b"])
    store.similarity_search("one")
    return store


def forked(work):
    child = multiprocessing.get_context("fork").Process(target=work, daemon=True)
    child.start()
    return child


def add_and_find(store, text):
    store.add_texts([text])
    assert store.similarity_search(text, 1)[0].page_content == text


@forks
@pytest.mark.parametrize("step", ["filter", "index", "change"])
def test_both_processes_go_on_after_a_fork_during_another_threads_call(store, step, monkeypatch):
    is_inside, has_forked = threading.Event(), threading.Event()

    def waiting_filter(document):  # a fork must not wait for this
        is_inside.set()
        return has_forked.wait(20)

    def slowed(real):
        def call(*arguments, **options):
            is_inside.set()
            time.sleep(0.2)
            return real(*arguments, **options)

        return call

    monkeypatch.setattr(BinaryIndex, "search", slowed(BinaryIndex.search))
    monkeypatch.setattr(documents.Documents, "replace", slowed(documents.Documents.replace))
    results = []
    work = {
        "filter": lambda: results.extend(store.similarity_search("one", filter=waiting_filter)),
        "index": lambda: results.extend(store.similarity_search("one")),
        "change": lambda: results.extend(store.add_texts(["three", "four"])),
    }[step]
    (thread := threading.Thread(target=work)).start()
    is_inside.wait()
    child = forked(lambda: add_and_find(store, "the child's"))
    has_forked.set()
    thread.join(), child.join(30)
    assert (child.exitcode, len(results)) == (0, 2)
    add_and_find(store, "the parent's")


@forks
def test_a_filter_may_itself_fork(store):
    def ask_a_child(document):
        child = forked(lambda: os._exit(document.id == "b"))
        child.join()
        return child.exitcode

    assert [each.id for each in store.similarity_search("one", filter=ask_a_child)] == ["b"]


@forks
def test_a_child_of_a_fork_that_gave_up_waiting_says_so(store, monkeypatch):
    monkeypatch.setattr(documents._fork_barrier, "_patience", 0.05)
    is_inside, has_forked = threading.Event(), threading.Event()

    def hold():
        with store._corpus.reading():
            is_inside.set(), has_forked.wait()

    def search():
        with pytest.raises(OSError, match='"spawn"'):
            store.similarity_search("one")

    (thread := threading.Thread(target=hold)).start()
    is_inside.wait()
    child = forked(search)
    has_forked.set()
    thread.join(), child.join(30)
    assert child.exitcode == 0
    add_and_find(store, "the parent's")


@pytest.mark.parametrize(
    "path", [r"\\server\share\a b.sqlite", r"C:\a#b\100%.sqlite", r"\\?\UNC\server\share\é"]
)
def test_windows_paths_reach_sqlite_whole_and_with_no_host(monkeypatch, path):
    addresses, connect = [], sqlite3.connect
    monkeypatch.setattr(
        sqlite3, "connect", lambda address, **_: addresses.append(address) or connect(":memory:")
    )
    documents._connect(PureWindowsPath(path), creates=False).close()
    parts = urlsplit(addresses[0])
    assert (parts.netloc, unquote(parts.path), parts.query) == ("", path, "mode=rw")


@pytest.mark.skipif(os.name != "posix", reason="Windows forbids these names")
def test_a_folder_may_have_any_name(tmp_path):
    folder = f"/{tmp_path}/a?mode=ro#%41 é"  # two slashes, as a share has
    HashingVectorStore(FAKE, folder).add_texts(["one"], ids=["a"])
    assert os.path.exists(f"{folder}/documents.sqlite")
    assert HashingVectorStore(FAKE, folder).get_by_ids(["a"])[0].page_content == "one"


def test_commits_ask_for_the_strongest_sync(tmp_path):
    store = HashingVectorStore(FAKE, tmp_path)
    with store._corpus.reading() as (opened, _):
        pragmas = [f"pragma {name}" for name in ("synchronous", "fullfsync")]
        assert [opened.connection.execute(each).fetchone()[0] for each in pragmas] == [3, 1]
