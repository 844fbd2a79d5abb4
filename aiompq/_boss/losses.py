"""Goes on without workers that have died, or that a time-out could not interrupt."""

from __future__ import annotations

import logging
import sys
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from .._errors import JobTimeout, LaunchError, WorkerLostError
from .._protocol import messages as m
from .._system import system
from .core.engine import Engine
from .core.feature import Feature, Handlers
from .shares import Shares

_log = logging.getLogger("aiompq")

# The most of a worker's grace that one tick uses up. While the boss's loop is held up, a healthy
# worker's answer may be waiting, or may be too large to arrive without the boss's help.
LONGEST_TICK = 0.15
_MOST_FALSE_STARTS = 3


@dataclass(slots=True)
class _TimedJob:
    ticket: int
    due: float
    grace_used: float = 0


class Losses(Feature):
    def __init__(self, engine: Engine, shares: Shares, features: Sequence[Feature]) -> None:
        """`features` are told of each worker that is lost or replaced."""
        self._features = features
        self._engine = engine
        self._shares = shares
        self._timed: dict[int, _TimedJob] = {}
        self._killed: dict[int, int] = {}  # by rank: the ticket of the job that it is for
        self._ticked = 0.0
        self._false_starts = Counter[int]()

    def handlers(self) -> Handlers:
        return {
            m.Started: self._on_started,
            m.ProcessDied: self._on_process_died,
        }

    def worker_died(self, rank: int) -> None:
        self._lose(rank, "has died")
        self._fail_if_deserted()

    def tick(self, now: float) -> None:
        engine, before, self._ticked = self._engine, self._ticked, now
        for rank, timed in list(self._timed.items()):
            worker = engine.scheduler.workers.get(rank)
            if not (worker and worker.held and worker.running.ticket == timed.ticket):
                del self._timed[rank]
            elif engine.pool.transport.last_moved_with(rank) > before or self._shares.awaits(rank):
                timed.grace_used = 0
            elif now > timed.due and rank not in self._killed:
                timed.grace_used += min(now - before, now - timed.due, LONGEST_TICK)
                if timed.grace_used > max(engine.options.grace, 2 * LONGEST_TICK):
                    if self._runs_in_a_process(rank):
                        self._killed[rank] = timed.ticket
                        engine.pool.send(rank, m.KillProcess())
                    else:
                        self._give_up_on(rank, "could not be interrupted")

    def write_off(self, rank: int, function: str) -> None:
        self._engine.pool.write_off(rank)
        self._lose(rank, f"is stuck in {function} and has been written off")
        self._fail_if_deserted()

    def _runs_in_a_process(self, rank: int) -> bool:
        """A wide job runs in the ranks themselves."""
        engine, held = self._engine, self._engine.scheduler.workers[rank].held
        in_the_rank = held and held[0].options.ranks and not engine.pool.local
        return engine.options.processes and not in_the_rank

    def _on_started(self, rank: int, message: m.Started) -> None:
        chunk = self._engine.scheduler.workers[rank].running
        self._timed[rank] = _TimedJob(
            chunk.ticket, system.clock.now() + (chunk.options.timeout or 0)
        )

    def _on_process_died(self, rank: int, message: m.ProcessDied) -> None:
        engine, place = self._engine, self._engine.pool.describe(rank)
        self._false_starts[rank] = 0 if message.had_started else self._false_starts[rank] + 1
        if self._false_starts[rank] >= (_MOST_FALSE_STARTS if message.by_signal else 1):
            raise LaunchError(
                f"the worker process of {place} cannot start: it {message.cause}. Look above for "
                f"its own message, and check that {sys.executable} can import aiompq."
            )
        killed, held = self._killed.pop(rank, None), engine.scheduler.workers[rank].held
        if not self._runs_in_a_process(rank):
            return self._replace(rank)
        if held and held[0].ticket == killed:
            return self._give_up_on(
                rank, f"could not be interrupted, so its process {message.cause}"
            )
        running = f" in {held[0].function}" if held and message.had_started else ""
        cause = message.cause.partition(", here")[0]
        if killed is None:  # or the stuck job has ended at the last moment, and none is to blame
            _log.warning("aiompq: the process of %s %s%s, and is replaced", place, cause, running)
        killers = engine.scheduler.reclaim(rank, blame=message.had_started and killed is None)
        self._replace(rank)
        for chunk in killers:
            engine.fail_stranded(chunk, rank, message.cause)

    def _replace(self, rank: int) -> None:
        self._engine.pool.replace(rank)
        self._engine.repeats.forget_worker(rank)
        for feature in self._features:
            feature.worker_replaced(rank)
        self._engine.loop.wake_poller()

    def _give_up_on(self, rank: int, how: str) -> None:
        engine, pool, scheduler = self._engine, self._engine.pool, self._engine.scheduler
        timeout = scheduler.workers[rank].running.options.timeout or 0
        in_a_process = self._runs_in_a_process(rank)
        scheduler.give_back(rank, scheduler.workers[rank].count - 1)
        (job,) = scheduler.finish(rank, 1, timeout)
        if replaceable := pool.threads or in_a_process:
            self._replace(rank)
        else:
            pool.write_off(rank)
            self._lose(rank, f"is stuck in {job.function} and has been written off")
        if pool.threads:
            _log.warning("aiompq: rank %d is stuck in %s and gets a new thread", rank, job.function)
        place = pool.describe(rank)
        error = JobTimeout(f"{job.function} ran past its {timeout:g} s on {place} and {how}")
        engine.settle_failure(rank, job, error, replaceable or job.options.worker is None, [])
        self._fail_if_deserted()

    def _lose(self, rank: int, what: str) -> None:
        engine = self._engine
        stranded = engine.scheduler.lose(rank)
        self._killed.pop(rank, None)
        left = len(engine.scheduler.workers)
        _log.warning("aiompq: %s %s; workers left: %d", engine.pool.describe(rank), what, left)
        for observer in engine.observers:
            observer.worker_lost(rank)
        for feature in self._features:
            feature.worker_lost(rank)
        for chunk in stranded:
            engine.fail_stranded(chunk, rank)
            if group := engine.groups.get(chunk.lane):
                group.made_room()
        engine.loop.wake_poller()

    def _fail_if_deserted(self) -> None:
        if not self._engine.scheduler.workers:
            for group in list(self._engine.groups.values()):
                if group.lane.unfinished:
                    group.fail(WorkerLostError("every worker is gone, and jobs are left"))
