"""Finds handlers that wait for jobs which only workers waiting for handlers could run."""

from __future__ import annotations

from collections.abc import Iterable

from ..._errors import AiompqError
from ..core.engine import Engine
from ..core.feature import Feature
from ..core.group import JobGroup
from .handlers import Delivery, Tasks
from .waiting import waits_for

# Long enough for a handler that has just been woken to finish.
_CERTAIN_AFTER = 0.25
# For a job that a handler has started in another task, and may be waiting for through an event.
_PRESUMED_AFTER = 60.0


class DeadlockWatch(Feature):
    def __init__(self, engine: Engine, tasks: Tasks) -> None:
        self._engine = engine
        self._tasks = tasks
        self._since: dict[int, tuple[Delivery, float]] = {}

    def tick(self, now: float) -> None:
        blocked = self._blocked(now)
        scheduler = self._engine.scheduler
        # A handler that takes long may be waiting for a job, which a reserved worker could run.
        may_reserve = all(now - since < _CERTAIN_AFTER for _, since in blocked.values())
        if may_reserve != scheduler.may_reserve:
            scheduler.allow_reservations(may_reserve)
            self._engine.loop.wake_poller()
        if not blocked:
            return
        rank_of: dict[object, int] = {delivery: rank for rank, (delivery, _) in blocked.items()}
        nested = [
            group
            for group in self._engine.groups.values()
            if group.opened_by in rank_of and not group.ended
        ]
        waiting_for_jobs = {rank_of[group.opened_by] for group in nested}
        awaited = {group for group in nested if _is_awaited(group)}
        stuck = {rank_of[group.opened_by] for group in awaited}
        for group in nested:
            waiting = (chunk for chunk in group.lane.chunks.values() if not chunk.rank)
            widest = max(map(scheduler.width, waiting), default=0)
            if widest > len(scheduler.workers) - self._held_up_by(blocked):
                needed = set(blocked)
            else:
                needed = {rank for rank in waiting_for_jobs if self._is_pinned_to(group, rank)}
            if not needed:
                continue
            # Any other handler may be slow, or may be waiting for a lock that this one holds.
            owner = rank_of[group.opened_by]
            certain = needed == {owner} or self._held_up_by(stuck) >= len(scheduler.workers)
            patience = _CERTAIN_AFTER if certain else self._engine.options.grace
            if group not in awaited:
                patience = max(_PRESUMED_AFTER, self._engine.options.grace)
            if now - max(blocked[rank][1] for rank in needed) > patience:
                group.fail(_deadlock(blocked[owner][0]))
                self._since.clear()
                return

    def _blocked(self, now: float) -> dict[int, tuple[Delivery, float]]:
        """The workers that wait for a handler: its delivery, and since when."""
        before, self._since = self._since, {}
        for (rank, _), box in self._tasks.mailboxes.items():
            worker = self._engine.scheduler.workers.get(rank)
            if box.current and worker and worker.held and worker.running.ticket == box.blocked_job:
                same = rank in before and before[rank][0] is box.current
                self._since[rank] = before[rank] if same else (box.current, now)
        return self._since

    def _held_up_by(self, ranks: Iterable[int]) -> int:
        """The first rank of a wide job holds up all the others."""
        scheduler = self._engine.scheduler
        return sum(scheduler.width(scheduler.workers[rank].running) for rank in ranks)

    def _is_pinned_to(self, group: JobGroup, rank: int) -> bool:
        pinned = self._engine.scheduler.workers[rank].pinned.get(group.lane.backlog)
        return pinned is not None and any(chunk.lane is group.lane for chunk in pinned.chunks())


def _is_awaited(group: JobGroup) -> bool:
    delivery = group.opened_by
    return (
        isinstance(delivery, Delivery)
        and bool(group.waiter)
        and waits_for(delivery.host, group.waiter)
    )


def _deadlock(delivery: Delivery) -> AiompqError:
    return AiompqError(
        f"deadlock: the handler of {delivery.name} waits for a job, but every worker that could "
        "run it is waiting for a handler. Use queue.submit in the handler and do not wait, or have "
        "the job compute the value itself."
    )
