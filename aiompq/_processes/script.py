"""Gives worker processes the functions and classes of the main script, or of a notebook.

A child does not run the script again, which would repeat whatever else that does. Values still name
such things as `__main__.name`. When a child first misses a name, it asks its parent for the
definition, which comes with the globals that it uses.
"""

from __future__ import annotations

import functools
import io
import pickle
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from multiprocessing.connection import Connection
from types import FunctionType
from typing import Any

from .._errors import SerializationError
from .._protocol.functions import global_names
from .._protocol.payload import CodePickler

_CachedFunction = type(functools.cache(abs))


def _script() -> dict[str, Any]:
    return vars(sys.modules["__main__"])


class Definitions:
    """In the parent. Each is pickled once, so that all the children get the same."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._pickles: dict[str, bytes] = {}
        self._served: dict[str, object] = {}

    def serve(self, line: Connection) -> None:
        """Answer one child until it has gone. This takes a thread, as the boss may be busy."""
        with line, suppress(EOFError, OSError):
            while True:
                line.send(self._look_up(line.recv()))

    def take_redefined(self) -> list[str]:
        """The names that children have been given, and that the script has since bound anew."""
        script = _script()
        names = [n for n, old in list(self._served.items()) if script.get(n, old) is not old]
        if names:
            with self._lock:
                self._pickles.clear()
                self._served.update((name, script[name]) for name in names)
        return names

    def _look_up(self, name: str) -> bytes | str | None:
        """The pickle, the reason why there is none, or None for an unknown name."""
        with self._lock:
            if name not in self._pickles and name in _script():
                file = io.BytesIO()
                try:
                    self._served.setdefault(name, _script()[name])
                    _Pickler(file, self._served).dump(_script()[name])
                except Exception as error:
                    return f"{type(error).__name__}: {error}"
                self._pickles[name] = file.getvalue()
            return self._pickles.get(name)


class _ChildsGlobals:
    def __reduce__(self) -> tuple[Any, ...]:
        return _script, ()


class _Pickler(CodePickler):
    def __init__(self, file: io.BytesIO, served: dict[str, object]) -> None:
        super().__init__(file)
        self._served = served
        self.globals_ref[id(_script())] = _ChildsGlobals()  # so that all functions share them

    def reducer_override(self, value: Any) -> Any:
        script = _script()
        if type(value) is FunctionType and value.__globals__ is script:
            for name in global_names(value.__code__) & script.keys():
                self._served.setdefault(name, script[name])
        elif type(value) is _CachedFunction and value.__module__ == "__main__":
            return _cached, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)


def _cached(fn: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(fn)


class BorrowedScript:
    """In the child."""

    def __init__(self, line: Connection) -> None:
        self._line = line
        self._lock = threading.RLock()
        self._asker = ThreadPoolExecutor(1, "aiompq-script")
        self._loading: set[str] = set()
        _script()["__getattr__"] = self.fetch

    def refresh(self, names: list[str]) -> None:
        for name in _script().keys() & names:
            del _script()[name]
            with suppress(Exception):  # the job that needs it will say so
                self.fetch(name)

    def fetch(self, name: str) -> Any:
        script = _script()
        with self._lock:
            answer = None
            if not (name.startswith("__") or name in self._loading):
                answer = self._ask(name)
            if answer is None:
                raise AttributeError(f"the main script has no {name!r} to give a worker process")
            if isinstance(answer, str):
                raise SerializationError(
                    f"{name}, or a global that it uses, cannot be sent to a worker process: "
                    f"{answer}. Move it to a module that the script imports."
                )
            before = dict(script)
            self._loading.add(name)
            try:
                script[name] = pickle.loads(answer)
            finally:
                self._loading.discard(name)
                script.update(before)  # jobs and initializers may have set globals of their own
            return script[name]

    def _ask(self, name: str) -> bytes | str | None:
        """In a thread, because a time-out in the middle would leave the line out of step."""

        def exchange() -> Any:
            self._line.send(name)
            return self._line.recv()

        answer: bytes | str | None = self._asker.submit(exchange).result()
        return answer
