"""The library's exceptions, apart from those in `_pool_errors.py`."""

from pickle import PicklingError


class AiompqError(Exception):
    """The base of the library's own errors. A job's own exception keeps its type instead."""


class RemoteError(AiompqError):
    """Stands in for an exception of a job that cannot be raised on the boss as it is.

    That is one which cannot be rebuilt there, or one such as `SystemExit` or `StopIteration`, which
    would end the program or a loop in silence.

    type_name, message, traceback: the original's, as text.
    """

    def __init__(self, type_name: str, message: str, traceback: str) -> None:
        super().__init__(type_name, message, traceback)
        self.type_name = type_name
        self.message = message
        self.traceback = traceback

    def __str__(self) -> str:
        return f"{self.type_name}: {self.message}"


class SerializationError(AiompqError, PicklingError):
    """A value could not be pickled where it was sent, or unpickled where it arrived."""


class LaunchError(AiompqError):
    """The launcher, the MPI library and the program do not fit together.

    The message has the remedy, and `aiompq doctor` checks a set-up.
    """


class QueueFull(AiompqError):
    """The waiting jobs have reached `max_queued`, or a quarter of the boss's memory.

    Search with `worker.local_queue`, give inputs as an iterable, or `share` large arguments.
    """


class JobTimeout(AiompqError):
    """A job has run for longer than its `timeout`, on its last attempt."""


class JournalError(AiompqError):
    """A journal cannot be opened, resumed or written. What it holds is left as it was."""


class CtrlC(KeyboardInterrupt):
    """It is raised inside a job where Ctrl-C ends only the running jobs, and not the run."""


class Diverged(AiompqError):
    """A job did not repeat what it had done before."""


class Stopped(AiompqError):
    """A signal or a fault has stopped the run, and the program still waits for a job."""

    def __init__(self) -> None:
        super().__init__("the run is stopping, so it runs no more jobs")


class JobCancelled(BaseException):
    """Raised inside a job that has been withdrawn or has timed out. Let it end the job.

    It is a `BaseException`, so `except Exception` does not swallow it.
    """


class DamagedFrame(AiompqError):
    """Bytes arrived that this version of the library did not write."""

    def __init__(self, sender: int, problem: str) -> None:
        super().__init__(sender, problem)

    def __str__(self) -> str:
        sender, problem = self.args
        return (
            f"rank {sender} sent a damaged or foreign frame: {problem}. "
            "Check that every rank runs the same version of aiompq."
        )


def time_out_error(function: str, seconds: float | None) -> JobTimeout:
    """The worker and the boss may each be the one that notices, and they use the same words."""
    return JobTimeout(f"{function} was interrupted after {seconds:g} s")
