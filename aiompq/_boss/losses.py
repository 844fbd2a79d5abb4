"""Goes on without a worker that is dead, stuck, worn out or retired, or with a new one."""

from __future__ import annotations

import logging
import sys
from collections import Counter
from collections.abc import Sequence

from .._errors import JobTimeout, LaunchError
from .._pool_errors import WorkerLostError
from .._protocol import messages as m
from .._scheduler.ladder import Rung
from .._scheduler.planning import Renew
from .core.engine import Engine
from .core.feature import Feature, Handlers, Instructions

_log = logging.getLogger("aiompq")

# A signal may end a process before it has started. Any other such end would only repeat itself.
_MOST_FALSE_STARTS = 3


class Losses(Feature):
    def __init__(self, engine: Engine, features: Sequence[Feature]) -> None:
        """`features` are told of each worker that is lost or replaced."""
        self._engine = engine
        self._pool = engine.pool
        self._scheduler = engine.scheduler
        self._features = features
        self._killed_for: dict[int, int] = {}  # It has the stuck job's ticket, by rank.
        self._false_starts = Counter[int]()  # It has each rank's, in a row.

    def handlers(self) -> Handlers:
        return {m.ProcessDied: self._on_process_died}

    def instructions(self) -> Instructions:
        """The rest of a renewal is done when the old child's end is reported."""
        return {Renew: lambda order: self._pool.send(order.rank, m.EndProcess())}

    def worker_died(self, rank: int) -> None:
        self._lose(rank, "has died")
        self._fail_if_deserted()

    def retire(self, rank: int) -> None:
        scheduler = self._scheduler
        if rank not in scheduler.available or not self._engine.run.is_open:
            return
        scheduler.retire(rank, self._engine.backlogs())
        if scheduler.workers[rank].count > 1:
            self._pool.send(rank, m.Recall([]))
        place = self._pool.describe(rank)
        _log.info("aiompq: %s is retired; workers left: %d", place, len(scheduler.available))
        self._engine.loop.wake_poller()

    # The last rungs of the ladder

    def kill_child(self, rank: int, ticket: int | None) -> None:
        """The rest is done when its death is reported."""
        if ticket is not None:
            self._killed_for[rank] = ticket
        self._pool.send(rank, m.KillProcess())

    def time_out(self, rank: int, replace: bool) -> None:
        """The running job has timed out for good. Its worker is replaced, or else written off."""
        if replace:
            function = self._scheduler.workers[rank].running.function
            _log.warning("aiompq: rank %d is stuck in %s and gets a new thread", rank, function)
        self._fail_running_job(rank, "could not be interrupted", replace)

    def write_off(self, rank: int, function: str) -> None:
        self._write_off(rank, function)
        self._fail_if_deserted()

    def _fail_running_job(self, rank: int, how: str, replace: bool) -> None:
        worker = self._scheduler.workers[rank]
        timeout = worker.running.options.timeout or 0
        self._scheduler.give_back(rank, worker.count - 1)
        (job,) = self._scheduler.finish(rank, 1, timeout)
        if replace:
            self._replace(rank)
        else:
            self._write_off(rank, job.function)
        place = self._pool.describe(rank)
        error = JobTimeout(f"{job.function} ran past its {timeout:g} s on {place} and {how}")
        self._engine.settle_failure(rank, job, error, may_retry=True)
        self._fail_if_deserted()

    # Children

    def _on_process_died(self, rank: int, death: m.ProcessDied) -> None:
        self._check_that_it_can_start(rank, death)
        worker = self._scheduler.workers[rank]
        job = worker.running if worker.held else None
        killed_for = self._killed_for.pop(rank, None)
        if self._pool.crew.forceful_rung(job) is not Rung.KILL:
            # The rank itself runs a wide job, which goes on.
            return self._replace(rank)
        if killed_for is not None and worker.is_running(killed_for):
            how = f"could not be interrupted, so its process {death.cause}"
            return self._fail_running_job(rank, how, replace=True)
        # If the boss has killed it, the stuck job has ended at the last moment after all.
        has_crashed = killed_for is None and not death.was_planned
        if has_crashed:
            place = self._pool.describe(rank)
            cause = death.cause.partition(", here")[0]
            running = f" in {job.function}" if job is not None and death.had_started else ""
            _log.warning("aiompq: the process of %s %s%s, and is replaced", place, cause, running)
            for observer in self._engine.observers if job is not None else ():
                observer.process_crashed(rank, worker.running.function, cause)
        killers = self._scheduler.reclaim(rank, blame=has_crashed and death.had_started)
        self._replace(rank)
        for chunk in killers:
            self._engine.fail_killer(chunk, rank, death.cause)

    def _check_that_it_can_start(self, rank: int, death: m.ProcessDied) -> None:
        is_false = not (death.had_started or death.was_planned)
        self._false_starts[rank] = self._false_starts[rank] + 1 if is_false else 0
        if self._false_starts[rank] >= (_MOST_FALSE_STARTS if death.by_signal else 1):
            guard = ", and that the script has its `__main__` guard"
            raise LaunchError(
                f"the worker process of {self._pool.describe(rank)} cannot start: it "
                f"{death.cause}. Look above for its own message, and check that {sys.executable} "
                f"can import aiompq{guard if self._engine.options.start_method else ''}."
            )

    # Any kind of worker

    def _replace(self, rank: int) -> None:
        self._scheduler.renewed(rank)
        self._pool.restart(rank)
        self._engine.repeats.forget_worker(rank)
        for feature in self._features:
            feature.worker_replaced(rank)
        self._engine.loop.wake_poller()

    def _write_off(self, rank: int, function: str) -> None:
        self._pool.write_off(rank)
        self._lose(rank, f"is stuck in {function} and has been written off")

    def _lose(self, rank: int, what: str) -> None:
        engine = self._engine
        killers = self._scheduler.lose(rank, engine.backlogs())
        self._killed_for.pop(rank, None)
        left = len(self._scheduler.workers)
        _log.warning("aiompq: %s %s; workers left: %d", self._pool.describe(rank), what, left)
        for observer in engine.observers:
            observer.worker_lost(rank)
        for feature in self._features:
            feature.worker_lost(rank)
        for chunk in killers:
            engine.fail_killer(chunk, rank)
        engine.fail_those_stranded(rank)
        engine.loop.wake_poller()

    def _fail_if_deserted(self) -> None:
        if not self._scheduler.workers:
            for group in list(self._engine.groups.values()):
                if group.lane.unfinished:
                    group.fail(WorkerLostError("every worker is gone, and jobs are left"))
