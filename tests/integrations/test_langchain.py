"""The store against LangChain's own suite, a dict of documents, kills, rivals and damage."""

import copy
import datetime
import itertools
import os
import pickle
import pickletools
import shutil
import signal
import sqlite3
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from langchain_core.documents import Document
from langchain_core.embeddings import DeterministicFakeEmbedding, Embeddings
from langchain_core.indexing import InMemoryRecordManager, index
from langchain_core.vectorstores import InMemoryVectorStore
from langchain_tests.integration_tests import VectorStoreIntegrationTests
from scipy.spatial.distance import cdist

from hashing import BinaryIndex, build_index
from hashing.integrations.langchain import HashingVectorStore, corpus
from hashing.integrations.langchain.documents import Documents
from hashing.io import FormatError
from hashing.io.storage import atomic

FAKE = DeterministicFakeEmbedding(size=16)


class TestInMemory(VectorStoreIntegrationTests):
    @pytest.fixture
    def vectorstore(self):
        return HashingVectorStore(self.get_embeddings())


class TestInFolder(VectorStoreIntegrationTests):
    @pytest.fixture
    def vectorstore(self, tmp_path):
        return HashingVectorStore(self.get_embeddings(), tmp_path)


class Rows(Embeddings):
    """A text is the number of a row."""

    def __init__(self, X):
        self.X = X

    def embed_documents(self, texts):
        return self.X[list(map(int, texts))].tolist()

    def embed_query(self, text):
        return self.X[int(text)].tolist()


class Recording(Embeddings):
    """Embed as FAKE does, and record each call."""

    def __init__(self):
        self.calls = []

    def embed_documents(self, texts):
        self.calls.append(("embed_documents", texts))
        return FAKE.embed_documents(texts)

    def embed_query(self, text):
        self.calls.append(("embed_query", text))
        return FAKE.embed_query(text)

    async def aembed_documents(self, texts):
        self.calls.append(("aembed_documents", texts))
        return FAKE.embed_documents(texts)

    async def aembed_query(self, text):
        self.calls.append(("aembed_query", text))
        return FAKE.embed_query(text)


def held(store):
    """Each id's text, after a test that the text's own vector is the one that was indexed."""
    found = store.similarity_search("any", k=1000)
    assert len(found) == len(store) and store.get_by_ids([each.id for each in found]) == found
    for document in found:
        [(best, distance)] = store.similarity_search_with_score(document.page_content, 1)
        assert best == document and distance < 1e-6
    return {document.id: document.page_content for document in found}


@pytest.fixture
def store(tmp_path):
    return HashingVectorStore.from_texts(["one", "two"], FAKE, ids=["a", "b"], folder=tmp_path)


def test_two_stores_on_one_folder_follow_a_dict(tmp_path):
    rng, expected = np.random.default_rng(0), {}
    name = "odd #%20 name" if os.name == "nt" else "odd ?#%20 name"
    stores = [HashingVectorStore(FAKE, tmp_path / name) for _ in range(2)]
    for step in range(30):
        writer, reader = (stores[n] for n in rng.integers(2, size=2))
        ids = [f"id{n}" for n in rng.integers(12, size=rng.integers(5))]
        if rng.random() < 0.6:
            texts = [f"text {step} {n}" for n in range(len(ids))]
            assert writer.add_texts(iter(texts), ids=ids) == ids
            expected.update(zip(ids, texts, strict=True))
        else:
            writer.delete(ids)
            expected = {id: text for id, text in expected.items() if id not in ids}
        assert held(reader) == expected
    assert len(BinaryIndex.load(tmp_path / name / "index")) == len(expected) > 0
    assert stores[0].delete() and held(stores[1]) == {} and stores[1]


