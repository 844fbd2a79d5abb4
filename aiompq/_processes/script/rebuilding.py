"""What a child calls as it unpickles the script's definitions. See `pickling.py`."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from types import CellType, CodeType, FunctionType
from typing import Any

from ..._system import PerProcess, system

# They are by their `id` in the parent. A class that is sent again stays the same class, so that
# the instances which a job has kept still belong to it.
_classes = PerProcess(dict[int, type])


def script_names() -> dict[str, Any]:
    return vars(system.process.script())


def make_function(code: CodeType, closure: tuple[CellType, ...] | None) -> FunctionType:
    return FunctionType(code, script_names(), closure=closure)


def make_cell() -> CellType:
    return CellType()


def set_attributes(target: object, attributes: dict[str, Any]) -> None:
    for name, value in attributes.items():
        setattr(target, name, value)


def first_of(value: object, *imported_beside_it: object) -> object:
    return value


def make_class(
    number: int, hushed: Iterable[type], make: Callable[..., type], arguments: tuple[Any, ...]
) -> type:
    """The `__init_subclass__` of each class in `hushed` does not run."""
    classes = _classes.get()
    if number not in classes:
        with ExitStack() as stack:
            for base in hushed:
                # A base that is on a cycle with this class may have no methods yet.
                if hook := vars(base).get("__init_subclass__"):
                    delattr(base, "__init_subclass__")
                    stack.callback(setattr, base, "__init_subclass__", hook)
            classes[number] = make(*arguments)
    return classes[number]


def make_bare_class(
    metaclass: Any,
    name: str,
    bases: tuple[type, ...],
    body: dict[str, Any],
    keywords: dict[str, Any],
) -> Any:
    namespace = metaclass.__prepare__(name, bases, **keywords)
    # An enum's namespace has to see each assignment.
    for key, value in body.items():
        namespace[key] = value
    return metaclass(name, bases, namespace, **keywords)


def fill_enum(cls: Any, state: tuple[dict[str, Any], dict[str, dict[str, Any]]]) -> None:
    of_the_class, of_the_members = state
    set_attributes(cls, of_the_class)
    for name, attributes in of_the_members.items():
        vars(cls[name]).update(attributes)


def make_cached(fn: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(fn)


def make_dispatcher(registry: dict[type, Any]) -> Any:
    dispatcher = functools.singledispatch(registry[object])
    for cls, fn in registry.items():
        dispatcher.register(cls, fn)
    return dispatcher


def make_in_the_script(kind: type, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    """Some of `typing`'s objects take their module from the caller's frame, for good."""
    call = (lambda kind, arguments, keywords: kind(*arguments, **keywords)).__code__
    return FunctionType(call, script_names())(kind, arguments, keywords)
