"""Jobs with several ranks: starts them, and ends all their ranks when one of them fails.

The first rank holds the job. No rank goes on until all have returned, because only then is it safe
to free their communicator. When a rank fails or dies instead, that is the job's outcome. The others
may be waiting for it in a collective, so they are interrupted, and written off if they have not
stopped after `grace`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from .._protocol import messages as m
from .._protocol.exceptions import unpack_error
from .._scheduler.planning import Assign, AssignWide
from .._scheduler.scheduler import MOST_DEATHS
from .._scheduler.sizing import ALONE
from .._scheduler.work import Chunk
from .._system import system
from .core.engine import Engine
from .core.feature import Feature, Handlers
from .losses import LONGEST_TICK

_MOST_FALSE_STARTS = 20


@dataclass(eq=False)
class _WideJob:
    job: Chunk
    first: int
    inside: dict[int, int]  # the tickets of the ranks that have not left its function
    waiting: dict[int, tuple[int, int]] = field(default_factory=dict)  # their ticket and request
    cancelled: bool = False
    grace_left: float = math.inf  # finite once it has been aborted


class WideJobs(Feature):
    def __init__(self, engine: Engine, write_off: Callable[[int, str], None]) -> None:
        self._engine, self._write_off = engine, write_off
        self._by_rank: dict[int, _WideJob] = {}
        self._ticked = system.clock.now()
        self._false_starts = 0  # in a row

    def handlers(self) -> Handlers:
        return {m.MemberEnded: self._on_member_ended}

    def instructions(self) -> Mapping[type, Callable[[Any], None]]:
        return {AssignWide: self._start}

    def tick(self, now: float) -> None:
        passed, self._ticked = min(now - self._ticked, LONGEST_TICK), now
        self._refuse_if_too_wide()
        for wide in dict.fromkeys(self._by_rank.values()):
            if wide.job.withdrawn and not wide.cancelled:
                wide.cancelled = True
                self._recall(wide, interrupt=False)
            if not self._is_held_by_first(wide):
                self._abort(wide)  # it has timed out while it waited for the others
            wide.grace_left -= passed
            if wide.grace_left < 0 and not self._engine.pool.local:
                for rank in list(wide.inside):
                    self._write_off(rank, wide.job.function)

    def worker_lost(self, rank: int) -> None:
        engine, scheduler = self._engine, self._engine.scheduler
        if (wide := self._by_rank.pop(rank, None)) is not None:
            wide.inside.pop(rank, None)
            wide.waiting.pop(rank, None)
            if rank != wide.first and self._take_from_first(wide):
                wide.job.deaths += 1
                if wide.job.deaths < MOST_DEATHS:
                    scheduler.retry(wide.job)
                else:
                    engine.fail_stranded(wide.job, rank)
            self._abort(wide)

    def worker_replaced(self, rank: int) -> None:
        """Under a launcher only a rank's child is replaced, and its wide job runs on."""
        if self._engine.pool.local:
            self._by_rank.pop(rank, None)

    def _refuse_if_too_wide(self) -> None:
        """A job that was queued when there were more workers is found out at its turn."""
        scheduler, job = self._engine.scheduler, self._engine.scheduler.gathering
        if job is not None and scheduler.width(job) > len(scheduler.workers):
            scheduler.give_up(job)
            self._engine.fail_stranded(job, m.BOSS)
            self._engine.loop.wake_poller()

    def _start(self, order: AssignWide) -> None:
        engine, first, now = self._engine, order.ranks[0], system.clock.now()
        tickets = {rank: engine.scheduler.workers[rank].running.ticket for rank in order.ranks}
        self._by_rank |= dict.fromkeys(order.ranks, _WideJob(order.job, first, tickets))
        if engine.pool.needs_regrouping and len(order.ranks) > 1:
            engine.pool.regroup()
        engine.pool.before_jobs()
        (work,) = engine.works(Assign(first, [order.job], ALONE))
        for rank, ticket in tickets.items():
            own = work if rank == first else replace(work, first=ticket, timeout=None, history=None)
            engine.pool.send(rank, m.Members(order.ranks), own)
            engine.scheduler.note_job_began(rank, now)
            for observer in engine.observers:
                observer.assigned(rank, now, True)
        for observer in engine.observers:
            observer.running(first, order.job)
        if (reader := engine.groups[order.job.lane].input) is not None:
            reader.read_on()

    def _on_member_ended(self, rank: int, message: m.MemberEnded) -> None:
        wide = self._by_rank[rank]
        ticket = wide.inside.pop(rank)
        if message.returned:
            wide.waiting[rank] = ticket, message.request
        else:
            del self._by_rank[rank]
        if message.began:
            self._false_starts = 0
        else:
            self._engine.pool.needs_regrouping = True
            if self._false_starts < _MOST_FALSE_STARTS and self._take_from_first(wide):
                self._false_starts += 1
                self._engine.scheduler.retry(wide.job)
                self._abort(wide)
        if not message.returned:
            if rank != wide.first and message.error and self._take_from_first(wide):
                self._engine.settle_failure(rank, wide.job, unpack_error(message.error), True, [])
            self._abort(wide)
        for stuck in wide.inside.keys() & message.stuck:
            del wide.inside[stuck], self._by_rank[stuck]
            self._write_off(stuck, f"a job of the sub-supervisor on rank {rank}")
        if not wide.inside or wide.grace_left < math.inf:
            self._release(wide)

    def _is_held_by_first(self, wide: _WideJob) -> bool:
        first = self._engine.scheduler.workers.get(wide.first)
        return first is not None and bool(first.held) and first.running is wide.job

    def _take_from_first(self, wide: _WideJob) -> bool:
        """So that nothing more from the first rank counts. False if the job has its outcome."""
        if wide.job.withdrawn or wide.grace_left < math.inf or not self._is_held_by_first(wide):
            return False
        self._engine.scheduler.finish_wide_early(wide.job)
        return True

    def _abort(self, wide: _WideJob) -> None:
        if wide.grace_left == math.inf:
            wide.grace_left = self._engine.options.grace
            self._recall(wide, interrupt=True)
            self._release(wide)

    def _release(self, wide: _WideJob) -> None:
        while wide.waiting:
            rank, (ticket, request) = wide.waiting.popitem()
            if self._by_rank.get(rank) is not wide:
                continue  # it has timed out, and has its next job
            del self._by_rank[rank]
            if wide.grace_left == math.inf:
                self._engine.pool.send(rank, m.Reply(request, None, None))
            else:
                self._engine.pool.send(rank, m.Recall([range(ticket, ticket + 1)], True))

    def _recall(self, wide: _WideJob, interrupt: bool) -> None:
        for rank, ticket in wide.inside.items():
            self._engine.pool.send(rank, m.Recall([range(ticket, ticket + 1)], interrupt))
