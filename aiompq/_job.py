"""The values that programs hand to the library and get back from it."""

from __future__ import annotations

import inspect
import math
import operator
import reprlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from types import EllipsisType, FunctionType, MappingProxyType
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar

from ._errors import LaunchError

P = ParamSpec("P")
R_co = TypeVar("R_co", covariant=True)

_NOT_PLAIN = inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR
_OPTIONS_OF_FORMAT_1 = 4


class JobOptions(NamedTuple):
    priority: float = 0
    worker: int | frozenset[int] | None = None  # A set has two ranks or more.
    retries: int = 0
    timeout: float | None = None
    atomic: bool = False
    key: str | None = None
    ranks: int | None = None
    given_zero: bool = False  # The priority is 0 because the program has said so.

    @property
    def has_priority(self) -> bool:
        return bool(self.priority) or self.given_zero


DEFAULT_OPTIONS = JobOptions()
# It takes a tuple of all the fields. The class's own constructor is several times slower.
_as_options: Callable[[tuple[Any, ...]], JobOptions] = partial(tuple.__new__, JobOptions)


def with_priority(options: JobOptions, priority: float) -> JobOptions:
    return _as_options((priority, *options[1:]))


def ranks_named_by(options: JobOptions) -> frozenset[int] | None:
    worker = options.worker
    return frozenset([worker]) if isinstance(worker, int) else worker


def differ_only_in_priority(one: JobOptions | None, other: JobOptions | None) -> bool:
    if one is None or other is None:
        return one is other
    return one[1:] == other[1:]


class Job(Generic[R_co]):
    """A function call for a worker to run: `Job(fn, *args, **kwargs)`.

    `fn` is any callable but an `async def`. Its arguments and its result have to be picklable.
    Making a job runs nothing: give it to the boss, or to `worker.submit`. A job is immutable, and
    `options` returns a copy with retries, a time-out, a priority and the like.
    """

    __slots__ = ("_args", "_fn", "_kwargs", "_options")

    def __init__(self, fn: Callable[P, R_co], /, *args: P.args, **kwargs: P.kwargs) -> None:
        if type(fn) is not FunctionType or fn.__code__.co_flags & _NOT_PLAIN:
            check_function(fn)
        self._fn: Callable[..., R_co] = fn
        self._args: tuple[Any, ...] = args
        self._kwargs: dict[str, Any] = kwargs
        self._options = DEFAULT_OPTIONS

    @property
    def fn(self) -> Callable[..., R_co]:
        """The function that the job calls."""
        return self._fn

    @property
    def args(self) -> tuple[Any, ...]:
        """The positional arguments of the job's function."""
        return self._args

    @property
    def kwargs(self) -> Mapping[str, Any]:
        """The keyword arguments of the job's function, as a read-only mapping."""
        return MappingProxyType(self._kwargs)

    def options(
        self,
        priority: float | EllipsisType = ...,
        worker: int | Iterable[int] | EllipsisType | None = ...,
        retries: int | EllipsisType = ...,
        timeout: float | EllipsisType | None = ...,
        *,
        atomic: bool | EllipsisType = ...,
        key: str | EllipsisType | None = ...,
        ranks: int | EllipsisType | None = ...,
    ) -> Job[R_co]:
        """Return a copy with these options changed and the others kept.

        priority: higher starts first (default 0).
        worker: the rank that may run it, or a collection of such ranks (default None: any).
        retries: how often to run it again after it fails, on other workers first (default 0).
        timeout: seconds after which it is interrupted (default None: never).
        atomic: its submissions and tells count with its result, or not at all (default False).
        key: stands for its arguments, and for what its function carries, in a journal.
        ranks: how many workers run it together, on `worker.comm` (default None: one).
        """
        old = self._options
        worker = old.worker if worker is ... else _rank_or_ranks(worker)
        retries = old.retries if retries is ... else operator.index(retries)
        ranks = old.ranks if ranks is ... else _whole_number(ranks)
        fields = (
            old.priority if priority is ... else as_number("priority", priority),
            worker,
            retries,
            old.timeout if timeout is ... else _seconds(timeout),
            old.atomic if atomic is ... else bool(atomic),
            old.key if key is ... else check_key(key),
            ranks,
            old.given_zero if priority is ... else not priority,
        )
        if retries < 0:
            raise ValueError(f"retries must be 0 or more, not {retries}")
        if ranks is not None and (ranks < 1 or worker is not None):
            raise ValueError("ranks must be 1 or more, and not for a pinned or broadcast job")
        return rebuild_job(self._fn, self._args, self._kwargs, _as_options(fields))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Job):
            return NotImplemented
        return self._compared() == other._compared()

    def __hash__(self) -> int:
        return hash((self._fn, self._args, self._options._replace(given_zero=False)))

    def _compared(self) -> object:
        return self._fn, self._args, self._kwargs, self._options._replace(given_zero=False)

    # Journals keep this state and its digest. So it holds built-in types only, and the options
    # that journal format 1 did not know are left out unless they are set.
    def __getstate__(self) -> tuple[Any, ...]:
        options = tuple(self._options)
        if options[_OPTIONS_OF_FORMAT_1:] == DEFAULT_OPTIONS[_OPTIONS_OF_FORMAT_1:]:
            options = options[:_OPTIONS_OF_FORMAT_1]
        return self._fn, self._args, self._kwargs, options

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._fn, self._args, self._kwargs, options = state
        self._options = JobOptions(*options)

    def __repr__(self) -> str:
        arguments = [reprlib.repr(value) for value in self._args]
        arguments += [f"{name}={reprlib.repr(value)}" for name, value in self._kwargs.items()]
        return f"Job({', '.join([function_name(self._fn), *arguments])})"


