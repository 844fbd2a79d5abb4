"""Takes one value apart into what can change a result: a label, and the values inside it."""

from __future__ import annotations

import random
import sys
from collections import OrderedDict
from collections.abc import Iterable
from enum import IntEnum
from functools import partial
from hashlib import sha256
from pathlib import PurePath
from types import FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import cloudpickle

from .._job import module_of
from .functions import carried_values, defaults_at_first_sight, is_named
from .known_digest import DIGEST_BYTES, KnowsItsDigest


class Order(IntEnum):
    NONE = 0  # A set has none.
    INCIDENTAL = 1  # `==` ignores a dict's order, but a loop over it does not.
    FIXED = 2


class Anatomy(NamedTuple):
    label: bytes
    members: Iterable[Any] = ()
    order: Order = Order.FIXED
    order_digest: bytes = b""  # It stands for the order of dicts that are not among the members.


def dissect(value: Any, exact: bool) -> Anatomy:
    cls = type(value)
    if cls is tuple or cls is list:
        return Anatomy(cls.__name__.encode(), value)
    if cls is dict:
        return Anatomy(b"dict", value.items(), Order.INCIDENTAL)
    if cls is set or cls is frozenset:
        return Anatomy(cls.__name__.encode(), value, Order.NONE)
    if cls is Anatomy:
        return Anatomy(*value)
    if cls is FunctionType:
        return _function(value, exact)
    if isinstance(value, type):
        return _class(value)
    if isinstance(value, KnowsItsDigest):
        mark = value._digest()
        return Anatomy(b"shared" + mark[:DIGEST_BYTES], order_digest=mark[DIGEST_BYTES:])
    if isinstance(value, ModuleType):
        return Anatomy(b"module", [value.__name__])
    if isinstance(value, PurePath) and cls.__module__.startswith("pathlib"):
        # It pickles differently in each Python.
        return Anatomy(b"path", [cls.__name__, str(value)])
    if _is_global_generator(value):
        return Anatomy(b"global generator")
    if cls.__module__ == "numpy" and (anatomy := _from_numpy(value)):
        return anatomy
    return _from_pickle_recipe(value)


def _name(named: Any) -> bytes:
    """Python and numpy move things between their private modules from version to version."""
    path = (module_of(named) or "").split(".")
    if path[0] == "numpy" or path[0] in sys.stdlib_module_names:
        path = [part for part in path if part != "core" and not part.startswith("_")]
    return ".".join([*path, named.__qualname__]).encode()


def _by_name(values: dict[str, Any]) -> Anatomy:
    return Anatomy(b"names", values.items(), Order.NONE)


def _function(fn: FunctionType, exact: bool) -> Anatomy:
    if not is_named(fn):
        return Anatomy(b"function " + _name(fn), [_by_name(carried_values(fn))])
    own = exact and fn.__module__.partition(".")[0] not in {"numpy", *sys.stdlib_module_names}
    return Anatomy(b"function " + _name(fn), [_by_name(defaults_at_first_sight(fn) if own else {})])


def _class(cls: type) -> Anatomy:
    if is_named(cls) or cls.__module__ == "builtins":
        return Anatomy(b"class " + _name(cls))
    # A class that is defined inside a function travels whole, with what its methods carry.
    attributes: dict[str, Any] = {}
    for name, member in vars(cls).items():
        member = member.fget if isinstance(member, property) else member
        member = member.__func__ if isinstance(member, (staticmethod, classmethod)) else member
        if type(member) is FunctionType:
            if member.__qualname__.startswith(cls.__qualname__) and not _is_generated(member):
                attributes[name] = member
        elif _is_a_value(member) and not (name.endswith("_") or name == "_abc_impl"):
            attributes[name] = member
    return Anatomy(b"class " + _name(cls), [cls.__bases__, _by_name(attributes)])


def _is_a_value(member: object) -> bool:
    """Partials and bound methods are, although Python 3.13 gives them a `__get__`."""
    return isinstance(member, partial | MethodType) or not hasattr(type(member), "__get__")


def _is_generated(method: FunctionType) -> bool:
    """As by `dataclass`, whose methods differ between versions of Python."""
    return method.__code__.co_qualname != method.__qualname__


def _is_global_generator(value: object) -> bool:
    """scipy's distributions refer to numpy's. Its state is new in every process."""
    legacy = getattr(sys.modules.get("numpy.random.mtrand"), "_rand", None)
    return value is legacy or value is getattr(random, "_inst", None)


def _from_numpy(value: Any) -> Anatomy | None:
    np = sys.modules["numpy"]
    if not (type(value) is np.ndarray or isinstance(value, np.generic)):
        return None
    array = np.asarray(value)
    dtype = array.dtype
    label = f"{type(value) is np.ndarray} {dtype.str} {array.shape}".encode()
    if dtype.names:
        # It goes field by field, because the bytes between the fields are padding.
        return Anatomy(label, [(name, array[name]) for name in dtype.names])
    if dtype.kind not in "biufcmMSUV" or dtype.hasobject:
        return Anatomy(label, [array.tolist()])
    data = np.ascontiguousarray(array).reshape(-1)
    if dtype.char in "gG" and np.finfo(dtype).nmant == 63:
        # An x86 long double has ten bytes, and whatever happened to be in memory after them.
        width = np.dtype("g").itemsize
        data = data.astype(dtype.char).view("u1").reshape(-1, width)[:, :10].copy()
    return Anatomy(label + sha256(data.view("u1") if data.nbytes else b"").digest())


def _from_pickle_recipe(value: Any) -> Anatomy:
    reduce = cloudpickle.Pickler.dispatch_table.get(type(value))
    recipe = reduce(value) if reduce else value.__reduce_ex__(4)
    if isinstance(recipe, str):
        return Anatomy(b"global", [module_of(value), recipe])
    make, args, state, items, pairs = (*recipe, None, None, None)[:5]
    if isinstance(value, (set, frozenset)) and args == (list(value),):
        args = set(value)
    if type(state) is dict:
        state = _by_name(state)
    order = Order.FIXED if isinstance(value, OrderedDict) else Order.INCIDENTAL
    members = [make, args, state, list(items or ())]
    return Anatomy(
        b"object", [*members, Anatomy(b"pairs", list(pairs), order)] if pairs else members
    )
