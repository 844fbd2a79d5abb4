"""Workers that are MPI ranks, with or without a child process each."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

from .._boss.core.crew import Above, Crew, TopLevel
from .._options import Options
from .._protocol import messages as m
from .._scheduler.ladder import Rung
from .._scheduler.work import Chunk
from .._system import system
from .._transport.base import Transport
from .children import start_order

# After a death, the lookout names the dead rank and ends the run within this.
_SECONDS_FOR_THE_LOOKOUT = 3.0


def launched_ranks(transport: Transport) -> Crew:
    kind = TolerantRanks if transport.fault_tolerant else Ranks
    return kind(transport, TopLevel())


class _AnyRanks(Crew):
    are_ranks = True

    def for_boss(self, options: Options) -> Crew:
        return RanksWithChildren(self, options) if options.processes else self

    def forceful_rung(self, job: Chunk | None) -> Rung:
        return Rung.WRITE_OFF


class Ranks(_AnyRanks):
    """MPI cannot end without every one of them, so a stuck one has to be aborted in the end."""

    need_lookouts = True

    def give_up_closing(
        self, complaint: str, cause: BaseException | None, someone_has_died: Callable[[], bool]
    ) -> None:
        if someone_has_died():
            system.clock.sleep(_SECONDS_FOR_THE_LOOKOUT)
        if cause is not None and not isinstance(cause, SystemExit | KeyboardInterrupt):
            system.output.show_exception(cause)
        advice = "With processes=True, only that job would be ended, unless it has several ranks."
        system.output.complain(f"{complaint}. Aborting the run. {advice}")
        code = cause.code if isinstance(cause, SystemExit) else None
        self.transport.abort(code if isinstance(code, int) and code % 256 else 1)


class TolerantRanks(_AnyRanks):
    """Under ULFM the others survive a rank's death, so a stuck one can be killed."""

    survive_deaths = True
    kill_the_written_off = True

    def written_off(self, rank: int, hellos: Mapping[int, m.Hello]) -> None:
        """If it holds the GIL and has its host to itself, nobody is there to kill it."""
        stuck = hellos[rank]
        if stuck.host == system.machine.host_identity():
            return system.process.kill(stuck.pid)
        for other, hello in hellos.items():
            if hello.host == stuck.host:
                self._send(other, m.Kill(stuck.pid))


class SubordinateRanks(_AnyRanks):
    """The other ranks of a sub-supervisor's job. The boss above deals with those that are stuck."""

    def __init__(self, transport: Transport, above: Above, numbers: Sequence[int]) -> None:
        """`numbers` has what the top boss calls each rank."""
        super().__init__(transport, above)
        self._numbers = numbers
        self.survive_deaths = transport.fault_tolerant

    def number_of(self, rank: int) -> int:
        return self._numbers[rank]

    def set_cores(self, cores: float) -> None:
        """The boss above knows better how the host's cores are shared."""


class RanksWithChildren(Crew):
    """Each rank has a child for its jobs. It runs wide jobs itself, because those need MPI."""

    are_ranks = True
    start_with_each_boss = True
    survive_deaths = True

    def __init__(self, ranks: Crew, options: Options) -> None:
        super().__init__(ranks.transport, ranks.above)
        self._ranks = ranks
        self._options = options
        self.kill_the_written_off = ranks.kill_the_written_off

    def for_boss(self, options: Options) -> Crew:
        return self._ranks.for_boss(options)

    def number_of(self, rank: int) -> int:
        return self._ranks.number_of(rank)

    def forceful_rung(self, job: Chunk | None) -> Rung:
        is_wide = job is not None and job.options.ranks is not None
        return self._ranks.forceful_rung(job) if is_wide else Rung.KILL

    def restart(self, rank: int, settings: Sequence[m.Message]) -> None:
        self._send(rank, start_order(self._options, settings))

    def written_off(self, rank: int, hellos: Mapping[int, m.Hello]) -> None:
        self._ranks.written_off(rank, hellos)

    def give_up_closing(
        self, complaint: str, cause: BaseException | None, someone_has_died: Callable[[], bool]
    ) -> None:
        self._ranks.give_up_closing(complaint, cause, someone_has_died)
