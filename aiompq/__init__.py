"""Self-submitting job queues for MPI clusters, with an async boss.

Importing this package never initialises MPI.
"""

from ._boss.api import Boss
from ._boss.journal.reader import JournalEntry, read_journal
from ._boss.queue import Queue
from ._entry.session import open_boss, run, start
from ._errors import (
    AiompqError,
    JobCancelled,
    JobTimeout,
    JournalError,
    LaunchError,
    QueueFull,
    RemoteError,
    SerializationError,
    WorkerLostError,
)
from ._executor.executor import Executor
from ._job import Failure, Info, Job, Task
from ._observers.events import (
    EventsDropped,
    JobFailed,
    JobFinished,
    JobStarted,
    JobSubmitted,
    WorkerLost,
)
from ._shared import Shared
from ._worker.api import Worker, current_worker
from ._worker.local_queue import LocalQueue

__all__ = [
    "AiompqError",
    "Boss",
    "EventsDropped",
    "Executor",
    "Failure",
    "Info",
    "Job",
    "JobCancelled",
    "JobFailed",
    "JobFinished",
    "JobStarted",
    "JobSubmitted",
    "JobTimeout",
    "JournalEntry",
    "JournalError",
    "LaunchError",
    "LocalQueue",
    "Queue",
    "QueueFull",
    "RemoteError",
    "SerializationError",
    "Shared",
    "Task",
    "Worker",
    "WorkerLost",
    "WorkerLostError",
    "current_worker",
    "open_boss",
    "read_journal",
    "run",
    "start",
]

# Tracebacks and journals then name these as `aiompq.X`, wherever their code moves.
for _name in __all__:
    globals()[_name].__module__ = __name__
del _name
