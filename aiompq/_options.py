"""The options of a boss, from arguments and from the environment."""

from __future__ import annotations

import difflib
import operator
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypedDict

from ._system import system


class OptionArguments(TypedDict, total=False):
    local_workers: int
    trace: str | os.PathLike[str] | None
    progress: bool
    grace: float
    batching: bool
    max_queued: int
    forward_logs: bool
    processes: bool


@dataclass(frozen=True, slots=True)
class Options:
    local_workers: int = 1
    trace: str | None = None
    progress: bool = False
    grace: float = 5.0
    batching: bool = True
    max_queued: int = 10_000_000
    forward_logs: bool = True
    processes: bool = False


_POOL_HABITS = {
    "max_workers": "`mpiexec -n N` starts N - 1 workers; with no launcher, set processes=True. ",
    "initializer": "Have jobs fill current_worker().state on first use. ",
}


def read_options(arguments: Mapping[str, Any], nested: bool = False) -> Options:
    """An argument wins over `AIOMPQ_<NAME>`, which wins over the default.

    The trace and the progress line of the environment belong to the top boss alone.
    """
    arguments = {"trace": None, "progress": False, **arguments} if nested else arguments
    for name in arguments:
        if name not in _PARSERS:
            guess = difflib.get_close_matches(name, _PARSERS, n=1)
            hint = f"Did you mean {guess[0]!r}? " if guess else ""
            hint = _POOL_HABITS.get(name, hint)
            raise TypeError(f"unknown option {name!r}. {hint}The options: {', '.join(_PARSERS)}.")
    values = {}
    for name, (parse, expected) in _PARSERS.items():
        variable = f"AIOMPQ_{name.upper()}"
        if name in arguments:
            origin = name
            value = arguments[name]
        elif text := system.process.environment().get(variable, "").strip():
            origin = variable
            value = text
        else:
            continue
        try:
            values[name] = parse(value)
        except (KeyError, TypeError, ValueError):
            raise ValueError(f"{origin} must be {expected}, not {value!r}") from None
    if values.get("processes"):
        values.setdefault("local_workers", system.machine.count_usable_cores())
    return Options(**values)


def _count(value: Any) -> int:
    count = int(value) if isinstance(value, str) else operator.index(value)
    if count < 1:
        raise ValueError
    return count


def _duration(value: Any) -> float:
    if not 0 < float(value) < float("inf"):
        raise ValueError
    return float(value)


def _flag(value: Any) -> bool:
    words = dict.fromkeys(["1", "true", "yes", "on"], True)
    words |= dict.fromkeys(["0", "false", "no", "off"], False)
    return words[str(value).lower()]


def _path(value: Any) -> str | None:
    return None if value is None else os.fsdecode(value)


_PARSERS: dict[str, tuple[Callable[[Any], Any], str]] = {
    "local_workers": (_count, "a whole number, 1 or more"),
    "trace": (_path, "a path"),
    "progress": (_flag, "true or false"),
    "grace": (_duration, "a positive number of seconds"),
    "batching": (_flag, "true or false"),
    "max_queued": (_count, "a whole number, 1 or more"),
    "forward_logs": (_flag, "true or false"),
    "processes": (_flag, "true or false"),
}
