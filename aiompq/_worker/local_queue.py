"""A job's own depth-first work list, which hands its oldest items to other workers."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from .._protocol import messages as m
from .._system import system
from .core.effect_log import EffectLog
from .core.feature import Handlers, WorkerFeature
from .core.runner import Runner

T = TypeVar("T")

_SECONDS_BETWEEN_LOOKS = 1e-3
_MOST_STEPS_BETWEEN_LOOKS = 4096
# A job that may have to run again hands its items on after this long, so that its result is safe.
_LONGEST_WALK_SECONDS = 30.0
_MOST_HANDED_ON = 10_000


class _Orders(NamedTuple):
    items_to_shed: int
    most_steps: int = _MOST_STEPS_BETWEEN_LOOKS  # The next look has to come within these.


# Nearly every look ends so, and a job whose items take milliseconds looks before each of them.
_KEEP_ALL = _Orders(0)


@dataclass(slots=True)
class _Walker:
    """It stands for all the local queues of one job."""

    ticket: int
    walks: int = 0  # It counts the iterations that have begun.
    is_advertised: bool = False  # The boss believes that it has items to spare.
    is_asked_to_shed: bool = False


class Shedding(WorkerFeature):
    """Decides when the running job sheds. Every method is called with the lock held."""

    def __init__(self, runner: Runner) -> None:
        self.runner = runner
        self._latest = _Walker(0)

    def handlers(self) -> Handlers:
        return {m.Shed: self._on_shed}

    def opened(self, settings: m.Open) -> None:
        self._latest = _Walker(0)

    def begin_walk(self) -> int:
        walker = self._walker()
        walker.walks += 1
        return walker.walks

    def look(self, walk: int, step: int, age: float, size: int) -> _Orders:
        runner = self.runner
        runner.link.poll()
        runner.raise_if_stopped()
        effect_log = runner.job_state().effect_log
        if effect_log is not None and effect_log.replaying:
            return _as_in_earlier_runs(effect_log, walk, step)
        walker = self._walker()
        may_run_again = effect_log is not None or runner.atomic
        has_to_end = may_run_again and age > _LONGEST_WALK_SECONDS and size <= _MOST_HANDED_ON
        if size > 1 and (walker.is_asked_to_shed or has_to_end):
            walker.is_asked_to_shed = False
            walker.is_advertised = False
            count = size - 1 if has_to_end else size // 2
            if effect_log is not None:
                effect_log.note_shed(m.ShedPoint(walk, step, count))
            # The items leave together, with the next advertisement.
            runner.gather_effects()
            return _Orders(count)
        if size > 1 and not walker.is_advertised and age > _SECONDS_BETWEEN_LOOKS:
            self.advertise(size)
        return _KEEP_ALL

    def advertise(self, size: int, after_a_shed: bool = False) -> None:
        walker = self._walker()
        able = size > 1
        if after_a_shed or able != walker.is_advertised:
            walker.is_advertised = able
            self.runner.report.add_about_running_job(m.Sheddable(able))
            if able or after_a_shed:
                self.runner.flush()
                self.runner.link.finish_sending()

    def _walker(self) -> _Walker:
        if self._latest.ticket != self.runner.ticket:
            self._latest = _Walker(self.runner.ticket)
        return self._latest

    def _on_shed(self, message: m.Shed) -> None:
        if self._latest.ticket == message.ticket:
            self._latest.is_asked_to_shed = True


def _as_in_earlier_runs(effect_log: EffectLog, walk: int, step: int) -> _Orders:
    """Shed where the job's earlier runs did, so that the same items stay here."""
    count = effect_log.repeat_shed_at(walk, step)
    upcoming = effect_log.next_old_shed
    if upcoming is None:
        return _Orders(count)
    steps_ahead = upcoming.step - step if upcoming.walk == walk else 0
    return _Orders(count, most_steps=max(steps_ahead, 1))


class LocalQueue(Generic[T]):
    """A job's own work list, from `Worker.local_queue`. A `for` loop takes the newest item first.

    The loop ends when the list is empty. Meanwhile the oldest items may leave as jobs of their own,
    so the job's result has to cover only the items that the loop has given it.

    push: `push(item)` adds an item, also during the loop.
    """

    def __init__(
        self,
        shedding: Shedding,
        items: Iterable[T],
        submit: Callable[[T], None],
        overflow: int | None,
    ) -> None:
        self._shedding = shedding
        self._runner = shedding.runner
        self._items = deque(items)
        self._submit = submit
        self._overflow = overflow
        self.push: Callable[[T], None] = self._items.append

    def __len__(self) -> int:
        return len(self._items)

    def __iter__(self) -> Iterator[T]:
        if self._overflow is None:
            return self._shed_on_demand()
        return self._shed_beyond(max(self._overflow, 1))

    def _shed_beyond(self, most_items: int) -> Iterator[T]:
        items = self._items
        runner = self._runner
        while items:
            while len(items) > most_items:
                self._submit(items.popleft())
            if runner.needs_tending:
                runner.enter(runner.raise_if_stopped)
            yield items.pop()

    def _shed_on_demand(self) -> Iterator[T]:
        items = self._items
        pop = items.pop
        runner = self._runner
        shedding = self._shedding
        walk = runner.enter(shedding.begin_walk)
        step = 0
        stride = 1
        began = looked_at = system.clock.now()
        while items:
            orders = runner.enter(shedding.look, walk, step, looked_at - began, len(items))
            if orders.items_to_shed:
                self._shed(orders.items_to_shed)
                if not items:
                    break
                runner.enter(shedding.advertise, len(items), True)
            for _ in range(min(stride, orders.most_steps)):
                step += 1
                yield pop()
                if not items or runner.needs_tending:
                    break
            # The stride makes it look about once a millisecond, with no clock read for each item.
            now = system.clock.now()
            was_quick = now - looked_at < _SECONDS_BETWEEN_LOOKS
            stride = (
                min(2 * stride, _MOST_STEPS_BETWEEN_LOOKS) if was_quick else max(stride // 2, 1)
            )
            looked_at = now
        runner.enter(shedding.advertise, 0)

    def _shed(self, count: int) -> None:
        """An atomic job's items leave only with its result, so it hands on all of them and ends."""
        items = self._items
        for _ in range(len(items) if self._runner.atomic else min(count, len(items) - 1)):
            self._submit(items.popleft())
