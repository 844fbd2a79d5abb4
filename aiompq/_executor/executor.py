"""A `concurrent.futures.Executor` whose boss runs in a thread of its own."""

from __future__ import annotations

import concurrent.futures
import operator
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from functools import partial
from multiprocessing.context import BaseContext
from numbers import Integral
from types import TracebackType
from typing import Any, ParamSpec, TypeVar, Unpack, overload

from .._boss.jobs.ordering import Ordering, check_buffersize
from .._boss.journal.identity import job_for_a_row
from .._entry.initializers import pickle_initializer
from .._entry.session import ExecutorsWishes, innermost_session, on_ranks
from .._job import Job, as_template
from .._options import OptionArguments
from .._shared import Shared
from .._system import system
from .boss_thread import BossThread
from .dispatcher import Dispatcher, ExecutorState
from .maps import MapOfFutures

P = ParamSpec("P")
R = TypeVar("R")


class Executor(concurrent.futures.Executor):
    """A `concurrent.futures.Executor` whose workers are MPI ranks or local processes.

    With no launcher it stands in for `ProcessPoolExecutor`. Under a launcher such as mpiexec, open
    it on rank 0 inside `aiompq.start()`. Its jobs may use `current_worker()` to submit more jobs.

    max_workers: with no launcher, the number of processes. Without it or `processes=True` there is
        one thread. Under a launcher the ranks decide.
    mp_context: its start method becomes the option `start_method`. Children cannot be forked.
    initializer, initargs: a function and its arguments, to run in each worker before its next job.
    journal: the path of a file that remembers finished jobs. When the program is started again,
        those give their old values in their old order, and do not run.
    options: the other options of `open_boss`.
    """

    def __init__(
        self,
        max_workers: int | None = None,
        mp_context: BaseContext | None = None,
        initializer: Callable[..., object] | None = None,
        initargs: Iterable[Any] = (),
        *,
        journal: str | os.PathLike[str] | None = None,
        **options: Unpack[OptionArguments],
    ) -> None:
        journal_path = None if journal is None else os.fsdecode(journal)
        if max_workers is not None and operator.index(max_workers) < 1:
            raise ValueError("max_workers must be greater than 0")
        if not isinstance(options.get("max_tasks_per_child") or 1, Integral):
            raise TypeError("max_tasks_per_child must be an integer")
        if mp_context is not None:
            options = {"start_method": mp_context.get_start_method(), **options}
        if max_workers is not None and not on_ranks():
            options = {"processes": True, "local_workers": max_workers, **options}
        pickled = pickle_initializer(initializer, initargs, on_ranks())
        self._dispatcher = Dispatcher(pickled.payload if pickled else None, innermost_session())
        wishes = ExecutorsWishes(pickled.heirlooms if pickled else [])
        BossThread.take_in(self._dispatcher, options, wishes)
        if journal_path is not None:
            try:
                self._dispatcher.open_journal(journal_path)
            except BaseException:
                self._dispatcher.end_block(has_raised=True)
                raise
        system.process.when_collected(self, self._dispatcher.note_dropped)

    @property
    def num_workers(self) -> int:
        """The number of workers. `size` is another name for it."""
        return self._dispatcher.workers

    # dynesty and dask look for it under these names.
    size = _max_workers = num_workers

    @overload
    def submit(self, fn: Job[R], /) -> Future[R]: ...
    @overload
    def submit(self, fn: Callable[P, R], /, *args: P.args, **kwargs: P.kwargs) -> Future[R]: ...
    def submit(self, fn: Any, /, *args: Any, **kwargs: Any) -> Future[Any]:
        """Run `fn(*args, **kwargs)`, or a `Job` with its options, and return a future.

        The future is done once the job and all that it submitted have ended. Do not change the
        arguments before then, because they are pickled later.
        """
        if isinstance(fn, Job) and (args or kwargs):
            raise TypeError("a Job has its arguments already. Write submit(Job(fn, *args)).")
        return self._dispatcher.submit(fn if isinstance(fn, Job) else Job(fn, *args, **kwargs))

    def map(
        self,
        fn: Callable[..., R] | Job[R],
        *iterables: Iterable[Any],
        timeout: float | None = None,
        chunksize: int = 1,
        buffersize: int | None = None,
        unordered: bool = False,
    ) -> Iterator[R]:
        """Run `fn` on each input, and return an iterator of the values in input order.

        fn: a function, or a `Job`, to whose arguments each input is added.
        timeout: the seconds from this call after which waiting for a value raises `TimeoutError`.
        chunksize: batches size themselves. A value above 1 only lets the jobs of a batch share one
            copy of a large `fn`.
        buffersize: read the input lazily, so far ahead of the values. By default it is read at
            once.
        unordered: give the values as their jobs finish.
        """
        rows = zip(*iterables, strict=False)
        return self.starmap(fn, rows, timeout, chunksize, unordered, buffersize)

    def starmap(
        self,
        fn: Callable[..., R] | Job[R],
        iterable: Iterable[Iterable[Any]],
        timeout: float | None = None,
        chunksize: int = 1,
        unordered: bool = False,
        buffersize: int | None = None,
    ) -> Iterator[R]:
        """As `map`, but it runs `fn(*row)` for each row of one iterable."""
        template = as_template(fn)
        ordering = Ordering(not unordered, check_buffersize(buffersize))
        deadline = None if timeout is None else system.clock.now() + timeout
        if buffersize is not None or self._dispatcher.has_a_journal:
            futures = (self.submit(job_for_a_row(template, tuple(row))) for row in iterable)
            return MapOfFutures(futures, ordering).read(deadline)
        rows = list(map(tuple, iterable))
        is_in_chunks = chunksize not in (1, None)
        results = self._dispatcher.start_map(template, rows, ordering, is_in_chunks)
        return results.read(deadline, partial(self._dispatcher.abandon_map, results))

    def share(self, value: R) -> Shared[R]:
        """Send a value to the workers once, and return a handle whose `value` jobs can read.

        The value stays until the last executor that is open has closed.
        """
        return self._dispatcher.share(value)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Take no more jobs, and close once those that were submitted have ended.

        wait: return only then.
        cancel_futures: cancel the futures whose jobs no worker holds yet.
        """
        state = ExecutorState.CANCELLING if cancel_futures else ExecutorState.FINISHING
        self._dispatcher.wind_down(state, wait)

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        """After an exception the jobs are interrupted, because waiting could take all night."""
        self._dispatcher.end_block(has_raised=kind is not None)


def abort(executor: Executor) -> None:
    """Interrupt its jobs, and wait until it has closed."""
    executor._dispatcher.wind_down(ExecutorState.ABORTING, wait=True)


def hand_over_at_once(executor: Executor) -> None:
    """It is for a caller that cancels no future, and limits by itself how many are out."""
    executor._dispatcher.hand_over_at_once()


def reuse(executor: Executor, workers: int) -> bool:
    """Returns whether it can serve as a new one would, and if so has it forget old globals."""
    dispatcher = executor._dispatcher
    return dispatcher.is_open and executor.num_workers == workers and dispatcher.renew_definitions()
