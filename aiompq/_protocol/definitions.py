"""Notices functions and classes of the main script that rank 0 alone has defined anew.

They travel by name. The workers stay inside `start()`, so there the name means the old definition.
The same holds for the other globals that they use.
"""

from __future__ import annotations

import sys
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from types import FunctionType
from typing import Any

from .._errors import SerializationError
from .functions import global_names

# The script's callables as the workers know them. Empty unless this rank is leading others.
_on_workers: dict[str, object] = {}
# For each name that rank 0 redefined in an earlier run: the workers' object, and its own.
_diverged: dict[str, tuple[object, object]] = {}
# For each global, this tells whether a value is the one that the workers have.
_is_on_workers: dict[str, Callable[[object], bool]] = {}
# For each global that rank 0 bound anew in an earlier run, this tells whether a value is that one.
_is_of_rank_0_alone: dict[str, Callable[[object], bool]] = {}


@contextmanager
def watching_definitions() -> Iterator[None]:
    script = vars(sys.modules["__main__"])
    _on_workers.update({name: value for name, value in script.items() if callable(value)})
    _on_workers.update({n: old for n, (old, new) in _diverged.items() if script.get(n) is new})
    for name, value in list(script.items()):
        was_rebound = name in _is_of_rank_0_alone and _is_of_rank_0_alone[name](value)
        _is_on_workers[name] = (lambda value: False) if was_rebound else _recogniser(value)
    try:
        yield
    finally:
        _is_of_rank_0_alone.clear()
        _is_of_rank_0_alone.update((n, _recogniser(script[n])) for n in _rebound(list(script)))
        _is_on_workers.clear()
        _diverged.clear()
        for name, old in _on_workers.items():
            if script.get(name) is not old:
                _diverged[name] = old, script.get(name)
        _on_workers.clear()


def check_not_redefined(named: Any) -> None:
    if not _on_workers or _on_workers.get(named.__name__) is named:
        return
    if named.__module__ == "__main__":
        name = named.__qualname__.partition(".")[0]
        now = getattr(sys.modules["__main__"], name, None)
        if _on_workers.get(name, now) is not now and (named is now or name != named.__qualname__):
            raise SerializationError(
                f"{name} was defined again on rank 0 after the run began, so the workers would use "
                "their old one. Define it once, before the call to aiompq.run() or aiompq.start()."
            )


def globals_that_workers_lack(definition: FunctionType | type) -> set[str]:
    """Those that this function or class of the script uses, and that rank 0 has bound anew."""
    # A lambda or a nested function carries its globals with it.
    if not _is_on_workers or "<" in definition.__qualname__:
        return set()
    return set(_rebound(globals_used_by(definition)))


def globals_used_by(definition: FunctionType | type) -> set[str]:
    """The script's globals that its code names, and those that their code names in turn."""
    script = vars(sys.modules["__main__"]).copy()
    used: set[str] = set()
    reached: list[Any] = [definition]
    # The list grows during the loop.
    for value in reached:
        for fn in _functions_of(value):
            if fn.__globals__ is vars(sys.modules["__main__"]):
                names = (global_names(fn.__code__) & script.keys()) - used
                used |= names
                reached += [script[name] for name in names]
    return used


def _functions_of(value: Any) -> list[FunctionType]:
    if type(value) is FunctionType:
        return [value, *_functions_of(vars(value).get("__wrapped__"))]
    cls = value if isinstance(value, type) else type(value)
    own_classes = [each for each in cls.__mro__ if each.__module__ == "__main__"]
    members = [member for each in own_classes for member in vars(each).values()]
    unwrapped = [getattr(m, "__func__", None) or getattr(m, "fget", m) for m in members]
    return [member for member in unwrapped if type(member) is FunctionType]


def _rebound(names: Iterable[str]) -> list[str]:
    script = vars(sys.modules["__main__"])
    return [n for n in names if n in _is_on_workers and not _is_on_workers[n](script[n])]


def _recogniser(value: object) -> Callable[[object], bool]:
    """It keeps no array alive that the program has let go of."""
    if type(value) in (int, float, str):
        return lambda other: type(other) is type(value) and other == value
    try:
        reference = weakref.ref(value)
    except TypeError:
        return lambda other: other is value
    return lambda other: other is not None and other is reference()
