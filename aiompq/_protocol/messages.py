"""Every message between ranks. docs/design.md shows them in sequence.

A frame holds a list of messages and arrives whole or not at all. Frames between two ranks keep
their order. A worker runs its jobs in the order received, so `Done`, `Failed` and `Returned` need
no ids: they speak of the jobs at the front of what the worker holds. Other messages name a job by
its *ticket*, which counts the jobs that have been sent to that worker.

A message travels as its number and its fields in order. So a number is never given to another
message, and any change here needs a new `WIRE_VERSION` in `_transport/framing.py`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, dataclass_transform

from .._job import JobOptions
from .._system.lookout import Watched
from .calls import Item
from .exceptions import PackedError
from .payload import Bulk, KeptKey, Payload, Value

BOSS = 0
# One `Work` or `Submit` has at most this many items.
LARGEST_CHUNK = 2048
# A worker sends `Sync` after so many bytes of submissions and tells.
WINDOW_BYTES = 1024 * 1024


class ShedPoint(NamedTuple):
    """Where a job's local queue has handed items on."""

    walk: int  # It counts the job's iterations over local queues.
    step: int
    items: int


class ShareKey(NamedTuple):
    digest: bytes  # It stands for the value in journals.
    serial: int  # It is unique to the call that has shared the value.


class History(NamedTuple):
    """What the earlier runs of a job have done: the digests of its effects, and where it shed."""

    digests: bytes = b""
    sheds: tuple[ShedPoint, ...] = ()
    # If the digests are of journal format 1, this has the old digest of each shared value.
    old_shares: dict[bytes, bytes] | None = None


NO_HISTORY = History()


class CommUse(NamedTuple):
    """What one rank of a wide job has done with the job's communicator."""

    collectives: int  # It is equal for ranks that have made the same series of them.
    unreceived: int  # It is the number of its sends, less that of its receives.
    exit_point: str  # It tells where the rank has left the job's function.


@dataclass(frozen=True, slots=True)
class SegmentAddress:
    """Where the ranks of one host can map a shared value."""

    pid: int
    fd: int
    inode: int
    sizes: tuple[int, ...]


BY_NUMBER: dict[int, type[Message]] = {}


@dataclass_transform()
class Message:
    """Each subclass is a dataclass. They are not frozen, because that makes each slow to build.

    The parent of a worker process passes most frames on unread. It opens only those that hold a
    message which is `read_by_parents`.
    """

    wire_number: ClassVar[int]
    read_by_parents: ClassVar[bool]

    def __init_subclass__(cls, number: int, read_by_parents: bool = False) -> None:
        if number in BY_NUMBER:
            raise TypeError(f"{cls.__name__} has the number of {BY_NUMBER[number].__name__}")
        BY_NUMBER[number] = cls
        cls.wire_number = number
        cls.read_by_parents = read_by_parents

    def __init__(self, *fields: object, **named_fields: object) -> None:
        """A subclass becomes a dataclass only here, at its first use, and then has its own.

        Generating methods for all of them would take a tenth of a worker process's start.
        """
        kind = dataclass(type(self), repr=False, eq=False)
        kind.__init__(self, *fields, **named_fields)

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({fields})"

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)


# A worker's life


class Hello(Message, number=1, read_by_parents=True):
    """A worker has started."""

    host: str
    pid: int
    attentive: bool  # It can send and receive while a job runs.
    cores: list[int]
    core_quota: float
    multithreaded: bool = True  # A job may call MPI while the helper thread does.
    memory: int = 0  # It is its resident bytes.
    # The worker of a sub-supervisor keeps the number that it has under the boss above.
    local_index: int | None = None


class Welcome(Message, number=2):
    """Every rank has said `Hello`. This worker has so many `cores`, and watches those ranks."""

    cores: float
    watched: list[Watched]
    ranks_on_host: int = 1
    local_index: int = 0


class Open(Message, number=3):
    """A boss has opened, with these settings."""

    grace: float
    timed: bool
    forward_logs: bool
    processes: bool = False
    ctrl_c_fails_jobs: bool = False  # It then fails the running job, and does not stop the run.


class Close(Message, number=4, read_by_parents=True):
    """Stop the running job, forget the others, and answer `Closed`."""

    describe: bool = False  # The worker first says what its job is `Doing`.
    respite: float = 0.0  # A job with several ranks is only interrupted after so many seconds.


class Closed(Message, number=5, read_by_parents=True):
    """The worker holds no job, and waits for the next boss."""


class Stop(Message, number=6, read_by_parents=True):
    """As `Close`, but answer `Bye` and return to the program."""


class Bye(Message, number=7, read_by_parents=True):
    """It is the worker's last message."""


