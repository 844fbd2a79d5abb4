"""The points at which a feature joins the poller."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

# By the type of a message: what to call with its sender's rank and the message.
Handlers: TypeAlias = Mapping[type, Callable[[int, Any], None]]


class Feature:
    def handlers(self) -> Handlers:
        return {}

    def handlers_while_stopping(self) -> Handlers:
        """Once the workers have been told to stop, all other messages are dropped."""
        return {}

    def instructions(self) -> Mapping[type, Callable[[Any], None]]:
        """By the type of an instruction from the scheduler: what carries it out."""
        return {}

    def before_planning(self) -> None:
        """Called after each whole frame, and before any job is sent."""

    def tick(self, now: float) -> None:
        """Called about every 50 ms."""

    def worker_died(self, rank: int) -> None:
        pass

    def worker_lost(self, rank: int) -> None:
        """It has died or has been written off, and the scheduler has forgotten it."""

    def worker_replaced(self, rank: int) -> None:
        """A new thread or process takes its place, and knows nothing of the old one's jobs."""

    def close(self) -> None:
        pass
