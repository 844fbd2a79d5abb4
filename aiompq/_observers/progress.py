"""Shows how far a run is: a live bar on a terminal, and whole lines anywhere else."""

from __future__ import annotations

import sys
from collections import deque

from .._job import Info
from .._scheduler.scheduler import Scheduler
from .._system import system
from .._system.output import clipped, duration, rounded_count
from .counts import Counting

SECONDS_BETWEEN_LINES = 3.0

_SECONDS_BETWEEN_BARS = 0.25
_BARS_FOR_THE_RATE = 12
_MOST_COLUMNS_OF_A_NAME = 24


class Progress(Counting):
    def __init__(self, scheduler: Scheduler, launched: bool) -> None:
        """A launcher may offer a terminal, but it passes on whole lines only."""
        super().__init__(scheduler)
        self._began = system.clock.now()
        self._shown = self._began
        self._samples = deque([(self._began, 0)], maxlen=_BARS_FOR_THE_RATE)
        self._bar = _Bar() if not launched and sys.stderr.isatty() else None

    def tick(self, now: float, info: Info) -> None:
        if now - self._shown > (_SECONDS_BETWEEN_BARS if self._bar else SECONDS_BETWEEN_LINES):
            then, done_then = self._samples[0 if self._bar else -1]
            rate = (self._done - done_then) / (now - then)
            self._show(info, rate, self._longest(now))
            self._shown = now
            self._samples.append((now, self._done))

    def close(self, error: BaseException | None) -> None:
        rate = self._done / (system.clock.now() - self._began)
        self._show(self._left_at_the_close(), rate, "; more input was not read" * self._left_unread)
        if self._bar is not None:
            self._bar.close()

    def _longest(self, now: float) -> str:
        busy = (worker for worker in self._scheduler.workers.values() if worker.held)
        wanted = (worker for worker in busy if not worker.running.withdrawn)
        worker = min(wanted, key=lambda worker: worker.since, default=None)
        if worker is None:
            return ""
        function = worker.running.function
        if self._bar is not None:
            function = clipped(function, _MOST_COLUMNS_OF_A_NAME, keeps_the_end=True)
        return (
            f"; longest: {function} on rank {worker.rank}, {duration(max(now - worker.since, 0))}"
        )

    def _show(self, info: Info, rate: float, remark: str) -> None:
        count = rounded_count if self._bar else "{:,}".format
        done = self._done + self._done_earlier
        counts = (
            f"{count(done)} done, {info.busy} running, {count(info.queued)} queued, "
            f"{count(self._failed)} failed"
        )
        dropped = f"{count(self._dropped)} dropped, " if self._dropped else ""
        details = f"{dropped}{rate:,.{0 if rate > 100 else 2}f} jobs/s{remark}"
        if self._bar is None:
            sys.stderr.write(f"aiompq: {counts}, {details}\n")
            sys.stderr.flush()
        else:
            ended = done + self._failed
            self._bar.show(ended, ended + info.busy + info.queued, counts, details)


class _Bar:
    """It takes two lines, so that it fits 80 columns."""

    def __init__(self) -> None:
        from tqdm import tqdm

        layout = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}]"
        self._first = tqdm(total=1, bar_format=layout, dynamic_ncols=True)
        self._second = tqdm(total=1, bar_format="{desc}", dynamic_ncols=True)

    def show(self, ended: int, known: int, counts: str, details: str) -> None:
        self._first.n = ended
        self._first.total = max(known, 1)
        self._first.set_description_str(counts)
        self._second.set_description_str(details)

    def close(self) -> None:
        self._first.close()
        self._second.close()
