"""Self-submitting job queues for MPI clusters, with an async boss.

    async def main(boss):
        print(await boss.map(abs, [-1, -2]))

    aiompq.run(main)

Start that with `mpiexec -n 4 python program.py`, or with plain `python` to try it out. Begin with
`run`, `Boss` and `Job`, or with `Executor` in place of a process pool. Inside a job,
`current_worker()` reaches the boss.

Importing this package never initialises MPI.
"""

import importlib as _importlib
import os as _os
import typing as _typing

if _os.name != "posix":
    raise ImportError("aiompq needs Linux or macOS. On Windows, run it under WSL.")

from ._errors import (
    AiompqError,
    JobCancelled,
    JobTimeout,
    JournalError,
    LaunchError,
    QueueFull,
    RemoteError,
    SerializationError,
)
from ._job import Failure, Info, Job, Task
from ._shared import Shared
from ._worker.api import Worker, current_worker
from ._worker.local_queue import LocalQueue

if _typing.TYPE_CHECKING:
    from ._boss.api import Boss
    from ._boss.census import WorkerInfo
    from ._boss.journal.reader import JournalEntry, read_journal
    from ._boss.queue import Queue
    from ._entry.session import open_boss, run, start
    from ._executor.executor import Executor
    from ._observers.events import (
        EventsDropped,
        JobDropped,
        JobFailed,
        JobFinished,
        JobStarted,
        JobSubmitted,
        WorkerLost,
    )
    from ._pool_errors import WorkerLostError

__all__ = [
    "AiompqError",
    "Boss",
    "EventsDropped",
    "Executor",
    "Failure",
    "Info",
    "Job",
    "JobCancelled",
    "JobDropped",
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
    "WorkerInfo",
    "WorkerLost",
    "WorkerLostError",
    "current_worker",
    "open_boss",
    "read_journal",
    "run",
    "start",
]

# A worker process needs none of these, and starts in half the time without them.
_BOSS_MODULES = (
    "_boss.api",
    "_boss.journal.reader",
    "_boss.queue",
    "_entry.session",
    "_executor.executor",
    "_observers.events",
    "_pool_errors",
)


def _adopt(namespace: dict[str, _typing.Any]) -> None:
    """Tracebacks and journals then name these as `aiompq.X`, wherever their code moves."""
    for name in namespace.keys() & __all__:
        globals()[name] = namespace[name]
        namespace[name].__module__ = __name__


_adopt(globals())

if not _typing.TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'aiompq' has no attribute {name!r}")
        for module in _BOSS_MODULES:
            _adopt(vars(_importlib.import_module(f".{module}", __name__)))
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
