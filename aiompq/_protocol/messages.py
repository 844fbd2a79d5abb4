"""Every message between ranks. docs/design.md shows them in sequence.

A frame holds a list of messages and arrives whole or not at all. Frames between two ranks keep
their order. A worker runs its jobs in the order received, so `Done`, `Failed` and `Returned` need
no ids: they speak of the jobs at the front of what the worker holds. Other messages name a job by
its *ticket*, which counts the jobs that have been sent to that worker.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias, dataclass_transform

from .calls import Item
from .exceptions import PackedError
from .payload import Bulk, KeptKey, Payload, Value

BOSS = 0
# The most items in one `Work` or `Submit`.
LARGEST_CHUNK = 2048

# Which iteration of a local queue in the job, at which step, shed how many items.
ShedPoint: TypeAlias = tuple[int, int, int]
# The digest of a shared value, and a number unique to the call that shared it.
ShareKey: TypeAlias = tuple[bytes, int]


class History(NamedTuple):
    """What the earlier runs of a job have done: the digests of its effects, and where it shed."""

    digests: bytes = b""
    sheds: tuple[ShedPoint, ...] = ()
    # For digests of journal format 1: the old digest of each shared value, by its present one.
    old_shares: dict[bytes, bytes] | None = None


@dataclass(frozen=True, slots=True)
class SegmentAddress:
    """Where the ranks of one host can map a shared value."""

    pid: int
    fd: int
    inode: int
    sizes: tuple[int, ...]


@dataclass_transform(frozen_default=True)
class Message:
    """Each subclass is a frozen dataclass."""

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True)(cls)


# From the boss to a worker


class Welcome(Message):
    """Every rank has said `Hello`. `watched` has the rank, host and pid of those to watch."""

    cores: float
    watched: list[tuple[int, str, int]]
    ranks_on_host: int = 1


class SignalsHandled(Message):
    """The program on rank 0 has handlers of its own for these, so they do not stop a worker."""

    numbers: frozenset[int]


class SignalHeard(Message):
    """Answers a `Signalled` that has crossed the boss's `Close`."""


class Open(Message):
    """A boss has opened, with these settings."""

    grace: float
    timed: bool
    forward_logs: bool
    processes: bool = False


class LogLevels(Message):
    levels: dict[str, int]
    root_has_handlers: bool


class Work(Message):
    """Run these jobs, whose tickets count up from `first`."""

    first: int
    function: str
    code: Payload | None
    items: list[Item]
    # Positive where a batch begins: seconds after which its unstarted jobs are to be returned.
    patience: float
    timeout: float | None
    # None if the jobs will never run again. Otherwise, what earlier runs have already done.
    history: tuple[Any, ...] | None  # the fields of a `History`
    atomic: bool = False
    may_keep: bool = False  # the large arguments of the jobs that these submit
    lane: int = 0  # names their queue, in `Floor`
    floor: float = -math.inf


class Floor(Message):
    lane: int
    value: float


class Members(Message):
    """The `Work` that follows in this frame is one job, which these ranks run together."""

    ranks: list[int]


class Regroup(Message):
    """Under ULFM, before the first wide job after a death: see `Communicators.regroup`."""


class Pass(Message):
    """Send the arguments that you keep under this key to that rank."""

    key: KeptKey
    rank: int


class Passed(Message):
    """From one worker to another."""

    key: KeptKey
    payload: Payload


class Discard(Message):
    keys: list[KeptKey]


class Keep(Message):
    """Later `Work` names this buffer by its number. The buffers in `forgotten` are used no more."""

    number: int
    buffer: Bulk
    forgotten: list[int]


class Recall(Message):
    """Return the unstarted jobs, and cancel the running one if its ticket is in `withdrawn`."""

    withdrawn: list[range]
    interrupt: bool = False  # at once, and not at its next worker call


class Shed(Message):
    """Others are short of work: submit some of this job's local queue."""

    job: int


class Reply(Message):
    request: int
    value: Value
    error: PackedError | None


class ShareHold(Message):
    """Start no job until `ShareGo`: a value is on its way, and you may have to pass it on."""

    key: ShareKey


class ShareData(Message):
    """A shared value, from the boss or another worker. With `publish`, offer it to the host."""

    key: ShareKey
    payload: Payload
    publish: bool


class ShareAt(Message):
    key: ShareKey
    address: SegmentAddress


class ShareForward(Message):
    key: ShareKey
    rank: int
    publish: bool


