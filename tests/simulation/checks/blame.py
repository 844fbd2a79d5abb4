"""Whatever the library says of a worker, or does to it, needs a cause in the ledger."""

import logging
import re
from contextlib import contextmanager

from .ledger import NEWS_SECONDS, Span

# A worker is stuck if it has been deaf for this part of `grace`.
_LEAST_PART_OF_GRACE = 0.75

_STUCK = re.compile(r"is stuck in|not stopped after")
_OF_A_STOP = re.compile(r"stopped by SIG|the busy workers were here|received SIG")
_OF_A_DEATH = re.compile(r"has died|has lost its boss")


class Blame:
    """It is also the watcher of the fake operating system."""

    def __init__(self, ledger):
        self._ledger = ledger
        # The top boss has written these ranks off, and waits for them no more.
        self._given_up = set()
        self.program_errors = {}  # It has the exception that each process has ended with.

    def said(self, text):
        ledger = self._ledger
        ledger.note(f"says: {text}")
        if _STUCK.search(text):
            for rank in re.findall(r"rank (\d+)(?: \(\w+\))? (?:is stuck|in job)", text):
                self._check_stuck(int(rank), text)
        elif "still stuck in a job" in text:
            ranks = set(map(int, re.findall(r"rank (\d+)", text)))
            ledger.require(ranks <= ledger.written_off, "blame", f"with no cause: {text}")
        elif _OF_A_STOP.search(text):
            ledger.require(ledger.signals, "blame", f"with no signal: {text}")
        elif ", and is replaced" in text:
            ledger.require(
                ledger.deaths() > len(ledger.killed_children), "blame", f"with no crash: {text}"
            )
        elif _OF_A_DEATH.search(text):
            ledger.require(ledger.deaths(), "blame", f"with no death: {text}")
        elif "is not replayed in its old order" in text:
            # A signal voids results that the program may have answered with jobs.
            tallies = ledger.tallies.values()
            is_fair = ledger.earlier_signals or any(map(_may_leave_its_old_path, tallies))
            # A stage's old inputs come from jobs that may run again, and outlast its patience.
            stages = [tally.name for tally in tallies if tally.activity.stages]
            is_of_a_stage = any(re.search(rf"/{name}(\.\d+)? is not", text) for name in stages)
            is_fair = is_fair or (is_of_a_stage and "has been given later" in text)
            if "could not be read as far ahead" in text:
                is_fair = any(_names_a_changed_input(text, tally.activity) for tally in tallies)
            ledger.require(is_fair, "resume", f"the library says: {text}")
            ledger.out_of_order.update(re.findall(r"/(q\d+) is not", text))
        elif "have not come again" in text:
            activities = (tally.activity for tally in ledger.tallies.values())
            is_fair = any(_names_a_changed_input(text, activity) for activity in activities)
            ledger.require(is_fair, "resume", f"the library says: {text}")
        elif "cannot go on" in text and text.rstrip().endswith("KeyboardInterrupt"):
            # Ctrl-C has come just before the worker's handler was set, or just after it was gone.
            ledger.require(ledger.signals, "crash", f"the library says: {text}")
        else:
            ledger.kernel.fail("crash", f"the library says: {text}")

    def about_to_be_killed(self, process):
        is_fair = self._is_stuck(process) or _rank_of(process) in self._ledger.written_off
        if process.parent is not None:
            self._ledger.killed_children.add(process)
        self._ledger.require(is_fair, "blame", f"{process.name} is killed, but is not stuck")

    def program_raised(self, error, trace):
        ledger = self._ledger
        ledger.note(f"the program ends with {error!r}")
        self.program_errors[ledger.kernel.current.process] = error, trace

    def waiting_in_a_collective(self, is_revocable):
        """The library can end a wait that is revocable, so that one excuses no write-off."""
        return self._ledger.span([] if is_revocable else self._ledger.collective_waits)

    @contextmanager
    def listening_to_logs(self):
        """Records hold the real time and the real pid, which would differ from run to run."""

        def hear(record):
            if not hasattr(record, "is_heard"):
                record.created = record.msecs = record.relativeCreated = 0
                record.thread = record.process = record.threadName = record.taskName = None
                record.is_heard = True
                if record.name == "aiompq" and record.levelno >= logging.WARNING:
                    self.said(record.getMessage())
            return True

        loggers = [logging.getLogger(name) for name in ("aiompq", "simulation")]
        outer = logging.root.handlers, logging.root.level
        logging.root.handlers = [logging.NullHandler()]
        logging.root.setLevel(logging.WARNING)
        for logger in loggers:
            logger.addFilter(hear)
        try:
            yield
        finally:
            for logger in loggers:
                logger.removeFilter(hear)
            logging.root.handlers = outer[0]
            logging.root.setLevel(outer[1])

    def _check_stuck(self, rank, text):
        ledger = self._ledger
        suspects = {run.process for run in ledger.runs if run.worker.rank == rank}
        suspects.update(p for p in ledger.kernel.processes.values() if _rank_of(p) == rank)
        # Without ULFM, the boss cannot tell a dead rank from one that is stuck.
        is_fair = any(self._is_stuck(process) or self._is_a_corpse(process) for process in suspects)
        # A sub-supervisor's verdict reaches the top only when its job ends, and stands even then.
        is_fair |= "of the sub-supervisor" in text and rank in ledger.written_off
        ledger.require(is_fair, "blame", f"rank {rank} is healthy, but the library says: {text}")
        if ledger.launch.on_ranks and ledger.kernel.current.process is ledger.boss:
            ledger.require(
                rank not in self._given_up, "blame", f"rank {rank} is blamed twice: {text}"
            )
            self._given_up.add(rank)
        ledger.write_offs += 1
        ledger.written_off.add(rank)

    def _is_a_corpse(self, process):
        return not (process.alive or process.parent or self._ledger.launch.fault_tolerant)

    def _is_stuck(self, process):
        """Whether it has been deaf for most of `grace`, until just now."""
        ledger = self._ledger
        spans = [span for run in ledger.runs if run.process is process for span in run.deaf]
        spans += [span for span in ledger.collective_waits if span.process is process]
        # A time-out kills a job's programs, but a stop does not.
        has_had_a_signal = any(not each.is_handled for each in ledger.signals)
        for run in ledger.runs:
            is_left = run.tally.closed_at <= ledger.now or run.tally.supervisor.is_leaving
            if run.process is process and (is_left or has_had_a_signal):
                spans += run.waits_for_program
        if not ledger.launch.any_thread and process.parent is None:
            # Its helper may not call MPI, so it hears nothing while a job runs.
            spans += [Span(run.began, run.ended) for run in ledger.runs if run.process is process]
        ends = [min(span.ended, process.ended_at, ledger.now) for span in spans]
        # A wide job's respite at a close begins only when its rank can hear of that.
        is_wide = any(run.process is process and "ranks" in run.job.options for run in ledger.runs)
        respite = ledger.launch.grace / 2 if is_wide else 0
        # The boss writes its journals between its verdict and its report of that.
        delay = respite + ledger.disk_delay
        recent = [end for end in ends if not ledger.is_old_news(end + delay, process)]
        if not recent:
            return False
        grace, until = ledger.launch.grace, max(recent)
        seconds = sum(span.overlap(until - grace, until) for span in spans)
        return seconds + NEWS_SECONDS >= _LEAST_PART_OF_GRACE * grace


def _rank_of(process):
    while process.parent is not None:
        if process.parent.name == "rank 0":
            return int(process.name.split()[1])
        process = process.parent
    return int(process.name.split()[1])


def _names_a_changed_input(text, activity):
    """The first stage reads the program's own input. The others read what jobs have returned."""
    for number, stage in enumerate(activity.stages):
        journal = f"{activity.name}.{number}" if stage.passes_on else activity.name
        if f"/{journal} " in text:
            return activity.has_other_inputs or number > 0
    return False


def _may_leave_its_old_path(tally):
    """A program on executors waits for one result at a time, which may now be a new one."""
    activity = tally.activity
    return activity.shares_journal and (tally.supervisor.program.journal or activity.break_off)
