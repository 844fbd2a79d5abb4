"""Pickles globals of the script by value, and refers to its other globals by name.

cloudpickle does most of that. It is not enough for functions, which have to share the child's
globals, nor for classes with slots, enums with aliases, and objects that pickle as their name.
"""

from __future__ import annotations

import copyreg
import functools
import io
import re
import sys
import typing
from collections.abc import Iterable, Iterator
from contextlib import suppress
from enum import Enum, EnumType, Flag
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

from ..._protocol import memmaps
from ..._protocol.by_value import CodePickler
from ..._protocol.functions import global_names, is_named, with_nested
from . import rebuilding
from .rebuilding import script_names

_CachedFunction = type(functools.cache(abs))
_TypeAliasType: Any = getattr(typing, "TypeAliasType", None)  # It came with Python 3.12.
# Equal values of these types may be one object by chance, so they never go by a global's name.
_WITHOUT_IDENTITY = int, float, str, bytes, tuple, type(None), ModuleType
_OF_A_FUNCTION = (
    "__name__",
    "__qualname__",
    "__module__",
    "__doc__",
    "__defaults__",
    "__kwdefaults__",
    "__annotations__",
    "__type_params__",
    "__dict__",
)
# The class of an enum makes all other such attributes from its members.
_HOOKS_OF_AN_ENUM = {"_missing_", "_generate_next_value_", "_numeric_repr_"}
_NOT_OF_AN_ENUM = {"__new__", "__new_member__", "__dict__", "__weakref__"}
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
# A query of pandas names a variable in this way.
_NAME_IN_A_QUERY = re.compile(r"@([^\W\d]\w*)")


class PickledGlobals(NamedTuple):
    data: bytes
    referred_to: set[str]  # It cannot be unpickled without these globals.
    used: set[str]
    mentioned: set[str]
    classes: set[type]


def pickle_globals(names: list[str], script: dict[str, Any]) -> PickledGlobals:
    file = io.BytesIO()
    pickler = _Pickler(file, _names_by_id(script, without=names))
    pickler.dump({name: script[name] for name in names})
    mentioned = pickler.mentioned & script.keys()
    return PickledGlobals(
        file.getvalue(), pickler.referred_to, pickler.used, mentioned, pickler.classes
    )


def _names_by_id(script: dict[str, Any], without: list[str]) -> dict[int, str]:
    """An object with several names goes by its own, or else by the first."""
    names: dict[int, str] = {}
    for name, value in script.items():
        if name.startswith("__") or issubclass(type(value), _WITHOUT_IDENTITY):
            continue
        has_its_own = issubclass(type(value), type | FunctionType) and value.__name__ == name
        if has_its_own or id(value) not in names:
            names[id(value)] = name
    return {key: name for key, name in names.items() if name not in without}


class _Pickler(CodePickler):
    def __init__(self, file: io.BytesIO, names: dict[int, str]) -> None:
        super().__init__(file)
        self._names = names
        self.referred_to: set[str] = set()
        self.used: set[str] = set()
        self.mentioned: set[str] = set()
        self.classes: set[type] = set()

    def persistent_id(self, value: Any) -> str | None:
        name = self._names.get(id(value))
        if name is not None:
            self.referred_to.add(name)
        return name

    def reducer_override(self, value: Any) -> Any:
        kind = type(value)
        if kind is FunctionType:
            return self._reduce_function(value)
        if kind is CellType:
            return _reduce_cell(value)
        if isinstance(value, type):
            return self._reduce_class(value)
        if kind is functools.cached_property:
            return kind, (value.func,), {"attrname": value.attrname}
        if memmaps.is_an_array(value):
            return memmaps.reduce_as_a_fork_would(value)
        if place := _place_of_a_sentinel(value):
            return getattr, place
        if _pickles_as_its_name(value):
            return _reduce_named_object(value)
        return super().reducer_override(value)

    def _reduce_function(self, fn: Any) -> Any:
        if fn.__module__ == "__main__" and {"dispatch", "registry"} <= vars(fn).keys():
            return rebuilding.make_dispatcher, (dict(fn.registry),)
        if fn.__globals__ is not script_names():
            return super().reducer_override(fn)
        code = fn.__code__
        self.used |= global_names(code)
        self.mentioned.update(_names_in_queries(code))
        attributes = _attributes(fn, _OF_A_FUNCTION)
        self.mentioned.update(_names_in_annotations(attributes.get("__annotations__", {}).values()))
        arguments = _Importing(code, list(_submodules_used_by(fn))), fn.__closure__
        return _recipe(rebuilding.make_function, arguments, rebuilding.set_attributes, attributes)

    def _reduce_class(self, cls: type) -> Any:
        if cls.__module__ != "__main__" or not is_named(cls):
            return super().reducer_override(cls)
        self.classes.add(cls)
        annotations = vars(cls).get("__annotations__")
        if isinstance(annotations, dict):
            self.mentioned.update(_names_in_annotations(annotations.values()))
        subclasses: list[type] = type.__subclasses__(cls)
        self.mentioned.update(subclass.__name__ for subclass in subclasses)
        make, arguments, *rest = (
            _reduce_enum(cls) if isinstance(cls, EnumType) else super().reducer_override(cls)
        )
        if "__slots__" in vars(cls) and not isinstance(cls, EnumType):
            # Slots cannot be added to a class that exists, as its other attributes are.
            make = rebuilding.make_bare_class
            body = _needed_at_birth(cls) | {"__slots__": vars(cls)["__slots__"]}
            arguments = type(cls), cls.__name__, cls.__bases__, body, {}
        hushed = [base for base in cls.__mro__[1:] if _has_a_hook_for_the_script_alone(base)]
        return rebuilding.make_class, (id(cls), hushed, make, arguments), *rest