class ShareGo(Message):
    """Go on. `same_as` names the live value that a handle from an earlier run stands for."""

    key: ShareKey
    same_as: ShareKey | None


class ShareDrop(Message):
    key: ShareKey


class Kill(Message):
    """End this stuck worker on your host. Sent only where the others survive that."""

    pid: int


class StartProcess(Message):
    """Start a worker process unless one is alive, and pass it these settings.

    From a process's death until this message, whatever was meant for it is dropped.
    """

    settings: list[Message]


class KillProcess(Message):
    """End the worker process, which is stuck in a job."""


class Redefined(Message):
    """These names of the main script now mean something else."""

    names: list[str]


class Initializers(Message):
    """By a number for each, the pickled jobs that a worker runs once, before its next job."""

    jobs: dict[int, Payload]


class Close(Message):
    """Interrupt the running job, forget the others, and answer `Closed`."""

    describe: bool = False  # first say what the job is `Doing`


class Stop(Message):
    """Answer `Bye` and return to the program."""


# From a worker to the boss


class Hello(Message):
    host: str
    pid: int
    # Whether it can send and receive while a job runs.
    attentive: bool
    cores: list[int]
    core_quota: float
    multithreaded: bool = True  # whether a job may call MPI while the helper thread does


class Started(Message):
    """The first job held has a time-out, which counts from now."""


class Doing(Message):
    """The running job's function, its seconds so far, and its innermost frames."""

    function: str
    seconds: float
    frames: tuple[str, ...]


class Signalled(Message):
    """SIGINT or SIGTERM has reached the worker, and perhaps the programs of its job."""

    number: int
    doing: Doing | None
    handled: bool  # by the program, on the worker or, as far as the worker knows, on rank 0


class Submit(Message):
    """New jobs. For each, the ticket of the job that submitted it and, with options, a priority."""

    function: str
    code: Payload | None
    options: tuple[Any, ...] | None  # the fields of `JobOptions` that follow the priority
    items: list[Item]
    parents: list[int]
    priorities: list[float]


class SubmitKept(Message):
    """A new job, whose arguments stay with the worker that has submitted it."""

    function: str
    code: Payload | None
    key: KeptKey
    parent: int


class Keeping(Message):
    """These arguments have been `Passed` to this worker."""

    key: KeptKey


class MemberEnded(Message):
    """This rank has left the function of a wide job. If it returned, it waits for a `Reply`."""

    returned: bool
    error: PackedError | None  # None if it has returned, or has only been stopped
    request: int
    stuck: list[int]  # ranks that a sub-supervisor has given up on
    began: bool = True  # False if a death elsewhere has kept its communicator from being made


class Tell(Message):
    job: int
    tasks: list[Payload]


class Ask(Message):
    request: int
    job: int
    task: Payload


class InfoQuery(Message):
    request: int


class Sync(Message):
    """Reply once everything before this has been handled."""

    request: int
    job: int
    waiting: bool


class Done(Message):
    """The first jobs held have returned. `times` has each one's start and end, if timed."""

    values: list[Value]
    seconds: float
    times: list[float]


class Failed(Message):
    """The first job held has raised. `error` is None if it was cancelled."""

    error: PackedError | None
    may_retry: bool
    seconds: float
    times: list[float]


class Effects(Message):
    """What the first job held has done in this frame, in case it has to run again."""

    digests: bytes
    sheds: list[ShedPoint]


class Returned(Message):
    """The `count` jobs behind the first one held will not run here."""

    count: int


class Sheddable(Message):
    """Whether the first job held has a local queue with items to spare."""

    able: bool


class Clock(Message):
    """The worker's clock as this frame left."""

    now: float


class ShareWanted(Message):
    """A job needs this value now. `private` if mapping the host's copy has failed."""

    key: ShareKey
    private: bool


class ShareHeld(Message):
    key: ShareKey
    address: SegmentAddress | None


class Log(Message):
    fields: dict[str, object]
    handled: bool  # by a handler that a job has set up


class Logged(Message):
    """The boss sends this back, to say that it has handled the records before it."""

    count: int


class Warned(Message):
    text: str
    category: Payload | None
    filename: str
    lineno: int


class ProcessDied(Message):
    """Follows all that the worker process has sent. `cause` has its last frames, if known."""

    cause: str
    had_started: bool
    by_signal: bool


class Closed(Message):
    pass


class Bye(Message):
    pass
