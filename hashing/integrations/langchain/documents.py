"""The SQLite database that holds a vector store's texts and metadata.

It has three tables:

- `documents` has each document's key, id, text and JSON metadata. The *id* is the user's name for a
  document. The *key* is an integer that names one version of it, here and in the vector index.
- `fields` is the inverted index that filters use. It has a row (name, value, key) for each dotted
  name in a document's metadata, such as "author.name", and each value that the name reaches. The
  value is in the form that `comparable`, in the module `metadata`, gives it: a number, text, or
  bytes. Bytes are a date if they start with `DATE_MARK`, and otherwise JSON.
- `state` has a single row, with the store's settings and its *stamp*, a random integer that every
  change replaces.

In format 1, which release 0.3 wrote, `fields` has only top-level values. Such a database is read as
it is, and is upgraded within the transaction of its first change.

`Database` opens transactions, and each yields a `Documents` through which to read and write. All
SQL is built from constants, and users' values are only ever bound as parameters.

SQLite records a process's locks in its memory. A child that was forked during a transaction would
inherit the record, with no thread to end it, and its next change would lock out every process. So a
fork waits for transactions to end. It does not wait for a user's filter function, which may take
any time: the child then ends that transaction itself.
"""

import os
import re
import sqlite3
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, TypeAlias
from urllib.parse import quote

import numpy as np
from langchain_core.documents import Document

from hashing.integrations.langchain.metadata import (
    DATE_MARK,
    Comparable,
    Value,
    comparable,
    comparable_date,
    fields_of,
    from_json,
    values_at,
)
from hashing.io.errors import FormatError
from hashing.runtime.process import ForkBarrier, Lock
from hashing.runtime.threads import spans

Bindings: TypeAlias = dict[str, Comparable]

# The version of the database's layout and of pickles, kept in SQLite's `user_version`.
FORMAT = 2
# The mark in the file's header that tells a store from other databases: "hash" in ASCII.
_APPLICATION_ID = 0x68617368
# How long to wait for another process's lock. This round figure is meant to outlast a large change.
_BUSY_TIMEOUT_SECONDS = 600
# The pages that a change may keep in memory. Once it spills them to the file, it locks readers out.
# Pages have 4 KB, so this is 256 MB. It is one short because SQLite reads a multiple of 256 as
# "never spill".
_UNSPILLED_PAGES = 2**16 - 1
# The documents that are read at a time for a filter function. A round figure that bounds memory.
_FILTERED_DOCUMENTS = 256
# How long a fork waits for other threads' transactions. This round figure outlasts most changes.
_FORK_PATIENCE_SECONDS = 60

_CREATE_FIELDS = (
    "create table fields (name, value, key, primary key (name, value, key)) without rowid"
)
_ADDED_IN_FORMAT_2 = (
    # Release 0.3 checks the version only on opening, but updates `state` in every change. So this
    # trigger stops a process of that release which already has the store open.
    "create trigger refuse_format_1 before update on state begin select raise(abort, "
    "'a later release has upgraded this store; upgrade hashing to change it'); end",
    f"pragma user_version = {FORMAT}",
)
_SCHEMA = (
    "create table documents (key integer primary key, id text unique not null, text, metadata)",
    _CREATE_FIELDS,
    "create table state (stamp, n_bytes, metric)",
    f"pragma application_id = {_APPLICATION_ID}",
    *_ADDED_IN_FORMAT_2,
)

# sqlite3 cannot bind text that has a lone surrogate, so all text is bound as bytes and cast.
_TEXT = "cast(? as text)"
_NAME = "cast(:name as text)"
_VALUE = "(case when :is_text then cast(:value as text) else :value end)"
_ADD_DOCUMENT = f"insert into documents values (?, {_TEXT}, {_TEXT}, {_TEXT})"
_ADD_FIELD = f"insert or ignore into fields values ({_NAME}, {_VALUE}, :key)"
_DROP_FIELD = f"delete from fields where name = {_NAME} and value = {_VALUE} and key = :key"
_SELECT_KEYS = f"select key from fields where name = {_NAME}"
_SQL_OPERATORS = {"$eq": "=", "$gt": ">", "$gte": ">=", "$lt": "<", "$lte": "<="}

