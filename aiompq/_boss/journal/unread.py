"""Knows which event of the journal the program sees when it takes its next result."""

from __future__ import annotations

from collections import deque
from typing import Protocol

from ..._scheduler.work import FIRST_SUBMITTED_INDEX
from ..jobs.ordering import Ordering


class Unread(Protocol):
    def add(self, index: int, result: object, event: int) -> bool:
        """The job of this index has finished. Returns whether the program can take that now."""

    def take(self) -> int: ...


class UnreadResults:
    """A queue shows every result that is not None, as it comes."""

    def __init__(self) -> None:
        self._events: deque[int] = deque()

    def add(self, index: int, result: object, event: int) -> bool:
        if result is not None:
            self._events.append(event)
        return result is not None

    def take(self) -> int:
        return self._events.popleft()


class UnreadValues:
    """An `imap` shows the value of each input, perhaps only after those of earlier inputs."""

    def __init__(self, is_ordered: bool) -> None:
        self._events = Ordering(is_ordered)

    def add(self, index: int, result: object, event: int) -> bool:
        if index >= FIRST_SUBMITTED_INDEX:
            return False
        due_before = len(self._events.due)
        self._events.put(index, [event])
        return len(self._events.due) > due_before

    def take(self) -> int:
        event: int = self._events.take()
        return event
