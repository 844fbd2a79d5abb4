"""The handle of a shared value."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Any, Generic, TypeVar

from ._errors import AiompqError
from ._protocol.known_digest import DIGEST_BYTES, KnowsItsDigest
from ._protocol.messages import ShareKey
from ._system import PerProcess, PerThread, system

T_co = TypeVar("T_co", covariant=True)


class Cell:
    """One rank's copy of a shared value."""

    def read(self) -> Any:
        raise AiompqError(
            "this shared value has been released, or has not been shared by this boss. Release a "
            "value after the jobs that use it, and share it again before resuming a journal."
        )

    def release(self) -> None:
        raise RuntimeError("only the boss that shared a value can release it")


class WorkerCells:
    """Where a thread that runs jobs finds shared values."""

    fetch: Callable[[ShareKey], Cell] | None = None
    supervising: bool = False  # Its job is a sub-supervisor, which shares values of its own.


# The values that the bosses of this process share.
boss_cells = PerProcess(dict[ShareKey, Cell])
# The present digests of values that a journal of format 1 knows by others.
old_names = PerProcess(dict[bytes, bytes])
worker_cells = PerThread(WorkerCells)


def new_key(digest: bytes) -> ShareKey:
    return ShareKey(digest, system.process.random_number())


def live_key(key: ShareKey, live: Collection[ShareKey]) -> ShareKey:
    """The key itself or, for a handle from a journal, that of an equal value shared now."""
    if key in live:
        return key
    content = old_names.get().get(key.digest, key.digest)[:DIGEST_BYTES]
    return next((other for other in reversed(list(live)) if other.digest.startswith(content)), key)


class Shared(KnowsItsDigest, Generic[T_co]):
    """The handle of a value that `Boss.share` has sent to the workers.

    It is cheap to put into any number of jobs, which read `handle.value`.
    """

    __slots__ = ("_cell", "_key")

    def __init__(self, fields: tuple[bytes, int], /) -> None:
        key = ShareKey(*fields)
        self._key = key
        on_boss = boss_cells.get()
        on_worker = worker_cells.get()
        # A sub-supervisor is a boss and a worker at once. Its own values go first.
        if on_worker.fetch is None or (key in on_boss and on_worker.supervising):
            self._cell = on_boss.get(live_key(key, on_boss)) or Cell()
        else:
            self._cell = on_worker.fetch(key)

    @property
    def value(self) -> T_co:
        """The value, on any rank. Large arrays in it are read-only on the workers."""
        value: T_co = self._cell.read()
        return value

    async def release(self) -> None:
        """Free the value on every rank. Call this on the boss, after the jobs that use it."""
        self._cell.release()

    def _digest(self) -> bytes:
        return self._key.digest

    def __reduce__(self) -> tuple[Any, ...]:
        # Journals keep this, so the key is a plain tuple.
        return Shared, (tuple(self._key),)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Shared) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return f"<Shared {self._key.digest.hex()[:8]}>"