@pytest.mark.parametrize("metric", ["cosine", "euclidean", "dot"])
def test_scores(metric, tmp_path):
    X = np.random.default_rng(0).normal(size=(60, 8))
    HashingVectorStore(Rows(X), tmp_path, metric=metric).add_texts(map(str, range(60)))
    store = HashingVectorStore(Rows(X), tmp_path)
    true = -X @ X[0] if metric == "dot" else cdist(X[:1], X, metric.replace("eu", "sqeu"))[0]
    documents, distances = zip(*store.similarity_search_with_score("0", 60), strict=True)
    assert [int(each.page_content) for each in documents] == true.argsort().tolist()
    np.testing.assert_allclose(distances, np.sort(true), atol=1e-5)
    scores = [score for _, score in store.similarity_search_with_relevance_scores("0", 60)]
    assert 1 >= scores[0] > scores[10] > scores[-1] >= 0 and scores == sorted(scores)[::-1]
    for kind in ("similarity", "similarity_score_threshold"):
        options = {"k": 60, "score_threshold": scores[5]}
        assert len(store.as_retriever(search_type=kind, search_kwargs=options).invoke("0")) == 6


@pytest.mark.parametrize("lambda_mult", [0, 0.5, 1])
def test_marginal_relevance_is_that_of_langchain(lambda_mult):
    texts, options = list(map(str, range(80))), {"k": 6, "fetch_k": 30, "lambda_mult": lambda_mult}
    ours, theirs = (
        kind.from_texts(texts, FAKE, ids=texts).max_marginal_relevance_search(
            "query", filter=lambda document: int(document.id) % 3, **options
        )
        for kind in (HashingVectorStore, InMemoryVectorStore)
    )
    assert ours == theirs and len(ours) == 6
    assert HashingVectorStore(FAKE).max_marginal_relevance_search("query") == []


def test_a_store_that_has_trained(tmp_path):
    X = np.random.default_rng(0).normal(size=(4300, 32))
    texts, store = list(map(str, range(len(X)))), HashingVectorStore(Rows(X), tmp_path)
    for part in (texts[:4000], texts[4000:]):
        store.add_texts(part, [{"n": int(text)} for text in part], ids=part)
    saved, store = BinaryIndex.load(tmp_path / "index"), HashingVectorStore(Rows(X), tmp_path)
    assert (saved.n_waiting, saved.n_bytes) == (0, 16)
    for options, allowed in (({}, X), ({"filter": {"n": {"$lt": 200}}, "n_probe": 8}, X[:200])):
        true = cdist(X[:30], allowed, "cosine").argsort()[:, :10]
        found = [[int(d.id) for d in store.similarity_search(q, 10, **options)] for q in texts[:30]]
        assert (np.array(found)[:, :, None] == true[:, None]).any(axis=2).mean() > 0.8
    assert store.max_marginal_relevance_search("7")[0].id == "7"
    store = HashingVectorStore.from_embeddings(zip(texts, X, strict=True), Rows(X), ids=texts)
    store.delete(texts[:10])
    twin = COPIERS["pickle"](store)
    assert twin.similarity_search_with_score("7") == store.similarity_search_with_score("7")


def test_values_of_numpy_and_deleting_by_filter(store):
    store.add_texts(["three"], [{"n": np.int64(3), "pair": (1.0, np.float32(2))}], ids=[7])
    assert store.get_by_ids(["7"])[0].metadata == {"n": 3, "pair": [1, 2]}
    store.delete(["a", "7"], filter={"n": 3.0, "pair": [1, 2]})
    store.delete([])
    assert held(store) == {"a": "one", "b": "two"}


def test_empty_ids_are_replaced_by_random_ones():
    store = HashingVectorStore.from_documents([Document("w", id=""), Document("x", id=0)], FAKE)
    ids = store.add_documents([Document("y", id="")]) + store.add_texts(["z"], ids=[""])
    assert [each.page_content for each in store.get_by_ids(["0", *ids, ""])] == ["x", "y", "z"]
    assert len(store) == 4


@pytest.mark.parametrize("odd", ["\ud835", "a\udc00\0b", "\ud835\udc00"])
def test_lone_surrogates_are_kept_but_not_embedded(odd, tmp_path):
    document = Document(f"text {odd}", id=odd, metadata={odd: odd, "in": [{odd: odd}]})
    other = Document("other", id="\ufffd", metadata={"\ufffd": "\ufffd", odd: "\ufffd"})
    HashingVectorStore.from_documents([document, other], FAKE, folder=tmp_path)  # FAKE refuses them
    store = HashingVectorStore(FAKE, tmp_path)
    assert held(store) == {odd: f"text {odd}", "\ufffd": "other"}
    assert store.similarity_search(odd, filter={odd: odd}) == [document]
    assert store.similarity_search(odd, filter={f"in.{odd}": odd}) == [document]
    store.delete([odd])
    assert store.similarity_search("any") == [other]


