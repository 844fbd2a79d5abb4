"""The initializers of executors, each of which runs once in a worker, before its next job."""

from __future__ import annotations

from concurrent.futures import BrokenExecutor

from .._protocol.messages import Initializers
from .._protocol.payload import Payload, load
from .core.feature import Handlers, WorkerFeature
from .core.runner import Runner


class PendingInitializers(WorkerFeature):
    def __init__(self, runner: Runner) -> None:
        self._runner = runner
        self._wanted: dict[int, Payload] = {}
        self._succeeded: set[int] = set()
        self._errors: dict[int, Exception] = {}

    def handlers(self) -> Handlers:
        return {Initializers: self._on_initializers}

    def _on_initializers(self, message: Initializers) -> None:
        self._wanted = message.jobs
        self._runner.prepare_jobs_by(self._run if message.jobs else None)

    def _run(self) -> None:
        """They run as a part of the job, so an error or a crash in one is that job's failure."""
        for number, payload in self._wanted.items():
            if number not in self._succeeded and number not in self._errors:
                self._run_one(number, payload)
            if cause := self._errors.get(number):
                raise BrokenExecutor(f"the executor's initializer raised {cause!r}") from cause

    def _run_one(self, number: int, payload: Payload) -> None:
        try:
            job = load(payload, "the", "initializer")
            job.fn(*job.args)
        except Exception as error:
            self._errors[number] = error
        else:
            self._succeeded.add(number)