def _recipe(make: Any, arguments: tuple[Any, ...], fill: Any, state: object) -> tuple[Any, ...]:
    """The object exists before its state is unpickled, so that may refer to it."""
    return make, arguments, state, None, None, fill


def _attributes(value: object, names: Iterable[str]) -> dict[str, Any]:
    found = {}
    for name in names:
        # From Python 3.14, annotations are evaluated now, and may name what does not exist.
        with suppress(AttributeError, NameError):
            found[name] = getattr(value, name)
    return found


# Functions


class _Importing(NamedTuple):
    """It is unpickled as its value, after those modules have been imported."""

    value: object
    modules: list[ModuleType]

    def __reduce__(self) -> tuple[Any, ...]:
        return rebuilding.first_of, (self.value, *self.modules)


def _reduce_cell(cell: CellType) -> Any:
    try:
        state = {"cell_contents": cell.cell_contents}
    except ValueError:
        return rebuilding.make_cell, ()
    return _recipe(rebuilding.make_cell, (), rebuilding.set_attributes, state)


def _submodules_used_by(fn: FunctionType) -> Iterator[ModuleType]:
    """After `import scipy.linalg`, the script's only global is `scipy`."""
    words = sorted({word for code in with_nested(fn.__code__) for word in code.co_names})
    values: list[Any] = [fn.__globals__.get(word) for word in words]
    for cell in fn.__closure__ or ():
        values += _attributes_of_a_cell(cell)
    packages = [value.__name__ for value in values if issubclass(type(value), ModuleType)]
    # The list grows during the loop.
    for package in packages:
        for name in (f"{package}.{word}" for word in words):
            if sys.modules.get(name) is not None:
                packages.append(name)
                yield sys.modules[name]


def _attributes_of_a_cell(cell: CellType) -> list[object]:
    try:
        return [cell.cell_contents]
    except ValueError:
        return []


def _names_in_queries(code: CodeType) -> Iterator[str]:
    for part in with_nested(code):
        for constant in part.co_consts:
            if isinstance(constant, str):
                yield from _NAME_IN_A_QUERY.findall(constant)


def _names_in_annotations(annotations: Iterable[object]) -> Iterator[str]:
    for annotation in annotations:
        if isinstance(annotation, typing.ForwardRef):
            yield from _NAME.findall(annotation.__forward_arg__)
        elif isinstance(annotation, str):
            yield from _NAME.findall(annotation)
        else:
            yield from _names_in_annotations(typing.get_args(annotation))


# Classes


def _needed_at_birth(cls: type) -> dict[str, Any]:
    body: dict[str, Any] = {"__module__": cls.__module__, "__qualname__": cls.__qualname__}
    if "__orig_bases__" in vars(cls):
        body["__orig_bases__"] = vars(cls)["__orig_bases__"]
    return body


