"""A worker's life: serve the boss until it says stop, or until something ends the run."""

from __future__ import annotations

import signal
from collections.abc import Callable
from contextlib import ExitStack

from .._protocol import messages as m
from .._shared import worker_cells
from .._system import system
from .._system.blas import share_of_the_cores
from .._system.handlers import handling
from .._system.lookout import Lookout
from .._transport.base import Transport
from .aborter import Aborter
from .api import Worker, this_thread
from .effects import Effects
from .helper import Helper
from .interrupter import INTERRUPT_SIGNAL, SignalInterrupter, ThreadInterrupter
from .link import Link
from .logs import Forwarder, marking_this_thread
from .repeats import Repeats
from .runner import Runner
from .shares import Shares
from .signals import StopSignals
from .wide import Membership

# The boss acts first. A worker aborts only if the run has still not ended.
_EXTRA_GRACE = 2.0


class Actor:
    def __init__(
        self,
        transport: Transport,
        owns_process: bool,
        make_host: Callable[[Transport, Callable[[], bool]], Transport] | None = None,
        above: Membership | None = None,
    ) -> None:
        """A host takes the transport's place while the jobs are to run in a child process.

        `above` is the job that this worker lives in, if it serves a sub-supervisor.
        """
        self._host = make_host and make_host(transport, lambda: self._runner.work is not None)
        self._above, self._welcomed = above, False
        self._members: m.Members | None = None  # of the job that is about to arrive
        numbers = above.numbers if above else ()
        self._transport = transport
        self._owns_process = owns_process
        number = numbers[transport.rank] if numbers else transport.rank
        self._place = f"rank {number} ({system.machine.host_name()})"
        self._interrupter = (
            SignalInterrupter()
            if owns_process and system.threads.is_main()
            else ThreadInterrupter()
        )
        self.link = Link(transport, self._watch)
        self._runner = Runner(
            self.link, self._interrupter, f"on {self._place}", owns_process, numbers
        )
        self._effects = Effects(self._runner)
        self._shares = Shares(self._runner)
        self._repeats = Repeats()
        self._aborter = Aborter(transport, self._place)
        self._forwarder = Forwarder(self._runner)
        self._signals = StopSignals(self._runner)
        self._while_serving = ExitStack()
        self._while_open = ExitStack()
        self._closing = self._stopping = False
        self.link.handlers |= {
            m.Welcome: self._on_welcome,
            m.Open: self._on_open,
            m.RepeatedBuffer: self._repeats.keep,
            m.Members: lambda message: setattr(self, "_members", message),
            m.Regroup: lambda message: transport.communicators.regroup(),
            m.Floor: lambda message: self._runner.floors.update({message.lane: message.value}),
            m.Work: self._on_work,
            m.Initializers: self._runner.initializers.update,
            m.Recall: self._runner.recall,
            m.Shed: self._on_shed,
            m.Kill: lambda message: system.process.kill(message.pid),
            m.Close: self._on_close,
            m.Stop: self._on_stop,
        }

    def serve(self) -> int:
        """Returns 0 if the boss has released this worker, and an exit status otherwise."""
        role = this_thread.get()
        cells = worker_cells.get()
        # Under a sub-supervisor, this thread is a worker of the boss above as well.
        outer_worker = role.worker
        outer_fetch = cells.fetch
        role.worker = Worker(self._runner, self._effects, self._shares)
        cells.fetch = self._shares.fetch
        try:
            with self._while_serving as stack:
                stack.enter_context(self._aborter.on_crash())
                if self._owns_process and self._above is None:
                    stack.enter_context(system.programs.marking())
                if isinstance(self._interrupter, SignalInterrupter):
                    stack.enter_context(handling([INTERRUPT_SIGNAL], self._interrupter.on_signal))
                    stack.enter_context(self._signals.catching())
                    if self._transport.fault_tolerant and not self._above:
                        # Open MPI reports a rank that a signal has ended, but not one that exits
                        # with an error, as by Fortran's STOP. The run would wait for it for ever.
                        stack.enter_context(system.process.exits_as_deaths())
                helper = Helper(self._runner, self._aborter, self._owns_process)
                self._serve(stack.enter_context(helper))
        finally:
            role.worker = outer_worker
            cells.fetch = outer_fetch
            if self._host is not None:
                self._host.close()
        return self._aborter.status or (128 + self._signals.number if self._signals.number else 0)

    def _serve(self, helper: Helper) -> None:
        link, runner, holds = self.link, self._runner, self._shares.holds

        def ready() -> object:
            return (runner.work is not None and not (holds or runner.on_hold)) or self._closing

        attentive = self._transport.any_thread
        cores = system.machine.usable_cores(), system.machine.core_quota()
        hello = m.Hello(
            system.machine.host_identity(),
            system.process.pid(),
            attentive,
            *cores,
            self._transport.multithreaded,
        )
        link.send(m.BOSS, [hello])
        while True:
            with link.lock:
                link.wait_until(ready)
                if (work := runner.work) is None:
                    if self._answer_close():
                        return
                    continue
                runner.start_clock(work)
            if not helper.needed.is_set():
                helper.needed.set()
            runner.run(work)
            del work  # its arguments may be large

    def _answer_close(self) -> bool:
        """Returns whether this worker is released."""
        self._while_open.close()
        self.link.transport = self._transport
        self._runner.flush()
        self.link.drain()
        self.link.drain_to_workers(patience=self._runner.grace / 4)
        self._closing = False
        stopping = self._stopping
        self.link.send(m.BOSS, [m.Bye() if stopping else m.Closed()])
        if stopping:
            self.link.drain()
        return stopping

    def _on_welcome(self, message: m.Welcome) -> None:
        transport, stack = self._transport, self._while_serving
        self._welcomed = True
        self._runner.kept.set_limit(message.ranks_on_host)
        if self._above is not None:
            return  # the boss above knows better how the host's cores are shared
        transport.set_cores(message.cores)
        if self._owns_process:
            stack.enter_context(share_of_the_cores(message.cores))
        if message.watched:
            stack.enter_context(
                Lookout(
                    transport.rank, message.watched, transport.abort, lambda: self._signals.heard
                )
            )

    def _on_open(self, message: m.Open) -> None:
        self._runner.grace = message.grace
        if message.processes and self._host is not None:
            self.link.transport = self._host
        if not self._runner.on_hold:
            self._signals.forget()  # the program has caught the last one, and goes on
        self._runner.report.timed = message.timed
        self._shares.closed, self._runner.kept.open = False, True
        self._effects.reset()
        if message.forward_logs and self._owns_process:
            if self._above is None:  # or the records go straight to the top
                self._forwarder.turn_on()
            self._while_open.callback(self._forwarder.turn_off)
        elif message.forward_logs:
            self._while_open.enter_context(marking_this_thread(self._transport.rank))

    def _on_work(self, work: m.Work) -> None:
        self._runner.accept(self._repeats.fill_in(work))
        if (members := self._members) is not None:  # this worker was idle, so that job is current
            parts, self._members = (self._runner, self._effects, self._shares), None
            self._runner.current().extension = Membership(*parts, members)

    def _on_shed(self, message: m.Shed) -> None:
        if self._runner.work is not None and self._runner.job == message.ticket:
            self._runner.current().shed_wanted = True

    def _on_close(self, message: m.Close | m.Stop) -> None:
        if isinstance(message, m.Close) and message.describe and (doing := self._runner.doing()):
            self.link.send(m.BOSS, [doing])
        self._signals.answered()
        self._runner.interrupt(KeyboardInterrupt)
        self._closing = True
        self._shares.close()
        self._repeats.clear()
        self._runner.kept.close()

    def _on_stop(self, message: m.Stop) -> None:
        self._stopping = True
        self._on_close(message)

    def _watch(self, now: float) -> None:
        """Act on the time, on signals and on deaths, with the lock held."""
        runner, transport = self._runner, self._transport
        may_send = transport.any_thread or system.threads.ident() == self._interrupter.thread
        runner.watch(now)
        if self._above is not None and not self._welcomed and self._above.waits_in_vain():
            self._on_stop(m.Stop())
        while transport.newly_lost:
            if transport.newly_lost.pop() == m.BOSS:
                self._on_stop(m.Stop())
                self._aborter.set("has lost its boss", 1, now + runner.grace + _EXTRA_GRACE)
                if transport.rank == 1 and self._above is None:
                    system.output.complain("the boss has died, so the workers end")
        signals = self._signals
        signals.check()
        if signals.number and runner.on_hold:
            if now > signals.since + runner.grace + _EXTRA_GRACE:
                name = signal.Signals(signals.number).name
                self._aborter.set(f"received {name}", 128 + signals.number, now + _EXTRA_GRACE)
            # The boss does not answer, or cannot be heard until the job has ended.
            if self._aborter.reason or not may_send:
                runner.interrupt(KeyboardInterrupt)
        self._aborter.check(now)
        if may_send and (runner.report.messages or runner.report.notes):
            runner.flush()
