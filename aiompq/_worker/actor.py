"""A worker's life: serve the boss until it says stop, or until something ends the run."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from .._protocol import messages as m
from .._shared import worker_cells
from .._system import system
from .._system.handlers import handling
from .._transport.base import Transport
from .api import Worker, this_thread
from .core.aborter import EXTRA_GRACE, Aborter
from .core.feature import WorkerFeature
from .core.helper import Helper
from .core.interrupter import INTERRUPT_SIGNAL, SignalInterrupter, ThreadInterrupter
from .core.link import Link
from .core.runner import Runner
from .effects import EffectSender
from .initializers import PendingInitializers
from .kept import KeptArguments
from .local_queue import Shedding
from .logs import LogForwarder
from .memory import MemoryGauge
from .repeats import BufferCopies
from .seats import Seat
from .shares import ShareCopies
from .signals import StopSignals
from .wide.membership import Memberships

# At a close, a send to another worker is given up when it has stalled for this part of `grace`.
_GRACE_FOR_SENDS = 0.25


class Actor:
    def __init__(
        self, transport: Transport, seat: Seat, more_features: Sequence[WorkerFeature] = ()
    ) -> None:
        self._transport = transport
        self._seat = seat
        place = f"rank {seat.number_of(transport.rank)} ({system.machine.host_name()})"
        self._interrupter = SignalInterrupter() if seat.gets_signals() else ThreadInterrupter()
        self._aborter = Aborter(transport, place)
        self._link = Link(transport, self._watch)
        runner = Runner(
            self._link,
            self._interrupter,
            place=f"on {place}",
            shared_thread=seat.shared_thread(),
            is_held_up=lambda: self._signals.awaits_the_boss,
        )
        self._runner = runner
        self._host = seat.make_host(transport, lambda: runner.work is not None)
        self._is_welcomed = False
        # The boss waits for this answer, which is sent as soon as no job runs.
        self._farewell: m.Closed | m.Bye | None = None
        self._while_serving = ExitStack()

        self._signals: StopSignals = StopSignals(runner, self._aborter)
        self._kept = KeptArguments(self._link)
        self._gauge = MemoryGauge(runner.report, transport.size - 1, self._host is not None)
        self._buffers = BufferCopies()
        self._shares = ShareCopies(runner)
        effects = EffectSender(runner, self._kept)
        shedding = Shedding(runner)
        self._memberships = Memberships(runner, effects, self._shares, seat.number_of)
        self._worker = Worker(runner, effects, shedding, self._memberships)
        self._features: list[WorkerFeature] = [
            self._signals,
            self._kept,
            self._gauge,
            self._buffers,
            self._shares,
            effects,
            shedding,
            self._memberships,
            LogForwarder(runner, seat.log_route),
            *more_features,
            PendingInitializers(),
        ]
        runner.consult(self._features)
        self._link.add_handlers(
            {
                m.Welcome: self._on_welcome,
                m.Open: self._on_open,
                m.Work: self._on_work,
                m.Floor: runner.raise_floor,
                m.Recall: runner.recall,
                m.Kill: lambda message: system.process.kill(message.pid),
                # It gets here only if it has crossed this rank's `Closed`, and is not needed then.
                m.KillProcess: lambda message: None,
                m.Close: self._on_close,
                m.Stop: self._on_close,
            }
        )
        for feature in self._features:
            self._link.add_handlers(feature.handlers())

    def serve(self) -> int:
        """Returns 0 if the boss has released this worker, and an exit status otherwise."""
        with self._being_the_current_worker(), self._while_serving as stack:
            if self._host is not None:
                stack.callback(self._host.close)
            stack.enter_context(self._aborter.on_crash())
            self._seat.occupy(self._transport, stack)
            if isinstance(self._interrupter, SignalInterrupter):
                stack.enter_context(handling([INTERRUPT_SIGNAL], self._interrupter.on_signal))
                stack.enter_context(self._signals.catching(self._seat.fatal_signals))
            helper = Helper(self._runner, self._aborter, self._seat.around_a_helpers_tick)
            stack.enter_context(helper)
            self._greet()
            self._run_jobs(helper)
        return self._aborter.status or self._signals.exit_status

    @contextmanager
    def _being_the_current_worker(self) -> Iterator[None]:
        """Under a sub-supervisor, this thread is a worker of the boss above as well."""
        role = this_thread.get()
        cells = worker_cells.get()
        outer_worker = role.worker
        outer_fetch = cells.fetch
        role.worker = self._worker
        cells.fetch = self._shares.fetch
        try:
            yield
        finally:
            role.worker = outer_worker
            cells.fetch = outer_fetch
            # The actor is in reference cycles, whose members the collector finalizes in any order.
            # A file in `worker.state` could then be closed before its buffer has been written.
            del self._worker

    def _greet(self) -> None:
        hello = m.Hello(
            host=system.machine.host_identity(),
            pid=system.process.pid(),
            attentive=self._transport.any_thread,
            cores=system.machine.usable_cores(),
            core_quota=system.machine.core_quota(),
            multithreaded=self._transport.multithreaded,
            memory=system.process.resident_bytes(),
            local_index=self._seat.inherited_local_index,
        )
        self._link.send(m.BOSS, [hello])

    def _run_jobs(self, helper: Helper) -> None:
        runner = self._runner
        while True:
            with self._link.lock:
                self._link.wait_until(self._has_something_to_do)
                work = runner.work
                if work is None:
                    if self._say_farewell():
                        return
                    continue
                runner.start_clock(work)
            helper.wake()
            begins_a_batch = work.patience > 0
            if begins_a_batch:
                self._signals.listen_again()
            runner.run(work)
            del work  # Its arguments may be large.

    def _has_something_to_do(self) -> bool:
        if self._farewell is not None:
            return True
        is_held_up = self._shares.awaited or self._signals.awaits_the_boss
        return self._runner.work is not None and not is_held_up

    def _say_farewell(self) -> bool:
        """Returns whether this worker is released."""
        for feature in self._features:
            feature.closed()
        self._link.use(self._transport)
        self._runner.flush()
        if self._has_waited_in_vain():
            # The boss may never read, and Open MPI completes no unread send.
            self._link.send(m.BOSS, [m.Bye()])
            self._link.hand_off()
            return True
        self._link.finish_sending()
        self._link.finish_sending_to_workers(patience=_GRACE_FOR_SENDS * self._runner.grace)
        farewell = self._farewell
        assert farewell is not None
        self._farewell = None
        self._link.send(m.BOSS, [farewell])
        is_released = isinstance(farewell, m.Bye)
        if is_released:
            self._link.finish_sending()
        return is_released

    def _has_waited_in_vain(self) -> bool:
        """A sub-supervisor may have been stopped before it could welcome its workers."""
        return not self._is_welcomed and self._seat.waits_in_vain()

    def _on_welcome(self, welcome: m.Welcome) -> None:
        self._is_welcomed = True
        self._worker.local_index = welcome.local_index
        self._kept.set_limit(welcome.ranks_on_host)
        self._seat.settle(
            self._transport, welcome, self._while_serving, self._signals.has_stopped_the_run
        )

    def _on_open(self, settings: m.Open) -> None:
        self._runner.open(settings)
        if settings.processes and self._host is not None:
            self._link.use(self._host)
        for feature in self._features:
            feature.opened(settings)

    def _on_work(self, work: m.Work) -> None:
        self._runner.accept(self._kept.fill_in(self._buffers.fill_in(work)))
        self._memberships.join_if_wide()

    def _on_close(self, order: m.Close | m.Stop) -> None:
        if isinstance(order, m.Close) and order.describe and (doing := self._runner.doing()):
            self._link.send(m.BOSS, [doing])
        self._runner.stop_for_a_close(order.respite if isinstance(order, m.Close) else 0)
        if not isinstance(self._farewell, m.Bye):
            self._farewell = m.Closed() if isinstance(order, m.Close) else m.Bye()
        for feature in self._features:
            feature.closing()

    def _watch(self, now: float) -> None:
        """Act on the time, on signals and on deaths, with the lock held."""
        transport = self._transport
        may_send = transport.any_thread or system.threads.ident() == self._interrupter.thread
        self._runner.watch(now)
        if self._has_waited_in_vain():
            transport.note_unread_frames()
            self._on_close(m.Stop())
        while transport.newly_lost:
            if transport.newly_lost.pop() == m.BOSS:
                self._on_boss_died(now)
        self._signals.watch(now, can_hear_the_boss=may_send)
        self._aborter.check(now)
        self._gauge.watch(now)
        if may_send and self._runner.report.has_messages:
            self._runner.flush()

    def _on_boss_died(self, now: float) -> None:
        self._on_close(m.Stop())
        self._aborter.set("has lost its boss", 1, now + self._runner.grace + EXTRA_GRACE)
        if self._seat.reports_a_dead_boss and self._transport.rank == 1:
            system.output.complain("the boss has died, so the workers end")
