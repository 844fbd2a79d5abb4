"""Variables of which each process, or each thread, has its own."""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, TypeVar

from .parts import system

T = TypeVar("T")


class PerProcess(Generic[T]):
    """A module's variable would be shared by all the processes of a simulation."""

    def __init__(self, make: Callable[[], T]) -> None:
        self._make = make

    def get(self) -> T:
        try:
            value: T = system.process.variables[self]
        except KeyError:
            # Of two threads that get here at once, both receive the first one's value.
            value = system.process.variables.setdefault(self, self._make())
        return value


class PerThread(Generic[T]):
    def __init__(self, make: Callable[[], T]) -> None:
        self._make = make

    def get(self) -> T:
        try:
            value: T = system.threads.own.variables[self]
        except KeyError:
            value = system.threads.own.variables[self] = self._make()
        return value
