"""A lane's floor, which drops waiting jobs, and its ceiling."""

from __future__ import annotations

from .place import HELD
from .scheduler import Scheduler
from .work import Lane


def raise_floor(scheduler: Scheduler, lane: Lane, floor: float) -> None:
    """Apart from the first time, this costs as much as the jobs that it drops."""
    lane.floor = floor
    for chunk in lane.pop_those_at_the_floor():
        if chunk.place is not HELD:
            scheduler.drop(chunk)


def ceiling(scheduler: Scheduler, lane: Lane) -> float | None:
    """The highest priority among the lane's unfinished jobs."""
    chunks = [lane.backlog.head(), scheduler.gathering, *scheduler.moving]
    chunks += (backlog.head() for backlog in scheduler.eligibility.of_home(lane.backlog))
    chunks += (backlog.head() for backlog in scheduler.deferred.values())
    for worker in scheduler.workers.values():
        chunks += worker.held
    own = (chunk for chunk in chunks if chunk and chunk.lane is lane and not chunk.withdrawn)
    return max((chunk.options.priority for chunk in own), default=None)