def test_vectors_that_are_embedded_already():
    texts, embedding = ["old", "two", "one"], Recording()
    pairs = zip(texts, FAKE.embed_documents(texts), strict=True)
    store = HashingVectorStore.from_embeddings(pairs, embedding, [], ["a", "b", "a"], n_bytes=4)
    vector = np.array(FAKE.embed_query("three"))
    assert store.add_embeddings([("three", vector)], [{"n": 3}], ["c"]) == ["c"]
    assert store.add_embeddings([]) == [] and embedding.calls == []
    assert held(store) == {"a": "one", "b": "two", "c": "three"}
    assert store.get_by_ids(["c"])[0].metadata == {"n": 3}


async def test_constructors_take_a_batch_size_and_read_a_generator_once():
    documents = [Document(text, id=text, metadata={"is": text}) for text in "xyz"]
    embedding, kind = Recording(), HashingVectorStore
    stores = [
        kind.from_documents(iter(documents), embedding, batch_size=2),
        await kind.afrom_documents(iter(documents), embedding, batch_size=2),
    ]
    methods, batches = ("embed_documents", "aembed_documents"), (["x", "y"], ["z"])
    assert embedding.calls == list(itertools.product(methods, batches))
    assert [store.get_by_ids(list("xyz")) for store in stores] == [documents] * 2


@pytest.mark.parametrize("kind", ["similarity", "similarity_score_threshold", "mmr"])
async def test_async_methods_use_the_async_embedder(kind):
    pairs, embedding = [("one", FAKE.embed_query("one"))], Recording()
    store = await HashingVectorStore.afrom_embeddings(pairs, embedding, metric="euclidean")
    await store.aadd_embeddings(pairs, [{"n": 1}])
    await store.aadd_texts(["two", "\ud835"], metadatas=[], ids=["b", "c"])
    await store.aadd_documents([Document("four", metadata={"n": 4})])
    options = {"k": 3, "score_threshold": 0.0, "filter": {"n": {"$ne": 1}}}
    retriever = store.as_retriever(search_type=kind, search_kwargs=options)
    found = await retriever.ainvoke("two")
    with pytest.raises(ValueError, match="like"):
        await retriever.ainvoke("two", filter={"n": {"$like": 1}})
    assert [name for name, _ in embedding.calls] == ["aembed_documents"] * 2 + ["aembed_query"]
    assert found == retriever.invoke("two") and len(found) == 3 and found[0].id == "b"


class OneTenant(HashingVectorStore):
    def add_texts(self, texts, metadatas=None, *, ids=None):
        return super().add_texts(texts, [{"tenant": 1} for _ in texts], ids=ids)

    def similarity_search(self, query, k=4):
        return super().similarity_search(query, k, filter={"tenant": 1})


async def test_async_methods_respect_a_subclass_and_a_plain_embedder():
    store = await OneTenant.afrom_documents([Document("mine")], FAKE)
    store.add_embeddings([("theirs", FAKE.embed_query("theirs"))])
    assert [each.page_content for each in await store.asimilarity_search("theirs")] == ["mine"]
    plain = SimpleNamespace(embed_documents=FAKE.embed_documents, embed_query=FAKE.embed_query)
    store = await HashingVectorStore.afrom_texts(["x", "y"], plain)
    assert (await store.asimilarity_search("y"))[0].page_content == "y"


COPIERS = {
    "copy": copy.copy,
    "deepcopy": copy.deepcopy,
    "pickle": lambda thing: pickle.loads(pickle.dumps(thing)),
}


