"""What an `Executor` may do with a boss. Several can share one, and each can leave by itself."""

from __future__ import annotations

from collections.abc import Callable
from itertools import chain
from typing import Any, NamedTuple, TypeVar

from .._job import Job, function_name
from .._protocol.payload import Payload
from .._scheduler.ladder import Reason
from .._scheduler.place import WAITING
from .._scheduler.work import FIRST_SUBMITTED_INDEX, Backlog
from .._shared import Shared
from .._system import system
from .core.collector import Collector
from .core.crew import GivenDefinitions
from .core.group import JobGroup
from .jobs.calls import Call, Calls
from .jobs.map_inputs import MapReader
from .journal.of_calls import CallJournal
from .services import Services

T = TypeVar("T")

CLOSED_WITH_JOBS = "the executor was closed while these jobs were running"


class _Map(NamedTuple):
    group: JobGroup
    reader: MapReader


class Tenant:
    """It belongs to the boss's thread, apart from its properties."""

    def __init__(self, services: Services) -> None:
        self._services = services
        self._engine = services.engine
        self._number = system.process.random_number()
        self._calls = Calls(self._engine, Backlog(self._number, copies_large_code=True))
        self._maps: dict[Collector, _Map] = {}

    @property
    def workers(self) -> int:
        return len(self._engine.scheduler.workers)

    @property
    def is_run_open(self) -> bool:
        return self._engine.run.is_open

    @property
    def has_worker_threads(self) -> bool:
        return not self._engine.pool.crew.have_own_processes

    @property
    def definitions(self) -> GivenDefinitions | None:
        return self._engine.pool.crew.definitions

    def jobs_per_batch(self, fn: Callable[..., Any]) -> int:
        return self._engine.scheduler.sizer.jobs_per_batch(function_name(fn))

    def set_initializer(self, job: Payload) -> None:
        if self._engine.run.is_open:
            self._engine.pool.add_initializer(self._number, job)

    async def share(self, value: T) -> Shared[T]:
        self._engine.check_usable()
        return await self._services.shares.share(value, None)

    async def open_journal(self, path: str) -> CallJournal:
        backlog = Backlog(self._number, copies_large_code=True)
        journal = CallJournal(self._services, path, backlog, has_callers_on_the_loop=False)
        await journal.opened()
        return journal

    def start_call(self, call: Call, job: Job[Any]) -> None:
        self._calls.add(call, job)

    def unsent_calls(self) -> list[Call]:
        """No worker holds their jobs."""
        return self._calls.unsent()

    def withdraw_call(self, call: Call) -> None:
        self._calls.withdraw(call)

    def start_map(
        self,
        collector: Collector,
        template: Job[Any],
        rows: list[tuple[Any, ...]],
        is_in_chunks: bool,
    ) -> None:
        """As in a process pool, only jobs that come in chunks may share a copy of a function."""
        backlog = Backlog(self._number, copies_large_code=not is_in_chunks)
        group = self._engine.open_group(collector, backlog)
        group.at_end(lambda: self._forget_map(collector))
        try:
            reader = MapReader(
                self._engine, group, template, iter(rows), capture=False, length=len(rows)
            )
            self._maps[collector] = _Map(group, reader)
            reader.start()
        except Exception as error:
            group.fail(error)

    def fail_map(self, collector: Collector, error: BaseException) -> None:
        """It does nothing to a map that has ended."""
        if found := self._maps.get(collector):
            found.group.fail(error)

    def withdraw_unsent_inputs(self) -> None:
        """Each map then ends with the jobs that workers hold, and with all that those submit."""
        for group, reader in list(self._maps.values()):
            inputs = [c for c in group.lane.chunks.values() if c.index < FIRST_SUBMITTED_INDEX]
            unsent = [range(c.first, c.last + 1) for c in inputs if c.place is WAITING]
            for job in chain.from_iterable(unsent):
                group.withdraw(job)
            reader.stop()

    def leave(self) -> None:
        """Its jobs are interrupted, because other tenants go on and need the workers."""
        engine = self._engine
        for group in list(engine.groups.values()):
            if group.lane.backlog.tenant == self._number:
                group.fail(RuntimeError(CLOSED_WITH_JOBS))
        if not engine.run.is_open:
            return
        engine.pool.remove_initializer(self._number)
        for rank, worker in engine.scheduler.workers.items():
            own = [
                chunk.tickets for chunk in worker.held if chunk.lane.backlog.tenant == self._number
            ]
            if own:
                self._services.job_stopper.stop(rank, own, Reason.EXECUTOR_CLOSED)

    def _forget_map(self, collector: Collector) -> None:
        self._maps.pop(collector, None)
