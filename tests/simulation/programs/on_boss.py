"""Carries out a `Program` as the `main` of a boss."""

import asyncio
import signal
import types
from asyncio import FIRST_COMPLETED
from contextlib import suppress

import anyio

import aiompq
from aiompq import Job
from aiompq._system import system

from ..checks import status, tables
from .chains import Chain
from .handlers import Handlers
from .jobs import make_job, make_order, report_rank, twin, visit
from .plans import Exit, Form, Source, Way
from .queues import QueueUser, make_inputs
from .values import Note, Planned, make_payload

_SECONDS_BETWEEN_LOOKS = 0.03
_MOST_LOOKS_AT_THE_WORKERS = 30
_TURNS_TO_HEAR_AN_EVENT = 3


class OnBoss:
    def __init__(self, supervisor):
        self._supervisor = supervisor
        self._ledger = supervisor.ledger
        self._handlers = Handlers(supervisor, self._judged)
        self._background = []
        self._workers_as_heard = None  # It follows the events, if the program listens to them.

    async def main(self, boss):
        """Returns whether it has completed."""
        try:
            return await self._lead(boss)
        except asyncio.CancelledError:
            await self._clean_up()
            raise

    async def _clean_up(self):
        """Only a second signal, or one that has had to be raised in a blocked loop, may cut in."""
        ledger = self._ledger
        try:
            if seconds := self._supervisor.program.clean_up:
                await asyncio.sleep(seconds)
                with suppress(aiompq.AiompqError):
                    await self._boss.call(Job(report_rank))
                    ledger.kernel.fail("withdrawal", "a job has run after the run was stopped")
        except (asyncio.CancelledError, KeyboardInterrupt, SystemExit):
            numbers = [each.number for each in ledger.signals if each.process is ledger.boss]
            has_cause = signal.SIGINT in numbers[1:] or ledger.delayed(0)
            ledger.require(has_cause, "answer", "the clean-up of main is cut short")
            raise

    async def _lead(self, boss):
        supervisor, program = self._supervisor, self._supervisor.program
        self._boss = boss
        self._late_jobs_given = asyncio.get_running_loop().create_future()
        # `boss.info` refuses once the boss has closed.
        supervisor.count_workers = lambda: boss._engine.info().workers
        boss.on(Note)(self._handlers.handle)
        if program.listens:
            self._background.append(asyncio.create_task(self._listen()))
        if program.exit is not None:
            return await self._leave_early()
        async with anyio.create_task_group() as tasks:
            for strand in program.strands:
                tasks.start_soon(self._in_turn, strand)
        if supervisor.outer_run is None and not supervisor.was_stopped:
            await self._check_tables()
        return not supervisor.was_stopped

    async def _leave_early(self):
        program = self._supervisor.program
        strands = [asyncio.create_task(self._in_turn(strand)) for strand in program.strands]
        self._background += strands
        try:
            if program.exits_after_late_jobs:
                all_done = asyncio.create_task(asyncio.wait(strands))
                self._background.append(all_done)
                await asyncio.wait([self._late_jobs_given, all_done], return_when=FIRST_COMPLETED)
            await asyncio.wait(strands, timeout=program.exit_after)
            if program.exit is Exit.CANCEL:
                for strand in strands:
                    strand.cancel()
                await asyncio.wait(strands)
        finally:
            self._ledger.note(f"main leaves: {program.exit}")
            self._supervisor.is_leaving = True
        if program.exit is Exit.RAISE:
            raise Planned("main")
        return True

    async def _check_tables(self):
        while self._boss.info().busy:
            await anyio.sleep(_SECONDS_BETWEEN_LOOKS)
        if self._workers_as_heard is not None:
            await self._check_that_losses_are_heard()
        since = self._ledger.now
        while leftovers := tables.leftovers(self._boss, self._supervisor):
            is_late = self._ledger.is_old_news(since, None, hops=2)
            self._ledger.require(not is_late, "tables", f"left behind: {', '.join(leftovers)}")
            await anyio.sleep(_SECONDS_BETWEEN_LOOKS)

    async def _check_that_losses_are_heard(self):
        """The listener needs a few turns of the loop, during which another worker may be lost."""
        workers_before = self._boss.info().workers
        for _ in range(_TURNS_TO_HEAR_AN_EVENT):
            await anyio.sleep(0)
        is_right = self._boss.info().workers <= self._workers_as_heard <= workers_before
        self._ledger.require(is_right, "answer", "the events do not tell of each lost worker")

    async def _listen(self):
        finished = set()
        if self._supervisor.is_leaving:
            return
        async with self._boss.events() as events:
            self._workers_as_heard = self._boss.info().workers
            async for event in events:
                self._workers_as_heard -= isinstance(event, aiompq.WorkerLost)
                if isinstance(event, aiompq.JobFinished):
                    is_new = event.job_id not in finished
                    self._ledger.require(is_new, "exactly once", f"{event} has come twice")
                    finished.add(event.job_id)
                    if (
                        len(finished) < _MOST_LOOKS_AT_THE_WORKERS
                        and self._boss._engine.run.is_open
                    ):
                        status.check_workers(self._ledger, self._supervisor, self._boss)

    # Activities

    async def _in_turn(self, activities):
        for activity in activities:
            await anyio.sleep(activity.delay)
            await self._perform(activity)

    async def _perform(self, activity, sharer=None, shared=None):
        break_off = activity.break_off
        work = self._judged(activity, sharer or activity, shared)
        if break_off is None or break_off.way not in (Way.SCOPE, Way.TASK):
            return await work
        loop = asyncio.get_running_loop()

        def cancel_soon(cancel):
            def note_and_cancel():
                self._ledger.note(f"{activity.name} is cancelled by its {break_off.way}")
                cancel()

            if break_off.seconds:
                loop.call_later(break_off.seconds, note_and_cancel)
            else:
                loop.call_soon(note_and_cancel)

        if break_off.way is Way.SCOPE:
            with anyio.CancelScope() as scope:
                await _counting_awaits(work, break_off.count, lambda: cancel_soon(scope.cancel))
            return

        async def as_a_task():
            await _counting_awaits(work, break_off.count, lambda: cancel_soon(task.cancel))

        task = asyncio.create_task(as_a_task())
        try:
            await asyncio.wait([task])
        finally:
            task.cancel()
        if not task.cancelled():
            task.result()

    async def _judged(self, activity, sharer, shared, suffix=""):
        tally = self._supervisor.open_tally(activity, sharer, suffix)
        with self._supervisor.judging(tally):
            if activity.share_size is not None:
                value = make_payload(activity.name, activity.share_size)
                shared = await self._boss.share(value)
            elif activity.inherits_share:
                shared = self._supervisor.outer_run.shared
            tally.shared = shared
            try:
                await self._carry_out(activity, tally, shared)
            finally:
                tally.close()
                if activity.share_size is not None and self._may_release(tally):
                    await shared.release()
                    tally.keeps_share = False

    def _may_release(self, tally):
        """The jobs of a gather that is broken off may be withdrawn a moment after it has ended."""
        return tally.activity.form is not Form.GATHER or tally.is_whole

    async def _carry_out(self, activity, tally, shared):
        boss, supervisor = self._boss, self._supervisor
        journal = supervisor.journal_of(activity)
        match activity.form:
            case Form.ASYNC_FOR | Form.FOR_EACH:
                user = QueueUser(tally, self._handlers.handle, self._late_jobs_given)
                return await user.run(boss)
            case Form.RUN_JOBS:
                jobs = make_inputs(tally)
                for result in await boss.run_jobs(jobs, journal=journal):
                    supervisor.see_result(tally, result)
            case Form.MAP:
                orders = (make_order(tally, root, shared) for root in activity.roots)
                orders = list(orders) if activity.source is Source.LIST else orders
                values = await boss.map(visit, orders, journal=journal)
                self._ledger.require(len(values) == len(activity.roots), "answer", "a map is short")
                for root, value in zip(activity.roots, values, strict=True):
                    supervisor.see_value(tally, root, value)
            case Form.CHAIN:
                return await Chain(tally).run(boss)
            case Form.CALL:
                (root,) = activity.roots
                value = await boss.call(make_job(tally, root, shared), journal=journal)
                supervisor.see_value(tally, root, value)
            case Form.GATHER:
                async with anyio.create_task_group() as tasks:
                    for part in activity.parts:
                        tasks.start_soon(self._perform, part, activity, shared)
            case Form.BROADCAST:
                await self._broadcast()
            case Form.TWINS:
                await self._twins(activity, tally, journal)
            case Form.RETIRE:
                status.check_workers(self._ledger, supervisor, boss)
                if activity.rank < boss._engine.pool.transport.size:
                    if boss._engine.run.is_open:  # One that is stopping starts no job anyway.
                        supervisor.retired.setdefault(activity.rank, self._ledger.now)
                    boss.retire(activity.rank)
            case Form.BLOCK:
                self._ledger.delay(activity.seconds + self._ledger.kernel.temper.timer_slack)
                system.clock.sleep(activity.seconds)
        tally.check_whole()

    async def _broadcast(self):
        before = self._count_those_not_retired()
        ranks = await self._boss.broadcast(Job(report_rank))
        is_right = (
            ranks == sorted(set(ranks)) and self._count_those_not_retired() <= len(ranks) <= before
        )
        self._ledger.require(is_right, "answer", f"a broadcast to {before} workers gives {ranks}")

    def _count_those_not_retired(self):
        return sum(not worker.retired for worker in self._boss.workers())

    async def _twins(self, activity, tally, journal):
        ledger = self._ledger
        results = await self._boss.run_jobs(
            [Job(twin, tally.name)] * activity.twins, journal=journal
        )
        ledger.require(results == [tally.name] * activity.twins, "answer", f"twins give {results}")
        unfinished = activity.twins - len(tally.journalled)
        is_right = unfinished <= tally.twins_run <= unfinished * (1 + ledger.losses())
        ledger.require(is_right, "resume", f"{tally.twins_run} twins have run, not {unfinished}")


@types.coroutine
def _counting_awaits(coroutine, count, action):
    """Await the coroutine, and call `action` as it waits for the `count`-th time."""
    resume, argument = coroutine.send, None
    while True:
        try:
            request = resume(argument)
        except StopIteration:
            return
        count -= 1
        if count == 0:
            action()
        try:
            resume, argument = coroutine.send, (yield request)
        except BaseException as error:
            resume, argument = coroutine.throw, error
