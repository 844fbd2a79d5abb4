"""The points at which a feature joins the poller."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

# For each type of message, this has what to call with its sender's rank and the message.
Handlers: TypeAlias = Mapping[type, Callable[[int, Any], None]]
# For each type of instruction from the scheduler, this has what carries it out.
Instructions: TypeAlias = Mapping[type, Callable[[Any], None]]


class Feature:
    def handlers(self) -> Handlers:
        return {}

    def handlers_while_stopping(self) -> Handlers:
        """Once the workers have been told to stop, all other messages are dropped."""
        return {}

    def handlers_for_the_written_off(self) -> Handlers:
        """Such a worker may still be alive. All its other messages are dropped."""
        return {}

    def instructions(self) -> Instructions:
        return {}

    def before_planning(self) -> None:
        """Called after each whole frame, and before any job is sent."""

    def tick(self, now: float) -> None:
        """Called about every 50 ms."""

    def tick_while_stopping(self, now: float) -> None:
        """Called in place of `tick` once the workers have been told to stop."""

    def worker_died(self, rank: int) -> None:
        """The transport has reported its death, and the scheduler has not heard of that."""

    def worker_lost(self, rank: int) -> None:
        """It has died or has been written off, and the scheduler has forgotten it."""

    def worker_replaced(self, rank: int) -> None:
        """A new thread or process takes its place, and knows nothing of the old one's jobs."""

    def close(self) -> None:
        """The program's block has ended."""
