"""What a journal recognises a job by: its function's name and traits, and its arguments."""

from __future__ import annotations

from collections.abc import Collection
from copy import copy
from functools import partial
from types import FunctionType, MethodType
from typing import Any

from ..._job import Job, function_name, rebuild_job, take_apart
from ..._protocol.digest import combine, fingerprint
from ..._protocol.functions import carried_values, defaults_at_first_sight, is_named

# A function's body may be edited, and may then use further values of these kinds.
EDITABLE = "default ", "variable ", "global "


class FunctionIdentity:
    """`traits` has a fingerprint of each thing about it, but its body, that can change a result."""

    def __init__(self, fn: Any) -> None:
        self.name = function_name(fn)
        self.traits = {name: fingerprint(value) for name, value in sorted(_traits(fn).items())}
        self._mark = self._mark_with(self.traits)

    def mark(self, job: Job[Any], only: Collection[str] | None = None) -> bytes:
        """With `only`, the mark from a time when the function had just those traits."""
        own = self._mark if only is None else self._mark_with(sorted(only))
        if job._kwargs:
            return combine(own, fingerprint(job._args), fingerprint(job._kwargs))
        return combine(own, fingerprint(job._args))

    def as_definition(self, place: int) -> FunctionIdentity:
        """The function of the same name in another branch of the same scope."""
        twin = copy(self)
        traits = {name: mark for name, mark in self.traits.items() if name != "definition"}
        twin.traits = traits | ({"definition": fingerprint(place)} if place else {})
        twin._mark = twin._mark_with(sorted(twin.traits))
        return twin

    def _mark_with(self, names: Collection[str]) -> bytes:
        return combine(fingerprint((self.name, *names)), *(self.traits[name] for name in names))


def mark_of_key(job: Job[Any]) -> bytes:
    return fingerprint((function_name(job._fn), job._options.key))


def job_for_a_row(template: Job[Any], row: tuple[Any, ...]) -> Job[Any]:
    """The template's key stands only for its own arguments, or all of a map's jobs were equal."""
    fn, args, kwargs, options = take_apart(template)
    if options.key is not None:
        options = options._replace(key=f"{options.key} {fingerprint(row).hex()}")
    return rebuild_job(fn, args + row, kwargs, options)


def _traits(fn: Any) -> dict[str, Any]:
    if type(fn) is partial:
        bound = [*enumerate(fn.args, 1), *fn.keywords.items()]
        return _traits(fn.func) | {f"bound argument {n}": value for n, value in bound}
    if type(fn) is MethodType:
        return _traits(fn.__func__) | {"object": fn.__self__}
    if type(fn) is FunctionType:
        return defaults_at_first_sight(fn) if is_named(fn) else carried_values(fn)
    # A callable object, a class, or a function behind a decorator such as `lru_cache`
    method = "__init__" if isinstance(fn, type) else "__wrapped__"
    body = getattr(fn, method, type(fn).__call__)
    defaults = defaults_at_first_sight(body) if type(body) is FunctionType else {}
    return defaults | {"object": fn}
