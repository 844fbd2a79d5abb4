"""What a group hands its results to. `_boss/jobs/` has the kinds."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from ..._protocol.payload import Value
from ..._scheduler.work import Chunk, Lane

if TYPE_CHECKING:
    from .group import JobGroup


class Collector:
    """Decides what becomes of a group's results."""

    full = False  # No further job should start until the program has taken some results.
    unread = 0  # The program has yet to take so many results, or to come back from them.
    keeps_failures = False
    # No coroutine waits for the group, which closes as soon as it is quiet or has failed.
    unattended = False
    limits_input = False  # Its `room` may grow whenever a job ends.
    is_sized_by_the_program = False  # Its `room` is a promise, and no guess of the library's.
    is_in_input_order = False  # The program cannot see in which order the jobs have finished.

    def deliver(self, index: int, results: list[Any], encoded: list[Value]) -> None:
        """These are the results of the jobs from this index on."""
        raise NotImplementedError

    def absorb(self, chunk: Chunk, error: Exception, rank: int) -> bool:
        """Returns whether the group may go on, although this one job has failed."""
        return False

    def absorb_input_error(self, index: int, error: Exception) -> bool:
        """As `absorb`, for an error that reading the input of this index has raised."""
        return False

    def room(self, lane: Lane, inputs_read: int) -> float:
        """How many more inputs may be read now."""
        return math.inf

    def separate(self, index: int) -> Collector | None:
        """This job is about to submit or tell. If it needs its own group, return a collector."""
        return None

    def moved_to(self, group: JobGroup) -> None:
        """Tells a collector of its group, if it needs to know that."""

    def ended(self, error: BaseException | None) -> None:
        """It is called once, if the collector is `unattended`."""
