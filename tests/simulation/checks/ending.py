"""How a launch has to end: in time, with the right status, and with nothing left running."""

import math
import re
import signal

import aiompq

from ..programs.plans import Exit, Misdeed
from ..programs.values import Planned
from .ledger import NEWS_SECONDS

# Every program here would end within a small part of this.
_MOST_SECONDS = 100.0
# The exception is a flood of jobs that each start a child, so each such job adds to the time.
_SECONDS_TO_REPLACE_A_CHILD = 0.2
# A run that has been stopped, or cannot go on, ends within this.
_MOST_SECONDS_TO_STOP = 10.0


class Ending:
    def __init__(self, ledger, blame, launcher):
        self._ledger = ledger
        self._blame = blame
        self._launcher = launcher
        programs = ledger.launch.programs
        recycles = any("max_tasks_per_child" in program.options for program in programs)
        self._seconds_for_a_job = _SECONDS_TO_REPLACE_A_CHILD if recycles else 0

    def deadline(self):
        """The virtual time at which the run is taken to hang."""
        most_seconds = _MOST_SECONDS + self._seconds_for_a_job * len(self._ledger.runs)
        return min(self._ledger.boss.ended_at + _MOST_SECONDS_TO_STOP, most_seconds)

    def check(self):
        for check, text in self._complaints():
            return self._ledger.kernel.fail(check, text)

    def _complaints(self):
        ledger, launcher = self._ledger, self._launcher
        self._end_those_out_of_reach()
        processes = ledger.kernel.processes.values()
        if living := [process.name for process in processes if process.alive]:
            awaited = [
                name for name, tally in ledger.tallies.items() if tally.closed_at == math.inf
            ]
            names = ", ".join(living[:9] + awaited[:9])
            yield "hang", f"still there after {ledger.now:.1f} s: {names}"
        stopped_at = min(self._fatal_moments(), default=math.inf)
        ended_at = max(process.ended_at for process in processes)
        # A worker's report of a signal may come when the program has just set its handler.
        must_stop = not ledger.handles_sigterm or launcher.status()
        if must_stop and ended_at - stopped_at - ledger.delayed(stopped_at) > _MOST_SECONDS_TO_STOP:
            yield "hang", f"the run has taken {ended_at - stopped_at:.1f} s to stop"
        # No program here catches the `KeyboardInterrupt` of a future.
        is_stopped = stopped_at < math.inf or ledger.jobs_hit_by_ctrl_c
        raises = any(program.exit is Exit.RAISE for program in ledger.launch.programs)
        for error, trace in self._blame.program_errors.values():
            if not self._is_expected(error, is_stopped):
                yield "crash", f"the program has ended with an error that has no cause:\n{trace}"
        status = launcher.status()
        has_completed = ledger.completed_at < math.inf
        if not (has_completed or status):
            yield "answer", "the program has not completed, but the status is 0"
        if not (is_stopped or raises or ledger.write_offs) and (status or not has_completed):
            yield "answer", f"the run has failed with the status {status}, and with no cause"
        # Under ULFM, a worker that dies before it can report its signal is only a lost worker.
        survivors = [rank for rank in launcher.ranks if rank.status >= 0]
        signalled_at = min(self._stop_signals(survivors), default=math.inf)
        if must_stop and not status and signalled_at < ledger.completed_at - NEWS_SECONDS:
            yield "answer", "the status is 0 after a signal"
        if not (is_stopped or ledger.losses() or status):
            yield from self._leaks()
            yield from self._children_cut_short()

    def _end_those_out_of_reach(self):
        """Under ULFM only the boss can have a rank ended that holds the GIL for ever."""
        ledger = self._ledger
        has_lost_its_boss = ledger.launch.fault_tolerant and (ledger.boss.status or 0) < 0
        for run in ledger.runs if has_lost_its_boss else ():
            is_deaf = any(span.ended == math.inf for span in run.deaf)
            if is_deaf and run.process.alive and run.job.does(Misdeed.HOLD_GIL):
                ledger.kernel.now = ledger.boss.ended_at
                ledger.kernel.kill(run.process, -signal.SIGKILL)

    def _is_expected(self, error, is_stopped):
        if isinstance(error, Planned):
            return error.args == ("main",)
        # An executor whose boss has been stopped refuses whatever else it is given.
        if isinstance(error, RuntimeError):
            return is_stopped and re.search("after shutdown|boss is closed", str(error))
        return is_stopped and isinstance(error, KeyboardInterrupt | SystemExit | aiompq.AiompqError)

    def _stop_signals(self, processes):
        """When one of these got a signal that the program does not handle."""
        for time, process, _, is_handled in self._ledger.signals:
            # One that comes before any handler is set is a death like any other.
            if process in processes and not is_handled and time < process.ended_at:
                yield time

    def _fatal_moments(self):
        ledger = self._ledger
        yield from self._stop_signals(ledger.kernel.processes.values())
        errors = (error for error, _ in self._blame.program_errors.values())
        if any(isinstance(error, aiompq.LaunchError) for error in errors):
            yield from ledger.third_false_starts()
        boss, *workers = self._launcher.ranks
        for rank in [boss] if ledger.launch.fault_tolerant else [boss, *workers]:
            if rank.status < 0:
                yield rank.ended_at

    def _children_cut_short(self):
        """Only a child that exits in good order waits for the threads of its jobs."""
        for process in self._ledger.kernel.processes.values():
            if process.name.startswith("child") and process.status > 0:
                yield "answer", f"{process.name} has exited with the status {process.status}"

    def _leaks(self):
        ledger, world = self._ledger, self._launcher.world
        for group in world.of_jobs if world else ():
            runs = [run for run in ledger.runs if run.team is group]
            tally = runs[0].tally if runs else None
            has_counted = (
                tally is not None and tally.is_whole and not tally.failed_attempts(runs[0].job)
            )
            is_due = has_counted and not tally.excused
            if is_due and len(group.freed_by) < group.size:
                yield "tables", "the communicator of a wide job has not been freed"
