"""The kinds of record in a journal, and the events that a replay makes of them.

On the disk a record is a tuple of built-in types: the name of its kind, and then its fields in the
order that they have here. So it outlives any change to these classes, but their order is the
format. Records name a job by its number in the journal. Values in them are frozen payloads.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from enum import IntEnum
from typing import Any, NamedTuple, TypeAlias

from ..._protocol.messages import ShedPoint


class Pace(NamedTuple):
    """When the program gave a job that was no answer to a result or a task."""

    phase: int  # `script.py` says what that is.
    gap: float  # So many seconds had passed since the job before it.


class StoredJob(NamedTuple):
    function: str
    code: Any
    options: tuple[Any, ...]  # They are the fields of `JobOptions`.
    item: Any


class RunBegan(NamedTuple):
    python: str


class Watching(NamedTuple):
    """This run writes `Marks`. Those of formats 1 and 2 have not."""

    shows_results: bool  # The program takes results and failures one by one.
    has_calls: bool
    shows_values: bool = False  # It takes the value of each input one by one, None too.


class Mark(IntEnum):
    """Something that the program has seen or done. Its subject is an event, or else a root."""

    SHOWN = 0
    # Its handler has ended, or the reader has come back for the next result.
    ENDED = 1
    # Its handler has been cancelled, or has never begun.
    CUT_SHORT = 2
    # These two are about a root.
    CANCELLED = 3
    ANSWERED = 4
    # These two have no subject.
    ALL_CANCELLED = 5
    PHASE_ENDED = 6
    # What follows has happened in the middle of a replay. Its subject is a `point_after`.
    POINT_OF_THE_REPLAY = 7

    def about(self, subject: int) -> int:
        return subject * _MARK_CODES + self


_MARK_CODES = 8
# It is the point at which every run begins to record, and at which a replay is over.
AFTER_ALL_STEPS = 0


def point_after(position: int) -> int:
    """The position is that of a step of the `Script`, or -1 before the first."""
    return position + 2


def step_before(point: int) -> int:
    return point - 2


class Marks(NamedTuple):
    codes: list[int]

    def read(self) -> Iterable[tuple[Mark, int]]:
        return ((Mark(code % _MARK_CODES), code // _MARK_CODES) for code in self.codes)


class Lasted(NamedTuple):
    """These are the program's longest spans so far, in seconds. They bound a replay's waits."""

    work: float  # It was over one result or task.
    gap: float  # It was before the program gave or cancelled a job.


class Given(NamedTuple):
    first: int
    function: str
    traits: dict[str, bytes] | None  # Format 1 has none.
    items: list[Any]
    marks: list[bytes]
    is_input: bool
    pace: Pace | None


class Confirmed(NamedTuple):
    """The jobs that this run has been given have to be given again."""


class Signalled(NamedTuple):
    """Those that it is given from here on need not be."""


class Submitted(NamedTuple):
    first: int
    function: str
    code: Any
    options: tuple[Any, ...]
    items: list[Any]
    parents: list[int]


class Finished(NamedTuple):
    numbers: list[int]
    values: list[Any]


class Raised(NamedTuple):
    number: int
    rank: int
    error: tuple[Any, ...]  # They are the fields of `PackedError`.
    job: StoredJob


class Sent(NamedTuple):
    number: int
    task: Any
    is_ask: bool
    rank: int


class Acted(NamedTuple):
    number: int
    digests: bytes
    sheds: list[ShedPoint]
    format1: bool


class Renamed(NamedTuple):
    number: int
    function: str
    traits: dict[str, bytes]
    mark: bytes


class Unreadable(NamedTuple):
    """That event, its result, can no longer be unpickled. So the job is unfinished again."""

    number: int
    event: int


class Reached(NamedTuple):
    """The handler of that ask had got so far when it was cancelled."""

    event: int
    wakings: int  # It had gone on after so many awaits.
    seconds: float  # They are from its beginning to the last of those.


class Replied(NamedTuple):
    """The job of that ask has had a reply with this digest. Only calls have such records."""

    event: int
    content: bytes


class Cancelled(NamedTuple):
    number: int


class Superseded(NamedTuple):
    number: int


class Dropped(NamedTuple):
    numbers: list[int]


class Excused(NamedTuple):
    numbers: list[int]


class InputEnded(NamedTuple):
    pass


Record: TypeAlias = (
    RunBegan
    | Watching
    | Marks
    | Lasted
    | Given
    | Confirmed
    | Signalled
    | Submitted
    | Finished
    | Raised
    | Sent
    | Acted
    | Renamed
    | Unreadable
    | Reached
    | Replied
    | Cancelled
    | Superseded
    | Dropped
    | Excused
    | InputEnded
)
_KINDS: dict[str, Any] = {
    "run": RunBegan,
    "watching": Watching,
    "marks": Marks,
    "lasted": Lasted,
    "given": Given,
    "confirmed": Confirmed,
    "signalled": Signalled,
    "submitted": Submitted,
    "finished": Finished,
    "raised": Raised,
    "sent": Sent,
    "acted": Acted,
    "renamed": Renamed,
    "unreadable": Unreadable,
    "reached": Reached,
    "replied": Replied,
    "cancelled": Cancelled,
    "superseded": Superseded,
    "dropped": Dropped,
    "excused": Excused,
    "end of input": InputEnded,
}
_NAMES = {kind: name for name, kind in _KINDS.items()}


def to_stored(record: Record) -> tuple[Any, ...]:
    fields: Any = record
    if isinstance(record, Given) and record.pace is not None:
        fields = fields._replace(pace=tuple(record.pace))
    elif isinstance(record, Raised):
        fields = fields._replace(job=tuple(record.job))
    elif isinstance(record, Acted):
        fields = fields._replace(sheds=list(map(tuple, record.sheds)))
    return _NAMES[type(record)], *fields


def from_stored(stored: Sequence[Any]) -> Record:
    name, *fields = stored
    if name not in _KINDS:
        raise ValueError(f"unknown record {name!r}")
    record: Record = _KINDS[name](*fields)
    if isinstance(record, Given) and record.pace is not None:
        return record._replace(pace=Pace(*record.pace))
    if isinstance(record, Raised):
        return record._replace(job=StoredJob(*record.job))
    if isinstance(record, Acted):
        return record._replace(sheds=[ShedPoint(*shed) for shed in record.sheds])
    return record


class ChildBorn(NamedTuple):
    child: int
    job: StoredJob


class Returned(NamedTuple):
    value: Any


# It is one thing that one job has done. A record may stand for many.
Event: TypeAlias = ChildBorn | Returned | Raised | Sent


def actors_of(record: Record) -> Sequence[int]:
    """For each of its events, the number of the job that has caused it."""
    if isinstance(record, Submitted):
        return record.parents
    if isinstance(record, Finished):
        return record.numbers
    return [record.number] if isinstance(record, Raised | Sent) else ()


def events_of(record: Record) -> Iterable[Event]:
    if isinstance(record, Submitted):
        return (
            ChildBorn(child, StoredJob(record.function, record.code, record.options, item))
            for child, item in enumerate(record.items, record.first)
        )
    if isinstance(record, Finished):
        return map(Returned, record.values)
    return [record] if isinstance(record, Raised | Sent) else ()
