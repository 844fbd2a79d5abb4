"""What a worker has to tell the boss, gathered into few frames."""

from __future__ import annotations

from collections import deque

from .._job import JobOptions, differ_only_in_priority
from .._protocol.calls import Item
from .._protocol.exceptions import PackedError
from .._protocol.messages import BOSS, LARGEST_CHUNK, Clock, Done, Failed, Message, Submit, Tell
from .._protocol.payload import Payload, Value
from .._system import system
from .effect_log import EffectLog
from .link import Link

# A frame this small leaves without waiting for the boss.
FULL_BYTES = 40 * 1024


class Report:
    def __init__(self, link: Link) -> None:
        self._link = link
        self.messages: list[Message] = []
        self.notes: deque[Message] = deque()  # any thread may append, without the lock
        self.weight = 0
        # Of the jobs that have returned since the last `Done`. The job loop appends to these.
        self.values: list[Value] = []
        self.times: list[float] = []
        self.timed = False
        self.since = 0.0
        self._submit: Submit | None = None

    def add_job(
        self, function: str, code: Payload | None, options: JobOptions | None, item: Item, by: int
    ) -> None:
        last = self._submit
        if (
            last is None
            or last.function != function
            or last.code != code
            or not differ_only_in_priority(last.options, options)
            or len(last.items) == LARGEST_CHUNK
        ):
            last = self._submit = Submit(function, code, options, [], [], [])
            self.messages.append(last)
            self.weight += 64 + len(code or b"")
        last.items.append(item)
        last.parents.append(by)
        if options is not None:
            last.priorities.append(options.priority)

    def add_tell(self, task: Payload, by: int) -> None:
        last = self.messages[-1] if self.messages else None
        if type(last) is Tell and last.ticket == by:
            last.tasks.append(task)
        else:
            self.messages.append(Tell(by, [task]))

    def seal(self) -> None:
        """Account for the jobs that have returned."""
        self._submit = None
        if self.values:
            self.messages.append(Done(self.values.copy(), self._lap(), self.times))
            self.values.clear()
            self.times = []

    def add_failure(self, error: PackedError | None, may_retry: bool, times: list[float]) -> None:
        self.messages.append(Failed(error, may_retry, self._lap(), times))

    def add_effects(self, effect_log: EffectLog | None) -> None:
        """Seal, so that the running job is the first one held, and add what it has done."""
        self.seal()
        if effect_log is not None and (news := effect_log.take_news()):
            self.messages.append(news)

    def send(self) -> None:
        if self.notes:
            self.messages[:0] = [self.notes.popleft() for _ in range(len(self.notes))]
        if self.messages:
            system.output.flush()
            messages, self.messages, self.weight = self.messages, [], 0
            if self.timed:
                messages.insert(0, Clock(system.clock.now()))
            self._link.send(BOSS, messages)

    def _lap(self) -> float:
        before, self.since = self.since, system.clock.now()
        return self.since - before
