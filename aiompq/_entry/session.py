"""`run`, `start` and `open_boss`."""

from __future__ import annotations

import asyncio
import inspect
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import ExitStack, asynccontextmanager, closing, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeVar, Unpack

from .._boss.api import Boss
from .._boss.core.crew import Above, TopLevel
from .._boss.core.pool import WorkerPool
from .._boss.lifecycle import is_only_the_news_of_a_stop, supervise
from .._boss.services import Services
from .._boss.stopping.interrupts import Interrupts
from .._crews.children import Children
from .._crews.ranks import SubordinateRanks, launched_ranks
from .._crews.threads import Threads
from .._errors import AiompqError, LaunchError
from .._options import BossArguments, OptionArguments, Options, read_options
from .._processes.host import Host
from .._protocol.definitions import watching_definitions
from .._system import PerProcess, PerThread, system
from .._system.blas import share_of_the_cores
from .._transport.base import Transport
from .._worker.actor import Actor
from .._worker.api import Worker, membership_of, this_thread
from .._worker.seats import RankSeat, SubordinateSeat
from . import world
from .initializers import pickle_initializer

if TYPE_CHECKING:
    from mpi4py import MPI

R = TypeVar("R")


@dataclass
class Session:
    """Rank 0 inside `start()`. With no pool, each boss brings workers of its own."""

    pool: WorkerPool | None = None
    interrupts: Interrupts = field(default_factory=Interrupts)
    boss_is_open: bool = False
    job: Above | None = None  # There is one for a sub-supervisor.
    # These end the executors that are still open, as their own `with` blocks would have.
    leftovers: dict[Callable[[bool], None], None] = field(default_factory=dict)

    @contextmanager
    def ending_leftovers(self) -> Iterator[None]:
        """Executors have to end before the workers are released."""
        with ExitStack() as stack:
            try:
                yield
            finally:
                for end in list(self.leftovers):
                    stack.push(partial(_end_leftover, end))


def _end_leftover(end: Callable[[bool], None], kind: type | None, *details: object) -> None:
    end(kind is not None)


class ExecutorsWishes(NamedTuple):
    """They are those of the executor that a boss is opened for."""

    heirlooms: list[Any]


@dataclass
class _InJob:
    session: Session | None = None  # It is set while the thread's job is a sub-supervisor.


# The sessions that every thread of this process can see, innermost last.
sessions = PerProcess(list[Session])
_in_job = PerThread(_InJob)


def innermost_session() -> Session | None:
    active = sessions.get()
    return _in_job.get().session or (active[-1] if active else None)


def inheriting_the_job(target: Callable[[], None]) -> Callable[[], None]:
    """For a new thread, whose boss then belongs to the job of the calling thread, if any."""
    session = _in_job.get().session

    def run_in_the_job() -> None:
        _in_job.get().session = session
        target()

    return run_in_the_job


def on_ranks() -> bool:
    session = innermost_session()
    return session is not None and session.pool is not None


def workers_on_ranks() -> int:
    session = innermost_session()
    return len(session.pool.roster.in_service) if session and session.pool else 0


def hosts_of_the_ranks() -> set[str]:
    session = innermost_session()
    return set(session.pool.hosts.values()) if session and session.pool else set()


@contextmanager
def start(comm: MPI.Intracomm | None = None) -> Iterator[bool]:
    """Split the ranks into the boss's and the workers, for a program that owns its event loop.

        with aiompq.start() as is_boss:
            if is_boss:
                asyncio.run(main())

    Every rank enters. Rank 0 gets True at once, and may use `open_boss` or `Executor` inside the
    block. The other ranks serve as workers, and get False when rank 0 has left the block. With no
    launcher it gives True.

    comm: the mpi4py intracommunicator of the ranks that take part. The default is all of them.
    """
    _refuse_a_second_run_of_the_script()
    worker = this_thread.get().worker
    is_supervising = _in_job.get().session is not None
    if worker is not None and not is_supervising:
        with _start_in_a_job(worker, comm) as is_boss:
            yield is_boss
        return
    if is_supervising or any(session.pool for session in sessions.get()):
        raise RuntimeError("start() is already active. Inside it, use open_boss(), not run().")
    transport = world.connect(comm)
    system.output.write_whole_lines()
    if transport is not None and transport.rank != 0:
        status = Actor(transport, RankSeat(Host)).serve()
        transport.close()
        if status:
            raise SystemExit(status)
        yield False
        return
    session = Session()
    with session.interrupts.catching(), ExitStack() as stack:
        if transport is not None:
            session.pool = stack.enter_context(_mpi_pool(transport, session.interrupts))
        sessions.get().append(session)
        stack.callback(sessions.get().remove, session)
        with session.ending_leftovers():
            yield True