class Initializers(Message, number=8, read_by_parents=True):
    """The pickled jobs that a worker runs once, before its next job. Each has a number."""

    jobs: dict[int, Payload]
    of_the_boss: int  # All jobs need the one with this number. Each other one is a tenant's.


class Resident(Message, number=9):
    """The sender's process now has so many resident bytes."""

    size: int
    of_a_parent: bool  # It is a rank whose jobs run in a child, which speaks for itself.


# Jobs and their outcomes


class Work(Message, number=20):
    """Run these jobs, whose tickets count up from `first`."""

    first: int
    function: str
    code: Payload | None
    items: list[Item]
    # It is positive where a batch begins. After so many seconds, its unstarted jobs are returned.
    patience: float
    timeout: float | None
    history: History | None  # It is None if the jobs will never run again.
    atomic: bool = False
    may_keep: bool = False  # The worker may keep the large arguments of the jobs that these submit.
    lane: int = 0  # `Floor` names their queue by this number.
    floor: float = -math.inf
    tenant: int = 0  # It is the number of their executor, if they have one.
    copies_large_code: bool = False  # Otherwise the jobs share one copy of code that is a `Bulk`.


class Started(Message, number=21):
    """The first job held has a time-out, which counts from now."""


class Done(Message, number=22):
    """The first jobs held have returned. `times` has each one's start and end, if timed."""

    values: list[Value]
    seconds: float
    times: list[float]
    # They are by ticket. A job whose result the boss cannot unpickle may have to run again.
    last_effects: dict[int, tuple[bytes, list[ShedPoint]]]


class Failed(Message, number=23):
    """The first job held has raised. `error` is None if it was cancelled."""

    error: PackedError | None
    may_retry: bool
    seconds: float
    times: list[float]


class Recall(Message, number=24):
    """Return the unstarted jobs, and stop the running one if its ticket is in `withdrawn`."""

    withdrawn: list[range]
    interrupt: bool = False  # Otherwise the job stops at its next call of the worker.


class Returned(Message, number=25):
    """The `count` jobs behind the first one held will not run here."""

    count: int


class Floor(Message, number=26):
    """The floor of this queue has risen."""

    lane: int
    value: float


class Clock(Message, number=27):
    """The worker's clock as this frame left."""

    now: float


# What a running job sends, and the answers


class Submit(Message, number=40):
    """New jobs. `parents` has the ticket of the job that submitted each."""

    function: str
    code: Payload | None
    options: JobOptions | None  # If there are any, each job has its own priority in `priorities`.
    items: list[Item]
    parents: list[int]
    priorities: list[float]


class Tell(Message, number=41):
    ticket: int
    tasks: list[Payload]


class Ask(Message, number=42):
    request: int
    ticket: int
    task: Payload


class InfoQuery(Message, number=43):
    request: int


class Sync(Message, number=44):
    """Reply once everything before this has been handled. If `waiting`, the job waits for that."""

    request: int
    ticket: int
    waiting: bool


class Reply(Message, number=45):
    request: int
    value: Value
    error: PackedError | None


class Effects(Message, number=46):
    """What the first job held has done in this frame, in case it has to run again."""

    digests: bytes
    sheds: list[ShedPoint]


class Sheddable(Message, number=47):
    """Whether the first job held has a local queue with items to spare."""

    able: bool


class Shed(Message, number=48):
    """Others are short of work, so submit some of this job's local queue."""

    ticket: int


# Shared values


class ShareComing(Message, number=60, read_by_parents=True):
    """Start no job until `ShareGo`: a value is on its way, and you may have to pass it on."""

    key: ShareKey


class ShareWanted(Message, number=61, read_by_parents=True):
    """A job needs this value now. It is `private` if mapping the host's copy has failed."""

    key: ShareKey
    private: bool


class ShareData(Message, number=62, read_by_parents=True):
    """A shared value, from the boss or another worker. With `publish`, offer it to the host."""

    key: ShareKey
    payload: Payload
    publish: bool


class ShareReceived(Message, number=63, read_by_parents=True):
    """The worker has a large value. If it has offered that to its host, it is at `address`."""

    key: ShareKey
    address: SegmentAddress | None


class ShareAt(Message, number=64, read_by_parents=True):
    """Map your host's copy of the value, and go on."""

    key: ShareKey
    address: SegmentAddress


class ShareForward(Message, number=65, read_by_parents=True):
    """Send the value to that rank."""

    key: ShareKey
    rank: int
    publish: bool


class ShareGo(Message, number=66, read_by_parents=True):
    """Go on. There is a `same_as` if the boss has no value of that key.

    It names the live value that a handle from an earlier run stands for, or else is the key itself.
    """

    key: ShareKey
    same_as: ShareKey | None


