"""The locks, queues and shared values of `multiprocessing` among an initializer's arguments.

They can be pickled only while a child is being started. So the initializer's own pickle has a key
in the place of each, and every child is given the objects themselves as it starts.

A lock that was made for forked children has no name by which another process could open it. The
parent keeps such a lock, and takes and releases it for the child.
"""

from __future__ import annotations

import io
import math
import pickle
import sys
from collections.abc import Sequence
from contextlib import suppress
from multiprocessing.connection import Connection
from multiprocessing.reduction import ForkingPickler
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

from .._errors import SerializationError
from .._protocol.memmaps import is_a_raw_array
from .._system import PerProcess, system
from .._system.line import Line

_MODULES = {f"multiprocessing.{name}" for name in ("synchronize", "queues", "sharedctypes")}
# A wait for a lock is cut into pieces, so that the parent notices when the child has gone.
_LONGEST_WAIT = 0.1

# They are by their `id` in the parent. Workers that are threads find the originals here.
_known = PerProcess(WeakValueDictionary[int, Any])
_inherited = PerProcess(list[Any])
_lent = PerProcess(WeakValueDictionary[int, Any])


class Heirlooms:
    def __init__(self) -> None:
        self.objects: list[Any] = []

    def set_aside(self, value: Any) -> Any:
        """It is a reducer for the initializer's pickle."""
        if not _has_to_be_inherited(value):
            return NotImplemented
        self.objects.append(value)
        _known.get()[id(value)] = value
        return _find, (id(value),)


def bequeath(objects: Sequence[Any]) -> bytes:
    if not objects:
        return b""
    file = io.BytesIO()
    _Bequeather(file).dump({id(value): value for value in objects})
    return file.getvalue()


def inherit(bequest: bytes, line: Line) -> None:
    objects = _Heir(bequest, line).load()
    _inherited.get().extend(objects.values())
    _known.get().update(objects)


def _has_to_be_inherited(value: object) -> bool:
    if isinstance(value, type):
        return False
    if isinstance(value, Connection) or any(c.__module__ in _MODULES for c in type(value).__mro__):
        return True
    return is_a_raw_array(value)


def _find(key: int) -> Any:
    try:
        return _known.get()[key]
    except KeyError:
        raise SerializationError("an object of multiprocessing has not been inherited") from None


class _Lent(NamedTuple):
    kind: Any
    key: int
    sort: int  # It tells a recursive lock from a semaphore.
    most: int


class _Bequeather(ForkingPickler):
    def persistent_id(self, value: Any) -> _Lent | None:
        locks = sys.modules.get("multiprocessing.synchronize")
        if locks is None or not isinstance(value, locks.SemLock) or value._semlock.name is not None:
            return None
        _lent.get()[id(value)] = value
        return _Lent(type(value), id(value), value._semlock.kind, value._semlock.maxvalue)


class _Heir(pickle.Unpickler):
    def __init__(self, bequest: bytes, line: Line) -> None:
        super().__init__(io.BytesIO(bequest))
        self._line = line

    def persistent_load(self, lent: _Lent) -> Any:
        lock = lent.kind.__new__(lent.kind)
        lock._semlock = _BorrowedSemaphore(self._line, lent)
        lock.acquire = lock._semlock.acquire
        lock.release = lock._semlock.release
        return lock


class LockCall(NamedTuple):
    key: int
    method: str
    arguments: tuple[Any, ...]


class _BorrowedSemaphore:
    """It stands in for the object of C that is inside each lock of `multiprocessing`."""

    def __init__(self, line: Line, lent: _Lent) -> None:
        self._line = line
        self._key = lent.key
        self.kind = lent.sort
        self.maxvalue = lent.most

    def acquire(self, block: bool = True, timeout: float | None = None) -> bool:
        seconds = (math.inf if timeout is None else timeout) if block else 0
        deadline = system.clock.now() + seconds
        while not self._call("acquire", True, max(min(seconds, _LONGEST_WAIT), 0)):
            seconds = deadline - system.clock.now()
            if seconds <= 0:
                return False
        return True

    def release(self) -> None:
        self._call("release")

    def __enter__(self) -> bool:
        return self.acquire()

    def __exit__(self, *exception: object) -> None:
        self.release()

    def _count(self) -> Any:
        return self._call("_count")

    def _is_mine(self) -> Any:
        return self._call("_is_mine")

    def _is_zero(self) -> Any:
        return self._call("_is_zero")

    def _get_value(self) -> Any:
        return self._call("_get_value")

    def _call(self, method: str, *arguments: object) -> Any:
        answer = self._line.ask(LockCall(self._key, method, arguments))
        if isinstance(answer, Exception):
            raise answer
        return answer


class LockKeeper:
    """It acts for one thread of a child, on a thread of the parent that does nothing else."""

    def __init__(self) -> None:
        self._held: list[Any] = []

    def carry_out(self, call: LockCall) -> object:
        try:
            lock = _lent.get()[call.key]
            answer = getattr(lock._semlock, call.method)(*call.arguments)
        except Exception as error:
            return error
        if call.method == "acquire" and answer and _is_a_mutex(lock):
            self._held.append(lock)
        elif call.method == "release" and lock in self._held:
            self._held.remove(lock)
        return answer

    def release_all(self) -> None:
        """The job of a dead child runs again, and would otherwise wait for its own lock."""
        while self._held:
            lock = self._held.pop()
            # Somebody else may have released it.
            with suppress(AssertionError, ValueError):
                if lock._semlock._is_mine():
                    lock.release()


def _is_a_mutex(lock: object) -> bool:
    locks = sys.modules["multiprocessing.synchronize"]
    return isinstance(lock, locks.Lock | locks.RLock)