# SQLite orders numbers before text, and text before bytes. A range must stay within one kind of
# value, so each comparison is joined with one of these tests.
_IS_NUMBER = "value < ''"
_IS_TEXT = "value >= '' and value < x''"
_IS_DATE = f"value > x'{DATE_MARK.hex()}' and value < x'{DATE_MARK.hex()}ff'"
_IS_LIST = "value > x'5b' and value < x'5c'"  # JSON that starts with [
_IS_NESTED = "value > x'5b' and substr(value, 1, 1) in (x'5b', x'7b')"  # JSON: a list or a dict
_STARTS_WITH_DIGIT = "value >= '0' and value < ':'"  # text that may be a date; ":" follows "9"

# A part of a dotted name that may be a position in a list, as in "tags.0".
_LIST_POSITION = re.compile(r"\.\d+(\.|$)")

# A transaction may compile a kernel, so a fork must pass this barrier before it takes the
# compiler's lock. It does, since hooks run in reverse order and the index is imported first.
_fork_barrier = ForkBarrier(_FORK_PATIENCE_SECONDS)
# The connections of the read transactions that are now waiting for a filter function.
_PAUSED_READERS: set[sqlite3.Connection] = set()


def _end_inherited_reads() -> None:
    """In a forked child, end the paused transactions. This leaves the parent's locks alone."""
    while _PAUSED_READERS:
        with suppress(sqlite3.Error):
            _PAUSED_READERS.pop().rollback()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_end_inherited_reads)


def check_format(version: int, source: object) -> None:
    """Raise a FormatError if a database or a pickle is newer than this release."""
    if version > FORMAT:
        raise FormatError(f"{source} is from a later release; upgrade hashing to open it")


class Record(NamedTuple):
    """A document as it is saved, with its metadata as JSON."""

    id: str
    text: str
    metadata: str


def _encoded(text: str) -> bytes:
    """Return text as UTF-8 bytes for binding, keeping any lone surrogates."""
    return text.encode("utf-8", "surrogatepass")


def _bindings(name: str, value: Comparable = 0, key: int = 0) -> Bindings:
    """Return the named parameters for a statement on `fields`. It may use only some of them."""
    bound = _encoded(value) if isinstance(value, str) else value
    return {"name": _encoded(name), "value": bound, "is_text": isinstance(value, str), "key": key}


def _field_rows(key: int, fields: Iterable[tuple[str, Value]]) -> Iterator[Bindings]:
    """Return the parameters of a row of `fields` for each (name, value) of one document."""
    return (_bindings(name, comparable(value), key) for name, value in fields)


def _as_keys(rows: Iterable[tuple[int]]) -> np.ndarray:
    """Collect the rows of a query that selects keys into an int64 array."""
    return np.fromiter((key for (key,) in rows), np.int64)


class _InMemory:
    """A database in memory, whose connection is closed when this object is collected."""

    def __init__(self) -> None:
        self.connection = _configured(sqlite3.connect(":memory:", check_same_thread=False))
        weakref.finalize(self, self.connection.close)


class _FieldCache(_InMemory):
    """A second `fields` table, in memory, for the values that the saved table lacks.

    Those are the values at list positions and, in format 1, all nested values. A name's values are
    read from the documents when a filter first uses the name, and are kept until the next change.
    """

    def __init__(self) -> None:
        super().__init__()
        self.connection.execute(_CREATE_FIELDS)
        self._lock = Lock()
        self._stamp: int | None = None
        self._names: set[str] = set()

    def keys(
        self, documents: "Documents", name: str, statement: str, bindings: Bindings
    ) -> np.ndarray:
        """Load the values of a name if need be, and return the keys that `statement` selects."""
        with self._lock:
            self._gather(documents, name)
            return _as_keys(self.connection.execute(statement, bindings))

    def _gather(self, documents: "Documents", name: str) -> None:
        """Read a name's values from the metadata, unless that was done since the last change."""
        stamp = documents.stamp
        if stamp != self._stamp:
            self._names.clear()
            with self.connection:
                self.connection.execute("delete from fields")
            self._stamp = stamp
        if name in self._names:
            return
        with self.connection:
            for key in documents.keys_nested_along(name):
                fields = ((name, value) for value in values_at(documents.metadata(key), name))
                self.connection.executemany(_ADD_FIELD, _field_rows(key, fields))
        self._names.add(name)


