"""A job's own depth-first work list, which hands its oldest items to other workers."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Generic, TypeVar

from .._protocol.messages import Sheddable, ShedPoint
from .._system import system
from .runner import JobState, Runner

T = TypeVar("T")

_SECONDS_BETWEEN_LOOKS = 1e-3
# A job that may have to run again hands its items on after this long, so that its result is safe.
_LONGEST_WALK_SECONDS = 30.0
_MOST_HANDED_ON = 10_000
_NO_LIMIT = 1 << 30


class LocalQueue(Generic[T]):
    """Iterate over it, newest item first, and `push` more while doing so."""

    def __init__(
        self, runner: Runner, items: Iterable[T], submit: Callable[[T], None], overflow: int | None
    ) -> None:
        self._runner = runner
        self._items = deque(items)
        self._submit = submit
        self._overflow = overflow
        self.push: Callable[[T], None] = self._items.append

    def __len__(self) -> int:
        return len(self._items)

    def __iter__(self) -> Iterator[T]:
        return (
            self._shed_on_demand() if self._overflow is None else self._shed_beyond(self._overflow)
        )

    def _shed_beyond(self, overflow: int) -> Iterator[T]:
        items, runner = self._items, self._runner
        keep = max(overflow, 1)
        while items:
            while len(items) > keep:
                self._submit(items.popleft())
            if runner.due:
                runner.enter(runner.raise_if_stopped)
            yield items.pop()

    def _shed_on_demand(self) -> Iterator[T]:
        items, pop, runner = self._items, self._items.pop, self._runner
        walk = runner.enter(self._begin_walk)
        step, stride = 0, 1
        began = looked = system.clock.now()
        while items:
            count, limit = runner.enter(self._look, walk, step, looked - began)
            if count:
                for _ in range(len(items) if runner.atomic else min(count, len(items) - 1)):
                    self._submit(items.popleft())
                if not items:
                    break  # an atomic job's items leave with its result, so it has to end
                runner.enter(self._advertise, True)
            for step in range(step + 1, step + 1 + min(stride, limit)):  # noqa: B007, B020
                yield pop()
                if not items or runner.due:
                    break
            # Look about once a millisecond, without reading the clock for each item.
            before, looked = looked, system.clock.now()
            quick = looked - before < _SECONDS_BETWEEN_LOOKS
            stride = min(2 * stride, 4096) if quick else max(stride // 2, 1)
        runner.enter(self._advertise, False)

    def _begin_walk(self) -> int:
        state = self._runner.current()
        state.walks += 1
        return state.walks

    def _look(self, walk: int, step: int, age: float) -> tuple[int, int]:
        """How many items to shed now, and the most steps until the next look."""
        runner = self._runner
        runner.link.poll()
        runner.raise_if_stopped()
        state = runner.current()
        effect_log = state.effect_log
        if effect_log is not None and effect_log.replaying:
            return _replay(state, walk, step)
        count = 0
        size = len(self._items)
        may_run_again = effect_log is not None or runner.atomic
        ending = may_run_again and age > _LONGEST_WALK_SECONDS and size <= _MOST_HANDED_ON
        if (state.shed_wanted or ending) and size > 1:
            state.shed_wanted = state.sheddable = False
            count = size - 1 if ending else size // 2
            if effect_log is not None:
                effect_log.new_sheds.append(ShedPoint(walk, step, count))
            runner.eager_sends = 0  # they leave together, with the advertisement
        elif size > 1 and not state.sheddable and age > _SECONDS_BETWEEN_LOOKS:
            self._advertise(False)
        return count, _NO_LIMIT

    def _advertise(self, after_shed: bool) -> None:
        runner, state = self._runner, self._runner.current()
        able = len(self._items) > 1
        if after_shed or able != state.sheddable:
            state.sheddable = able
            runner.report.seal()
            runner.report.messages.append(Sheddable(able))
            if able or after_shed:
                runner.flush()
                runner.link.drain()


def _replay(state: JobState, walk: int, step: int) -> tuple[int, int]:
    """Shed where the job's earlier runs did, so that the same items stay here."""
    assert state.effect_log is not None
    sheds = state.effect_log.old_sheds
    count = 0
    if sheds and (sheds[0].walk, sheds[0].step) == (walk, step):
        count = sheds.popleft().items
    ahead = sheds[0].step - step if sheds and sheds[0].walk == walk else 0
    return count, max(ahead, 1) if sheds else _NO_LIMIT
