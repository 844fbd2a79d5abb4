"""The points at which a feature joins the actor. Each is called with the worker's lock held."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from ..._protocol.messages import Open

# For each type of message, this has what to call with it.
Handlers: TypeAlias = Mapping[type, Callable[[Any], None]]


class WorkerFeature:
    def handlers(self) -> Handlers:
        return {}

    def opened(self, settings: Open) -> None:
        """A boss has opened. Its tickets begin at 1 again."""

    def closing(self) -> None:
        """The boss has closed. The running job has been told to stop, and may not have ended."""

    def closed(self) -> None:
        """No job runs any more, and the worker is about to say so."""
