"""Shows how far a run is: a live bar on a terminal, and whole lines anywhere else."""

from __future__ import annotations

import sys

from .._job import Info
from .._protocol.payload import Value
from .._scheduler.scheduler import Scheduler
from .._scheduler.work import Chunk, Lane
from .._system import system
from .._system.output import duration
from .base import Observer

SECONDS_BETWEEN_LINES = 3.0


class Progress(Observer):
    def __init__(self, scheduler: Scheduler, launched: bool) -> None:
        """A launcher may offer a terminal, but it passes on whole lines only."""
        self._scheduler = scheduler
        self._done = self._failed = self._dropped = self._done_earlier = 0
        # These are of the queues that have ended early, until the program gives other jobs.
        self._left_running = self._left_queued = 0
        self._left_unread = False
        self._began = self._shown = system.clock.now()
        self._done_when_shown = 0
        self._bar = None
        if not launched and sys.stderr.isatty():
            from tqdm import tqdm

            layout = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}]"
            self._bar = tqdm(total=1, bar_format=layout, dynamic_ncols=True)

    def submitted(self, chunk: Chunk, parents: list[int] | None) -> None:
        if parents is None:
            self._left_running = 0
            self._left_queued = 0
            self._left_unread = False

    def resumed(self, done: int, failed: int) -> None:
        self._done_earlier += done
        self._failed += failed

    def dropped(self, chunk: Chunk) -> None:
        self._dropped += len(chunk.items)

    def abandoned(self, lane: Lane, input_unread: bool) -> None:
        running = sum(1 for chunk in self._running() if chunk.lane is lane)
        self._left_running += running
        self._left_queued += lane.unfinished - running
        self._left_unread |= input_unread

    def finished(self, rank: int, chunk: Chunk, values: list[Value], times: list[float]) -> None:
        self._done += 0 if chunk.withdrawn else len(values)

    def failed(
        self, rank: int, chunk: Chunk, error: Exception | None, times: list[float], retrying: bool
    ) -> None:
        self._failed += not (retrying or chunk.withdrawn)

    def tick(self, now: float, info: Info) -> None:
        if now - self._shown > (SECONDS_BETWEEN_LINES if self._bar is None else 0.25):
            rate = (self._done - self._done_when_shown) / (now - self._shown)
            self._show(info, rate, self._longest(now))
            self._shown = now
            self._done_when_shown = self._done

    def close(self) -> None:
        left = Info(self._left_queued, self._left_running, 0)
        rate = self._done / (system.clock.now() - self._began)
        self._show(left, rate, "; more input was not read" * self._left_unread)
        if self._bar is not None:
            self._bar.close()

    def _running(self) -> list[Chunk]:
        workers = self._scheduler.workers.values()
        return [
            worker.running for worker in workers if worker.held and not worker.running.withdrawn
        ]

    def _longest(self, now: float) -> str:
        workers = [self._scheduler.workers[chunk.rank] for chunk in self._running()]
        if not workers:
            return ""
        worker = min(workers, key=lambda worker: worker.since)
        seconds = duration(max(now - worker.since, 0))
        return f"; longest: {worker.running.function} on rank {worker.rank}, {seconds}"

    def _show(self, info: Info, rate: float, remark: str) -> None:
        done = self._done + self._done_earlier
        dropped = f"{self._dropped:,} dropped, " if self._dropped else ""
        text = (
            f"{done:,} done, {info.busy} running, {info.queued:,} queued, "
            f"{self._failed:,} failed, {dropped}{rate:,.{0 if rate > 100 else 2}f} jobs/s{remark}"
        )
        if self._bar is None:
            sys.stderr.write(f"aiompq: {text}\n")
            sys.stderr.flush()
        else:
            self._bar.n = done + self._failed
            self._bar.total = max(self._bar.n + info.busy + info.queued, 1)
            self._bar.set_description_str(text)
