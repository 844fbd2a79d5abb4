"""The synchronous heart of the boss: frames in, scheduler events, frames out."""

from __future__ import annotations

import threading
from collections.abc import Callable
from time import monotonic
from typing import TYPE_CHECKING, Any

from .._errors import DamagedFrame, QueueFull, WorkerLostError
from .._job import DEFAULT_OPTIONS, Info
from .._machine import usable_memory
from .._observers.base import Observer
from .._options import Options
from .._protocol import messages as m
from .._protocol.codec import decode
from .._protocol.exceptions import unpack_error
from .._protocol.payload import dump, weigh
from .._scheduler import planning
from .._scheduler.planning import AskToShed, Assign
from .._scheduler.scheduler import Scheduler
from .._scheduler.work import Backlog, Run
from .._transport.base import Frame
from .crew import Crew
from .repeats import Repeats

if TYPE_CHECKING:
    from .sinks import Sink

_RUN_BYTES = 400
# A batch may overrun by this much, on top of twice its expected time, before it is broken up.
SLACK_SECONDS = 5e-3


class Engine:
    def __init__(self, crew: Crew, options: Options) -> None:
        self.crew = crew
        self.options = options
        attentive = all(hello.attentive for hello in crew.hellos.values())
        self.scheduler = Scheduler(sorted(crew.alive), options.batching, attentive)
        self.calls = Backlog()  # all calls share one, so priorities count among them
        self.repeats = Repeats()
        self.after_frame: list[Callable[[], None]] = []
        self.sinks: set[Sink] = set()
        self.observers: list[Observer] = []
        self.stopping = False  # the workers have been told to stop
        self.refusal: type[Exception] | None = None  # for new jobs, once nothing polls
        self.closed = False
        self.unread: Frame | None = None  # received by a call that was waiting for another
        self.dirty = False  # the scheduler may have something to plan
        self.woke = False  # a coroutine has become ready
        self.on_wake: Callable[[], None] | None = None  # ends the poller's nap
        self.on_new_lane: Callable[[], None] = lambda: None
        self._thread = threading.get_ident()
        self._memory_limit = usable_memory() // 4  # so that `QueueFull` comes before the OOM killer
        self.handlers: dict[type, Callable[[int, Any], None]] = {
            m.Submit: self._on_submit,
            m.Done: self._on_done,
            m.Failed: self._on_failed,
            m.Effects: self._on_effects,
            m.Returned: lambda rank, message: self.scheduler.give_back(rank, message.count),
            m.Sheddable: lambda rank, message: self.scheduler.set_sheddable(rank, message.able),
            m.InfoQuery: self._on_info_query,
            m.Clock: self._on_clock,
        }
        self._info_requests: list[int] = []

    def check_usable(self) -> None:
        if self.closed:
            raise RuntimeError(
                "this boss is closed. Use it inside `main`, or inside `async with open_boss()`."
            )
        if threading.get_ident() != self._thread:
            raise RuntimeError(
                "the boss belongs to its event loop's thread. From another thread, use "
                "anyio.from_thread.run or asyncio.run_coroutine_threadsafe, or aiompq.Executor."
            )

    def info(self) -> Info:
        return Info(self.scheduler.queued, self.scheduler.busy, len(self.scheduler.slots))

    def wake(self) -> None:
        self.dirty = True
        if self.on_wake is not None:
            self.on_wake()

    def pump(self) -> bool:
        """Handle one frame and send what can be sent. Returns whether there was anything to do."""
        if frame := self.unread or self.crew.transport.receive():
            self.unread = None
            self._handle(frame[0], decode(*frame))
        elif not self.dirty:
            return False
        self.dirty = False
        self.dispatch()
        return True

    def dispatch(self) -> None:
        if self.stopping:
            return
        for instruction in planning.plan(self.scheduler):
            if isinstance(instruction, Assign):
                self._assign(instruction)
            elif isinstance(instruction, AskToShed):
                self.crew.send(instruction.rank, m.Shed(instruction.job))
            else:
                self.crew.send(instruction.rank, m.Recall(instruction.withdrawn))

    def check_room(self, run: Run) -> None:
        scheduler, limit = self.scheduler, self.options.max_queued
        if scheduler.waiting + len(run.items) > limit:
            problem = f"more than {limit:,} jobs are waiting (`max_queued`)"
        elif scheduler.memory + _RUN_BYTES * len(run.lane.runs) > self._memory_limit:
            problem = f"the waiting jobs take over {self._memory_limit >> 20:,} MiB of memory"
        else:
            return
        raise QueueFull(
            f"cannot queue {run.function}: {problem}. Search depth-first inside the job with "
            "worker.local_queue, pass inputs as an iterable, or send large arguments with share."
        )

    def add(self, run: Run, index: int | None = None, parents: list[int] | None = None) -> None:
        self.repeats.merge(run)
        placed = self.scheduler.add(run, index, merge=parents is None)
        for observer in self.observers:
            observer.submitted(run, parents)
        if self.refusal is not None:
            run.lane.owner.fail(self.refusal())
        elif not self.scheduler.slots:
            run.lane.owner.fail(WorkerLostError(f"no worker is left to run {run.function}"))
        elif not placed:
            self.fail_stranded(run, m.BOSS)
        self.wake()

    def fail_stranded(self, run: Run, rank: int) -> None:
        """Fail jobs that have no worker to run on, or that must not be given another."""
        if run.options.worker is None:
            text = f"{run.function} was running on {run.deaths} workers when they died"
        else:
            text = f"{run.function} is pinned to rank {run.options.worker}, which is gone"
        for offset in range(len(run.items)):
            self.settle_failure(rank, run.job(offset), WorkerLostError(text), False, [])

    def settle_failure(
        self, rank: int, run: Run, error: Exception | None, may_retry: bool, times: list[float]
    ) -> None:
        """One job, which the scheduler has finished, has failed."""
        # Its lane may have closed since, through the failure of a job that was finished with it.
        wanted = not run.withdrawn and run.lane.owner is not None
        retrying = may_retry and wanted and run.failures < run.options.retries
        for observer in self.observers:
            observer.failed(rank, run, error, times, retrying)
        if retrying:
            self.scheduler.retry(run)
        elif error is not None and wanted:
            run.lane.owner.job_failed(run, error, rank)

    def _handle(self, rank: int, messages: list[m.Message]) -> None:
        slot = self.scheduler.slots.get(rank)
        if slot is None:
            return
        for observer in self.observers:
            observer.frame_began(rank)
        for message in messages:
            handler = self.handlers.get(type(message))
            if handler is None:
                raise DamagedFrame(rank, f"a worker does not send {type(message).__name__}")
            handler(rank, message)
            if self.stopping:
                return self.crew.overhear(rank, messages[messages.index(message) + 1 :])
        while self._info_requests:
            info = dump(self.info(), "the", "info")
            self.crew.send(rank, m.Reply(self._info_requests.pop(), info, None))
        for observer in self.observers:
            if slot.held:
                observer.running(rank, slot.held[0])
            observer.frame_ended()
        self._call_deferred()

    def _call_deferred(self) -> None:
        deferred, self.after_frame = self.after_frame, []
        for call in deferred:
            call()

    def actor(self, rank: int, job: int) -> Run:
        """The run of a job that is having an effect, in the lane that the effect belongs to."""
        run = self.scheduler.slots[rank].run_of(job)
        return run if run.withdrawn else run.lane.owner.home_of(run, job)

    def _assign(self, batch: Assign) -> None:
        rank, works, now = batch.rank, [], monotonic()
        patience = 2 * batch.expected_seconds + SLACK_SECONDS
        for run in batch.runs:
            sink: Sink = run.lane.owner
            timeout, history = run.options.timeout, sink.history_of(run)
            call = run.first, run.function, run.code, run.items
            work = m.Work(*call, patience, timeout, history, run.options.atomic)
            works += self.repeats.abridge(rank, work)
            patience = 0.0
        self.crew.send(rank, *works)
        slot = self.scheduler.slots[rank]
        first = slot.held[0]
        if first is batch.runs[0]:
            slot.since = now
        for run in batch.runs:
            if (feeder := run.lane.owner.on_room) is not None:
                feeder()
        for observer in self.observers:
            observer.assigned(rank, now, was_idle=first is batch.runs[0])
            observer.running(rank, first)

    def _on_submit(self, rank: int, message: m.Submit) -> None:
        items, parents = message.items, message.parents
        while items:
            # One message spans several runs if the boss has cut one up meanwhile.
            parent = self.actor(rank, parents[0])
            last = parent.last
            count = len(items) if parents[-1] <= last else sum(job <= last for job in parents)
            if not parent.withdrawn:
                options, own = message.options or DEFAULT_OPTIONS, items[:count]
                weight = weigh(own, message.code)
                run = Run(parent.lane, message.function, message.code, options, own, weight)
                try:
                    self.check_room(run)
                except QueueFull as error:
                    parent.lane.owner.fail(error)
                else:
                    self.add(run, None, parents[:count])
            items, parents = items[count:], parents[count:]

    def _on_done(self, rank: int, message: m.Done) -> None:
        start, self.scheduler.slots[rank].since = 0, monotonic()
        for run in self.scheduler.finish(rank, len(message.values), message.seconds):
            end = start + len(run.items)
            values = message.values[start:end]
            for observer in self.observers:
                observer.finished(rank, run, values, message.times[2 * start : 2 * end])
            if not run.withdrawn:
                run.lane.owner.jobs_done(run, values, rank)
            start = end

    def _on_failed(self, rank: int, message: m.Failed) -> None:
        self._call_deferred()  # a failure ends its frame, and may end the queue of earlier tasks
        self.scheduler.slots[rank].since = monotonic()
        (run,) = self.scheduler.finish(rank, 1, message.seconds)
        error = unpack_error(message.error) if message.error else None
        self.settle_failure(rank, run, error, message.may_retry, message.times)

    def _on_effects(self, rank: int, message: m.Effects) -> None:
        run = self.scheduler.slots[rank].held[0]
        if not run.withdrawn:
            run.lane.owner.remember(run.index, message.digests, message.sheds)
            for observer in self.observers:
                observer.acted(run, message)

    def _on_info_query(self, rank: int, message: m.InfoQuery) -> None:
        self._info_requests.append(message.request)  # answered once the whole frame is counted

    def _on_clock(self, rank: int, message: m.Clock) -> None:
        for observer in self.observers:
            observer.clock(rank, message.now)
