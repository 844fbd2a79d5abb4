"""Which workers a job may run on, and where the jobs wait that not every worker may take.

One rule serves pins, sets of ranks, retries and retired workers:

1. The job's option `worker` may name the only ranks that can run it.
2. Of those, the ones count that are *available*: neither lost nor retired.
3. A retry also avoids the ranks on which it has failed, if it can do without them. It cannot count
   on a worker that waits for a handler, because that handler may be waiting for this very job.

A job that is left with too few workers is *stranded*, and has to fail.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Set
from typing import NamedTuple

from .._job import ranks_named_by
from .work import NO_RANKS, Backlog, Chunk


class Eligible(NamedTuple):
    """The ranks that may take a job, for as long as they are available."""

    only: frozenset[int] | None = None
    avoided: frozenset[int] = NO_RANKS

    @property
    def pin(self) -> int | None:
        return min(self.only) if self.only is not None and len(self.only) == 1 else None

    def admits(self, rank: int) -> bool:
        return rank not in self.avoided and (self.only is None or rank in self.only)

    def among(self, ranks: Mapping[int, object]) -> list[int]:
        is_shorter = self.only is not None and len(self.only) < len(ranks)
        candidates = ranks.keys() & self.only if self.only and is_shorter else ranks
        return [rank for rank in candidates if self.admits(rank)]

    def count_among(self, ranks: Set[int]) -> int:
        if self.only is None:
            return len(ranks) - len(self.avoided & ranks)
        return len((self.only & ranks) - self.avoided)


ANY_WORKER = Eligible()


class RestrictedBacklog(Backlog):
    """It has jobs of its `home`, and pauses with that. It takes no turns of its own."""

    __slots__ = ("eligible", "home")

    def __init__(self, home: Backlog, eligible: Eligible) -> None:
        super().__init__()
        self.home = home
        self.eligible = eligible


class Eligibility:
    def __init__(self, ranks: Iterable[int]) -> None:
        self.available = set(ranks)
        self._held_up: Set[int] = NO_RANKS  # These wait for handlers.
        # A broadcast makes one backlog for each worker, so those of one rank are found by it.
        self.pinned: dict[int, dict[Backlog, RestrictedBacklog]] = {}
        self.of_several: dict[tuple[Backlog, Eligible], RestrictedBacklog] = {}

    def of(self, chunk: Chunk, width: int) -> Eligible | None:
        """It is None if the job is stranded. `width` is the number of workers that it needs."""
        permitted = Eligible(ranks_named_by(chunk.options))
        is_movable = chunk.movable and self.available
        if permitted.count_among(self.available) < width and not is_movable:
            return None
        elsewhere = Eligible(permitted.only, chunk.failed_on)
        return elsewhere if chunk.failed_on and self._can_serve(elsewhere, width) else permitted

    def backlog_for(self, home: Backlog, eligible: Eligible) -> RestrictedBacklog:
        if (rank := eligible.pin) is not None:
            pinned = self.pinned.setdefault(rank, {})
            if home not in pinned:
                pinned[home] = RestrictedBacklog(home, eligible)
            return pinned[home]
        if (home, eligible) not in self.of_several:
            self.of_several[home, eligible] = RestrictedBacklog(home, eligible)
        return self.of_several[home, eligible]

    def open_to(self, rank: int) -> list[RestrictedBacklog]:
        """The backlogs that have jobs for this worker. Those that it alone serves come first."""
        found = [*self.pinned_to(rank)]
        for backlog in self.with_jobs_for_several() if self.of_several else ():
            if backlog.eligible.admits(rank):
                found.append(backlog)
        return found

    def pinned_to(self, rank: int) -> Iterable[RestrictedBacklog]:
        pinned = self.pinned.get(rank, {})
        for home in [home for home, backlog in pinned.items() if not backlog.waiting]:
            del pinned[home]
        if not pinned:
            self.pinned.pop(rank, None)
        return pinned.values()

    def with_jobs_for_several(self) -> list[RestrictedBacklog]:
        for key in [key for key, backlog in self.of_several.items() if not backlog.waiting]:
            del self.of_several[key]
        return list(self.of_several.values())

    def of_home(self, home: Backlog) -> Iterator[RestrictedBacklog]:
        yield from (pinned[home] for pinned in self.pinned.values() if home in pinned)
        yield from (backlog for backlog in self.of_several.values() if backlog.home is home)

    def end_turn(self, backlog: RestrictedBacklog) -> None:
        """It goes behind the others of its workers."""
        if (rank := backlog.eligible.pin) is not None:
            self.pinned[rank][backlog.home] = self.pinned[rank].pop(backlog.home)
        else:
            key = backlog.home, backlog.eligible
            self.of_several[key] = self.of_several.pop(key)

    def remove(self, rank: int) -> list[RestrictedBacklog]:
        """Returns the backlogs whose jobs have to be placed anew."""
        self.available.discard(rank)
        ranks = [rank] if self.available else list(self.pinned)
        pinned = [backlog for each in ranks for backlog in self.pinned.pop(each, {}).values()]
        return pinned + self._those_without_workers()

    def set_held_up(self, ranks: Set[int]) -> list[RestrictedBacklog]:
        """Returns the backlogs whose jobs have to be placed anew."""
        self._held_up = ranks
        return self._those_without_workers()

    def _those_without_workers(self) -> list[RestrictedBacklog]:
        backlogs = self.of_several.values()
        return [backlog for backlog in backlogs if not self._can_serve(backlog.eligible, 1)]

    def _can_serve(self, eligible: Eligible, width: int) -> bool:
        count = eligible.count_among(self.available)
        if eligible.avoided:
            count -= eligible.count_among(self._held_up & self.available)
        return count >= width
