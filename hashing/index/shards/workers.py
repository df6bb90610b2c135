"""Objects that stay on Dask's workers, one on each, and calls to all of them at once.

Tasks will not do: the scheduler may move one, and with it would go a copy of what it had mapped.
"""

import asyncio
import secrets
import weakref
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from hashing.runtime.allocator import reusing_memory

if TYPE_CHECKING:
    from distributed import Client, Worker

Held = TypeVar("Held")
Result = TypeVar("Result")

_WAIT_SECONDS = 60  # for a first worker, or for the only one to start again
_MOST_HELD = 32  # on a worker, whose clients may end without a word
_HELD: "weakref.WeakKeyDictionary[Worker, dict[str, Any]]" = weakref.WeakKeyDictionary()
_DROPPED: deque[str] = deque(maxlen=_MOST_HELD)  # each call takes these along


class WorkerLostError(OSError):
    """A worker has gone, or has let go of its object, so all must be made again."""


@dataclass
class _Reply:
    """An error of the work itself is kept apart from one of the connection."""

    value: Any = None
    error: Exception | None = None


def _attempt(work: Callable[[], object]) -> _Reply:
    try:
        with reusing_memory():
            return _Reply(work())
    except Exception as error:
        return _Reply(error=error)


async def _on_thread(worker: "Worker", work: Callable[[], object]) -> _Reply:
    return await asyncio.get_running_loop().run_in_executor(worker.executor, _attempt, work)


def _forget(keys: Sequence[str], dask_worker: "Worker") -> None:
    held = _HELD.setdefault(dask_worker, {})
    for key in (*keys, *list(held)[:-_MOST_HELD]):
        held.pop(key, None)


async def _make(
    dropped: Sequence[str],
    key: str,
    makers: dict[str, Callable[..., object]],
    dask_worker: "Worker",
) -> _Reply | None:
    _forget(dropped, dask_worker)
    if dask_worker.address not in makers:
        return None
    make = partial(makers[dask_worker.address], dask_worker.state.nthreads)
    reply = await _on_thread(dask_worker, make)
    _HELD[dask_worker][key] = reply.value
    return _Reply(error=reply.error)


async def _ask(
    dropped: Sequence[str], key: str, ask: Callable[[Any], object], dask_worker: "Worker"
) -> _Reply | None:
    _forget(dropped, dask_worker)
    held = _HELD[dask_worker].get(key)
    return None if held is None else await _on_thread(dask_worker, partial(ask, held))


def worker_threads(client: "Client") -> dict[str, int]:
    """By address, for at least one worker."""
    if not hasattr(client, "nthreads"):
        raise TypeError(f"client must be a distributed.Client, not {type(client).__name__}")
    while not (threads := client.nthreads()):
        client.wait_for_workers(1, timeout=_WAIT_SECONDS)
    return dict(sorted(threads.items()))


class Workers(Generic[Held]):
    """`makers` gives one for each of the first workers, which calls it with its threads.

    `could_use_more` tells that all had one, and that others have joined since.
    """

    def __init__(
        self, client: "Client", makers: Callable[[int], Sequence[Callable[[int], Held]]]
    ) -> None:
        self._client, self._key = client, secrets.token_hex(8)
        self._addresses = list(worker_threads(client))
        made = dict(zip(self._addresses, makers(len(self._addresses)), strict=False))
        self._holders = list(made)
        weakref.finalize(self, _DROPPED.append, self._key)
        self._call(_make, made)

    def ask(self, ask: Callable[[Held], Result]) -> list[Result]:
        """Its result for each object, in the order of the makers."""
        return self._call(_ask, ask)

    def close(self) -> None:
        with suppress(Exception):  # a cluster that has gone holds nothing
            if self._client.status == "running":
                self._client.run(_forget, [self._key], on_error="ignore")

    def _call(self, function: Callable[..., object], argument: object) -> list[Any]:
        replies = self._client.run(function, list(_DROPPED), self._key, argument, on_error="return")
        own = [replies.get(address) for address in self._holders]
        for address, reply in zip(self._holders, own, strict=True):
            if not isinstance(reply, _Reply):
                cause = f": {reply!r}" if reply else ""
                raise WorkerLostError(f"the worker {address} gave no answer{cause}")
            if reply.error:
                raise reply.error
        self.could_use_more = len(replies) > len(self._addresses) == len(self._holders)
        return [reply.value for reply in own]