class ShareDrop(Message, number=67, read_by_parents=True):
    key: ShareKey


# Buffers that many jobs carry, and arguments that pass the boss by


class RepeatedBuffer(Message, number=80):
    """Later `Work` names this buffer by its number. The buffers in `forgotten` are used no more."""

    number: int
    buffer: Bulk
    forgotten: list[int]


class SubmitKept(Message, number=81):
    """A new job, whose arguments stay with the worker that has submitted it."""

    function: str
    code: Payload | None
    key: KeptKey
    parent: int


class Pass(Message, number=82):
    """Send the arguments that you keep under this key to that rank."""

    key: KeptKey
    rank: int


class Passed(Message, number=83):
    """It goes from one worker to another."""

    key: KeptKey
    payload: Payload


class Keeping(Message, number=84):
    """These arguments have been `Passed` to this worker."""

    key: KeptKey


class Discard(Message, number=85):
    """No job will need these kept arguments."""

    keys: list[KeptKey]


# Wide jobs


class Members(Message, number=100, read_by_parents=True):
    """The `Work` that follows in this frame is one job, which these ranks run together."""

    ranks: list[int]


class MemberEnded(Message, number=101):
    """This rank has left the function of a wide job. If it returned, it waits for a `Reply`."""

    returned: bool
    error: PackedError | None  # It is None if the rank has returned, or has only been stopped.
    request: int
    stuck: list[int]  # A sub-supervisor has given up on these ranks.
    began: bool  # It is False if a death elsewhere has kept its communicator from being made.
    comm_use: CommUse | None  # It is None if that is not known, or not needed.


class Regroup(Message, number=102, read_by_parents=True):
    """Under ULFM, it comes before the first wide job after a death. See `Communicators.regroup`."""


class StillStopping(Message, number=103):
    """A sub-supervisor has been stopped, and is waiting out the `grace` of its own workers."""


class FreeCommunicator(Message, number=104, read_by_parents=True):
    """This wide job has failed, but its ranks have left its communicator in step."""

    ticket: int


class RegroupingBlocked(Message, number=105, read_by_parents=True):
    """Whether a stuck rank has outlived its kill. A regrouping waits for it, as for any rank."""

    is_blocked: bool


# Signals and stuck workers


class Signalled(Message, number=120):
    """A stop signal has reached the worker, and perhaps the programs of its job."""

    number: int
    doing: Doing | None
    handled: bool  # The program handles it, on the worker or, as far as that knows, on rank 0.


class SignalHeard(Message, number=121, read_by_parents=True):
    """It answers a `Signalled` that stops the run, which a `Close` may be too late to do."""


class SignalsHandled(Message, number=122, read_by_parents=True):
    """The program on rank 0 has handlers of its own for these, so they do not stop a worker."""

    numbers: frozenset[int]


class Doing(Message, number=123):
    """The running job's function, its seconds so far, and its innermost frames."""

    function: str
    seconds: float
    frames: tuple[str, ...]


class Kill(Message, number=124, read_by_parents=True):
    """End this stuck worker on your host. It is sent only where the others survive that."""

    pid: int


# Worker processes


class StartProcess(Message, number=140, read_by_parents=True):
    """Start a worker process unless one is alive, and pass it these settings.

    From a process's death until this message, whatever was meant for it is dropped.
    """

    settings: list[Message]
    imports_script: bool
    must_be_new: bool  # If not, one that an earlier boss has left will do, if it is of this kind.
    grace: float


class KillProcess(Message, number=141, read_by_parents=True):
    """End the worker process, which is stuck in a job."""


class ProcessDied(Message, number=142, read_by_parents=True):
    """It follows all that the worker process has sent. `cause` has its last frames, if known."""

    cause: str
    had_started: bool
    by_signal: bool
    was_planned: bool  # It was told to end, and is not to blame for the jobs that it never saw.


class ScriptChanged(Message, number=143):
    """The worker process applies this before it starts its next job."""

    names: list[str]  # These globals of the main script now mean something else.
    modules: list[str]  # These have been reloaded.
    path: list[str] | None  # It is the new `sys.path`.


class EndProcess(Message, number=144, read_by_parents=True):
    """Have the worker process exit, because it has run all the jobs that it may."""


# Logs and warnings


class LogLevels(Message, number=160, read_by_parents=True):
    levels: dict[str, int]
    root_has_handlers: bool


class Log(Message, number=161):
    fields: dict[str, object]
    handled: bool  # A handler that a job has set up has written it.


class Logged(Message, number=162):
    """The boss sends this back, to say that it has handled the records before it."""

    count: int


class Warned(Message, number=163):
    text: str
    category: Payload | None
    filename: str
    lineno: int
