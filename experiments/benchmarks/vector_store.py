"""SciFact through HashingVectorStore, beside LangChain's InMemoryVectorStore, which is exact.

The vectors are looked up, so no time goes on embedding. Ours is in a folder, and gets 500 documents
at a time. The filter matches a tenth of them. A quick run has no judgements, and so no nDCG.
"""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import numpy as np
from langchain_core.embeddings import Embeddings
from langchain_core.vectorstores import InMemoryVectorStore, VectorStore
from matplotlib.figure import Figure

from experiments.benchmarks.recall_per_byte import ndcg
from experiments.data import Source
from experiments.figures import bars, panels
from experiments.runner import Context, Result, Row, best_time
from hashing.evaluation import exact_neighbors, score_results
from hashing.integrations.langchain import HashingVectorStore

_BATCH, _TIMED_QUERIES = 500, 20


class _Lookup(Embeddings):
    """A text is the number of a row, or of a query."""

    def __init__(self, source: Source) -> None:
        self.rows, self.queries = source.load()

    def embed_documents(self, texts: list[str]) -> list[list[float]]:
        return self.rows[list(map(int, texts))].tolist()

    def embed_query(self, text: str) -> list[float]:
        return self.queries[int(text)].tolist()


def _search(store: VectorStore, count: int, filter: object = None) -> np.ndarray:
    found = (store.similarity_search(str(query), 10, filter=filter) for query in range(count))
    return np.array([[int(each.page_content) for each in documents] for documents in found])


def _measure(source: Source, store: VectorStore, filter: object) -> Row:
    (X, Q), began = source.load(), perf_counter()
    for start in range(0, len(X), _BATCH):
        numbers = range(len(X))[start : start + _BATCH]
        store.add_texts(list(map(str, numbers)), [{"part": n % 10} for n in numbers])
    row = {"adding, s": perf_counter() - began}
    found = _search(store, len(Q))
    row["recall@10"] = score_results(found, exact_neighbors(X, Q, 10, "cosine"))[1]
    if source.name == "scifact":
        row["nDCG@10"] = ndcg(found, np.load(source.folder / "scifact_minilm.npz")["judgements"])
    for name, own in (("query, ms", None), ("filtered, ms", filter)):
        row[name] = 1e3 / _TIMED_QUERIES * best_time(partial(_search, store, _TIMED_QUERIES, own))
    return row


def _ours(source: Source, n_bytes: int | None) -> Row:
    _measure(source, HashingVectorStore(_Lookup(source), n_bytes=n_bytes), None)  # warms up
    with TemporaryDirectory() as folder:
        store = HashingVectorStore(_Lookup(source), folder, n_bytes=n_bytes)
        row = _measure(source, store, {"part": 3})
        size = sum(path.stat().st_size for path in Path(folder, "index").iterdir())
    name = "ours, by default" if n_bytes is None else f"ours, {n_bytes} bytes"
    return {"store": name, **row, "index, MB": size / 1e6}


def _exact(source: Source) -> Row:
    store = InMemoryVectorStore(_Lookup(source))
    row = _measure(source, store, lambda document: document.metadata["part"] == 3)
    return {"store": "InMemoryVectorStore", **row}


def run(context: Context) -> Result:
    source = context.sources.named("scifact")
    rows = [context.once(_ours, source, size) for size in context.pick((None, 96, 48), (None,))]
    return {"seeds": [0], "tables": {"Stores": [*rows, context.once(_exact, source)]}}


def plot(result: Result, figure: Figure) -> None:
    rows = result["tables"]["Stores"]
    for axes, name in zip(panels(figure, 1, 2, (5, 2))[0], ("recall@10", "query, ms"), strict=True):
        bars(axes, [row["store"] for row in rows], [row[name] for row in rows], xlabel=name)
