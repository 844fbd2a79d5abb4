"""The initializers of a boss and of its executors. Each runs once in a worker, before a job."""

from __future__ import annotations

from .._protocol.messages import Initializers, Work
from .._protocol.payload import Payload, load
from .core.feature import Handlers, WorkerFeature


class PendingInitializers(WorkerFeature):
    def __init__(self) -> None:
        self._wanted = Initializers({}, of_the_boss=0)
        self._succeeded: set[int] = set()
        self._errors: dict[int, Exception] = {}

    def handlers(self) -> Handlers:
        return {Initializers: self._on_initializers}

    def _on_initializers(self, message: Initializers) -> None:
        self._wanted = message

    def prepare(self, work: Work) -> None:
        """They run as a part of the job, so a crash in one counts as that job's.

        An error fails the jobs of the initializer's own executor, and leaves the others alone.
        """
        wanted = self._wanted
        for number, payload in wanted.jobs.items():
            if number not in self._succeeded and number not in self._errors:
                self._run(number, payload)
            cause = self._errors.get(number)
            if cause is not None and number in (wanted.of_the_boss, work.tenant):
                from .._pool_errors import InitializerFailed

                whose = "boss's" if number == wanted.of_the_boss else "executor's"
                raise InitializerFailed(f"the {whose} initializer raised {cause!r}") from cause

    def _run(self, number: int, payload: Payload) -> None:
        try:
            job = load(payload, "the", "initializer")
            job.fn(*job.args)
        except Exception as error:
            self._errors[number] = error
        else:
            self._succeeded.add(number)
