"""The cache of compiled kernels on disk, and what happens while a kernel is missing from it.

A kernel is a numba-compiled function. The file has three parts, in this order:

- `Notice` tells a person, once, that a long wait is for compiling.
- `Background` has a second process compile one kernel while this process compiles others.
- `KernelCache` loads and saves kernels. If that fails, each process compiles for itself.

numba's own cache misses a change to a function that a kernel calls in another file, and it runs
damaged machine code. Here the folder is named after the content of all sources that kernels use:

    <root>/hashing-kernels/<source digest>/<kernel>-<signature digest>.nbc

Each file has a checksum and appears whole, by a rename. There is no index file, so any number of
processes may write at once.
"""

import atexit
import os
import pickle
import re
import shutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from hashlib import sha256
from importlib import resources
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from time import perf_counter, time
from typing import TYPE_CHECKING, Any, NamedTuple

import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.misc.appdirs import user_cache_dir

if TYPE_CHECKING:
    from importlib.abc import Traversable
    from subprocess import Popen

# The notice appears after this much compiling. The aim is to explain any wait of over two seconds,
# and work that is still unfinished at this point will take that long.
_NOTICE_DELAY_SECONDS = 1.5
_NOTICE_TEXT = (
    "hashing is compiling its kernels for this CPU. That takes some seconds, and only once; "
    "`hashing compile` does it ahead of time."
)


class Notice:
    """A message that explains a long wait for the compiler, at most once in a process.

    It goes to standard error, and only if that is a terminal or a notebook. `earlier_seconds` is
    the total of the waits that have ended. Set `is_given` to suppress the message.
    """

    def __init__(self) -> None:
        self.earlier_seconds = 0.0
        self._wait_began = 0.0
        self.is_given = False

    @contextmanager
    def waiting(self) -> Iterator[None]:
        """Count the time in a `with` block as time spent waiting for the compiler."""
        self._wait_began = perf_counter()
        try:
            yield
        finally:
            self.earlier_seconds += perf_counter() - self._wait_began

    def consider(self) -> None:
        """Print the message if the waits so far are long enough. Call this inside `waiting`."""
        if self.is_given:
            return
        if self.earlier_seconds + perf_counter() - self._wait_began < _NOTICE_DELAY_SECONDS:
            return
        self.is_given = True
        stream = sys.stderr
        is_notebook = type(stream).__module__.startswith("ipykernel")
        if is_notebook or (hasattr(stream, "isatty") and stream.isatty()):
            print(_NOTICE_TEXT, file=stream, flush=True)


notice = Notice()


# The longest wait for a background job: ten times what the IVF search kernel takes to compile.
_JOB_TIMEOUT_SECONDS = 120
# The program of a background process. It adopts our `sys.path`, so that it imports this very
# install, and then runs the job's module as `python -m` would.
_JOB_LAUNCHER = """import os, runpy, sys
sys.path[:] = sys.argv.pop(1).split(os.pathsep)
runpy.run_module(sys.argv.pop(1), run_name="__main__")"""


class Job(NamedTuple):
    """A program that compiles a kernel into the cache, to be run in a second process."""

    module: str  # the module to run as `__main__`
    arguments: Sequence[str]  # its command-line arguments; a tuple, since a job must be hashable
    kernel: str  # the `name` of the kernel that it compiles


class Background:
    """Runs jobs that compile kernels in a second process, while this one compiles and runs others.

    numba compiles under a lock, and mostly in Python, so a thread would gain nothing. A job starts
    only once this process has to compile something, which shows that the cache is cold. The job
    leaves its kernels in the cache. If it fails in any way, this process compiles them itself.
    `hashing.ivf.precompile` offers the only job.
    """

    def __init__(self) -> None:
        self._offered: Job | None = None
        self._started: dict[Job, Popen[bytes] | None] = {}  # None if the job could not start

    @contextmanager
    def offering(self, job: Job) -> Iterator[None]:
        """Start the job if any kernel but its own misses the cache during a `with` block."""
        self._offered = job
        try:
            yield
        finally:
            self._offered = None

    def before_compiling(self, kernel: str) -> bool:
        """React to a cache miss for the named kernel, and return whether to try the cache again.

        This starts the job on offer, if it is for another kernel and has not yet been started. It
        then waits for any job that is compiling this kernel.
        """
        job = self._offered
        if job is not None and job.kernel != kernel and job not in self._started:
            self._started[job] = _start_job(job)
        awaited = [
            process for job, process in self._started.items() if job.kernel == kernel and process
        ]
        for process in awaited:
            with notice.waiting():
                notice.consider()
                _wait_or_kill(process, _JOB_TIMEOUT_SECONDS)
        return bool(awaited)

    def stop(self) -> None:
        """Kill any job that still runs, so that nothing writes to the cache after this process."""
        for process in filter(None, self._started.values()):
            _wait_or_kill(process, seconds=0)


