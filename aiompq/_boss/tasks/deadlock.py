"""Finds handlers that wait for jobs which only workers waiting for handlers could run."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from ..._errors import AiompqError
from ..._job import ranks_named_by
from ..._scheduler.place import HELD
from ..core.engine import Engine
from ..core.feature import Feature
from ..core.group import JobGroup
from .handlers import Tasks
from .mailbox import Delivery, Milestone
from .relief import MOST_BYTES_OF_ONE_JOB
from .waiting import waits_for

# This is long enough for a handler that has just been woken to finish.
_CERTAIN_AFTER = 0.25
# A handler that has started a job in another task may be waiting for it through an event.
_PRESUMED_AFTER = 60.0


class _Blocked(NamedTuple):
    """A worker's job waits for this handler."""

    handler: Delivery
    since: float
    is_at_the_limit: bool  # It has asked for nothing, but has told all that it may.


class DeadlockWatch(Feature):
    def __init__(self, engine: Engine, tasks: Tasks) -> None:
        self._engine = engine
        self._scheduler = engine.scheduler
        self._tasks = tasks
        self._blocked: dict[int, _Blocked] = {}  # They are by rank.
        self._held_up: set[int] = set()  # The scheduler has been told of these.

    def tick(self, now: float) -> None:
        self._blocked = self._find_blocked(now)
        # A handler that takes long may be waiting for a job, which a reserved worker could run.
        may_reserve = all(now - each.since < _CERTAIN_AFTER for each in self._blocked.values())
        if may_reserve != self._scheduler.may_reserve:
            self._scheduler.allow_reservations(may_reserve)
            self._engine.loop.wake_poller()
        self._free_the_retries(now)
        self._break_one_deadlock(now)
        if self._blocked:
            self._give_up_on_stuck_replayed_asks(now)

    def _free_the_retries(self, now: float) -> None:
        """A retry waits for a worker on which it has not failed, and that may be waiting for it."""
        grace = self._engine.options.grace
        held_up = self._workers_held_up_by(
            rank
            for rank, each in self._blocked.items()
            if now - each.since > (_CERTAIN_AFTER if each.handler.groups else grace)
        )
        if held_up != self._held_up:
            self._held_up = held_up
            self._scheduler.set_held_up(held_up)
            self._engine.loop.wake_poller()

    def _find_blocked(self, now: float) -> dict[int, _Blocked]:
        blocked = {}
        for box in self._tasks.mailboxes.values():
            if box.current and box.wait and self._scheduler.is_running(box.rank, box.wait.ticket):
                before = self._blocked.get(box.rank)
                since = before.since if before and before.handler is box.current else now
                is_at_the_limit = isinstance(box.wait.entry, Milestone)
                blocked[box.rank] = _Blocked(box.current, since, is_at_the_limit)
        return blocked

    def _break_one_deadlock(self, now: float) -> None:
        owners = {
            group: rank for rank, each in self._blocked.items() for group in each.handler.groups
        }
        awaited = {group for group, rank in owners.items() if self._is_awaited(group, rank)}
        held_up_for_certain = self._workers_held_up_by({owners[group] for group in awaited})
        everyone_is_stuck = held_up_for_certain >= self._scheduler.available
        ranks_that_wait_for_jobs = set(owners.values())
        grace = self._engine.options.grace
        for group, owner in owners.items():
            needed = self._blocked_workers_needed_by(group, ranks_that_wait_for_jobs)
            if not needed:
                continue
            if group not in awaited:
                patience = max(_PRESUMED_AFTER, grace)
            elif needed == {owner} or everyone_is_stuck:
                patience = _CERTAIN_AFTER
            else:
                # Any other handler may be slow, or may be waiting for a lock that this one holds.
                patience = grace
            if now - max(self._blocked[rank].since for rank in needed) > patience:
                group.fail(self._error(self._blocked[owner].handler, needed))
                self._blocked = {}
                return

    def _give_up_on_stuck_replayed_asks(self, now: float) -> None:
        """No worker waits for such a handler itself, but other handlers may wait for its work."""
        patience = max(_PRESUMED_AFTER, self._engine.options.grace)
        for handler in self._tasks.at_work():
            if not handler.is_replayed_ask:
                continue
            for group in handler.groups:
                needed = self._blocked_workers_needed_by(group, set(self._blocked))
                if needed and now - max(self._blocked[rank].since for rank in needed) > patience:
                    # Nobody would hear of the handler's own error, so its job's group fails.
                    handler.group.fail(self._error(handler, needed))

    def _blocked_workers_needed_by(self, group: JobGroup, suspects: set[int]) -> set[int]:
        scheduler = self._scheduler
        waiting = [chunk for chunk in group.lane.chunks.values() if chunk.place is not HELD]
        widest = max(map(scheduler.width, waiting), default=0)
        if widest > len(scheduler.available - self._workers_held_up_by(self._blocked)):
            return set(self._blocked)
        held_up = self._workers_held_up_by(suspects)
        wanted: set[int] = set()
        for chunk in waiting:
            ranks = None if chunk.movable else ranks_named_by(chunk.options)
            if ranks is not None and ranks & scheduler.available <= held_up:
                wanted |= ranks & scheduler.available
        return {rank for rank in suspects if wanted and wanted & self._workers_held_up_by([rank])}

    def _workers_held_up_by(self, ranks: Iterable[int]) -> set[int]:
        """The first rank of a wide job holds up all the others."""
        scheduler = self._scheduler
        held_up = set(ranks)
        jobs = (scheduler.workers[rank].running for rank in held_up)
        if wide_jobs := {job.first for job in jobs if scheduler.width(job) > 1}:
            running = scheduler.running_jobs()
            held_up.update(rank for rank, job in running.items() if job.first in wide_jobs)
        return held_up

    def _is_awaited(self, group: JobGroup, owner: int) -> bool:
        awaiter = self._blocked[owner].handler.awaiter
        return group.waiter is not None and waits_for(awaiter, group.waiter)

    def _error(self, handler: Delivery, needed: set[int]) -> AiompqError:
        limit = ""
        if any(self._blocked[rank].is_at_the_limit for rank in needed):
            size = f"{MOST_BYTES_OF_ONE_JOB >> 20} MiB"
            limit = f" A job waits there once its own unhandled tells have reached {size}."
        return AiompqError(
            f"deadlock: the handler of {handler.name} waits for a job, but "
            f"every worker that could run it is waiting for a handler.{limit} Use queue.submit in "
            "the handler and do not wait, or have the job compute the value itself."
        )
