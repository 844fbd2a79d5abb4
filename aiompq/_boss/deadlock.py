"""Finds handlers that wait for jobs which only workers waiting for handlers could run."""

from __future__ import annotations

from .._errors import AiompqError
from .engine import Engine
from .sinks import Sink
from .tasks import Letter, Tasks
from .waiting import waits_for

# Long enough for a handler that has just been woken to finish.
_CERTAIN_AFTER = 0.25
# For a job that a handler has started in another task, and may be waiting for through an event.
_PRESUMED_AFTER = 60.0


class DeadlockWatch:
    def __init__(self, engine: Engine, tasks: Tasks) -> None:
        self._engine = engine
        self._tasks = tasks
        self._since: dict[int, tuple[Letter, float]] = {}

    def tick(self, now: float) -> None:
        blocked = self._blocked(now)
        if not blocked:
            return
        scheduler = self._engine.scheduler
        rank_of: dict[object, int] = {letter: rank for rank, (letter, _) in blocked.items()}
        nested = [
            sink for sink in self._engine.sinks if sink.opened_by in rank_of and not sink.ended
        ]
        waiting_for_jobs = {rank_of[sink.opened_by] for sink in nested}
        awaited = {sink for sink in nested if _is_awaited(sink)}
        stuck = {rank_of[sink.opened_by] for sink in awaited}
        for sink in nested:
            if sink.lane.waiting and len(blocked) == len(scheduler.slots):
                needed = set(blocked)
            else:
                needed = {rank for rank in waiting_for_jobs if self._is_pinned_to(sink, rank)}
            if not needed:
                continue
            # Any other handler may be slow, or may be waiting for a lock that this one holds.
            owner = rank_of[sink.opened_by]
            certain = needed == {owner} or len(stuck) == len(scheduler.slots)
            patience = _CERTAIN_AFTER if certain else self._engine.options.grace
            if sink not in awaited:
                patience = max(_PRESUMED_AFTER, self._engine.options.grace)
            if now - max(blocked[rank][1] for rank in needed) > patience:
                sink.fail(_deadlock(blocked[owner][0]))
                self._since.clear()
                return

    def _blocked(self, now: float) -> dict[int, tuple[Letter, float]]:
        """The workers that wait for a handler: its letter, and since when."""
        before, self._since = self._since, {}
        for (rank, _), box in self._tasks.mailboxes.items():
            slot = self._engine.scheduler.slots.get(rank)
            if box.current and slot and slot.held and slot.held[0].first == box.blocked_job:
                same = rank in before and before[rank][0] is box.current
                self._since[rank] = before[rank] if same else (box.current, now)
        return self._since

    def _is_pinned_to(self, sink: Sink, rank: int) -> bool:
        pinned = self._engine.scheduler.slots[rank].pinned.get(sink.lane.backlog)
        return (
            any(run.lane is sink.lane and not run.withdrawn for *_, run in pinned.heap)
            if pinned
            else False
        )


def _is_awaited(sink: Sink) -> bool:
    letter = sink.opened_by
    return isinstance(letter, Letter) and bool(sink.waiter) and waits_for(letter.host, sink.waiter)


def _deadlock(letter: Letter) -> AiompqError:
    return AiompqError(
        f"deadlock: the handler of {letter.name} waits for a job, but every worker that could run "
        "it is waiting for a handler. Use queue.submit in the handler and do not wait, or have "
        "the job compute the value itself."
    )
