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
    """Return the `Worker` that runs the calling job, through which it reaches the boss.

    Raises `RuntimeError` outside a job or an initializer, and in a thread that a job has started.
    """
    worker = this_thread.get().worker
    if worker is None:
        raise RuntimeError(
            "current_worker() works only inside a job, on the job's own thread. On the boss, run "
            "the function with `await boss.call(Job(fn, ...))`, or add jobs with `queue.submit`."
        )
    return worker


class Worker:
    """A job's way to the boss. Get it with `aiompq.current_worker()`.

    Every method raises `JobCancelled` once the job has been withdrawn or has timed out.

    rank: this worker's number, from 1. The boss is rank 0.
    local_index: its number among the workers of its host, from 0, as for choosing a GPU.
    state: a dict that lasts from job to job, for a model or a connection.
    """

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
        """An mpi4py communicator of the ranks that run this job, with `job.options(ranks=n)`.

        It is private to the job, and must not be used after it. Without that option it has one
        rank.
        """
        companion = self._runner.enter(self._memberships.current_or_solo)
        comm: Intracomm = companion.hand_out_communicator()
        return comm

    @property
    def floor(self) -> float:
        """The latest `Queue.floor` of this job's queue that has reached this worker.

        Reading it sends no message, so a search may read it at every node.
        """
        runner = self._runner
        if runner.needs_tending and system.threads.ident() == runner.interrupter.thread:
            runner.enter(runner.link.poll)
        return runner.floors[runner.work.lane] if runner.work else -math.inf

    def submit(self, job: Job[Any]) -> None:
        """Add a job to this job's queue, with its arguments as they are now, and go on.

        The new job's result goes to the boss, and not to this job. It inherits no options.
        """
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
        """Send a task to its handler on the boss, and wait for the handler's value.

        An exception of the handler is raised here. A job that runs again asks again.
        """
        reply = self._runner.enter(self._effects.ask, self._dump(task))
        value: R = _open(reply, type(task).__qualname__)
        return value

    def tell(self, task: Task[Any]) -> None:
        """Send a task to its handler on the boss, and go on without waiting.

        If the handler raises, the job's queue fails. A tell counts once, even if the job runs
        again.
        """
        payload = self._dump(task)
        digest = self._digest(task) if self._runner.guarded else None
        self._runner.enter(self._effects.tell, payload, digest)

    def info(self) -> Info:
        """Ask the boss for its `Info`, in which this job's earlier submissions are counted."""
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
        """Return a work list for a depth-first search, which shares its items with other workers.

            work = worker.local_queue([root], search)
            for node in work:
                for child in children(node):
                    work.push(child)

        items: the items to begin with.
        fn: an item that is handed on becomes `Job(fn, item)`. It is usually the job's own function.
        overflow: hand on the oldest items whenever there are more than so many. By default they are
            handed on only when other workers are short of work.
        priority: a function that gives the priority of such a job from its item.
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
        """Raise `JobCancelled` if this job has been withdrawn, and otherwise return at once.

        A withdrawn job only stops at a call on its worker. So call this now and then in a long loop
        that makes no other.
        """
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
