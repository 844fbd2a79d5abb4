"""What a seed decides: a program, the launches that run it, and their faults. Plain data."""

import math
from dataclasses import dataclass, field
from enum import StrEnum, auto

ALWAYS = math.inf


# The steps of a job


class Effort(StrEnum):
    SLEEP = auto()
    PYTHON = auto()
    C = auto()  # It lets go of the GIL, but cannot be interrupted.
    GIL = auto()
    POLL = auto()  # It calls `check_cancelled` and reads the floor, again and again.


@dataclass
class Work:
    effort: Effort
    seconds: float


@dataclass
class Submit:
    job: "JobPlan"


class Handling(StrEnum):
    AT_ONCE = auto()
    SLEEP = auto()
    CALL = auto()  # The handler awaits `job`.
    SUBMIT = auto()  # It adds `job` to the queue.
    RAISE_FLOOR = auto()
    STALL = auto()  # It waits for longer than the job that asks will be there.


@dataclass
class Send:
    name: str
    is_ask: bool
    size: int = 0
    handling: Handling = Handling.AT_ONCE
    amount: float = 0  # It is the seconds to sleep, or the floor.
    job: "JobPlan | None" = None
    raises: bool = False  # The handler does, at its end.
    twin_of: str | None = None  # It is sent as an exact copy of that tell.


@dataclass
class Query:
    """`worker.info()`"""


@dataclass
class Log:
    """A warning to a logger."""


@dataclass
class Collective:
    """An `allreduce` among the job's ranks."""


@dataclass
class Walk:
    """A `local_queue` over a binary tree whose nodes are numbered from 1, as in a heap."""

    nodes: int
    overflow: int | None
    start: int = 1


@dataclass
class Supervise:
    program: "Program"


class Misdeed(StrEnum):
    RAISE = auto()
    CRASH = auto()
    DIVERGE = auto()  # It tells something that it will not repeat, and raises.
    POISON = auto()  # Its result cannot be unpickled.
    # The others take longer than the job's time-out.
    OVERRUN = auto()
    SLOW_CLEAN_UP = auto()  # It overruns, and takes a part of `grace` in a `finally`.
    PROGRAM = auto()  # It waits for an external program.
    STALLED_ASK = auto()
    SWALLOW = auto()  # It catches every interruption.
    HOLD_GIL = auto()


@dataclass
class Trouble:
    """The job goes wrong here, on its rank `member`, the first `times` times that it gets here."""

    misdeed: Misdeed
    times: float
    member: int = 0
    seconds: float = 0


@dataclass
class JobPlan:
    name: str
    steps: list = field(default_factory=list)
    options: dict = field(default_factory=dict)
    function: str = "visit"
    argument_size: int = 0
    result_size: int = 0
    returns_none: bool = False
    reorders: bool = False  # When it runs again, it takes its steps from last to first.
    is_late: bool = False  # Another task submits it, while the queue is being read.
    reaction: "JobPlan | None" = None  # The program submits this when it sees the result.
    cancel_after: float | None = None  # The program cancels it so many seconds after giving it.

    @property
    def trouble(self):
        return next((step for step in self.steps if isinstance(step, Trouble)), None)

    @property
    def is_doomed(self):
        return self.trouble is not None and self.trouble.times == ALWAYS

    @property
    def supervises(self):
        return any(isinstance(step, Supervise) for step in self.steps)

    def does(self, misdeed):
        return self.trouble is not None and self.trouble.misdeed is misdeed

    def successors(self):
        """The jobs of the same queue that exist only because of this one."""
        for step in self.steps:
            if isinstance(step, Submit) or getattr(step, "handling", None) is Handling.SUBMIT:
                yield step.job
        if self.reaction is not None:
            yield self.reaction

    def family(self):
        yield self
        for successor in self.successors():
            yield from successor.family()


# What the boss does


class Form(StrEnum):
    ASYNC_FOR = auto()
    FOR_EACH = auto()
    RUN_JOBS = auto()
    MAP = auto()
    CHAIN = auto()  # It is one `imap` for each of its `stages`.
    CALL = auto()
    GATHER = auto()  # It runs its `parts` at once.
    BROADCAST = auto()
    TWINS = auto()  # It runs so many `twins`, which are equal jobs.
    BLOCK = auto()  # It keeps the event loop for `seconds`.
    RETIRE = auto()  # It looks at `boss.workers()`, and retires its `rank`.


class Source(StrEnum):
    LIST = auto()
    ITERATOR = auto()
    ASYNC = auto()
    SUBMIT = auto()


class Way(StrEnum):
    """How an activity is broken off."""

    SCOPE = auto()
    TASK = auto()
    BREAK = auto()
    CANCEL_ALL = auto()


