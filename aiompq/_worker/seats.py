"""Where an actor sits, and so how much of its process is its own.

It is the worker's side of a `Crew`. `_boss/core/crew.py` has a table of both.
"""

from __future__ import annotations

import signal
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext

from .._protocol import messages as m
from .._system import system
from .._system.blas import share_of_the_cores
from .._system.lookout import Lookout
from .._transport.base import Transport
from .logs import LogRoute
from .wide.supervision import Supervision

# It makes the transport that passes a rank's frames to and from its child. It is given the rank's
# own transport, and a call that tells whether the rank itself runs a job.
MakeHost = Callable[[Transport, Callable[[], bool]], Transport]


class Seat:
    log_route = LogRoute.TO_THE_BOSS
    # If the boss dies, one worker of this seat says so.
    reports_a_dead_boss = False
    fatal_signals: tuple[int, ...] = ()  # These kill the process, and do not stop the run.
    inherited_local_index: int | None = None

    def number_of(self, rank: int) -> int:
        """What the top boss calls this rank."""
        return rank

    def gets_signals(self) -> bool:
        return system.threads.is_main()

    def shared_thread(self) -> int | None:
        """The calling thread's native id, if other threads of the process run others' jobs."""
        return None

    def around_a_helpers_tick(self) -> AbstractContextManager[object]:
        """Each MPI call lets go of the GIL, and a busy job would keep it for 5 ms every time."""
        return system.threads.switching_often()

    def make_host(self, transport: Transport, is_busy: Callable[[], bool]) -> Transport | None:
        """The transport to use in this one's place while a boss wants worker processes."""
        return None

    def occupy(self, transport: Transport, while_serving: ExitStack) -> None:
        """The actor is about to greet."""

    def settle(
        self,
        transport: Transport,
        welcome: m.Welcome,
        while_serving: ExitStack,
        was_told_to_stop: Callable[[], bool],
    ) -> None:
        """The boss has answered."""

    def waits_in_vain(self) -> bool:
        """Whether the boss, which has not answered the greeting, never will."""
        return False


class ThreadSeat(Seat):
    """It is a thread of the boss's process."""

    log_route = LogRoute.MARKED_IN_PLACE

    def gets_signals(self) -> bool:
        return False

    def shared_thread(self) -> int | None:
        return system.threads.native_id()

    def around_a_helpers_tick(self) -> AbstractContextManager[object]:
        return nullcontext()


class ProcessSeat(Seat):
    """It is a process that does nothing else."""

    def occupy(self, transport: Transport, while_serving: ExitStack) -> None:
        while_serving.enter_context(system.programs.marking())

    def settle(
        self,
        transport: Transport,
        welcome: m.Welcome,
        while_serving: ExitStack,
        was_told_to_stop: Callable[[], bool],
    ) -> None:
        transport.set_cores(welcome.cores)
        while_serving.enter_context(share_of_the_cores(welcome.cores))
        if welcome.watched:
            lookout = Lookout(transport.rank, welcome.watched, transport.abort, was_told_to_stop)
            while_serving.enter_context(lookout)


class ChildSeat(ProcessSeat):
    # A job may set an alarm to end its process if it hangs in C code. That job then fails alone.
    fatal_signals = (signal.SIGALRM,)


class RankSeat(ProcessSeat):
    reports_a_dead_boss = True

    def __init__(self, make_host: MakeHost) -> None:
        self._make_host = make_host

    def make_host(self, transport: Transport, is_busy: Callable[[], bool]) -> Transport | None:
        return self._make_host(transport, is_busy)

    def occupy(self, transport: Transport, while_serving: ExitStack) -> None:
        super().occupy(transport, while_serving)
        if transport.fault_tolerant and self.gets_signals():
            # Open MPI reports a rank that a signal has ended, but not one that exits with an
            # error, as by Fortran's STOP. The run would wait for it for ever.
            while_serving.enter_context(system.process.exits_as_deaths())


class SubordinateSeat(Seat):
    """It is inside a sub-supervisor's job, whose own actor has set the process up already."""

    log_route = LogRoute.PAST_THE_BOSS

    def __init__(self, make_host: MakeHost, job: Supervision, local_index: int) -> None:
        """It keeps its `local_index`, by which it may have chosen a GPU."""
        self.inherited_local_index = local_index
        self._make_host = make_host
        self._job = job

    def number_of(self, rank: int) -> int:
        return self._job.numbers[rank]

    def make_host(self, transport: Transport, is_busy: Callable[[], bool]) -> Transport | None:
        return self._make_host(transport, is_busy)

    def waits_in_vain(self) -> bool:
        return self._job.waits_in_vain()