def _reduce_enum(cls: Any) -> tuple[Any, ...]:
    """Its own `__new__` and `__init__` do not run. Its members get what those have set."""
    members: dict[str, Enum] = dict(cls.__members__)
    body = _needed_at_birth(cls) | {name: member._value_ for name, member in members.items()}
    keywords = {"boundary": vars(cls)["_boundary_"]} if issubclass(cls, Flag) else {}
    of_the_class = {
        name: value
        for name, value in vars(cls).items()
        if name in _HOOKS_OF_AN_ENUM
        or not (name in members or name in _NOT_OF_AN_ENUM or _belongs_to_enum(name))
    }
    of_the_members = {
        name: {key: item for key, item in vars(member).items() if not _is_set_by_enum(key)}
        for name, member in members.items()
    }
    arguments = type(cls), cls.__name__, cls.__bases__, body, keywords
    state = of_the_class, of_the_members
    return _recipe(rebuilding.make_bare_class, arguments, rebuilding.fill_enum, state)


def _belongs_to_enum(name: str) -> bool:
    return name == "_abc_impl" or re.fullmatch(r"_[^_].*[^_]_", name) is not None


def _is_set_by_enum(name: str) -> bool:
    return name == "__objclass__" or _belongs_to_enum(name)


def _has_a_hook_for_the_script_alone(base: type) -> bool:
    """What such a hook has done is copied with the script's objects, and must not happen twice.

    One that calls on a module has to run, because the child has its own copy of that module.
    """
    hook = getattr(vars(base).get("__init_subclass__"), "__func__", None)
    if not isinstance(hook, FunctionType) or hook.__globals__ is not script_names():
        return False
    return not any(_is_imported(hook.__globals__.get(n)) for n in global_names(hook.__code__))


def _is_imported(value: object) -> bool:
    if isinstance(value, type | FunctionType):
        return value.__module__.partition(".")[0] not in {"__main__", *sys.stdlib_module_names}
    is_a_module = isinstance(value, ModuleType)
    return is_a_module and vars(value)["__name__"].partition(".")[0] not in sys.stdlib_module_names


# Other objects


def _place_of_a_sentinel(value: object) -> tuple[ModuleType, str] | None:
    """An object with no state, which a module holds, is only good for its identity."""
    kind: Any = type(value)
    if kind is object:
        modules = list(sys.modules.values())
    elif kind.__reduce_ex__ is object.__reduce_ex__ and _is_blank(value):
        modules = [sys.modules[kind.__module__]] if kind.__module__ in sys.modules else []
    else:
        return None
    for module in modules:
        if type(module) is ModuleType and vars(module) is not script_names():
            for name, other in list(vars(module).items()):
                if other is value:
                    return module, name
    return None


def _is_blank(value: object) -> bool:
    kind: Any = type(value)
    is_plain = kind.__new__ is object.__new__ and kind.__reduce__ is object.__reduce__
    return is_plain and kind.__getstate__ is object.__getstate__ and value.__getstate__() is None


def _pickles_as_its_name(value: Any) -> bool:
    kind: Any = type(value)
    if kind is _TypeAliasType or kind in (typing.ParamSpec, typing.TypeVarTuple):
        # The parameters of `def f[*Ts]` say that they are from `typing`, which does not have them.
        return getattr(sys.modules.get(value.__module__), value.__name__, None) is not value or (
            value.__module__ == "__main__"
        )
    if kind is typing.TypeVar or kind.__reduce__ is object.__reduce__:
        return False
    if kind in (_CachedFunction, typing.NewType):
        return bool(value.__module__ == "__main__")
    return kind.__module__ == "__main__" and isinstance(value.__reduce_ex__(5), str)


def _reduce_named_object(value: Any) -> Any:
    kind = type(value)
    if kind is _CachedFunction:
        return rebuilding.make_cached, (value.__wrapped__, value.cache_parameters())
    if kind is _TypeAliasType:
        keywords = {"type_params": value.__type_params__}
        return rebuilding.make_in_the_script, (kind, (value.__name__, value.__value__), keywords)
    if kind in (typing.ParamSpec, typing.TypeVarTuple):
        return rebuilding.make_in_the_script, (kind, (value.__name__,), {})
    return copyreg.__newobj__, (kind,), object.__getstate__(value)  # type: ignore[attr-defined]
