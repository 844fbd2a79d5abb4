"""What a worker has to tell the boss, gathered into few frames."""

from __future__ import annotations

from collections import deque

from ..._job import JobOptions, differ_only_in_priority
from ..._protocol import messages as m
from ..._protocol.calls import Item
from ..._protocol.exceptions import PackedError
from ..._protocol.payload import Bulk, Payload, Value
from ..._system import system
from .effect_log import EffectLog
from .link import Link

# A frame this small leaves without waiting for the boss.
FULL_BYTES = 40 * 1024
_MESSAGE_BYTES = 64


class Report:
    """Every method but `add_note` needs the worker's lock."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self._messages: list[m.Message] = []
        self._notes: deque[m.Message] = deque()
        self.weight = 0  # It is about the bytes of all that waits here.
        # These are of the jobs that have returned since the last `Done`. For a plain job the
        # runner does the work of `add_result` itself, because a call would slow tiny jobs down.
        self.values: list[Value] = []
        self.times: list[float] = []
        self._last_effects: dict[int, tuple[bytes, list[m.ShedPoint]]] = {}
        self.timed = False
        self._lap_began = 0.0
        self._submit: m.Submit | None = None  # Further jobs of its kind are added to it.

    @property
    def has_messages(self) -> bool:
        """Results that are not sealed yet do not count."""
        return bool(self._messages or self._notes)

    def set_timed(self, timed: bool) -> None:
        self.timed = timed

    def start_lap(self, now: float) -> None:
        self._lap_began = now

    def add(self, message: m.Message, size: int = 0) -> None:
        self._messages.append(message)
        self.weight += size

    def add_about_running_job(self, message: m.Message) -> None:
        """Such a message speaks of the first job held, so those before it are accounted for."""
        self.seal()
        self._messages.append(message)

    def add_note(self, message: m.Message) -> None:
        """Any thread or signal handler may call this. A note overtakes all that waits here."""
        self._notes.append(message)

    def add_job(
        self,
        function: str,
        code: Payload | None,
        options: JobOptions | None,
        item: Item,
        size: int,
        parent: int,
    ) -> None:
        last = self._submit
        if (
            last is None
            or last.function != function
            or last.code != code
            or not (last.options is options or differ_only_in_priority(last.options, options))
            or len(last.items) == m.LARGEST_CHUNK
        ):
            last = self._submit = m.Submit(function, code, options, [], [], [])
            self.add(last, _MESSAGE_BYTES + len(code or b""))
        last.items.append(item)
        last.parents.append(parent)
        if options is not None:
            last.priorities.append(options.priority)
        self.weight += size

    def add_tell(self, task: Payload, size: int, ticket: int) -> None:
        last = self._messages[-1] if self._messages else None
        if type(last) is m.Tell and last.ticket == ticket:
            last.tasks.append(task)
        else:
            self._messages.append(m.Tell(ticket, [task]))
        self.weight += size

    def add_result(self, value: Value, times: list[float]) -> None:
        self.values.append(value)
        self.times += times
        if isinstance(value, (bytes, str, Bulk)):
            self.weight += len(value)

    def add_last_effects(self, ticket: int, effect_log: EffectLog) -> None:
        if news := effect_log.take_news():
            self._last_effects[ticket] = news.digests, news.sheds
            self.weight += len(news.digests)

    def add_failure(self, error: PackedError | None, may_retry: bool, times: list[float]) -> None:
        self._messages.append(m.Failed(error, may_retry, self._lap(), times))

    def add_effects(self, effect_log: EffectLog | None) -> None:
        """Seal, so that the running job is the first one held, and add what it has done."""
        self.seal()
        if effect_log is not None and (news := effect_log.take_news()):
            self._messages.append(news)

    def seal(self) -> None:
        """Account for the jobs that have returned."""
        self._submit = None
        if self.values:
            done = m.Done(self.values.copy(), self._lap(), self.times, self._last_effects)
            self._messages.append(done)
            self._last_effects = {}
            self.values.clear()
            self.times = []

    def send(self) -> None:
        if self._notes:
            self._messages[:0] = [self._notes.popleft() for _ in range(len(self._notes))]
        if self._messages:
            system.output.flush()
            messages = self._messages
            self._messages = []
            self.weight = 0
            if self.timed:
                messages.insert(0, m.Clock(system.clock.now()))
            self._link.send(m.BOSS, messages)

    def _lap(self) -> float:
        now = system.clock.now()
        seconds = now - self._lap_began
        self._lap_began = now
        return seconds
