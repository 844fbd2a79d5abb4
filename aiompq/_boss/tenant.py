"""What an `Executor` may do with a boss. Several can share one, and each can leave by itself."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, TypeVar
from weakref import WeakSet

from .._job import Job, function_name
from .._protocol.payload import Payload
from .._scheduler.ladder import Reason
from .._shared import Shared
from .._system import system
from .core.collector import Collector
from .core.group import JobGroup
from .jobs.calls import Call, Calls
from .jobs.inputs import MapReader
from .services import Services

T = TypeVar("T")


class Tenant:
    """It belongs to the boss's thread, apart from `workers` and `expire_definitions`."""

    def __init__(self, services: Services) -> None:
        self._services = services
        self._engine = services.engine
        self._calls = Calls(self._engine)
        self._maps: dict[Collector, JobGroup] = {}
        # A job is this tenant's if it is in one of these, even after its map has ended.
        self._backlogs = WeakSet([self._calls.backlog])
        self._number = system.process.random_number()

    @property
    def workers(self) -> int:
        return len(self._engine.scheduler.workers)

    def expire_definitions(self) -> None:
        self._engine.pool.crew.expire_definitions()

    def jobs_per_batch(self, fn: Callable[..., Any]) -> int:
        return self._engine.scheduler.sizer.jobs_per_batch(function_name(fn))

    def set_initializer(self, job: Payload) -> None:
        if self._engine.run.is_open:
            self._engine.pool.add_initializer(self._number, job)

    async def share(self, value: T) -> Shared[T]:
        self._engine.check_usable()
        return await self._services.shares.share(value, None)

    def start_call(self, call: Call, job: Job[Any]) -> None:
        self._calls.add(call, job)

    def unsent_calls(self) -> list[Call]:
        """No worker holds their jobs."""
        return self._calls.unsent()

    def withdraw_call(self, call: Call) -> None:
        self._calls.withdraw(call)

    def start_map(
        self, collector: Collector, fn: Callable[..., Any], rows: Iterator[tuple[Any, ...]]
    ) -> None:
        group = self._engine.open_group(collector)
        self._maps[collector] = group
        group.at_end(lambda: self._forget_map(collector))
        self._backlogs.add(group.lane.backlog)
        try:
            MapReader(self._engine, group, fn, rows, capture=False).start()
        except Exception as error:
            group.fail(error)

    def fail_map(self, collector: Collector, error: BaseException) -> None:
        """It does nothing to a map that has ended."""
        if group := self._maps.get(collector):
            group.fail(error)

    def leave(self) -> None:
        """Its jobs are interrupted, because other tenants go on and need the workers."""
        engine = self._engine
        for group in list(engine.groups.values()):
            if group.lane.backlog in self._backlogs:
                group.fail(RuntimeError("the executor was closed while these jobs were running"))
        if not engine.run.is_open:
            return
        engine.pool.remove_initializer(self._number)
        for rank, worker in engine.scheduler.workers.items():
            own = [chunk.tickets for chunk in worker.held if chunk.lane.backlog in self._backlogs]
            if own:
                self._services.job_stopper.stop(rank, own, Reason.EXECUTOR_CLOSED)

    def _forget_map(self, collector: Collector) -> None:
        del self._maps[collector]