@contextmanager
def _start_in_a_job(worker: Worker, comm: MPI.Intracomm | None) -> Iterator[bool]:
    """The job's first rank becomes a sub-supervisor, and the others serve it."""
    membership = membership_of(worker)
    if membership is None or comm is not None:
        raise RuntimeError(
            "a job cannot start a run of its own, unless it has the option `ranks` and passes no "
            "`comm`: that run is on the job's ranks. Add jobs with worker.submit."
        )
    with membership.supervising() as job, ExitStack() as stack:
        session = Session(job=job)
        if job.has_other_ranks:
            transport = stack.enter_context(closing(job.connect()))
            if not job.is_first:
                Actor(transport, SubordinateSeat(Host, job, worker.local_index)).serve()
                yield False
                return
            pool = WorkerPool(SubordinateRanks(transport, job, job.numbers))
            session.pool = pool
            stack.callback(lambda: job.note_stuck(sorted(pool.release(None))))
            pool.greet()
            # The job's other threads find it there.
            sessions.get().append(session)
            stack.callback(sessions.get().remove, session)
        _in_job.get().session = session
        stack.callback(setattr, _in_job.get(), "session", None)
        with session.ending_leftovers():
            yield True


@asynccontextmanager
async def open_boss(**options: Unpack[BossArguments]) -> AsyncIterator[Boss]:
    """Open a `Boss` in the running event loop: `async with aiompq.open_boss() as boss:`.

    Under a launcher such as mpiexec, use it on rank 0 inside `start()`. With no launcher, as in a
    notebook, it needs nothing else. Leaving the block interrupts the jobs that are left.

    Each option but the last two can also be set as `AIOMPQ_<NAME>` in the environment. An argument
    wins over that.

    processes: run jobs in child processes, so that a crash costs one job (default False). With no
        launcher there is then one for each core, and otherwise one thread.
    local_workers: the number of workers when there is no launcher.
    start_method: "spawn" or "forkserver", for children that run the script. It implies `processes`.
    max_tasks_per_child: replace a child after so many jobs. It implies `processes`.
    status: the path of a file for `aiompq status`, which shows what the run is doing.
    progress: show progress on standard error (default False).
    trace: the path of a record of all jobs, for `aiompq summary` and `aiompq plot`.
    grace: the seconds that an interrupted job has to stop (default 5).
    batching: send short jobs in batches (default True). Without it their order is exact.
    max_queued: the number of waiting jobs at which `QueueFull` is raised (default 10,000,000).
    forward_logs: show the workers' log records and warnings on the boss (default True).
    initializer, initargs: a function and its arguments, to run in each worker before its first job.
    """
    async with open_services(options) as services:
        yield Boss(services)


@asynccontextmanager
async def open_services(
    options: BossArguments | OptionArguments, executor: ExecutorsWishes | None = None
) -> AsyncIterator[Services]:
    """As `open_boss`, for the library's own use."""
    _refuse_a_second_run_of_the_script()
    of_this_job = _in_job.get().session
    session = innermost_session() or Session()
    settings = read_options(options, nested=session.job is not None)
    if this_thread.get().worker is not None and of_this_job is None:
        raise RuntimeError("a job cannot open a boss. Add jobs with worker.submit.")
    if not (sessions.get() or session.job) and world.has_peers():
        raise LaunchError(
            "under a launcher, open_boss() and Executor() belong on rank 0 inside start(): write "
            "`with aiompq.start() as is_boss:` and open them `if is_boss:`."
        )
    if session.pool is not None and session.boss_is_open:
        raise RuntimeError(
            "a boss is already open. Share it: it runs any number of queues at once."
        )
    if session.pool is not None and not (
        session.pool.transport.any_thread or system.threads.is_main()
    ):
        raise LaunchError(
            "this MPI may be used from the main thread only, but an Executor or a boss in another "
            "thread needs more. Set MPI4PY_RC_THREAD_LEVEL=serialized."
        )
    given: Any = options
    initializer = pickle_initializer(
        given.get("initializer"), given.get("initargs", ()), on_ranks()
    )
    heirlooms = initializer.heirlooms if initializer else []
    if executor is not None:
        heirlooms = executor.heirlooms
        is_alone = session.pool is None and session.job is None
        settings = replace(settings, ctrl_c_fails_jobs=is_alone)
    with ExitStack() as stack:
        above = session.job or TopLevel()
        pool = session.pool or stack.enter_context(_local_pool(settings, above, heirlooms))
        stack.callback(setattr, session, "boss_is_open", False)
        session.boss_is_open = True
        payload = initializer.payload if initializer else None
        async with supervise(pool, settings, payload, session.interrupts) as services:
            yield services


