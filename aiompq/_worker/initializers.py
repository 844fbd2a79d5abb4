"""The initializers of executors, each of which runs once in a worker, before its next job."""

from __future__ import annotations

from concurrent.futures import BrokenExecutor

from .._protocol.messages import Initializers
from .._protocol.payload import Payload, load


class PendingInitializers:
    def __init__(self) -> None:
        self.pending: dict[int, Payload] = {}
        self._outcomes: dict[int, Exception | None] = {}

    def update(self, message: Initializers) -> None:
        done = {number for number, error in self._outcomes.items() if error is None}
        self.pending = {n: job for n, job in message.jobs.items() if n not in done}

    def run(self) -> None:
        """As a part of that job, which so answers for a failure or a crash."""
        for number, payload in list(self.pending.items()):
            if number not in self._outcomes:
                try:
                    job = load(payload, "the", "initializer")
                    job.fn(*job.args)
                except Exception as error:
                    self._outcomes[number] = error
            if cause := self._outcomes.setdefault(number, None):
                raise BrokenExecutor(f"the executor's initializer raised {cause!r}") from cause
            self.pending.pop(number, None)
