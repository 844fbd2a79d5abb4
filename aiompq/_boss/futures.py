"""Sinks that complete futures, which other threads wait on."""

from __future__ import annotations

import logging
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from .._errors import SerializationError
from .._job import DEFAULT_OPTIONS, Job, function_name
from .._protocol.calls import Item, dump_arguments, dump_function
from .._protocol.payload import Value, weigh
from .._scheduler.work import FIRST_SUBMITTED_INDEX, Backlog, Run
from .engine import Engine
from .sinks import Sink

_log = logging.getLogger("concurrent.futures")


def settle(future: Future[Any], value: object, error: BaseException | None) -> None:
    try:
        future.set_result(value) if error is None else future.set_exception(error)
    except BaseException:  # a future logs only ordinary exceptions from its callbacks
        _log.exception("a callback of %r raised", future)


def _cancel_running(future: Future[Any]) -> None:
    """For a job that has not started after all. `Future` has no public way back from running."""
    future._state = "PENDING"
    try:
        future.cancel()
    except BaseException:
        _log.exception("a callback of %r raised", future)
    future.set_running_or_notify_cancel()


class Unattended(Sink):
    """No coroutine waits for it: it closes itself as soon as it has ended."""

    def __init__(
        self, engine: Engine, backlog: Backlog | None, on_end: Callable[[int], None]
    ) -> None:
        """`on_end` is told how many futures or maps have ended."""
        super().__init__(engine, backlog)
        self.on_end = on_end

    def notify(self) -> None:
        if not self.closed and (self.error is not None or self.quiet):
            self.close()
            self.publish()

    def publish(self) -> None:
        raise NotImplementedError


class FutureSink(Unattended):
    """One job and all that it submits."""

    future: Future[Any]
    _value: Any = None

    def deliver(self, run: Run, results: list[Any], encoded: list[Value]) -> None:
        if run.index < FIRST_SUBMITTED_INDEX:
            self._value = results[0]

    def publish(self) -> None:
        settle(self.future, self._value, self.error)
        self.on_end(1)


class BundleSink(Unattended):
    """Futures of one function, which travel as one run.

    A job that submits or tells moves to a lane of its own, so that its fate stays its own.
    """

    @property
    def quiet(self) -> bool:
        return not self._futures

    def start(self, fn: Callable[..., Any], calls: list[tuple[Future[Any], Job[Any]]]) -> None:
        self._ahead = self.engine.scheduler.sizer.jobs_per_batch(function_name(fn)) > 1
        self._futures = {index: future for index, (future, _) in enumerate(calls)}
        try:
            name, code = dump_function(fn)
        except SerializationError as error:
            return self.fail(error)
        sendable: list[Future[Any]] = []
        items: list[Item] = []
        for future, job in calls:
            try:
                items.append(dump_arguments(name, job._args, job._kwargs))
                sendable.append(future)
            except SerializationError as error:
                settle(future, None, error)
                self.on_end(1)
        self._futures = dict(enumerate(sendable))
        if items:
            weight = weigh(items, code)
            self.engine.add(Run(self.lane, name, code, DEFAULT_OPTIONS, items, weight), 0)
        self.notify()

    def cancel_waiting(self) -> None:
        """Jobs that were taken for tiny ones may be long, and too many to wait for."""
        waiting = [run for run in self.lane.runs.values() if self._ahead and not run.rank]
        for job in [job for run in waiting for job in range(run.first, run.last + 1)]:
            if run := self.withdraw(job):
                _cancel_running(self._futures.pop(run.index))
                self.on_end(1)
        self.notify()

    def deliver(self, run: Run, results: list[Any], encoded: list[Value]) -> None:
        futures, before = self._futures, len(self._futures)
        for index, result in enumerate(results, run.index):
            if (future := futures.pop(index, None)) is not None:  # or it was unreadable
                settle(future, result, None)
        self.on_end(before - len(futures))

    def job_failed(self, run: Run, error: Exception, rank: int) -> None:
        settle(self._futures.pop(run.index), None, error)
        self.on_end(1)
        self.notify()

    def home_of(self, run: Run, job: int) -> Run:
        own = FutureSink(self.engine, self.lane.backlog, self.on_end)
        run = self.engine.scheduler.transfer(run, job, own.lane)
        own.future = self._futures.pop(run.index)
        self.notify()
        return run

    def publish(self) -> None:
        for future in self._futures.values():
            settle(future, None, self.error)
        self.on_end(len(self._futures))
