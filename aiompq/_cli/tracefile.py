"""Reads a trace into arrays. Times are in seconds from the first job's start."""

from __future__ import annotations

import json
from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from .._errors import AiompqError
from .._observers.trace import TRACE_MARK, TRACE_VERSION

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]


@dataclass(frozen=True)
class RecordedTrace:
    workers: int
    names: list[str]  # They are printable, whatever the functions were called.
    # These have an entry for each job.
    function: Integers
    rank: Integers
    job: Integers
    parent: Integers  # It is 0 for none.
    failed: Integers
    start: Floats
    end: Floats
    submitted: Floats
    # From each of these times on, so many jobs were busy or queued.
    count_times: Floats
    counts: Floats
    queued: Floats  # They are those of the `counts` that were not busy.
    warning: str
    dropped: int

    @property
    def span(self) -> float:
        return max(float(self.end.max()), 1e-9)


def read_trace(path: str) -> RecordedTrace:
    names: dict[str, int] = {}
    dropped = 0
    jobs = array("d")
    counts = array("d")
    warning = ""
    try:
        with open(path, encoding="utf-8-sig") as file:
            events = _events(file)
            workers = _check_header(path, next(events, None))
            for event in events:
                if event is None:
                    warning = f"{path} is cut short or damaged; this shows the part before that"
                    break
                args = event.get("args", {})
                if event["ph"] == "X":
                    function = names.setdefault(event["name"], len(names))
                    jobs.extend((function, event["tid"], args["id"], args["parent"] or 0))
                    jobs.extend(
                        ("failed" in args, event["ts"], event["dur"], args.get("submitted", 0))
                    )
                elif event.get("name") == "dropped":
                    dropped += args["jobs"]
                elif event["ph"] == "C":
                    counts.extend((event["ts"], args["queued"] + args["busy"], args["queued"]))
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise AiompqError(
            f"{path} is not an aiompq trace, or is damaged ({type(error).__name__})"
        ) from None
    if not jobs:
        raise AiompqError(f"{path} {'is cut short and ' if warning else ''}holds no finished job")
    function_of, rank, job, parent, failed, began, lasted, submitted = np.reshape(jobs, (-1, 8)).T
    count_times, unfinished, queued = np.reshape(counts, (-1, 3)).T
    zero = began.min()
    start = (began - zero) / 1e6
    return RecordedTrace(
        workers=workers,
        names=[_printable(name) for name in names],
        function=function_of.astype(np.int64),
        rank=rank.astype(np.int64),
        job=job.astype(np.int64),
        parent=parent.astype(np.int64),
        failed=failed.astype(np.int64),
        start=start,
        end=start + lasted / 1e6,
        submitted=(submitted - zero) / 1e6,
        count_times=(count_times - zero) / 1e6,
        counts=unfinished,
        queued=queued,
        warning=warning,
        dropped=dropped,
    )


def busy_between(edges: Floats, start: Floats, end: Floats) -> Floats:
    """The mean number of these jobs that were running in each interval."""

    def elapsed_since(times: Floats) -> Floats:
        times = np.sort(times)
        before = np.searchsorted(times, edges)
        total: Floats = before * edges - np.concatenate([[0], np.cumsum(times)])[before]
        return total

    return np.diff(elapsed_since(start) - elapsed_since(end)) / np.diff(edges)


def unfinished_at(trace: RecordedTrace, times: Floats) -> Floats:
    return _count_at(trace, trace.counts, times)


def queued_at(trace: RecordedTrace, times: Floats) -> Floats:
    return _count_at(trace, trace.queued, times)


def _count_at(trace: RecordedTrace, counts: Floats, times: Floats) -> Floats:
    return np.concatenate([[0.0], counts])[np.searchsorted(trace.count_times, times, "right")]


def _events(file: TextIO) -> Iterator[Any]:
    """The events and, if the file does not end properly, None."""
    first = file.readline(1 << 16)
    if not (TRACE_MARK in first and first.startswith("[{")):
        # Another tool may have saved it again, in its own layout.
        whole = json.loads(first + file.read()) if first.lstrip()[:1] in ("[", "{") else []
        yield from whole["traceEvents"] if isinstance(whole, dict) else whole
        return
    if first.rstrip().endswith("]"):
        yield from json.loads(first + file.read())
        return
    try:
        yield json.loads(first[1:].rstrip(", \n"))
        for line in file:
            if line.strip() == "]":
                return
            if line.strip():
                yield json.loads(line.rstrip(", \n"))
    except ValueError:
        pass
    yield None


def _check_header(path: str, header: Any) -> int:
    if not isinstance(header, dict) or header.get("name") != TRACE_MARK:
        raise AiompqError(f"{path} is not an aiompq trace. Record one with trace=PATH.")
    if (version := header["args"]["version"]) > TRACE_VERSION:
        raise AiompqError(f"{path} has trace format {version}, which needs a newer aiompq")
    return max(int(header["args"]["workers"]), 1)


def _printable(name: str) -> str:
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in name)
