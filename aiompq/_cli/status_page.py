"""Lays a status file out in 80 columns, and on one screen however many workers there are."""

from __future__ import annotations

import textwrap
from collections import defaultdict
from collections.abc import Callable, Iterator
from heapq import nlargest
from statistics import median
from typing import Any, NamedTuple

from .._observers.status_file import SECONDS_BETWEEN_WRITES
from .._system.output import clipped, duration, padded, ranks_in_words

_COLUMNS = 80
_BAR_COLUMNS = 30
_MOST_WORKERS_LISTED = 16
_MOST_FUNCTIONS = 6
_NOTABLE_OF_EACH_KIND = 3
# A file system may be slow, and the clocks of two hosts differ a little.
_SECONDS_OF_SILENCE = 15 * SECONDS_BETWEEN_WRITES
_SECONDS_BEHIND = 3 * SECONDS_BETWEEN_WRITES


class _Worker(NamedTuple):
    rank: int
    host: str
    local_index: int
    function: str | None
    seconds: float
    memory: int
    retired: bool
    failures: int


class StatusPage:
    def __init__(self, fields: dict[str, Any], now: float) -> None:
        self._fields = fields
        self._age = max(now - fields["written"], 0)
        self._workers = []
        for row in fields["workers"]:
            named = dict(zip(fields["columns"], row, strict=True))
            failures = fields["failures_by_rank"].get(str(named["rank"]), 0)
            self._workers.append(_Worker(**named, failures=failures))

    def text(self, lists_all: bool) -> str:
        sections = [[*self._state(), *self._counts()]]
        if lists_all or (len(self._workers) <= _MOST_WORKERS_LISTED and not self._has_ended):
            sections.append(list(_table(self._workers)))
        elif not self._has_ended:
            sections += [list(self._by_function()), list(self._notable())]
        sections += [list(self._out_of_service()), list(self._failures())]
        pieces = ("\n".join(clipped(line, _COLUMNS) for line in lines) for lines in sections)
        return "\n\n".join(filter(None, pieces))

    @property
    def _has_ended(self) -> bool:
        return bool(self._fields["has_ended"])

    def _state(self) -> Iterator[str]:
        fields = self._fields
        age = duration(self._age)
        lasted = duration(fields["seconds"])
        if self._has_ended and fields["error"] is not None:
            yield f"STOPPED {age} ago, after {lasted}, by"
            yield from _wrapped(fields["error"], most_lines=3)
        elif self._has_ended:
            yield f"ENDED {age} ago, after {lasted}"
        elif self._age > _SECONDS_OF_SILENCE:
            yield f"SILENT for {age}: the run has been killed, or cannot write this file."
            yield f"This was its state after {lasted}, on {fields['host']}:"
        elif fields["behind"] > _SECONDS_BEHIND:
            behind = duration(fields["behind"] + self._age)
            yield f"HELD UP for {behind}: the boss is in the program's own code, or is stopping."
            yield f"This was its state after {lasted}, on {fields['host']}:"
        else:
            yield f"RUNNING for {lasted}, as of {age} ago, on {fields['host']}"

    def _counts(self) -> Iterator[str]:
        fields = self._fields
        ended = fields["done"] + fields["failed"]
        known = ended + fields["running"] + fields["queued"]
        filled = _BAR_COLUMNS * ended // max(known, 1)
        bar = "#" * filled + "." * (_BAR_COLUMNS - filled)
        more = ", and more input" if fields["has_more_input"] else ""
        yield f"[{bar}] {100 * ended // max(known, 1)}% of {known:,} jobs{more}"
        names = "done", "running", "queued", "failed", *["dropped"] * bool(fields["dropped"])
        counts = ", ".join(f"{fields[name]:,} {name}" for name in names)
        rate = f"; {_rate(fields['rate'])}" if fields["rate"] else ""
        yield from textwrap.wrap(counts + rate, _COLUMNS)

    def _by_function(self) -> Iterator[str]:
        groups = defaultdict(list)
        for worker in self._workers:
            groups[worker.function].append(worker)
        yield f"workers  {'doing':<30}{'median':>9}{'longest':>9}{'memory':>11}{'most':>11}"
        by_size = sorted(groups.items(), key=lambda group: -len(group[1]))
        for function, workers in by_size[:_MOST_FUNCTIONS]:
            seconds = [worker.seconds for worker in workers]
            memory = [worker.memory for worker in workers]
            yield (
                f"{len(workers):>7,}  {padded(function or '(idle)', 30)}"
                f"{duration(median(seconds)):>9}{duration(max(seconds)):>9}"
                f"{_size(median(memory)):>11}{_size(max(memory)):>11}"
            )
        if rest := by_size[_MOST_FUNCTIONS:]:
            yield f"{sum(len(workers) for _, workers in rest):>7,}  {len(rest):,} other functions"

    def _notable(self) -> Iterator[str]:
        measures: list[Callable[[_Worker], float]] = [
            lambda worker: worker.seconds if worker.function else 0,
            lambda worker: worker.memory,
            lambda worker: worker.failures,
        ]
        notable = {
            worker: None
            for measure in measures
            for worker in nlargest(_NOTABLE_OF_EACH_KIND, self._workers, measure)
            if measure(worker)
        }
        yield "The longest jobs, most memory and most failures (--all lists every worker):"
        yield from _table(list(notable))

    def _out_of_service(self) -> Iterator[str]:
        retired = [worker.rank for worker in self._workers if worker.retired]
        for fate, ranks in (("retired", retired), ("lost", self._fields["lost"])):
            if ranks:
                yield f"{len(ranks):,} {fate}: {ranks_in_words(ranks)}"

    def _failures(self) -> Iterator[str]:
        fields = self._fields
        if fields["failures"]:
            yield "The last failures:"
        for failure in reversed(fields["failures"]):
            ago = duration(fields["seconds"] - failure["seconds"] + fields["behind"] + self._age)
            function = clipped(failure["function"], 36, keeps_the_end=True)
            place = f" on rank {failure['rank']}" if failure["rank"] else ""
            yield f"{ago} ago, {function}{place}{', retried' * failure['retrying']}"
            yield from _wrapped(failure["error"], most_lines=1)


def _table(workers: list[_Worker]) -> Iterator[str]:
    yield f"  rank  {'host':<15}{'doing':<29}{'for':>8}{'memory':>11}{'failures':>9}"
    for worker in workers:
        doing = worker.function or ("(retired)" if worker.retired else "(idle)")
        host = clipped(worker.host.partition(".")[0], 14, keeps_the_end=True)
        yield (
            f"{worker.rank:>6}  {padded(host, 15)}{padded(doing, 29)}"
            f"{duration(worker.seconds):>8}{_size(worker.memory):>11}{worker.failures or '':>9}"
        ).rstrip()


def _wrapped(text: str, most_lines: int) -> list[str]:
    words = " ".join(text.split())
    lines = textwrap.wrap(words, _COLUMNS - 2)
    if len(lines) > most_lines:
        # The page clips this line.
        lines[most_lines - 1 :] = [" ".join(lines[most_lines - 1 :])]
    return [f"  {line}" for line in lines]


def _rate(per_second: float) -> str:
    if per_second >= 1:
        return f"{per_second:,.{0 if per_second > 100 else 1}f} jobs/s"
    per_minute = 60 * per_second
    return f"{per_minute:.1f} jobs/min" if per_minute >= 1 else f"{60 * per_minute:.1f} jobs/h"


def _size(size: float) -> str:
    if not size:
        return ""
    return f"{size / 2**20:.0f} MiB" if size < 1000 * 2**20 else f"{size / 2**30:.1f} GiB"
