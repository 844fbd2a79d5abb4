"""The exceptions that are a `BrokenProcessPool` too.

They are apart because a worker seldom needs them, and would start later for importing that class.
"""

from concurrent.futures.process import BrokenProcessPool

from ._errors import AiompqError


class WorkerLostError(AiompqError, BrokenProcessPool):
    """A job cannot finish, because it keeps crashing or the workers that it needs are gone.

    A job counts as the cause once it has been running at three deaths of a worker's process.
    """

    # Journals name it so, even if `aiompq` has not been asked for it yet.
    __module__ = "aiompq"


class InitializerFailed(BrokenProcessPool):
    """An initializer has raised, so no job that depends on it can run."""