def _start_job(job: Job) -> "Popen[bytes] | None":
    """Start a job in a new, silent Python process. Return the process, or None if that fails."""
    import subprocess

    # In a frozen or embedding application, `sys.executable` would run the user's program again.
    is_python = Path(sys.executable or "").name.lower().startswith("python")
    if getattr(sys, "frozen", False) or not is_python:
        return None
    paths = os.pathsep.join(map(os.path.abspath, sys.path))
    command = [sys.executable, "-c", _JOB_LAUNCHER, paths, job.module, *job.arguments]
    quiet = subprocess.DEVNULL
    with suppress(OSError):
        return subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet)
    return None


def _wait_or_kill(process: "Popen[bytes]", seconds: float) -> None:
    """Wait up to `seconds` for a process to end, and kill it if it has not.

    A forked child is not the parent of the process, so there the wait returns at once and the
    process is left alone.
    """
    import subprocess

    try:
        process.wait(seconds)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


background = Background()
atexit.register(background.stop)


_PACKAGE_PATH = Path(__file__).parents[2]
# The packages whose sources name the cache's folder. Every package that defines a kernel, or
# anything that a kernel uses, must be listed, or an edit to it would leave stale machine code.
_KERNEL_PACKAGES = (
    "autoencoder",
    "codec",
    "exact",
    "hamming",
    "ivf",
    "qp",
    "refinement",
    "rows",
    "runtime",
    "search",
    "training",
)
_CACHE_FOLDER_NAME = "hashing-kernels"
# The name of a folder in the cache. Release 0.3 added a second digest, and manages such folders.
_DIGEST_NAME = re.compile("[0-9a-f]{20}")
# Other versions' kernels are deleted from a shared cache once nobody has used them for 45 days.
# This round figure keeps those of a monthly job.
_UNUSED_SECONDS = 45 * 24 * 3600
# Each file begins with a SHA-256 digest, which has this length.
_CHECKSUM_BYTES = 32


def _short_digest(content: bytes) -> str:
    """Return 80 bits of a SHA-256 digest in hex: short enough for a path, and unlikely to clash."""
    return sha256(content).hexdigest()[:20]


def _module_files(folder: "Traversable") -> Iterator["Traversable"]:
    """Yield the modules in and below a package's folder, which may be inside a zip file.

    An install without sources has .pyc files in their place.
    """
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.name.endswith((".py", ".pyc")):
            yield entry
        elif entry.is_dir() and entry.name != "__pycache__":
            yield from _module_files(entry)


def _source_digest() -> str | None:
    """Return a digest of the modules that kernels use, or None if their files cannot be read."""
    try:
        root = resources.files("hashing")
        files = [file for package in _KERNEL_PACKAGES for file in _module_files(root / package)]
        parts = [part for file in files for part in (file.name.encode(), file.read_bytes())]
    except (OSError, ValueError):  # as in an application that keeps its modules to itself
        return None
    return _short_digest(b"\0".join(parts)) if files else None


# The sources are read at import, since an upgrade may replace the files under a running process.
_SOURCE_DIGEST = _source_digest()
_ROOT_IN_PACKAGE = _PACKAGE_PATH / "__pycache__" / _CACHE_FOLDER_NAME


def _can_write(root: Path) -> bool:
    """Create a folder if it is missing, and tell whether this process can write to it."""
    with suppress(OSError):
        root.mkdir(parents=True, exist_ok=True)
    return root.is_dir() and os.access(root, os.W_OK)


@cache
def _cache_roots() -> list[Path]:
    """Return the places where the cache may be, in order of preference.

    They are NUMBA_CACHE_DIR, the package's `__pycache__`, and the user's cache folder. If
    NUMBA_CACHE_DIR is set and writable, it is the only place.
    """
    cache_dir = numba.config.CACHE_DIR
    configured = [Path(cache_dir, _CACHE_FOLDER_NAME)] if cache_dir else []
    if configured and _can_write(configured[0]):
        return configured
    users_root = Path(user_cache_dir(_CACHE_FOLDER_NAME, appauthor=False))
    return [*configured, _ROOT_IN_PACKAGE, users_root]


@cache
def writing_folder() -> Path | None:
    """Return the folder in which to save new kernels, or None if they cannot be saved.

    The first call also deletes the obsolete folders beside it.
    """
    root = next(filter(_can_write, _cache_roots()), None)
    if root is None or _SOURCE_DIGEST is None:
        return None
    with suppress(OSError):  # another process may be clearing up too
        for folder in root.iterdir():
            if folder.name != _SOURCE_DIGEST and _is_obsolete(folder):
                shutil.rmtree(folder, ignore_errors=True)
    return root / _SOURCE_DIGEST


