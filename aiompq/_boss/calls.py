"""`boss.call`, and its short cut.

Scheduling a job and waking its caller take longer than a tiny job's whole trip. So when a worker is
idle and nothing waits, such a job is sent at once, and its caller listens for the answer for a
moment. If anything else happens first, the job is entered in the books and awaited like any other.
There is no await in between, so nobody sees the books without it.
"""

from __future__ import annotations

from contextlib import closing
from time import monotonic
from typing import Any

from anyio.lowlevel import checkpoint_if_cancelled

from .._job import DEFAULT_OPTIONS, Job, function_name
from .._protocol import messages as m
from .._protocol.calls import dump_arguments, dump_function
from .._protocol.codec import decode
from .._protocol.payload import load_value, weigh
from .._scheduler.work import Run
from .engine import SLACK_SECONDS, Engine
from .poller import Poller
from .sinks import NO_HISTORY, ValuesSink

_TINY_SECONDS = 50e-6
_LISTEN_SECONDS = 200e-6
# The longest that short cuts, one after another, keep the event loop.
_SLICE_SECONDS = 1e-3


class Calls:
    def __init__(self, engine: Engine, poller: Poller) -> None:
        self._engine = engine
        self._poller = poller
        self._transport = engine.crew.transport
        self._history = NO_HISTORY if self._transport.fault_tolerant else None
        # A thread cannot answer while the caller has the GIL.
        self._may_cut = engine.options.batching and not engine.crew.threads

    async def call(self, job: Job[Any]) -> Any:
        await checkpoint_if_cancelled()
        engine, scheduler = self._engine, self._engine.scheduler
        if not (
            self._may_cut
            and scheduler.idle
            and not (scheduler.waiting or engine.observers or engine.unread or engine.stopping)
            and isinstance(job, Job)
            and job._options is DEFAULT_OPTIONS
            and monotonic() - self._poller.polled < _SLICE_SECONDS
            and scheduler.sizer.expected(function_name(job._fn)) < _TINY_SECONDS
        ):
            return await self._queue(job)

        engine.check_usable()
        engine.on_new_lane()
        name, code = dump_function(job._fn)
        rank, items = next(reversed(scheduler.idle)), [dump_arguments(name, job._args, job._kwargs)]
        work = m.Work(scheduler.unused_id(), name, code, items, SLACK_SECONDS, None, self._history)
        engine.crew.send(rank, work)
        if (done := self._listen(rank)) is None:
            return await self._take_over(rank, work)
        scheduler.sizer.record(name, done.seconds)
        return load_value(done.values[0], "the result of", name)

    def _listen(self, rank: int) -> m.Done | None:
        """Any other frame is left for the poller."""
        receive, deadline = self._transport.receive, monotonic() + _LISTEN_SECONDS
        try:
            while not (frame := receive()):
                if monotonic() > deadline:
                    return None
            if frame[0] == rank:
                heard = decode(*frame)
                if len(heard) == 1 and type(heard[0]) is m.Done:
                    return heard[0]
            self._engine.unread = frame
        except Exception as error:
            self._poller.crash(error)
        return None

    async def _take_over(self, rank: int, work: m.Work) -> Any:
        engine, items, code = self._engine, work.items, work.code
        with closing(ValuesSink(engine, engine.calls)) as sink:
            weight = weigh(items, code)
            run = Run(sink.lane, work.function, code, DEFAULT_OPTIONS, items, weight, work.first)
            engine.scheduler.adopt(run, rank)
            engine.wake()
            await sink.finish()
            return sink.results[0]

    async def _queue(self, job: Job[Any]) -> Any:
        engine, sink = self._engine, ValuesSink(self._engine, self._engine.calls)
        try:
            engine.add(sink.make_run(job, capture=False), 0)
            # This saves a turn of the loop, but calls made together then start in that order.
            if engine.options.batching and engine.scheduler.idle:
                engine.dispatch()
            await sink.finish()
        finally:
            sink.close()
        return sink.results[0]