class Documents(NamedTuple):
    """The store's documents, as one open transaction reads and changes them.

    The methods that select keys return int64 arrays. Those that search a field may repeat a key,
    since a name can reach several values in one document.
    """

    connection: sqlite3.Connection
    cache: _FieldCache

    @property
    def version(self) -> int:
        """The number of the database's format."""
        return int(self.connection.execute("pragma user_version").fetchone()[0])

    @property
    def stamp(self) -> int:
        """The random integer that identifies the present state. Each change sets a new one."""
        return int(self.connection.execute("select stamp from state").fetchone()[0])

    @property
    def settings(self) -> tuple[int | None, str]:
        """The store's `n_bytes` (the size of a code, or None for the default) and its `metric`."""
        n_bytes, metric = self.connection.execute("select n_bytes, metric from state").fetchone()
        return n_bytes, metric

    def keys(self) -> np.ndarray:
        """Return the keys of all documents."""
        return _as_keys(self.connection.execute("select key from documents"))

    def keys_of(self, ids: Iterable[str]) -> np.ndarray:
        """Return the keys of the documents with these ids, in order, skipping unknown ids."""
        statement = f"select key from documents where id = {_TEXT}"
        return _as_keys(
            row for id in ids for row in self.connection.execute(statement, (_encoded(id),))
        )

    def keys_having(self, name: str) -> np.ndarray:
        """Return the keys of the documents in which the dotted name reaches any value."""
        return self._keys_of_fields(name, _SELECT_KEYS)

    def keys_having_list(self, name: str) -> np.ndarray:
        """Return the keys of the documents in which the dotted name reaches a list."""
        return self._keys_of_fields(name, f"{_SELECT_KEYS} and {_IS_LIST}")

    def keys_where(self, name: str, operator: str, value: Comparable) -> np.ndarray:
        """Return the keys of the documents in which the name reaches a value that passes a test.

        `operator` is "$eq", "$gt", "$gte", "$lt" or "$lte", and `value` comes from `comparable`. A
        date is also compared with text in ISO 8601 form, whichever of the two is the stored one.
        """
        sql_operator = _SQL_OPERATORS[operator]

        def compared(operand: Comparable, kind_test: str, stored: str = "value") -> np.ndarray:
            """Compare the SQL expression `stored` with `operand`, among values of one kind."""
            statement = f"{_SELECT_KEYS} and {stored} {sql_operator} {_VALUE} and {kind_test}"
            return self._keys_of_fields(name, statement, operand)

        if isinstance(value, str):
            keys = compared(value, _IS_TEXT)
            day = comparable_date(value)
            return keys if day is None else np.union1d(keys, compared(day, _IS_DATE))
        if not isinstance(value, bytes):
            return compared(value, _IS_NUMBER)
        if not value.startswith(DATE_MARK):  # JSON, which is compared with any stored bytes
            return compared(value, "value >= x''")
        as_date = "comparable_date(cast(value as blob))"
        return np.union1d(compared(value, _IS_DATE), compared(value, _STARTS_WITH_DIGIT, as_date))

    def _keys_of_fields(self, name: str, statement: str, value: Comparable = 0) -> np.ndarray:
        """Run a statement on `fields`, and also on the cache if the table may lack the name."""
        bindings = _bindings(name, value)
        keys = _as_keys(self.connection.execute(statement, bindings))
        # List positions are not saved, since each level of lists would double the table.
        if _LIST_POSITION.search(name) or self.version < FORMAT:
            return np.concatenate([keys, self.cache.keys(self, name, statement, bindings)])
        return keys

    def keys_nested_along(self, name: str) -> set[int]:
        """Return the keys of the documents with a list or a dict at this name, or a prefix of it.

        Only those documents can have values for the name that `fields` lacks.
        """
        prefixes = [name[: dot.start()] for dot in re.finditer(r"\.", name + ".")]
        statement = f"{_SELECT_KEYS} and {_IS_NESTED}"
        run = self.connection.execute
        return {key for prefix in prefixes for (key,) in run(statement, _bindings(prefix))}

    def metadata(self, key: int) -> dict[str, Value]:
        """Return the parsed metadata of the document with this key."""
        statement = "select metadata from documents where key = ?"
        return from_json(self.connection.execute(statement, (key,)).fetchone()[0])

    def records(self, keys: np.ndarray) -> Iterator[Record]:
        """Yield the saved records that have these keys, in order. Every key must exist."""
        statement = "select id, text, metadata from documents where key = ?"
        for key in keys.tolist():
            yield Record(*self.connection.execute(statement, (key,)).fetchone())

    def at(self, keys: np.ndarray) -> Iterator[Document]:
        """Yield a LangChain `Document` for each of these keys, in order."""
        for id, text, metadata in self.records(keys):
            yield Document(text, id=id, metadata=from_json(metadata))

    def keys_accepted_by(self, function: Callable[[Document], object]) -> np.ndarray:
        """Return the keys of the documents for which a user's function is true.

        This must be a read transaction. The process may fork while the function runs.
        """
        keys = self.keys()
        is_accepted = np.zeros(len(keys), bool)
        for block in spans(len(keys), _FILTERED_DOCUMENTS):
            documents = list(self.at(keys[block]))
            try:
                _PAUSED_READERS.add(self.connection)
                with _fork_barrier.suspended():
                    is_accepted[block] = [bool(function(document)) for document in documents]
            finally:
                _PAUSED_READERS.discard(self.connection)
        return keys[is_accepted]

    def replace(
        self, old_keys: np.ndarray, keys: np.ndarray, records: list[Record], stamp: int
    ) -> None:
        """Delete the documents with `old_keys`, add the records under `keys`, and set the stamp."""
        run = self.connection.execute
        if self.version < FORMAT:
            self._upgrade()
        for key in old_keys.tolist():
            self._for_each_field(_DROP_FIELD, key)
            run("delete from documents where key = ?", (key,))
        for key, record in zip(keys.tolist(), records, strict=True):
            run(_ADD_DOCUMENT, (key, *map(_encoded, record)))
            self._for_each_field(_ADD_FIELD, key)
        settings = self.settings
        run("delete from state")  # since the trigger refuses an update
        run("insert into state values (?, ?, ?)", (stamp, *settings))

    def _for_each_field(self, statement: str, key: int) -> None:
        """Run `_ADD_FIELD` or `_DROP_FIELD` for every field of the saved document with this key."""
        self.connection.executemany(statement, _field_rows(key, fields_of(self.metadata(key))))

    def _upgrade(self) -> None:
        """Upgrade a database of format 1, by adding its nested values to `fields`."""
        run = self.connection.execute
        for (key,) in run(f"select distinct key from fields where {_IS_NESTED}").fetchall():
            self._for_each_field(_ADD_FIELD, key)
        for statement in _ADDED_IN_FORMAT_2:
            run(statement)


