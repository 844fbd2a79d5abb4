"""A job as it travels: a function's name, its code if the name is not enough, and an item."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Callable
from typing import Any, TypeAlias, cast

from .._errors import SerializationError
from .._job import Job, JobOptions, function_name, rebuild_job
from .._system import PerProcess
from .definitions import check_not_redefined
from .payload import (
    OUT_OF_BAND_BYTES,
    Bulk,
    Payload,
    Value,
    captured,
    dump,
    dump_value,
    is_importable,
    load,
    load_value,
)

# One job's arguments: a lone one as a `Value`, or else the pickle of an `(args, kwargs)`. A lone
# argument that is a tuple takes the second form too, so that the two cannot be confused.
Item: TypeAlias = Value

# id(fn) -> its module's namespace, its key there, and its name. Checked at each use, because a
# notebook redefines functions.
_importable: dict[int, tuple[dict[str, Any], str, str]] = {}
# The functions whose last arguments made a long pickle. Such arguments are pickled one by one, so
# that a large one which many jobs have in common is recognised beside small ones that differ.
_with_long_pickles = PerProcess(set[str])
_MOST_APART = 32


class Wording:
    worker: str = "this rank"
    remedy: str = "Define it on every rank, before the call to aiompq.run() or aiompq.start()."


# A worker process has its own words for a function that it cannot find.
missing_functions = PerProcess(Wording)


def dump_function(fn: Any) -> tuple[str, Payload | None]:
    known = _importable.get(id(fn))
    if known is not None and known[0].get(known[1]) is fn:
        return known[2], None
    name = function_name(fn)
    if is_importable(fn) and "." not in fn.__qualname__:
        check_not_redefined(fn)
        _importable[id(fn)] = vars(sys.modules[fn.__module__]), fn.__qualname__, name
        return name, None
    code = dump(fn, "the function", name)
    return name, captured(code)


def load_function(name: str, code: Payload | None) -> Callable[..., Any]:
    if code is not None:
        return cast(Callable[..., Any], load(code, "the function", name))
    module, _, attribute = name.rpartition(".")
    try:
        fn = getattr(sys.modules.get(module or "__main__"), attribute, None) or getattr(
            importlib.import_module(module or "__main__"), attribute
        )
    except SerializationError:
        raise
    except Exception as error:
        wording = missing_functions.get()
        raise SerializationError(
            f"{wording.worker} cannot find the function {name}: {type(error).__name__}: {error}. "
            f"{wording.remedy}"
        ) from error
    return cast(Callable[..., Any], fn)


def dump_arguments(name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Item:
    if len(args) == 1 and not kwargs and type(args[0]) is not tuple:
        return dump_value(args[0], "the arguments of", name)
    with_long_pickles = _with_long_pickles.get()
    members = (*args, *kwargs.values()) if name in with_long_pickles else ()
    item = dump((args, kwargs), "the arguments of", name, members)
    if type(item) is bytes:
        return item
    assert isinstance(item, Bulk)
    long = sum(map(len, item.parts[: item.pickles])) >= OUT_OF_BAND_BYTES
    apart = long and 1 < len(args) + len(kwargs) <= _MOST_APART
    if apart == bool(members):
        return item
    (with_long_pickles.add if apart else with_long_pickles.discard)(name)
    return dump((args, kwargs), "the arguments of", name, (*args, *kwargs.values()) * apart)


def load_arguments(name: str, item: Item) -> tuple[tuple[Any, ...], dict[str, Any]]:
    value = load_value(item, "the arguments of", name)
    return value if type(value) is tuple else ((value,), {})


def call(fn: Callable[..., Any], name: str, item: Item) -> Value:
    """Run a job. Its result is encoded at once, because the next job may change it."""
    value: Any = item
    if type(item) is bytes or type(item) is Bulk:
        value = load(item, "the arguments of", name)
    result = fn(*value[0], **value[1]) if type(value) is tuple else fn(value)
    return dump_value(result, "the result of", name)


def load_job(name: str, code: Payload | None, item: Item, options: JobOptions) -> Job[Any]:
    """The job again, for a report of its failure. What cannot be rebuilt is left out."""

    def missing(*args: Any, **kwargs: Any) -> None:
        raise SerializationError(f"the job {name} could not be rebuilt on the boss")

    missing.__qualname__ = name
    missing.__module__ = "__main__"
    try:
        return rebuild_job(load_function(name, code), *load_arguments(name, item), options)
    except SerializationError:
        return rebuild_job(missing, (), {}, options)
