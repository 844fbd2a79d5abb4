"""The options of a boss, from arguments and from the environment."""

from __future__ import annotations

import operator
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypedDict

from ._system import system


class OptionArguments(TypedDict, total=False):
    local_workers: int
    trace: str | os.PathLike[str] | None
    status: str | os.PathLike[str] | None
    progress: bool
    grace: float
    batching: bool
    max_queued: int
    forward_logs: bool
    processes: bool
    start_method: str | None
    max_tasks_per_child: int | None


class BossArguments(OptionArguments, total=False):
    initializer: Callable[..., object] | None
    initargs: Iterable[Any]


@dataclass(frozen=True, slots=True)
class Options:
    local_workers: int = 1
    trace: str | None = None
    status: str | None = None
    progress: bool = False
    grace: float = 5.0
    batching: bool = True
    max_queued: int = 10_000_000
    forward_logs: bool = True
    processes: bool = False
    start_method: str | None = None
    max_tasks_per_child: int | None = None
    ctrl_c_fails_jobs: bool = False  # No program sets this. An executor does, with no launcher.


_POOL_HABITS = {
    "max_workers": "`mpiexec -n N` starts N - 1 workers; with no launcher, set processes=True. ",
    "mp_context": "Set start_method instead. ",
    "maxtasksperchild": "Set max_tasks_per_child instead. ",
}
# These are objects of the program's, which no variable of the environment can give.
_OF_THE_INITIALIZER = "initializer", "initargs"
_NEED_PROCESSES = "start_method", "max_tasks_per_child"
_WHY_NOT_FORK = (
    "worker processes cannot be forked: a copy of a process that has threads or has started MPI "
    'may hang or corrupt its parent. Leave the start method out, or use "spawn".'
)


def read_options(arguments: Mapping[str, Any], nested: bool = False) -> Options:
    """An argument wins over `AIOMPQ_<NAME>`, which wins over the default.

    The environment's trace, status file and progress line belong to the top boss alone.
    """
    if nested:
        arguments = {"trace": None, "status": None, "progress": False, **arguments}
    for name in arguments:
        if name not in OPTION_NAMES:
            import difflib  # A worker process imports this module, and never gets here.

            guess = difflib.get_close_matches(name, OPTION_NAMES, n=1)
            hint = f"Did you mean {guess[0]!r}? " if guess else ""
            hint = _POOL_HABITS.get(name, hint)
            known = ", ".join(OPTION_NAMES)
            raise TypeError(f"unknown option {name!r}. {hint}The options: {known}.")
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
    if values.get("start_method") == "fork":
        raise ValueError(_WHY_NOT_FORK)
    if implying := [name for name in _NEED_PROCESSES if values.get(name) is not None]:
        # The environment's wishes give way to the program's.
        if not values.get("processes", True) and "processes" in arguments:
            if explicit := [name for name in implying if name in arguments]:
                raise ValueError(f"{explicit[0]} needs worker processes, but processes is false")
            values |= dict.fromkeys(implying)
        else:
            values["processes"] = True
    if values.get("processes"):
        values.setdefault("local_workers", system.machine.count_usable_cores())
    return Options(**values)


def _count(value: Any) -> int:
    count = int(value) if isinstance(value, str) else operator.index(value)
    if count < 1:
        raise ValueError
    return count


def _count_or_none(value: Any) -> int | None:
    return None if value is None else _count(value)


def _start_method(value: Any) -> str | None:
    if value not in (None, "spawn", "forkserver", "fork"):
        raise ValueError
    return None if value is None else str(value)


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
    "status": (_path, "a path"),
    "progress": (_flag, "true or false"),
    "grace": (_duration, "a positive number of seconds"),
    "batching": (_flag, "true or false"),
    "max_queued": (_count, "a whole number, 1 or more"),
    "forward_logs": (_flag, "true or false"),
    "processes": (_flag, "true or false"),
    "start_method": (_start_method, '"spawn" or "forkserver"'),
    "max_tasks_per_child": (_count_or_none, "a whole number, 1 or more"),
}
OPTION_NAMES = *_PARSERS, *_OF_THE_INITIALIZER
