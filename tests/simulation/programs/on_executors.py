"""Carries out a `Program` with an `Executor` for each strand, from a thread with no event loop."""

from concurrent.futures import CancelledError
from contextlib import ExitStack

import aiompq
from aiompq._system import system

from .jobs import make_job, make_order, visit
from .plans import Exit, Form
from .values import Planned, make_payload


class OnExecutors:
    def __init__(self, supervisor, options):
        self._supervisor = supervisor
        self._ledger = supervisor.ledger
        self._options = options
        self._tallies = []

    def main(self):
        """Everything is given to the executors first, and the results are taken afterwards."""
        program = self._supervisor.program
        try:
            with ExitStack() as stack:
                stack.enter_context(self._ledger.leaving_ctrl_c_to_the_program(self._supervisor))
                pools = self._open(stack)
                readers = []
                for number, strand in enumerate(program.strands):
                    for activity in strand:
                        system.clock.sleep(activity.delay)
                        readers += self._begin(pools[number % len(pools)], activity)
                if program.exit is not None:
                    return self._leave_early(pools)
                for read in readers:
                    read()
        finally:
            # A kill unwinds this thread too, but withdraws nothing.
            for tally in self._tallies if self._ledger.boss.alive else ():
                tally.close()
        return not self._supervisor.was_stopped

    def _open(self, stack):
        """On ranks, executors share a boss. Elsewhere each would have workers of its own."""
        supervisor = self._supervisor
        options = self._options | supervisor.options()
        if supervisor.program.journal is not None:
            options["journal"] = self._ledger.folder / supervisor.program.journal
        pools = [stack.enter_context(aiompq.Executor(**options))]
        if (
            supervisor.is_on_ranks
            and len(supervisor.program.strands) > 1
            and "journal" not in options
        ):
            pools.append(stack.enter_context(aiompq.Executor()))
        supervisor.count_workers = lambda: pools[0].num_workers
        return pools

    def _leave_early(self, pools):
        program = self._supervisor.program
        system.clock.sleep(program.exit_after)
        self._ledger.note(f"main leaves: {program.exit}")
        self._supervisor.is_leaving = True
        if program.exit is Exit.RAISE:
            raise Planned("main")
        self._supervisor.initializer = None  # The second executor may outlast the first.
        for pool in pools:
            pool.shutdown(cancel_futures=program.exit is Exit.CANCEL)
        return True

    def _begin(self, pool, activity):
        """Returns the functions that wait for its results and check them."""
        shared = None
        if activity.share_size is not None:
            shared = pool.share(make_payload(activity.name, activity.share_size))
        elif activity.inherits_share:
            shared = self._supervisor.outer_run.shared
        if activity.form is Form.MAP:
            return [self._map(pool, activity, shared)]
        return [self._submit(pool, call, activity, shared) for call in activity.parts]

    def _open_tally(self, activity, sharer):
        self._tallies.append(self._supervisor.open_tally(activity, sharer))
        return self._tallies[-1]

    def _submit(self, pool, call, sharer, shared):
        supervisor = self._supervisor
        tally = self._open_tally(call, sharer)
        (root,) = call.roots
        future = pool.submit(make_job(tally, root, shared))
        is_cancelled = call.break_off is not None and future.cancel()
        if is_cancelled and call.has_journal:
            tally.close()  # Its job may have started.
        elif is_cancelled:
            tally.cancel_at_once(root)

        def read():
            with supervisor.judging(tally):
                try:
                    value = system.threads.result_of(future)
                except CancelledError:
                    if is_cancelled:
                        return
                    raise
                supervisor.see_value(tally, root, value)
                tally.check_whole()

        return read

    def _map(self, pool, activity, shared):
        supervisor = self._supervisor
        tally = self._open_tally(activity, activity)
        orders = (make_order(tally, root, shared) for root in activity.roots)
        values = pool.map(visit, orders, buffersize=activity.buffersize)
        # The futures of a window run on when their map is left, as those of `submit` would.
        # With a journal, a future can be cancelled until it is done.
        tally.withdraws_when_closed = activity.buffersize is None or activity.has_journal

        def read():
            with supervisor.judging(tally):
                for taken, root in enumerate(activity.roots, 1):
                    supervisor.see_value(tally, root, next(values))
                    if activity.break_off is not None and taken == activity.break_off.count:
                        return values.close()
                self._ledger.require(not list(values), "answer", "a map has too many values")
                tally.check_whole()

        return read
