"""LangChain's interface to a corpus."""

import math
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from langchain_core.documents import Document
from langchain_core.embeddings import Embeddings
from langchain_core.vectorstores import VectorStore
from langchain_core.vectorstores.utils import maximal_marginal_relevance

from hashing.integrations.langchain.corpus import Corpus
from hashing.integrations.langchain.documents import Documents
from hashing.integrations.langchain.filters import Filter, matching
from hashing.integrations.langchain.metadata import as_json
from hashing.io.errors import PathLike
from hashing.rows import as_collection
from hashing.runtime.arguments import check_integer, check_number, check_ordered

if TYPE_CHECKING:
    from typing_extensions import Self

Metadata = Mapping[str, object]

_RELEVANCE: dict[str, Callable[[float], float]] = {
    "cosine": lambda distance: min(max(0.0, 1 - distance), 1.0),
    "euclidean": lambda distance: 1 / (1 + distance),
    "dot": lambda distance: 0.5 - math.atan(distance) / math.pi,
}


class HashingVectorStore(VectorStore):
    """A LangChain vector store that keeps codes in place of vectors, and its texts in SQLite.

    Each change is all or nothing, and on disk when it returns. Threads and processes may share a
    folder, and see each other's changes. Every search takes a `filter`, an `n_probe`, and a
    `score_threshold`, which is the least relevance and not a distance.

    Parameters
    ----------
    embedding : Embeddings
        It must be the same model each time that a folder is opened.
    folder : path, optional
        Where the store is kept, and opened from if it is there. None keeps it in memory.
    n_bytes : int, optional
        Of each document's code; by default 4 bits a dimension, an eighth of a float32 vector.
    metric : {"cosine", "euclidean", "dot"}, optional
        By default the folder's own, or "cosine".

    Examples
    --------
    >>> from langchain_core.embeddings import DeterministicFakeEmbedding
    >>> from hashing.integrations.langchain import HashingVectorStore
    >>> store = HashingVectorStore(DeterministicFakeEmbedding(size=32))
    >>> store.add_texts(["old", "new"], [{"year": 1999}, {"year": 2024}], ids=["a", "b"])
    ['a', 'b']
    >>> [each.id for each in store.similarity_search("old", filter={"year": {"$gt": 2000}})]
    ['b']
    """

    def __init__(
        self,
        embedding: Embeddings,
        folder: PathLike | None = None,
        *,
        n_bytes: int | None = None,
        metric: str | None = None,
    ) -> None:
        if not (hasattr(embedding, "embed_documents") and hasattr(embedding, "embed_query")):
            raise TypeError(f"embedding must be LangChain's Embeddings, not {embedding!r:.60}")
        self.embedding, self._corpus = embedding, Corpus(folder, n_bytes, metric)

    @classmethod
    def from_texts(
        cls,
        texts: list[str],
        embedding: Embeddings,
        metadatas: Iterable[Metadata | None] | None = None,
        *,
        ids: Iterable[str | None] | None = None,
        **options: Any,
    ) -> "Self":
        """A store with these texts added. The `options` are the constructor's."""
        (store := cls(embedding, **options)).add_texts(texts, metadatas, ids=ids)
        return store

    @property
    def embeddings(self) -> Embeddings:
        return self.embedding

    def __len__(self) -> int:
        with self._corpus.reading():
            return len(self._corpus.index)

    def __bool__(self) -> bool:
        return True  # LangChain's users write `if store:` to test for None

    def add_documents(
        self, documents: Iterable[Document], ids: Iterable[str | None] | None = None, **options: Any
    ) -> list[str]:
        """`add_texts`, by default with the documents' own ids."""
        listed = list(documents)
        texts, metadatas = [d.page_content for d in listed], [d.metadata for d in listed]
        ids = [document.id for document in listed] if ids is None else ids
        return self.add_texts(texts, metadatas, ids=ids, **options)

    def add_texts(  # type: ignore[override]
        self,
        texts: Iterable[str],
        metadatas: Iterable[Metadata | None] | None = None,
        *,
        ids: Iterable[str | None] | None = None,
        batch_size: int | None = None,
    ) -> list[str]:
        """Add texts, or replace those with the same ids, and return the ids.

        A text with no id gets a random one. Metadata must fit JSON. `batch_size` is the most texts
        to embed in one call.
        """
        given = _as_documents(texts, metadatas, ids)
        latest = {str(document.id): document for document in given}
        if new := list(latest.values()):
            step = len(new) if batch_size is None else check_integer("batch_size", batch_size, 1)
            vectors = np.vstack(
                [self._embedded(new[n : n + step]) for n in range(0, len(new), step)]
            )
            self._corpus.change(lambda documents: documents.keys_of(latest), new, vectors)
        return [str(document.id) for document in given]

    def _embedded(self, documents: list[Document]) -> np.ndarray:
        given = self.embedding.embed_documents([document.page_content for document in documents])
        vectors = as_collection(given, "the texts' embeddings").read(slice(None))
        if len(vectors) != len(documents):
            raise ValueError(
                f"the embedding gave {len(vectors)} vectors for {len(documents)} texts"
            )
        return vectors

    def delete(  # type: ignore[override]
        self, ids: Iterable[str] | None = None, *, filter: Filter | None = None
    ) -> bool:
        """Delete the documents that have one of the `ids`, and match the `filter`.

        Unknown ids are passed over. With neither argument it deletes all, as LangChain specifies.
        """
        if ids is None and filter == {}:
            raise ValueError(
                "the filter is empty; to delete all documents, call delete() with none"
            )
        wanted = None if ids is None else _as_ids(ids)

        def outdated(documents: Documents) -> np.ndarray:
            keys = documents.keys() if wanted is None else documents.keys_of(wanted)
            return keys if filter is None else np.intersect1d(keys, matching(documents, filter))

        self._corpus.change(outdated)
        return True

    def get_by_ids(self, ids: Sequence[str], /) -> list[Document]:
        """The documents that have these ids, in their order. Unknown ids are passed over."""
        wanted = _as_ids(ids)
        with self._corpus.reading() as documents:
            return list(documents.at(documents.keys_of(wanted)))

    def similarity_search(self, query: str, k: int = 4, **options: Any) -> list[Document]:
        """The k nearest documents, nearest first."""
        return self.similarity_search_by_vector(self.embedding.embed_query(query), k, **options)

    def similarity_search_by_vector(
        self, embedding: list[float], k: int = 4, **options: Any
    ) -> list[Document]:
        """`similarity_search` for a query that is embedded already."""
        found = self.similarity_search_with_score_by_vector(embedding, k, **options)
        return [document for document, _ in found]

    def similarity_search_with_score(
        self, query: str, k: int = 4, **options: Any
    ) -> list[tuple[Document, float]]:
        """Documents with their distances, as `BinaryIndex.search` gives them. Lower is nearer."""
        embedding = self.embedding.embed_query(query)
        return self.similarity_search_with_score_by_vector(embedding, k, **options)

    def similarity_search_with_score_by_vector(
        self, embedding: list[float], k: int = 4, **options: Any
    ) -> list[tuple[Document, float]]:
        with self._corpus.reading() as documents:
            distances, keys = self._nearest(documents, embedding, k, **options)
            return list(zip(documents.at(keys), distances.tolist(), strict=True))

    def max_marginal_relevance_search(
        self, query: str, k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **options: Any
    ) -> list[Document]:
        """k of the `fetch_k` nearest. A lower `lambda_mult` prefers those that differ more."""
        embedding, wish = self.embedding.embed_query(query), (k, fetch_k, lambda_mult)
        return self.max_marginal_relevance_search_by_vector(embedding, *wish, **options)

    def max_marginal_relevance_search_by_vector(
        self,
        embedding: list[float],
        k: int = 4,
        fetch_k: int = 20,
        lambda_mult: float = 0.5,
        **options: Any,
    ) -> list[Document]:
        length = max(check_integer("k", k, 0), check_integer("fetch_k", fetch_k, 0))
        if check_number("lambda_mult", lambda_mult, allow_zero=True) > 1:
            raise ValueError(f"lambda_mult must be from 0 to 1, not {lambda_mult!r}")
        with self._corpus.reading() as documents:
            keys = self._nearest(documents, embedding, length, **options)[1]
            vectors = self._corpus.index.get(keys).tolist() if len(keys) else []
            chosen = maximal_marginal_relevance(np.asarray(embedding), vectors, lambda_mult, k)
            return list(documents.at(keys[chosen]))

    def _nearest(
        self,
        documents: Documents,
        embedding: list[float],
        k: int,
        *,
        filter: Filter | None = None,
        n_probe: int | None = None,
        score_threshold: float | None = None,
        fetch_k: int | None = None,
        **unknown: object,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Distances and keys. Other stores need `fetch_k` since they filter after the search."""
        if unknown:  # it may be another store's name for a filter
            raise TypeError(
                f"a search takes filter, n_probe and score_threshold, not {', '.join(unknown)}"
            )
        allowed = None if filter in (None, {}) else matching(documents, filter)
        if check_integer("k", k, 0) == 0:
            return np.empty(0), np.empty(0, np.int64)
        query = np.asarray(embedding)
        [distances], [keys] = self._corpus.index.search(query, k, n_probe=n_probe, allow=allowed)
        if score_threshold is None:
            return distances, keys
        is_kept = np.fromiter(map(self._relevance, distances), float) >= score_threshold
        return distances[is_kept], keys[is_kept]

    def _relevance(self, distance: float) -> float:
        return _RELEVANCE[self._corpus.index.metric](distance)

    def _select_relevance_score_fn(self) -> Callable[[float], float]:
        return self._relevance


def _as_id(id: object) -> str:
    if isinstance(id, bool) or not isinstance(id, str | int | np.integer | uuid.UUID):
        raise TypeError(f"a document's id must be text, not {id!r:.60}")
    return str(id)


def _as_ids(ids: Iterable[str]) -> list[str]:
    return list(map(_as_id, ids if isinstance(ids, set | frozenset) else check_ordered("ids", ids)))


def _as_documents(
    texts: Iterable[str],
    metadatas: Iterable[Metadata | None] | None,
    ids: Iterable[str | None] | None,
) -> list[Document]:
    listed = list(check_ordered("texts", texts))

    def for_each_text(name: str, given: Iterable[object] | None) -> list[object]:
        values = list([None] * len(listed) if given is None else check_ordered(name, given))
        if len(values) != len(listed):
            raise ValueError(f"there are {len(listed)} texts, but {len(values)} {name}")
        return values

    columns = listed, for_each_text("metadatas", metadatas), for_each_text("ids", ids)
    documents = []
    for place, (text, metadata, id) in enumerate(zip(*columns, strict=True)):
        fields = as_json({} if metadata is None else metadata, f"metadatas[{place}]")
        if not isinstance(fields, dict):
            raise TypeError(f"metadatas[{place}] must be a dict, not {metadata!r:.60}")
        if not isinstance(text, str):
            raise TypeError(f"texts[{place}] must be text, not {text!r:.60}")
        documents.append(
            Document(text, id=_as_id(uuid.uuid4() if id is None else id), metadata=fields)
        )
    return documents
