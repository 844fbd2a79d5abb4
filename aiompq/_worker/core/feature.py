"""The points at which a feature joins the actor."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from ..._protocol.messages import Open, Work

# For each type of message, this has what to call with it.
Handlers: TypeAlias = Mapping[type, Callable[[Any], None]]


class WorkerFeature:
    # These are called with the worker's lock held.

    def handlers(self) -> Handlers:
        return {}

    def opened(self, settings: Open) -> None:
        """A boss has opened. Its tickets begin at 1 again."""

    def closing(self) -> None:
        """The boss has closed. The running job has been told to stop, and may not have ended."""

    def closed(self) -> None:
        """No job runs any more, and the worker is about to say so."""

    # These are called on the job's thread, without the lock.

    def prepare(self, work: Work) -> None:
        """A job is about to load its function. This is a part of that job, and may fail it."""

    def explain(self, error: BaseException) -> None:
        """A job has raised this, which can still be given a note."""
