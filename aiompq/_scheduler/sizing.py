"""How many jobs go in one message, from the time that their function has taken so far."""

from __future__ import annotations

import math

from .work import Backlog, Chunk

ALONE = math.inf
# Behind a longer job, a prefetched one saves nothing that could be measured. A function that has
# not been timed yet is taken to be this long.
LONGEST_PREFETCH = 2.0
LARGEST_BATCH = 4096
# A frame this small needs no answer from its receiver, so it can wait at a busy worker.
BATCH_BYTES = 48 * 1024
# An estimate falls by at most this factor for each report, and rises at once.
_FASTEST_FALL = 4
_STEADY_WITHIN = 0.03
_MOST_FUNCTIONS = 10_000
_JOBS_FOR_EACH_AHEAD = 256


class Sizer:
    def __init__(self, workers: int, batching: bool) -> None:
        self._batching = batching
        self._seconds: dict[str, float] = {}
        self.steady = ""  # It is the function of the last report, if that took as long as expected.
        # More workers report more often, so each has to report less often.
        self.batch_seconds = max(2e-3, workers * 100e-6)

    def record(self, function: str, seconds_each: float) -> None:
        if not self._batching:
            return
        before = self._seconds.get(function)
        if before is None:
            before = self.batch_seconds
            if len(self._seconds) >= _MOST_FUNCTIONS:
                self._seconds.clear()
        self.steady = function if abs(seconds_each - before) < _STEADY_WITHIN * before else ""
        self._seconds[function] = max(seconds_each, before / _FASTEST_FALL, 1e-7)

    def expected(self, function: str) -> float:
        return self._seconds.get(function, LONGEST_PREFETCH)

    def cost(self, chunk: Chunk) -> float:
        """The expected seconds of one job; `ALONE` if nothing may be queued next to it."""
        if chunk.alone or not self._batching:
            return ALONE
        return self.expected(chunk.function)

    def jobs_per_batch(self, function: str) -> int:
        fitting = self.batch_seconds / self.expected(function)
        return max(1, min(int(fitting), LARGEST_BATCH))

    def leeway(self, backlog: Backlog, sharers: int) -> int:
        """How many jobs a worker may be given beyond the one that it is to run next.

        In a best-first search such a job may be one that its predecessor's children would have
        made needless. So that is kept to a small part of the work that has been done so far.
        """
        return (
            backlog.taken // (_JOBS_FOR_EACH_AHEAD * sharers) if backlog.ranked else LARGEST_BATCH
        )

    def take_batch(
        self, backlog: Backlog, sharers: int, most: float = math.inf
    ) -> tuple[list[Chunk], float]:
        """One job or more from a backlog that has some, and their expected seconds."""
        # Batches shrink as the backlog drains, so that the workers finish together.
        quota = min(-(-backlog.waiting // sharers), LARGEST_BATCH)
        quota = int(min(quota, 1 + self.leeway(backlog, sharers), most))
        chunks: list[Chunk] = []
        seconds = 0.0
        weight = 0
        while quota > 0 and seconds < self.batch_seconds and (chunk := backlog.head()):
            if chunks and (chunk.options.ranks or chunk.movable):
                break
            cost = self.cost(chunk)
            length = len(chunk.items)
            count = min(
                quota,
                length,
                int((self.batch_seconds - seconds) / cost),
                (BATCH_BYTES - weight) * length // (chunk.weight + 1),
            )
            if count < 1:
                if chunks:
                    break
                count = 1
            chunk = backlog.take(count)
            chunks.append(chunk)
            quota -= count
            seconds += cost * count
            weight += chunk.weight + 32
        return chunks, seconds