@pytest.mark.parametrize("how", COPIERS)
@pytest.mark.parametrize("in_folder", [False, True])
@pytest.mark.parametrize("texts", [[], ["one", "\ud835"]])
def test_copies(how, in_folder, texts, tmp_path):
    store = HashingVectorStore(FAKE, tmp_path if in_folder else None, n_bytes=5, metric="euclidean")
    store.add_texts(texts, [{"on": [datetime.date.max]} for _ in texts])
    store.note = "mine"
    retriever = store.as_retriever(search_kwargs={"filter": {"on": datetime.date.max}})
    assert COPIERS[how](retriever).invoke("one") == store.similarity_search("one")
    twin = COPIERS[how](store)
    twin.add_texts(["new"], ids=["z"])
    assert twin.note == "mine" and len(held(twin)) == len(texts) + 1
    assert ("z" in held(store)) == (in_folder or how == "copy")
    distance = np.square(np.subtract(*FAKE.embed_documents(["new", "q"]))).sum()
    [(_, found)] = twin.similarity_search_with_score("q", filter={"on": {"$exists": False}})
    assert found == pytest.approx(distance, rel=1e-5)


def test_a_deep_copy_shares_an_embedder_that_cannot_be_copied():
    (embedding := Recording()).client = threading.Lock()
    assert copy.deepcopy(HashingVectorStore(embedding)).embedding is embedding


def test_pickles_name_no_inner_module_and_are_checked(store, tmp_path, monkeypatch):
    both = [store, HashingVectorStore.from_texts(["one"], FAKE)]
    texts = {str(argument) for _, argument, _ in pickletools.genops(pickle.dumps(both))}
    assert {text for text in texts if text.startswith("hashing")} == {"hashing"}
    data = pickle.dumps(store)
    shutil.rmtree(tmp_path)
    with pytest.raises(FileNotFoundError, match="no store in"):
        pickle.loads(data)
    monkeypatch.setattr(corpus, "FORMAT", corpus.FORMAT + 1)
    for each in both:
        with pytest.raises(FormatError, match="later release"):
            pickle.loads(pickle.dumps(each))


def test_the_indexing_api(store):
    manager, documents = InMemoryRecordManager("test"), [Document("x"), Document("y")]
    for given in (documents, documents[:1]):
        index(given, manager, store, cleanup="full", key_encoder="sha256")
    assert sorted(held(store).values()) == ["one", "two", "x"]


REFUSALS = {
    "a list, not the single": lambda s: s.add_texts("text"),
    "ids must be a list": lambda s: s.delete("a"),
    "2 texts, but 1 ids": lambda s: s.add_texts(["x", "y"], ids=["a"]),
    "1 texts, but 2 metadatas": lambda s: s.add_texts(["x"], [{}, {}]),
    r"texts\[1\] must be text": lambda s: s.add_texts(["x", None]),
    r"\[0\]\['at'\] has the type time": lambda s: s.add_texts(["x"], [{"at": datetime.time.min}]),
    "whole microseconds": lambda s: s.add_texts(["x"], [{"at": np.datetime64(1, "ns")}]),
    "round it": lambda s: s.add_texts(["x"], [{"at": pd.Timestamp(1)}]),
    "keys must be text": lambda s: s.add_texts(["x"], [{"pages": {1: 2}}]),
    "must be a dict": lambda s: s.add_texts(["x"], ["note"]),
    r"one of them is \['a'\]": lambda s: s.delete([["a"], ["b"]]),
    r"one of them is \('a',\)": lambda s: s.get_by_ids([("a",)]),
    r"one of them is \['b'\]": lambda s: s.add_texts(["x"], ids=[["b"]]),
    "has 2 dimensions": lambda s: s.delete(pd.DataFrame({"a": ["b"]})),
    "not the single value 'a'": lambda s: s.get_by_ids("a"),
    "not the single value 'xy'": lambda s: s.add_texts(["x", "y"], ids="xy"),
    "documents must be a list, not the": lambda s: s.add_documents("text"),
    "not a single Document": lambda s: s.add_documents(Document("x")),
    r"documents\[0\] must be a Document": lambda s: s.add_documents(["text"]),
    "a text and its vector": lambda s: s.add_embeddings(["ab", "cd"]),
    "contains NaN": lambda s: s.add_embeddings([("x", [np.nan] * 16)], ids=["a"]),
    "1 texts, but 0 metadatas": lambda s: s.add_texts(["x"], iter([])),
    "batch_size": lambda s: s.add_texts(["x"], batch_size=0),
    "n_probe must": lambda s: s.similarity_search_with_score("q", n_probe=0),
    "write {'a.b': {'.gt'": lambda s: s.similarity_search("q", filter={"a": {"b": {"$gt": 1}}}),
    "id must be text": lambda s: s.delete([None]),
    "where": lambda s: s.delete(where={"k": 1}),
    "not expr": lambda s: s.similarity_search("q", expr="k > 1"),
    r"not '\$like'": lambda s: s.similarity_search("q", filter={"k": {"$like": "a"}}),
    r"not '\$not_in'": lambda s: s.delete(filter={"$not": {"k": {"$not_in": ["a"]}}}),
    "the filter is empty": lambda s: s.delete(filter={}),
    "at least one filter": lambda s: s.delete(filter={"$and": []}),
    r"not '\$nor'": lambda s: s.similarity_search("q", filter={"$nor": [{"k": 1}]}),
    r"\$in takes a list": lambda s: s.similarity_search("q", filter={"k": {"$in": "ab"}}),
    r"\$gt compares": lambda s: s.similarity_search("q", filter={"k": {"$gt": None}}),
    "a filter is a dict": lambda s: s.delete(filter="k = 1"),
    "may not use the store": lambda s: s.delete(filter=lambda _: len(s)),
    "lambda_mult": lambda s: s.max_marginal_relevance_search("q", lambda_mult=2),
}


