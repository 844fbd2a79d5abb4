"""What ends a run from a worker's side: a boss that is dead or deaf, or a fault in the library."""

from __future__ import annotations

import math
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from ..._system import system
from ..._transport.base import Transport

# The boss acts first. A worker aborts only if the run has still not ended so long after `grace`.
EXTRA_GRACE = 2.0


class Aborter:
    """It needs no lock, so it works while the job's thread is stuck."""

    def __init__(self, transport: Transport, place: str) -> None:
        self._transport = transport
        self._place = place
        self.reason: str | None = None
        self.status = 0
        self._abort_at = math.inf

    def set(self, reason: str, status: int, abort_at: float) -> None:
        if self.reason is None:
            self.reason = reason
            self.status = status
            self._abort_at = abort_at

    def check(self, now: float) -> None:
        if now > self._abort_at:
            system.output.complain(f"{self._place} {self.reason}, and aborts the run")
            self._transport.abort(self.status)

    @contextmanager
    def on_crash(self) -> Iterator[None]:
        """If the library itself fails, the boss must not be left waiting for this worker."""
        try:
            yield
        except BaseException:
            system.output.complain(f"{self._place} cannot go on:\n{traceback.format_exc()}")
            self._transport.abort(1)
