"""Texts and metadata in SQLite. Every statement is a constant, and all else is bound to it."""

import json
import secrets
import sqlite3
import weakref
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, nullcontext
from pathlib import Path
from typing import NamedTuple

import numpy as np
from langchain_core.documents import Document

from hashing.integrations.langchain.metadata import Comparable, comparable
from hashing.io.errors import FormatError

_APPLICATION, _FORMAT = 0x68617368, 1  # "hash"
_PATIENCE = 600  # seconds to wait for other processes
_SCHEMA = (
    "create table documents (key integer primary key, id text unique not null, text, metadata)",
    "create table fields (name, value, key, primary key (name, value, key)) without rowid",
    "create table state (stamp, n_bytes, metric)",
    f"pragma application_id = {_APPLICATION}",
    f"pragma user_version = {_FORMAT}",
)
# SQLite orders numbers before text, and text before bytes. A range must stay within its kind.
_KEYS = "select key from fields where name = :name and "
_SAME_KIND = " and value < x'' and (value < '') = (:value < '')"
_COMPARISONS = {
    "$eq": _KEYS + "value = :value",
    "$gt": _KEYS + "value > :value" + _SAME_KIND,
    "$gte": _KEYS + "value >= :value" + _SAME_KIND,
    "$lt": _KEYS + "value < :value" + _SAME_KIND,
    "$lte": _KEYS + "value <= :value" + _SAME_KIND,
}


def _fields(key: int, document: Document) -> list[tuple[str, Comparable, int]]:
    return [(name, comparable(value), key) for name, value in document.metadata.items()]


def _as_keys(rows: Iterable[tuple[int]]) -> np.ndarray:
    return np.fromiter((key for (key,) in rows), np.int64)


def _as_document(id: str, text: str, metadata: str) -> Document:
    return Document(text, id=id, metadata=json.loads(metadata))


class Documents(NamedTuple):
    """During one transaction. A *key* names one version of a document, here and in the index."""

    connection: sqlite3.Connection

    @property
    def stamp(self) -> int:
        """Each change sets a new one."""
        return int(self.connection.execute("select stamp from state").fetchone()[0])

    @property
    def settings(self) -> tuple[int | None, str]:
        """The `n_bytes` and `metric` that the store was made with."""
        n_bytes, metric = self.connection.execute("select n_bytes, metric from state").fetchone()
        return n_bytes, metric

    def keys(self) -> np.ndarray:
        return _as_keys(self.connection.execute("select key from documents"))

    def keys_of(self, ids: Iterable[str]) -> np.ndarray:
        """Of those that are here, in their order."""
        ask = "select key from documents where id = ?"
        return _as_keys(row for id in ids for row in self.connection.execute(ask, (id,)))

    def keys_having(self, name: str) -> np.ndarray:
        return _as_keys(self.connection.execute("select key from fields where name = ?", (name,)))

    def keys_where(self, name: str, operator: str, value: Comparable) -> np.ndarray:
        bound = {"name": name, "value": value}
        return _as_keys(self.connection.execute(_COMPARISONS[operator], bound))

    def at(self, keys: np.ndarray) -> Iterator[Document]:
        ask = "select id, text, metadata from documents where key = ?"
        for key in keys.tolist():
            yield _as_document(*self.connection.execute(ask, (key,)).fetchone())

    def replace(self, old_keys: np.ndarray, keys: np.ndarray, documents: list[Document]) -> None:
        run, run_each = self.connection.execute, self.connection.executemany
        for key, old in zip(old_keys.tolist(), self.at(old_keys), strict=True):
            run_each("delete from fields where (name, value, key) = (?, ?, ?)", _fields(key, old))
            run("delete from documents where key = ?", (key,))
        for key, new in zip(keys.tolist(), documents, strict=True):
            row = key, new.id, new.page_content, json.dumps(new.metadata)
            run("insert into documents values (?, ?, ?, ?)", row)
            run_each("insert into fields values (?, ?, ?)", _fields(key, new))
        run("update state set stamp = ?", (secrets.randbits(63),))


class Database:
    """In a file, or in memory if there is no `path`. For one thread at a time."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        if path is None:
            self._memory = sqlite3.connect(":memory:", check_same_thread=False)
            weakref.finalize(self, self._memory.close)

    def is_set_up(self) -> bool:
        if self.path is None or not self.path.exists():
            return False
        with self.transaction() as (connection,):
            application = connection.execute("pragma application_id").fetchone()[0]
            version = connection.execute("pragma user_version").fetchone()[0]
            has_tables = bool(connection.execute("select 1 from sqlite_master").fetchone())
        if has_tables and application != _APPLICATION:
            raise FormatError(f"{self.path} is someone else's database, and not a vector store's")
        if version > _FORMAT:
            raise FormatError(f"{self.path} is from a later release; upgrade hashing to open it")
        return has_tables

    def set_up(self, n_bytes: int | None, metric: str) -> None:
        with self.transaction(writes=True, creates=True) as (connection,):
            for statement in _SCHEMA:
                connection.execute(statement)
            connection.execute("insert into state values (0, ?, ?)", (n_bytes, metric))

    @contextmanager
    def transaction(self, writes: bool = False, creates: bool = False) -> Iterator[Documents]:
        """No other process can commit a change once this has read anything."""
        try:
            with (
                (
                    closing(_connect(self.path, creates))
                    if self.path
                    else nullcontext(self._memory)
                ) as connection,
                connection,
            ):
                connection.execute("begin immediate" if writes else "begin")
                yield Documents(connection)
        except sqlite3.DatabaseError as error:
            kind = OSError if isinstance(error, sqlite3.OperationalError) else FormatError
            raise kind(f"{self.path or 'the database'}: {error}") from error


def _connect(path: Path, creates: bool) -> sqlite3.Connection:
    """Anew for each transaction, so that there is nothing to close, or to spoil by a fork."""
    address = f"{path.as_uri()}?mode={'rwc' if creates else 'rw'}"
    connection = sqlite3.connect(address, timeout=_PATIENCE, uri=True)
    try:
        connection.execute("pragma synchronous = extra")  # or a power cut might undo a commit
    except sqlite3.Error:
        connection.close()
        raise
    return connection
