"""Carries out one `Queue.for_each`."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, MutableSet
from functools import partial
from typing import Any

from ..._errors import AiompqError
from ..core.group import Hold, JobGroup
from ..core.loop import BossLoop, in_own_context
from .collectors import Stream


class _Abort(Exception):
    """It cancels the other tasks."""


class ForEach:
    """A task for each result would cost more than a small job, so each takes as many as it can."""

    def __init__(
        self, group: JobGroup, loop: BossLoop, stream: Stream, readers: MutableSet[object]
    ) -> None:
        """Each of its tasks is in `readers` while it runs."""
        self._group = group
        self._loop = loop
        self._results = stream.buffer
        self._readers = readers
        self._tasks = 0  # It counts those that have been started and have not ended.
        # They are kept aside and raised afterwards, or the task group would wrap them.
        self._errors: list[BaseException] = []

    async def run(
        self,
        fn: Callable[[Any], object],
        limit: int,
        wait_for_result: Callable[[], Awaitable[bool]],
        take: Callable[[], Any],
        come_back: Callable[[], None],
    ) -> None:
        try:
            async with self._loop.task_group() as start:
                try:
                    while await wait_for_result():
                        wanted = min(limit - self._tasks, len(self._results))
                        self._tasks += wanted
                        self._group.hold(Hold.FOR_EACH, wanted)
                        for _ in range(wanted):
                            start(partial(self._work_through_results, fn, take, come_back))
                        await (self._loop.breathe() if wanted else self._group.changed())
                except Exception as error:
                    self._errors.append(error)
        except* _Abort:
            pass
        finally:
            # These were cancelled before they began.
            for _ in range(self._tasks):
                self._group.release(Hold.FOR_EACH)
        if self._errors:
            raise self._errors[0]

    async def _work_through_results(
        self, fn: Callable[[Any], object], take: Callable[[], Any], come_back: Callable[[], None]
    ) -> None:
        task = self._loop.current_task()
        self._readers.add(task)
        try:
            while self._results and not self._errors:
                await in_own_context(fn, take())
                come_back()
                if self._loop.starved:
                    await self._loop.breathe()
        except (Exception, SystemExit) as error:
            self._errors.append(error)
            raise _Abort from None
        except asyncio.CancelledError:
            if isinstance(task, asyncio.Task) and task.cancelling():
                raise
            self._errors.append(AiompqError("a call of for_each was cancelled from within"))
            raise _Abort from None
        finally:
            self._tasks -= 1
            self._readers.discard(task)
            self._group.release(Hold.FOR_EACH)
            self._group.notify()