class Database:
    """A database in a file, or in memory without a `path`.

    The caller must let only one thread write at a time. The locks here are not re-entrant, so a
    thread must not open one transaction inside another.
    """

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self._cache = _FieldCache()
        if path is None:
            self._memory = _InMemory()
            self._memory_lock = Lock()

    def is_set_up(self) -> bool:
        """Tell whether the database's file exists and has tables. It is always False in memory."""
        if self.path is None or not self.path.exists():
            return False
        with self.transaction() as (connection, _):
            return bool(connection.execute("select 1 from sqlite_master").fetchone())

    def set_up(self, n_bytes: int | None, metric: str) -> None:
        """Create the file if need be and the tables, and save the store's settings."""
        with self.transaction(writes=True, creates=True) as (connection, _):
            for statement in _SCHEMA:
                connection.execute(statement)
            # The first stamp is 0.
            connection.execute("insert into state values (0, ?, ?)", (n_bytes, metric))

    @contextmanager
    def _connection(self, creates: bool, is_long: bool) -> Iterator[sqlite3.Connection]:
        """Yield a connection for this thread alone. `transaction` explains the flags."""
        if self.path:
            with closing(_connect(self.path, creates)) as connection:
                yield connection
        elif is_long:
            # A database in memory has only one connection. Readers go on using it while a copy is
            # changed, and the copy replaces it only if the change succeeds.
            copy = _InMemory()
            with self._memory_lock:
                self._memory.connection.backup(copy.connection)
            yield copy.connection
            with self._memory_lock:
                self._memory = copy
        else:
            with self._memory_lock:
                yield self._memory.connection

    @contextmanager
    def transaction(
        self, writes: bool = False, creates: bool = False, is_long: bool = False
    ) -> Iterator[Documents]:
        """Yield the documents in a transaction, during which nobody else can commit a change.

        That holds for readers too. A file keeps SQLite's default rollback journal, under which a
        commit waits for all readers. In memory, transactions take turns on one connection.

        The block ends with a commit, or with a rollback on an exception. `writes` takes the write
        lock at once, and `creates` allows a missing file to be made. `is_long` is for a change that
        takes longer than copying the whole database: in memory, such a change is made to a copy.

        SQLite's operational errors are raised as OSError, and its other errors as FormatError.
        """
        if _fork_barrier.was_breached:
            raise OSError(
                "this process was forked during another thread's long use of a store, and cannot "
                'use SQLite safely; start it with the method "spawn" instead'
            )
        try:
            with (
                _fork_barrier.guarding(),
                self._connection(creates, is_long) as connection,
                connection,  # entering it makes sqlite3 commit or roll back at the end
            ):
                connection.execute("begin immediate" if writes else "begin")
                documents = Documents(connection, self._cache)
                self._check(documents)  # each time, since another release may upgrade it
                yield documents
        except sqlite3.DatabaseError as error:
            error_type = OSError if isinstance(error, sqlite3.OperationalError) else FormatError
            raise error_type(f"{self.path or 'the database'}: {error}") from error

    def _check(self, documents: Documents) -> None:
        """Raise a FormatError if the database is another application's, or a later release's."""
        run = documents.connection.execute
        is_ours = run("pragma application_id").fetchone()[0] == _APPLICATION_ID
        if not is_ours and run("select 1 from sqlite_master").fetchone():
            raise FormatError(f"{self.path} is someone else's database, and not a vector store's")
        check_format(documents.version, self.path)