@dataclass
class BreakOff:
    """It comes `seconds` after the activity's `count`-th await or, in a queue's loop, result."""

    way: Way
    count: int
    seconds: float


@dataclass
class Stage:
    passes_on: bool  # Otherwise it runs the activity's jobs.
    buffersize: int | None = None
    is_unordered: bool = False
    has_journal: bool = False  # It counts for one that passes on, if the activity has a journal.
    options: dict = field(default_factory=dict)


@dataclass
class Activity:
    name: str
    form: Form
    roots: list = field(default_factory=list)
    parts: list = field(default_factory=list)
    stages: list = field(default_factory=list)
    source: Source = Source.LIST
    source_raises: bool = False  # That of a chain does, at its end.
    delay: float = 0  # It waits this long before it begins.
    seconds: float = 0  # A queue takes this long over each result.
    gap: float = 0  # It is the time before the late jobs, and between the last async inputs.
    awaits_interruption: bool = False  # The late jobs' `gap` then counts from the first.
    second_gap: float = 0  # It is the time between the first late job and the others.
    collects: bool = False
    pauses: bool = False  # The reader is slow to come back from its first result.
    has_journal: bool = False
    has_other_inputs: bool = False  # An earlier launch has had fewer, or had them in another order.
    shares_journal: str | None = None  # A call's journal has this name, and not its own.
    reruns_failures: bool = False
    forgotten_input: str | None = None  # An earlier launch has given this one too.
    twins: int = 0
    rank: int = 0
    has_own_handler: bool = False
    share_size: int | None = None
    inherits_share: bool = False  # Its jobs get the shared value of the sub-supervisor's job.
    break_off: BreakOff | None = None
    buffersize: int | None = None  # It is for a queue, or an executor's map.

    @property
    def is_queue(self):
        return self.form in (Form.ASYNC_FOR, Form.FOR_EACH)

    def share_journal(self, name):
        """A call that has failed always runs again."""
        for each in (self, *self.parts):
            each.has_journal = True
            each.shares_journal = name
            each.reruns_failures = True


class Exit(StrEnum):
    """How `main` leaves, if it does not wait for its activities."""

    CANCEL = auto()
    RETURN = auto()
    RAISE = auto()


@dataclass
class Program:
    strands: list  # They run at once, and each is a list of activities that run in turn.
    on_executors: bool = False  # Each strand then has an `Executor`, and there are no tasks.
    journal: str | None = None  # It is the name of the first executor's.
    has_initializer: bool = False
    options: dict = field(default_factory=dict)  # Its boss has these, beside those of the launch.
    listens: bool = False  # It reads `boss.events()`.
    clean_up: float = 0  # If `main` is cancelled, it awaits something for this long.
    exit: Exit | None = None
    exit_after: float = 0
    exits_after_late_jobs: bool = False  # `exit_after` then counts from the first of those.


# Where it runs, and what befalls it


class Mishap(StrEnum):
    HALT_BOSS = auto()
    HALT_WORKER = auto()
    SLOW_DISK = auto()
    SLOW_TRANSFER = auto()  # It is the next large frame for the boss.
    KILL_CHILD = auto()
    KILL_WORKER = auto()
    KILL_BOSS = auto()
    KILL_ALL = auto()
    SIGNAL_BOSS = auto()
    SIGNAL_WORKER = auto()
    SIGNAL_ALL = auto()


class Cue(StrEnum):
    """What a fault is timed by. All but the first aim at moments too short to hit by luck."""

    EVENT = auto()  # A job starts or ends, or the program is shown something.
    OVERRUN = auto()  # A job is about to run past its time-out.
    IN_A_BATCH = auto()  # A job starts with no pause after the one before it.
    INTERRUPTION = auto()  # A job is interrupted, and goes on for a while.
    JOURNAL_ENTRY = auto()  # The boss then stalls until that entry is the last on the disk.
    NEW_MESSAGE = auto()  # Jobs are running, and a kind of message is sent for the first time.


@dataclass
class Fault:
    """It strikes `delay` seconds after its cue has come `count` times."""

    mishap: Mishap
    cue: Cue
    count: int
    delay: float
    seconds: float = 0
    signal: int = 0


@dataclass
class Launch:
    workers: int
    on_ranks: bool
    options: dict  # These are the boss's.
    hosts: int = 1
    fault_tolerant: bool = False
    any_thread: bool = True
    lenient: bool = False
    has_trace: bool = False
    has_status: bool = False
    handles_sigterm: bool = False
    programs: list = field(default_factory=list)  # Each has a boss of its own, in turn.
    faults: list = field(default_factory=list)

    @property
    def grace(self):
        return self.options["grace"]

    @property
    def processes(self):
        return self.options["processes"]
