"""Feeds a queue, reads it, and withdraws its jobs, as an activity's plan says."""

import asyncio
from contextlib import AsyncExitStack, suppress

import anyio

from .jobs import make_job
from .plans import Form, Source, Way
from .values import Note, spoil

_FOR_EACH_LIMIT = 3
_PAUSE_SECONDS = 0.1
_SLOW_INPUTS = 4
_SECONDS_BETWEEN_LOOKS = 0.03
_MOST_LOOKS = 15


class _Break(Exception):
    """Leaves a queue's loop, from `for_each` too."""


class QueueUser:
    def __init__(self, tally, handle, late_jobs_given):
        """`late_jobs_given` is a future, which the first queue that has given some completes."""
        self._tally = tally
        self._activity = tally.activity
        self._supervisor = tally.supervisor
        self._ledger = tally.supervisor.ledger
        self._handle = handle
        self._late_jobs_given = late_jobs_given
        self._results = 0

    async def run(self, boss):
        tally, activity = self._tally, self._activity
        queue = boss.queue(
            make_inputs(tally),
            "collect" if activity.collects else "raise",
            journal=self._supervisor.journal_of(activity),
            rerun_failed=activity.reruns_failures,
            buffersize=activity.buffersize,
        )
        async with AsyncExitStack() as stack:
            tally.queue = await stack.enter_async_context(queue)
            stack.callback(tally.close)
            if activity.has_own_handler:
                queue.on(Note)(self._handle)
            for root in activity.roots if activity.source is Source.SUBMIT else ():
                if not root.is_late:
                    submit(tally, root)
            try:
                if late_roots := [root for root in activity.roots if root.is_late]:
                    submitter = asyncio.create_task(self._submit_late(late_roots))
                    stack.callback(submitter.cancel)
                    await self._read(queue)
                    await submitter
                await self._read(queue)
            except _Break:
                return
            finally:
                for failure in queue.failures:
                    self._supervisor.see_failure(tally, failure)
        tally.check_whole()

    async def _read(self, queue):
        if self._activity.form is Form.FOR_EACH:
            await queue.for_each(self._take, limit=_FOR_EACH_LIMIT)
        else:
            async for result in queue:
                await self._take(result)

    async def _take(self, result):
        activity, break_off = self._activity, self._activity.break_off
        self._results += 1
        is_last = break_off is not None and self._results == break_off.count
        plan = self._supervisor.see_result(self._tally, result)
        if activity.pauses and self._results <= _FOR_EACH_LIMIT:
            await anyio.sleep(_PAUSE_SECONDS)
        elif activity.seconds:
            await anyio.sleep(activity.seconds)
        if plan.reaction is not None:
            submit(self._tally, plan.reaction)
        if is_last and break_off.way is Way.CANCEL_ALL:
            self._cancel_all()
        if is_last and break_off.way is Way.BREAK:
            raise _Break

    async def _submit_late(self, roots):
        for _ in range(_MOST_LOOKS if self._activity.awaits_interruption else 0):
            if not self._ledger.interruptions:
                await anyio.sleep(_SECONDS_BETWEEN_LOOKS)
        await anyio.sleep(self._activity.gap)
        # The reader meets the same error, if the queue has failed or the boss has closed.
        with suppress(Exception):
            submit(self._tally, roots[0])
            if self._activity.second_gap:
                await anyio.sleep(self._activity.second_gap)
            for root in roots[1:]:
                submit(self._tally, root)
        if not self._late_jobs_given.done():
            self._late_jobs_given.set_result(None)

    def _cancel_all(self):
        tally = self._tally
        self._ledger.note(f"{tally.name} cancels everything")
        tally.queue.cancel()
        tally.cancel(tally.jobs.values())
        for name in tally.jobs:
            tally.excuse(f"{name}.*")


def make_inputs(tally):
    activity = tally.activity
    roots = [root for root in activity.roots if not root.is_late]

    def generate():
        for root in roots:
            job = make_job(tally, root, tally.shared)
            yield job
            spoil(job.args[0].payload)

    async def generate_slowly():
        for position, job in enumerate(generate()):
            if position >= len(roots) - _SLOW_INPUTS:
                await anyio.sleep(activity.gap / _SLOW_INPUTS)
            yield job

    match activity.source:
        case Source.LIST:
            return [make_job(tally, root, tally.shared) for root in roots]
        case Source.ITERATOR:
            return generate()
        case Source.ASYNC:
            return generate_slowly()
    return ()


def submit(tally, plan):
    if tally.queue is None or plan.name in tally.cancelled_at:
        return
    job = make_job(tally, plan, tally.shared)
    job_id = tally.queue.submit(job)
    tally.supervisor.ledger.note(f"{tally.name} is given {plan.name}")
    spoil(job.args[0].payload)
    if plan.cancel_after == 0:
        tally.cancel_at_once(plan)
        _cancel(tally, plan, job_id)
    elif plan.cancel_after is not None:
        asyncio.get_running_loop().call_later(plan.cancel_after, _cancel, tally, plan, job_id)


def _cancel(tally, plan, job_id):
    if tally.queue is not None and not tally.supervisor.is_leaving:
        tally.supervisor.ledger.note(f"{tally.name} cancels {plan.name}")
        tally.queue.cancel(job_id)
        tally.cancel([plan])
        # A replay drops what the job has led to as well, if that has not come yet.
        for job in plan.family() if tally.activity.has_journal else ():
            tally.excuse(job.name)