def _decoded(text: bytes) -> str:
    """Return the text that `_encoded` turned into these bytes."""
    return text.decode("utf-8", "surrogatepass")


def _configured(connection: sqlite3.Connection) -> sqlite3.Connection:
    """Let a connection read lone surrogates and call `comparable_date` in SQL, and return it."""
    connection.text_factory = _decoded
    connection.create_function("comparable_date", 1, lambda text: comparable_date(_decoded(text)))
    return connection


def _connect(path: Path, creates: bool) -> sqlite3.Connection:
    """Open the database's file, creating it only if `creates` is true.

    Each transaction has a new connection, so a store needs no closing, and no idle connection is
    carried across an `os.fork`, which SQLite forbids.
    """
    # `Path.as_uri` would make the server of a Windows share a host, which SQLite refuses. With the
    # separators escaped too, every kind of path reaches the system as it is.
    address = f"file:{quote(os.fsencode(path), safe='')}?mode={'rwc' if creates else 'rw'}"
    connection = sqlite3.connect(
        address, timeout=_BUSY_TIMEOUT_SECONDS, uri=True, check_same_thread=False
    )
    try:
        connection.execute("pragma synchronous = extra")  # or a power cut might undo a commit
        connection.execute("pragma fullfsync = on")  # on macOS that also needs this
        connection.execute(f"pragma cache_spill = {_UNSPILLED_PAGES}")
    except sqlite3.Error:
        connection.close()
        raise
    return _configured(connection)