def run(
    main: Callable[..., Awaitable[R]],
    *args: Any,
    comm: MPI.Intracomm | None = None,
    backend: Literal["asyncio", "uvloop", "trio"] = "asyncio",
    **options: Unpack[BossArguments],
) -> R | None:
    """Run `await main(boss, *args)` on rank 0, with the other ranks as its workers.

    Every rank calls this, so define the jobs' functions before it. It returns the value of `main`
    on rank 0, and None on the others. With no launcher such as mpiexec, the workers are local: one
    thread or, with `processes=True`, one process for each core.

    Inside a job that has the option `ranks`, it makes that job's ranks a run of their own.

    comm: the mpi4py intracommunicator of the ranks that take part. The default is all of them.
    backend: the event loop to use.
    options: those of `open_boss`.
    """

    async def lead() -> R:
        async with open_boss(**options) as boss:
            if not inspect.isawaitable(outcome := main(boss, *args)):
                raise TypeError("main must be an async function: write `async def main(boss):`")
            return await outcome

    if asyncio._get_running_loop() is not None:
        raise RuntimeError(
            "run() starts an event loop, but one is running already, as in a notebook. "
            "Write `async with aiompq.open_boss() as boss:` instead."
        )
    with start(comm) as is_boss:
        if not is_boss:
            return None
        if not callable(main):
            raise TypeError(f"expected an async function, not {main!r}. Write aiompq.run(main).")
        if backend not in ("asyncio", "uvloop", "trio"):
            raise ValueError(f"backend must be 'asyncio', 'uvloop' or 'trio', not {backend!r}")
        try:
            return system.loops.run(lead, backend)
        except (AiompqError, KeyboardInterrupt) as error:
            if is_only_the_news_of_a_stop(error):
                # Its frames are those of the event loop and the library, and would bury the report.
                raise error.with_traceback(None) from None
            raise


def _refuse_a_second_run_of_the_script() -> None:
    if system.children.is_running_a_script_again():
        raise LaunchError(
            "a new process is running the main script again, as it does with the start methods "
            "spawn and forkserver, and would do all its work once more. Put the script's work "
            'under `if __name__ == "__main__":`. In a frozen application, begin that block with '
            "multiprocessing.freeze_support()."
        )


@contextmanager
def _local_pool(options: Options, above: Above, heirlooms: list[Any]) -> Iterator[WorkerPool]:
    if options.processes:
        pool = WorkerPool(Children(options, above, heirlooms))
    else:
        pool = WorkerPool(Threads(options.local_workers, above))
    try:
        pool.greet()
        yield pool
    finally:
        pool.release(None)


@contextmanager
def _mpi_pool(transport: Transport, interrupts: Interrupts) -> Iterator[WorkerPool]:
    pool = WorkerPool(launched_ranks(transport))
    cause = None
    watching = ExitStack()
    try:
        pool.greet()
        interrupts.consult(pool.lookout)
        pool.announce_handled_signals(interrupts.handled_by_the_program())
        watching.enter_context(pool.lookout or nullcontext())
        with share_of_the_cores(pool.cores), watching_definitions():
            yield pool
    except BaseException as error:
        cause = error
        if isinstance(error, SystemExit) and error.code:
            world.note_failing_exit()
        raise
    finally:
        with watching:
            # The program may have taken down by now the handler that dealt with a signal.
            pool.announce_handled_signals(frozenset(map(int, interrupts.not_caught())))
            stuck = pool.release(cause)
        transport.close()
        if stuck:
            names = ", ".join(map(pool.describe, sorted(stuck)))
            how = "a signal to its launcher" if transport.fault_tolerant else "MPI_Abort"
            system.output.complain(f"still stuck in a job: {names}. The program will end by {how}.")
            world.abort_at_exit(transport)