@pytest.mark.parametrize("cause", REFUSALS)
@pytest.mark.parametrize("in_folder", [False, True])
def test_a_refusal_changes_nothing_and_embeds_nothing(cause, in_folder, tmp_path):
    store = HashingVectorStore(embedding := Recording(), tmp_path if in_folder else None)
    store.add_texts(["one"], ids=["a"])
    with pytest.raises((TypeError, ValueError, RuntimeError), match=cause):
        REFUSALS[cause](store)
    assert embedding.calls == [("embed_documents", ["one"])]
    assert held(store) == {"a": "one"}


def test_a_read_only_folder_is_refused_before_embedding(store, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "access", lambda path, mode: False)  # root may write anywhere
    with pytest.raises(PermissionError, match="read-only"):
        HashingVectorStore(embedding := Recording(), tmp_path).add_texts(["x"])
    assert embedding.calls == []


@pytest.mark.parametrize(
    ("vectors", "cause"),
    [(np.ones((1, 3)), "16"), (np.full((1, 16), np.nan), "NaN"), (np.ones((2, 16)), "2 vectors")],
)
def test_bad_embeddings_change_nothing(vectors, cause, store, tmp_path, monkeypatch):
    monkeypatch.setattr(Rows, "embed_documents", lambda self, texts: vectors.tolist())
    with pytest.raises(ValueError, match=cause):
        HashingVectorStore(Rows(None), tmp_path).add_texts(["x"], ids=["a"])
    assert held(store) == {"a": "one", "b": "two"}


def run_sql(path, statement):
    with closing(sqlite3.connect(path)) as connection:
        connection.execute(statement)


def swap_index(folder):
    HashingVectorStore(FAKE, folder / "other").add_texts(["one", "two"], ids=["a", "b"])
    shutil.rmtree(folder / "index")
    (folder / "other" / "index").rename(folder / "index")


DAMAGE = [
    ("is missing or empty", lambda path: path.unlink()),
    ("is missing or empty", lambda path: path.write_bytes(b"")),
    ("not a database", lambda path: path.write_bytes(b"x" * 5000)),
    ("someone else's", lambda path: run_sql(path, "pragma application_id = 1")),
    ("later release", lambda path: run_sql(path, "pragma user_version = 3")),
    ("2 documents .* not in the index", lambda path: shutil.rmtree(path.parent / "index")),
    ("2 documents .* not in the index", lambda path: swap_index(path.parent)),
]


@pytest.mark.parametrize(("cause", "damage"), DAMAGE)
def test_damage_is_named_and_nothing_is_written(cause, damage, store, tmp_path):
    def files():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    damage(tmp_path / "documents.sqlite")
    before = files()
    with pytest.raises(FormatError, match=cause):
        HashingVectorStore(FAKE, tmp_path)
    assert files() == before


