"""Ends a run. It is the only one that changes the `Run`.

A signal stops the run, whichever rank it reaches. A worker reports it, and starts no further job
until the boss has decided; `_worker/signals.py` tells what its running job does meanwhile. So a
signal to one rank of a wide job is no failure of that job: it is not retried, and its other ranks
are stopped along with every other worker. The steps are these:

1. The run goes on if the program has a handler of its own for the signal, on that rank or on
   rank 0. A handler is called only on a rank that the signal has reached.
2. The run becomes `CANCELLING`. Every worker is sent `Close`, which raises `KeyboardInterrupt` in
   its job, and no job starts from then on. Under ULFM, an interrupted rank of a wide job revokes
   its communicator, which frees the ranks that wait in a collective. A rank that has a child hears
   of the `Close` only when that child has answered it.
3. The program's block is cancelled, and may take its time to clean up. Whatever else waits for a
   job gets `Stopped`. Meanwhile each worker is on the ladder, so a child that is still busy after
   `grace` is killed.
4. When the block has ended, the run is `HALTING`, and waits for each worker's `Closed`. One that
   stays silent for another `grace` is given up. Without ULFM that is the fate of a rank in a
   collective, and giving up a rank means `MPI_Abort`. A sub-supervisor leaves that to its own boss.
5. The run is `CLOSED`, and the boss raises `KeyboardInterrupt` or `SystemExit` for a signal to
   rank 0, or an `AiompqError` that names the worker which has had the signal.

A fault in the library, and the stop of a sub-supervisor's job, begin at step 2 as well. A block
that ends by itself sends the `Close`, and goes on at step 4. If the boss does not answer a report
at all, the worker ends the run itself, as `_worker/signals.py` does some seconds after `grace`.
"""

from __future__ import annotations

import signal
from collections.abc import Iterator
from contextlib import contextmanager

from ..._errors import AiompqError, JobCancelled, Stopped
from ..._protocol import messages as m
from ..._system import system
from ..core.engine import Engine
from ..core.feature import Feature, Handlers
from ..core.run import Cause, RunState
from .block import AsyncioBlock, Block, TrioBlock
from .interrupts import Interrupts, SignalState
from .job_stopper import JobStopper
from .last_words import LastWords

# The cancellation gets this long to reach the block's own tasks, before they would see an error.
_SECONDS_TO_UNWIND = 50e-3


