"""Shows how far a run is: a live bar on a terminal, and whole lines anywhere else."""

from __future__ import annotations

import sys
from time import monotonic

from .._job import Info
from .._protocol.payload import Value
from .._scheduler.work import Run
from .base import Observer

SECONDS_BETWEEN_LINES = 3.0


class Progress(Observer):
    def __init__(self, launched: bool) -> None:
        """A launcher may offer a terminal, but it passes on whole lines only."""
        self._done = self._failed = 0
        self._began = self._shown = monotonic()
        self._done_when_shown = 0
        self._bar = None
        if not launched and sys.stderr.isatty():
            from tqdm import tqdm

            layout = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}]"
            self._bar = tqdm(total=1, bar_format=layout, dynamic_ncols=True)

    def finished(self, rank: int, run: Run, values: list[Value], times: list[float]) -> None:
        self._done += 0 if run.withdrawn else len(values)

    def failed(
        self, rank: int, run: Run, error: Exception | None, times: list[float], retrying: bool
    ) -> None:
        self._failed += not (retrying or run.withdrawn)

    def tick(self, now: float, info: Info) -> None:
        if now - self._shown > (SECONDS_BETWEEN_LINES if self._bar is None else 0.25):
            self._show(info, (self._done - self._done_when_shown) / (now - self._shown))
            self._shown, self._done_when_shown = now, self._done

    def close(self) -> None:
        self._show(Info(0, 0, 0), self._done / (monotonic() - self._began))
        if self._bar is not None:
            self._bar.close()

    def _show(self, info: Info, rate: float) -> None:
        text = (
            f"{self._done:,} done, {info.busy} running, {info.queued:,} queued, "
            f"{self._failed:,} failed, {rate:,.{0 if rate > 100 else 2}f} jobs/s"
        )
        if self._bar is None:
            sys.stderr.write(f"aiompq: {text}\n")
            sys.stderr.flush()
        else:
            self._bar.n = self._done + self._failed
            self._bar.total = max(self._bar.n + info.busy + info.queued, 1)
            self._bar.set_description_str(text)