class Task(Generic[R_co]):
    """The base of the messages that jobs send to the boss, with `worker.ask` or `worker.tell`.

        @dataclass
        class Offer(aiompq.Task[float]):
            value: float

    The reply to a `Task[R]` is an `R`. On the boss, `@boss.on(Offer)` registers the handler.
    """

    __slots__ = ()


@dataclass(frozen=True, slots=True)
class Info:
    """The counts that `boss.info()` and `worker.info()` give.

    queued: the jobs that have not started.
    busy: the workers that are running a job.
    workers: the living workers, retired ones too.
    """

    queued: int
    busy: int
    workers: int


@dataclass(frozen=True, slots=True)
class Failure:
    """A job that has failed in a queue with `errors="collect"`.

    job: the `Job`, which can be submitted again.
    error: the exception of its last attempt.
    rank: the worker on which it failed, or 0 if it failed before it reached one.
    """

    job: Job[Any]
    error: Exception
    rank: int


def rebuild_job(
    fn: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any], options: JobOptions
) -> Job[Any]:
    job: Job[Any] = object.__new__(Job)
    job._fn = fn
    job._args = args
    job._kwargs = kwargs
    job._options = options
    return job


def as_template(fn: Callable[..., Any] | Job[Any]) -> Job[Any]:
    """The job to whose arguments a map adds each row of its input."""
    return fn if isinstance(fn, Job) else Job(fn)


def priority_of(job: object) -> float:
    """Something that is no job counts as 0 here, and is refused when it is queued."""
    return job._options.priority if isinstance(job, Job) else 0


def take_apart(
    job: Job[Any],
) -> tuple[Callable[..., Any], tuple[Any, ...], dict[str, Any], JobOptions]:
    """The inverse of `rebuild_job`. It costs one call, where the properties would cost four."""
    if not isinstance(job, Job):
        raise not_a_job(job)
    return job._fn, job._args, job._kwargs, job._options


def identity(job: Job[Any]) -> tuple[Any, ...]:
    """What a job that is submitted again is recognised by. Journals keep its digest."""
    if job._options.key is not None:
        return function_name(job._fn), job._options.key
    return job._fn, job._args, job._kwargs


def module_of(named: object) -> str | None:
    """A child that has run the script knows it by another name, which must make no difference."""
    module = getattr(named, "__module__", None)
    return "__main__" if module == "__mp_main__" else module


def function_name(fn: object) -> str:
    """`module.name`, or the bare name for a function of the main script."""
    while isinstance(fn, partial):
        fn = fn.func
    named: Any = fn if hasattr(fn, "__qualname__") else type(fn)
    module = module_of(named)
    name = str(named.__qualname__)
    return name if module in (None, "__main__") else f"{module}.{name}"


def check_function(fn: object) -> None:
    if not callable(fn):
        raise TypeError(
            f"a job needs a function, not {reprlib.repr(fn)}. "
            "Write Job(fn, x): Job(fn(x)) calls fn here and now."
        )
    if inspect.iscoroutinefunction(fn) or inspect.isasyncgenfunction(fn):
        raise TypeError(
            f"{function_name(fn)} is an async function, but workers are synchronous. "
            "Make it a plain def, or wrap it in one that calls asyncio.run(). If it waits for "
            "other jobs, await it on the boss, and have it run those with boss.call."
        )


def not_a_job(value: object) -> TypeError:
    name = function_name(value) if callable(value) else "fn"
    return TypeError(f"expected a Job, not {reprlib.repr(value)}. Write Job({name}, *args).")


def check_placement(job: Job[Any], size: int, multithreaded: bool) -> None:
    """`size` counts the boss too. `multithreaded` says whether jobs may call MPI."""
    if ranks := ranks_named_by(job._options):
        for rank in min(ranks), max(ranks):
            if not 0 < rank < size:
                workers = f"the workers are 1 to {size - 1}"
                raise ValueError(f"{job!r} is pinned to rank {rank}, but {workers}")
    if job._options.ranks and not multithreaded:
        raise LaunchError(
            f"{job!r} has several ranks, so it calls MPI while aiompq's helper thread does. That "
            "needs the thread level `multiple`: set MPI4PY_RC_THREAD_LEVEL=multiple."
        )


def check_key(key: str | None) -> str | None:
    if not (key is None or isinstance(key, str)):
        raise TypeError(f"key must be a string, not {reprlib.repr(key)}. Write key=str(...).")
    return None if key is None else str(key)


def as_number(name: str, value: float) -> float:
    """Whole numbers stay exact, numpy's too: as floats, two large ones could become equal."""
    if type(value) is int or (type(value) is not float and isinstance(value, Integral)):
        return int(value)
    if math.isnan(value):
        raise ValueError(f"{name} must be a number, not nan")
    return float(value)


def _whole_number(value: int | None) -> int | None:
    return None if value is None else operator.index(value)


def _rank_or_ranks(value: Any) -> int | frozenset[int] | None:
    # An array of no dimensions claims to be iterable, and is not.
    if not isinstance(value, Iterable) or getattr(value, "ndim", 1) == 0:
        return _whole_number(value)
    ranks = frozenset(map(operator.index, value))
    if not ranks:
        raise ValueError("worker names no rank. For any worker, write worker=None.")
    return ranks if len(ranks) > 1 else min(ranks)


def _seconds(timeout: float | None) -> float | None:
    if timeout is not None and as_number("timeout", timeout) <= 0:
        raise ValueError(f"timeout must be positive or None, not {timeout}")
    return None if timeout is None else float(timeout)
