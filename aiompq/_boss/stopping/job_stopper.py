"""Stops jobs. It tells the `Ladder` what happens, and carries out the steps that it returns.

Read `_scheduler/ladder.py` first. For a job that ignores its time-out, the steps are these:

1. The worker says `Started`, and the job goes on the ladder, to be interrupted at its deadline.
2. At the deadline the worker's helper thread raises `JobCancelled` in the job, once, and keeps
   killing the job's programs. It can do neither while the job holds the GIL, and the exception
   waits up to half of `grace` for an import. The boss sends nothing, but marks the worker as being
   stopped, and sends it no more jobs.
3. If the job ends now, the worker reports a `JobTimeout`, and the stop is over.
4. Otherwise `grace` runs out. Time in which the boss was held up does not count, and a large
   transfer with that worker begins it anew. The worker's `Crew` has chosen what follows: a child
   is killed and replaced, a thread is replaced, and a rank is written off. So is a worker
   whose killed child is never reported dead.
5. The job is retried if it has retries left and is not pinned to workers that are gone or retired.
   Otherwise it fails with `JobTimeout`. The other jobs that the worker held wait again.

In a wide job the first rank has the time-out, and once that has returned, `_boss/wide.py` keeps it
for the others. When the first has failed or is written off, the other ranks are interrupted, and
get a `grace` of their own. Without ULFM, a rank that has been written off and is still stuck when
the program ends makes it end by `MPI_Abort`.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from ..._protocol import messages as m
from ..._scheduler.ladder import Climb, Ladder, Reason, Rung
from ..._scheduler.planning import Abandon
from ..._system import system
from ..core.engine import Engine
from ..core.feature import Feature, Handlers, Instructions
from ..losses import Losses
from ..shares import Shares


@dataclass(slots=True)
class _Start:
    ticket: int
    time: float


class JobStopper(Feature):
    def __init__(self, engine: Engine, losses: Losses, shares: Shares) -> None:
        self._pool = engine.pool
        self._scheduler = engine.scheduler
        self._losses = losses
        self._shares = shares
        self._ladder = Ladder(engine.options.grace)
        self._ticked_at = 0.0
        # Most timed jobs end before the next tick, and only the others are put on the ladder.
        self._latest_starts: dict[int, _Start] = {}

    def handlers(self) -> Handlers:
        return {m.Started: self._on_started}

    def instructions(self) -> Instructions:
        return {Abandon: lambda order: self.stop(order.rank, order.tickets, Reason.WITHDRAWN)}

    def stop(self, rank: int, tickets: list[range], reason: Reason) -> None:
        """The worker returns all its unstarted jobs, and stops its running one if listed."""
        self._pool.send(rank, m.Recall(tickets, interrupt=reason.first_rung is Rung.INTERRUPT))
        if reason.climbs:
            self._begin(rank, tickets[0].start, reason, system.clock.now())

    def stop_all(self, order: m.Close) -> None:
        self._latest_starts.clear()
        self._pool.call_roll(order)
        self.wait_for_the_silent(order.respite)

    def wait_for_the_silent(self, respite: float = 0.0) -> None:
        """Each worker that has not answered the close gets a whole `grace` from now.

        For the ranks of a wide job, that begins after the respite.
        """
        self._ladder.end_all()
        self._pool.roll_call.hope_again()
        now = system.clock.now()
        running = self._scheduler.running_jobs()
        for rank in sorted(self._pool.roll_call.silent):
            is_wide = rank in running and self._scheduler.width(running[rank]) > 1
            self._begin(rank, None, Reason.BOSS_CLOSES, now + respite if is_wide else now)

    def is_past_its_time_out(self, rank: int, ticket: int) -> bool:
        return self._ladder.is_past_its_time_out(rank, ticket)

    def excuse(self, ranks: Iterable[int]) -> None:
        for rank in ranks:
            self._ladder.excuse(rank)

    def tick(self, now: float) -> None:
        self._begin_time_outs()
        for climb in self._ladder.climbs():
            if self._has_ended(climb):
                self._ladder.end(climb)
            elif self._is_transferring(climb.rank):
                self._ladder.excuse(climb.rank)
        self._ticked_at = now
        for climb in self._ladder.tick(now):
            # An earlier step of this tick may have dealt with its worker.
            if not self._has_ended(climb):
                self._carry_out(climb)

    tick_while_stopping = tick

    def _on_started(self, rank: int, message: m.Started) -> None:
        ticket = self._scheduler.workers[rank].running.ticket
        self._latest_starts[rank] = _Start(ticket, system.clock.now())

    def _begin_time_outs(self) -> None:
        while self._latest_starts:
            rank, start = self._latest_starts.popitem()
            if self._scheduler.is_running(rank, start.ticket):
                timeout = self._scheduler.workers[rank].running.options.timeout or 0
                self._begin(rank, start.ticket, Reason.TIME_OUT, start.time + timeout)

    def _begin(self, rank: int, ticket: int | None, reason: Reason, at: float) -> None:
        worker = self._scheduler.workers.get(rank)
        job = worker.running if worker is not None and worker.held else None
        self._ladder.begin(rank, ticket, reason, self._pool.crew.forceful_rung(job), at)

    def _has_ended(self, climb: Climb) -> bool:
        if climb.ticket is None:
            return climb.rank not in self._pool.roll_call.silent
        return not self._scheduler.is_running(climb.rank, climb.ticket)

    def _is_transferring(self, rank: int) -> bool:
        has_moved = self._pool.transport.last_moved_with(rank) > self._ticked_at
        return has_moved or self._shares.is_copying_for(rank)

    def _carry_out(self, climb: Climb) -> None:
        if climb.rung is Rung.KILL:
            self._losses.kill_child(climb.rank, climb.ticket)
        elif climb.reason is Reason.BOSS_CLOSES:
            # The roll call has interrupted the job, and nobody would need a new thread.
            if climb.rung is not Rung.INTERRUPT:
                self._pool.roll_call.despair_of(climb.rank)
        elif climb.rung is Rung.INTERRUPT:
            self._scheduler.interrupted(climb.rank)
        elif climb.reason is Reason.TIME_OUT:
            self._losses.time_out(climb.rank, replace=climb.rung is Rung.REPLACE)
        else:
            self._losses.write_off(climb.rank, self._scheduler.workers[climb.rank].running.function)
