"""Tells the core that a coroutine is part of a task's handler, on which a worker may be waiting."""

from __future__ import annotations

from contextvars import ContextVar
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ..._scheduler.work import Backlog

if TYPE_CHECKING:
    from .group import JobGroup


@dataclass(slots=True, eq=False, kw_only=True)
class Handling:
    """One call of a handler. Most open no group, so its containers are made only when needed."""

    _groups: dict[JobGroup, None] | None = None
    _backlog: Backlog | None = None

    @property
    def groups(self) -> list[JobGroup]:
        """Those that the handler has opened, and that have not ended."""
        return [group for group in self._groups or () if not group.ended]

    def backlog_for_calls(self) -> Backlog:
        """Among the program's other calls, they could be behind jobs that wait for this handler."""
        self._backlog = self._backlog or Backlog()
        return self._backlog

    def note_opened(self, group: JobGroup) -> None:
        self._groups = self._groups or {}
        self._groups[group] = None

    def note_closed(self, group: JobGroup) -> None:
        assert self._groups is not None
        del self._groups[group]


current_handling: ContextVar[Handling | None] = ContextVar("aiompq_handling", default=None)
