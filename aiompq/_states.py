"""Tables of transitions, which the library's state machines are checked against.

Each machine has one owner, which alone changes its state, and does so through `Transitions.move`.
docs/design.md has diagrams of the main ones, and a test holds those to their tables.
"""

from __future__ import annotations

from collections.abc import Mapping
from enum import StrEnum
from typing import Generic, TypeVar

S = TypeVar("S", bound=StrEnum)


class IllegalTransition(RuntimeError):
    """It is a fault in the library, never in a program."""


class Transitions(Generic[S]):
    def __init__(self, subject: str, table: Mapping[S, Mapping[S, str]]) -> None:
        """For each state, `table` has the states that may follow, and what leads to each."""
        self.subject = subject
        self.table = table

    def allows(self, old: S, new: S) -> bool:
        return new in self.table[old]

    def move(self, old: S, new: S) -> S:
        """Returns the new state, for its owner to store."""
        if new not in self.table[old]:
            raise IllegalTransition(f"{self.subject} cannot go from {old} to {new}")
        return new
