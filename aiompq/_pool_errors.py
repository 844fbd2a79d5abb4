"""The exceptions that are a `BrokenProcessPool` too.

They are apart because a worker seldom needs them, and would start later for importing that class.
"""

from concurrent.futures.process import BrokenProcessPool

from ._errors import AiompqError


class WorkerLostError(AiompqError, BrokenProcessPool):
    """A job cannot run, because the workers that it needs are gone."""

    # Journals name it so, even if `aiompq` has not been asked for it yet.
    __module__ = "aiompq"


class InitializerFailed(BrokenProcessPool):
    """An initializer has raised, so no job that depends on it can run."""
