"""What the script's globals meant when an executor's jobs were submitted.

The program goes on while its jobs wait, and may bind a global anew for some other purpose. So the
children follow the script only up to the latest submission. If that has changed a global which
earlier jobs use, those jobs may see either value, and the program is warned.
"""

from __future__ import annotations

import sys
import traceback
import warnings
from collections.abc import Callable
from functools import partial
from itertools import takewhile
from types import FunctionType, MethodType
from typing import Any, NamedTuple

from .._boss.core.crew import GivenDefinitions
from .._protocol.definitions import globals_used_by
from .._protocol.exceptions import PACKAGE_FOLDER
from .._system import system


class Change(NamedTuple):
    """Freeing a value can run any code, so this is kept until the caller holds no lock."""

    former_script: dict[str, Any]
    rebound: list[str]  # Earlier jobs use these globals.


class Bindings:
    """The dispatcher's lock guards it."""

    def __init__(self, definitions: GivenDefinitions) -> None:
        self._definitions = definitions
        self._script: dict[str, Any] = {}
        self._used: set[str] = set()
        self._examined: set[object] = set()
        self._last_fn: object = None

    def note_submission(self, fn: Callable[..., Any]) -> Change:
        former = self._script
        script = self._script = vars(system.process.script()).copy()
        self._definitions.pin(script)
        rebound = [n for n in self._used if _differ(former.get(n), script.get(n))]
        if rebound:
            self._examined.clear()
        if rebound or fn is not self._last_fn:
            self._examine(fn)
        return Change(former, rebound)

    def note_idle(self) -> Change:
        former = self._script
        self._script = {}
        self._definitions.pin(self._script)
        self._used.clear()
        self._examined.clear()
        self._last_fn = None
        return Change(former, [])

    def have_been_fetched(self, names: list[str]) -> bool:
        return all(map(self._definitions.has_given_out, names))

    def _examine(self, fn: Callable[..., Any]) -> None:
        definition = _definition_of(fn)
        self._last_fn = definition
        # A loop makes a new lambda each time, with the same code.
        key = getattr(definition, "__code__", definition)
        if key not in self._examined and definition.__module__ == "__main__":
            self._examined.add(key)
            self._used |= globals_used_by(definition)
            if self._script.get(definition.__name__) is definition:
                self._used.add(definition.__name__)


def warn_of_rebinding(names: list[str]) -> None:
    warnings.warn(
        f"the script has bound {', '.join(sorted(names))} anew while earlier jobs that use it are "
        "still waiting, and they may see the new value. Pass it as an argument, or wait for them.",
        RuntimeWarning,
        stacklevel=_depth_of_the_program(),
    )


def _depth_of_the_program() -> int:
    """It is the `stacklevel` at which this function's caller has been called from outside."""
    frames = traceback.walk_stack(sys._getframe(1))
    inside = takewhile(lambda step: step[0].f_code.co_filename.startswith(PACKAGE_FOLDER), frames)
    return len(list(inside)) + 1


def _definition_of(fn: Any) -> FunctionType | type:
    while isinstance(fn, partial):
        fn = fn.func
    if isinstance(fn, MethodType):
        fn = fn.__self__
    return fn if isinstance(fn, FunctionType | type) else type(fn)


def _differ(old: object, new: object) -> bool:
    is_plain = type(old) is type(new) and type(old) in (int, float, str)
    return old is not new and not (is_plain and old == new)
