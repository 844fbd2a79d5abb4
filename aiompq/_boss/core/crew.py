"""The one interface for the kinds of worker. The boss knows no more of a kind than this.

| kind | class in `_crews/` | its workers sit in | a stuck job's worker is |
|---|---|---|---|
| threads | `Threads` | `ThreadSeat` | replaced |
| children | `Children` | `ChildSeat` | killed, and replaced |
| ranks | `Ranks` | `RankSeat` | written off |
| ranks under ULFM | `TolerantRanks` | `RankSeat` | written off, and killed |
| a sub-supervisor's ranks | `SubordinateRanks` | `SubordinateSeat` | written off, on both levels |
| any ranks, with children | `RanksWithChildren` | theirs and `ChildSeat` | killed, and replaced |

A wide job runs in the ranks themselves, so their children make no difference to it.

A new kind needs these things:

- It is a subclass in `_crews/`, with a `Transport` that carries its frames.
- Each of its workers runs `Actor(transport, seat).serve()`, with a seat from `_worker/seats.py`.
- If its workers can be killed, its transport obeys `KillProcess` and reports `ProcessDied`.
  `WorkerProcess` in `_processes/process.py` does that for children.
- Something chooses it, by an option in `_options.py` if it is for users to ask for. The kind of the
  launcher's ranks is chosen in `_crews/ranks.py`. Every other kind, a sub-supervisor's included, is
  chosen in `_entry/session.py`, as are the ranks' seats.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Protocol

from ..._options import Options
from ..._protocol import messages as m
from ..._protocol.codec import encode
from ..._protocol.payload import Payload
from ..._scheduler.ladder import Rung
from ..._scheduler.work import Chunk
from ..._system import system
from ..._transport.base import Transport

# The death of a rank that the boss has killed is reported well within this.
SECONDS_TO_DIE = 3.0


class Above(Protocol):
    """What a run is part of: a sub-supervisor's job, or nothing."""

    def is_stopped(self) -> bool: ...

    def ask_for_time(self) -> None:
        """This run is stopping, and still waits for workers of its own."""

    def shared_payload(self, key: m.ShareKey) -> Payload | None: ...


class TopLevel:
    """The `Above` of a run that is not inside a job."""

    def is_stopped(self) -> bool:
        return False

    def ask_for_time(self) -> None:
        pass

    def shared_payload(self, key: m.ShareKey) -> Payload | None:
        return None


class GivenDefinitions(Protocol):
    """The script's globals, where the workers get them from this process. Any thread may call."""

    @property
    def are_in_use(self) -> bool: ...

    def has_given_out(self, name: str) -> bool: ...

    def expire(self) -> None:
        """The workers are to fetch them all anew."""

    def pin(self, values: dict[str, Any]) -> None:
        """Until the next call, these names have these values, whatever the script does."""


class Crew:
    # The workers are MPI ranks. So a wide job can span several, and they can send to each other.
    are_ranks = False
    # Each worker has a process apart from the boss's, and so its own signals and its own logging.
    have_own_processes = True
    # The workers are there, and say `Hello`, before a boss opens.
    greet_before_a_boss = True
    # Each boss that opens calls `restart` for every worker.
    start_with_each_boss = False
    # The run goes on when a worker dies, so any job may have to run again.
    survive_deaths = False
    # One death ends the run, and the launcher may fail to do that, so the ranks watch each other.
    need_lookouts = False
    # A worker that is written off is killed too, and its death should be reported soon.
    kill_the_written_off = False
    # There are none where each worker has the script itself.
    definitions: GivenDefinitions | None = None

    def __init__(self, transport: Transport, above: Above) -> None:
        self.transport = transport
        self.above = above

    def for_boss(self, options: Options) -> Crew:
        """The same workers, as a boss with these options uses them."""
        return self

    def number_of(self, rank: int) -> int:
        """What messages to the user call this worker."""
        return rank

    def set_cores(self, cores: float) -> None:
        """The boss has so many cores of its host."""
        self.transport.set_cores(cores)

    def before_jobs(self) -> None:
        """Jobs are about to be sent."""

    def forceful_rung(self, job: Chunk | None) -> Rung:
        """What follows on the ladder if interrupting this job has not stopped it."""
        raise NotImplementedError

    def restart(self, rank: int, settings: Sequence[m.Message]) -> None:
        """Put a new worker in this rank's place.

        It follows `KILL` and `REPLACE`, and a child's crash or recycling. With
        `start_with_each_boss`, it also starts each worker when a boss opens.
        """
        raise NotImplementedError

    def written_off(self, rank: int, hellos: Mapping[int, m.Hello]) -> None:
        """The run goes on without this worker, which should be ended if that is safe."""

    def give_up_closing(
        self, complaint: str, cause: BaseException | None, someone_has_died: Callable[[], bool]
    ) -> None:
        """Some workers have not stopped in time. If this returns, they are written off."""
        system.output.complain(complaint)

    def close(self, released: Collection[int]) -> None:
        """These workers have said `Bye`. Any others are stuck."""

    def _send(self, rank: int, *messages: m.Message) -> None:
        self.transport.send(rank, *encode(messages))
