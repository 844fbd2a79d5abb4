"""The script's globals as the parent has given them out."""

from __future__ import annotations

from typing import Any

from ..._system import system
from .borrowed import Answer, Refusal
from .pickling import PickledGlobals, pickle_globals
from .rebuilding import script_names

_UNBOUND = object()


class Definitions:
    """Each is pickled once, so that all the children get the same. Any thread may call."""

    def __init__(self) -> None:
        self._lock = system.threads.lock()
        self._alone: dict[str, PickledGlobals] = {}
        self._answers: dict[str, Answer] = {}
        self._served: dict[str, object] = {}
        self._pinned: dict[str, Any] = {}
        # A child knows a class by its `id`, so none may be freed for another to take its place.
        self._classes: set[type] = set()

    @property
    def are_in_use(self) -> bool:
        return bool(self._served)

    def has(self, name: str) -> bool:
        return name in script_names()

    def has_given_out(self, name: str) -> bool:
        return name in self._served

    def pin(self, values: dict[str, Any]) -> None:
        self._pinned = values

    def expire(self) -> None:
        """Take every name for redefined, so that changes inside a global are sent too."""
        self._served = dict.fromkeys(self._served, _UNBOUND)

    def take_redefined(self) -> list[str]:
        """The names that children have been given, and that the script has since bound anew."""
        script = self._pinned or script_names()
        names = [n for n, old in list(self._served.items()) if script.get(n, old) is not old]
        if names:
            with self._lock:
                self._alone.clear()
                self._answers.clear()
                self._served.update((name, script.get(name, _UNBOUND)) for name in names)
        return names

    def look_up(self, name: str) -> Answer | Refusal | None:
        """Returns None if the script has no such name."""
        with self._lock:
            if name not in self._answers:
                script = script_names() | self._pinned
                value = script.get(name, _UNBOUND)
                self._served.setdefault(name, value)
                if value is _UNBOUND:
                    return None
                try:
                    self._pickle_with_its_cycle(name, script)
                except Exception as error:
                    return Refusal(f"{type(error).__name__}: {error}")
            return self._answers[name]

    def _pickle_with_its_cycle(self, name: str, script: dict[str, Any]) -> None:
        """Globals that refer to each other cannot wait for each other, so they travel together."""
        reached = self._reached_from(name, script)
        cycle = {other for other in reached if name in self._reached_from(other, script)}
        pickled = pickle_globals(sorted(cycle), script) if len(cycle) > 1 else self._alone[name]
        self._classes |= pickled.classes
        answer = Answer(pickled.data, sorted(pickled.used), sorted(pickled.mentioned))
        self._answers.update(dict.fromkeys(cycle, answer))

    def _reached_from(self, name: str, script: dict[str, Any]) -> set[str]:
        reached = {name}
        unvisited = [name]
        while unvisited:
            other = unvisited.pop()
            if other not in self._alone:
                self._served.setdefault(other, script[other])
                self._alone[other] = pickle_globals([other], script)
            unvisited += self._alone[other].referred_to - reached
            reached |= self._alone[other].referred_to
        return reached
