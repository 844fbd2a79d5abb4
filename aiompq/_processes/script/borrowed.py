"""The main script as a child knows it."""

from __future__ import annotations

import importlib
import io
import pickle
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from ..._errors import SerializationError
from ..._protocol.calls import missing_functions
from ..._protocol.messages import ScriptChanged, Work
from ..._system import system
from ..._system.line import Line
from ..._worker.core.feature import Handlers, WorkerFeature
from .rebuilding import script_names

_REMEDIES = (
    'Move it to a module that the script imports, or set start_method="spawn" and give the script '
    'its `if __name__ == "__main__":` guard.'
)


class Wanted(NamedTuple):
    name: str


class Exists(NamedTuple):
    name: str


class Answer(NamedTuple):
    data: bytes  # It is a pickled dict of the global, and of those that are on a cycle with it.
    used: list[str]  # Its code needs these globals.
    mentioned: list[str]  # It may need these, which only strings or its base classes point to.


class Refusal(NamedTuple):
    reason: str


class BorrowedScript(WorkerFeature):
    """It hears of changes at any time, and applies them only between two jobs."""

    def __init__(self, line: Line, has_run_the_script: bool) -> None:
        self._line = line
        self._has_run_the_script = has_run_the_script
        self._lock = threading.RLock()
        self._changes: list[ScriptChanged] = []
        self._stale: set[str] = set()  # Their values stay in place until the new ones have come.
        self._unbound: set[str] = set()  # The script has no such names, as with those of built-ins.
        self._unfinished: dict[str, Answer] = {}  # The globals that they use have yet to come.
        self._depth = 0
        wording = missing_functions.get()
        wording.worker = "a worker process"
        if has_run_the_script:
            wording.remedy = "Define it at the top level of a file, outside the `__main__` guard."
        else:
            wording.remedy = "Define it in the script, or in a module that is on `sys.path`."
            script_names()["__getattr__"] = self._fetch
        system.process.after_a_fork(self._after_a_fork)

    def handlers(self) -> Handlers:
        return {ScriptChanged: self._changes.append}

    def explain(self, error: BaseException) -> None:
        name = getattr(error, "name", None) if isinstance(error, NameError) else None
        if not isinstance(name, str) or name in script_names():
            return
        if not self._line.ask(Exists(name)):
            return
        if self._has_run_the_script:
            error.add_note(f"The script defines {name} only under its `__main__` guard.")
        else:
            error.add_note(f"The script's {name} has not reached this worker process. {_REMEDIES}")

    def prepare(self, work: Work) -> None:
        """A job may be interrupted in here, so each change is kept until it has been applied."""
        while self._changes:
            change = self._changes[0]
            if change.path is not None:
                sys.path[:] = change.path
                importlib.invalidate_caches()
            for name in change.modules:
                _reload(name)
            self._stale.update(n for n in change.names if n in script_names() or n in self._unbound)
            self._unbound.difference_update(change.names)
            del self._changes[0]
        while self._stale:
            name = min(self._stale)
            try:
                self._fetch(name)
            except Exception:
                # A job that needs it gets the error, and none may see the old value.
                script_names().pop(name, None)
            self._stale.discard(name)

    def _fetch(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(f"module '__main__' has no attribute {name!r}")
        with self._lock:
            self._depth += 1
            try:
                value = self._value_of(name)
                # While another definition is being unpickled, the globals could not refer to it.
                if self._depth == 1:
                    self._fetch_what_is_used()
            finally:
                self._depth -= 1
        return value

    def _value_of(self, name: str) -> Any:
        if name not in script_names() or name in self._stale:
            self._load(name)
        return script_names()[name]

    def _load(self, name: str) -> None:
        answer = None if name in self._unbound else self._line.ask(Wanted(name))
        if answer is None:
            self._unbound.add(name)
            raise AttributeError(f"the main script has no {name!r} to give a worker process")
        if isinstance(answer, Refusal):
            raise _cannot_be_sent(name, answer.reason)
        try:
            values = _Unpickler(answer.data, self._value_of).load()
        except SerializationError:
            raise
        except Exception as error:
            raise _cannot_be_sent(name, f"{type(error).__name__}: {error}") from error
        for other, value in values.items():
            if other not in script_names() or other in self._stale:
                self._unfinished[other] = answer
                script_names()[other] = value
                self._stale.discard(other)

    def _fetch_what_is_used(self) -> None:
        visited: set[str] = set()
        try:
            while unvisited := sorted(self._unfinished.keys() - visited):
                for name in unvisited:
                    visited.add(name)
                    for used in self._unfinished[name].used:
                        with suppress(AttributeError):
                            self._value_of(used)
                    for mentioned in self._unfinished[name].mentioned:
                        with suppress(AttributeError, SerializationError):
                            self._value_of(mentioned)
        except BaseException:
            # Otherwise the next job would find them without their globals.
            for name in self._unfinished:
                script_names().pop(name, None)
            raise
        finally:
            self._unfinished.clear()

    def _after_a_fork(self) -> None:
        """Another thread may have held the lock."""
        self._lock = threading.RLock()
        self._depth = 0


class _Unpickler(pickle.Unpickler):
    def __init__(self, data: bytes, value_of: Callable[[str], Any]) -> None:
        super().__init__(io.BytesIO(data))
        self._value_of = value_of

    def persistent_load(self, name: str) -> Any:
        return self._value_of(name)


def _cannot_be_sent(name: str, reason: str) -> SerializationError:
    return SerializationError(
        f"the script's {name} cannot be sent to a worker process ({reason}). {_REMEDIES}"
    )


def _reload(name: str) -> None:
    if name not in sys.modules:
        return
    try:
        importlib.reload(sys.modules[name])
    except Exception as error:
        raise SerializationError(
            f"the program has reloaded the module {name}, but a worker process cannot "
            f"({type(error).__name__}: {error}). Open the boss or the executor again."
        ) from error
