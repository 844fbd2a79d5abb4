"""Gives worker processes the functions and classes of the main script, or of a notebook.

A child does not run the script again, which would repeat whatever else that does. Values still name
such things as `__main__.name`. When a child first misses a name, it asks its parent for the
definition, and then for the globals that it uses. Each global is sent once and by itself, and the
others refer to it by name, so it is one object in the child as it is in the parent.
"""

from __future__ import annotations

import functools
import io
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from enum import EnumType
from multiprocessing.connection import Connection
from types import FunctionType, ModuleType
from typing import Any

from ..._errors import SerializationError
from ..._protocol.by_value import CodePickler
from ..._protocol.functions import global_names
from ..._system import system

_CachedFunction = type(functools.cache(abs))
_UNBOUND = object()


def _script() -> dict[str, Any]:
    return vars(system.process.script())


class Definitions:
    """In the parent. Each is pickled once, so that all the children get the same."""

    def __init__(self) -> None:
        self._lock = system.threads.lock()
        self._pickles: dict[tuple[str, frozenset[str]], bytes] = {}
        self._served: dict[str, object] = {}

    def serve(self, line: Connection) -> None:
        """Answer one child until it has gone. This takes a thread, as the boss may be busy."""
        with line, suppress(EOFError, OSError):
            while True:
                line.send(self._look_up(*line.recv()))

    def expire(self) -> None:
        """Take every name for redefined, so that changes inside a global are sent too."""
        self._served = dict.fromkeys(self._served, _UNBOUND)

    def take_redefined(self) -> list[str]:
        """The names that children have been given, and that the script has since bound anew."""
        script = _script()
        names = [n for n, old in list(self._served.items()) if script.get(n, old) is not old]
        if names:
            with self._lock:
                self._pickles.clear()
                self._served.update((name, script.get(name, _UNBOUND)) for name in names)
        return names

    def _look_up(self, name: str, loading: frozenset[str]) -> bytes | str | None:
        """The pickle, the reason why there is none, or None for an unknown name.

        What the child is still `loading` cannot be referred to by name.
        """
        with self._lock:
            value = _script().get(name, _UNBOUND)
            self._served.setdefault(name, value)
            if (name, loading) not in self._pickles and value is not _UNBOUND:
                pickler = _Pickler(file := io.BytesIO(), name, loading)
                try:
                    pickler.dump((value, _enum_attributes(value)))
                    pickle.dump(pickler.globals_used, file)
                except Exception as error:
                    return f"{type(error).__name__}: {error}"
                self._pickles[name, loading] = file.getvalue()
            return self._pickles.get((name, loading))


def _enum_attributes(value: Any) -> dict[str, dict[str, Any]]:
    """cloudpickle does not run an enum's `__init__`, and drops what that has set."""
    members: Any = value.__members__ if isinstance(value, EnumType) else {}
    return {
        name: {key: item for key, item in vars(member).items() if not key.endswith("_")}
        for name, member in members.items()
    }


class _ChildsGlobals:
    def __reduce__(self) -> tuple[Any, ...]:
        return _script, ()


class _Pickler(CodePickler):
    def __init__(self, file: io.BytesIO, name: str, loading: frozenset[str]) -> None:
        super().__init__(file)
        script = _script()
        self.globals_used: set[str] = set()
        # All functions then share the child's globals.
        self.globals_ref[id(script)] = _ChildsGlobals()
        plain = int, float, str, bytes, tuple, type(None), ModuleType
        # An object with several names goes by its own, or else by the first.
        names = {id(v): n for n, v in reversed(list(script.items())) if not n.startswith("__")}
        names |= {id(v): n for n, v in list(script.items()) if _own_name(v) == n}
        self._names = {
            key: other
            for key, other in names.items()
            if other not in {name, *loading} and not isinstance(script.get(other), plain)
        }

    def persistent_id(self, value: Any) -> str | None:
        return self._names.get(id(value))

    def reducer_override(self, value: Any) -> Any:
        if type(value) is _CachedFunction and value.__module__ == "__main__":
            return _cached, (value.__wrapped__, value.cache_parameters())
        if type(value) is functools.cached_property:
            return type(value), (value.func,), {"attrname": value.attrname}
        if type(value) is not FunctionType:
            return super().reducer_override(value)
        if value.__module__ == "__main__" and hasattr(value, "_clear_cache"):
            return _dispatching, (dict(vars(value)["registry"]),)
        recipe = super().reducer_override(value)
        if value.__globals__ is _script() and recipe is not NotImplemented:
            self.globals_used |= global_names(value.__code__)
            recipe[2][1]["__globals__"] = {}
        return recipe


def _own_name(value: object) -> str | None:
    return value.__name__ if isinstance(value, (type, FunctionType)) else None


def _cached(fn: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(fn)


def _dispatching(registry: dict[type, Any]) -> Any:
    dispatcher = functools.singledispatch(registry[object])
    for cls, fn in registry.items():
        dispatcher.register(cls, fn)
    return dispatcher


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, name: str) -> Any:
        return getattr(system.process.script(), name)


class BorrowedScript:
    """In the child."""

    def __init__(self, line: Connection) -> None:
        self._line = line
        self._lock = threading.RLock()
        self._asker = ThreadPoolExecutor(1, "aiompq-script")
        self._loading: set[str] = set()
        self._unbound: set[str] = set()  # The script has no such names, as with those of built-ins.
        _script()["__getattr__"] = self.fetch

    def refresh(self, names: list[str]) -> None:
        wanted = [name for name in names if name in _script() or name in self._unbound]
        for name in wanted:
            _script().pop(name, None)
            self._unbound.discard(name)
        for name in wanted:
            # A job that needs it will report the error.
            with suppress(Exception):
                getattr(system.process.script(), name)

    def fetch(self, name: str) -> Any:
        script = _script()
        with self._lock:
            answer = None if name.startswith("__") or name in self._loading else self._ask(name)
            if answer is None:
                self._unbound.add(name)
                raise AttributeError(f"the main script has no {name!r} to give a worker process")
            if isinstance(answer, str):
                raise SerializationError(
                    f"the script's {name} cannot be sent to a worker process ({answer}). "
                    "Move it to a module that the script imports."
                )
            self._loading.add(name)
            try:
                value, attributes = _Unpickler(file := io.BytesIO(answer)).load()
            finally:
                self._loading.discard(name)
            for member, state in attributes.items():
                vars(value[member]).update(state)
            script[name] = value
            try:
                for used in sorted(pickle.load(file) - self._unbound - self._loading):
                    getattr(system.process.script(), used, None)
            except BaseException:
                del script[name]  # Otherwise the next job would find it without its globals.
                raise
            return value

    def _ask(self, name: str) -> bytes | str | None:
        """In a thread, because a time-out in the middle would leave the line out of step."""

        def exchange() -> Any:
            self._line.send((name, frozenset(self._loading)))
            return self._line.recv()

        answer: bytes | str | None = self._asker.submit(exchange).result()
        return answer
