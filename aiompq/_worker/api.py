"""What a job can do: `current_worker()`."""

from __future__ import annotations

import math
import operator
import reprlib
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, TypeVar

from .._job import (
    DEFAULT_OPTIONS,
    Info,
    Job,
    Task,
    check_function,
    check_placement,
    identity,
    rebuild_job,
    take_apart,
)
from .._protocol.calls import dump_arguments, dump_function
from .._protocol.exceptions import unpack_error
from .._protocol.messages import Reply
from .._protocol.payload import Payload, dump, load_value
from .._system import PerThread, system
from .core.effect_log import effect_digest
from .core.runner import Runner
from .effects import EffectSender
from .local_queue import LocalQueue, Shedding
from .wide.membership import Membership, Memberships

if TYPE_CHECKING:
    from .._transport.communicators import Intracomm

R = TypeVar("R")
T = TypeVar("T")


class Role:
    worker: Worker | None = None  # It is set while the thread serves a boss.


this_thread = PerThread(Role)


def current_worker() -> Worker:
    """The worker that runs the calling job."""
    worker = this_thread.get().worker
    if worker is None:
        raise RuntimeError(
            "current_worker() works only inside a job, on the job's own thread. On the boss, run "
            "the function with `await boss.call(Job(fn, ...))`, or add jobs with `queue.submit`."
        )
    return worker


class Worker:
    """A job's way to the boss. Every method raises `JobCancelled` once the job is withdrawn."""

    def __init__(
        self, runner: Runner, effects: EffectSender, shedding: Shedding, memberships: Memberships
    ) -> None:
        self._runner = runner
        self._effects = effects
        self._shedding = shedding
        self._memberships = memberships
        self.rank: int = runner.link.transport.rank
        self.local_index: int = 0  # It is its number among the workers of its host.
        self.state: dict[Any, Any] = {}

    @property
    def comm(self) -> Intracomm:
        """A communicator of this job's ranks, which is freed when the job ends."""
        companion = self._runner.enter(self._memberships.current_or_solo)
        comm: Intracomm = companion.hand_out_communicator()
        return comm

    @property
    def floor(self) -> float:
        """The latest floor of this job's queue that has reached this worker."""
        runner = self._runner
        if runner.needs_tending and system.threads.ident() == runner.interrupter.thread:
            runner.enter(runner.link.poll)
        return runner.floors[runner.work.lane] if runner.work else -math.inf

    def submit(self, job: Job[Any]) -> None:
        """Add a job to the running queue, with its arguments as they are now."""
        fn, args, kwargs, options = take_apart(job)
        runner = self._runner
        if runner.state is not None:
            self._check_is_first()
        own_options = None if options is DEFAULT_OPTIONS else options
        if own_options is not None:
            transport = runner.link.transport
            check_placement(job, transport.size, transport.multithreaded)
        name, code = dump_function(fn)
        item = dump_arguments(name, args, kwargs)
        digest = self._digest(identity(job)) if runner.guarded else None
        runner.enter(self._effects.submit, name, code, own_options, item, digest)

    def ask(self, task: Task[R]) -> R:
        """Send a task to the boss. Returns its handler's value, or raises its exception."""
        reply = self._runner.enter(self._effects.ask, self._dump(task))
        value: R = _open(reply, type(task).__qualname__)
        return value

    def tell(self, task: Task[Any]) -> None:
        """Send a task to the boss and go on. If its handler raises, the queue fails."""
        payload = self._dump(task)
        digest = self._digest(task) if self._runner.guarded else None
        self._runner.enter(self._effects.tell, payload, digest)

    def info(self) -> Info:
        """As `Boss.info`. This worker's earlier submissions are counted."""
        info: Info = _open(self._runner.enter(self._effects.info), "info")
        return info

    def local_queue(
        self,
        items: Iterable[T],
        fn: Callable[[T], Any],
        overflow: int | None = None,
        *,
        priority: Callable[[T], float] | None = None,
    ) -> LocalQueue[T]:
        """A depth-first work list that hands its oldest items on, as `Job(fn, item)`.

        It does so beyond `overflow` items or, by default, whenever others are short of work.
        `priority(item)` is then that job's priority.
        """
        check_function(fn)
        if overflow is not None and operator.index(overflow) < 0:
            raise ValueError(f"overflow must be 0 or more, not {overflow}")
        self.check_cancelled()
        options = DEFAULT_OPTIONS._replace(atomic=True) if self._runner.atomic else DEFAULT_OPTIONS

        def hand_on(item: T) -> None:
            job = rebuild_job(fn, (item,), {}, options)
            self.submit(job if priority is None else job.options(priority=priority(item)))

        return LocalQueue(self._shedding, items, hand_on, overflow)

    def check_cancelled(self) -> None:
        """Raise `JobCancelled` if this job has been withdrawn."""
        self._runner.enter(self._runner.raise_if_stopped)

    def _check_is_first(self) -> None:
        membership = self._memberships.current
        if membership is not None and not membership.is_first:
            raise RuntimeError(
                "only the first rank of a job may submit, ask and tell. Gather the values there, "
                "and write `if worker.comm.rank == 0:`."
            )

    def _digest(self, effect: object) -> bytes:
        state = self._runner.state
        return effect_digest(effect, state.effect_log if state else None)

    def _dump(self, task: Task[Any]) -> Payload:
        if not isinstance(task, Task):
            raise TypeError(
                f"expected an instance of a Task class, not {reprlib.repr(task)}. Define "
                "`@dataclass class Found(aiompq.Task[None]): ...` and send `Found(...)`."
            )
        if self._runner.state is not None:
            self._check_is_first()
        work = self._runner.work
        return dump(task, f"the task {type(task).__qualname__} of", work.function if work else "")


def membership_of(worker: Worker) -> Membership | None:
    """There is one if the worker's running job has the option `ranks`."""
    return worker._memberships.current


def _open(reply: Reply, task: str) -> Any:
    if reply.error is not None:
        raise unpack_error(reply.error)
    return load_value(reply.value, "the reply to", task)
