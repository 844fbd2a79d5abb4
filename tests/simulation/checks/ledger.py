"""What has really happened in one launch. Jobs write here directly, as no real job could."""

import math
import signal
from collections import defaultdict
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from ..programs.plans import Cue
from ..world.kernel import Killed

# With nothing in its way, news takes no longer than this from the boss to a job, or back.
NEWS_SECONDS = 0.15


@dataclass
class Span:
    began: float
    ended: float = math.inf
    process: object = None

    def overlap(self, since, until):
        return max(min(self.ended, until) - max(self.began, since), 0)


class Signal(NamedTuple):
    time: float
    process: object
    number: int
    is_handled: bool  # The program had a handler of its own for it.


@dataclass(eq=False)
class Run:
    """One attempt at a job, on one of its ranks."""

    tally: object
    job: object
    worker: object
    process: object
    member: int
    team: object  # The runs of one attempt at a wide job have the same.
    shared: object
    began: float
    ended: float = math.inf
    has_returned: bool = False
    has_met_trouble: bool = False
    bytes_sent: int = 0
    deaf: list = field(default_factory=list)  # It could not be interrupted during these spans.
    waits_for_program: list = field(default_factory=list)
    waits: list = field(default_factory=list)  # It waited for a handler during these.

    def end(self, now):
        """When it has ended, or `now` if it has not."""
        return min(self.ended, self.process.ended_at, now)


class Ledger:
    def __init__(self, kernel, launch, folder, troubles_met):
        """`troubles_met` counts how often each job has gone wrong, in earlier launches too."""
        self.kernel = kernel
        self.launch = launch
        self.folder = folder
        self.troubles_met = troubles_met
        self.tallies = {}
        self.journalled = {}  # It has each journal's finished jobs, by the name of its activity.
        self.seen_by_calls = defaultdict(dict)  # It is as `Tally.first_seen`, for each journal.
        self.out_of_order = set()  # The library has warned that these journals lost their order.
        self.runs = []
        self.with_unplanned_jobs = set()  # These processes have run jobs that are not in `runs`.
        self.latest_run = {}  # It has each worker's.
        self.local_indices = {}  # It has each rank's, by its process.
        self.close_heard_at = {}  # It has when each worker last heard of a close.
        self.collective_waits = []
        self.signals = []
        self.is_a_resume = False
        self.earlier_signals = []  # They are those of the launches before this one.
        self.cancelled_late_before = set()  # Those launches cancelled these jobs, and not at once.
        self.handles_sigterm = False
        self.jobs_hit_by_ctrl_c = 0  # It is an upper bound, because a child may have been idle.
        self._program_decides_on_ctrl_c = False
        self.write_offs = 0
        self.written_off = set()  # It has the ranks that the library has given up on, with cause.
        self.killed_children = set()  # The library has killed these.
        self.interruptions = 0
        self.disk_delay = 0.0
        self.boss = None  # It is the process of rank 0.
        self.completed_at = math.inf  # It is when the program ran to its end.
        self.on_cue = lambda cue: None
        self._delays = []

    @property
    def now(self):
        return self.kernel.now

    def note(self, text):
        if not self.kernel.current.process.alive:
            raise Killed
        # An error may name the journal, whose folder is another in every run.
        self.kernel.note(text.replace(str(self.folder), "FOLDER"))

    def event(self, text):
        """As `note`, for what a fault can be timed by."""
        self.note(text)
        self.on_cue(Cue.EVENT)

    def note_unplanned_job(self):
        self.with_unplanned_jobs.add(self.kernel.current.process)

    def interrupted(self):
        """A job that has gone wrong has been interrupted, and is not over yet."""
        self.interruptions += 1
        self.on_cue(Cue.INTERRUPTION)

    def note_signal(self, process, number):
        is_handled = number == signal.SIGTERM and self.handles_sigterm
        if number == signal.SIGINT and process.parent and self._program_decides_on_ctrl_c:
            self.jobs_hit_by_ctrl_c += 1
            is_handled = True
        self.signals.append(Signal(self.now, process, number, is_handled))

    @contextmanager
    def leaving_ctrl_c_to_the_program(self, supervisor):
        """An executor with no launcher does that, and its children only fail their jobs."""
        self._program_decides_on_ctrl_c = not self.launch.on_ranks and supervisor.outer_run is None
        try:
            yield
        finally:
            self._program_decides_on_ctrl_c = False

    def require(self, holds, check, text):
        if not holds:
            self.kernel.fail(check, text)

    @contextmanager
    def span(self, spans):
        span = Span(self.now, process=self.kernel.current.process)
        spans.append(span)
        try:
            yield
        finally:
            span.ended = self.now

    def delay(self, seconds, process=None):
        """Something holds up one process, or perhaps all of them, from now on."""
        self._delays.append(Span(self.now, self.now + seconds, process))

    def delayed(self, since, process=None, until=None):
        """For how many seconds that process may have been held up."""
        until = self.now if until is None else until
        relevant = (span for span in self._delays if span.process in (None, process))
        return sum(span.overlap(since, until) for span in relevant)

    def is_old_news(self, since, process, hops=1):
        """Whether that process must have heard by now of what happened then."""
        return self.now - since - self.delayed(since, process) > hops * NEWS_SECONDS

    def deaths(self):
        processes = self.kernel.processes.values()
        return sum(1 for process in processes if process.status is not None and process.status < 0)

    def third_false_starts(self):
        """When a worker's third child was killed before it ran a job. The boss may give up then."""
        have_run = {run.process for run in self.runs}
        deaths = defaultdict(list)
        for process in self.kernel.processes.values():
            if process.parent and (process.status or 0) < 0 and process not in have_run:
                deaths[process.name].append(process.ended_at)
        return [times[2] for times in deaths.values() if len(times) > 2]

    def losses(self):
        return self.deaths() + self.write_offs


class _Present:
    """The ledger of the launch that is under way. Jobs find it here."""

    ledger = None


present = _Present()