def require_writing_folder() -> Path:
    """Return `writing_folder()`, or raise an OSError that says why there is none."""
    if _SOURCE_DIGEST is None:
        raise OSError(
            "kernels cannot be cached, since the package's modules cannot be read as files, as in "
            "a frozen application; include its .py or .pyc files, in a folder or a zip file"
        )
    folder = writing_folder()
    if folder is None:
        raise OSError("no folder for compiled kernels is writable; name one in NUMBA_CACHE_DIR")
    return folder


def _is_obsolete(folder: Path) -> bool:
    """Tell whether a folder with the kernels of other sources may be deleted.

    The package's own cache serves only the sources that are there now. Any other may be shared with
    versions that are still in use, even by containers that all have the package at one path.
    """
    if folder.parent == _ROOT_IN_PACKAGE:
        return True
    is_ours = _DIGEST_NAME.fullmatch(folder.name) is not None
    return is_ours and time() - folder.stat().st_mtime > _UNUSED_SECONDS


@cache
def _mark_as_used(folder: Path) -> None:
    """Set a folder's time to now if possible, once in a process, so that it is not deleted."""
    with suppress(OSError):
        os.utime(folder)


def _reading_folders() -> list[Path]:
    """Return the folders that may have kernels which were compiled from the current sources."""
    return [] if _SOURCE_DIGEST is None else [root / _SOURCE_DIGEST for root in _cache_roots()]


def _checksum(file_name: str, payload: bytes) -> bytes:
    """Return a file's checksum. It covers the sources and the name, so a misplaced file fails."""
    return sha256(f"{_SOURCE_DIGEST} {file_name}".encode() + payload).digest()


def _log(event: str, path: Path) -> None:
    """Print a load or a save in numba's own format, if NUMBA_DEBUG_CACHE is set."""
    if numba.config.DEBUG_CACHE:
        print(f"[cache] data {event} {str(path)!r}")


class KernelCache(NullCache):
    """The cache of one named kernel, with the interface that numba's dispatcher expects.

    There is a file for each *overload*, which is the kernel compiled for one signature. A file
    holds a checksum and then numba's pickled `CompileResult`, which includes the machine code.
    numba calls `load_overload` when it meets a new signature, and `save_overload` after compiling.
    """

    def __init__(self, name: str) -> None:
        self._name = name

    def _file_name(self, signature: object, context: Any) -> str:
        """Return the file name for a signature, on this CPU and with these versions and options."""
        config = numba.config
        # Builds of one Python version, such as 3.14 and the free-threaded 3.14t, share the tag.
        python = sys.implementation.cache_tag, getattr(sys, "abiflags", ""), EXTENSION_SUFFIXES[0]
        versions = (python, numba.__version__, np.__version__)
        settings = int(config.OPT), config.BOUNDSCHECK, config.DEBUGINFO_DEFAULT
        cpu = context.codegen().magic_tuple()  # the target triple, the CPU's name and its features
        key = repr((str(signature), cpu, versions, settings))
        return f"{self._name}-{_short_digest(key.encode())}.nbc"

    def load_overload(self, sig: object, target_context: Any) -> CompileResult | None:
        """Return the cached kernel for a signature, or None if this process must compile it.

        A miss may start a background job, or wait for one that is compiling this kernel.
        """
        file_name = self._file_name(sig, target_context)
        result = self._load(file_name, target_context)
        # A job hands its kernel over through the cache, so it is useless if nothing can be saved.
        if result is None and writing_folder() and background.before_compiling(self._name):
            return self._load(file_name, target_context)
        return result

    def _load(self, file_name: str, target_context: Any) -> CompileResult | None:
        """Load the first file of this name whose checksum is right, or return None."""
        for folder in _reading_folders():
            try:
                content = (folder / file_name).read_bytes()
            except OSError:
                continue
            payload = content[_CHECKSUM_BYTES:]
            if content[:_CHECKSUM_BYTES] == _checksum(file_name, payload):
                _log("loaded from", folder / file_name)
                _mark_as_used(folder)
                # Loaded code needs numba's memory runtime, but no other part of the compiler.
                rtsys.initialize(target_context)
                return CompileResult._rebuild(target_context, *pickle.loads(payload))
        return None

    def save_overload(self, sig: object, data: CompileResult) -> None:
        """Save a compiled kernel if possible. A failed write is ignored and leaves no file."""
        folder = writing_folder()
        file_name = self._file_name(sig, data.target_context)
        # Dynamic globals are addresses in this process, which would be wrong in any other.
        if folder is None or data.library.has_dynamic_globals:
            return
        payload = dumps(data._reduce())
        temporary = folder / f"{file_name}.{os.urandom(8).hex()}.tmp"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            temporary.write_bytes(_checksum(file_name, payload) + payload)
            temporary.replace(folder / file_name)
            _log("saved to", folder / file_name)
        except OSError:
            with suppress(OSError):
                temporary.unlink()
