"""The synchronous heart of the boss: messages in, scheduler events, messages out."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from itertools import count, groupby
from typing import Any

from ..._errors import AiompqError, QueueFull, SerializationError, Stopped
from ..._job import (
    DEFAULT_OPTIONS,
    Info,
    Job,
    JobOptions,
    check_placement,
    take_apart,
    with_priority,
)
from ..._observers.base import Observer
from ..._observers.status import UnreadInput
from ..._options import Options
from ..._pool_errors import WorkerLostError
from ..._protocol import messages as m
from ..._protocol.calls import dump_arguments, dump_function
from ..._protocol.exceptions import unpack_error
from ..._protocol.payload import Value, captured, dump, load_values, size_of, weigh
from ..._scheduler import planning
from ..._scheduler.place import FINISHED
from ..._scheduler.planning import AskToShed, Assign, RecallUnstarted
from ..._scheduler.scheduler import Scheduler
from ..._scheduler.work import Backlog, Chunk, Lane, lanes_of
from ..._system import system
from .collector import Collector
from .feature import Handlers, Instructions
from .group import Hold, JobGroup
from .journalling import GroupJournal, JournalInUse
from .loop import BossLoop
from .pool import WorkerPool
from .repeats import RepeatedBuffers
from .run import Run
from .stranding import why_stranded

# A chunk takes about this much memory, beside its items.
_CHUNK_BYTES = 400
# A batch may overrun by this much, on top of twice its expected time, before it is broken up.
_SLACK_SECONDS = 5e-3


class Engine:
    def __init__(self, pool: WorkerPool, options: Options) -> None:
        self.pool = pool
        self.options = options
        self.loop = BossLoop()
        self.run = Run()
        hosts = pool.hosts if pool.crew.are_ranks else None
        attentive = all(hello.attentive for hello in pool.hellos.values())
        self.scheduler = Scheduler(
            pool.roster, options.batching, attentive, hosts, options.max_tasks_per_child
        )
        self.repeats = RepeatedBuffers()
        self.groups: dict[Lane, JobGroup] = {}  # It has those that are not closed.
        self.observers: list[Observer] = []
        self.journals: list[JournalInUse] = []
        self._workers_may_keep = attentive and options.batching and pool.crew.are_ranks
        self._thread = system.threads.ident()
        # It is a part of the memory, so that `QueueFull` comes before the out-of-memory killer.
        self._memory_limit = system.machine.usable_memory() // 4
        self._lane_numbers = count(1)
        self._info_queries: list[tuple[int, int]] = []

    def handlers(self) -> Handlers:
        return {
            m.Hello: lambda rank, message: self.scheduler.greeted(rank),
            m.Submit: self._on_submit,
            m.Done: self._on_done,
            m.Failed: self._on_failed,
            m.Effects: self._on_effects,
            m.Returned: lambda rank, message: self.scheduler.give_back(rank, message.count),
            m.Sheddable: lambda rank, message: self.scheduler.set_sheddable(rank, message.able),
            m.InfoQuery: lambda rank, message: self._info_queries.append((rank, message.request)),
            m.Clock: self._on_clock,
        }

    def check_usable(self) -> None:
        if self.run.block_has_ended:
            raise RuntimeError(
                "this boss is closed. Use it inside `main`, or inside `async with open_boss()`."
            )
        if system.threads.ident() != self._thread:
            raise RuntimeError(
                "the boss belongs to its event loop's thread. From another thread, use "
                "anyio.from_thread.run or asyncio.run_coroutine_threadsafe, or aiompq.Executor."
            )

    def info(self) -> Info:
        return Info(self.scheduler.queued, self.scheduler.busy, len(self.scheduler.workers))

    def unread(self) -> UnreadInput:
        counts = [group.input.unread for group in self.groups.values() if group.input is not None]
        return UnreadInput(sum(filter(None, counts)), may_be_more=None in counts)

    def backlogs(self) -> Iterable[Backlog]:
        return {lane.backlog: None for lane in self.groups}

    # Jobs in

    def open_group(self, collector: Collector, backlog: Backlog | None = None) -> JobGroup:
        self.check_usable()
        if not self.loop.has_poller:
            raise Stopped
        lane = Lane(backlog or Backlog(), next(self._lane_numbers))
        group = JobGroup(
            lane,
            collector,
            guarded=self.pool.crew.survive_deaths,
            scheduler=self.scheduler,
            loop=self.loop,
            observers=self.observers,
            on_close=self.groups.pop,
        )
        self.groups[lane] = group
        return group

    def make_chunk(self, group: JobGroup, job: Job[Any], capture: bool) -> Chunk:
        """With `capture`, large arrays are copied, so that the caller may change them."""
        fn, args, kwargs, options = take_apart(job)
        if options is not DEFAULT_OPTIONS:
            check_placement(job, self.pool.transport.size, self.pool.multithreaded)
        name, code = dump_function(fn)
        item = dump_arguments(name, args, kwargs)
        weight = size_of(item) + len(code or b"")
        return Chunk(group.lane, name, code, options, [captured(item) if capture else item], weight)

    def check_room(self, chunk: Chunk) -> None:
        scheduler = self.scheduler
        limit = self.options.max_queued
        if scheduler.waiting + len(chunk.items) > limit:
            problem = f"more than {limit:,} jobs are waiting (`max_queued`)"
        elif scheduler.memory + _CHUNK_BYTES * len(chunk.lane.chunks) > self._memory_limit:
            problem = f"the waiting jobs take over {self._memory_limit >> 20:,} MiB of memory"
        else:
            return
        raise QueueFull(
            f"cannot queue {chunk.function}: {problem}. Search depth-first inside the job with "
            "worker.local_queue, pass inputs as an iterable, or send large arguments with share."
        )

    def add(self, chunk: Chunk, index: int | None = None, parents: list[int] | None = None) -> None:
        group = self.groups.get(chunk.lane)
        if group is None or group.ended:
            # An earlier piece of the same input has failed it, and nothing would withdraw this.
            return
        self.repeats.merge(chunk)
        placed = self.scheduler.add(chunk, index, merge=parents is None)
        for observer in self.observers:
            observer.submitted(chunk, parents)
        if parents is not None and group.journal is not None:
            group.journal.submitted(chunk, parents)
        if not self.scheduler.workers:
            group.fail(WorkerLostError(f"no worker is left to run {chunk.function}"))
        elif not placed:
            self.fail_stranded(chunk, m.BOSS)
        if self.scheduler.dropped:
            self.report_dropped()
        self.loop.wake_poller()

    def add_children(self, group: JobGroup, chunk: Chunk, parents: list[int]) -> None:
        """`parents` has the id of the job that has submitted each of these."""
        try:
            self.check_room(chunk)
        except QueueFull as error:
            group.fail(error)
        else:
            self.add(chunk, None, parents)

    def report_dropped(self) -> None:
        chunks = self.scheduler.take_dropped()
        for chunk in chunks:
            for observer in self.observers:
                observer.dropped(chunk)
            if (journal := self._journal_of(chunk)) is not None:
                journal.dropped(chunk)
            # The chunk itself may linger in its backlog.
            chunk.items = [None] * len(chunk.items)
        for lane in lanes_of(chunks):
            if (group := self.groups.get(lane)) is not None:
                group.made_room()
                group.notify()

    def group_of(self, rank: int, ticket: int) -> tuple[JobGroup | None, Chunk]:
        """For a job that is having an effect: its group, unless it was withdrawn, and its chunk."""
        chunk = self.scheduler.workers[rank].chunk_at(ticket)
        if chunk.withdrawn:
            return None, chunk
        group = self.groups[chunk.lane]
        offset = ticket - chunk.ticket
        if (collector := group.collector.separate(chunk.index + offset)) is None:
            return group, chunk
        own = self.open_group(collector, chunk.lane.backlog)
        chunk = self.scheduler.transfer(chunk, chunk.first + offset, own.lane)
        collector.moved_to(own)
        group.notify()
        return own, chunk

    def distrust_jobs_on(self, rank: int) -> None:
        """A stop signal has reached this worker, whether or not that stops the run."""
        worker = self.scheduler.workers.get(rank)
        for chunk in worker.held if worker else ():
            if (journal := self._journal_of(chunk)) is not None:
                journal.distrust(chunk)

    def _journal_of(self, chunk: Chunk) -> GroupJournal | None:
        group = self.groups.get(chunk.lane)
        return None if group is None else group.journal

    # Jobs out

    def dispatch(self, others: Instructions) -> None:
        """`others` carry out the instructions that belong to features."""
        # These are answered only now, so that the whole frame is counted.
        while self._info_queries:
            rank, request = self._info_queries.pop()
            self.pool.send(rank, m.Reply(request, dump(self.info(), "the", "info"), None))
        self._carry_out_a_plan(others)
        while self.scheduler.stranded.waiting:
            self.fail_those_stranded(m.BOSS)
            # A failure may have withdrawn other jobs.
            self._carry_out_a_plan(others)

    def _carry_out_a_plan(self, others: Instructions) -> None:
        for instruction in planning.plan(self.scheduler):
            if isinstance(instruction, Assign):
                self._assign(instruction)
            elif isinstance(instruction, AskToShed):
                self.pool.send(instruction.rank, m.Shed(instruction.ticket))
            elif isinstance(instruction, RecallUnstarted):
                self.pool.send(instruction.rank, m.Recall([]))
            else:
                others[type(instruction)](instruction)

    def _assign(self, batch: Assign) -> None:
        rank = batch.rank
        works = (part for work in self.works(batch) for part in self.repeats.abridge(rank, work))
        self.pool.crew.before_jobs()
        self.note_sent(rank, was_idle=self.scheduler.workers[rank].running is batch.chunks[0])
        self.pool.send(rank, *works)
        for lane in lanes_of(batch.chunks):
            self.groups[lane].read_on()

    def note_sent(self, rank: int, was_idle: bool) -> None:
        """A batch is about to leave for this worker."""
        now = system.clock.now()
        if was_idle:
            self.scheduler.note_job_began(rank, now)
        for observer in self.observers:
            observer.assigned(rank, now, was_idle)
            observer.running(rank, self.scheduler.workers[rank].running)

    def works(self, batch: Assign) -> Iterator[m.Work]:
        """Neighbours that differ only in what the worker need not know travel as one."""

        patience = 2 * batch.expected_seconds + _SLACK_SECONDS
        for _, (first, *others) in groupby(batch.chunks, self._as_workers_see):
            group = self.groups[first.lane]
            # The boss needs the arguments of a job that may run again, or be reported as failed.
            needs_arguments = group.guarded or group.collector.keeps_failures
            yield m.Work(
                first=first.ticket,
                function=first.function,
                code=first.code,
                items=first.items + [item for chunk in others for item in chunk.items],
                patience=patience,
                timeout=first.options.timeout,
                history=group.history_of(first),
                atomic=first.options.atomic,
                may_keep=self._workers_may_keep and not needs_arguments,
                lane=first.lane.number,
                floor=first.lane.floor,
                tenant=first.lane.backlog.tenant,
                copies_large_code=first.lane.backlog.copies_large_code,
            )
            patience = 0.0

    def _as_workers_see(self, chunk: Chunk) -> object:
        """It is equal for chunks that one `Work` can stand for."""
        options = chunk.options
        history = self.groups[chunk.lane].history_of(chunk)
        return chunk.lane, chunk.function, chunk.code, options.timeout, options.atomic, history

    # Failures

    def fail_those_stranded(self, rank: int) -> None:
        """`rank` is the worker whose loss has stranded them, if any."""
        while chunk := self.scheduler.take_stranded():
            self.fail_stranded(chunk, rank)

    def fail_stranded(self, chunk: Chunk, rank: int) -> None:
        """Fail jobs that the scheduler has finished, because no worker can run them."""
        has_only_retired_workers = self.scheduler.workers and not self.scheduler.available
        if has_only_retired_workers and (journal := self._journal_of(chunk)) is not None:
            # The fault is not theirs, so a resume has to run them.
            journal.distrust(chunk)
        self._fail_each(chunk, rank, why_stranded(self.scheduler, chunk))

    def fail_killer(self, chunk: Chunk, rank: int, last_death: str = "") -> None:
        """Fail jobs that have been running at too many deaths to be given another worker."""
        if last_death:
            text = f"{chunk.function} was running in {chunk.deaths} processes when they died. "
            if self.pool.has_initializers:
                text += "The initializer runs as a part of that job, and may be the cause. "
            text += f"The last, on {self.pool.describe(rank)}, {last_death}"
        else:
            text = f"{chunk.function} was running on {chunk.deaths} workers when they died"
        self._fail_each(chunk, rank, text)

    def _fail_each(self, chunk: Chunk, rank: int, text: str) -> None:
        group = self.groups.get(chunk.lane)
        if group is not None:
            # Its lane may be empty already, but it must not end before the last failure.
            group.hold(Hold.RESULTS)
        for offset in range(len(chunk.items)):
            self.settle_failure(rank, chunk.job(offset), WorkerLostError(text), may_retry=False)
        if group is not None:
            group.release(Hold.RESULTS)
            group.made_room()

    def settle_failure(
        self,
        rank: int,
        chunk: Chunk,
        error: Exception | None,
        may_retry: bool,
        times: list[float] | None = None,
    ) -> None:
        """One job, which the scheduler has finished, has failed."""
        # Its group may have ended since, through the failure of a job that was finished with it.
        group = None if chunk.withdrawn else self.groups.get(chunk.lane)
        is_wanted = group is not None and not group.ended
        has_lost_its_ranks = chunk.options.worker and self.scheduler.eligible_for(chunk) is None
        has_retries_left = chunk.failures < chunk.options.retries
        retrying = may_retry and is_wanted and has_retries_left and not has_lost_its_ranks
        for observer in self.observers:
            observer.failed(rank, chunk, error, times or [], retrying)
        if retrying:
            self.scheduler.retry_after_a_failure(chunk, rank)
        elif error is not None and group is not None:
            group.job_failed(chunk, error, rank)

    # Messages

    def _on_submit(self, rank: int, message: m.Submit) -> None:
        tickets = message.parents
        start = 0
        while start < len(tickets):
            # The children of the jobs of one chunk are queued together, if their priority allows.
            group, parent = self.group_of(rank, tickets[start])
            end = bisect_left(tickets, parent.ticket + len(parent.items), start)
            id_shift = parent.first - parent.ticket
            for options, stop in _equal_options(message, start, end):
                if group is None or group.ended:
                    break
                items = message.items[start:stop]
                weight = weigh(items, message.code)
                chunk = Chunk(group.lane, message.function, message.code, options, items, weight)
                parents = [ticket + id_shift for ticket in tickets[start:stop]]
                self.add_children(group, chunk, parents)
                start = stop
            start = end

    def _on_done(self, rank: int, message: m.Done) -> None:
        self.scheduler.note_job_began(rank, system.clock.now())
        chunks = self.scheduler.finish(rank, len(message.values), message.seconds)
        if len(chunks) == 1:
            return self._deliver(rank, chunks[0], message.values, message.times, message)
        self._deliver_in_pieces(rank, chunks, message.values, message.times, message)

    def _deliver_in_pieces(
        self, rank: int, chunks: list[Chunk], values: list[Value], times: list[float], done: m.Done
    ) -> None:
        # A lane may be empty already, but its group must not end before its last delivery.
        groups = [self.groups[lane] for lane in lanes_of(chunks) if lane in self.groups]
        for group in groups:
            group.hold(Hold.RESULTS)
        start = 0
        for chunk in chunks:
            end = start + len(chunk.items)
            self._deliver(rank, chunk, values[start:end], times[2 * start : 2 * end], done)
            start = end
        for group in groups:
            group.release(Hold.RESULTS)

    def _deliver(
        self, rank: int, chunk: Chunk, values: list[Value], times: list[float], done: m.Done
    ) -> None:
        """`values` and `times` are this chunk's part of the message."""
        group = self.groups.get(chunk.lane) if chunk.place is FINISHED else None
        try:
            results = load_values(values, "the result of", chunk.function) if group else []
        except SerializationError as error:
            # A result that cannot be unpickled fails its own job, and no other.
            if len(values) == 1:
                return self._fail_unreadable(rank, chunk, error, times, done)
            jobs = [chunk.job(offset) for offset in range(len(values))]
            return self._deliver_in_pieces(rank, jobs, values, times, done)
        for observer in self.observers:
            observer.finished(rank, chunk, values, times)
        if group is not None:
            group.jobs_done(chunk.index, results, values)

    def _fail_unreadable(
        self, rank: int, job: Chunk, error: SerializationError, times: list[float], done: m.Done
    ) -> None:
        if (effects := done.last_effects.get(job.ticket)) is not None:
            self.groups[job.lane].note_effects(job, m.Effects(*effects))
        # An atomic job has no digests that would keep it from repeating its effects.
        self.settle_failure(rank, job, error, not job.options.atomic, times)

    def _on_failed(self, rank: int, message: m.Failed) -> None:
        self.scheduler.note_job_began(rank, system.clock.now())
        (chunk,) = self.scheduler.finish(rank, 1, message.seconds)
        error = unpack_error(message.error) if message.error else None
        if error is None and not chunk.withdrawn:
            # A worker that cannot hear the boss during a job stops that job for any signal.
            place = self.pool.describe(rank)
            error = AiompqError(f"{chunk.function} was interrupted by a signal on {place}")
        # A failure ends its frame. So its record is whole, even if it is about to fail its group.
        for journal in self.journals:
            journal.frame_ended()
        self.settle_failure(rank, chunk, error, message.may_retry, message.times)

    def _on_effects(self, rank: int, message: m.Effects) -> None:
        group, chunk = self.group_of(rank, self.scheduler.workers[rank].running.ticket)
        if group is not None:
            group.note_effects(chunk, message)

    def _on_clock(self, rank: int, message: m.Clock) -> None:
        for observer in self.observers:
            observer.clock(rank, message.now)


def _equal_options(message: m.Submit, start: int, end: int) -> Iterator[tuple[JobOptions, int]]:
    """The options of each stretch of these jobs, and where it ends."""
    if message.options is None:
        yield DEFAULT_OPTIONS, end
        return
    priorities = message.priorities
    for stop in range(start + 1, end + 1):
        if stop == end or priorities[stop] != priorities[stop - 1]:
            yield with_priority(message.options, priorities[stop - 1]), stop