def test_a_folder_must_suit_the_arguments(store, tmp_path):
    with pytest.raises(ValueError, match="metric='cosine', not 'dot'"):
        HashingVectorStore(FAKE, tmp_path, metric="dot")
    with pytest.raises(ValueError, match="n_bytes=8, not 4"):
        HashingVectorStore(FAKE, tmp_path, n_bytes=4)
    build_index(np.eye(4)).commit(tmp_path / "plain")
    with pytest.raises(FormatError, match="plain index"):
        HashingVectorStore(FAKE, tmp_path / "plain")


def test_an_empty_store_remembers_its_arguments(tmp_path):
    first = HashingVectorStore(FAKE, tmp_path, n_bytes=5, metric="dot")
    HashingVectorStore(FAKE, tmp_path).add_texts(["one"])
    saved = BinaryIndex.load(tmp_path / "index")
    assert (saved.n_bytes, saved.metric, len(first)) == (5, "dot", 1)


def after_step(count, act, patch):
    """The steps are each sync and rename, and the inside of the database's transaction."""
    steps = itertools.count()

    def step(real, *arguments):
        real(*arguments)
        if next(steps) == count:
            act()

    for owner, name in ((atomic, "_sync"), (os, "replace"), (Documents, "replace")):
        real = getattr(owner, name)
        patch.setattr(owner, name, lambda *arguments, real=real: step(real, *arguments))


def killed_at(count, change):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*multi-threaded.*fork", DeprecationWarning)
        pid = os.fork()
    if pid == 0:
        try:
            after_step(count, lambda: os.kill(os.getpid(), signal.SIGKILL), pytest.MonkeyPatch())
            change()
        finally:
            os._exit(0)
    return os.waitpid(pid, 0)[1] != 0


def interrupted_at(count, change):
    def interrupt():
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        after_step(count, interrupt, patch)
        try:
            change()
        except KeyboardInterrupt:
            return True
    return False


@pytest.mark.skipif(not hasattr(os, "fork"), reason="it forks")
@pytest.mark.parametrize("stopped_at", [killed_at, interrupted_at])
@pytest.mark.parametrize("before", [{}, {"a": "one", "b": "two"}], ids=["first", "later"])
def test_a_change_stopped_at_any_step_is_whole_or_absent(stopped_at, before, tmp_path):
    after, outcomes = before | {"a": "new", "c": "three"}, []
    for count in itertools.count():
        store = HashingVectorStore(FAKE, folder := tmp_path / str(count))
        store.add_texts(before.values(), ids=before)
        if not stopped_at(count, lambda s=store: s.add_texts(["new", "three"], ids=["a", "c"])):
            break
        outcomes.append(held(store))
        assert held(HashingVectorStore(FAKE, folder)) == outcomes[-1]
        if (folder / "index" / "manifest.json").exists():
            assert len(BinaryIndex.load(folder / "index")) == len(outcomes[-1])
        store.add_texts(["last"], ids=["z"])
        assert held(HashingVectorStore(FAKE, folder)) == outcomes[-1] | {"z": "last"}
    n_undone = outcomes.count(before)
    assert outcomes == [before] * n_undone + [after] * (len(outcomes) - n_undone)
    assert n_undone >= 5 and (after in outcomes or not before)


@pytest.mark.parametrize("sharing", ["memory", "store", "folder"])
def test_threads_lose_nothing(sharing, tmp_path):
    folder = None if sharing == "memory" else tmp_path
    shared = None if sharing == "folder" else HashingVectorStore(FAKE, folder)

    def work(name):
        store = shared or HashingVectorStore(FAKE, folder)
        for step in range(6):
            store.add_texts([text := f"{name} {step}"], ids=[f"{name}{step % 3}"])
            assert store.similarity_search(text, 1)[0].page_content == text
        return store

    with ThreadPoolExecutor(4) as pool:
        store, *_ = pool.map(work, "abcd")
    assert held(store) == {f"{name}{n}": f"{name} {n + 3}" for name in "abcd" for n in range(3)}


def test_without_langchain_the_error_names_the_extra():
    program = (
        "import sys; sys.modules['langchain_core'] = None; import hashing.integrations.langchain"
    )
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "hashing[langchain]" in result.stderr