class RunStopper(Feature):
    def __init__(self, engine: Engine, jobs: JobStopper, interrupts: Interrupts) -> None:
        self._engine = engine
        self._pool = engine.pool
        self._run = engine.run
        self._jobs = jobs
        self._interrupts = interrupts
        # A signal belongs to the main thread. A boss elsewhere ends by that thread's exception.
        self._own_interrupts = interrupts if system.threads.is_main() else Interrupts()
        self.block: Block = AsyncioBlock() if engine.loop.on_asyncio else TrioBlock()
        self._last_words = LastWords(engine)

    def handlers(self) -> Handlers:
        return {m.Signalled: self._on_signalled}

    def handlers_while_stopping(self) -> Handlers:
        return {m.Signalled: self._on_signalled, m.Doing: self._last_words.note}

    def handlers_for_the_written_off(self) -> Handlers:
        return {m.Signalled: self._on_signalled}

    @contextmanager
    def listening(self) -> Iterator[None]:
        self._interrupts.raise_what_is_owed()
        with self._own_interrupts.taken_by(self._run):
            yield

    # What stops a run early

    def check_signals(self) -> None:
        interrupts = self._own_interrupts
        if interrupts.has_news:
            cancels_the_block = interrupts.state is SignalState.PENDING
            # This replaces an earlier error, which may only be a worker's report of that signal.
            # If the signal has been raised instead, the earlier error may be that very exception.
            if (error := interrupts.take()) is not None:
                self._run.end_with(error)
            if cancels_the_block:
                self.block.cancel()
            self._stop_workers(Cause.SIGNAL, describe=True)

    def crash(self, error: BaseException) -> None:
        self._stop_for(error, Cause.FAULT)

    def tick(self, now: float) -> None:
        if self._pool.crew.above.is_stopped():
            self._stop_for(JobCancelled(), Cause.JOB_ABOVE_STOPPED)
        else:
            self._pool.announce_handled_signals(self._interrupts.handled_by_the_program())

    def poller_has_ended(self) -> None:
        """Before the close, this means that the poller has failed or its loop is ending."""
        has_signal = self._own_interrupts.state is not SignalState.QUIET
        self._stop_workers(Cause.SIGNAL if has_signal else Cause.FAULT, describe=has_signal)
        self._fail_groups()

    def _on_signalled(self, rank: int, message: m.Signalled) -> None:
        self._engine.distrust_jobs_on(rank)
        if message.handled:
            return
        handled = self._interrupts.handled_by_the_program()
        if message.number in handled:
            return self._pool.send(rank, m.SignalsHandled(handled))
        self._last_words.note(rank, message.doing)
        self.check_signals()
        if self._own_interrupts.state is SignalState.QUIET:
            name = signal.Signals(message.number).name
            error = AiompqError(f"the run has to end: {self._pool.describe(rank)} received {name}")
            self._stop_for(error, Cause.SIGNAL)
        # This must not come before the `Close`, or the worker would start its next job.
        self._pool.send(rank, m.SignalHeard())

    def _stop_for(self, error: BaseException, cause: Cause) -> None:
        if self._run.error is None:
            self._run.end_with(error)
            self.block.cancel()
        self._stop_workers(cause, describe=cause is Cause.SIGNAL)

    def _stop_workers(self, cause: Cause, describe: bool) -> None:
        """With `describe`, the busy workers are asked where they are."""
        if self._run.is_open:
            self._run.stop(cause, system.clock.now())
            self._jobs.stop_all(m.Close(describe, self._respite(cause, describe)))
            if describe:
                self._last_words.expect()
            self._engine.loop.wake_poller()

    def _respite(self, cause: Cause, is_interrupted: bool) -> float:
        """The seconds that wide jobs get to end by themselves, if the program has simply ended.

        An interruption would find their ranks at different points, and leave some in a collective.
        Only ULFM can free those, so the run would have to be aborted.
        """
        is_urgent = cause is not Cause.BLOCK_ENDED or is_interrupted
        if is_urgent or self._pool.transport.fault_tolerant:
            return 0.0
        return self._engine.options.grace / 2

    # The way to the close

    def tick_while_stopping(self, now: float) -> None:
        self._last_words.print_when_due()
        if now > self._run.stopped_at + _SECONDS_TO_UNWIND:
            self._fail_groups()
        above = self._pool.crew.above
        if above.is_stopped() and not self._pool.roll_call.is_over:
            above.ask_for_time()

    def block_has_ended(self, raised: BaseException | None) -> None:
        if self._run.state is RunState.CANCELLING:
            self._run.note_block_unwound()
            # Nobody is given up while the program cleans up, so `grace` counts from here.
            self._jobs.wait_for_the_silent()
        else:
            has_signal = self._interrupts.state is not SignalState.QUIET
            describe = has_signal or isinstance(raised, KeyboardInterrupt)
            self._stop_workers(Cause.BLOCK_ENDED, describe)
        error = self.final_error(raised)
        why = f": {error}" if isinstance(error, AiompqError) else ""
        for group in list(self._engine.groups.values()):
            group.fail(RuntimeError(f"the boss was closed while these jobs were running{why}"))
        self._engine.loop.wake_poller()

    def close_run(self, raised: BaseException | None) -> None:
        """Each worker has answered, or will not. This may end the process."""
        self._last_words.print()
        self._run.close()
        if self._pool.roll_call.silent:
            self.check_signals()
            running = self._engine.scheduler.running_jobs()
            functions = {rank: job.function for rank, job in running.items()}
            self._pool.give_up_on_the_silent(functions, self.final_error(raised))

    def outcome(self, raised: BaseException | None) -> BaseException | None:
        """What the boss ends with, if its block has ended with this."""
        self.check_signals()
        error = self.final_error(raised)
        if self._run.error not in (None, error) and self._run.cause is Cause.BLOCK_ENDED:
            # The program has seen nothing of this stop, and may catch its own error and go on.
            self._interrupts.owe(self._run.error)
        return error

    def give_way_to_a_cancellation(self) -> None:
        """It comes from outside the boss, and the program may go on after it."""
        if self._run.error is not None:
            self._interrupts.owe(self._run.error)

    def final_error(self, raised: BaseException | None) -> BaseException | None:
        error = self._run.error
        if error is None or not (raised is None or isinstance(raised, Stopped)):
            return raised
        # Its context is only the cancellation of the block.
        error.__suppress_context__ = True
        return error

    def _fail_groups(self) -> None:
        for group in list(self._engine.groups.values()):
            group.fail(Stopped())
        for journal in self._engine.journals:
            journal.run_is_stopping()
