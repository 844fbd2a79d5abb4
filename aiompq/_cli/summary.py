"""`aiompq summary`: where a traced run's time went."""

from __future__ import annotations

from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from .tracefile import Floats, RecordedTrace, busy_between, queued_at, unfinished_at


def summarise(trace: RecordedTrace) -> str:
    seconds = trace.end - trace.start
    efficiency = seconds.sum() / (trace.workers * trace.span)
    length, path = critical_path(trace)
    dropped = f", {trace.dropped:,} more dropped" if trace.dropped else ""
    lines = [
        f"{_count(len(seconds), 'job')} ({trace.failed.sum():,} failed{dropped}) "
        f"on {_count(trace.workers, 'worker')} in {trace.span:.3g} s",
        f"efficiency: {efficiency:.1%} of the workers' time went into jobs",
        "",
        f"{'jobs':>10} {'total s':>10} {'mean s':>10} {'longest s':>10}  function",
    ]
    for function in np.argsort(-np.bincount(trace.function, seconds))[:20]:
        own = seconds[trace.function == function]
        figures = f"{len(own):>10,} {own.sum():>10.4g} {own.mean():>10.3g} {own.max():>10.3g}"
        lines.append(f"{figures}  {trace.names[function]}")
    steps = [
        (trace.names[function], len(list(run))) for function, run in groupby(trace.function[path])
    ]
    chain = [name if count == 1 else f"{name} x {count}" for name, count in steps]
    if len(chain) > 8:
        chain[4:-3] = ["..."]
    through = f"{_count(len(path), 'job')}: {' > '.join(chain)}"
    lines += ["", f"critical path: {length:.3g} s through {through}"]
    return "\n".join([*lines, f"limit: {_verdict(trace, efficiency, length)}"])


def critical_path(trace: RecordedTrace) -> tuple[float, list[int]]:
    """How long these jobs would take with unlimited workers, and the jobs that make it so.

    A job could start as soon as its parent has submitted it.
    """
    start = trace.start.tolist()
    seconds = (trace.end - trace.start).tolist()
    parents = trace.parent.tolist()
    submitted = trace.submitted.tolist()
    ids = trace.job.tolist()
    row_of: dict[int, int] = {}
    earliest = [0.0] * len(ids)
    before = [-1] * len(ids)
    # Parents come first, because their ids are lower.
    for row in np.argsort(trace.job, kind="stable").tolist():
        if (parent := row_of.get(parents[row])) is not None:
            delay = min(max(submitted[row] - start[parent], 0), seconds[parent])
            earliest[row] = earliest[parent] + delay
            before[row] = parent
        row_of[ids[row]] = row
    ends = np.add(earliest, seconds)
    path = [int(ends.argmax())]
    while before[path[-1]] >= 0:
        path.append(before[path[-1]])
    return float(ends.max()), path[::-1]


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _verdict(trace: RecordedTrace, efficiency: float, critical: float) -> str:
    if efficiency >= 0.85:
        if critical > 0.7 * trace.span:
            return (
                "the work itself. The workers were busy. More of them help only if the long jobs "
                "can split, as those with a local_queue do when workers are idle."
            )
        return "the work itself. The workers were busy, and more of them should help."
    if critical > 0.7 * trace.span:
        return (
            "the critical path. More workers will not help: split its long jobs, for example "
            "with worker.local_queue, or submit their children earlier."
        )
    edges = np.linspace(0, trace.span, 2001)
    busy = busy_between(edges, trace.start, trace.end)
    times = (edges[:-1] + edges[1:]) / 2
    possible = np.minimum(unfinished_at(trace, times), trace.workers)
    is_gathering = _is_a_wide_job_short_of_workers(trace, times, idle=trace.workers - busy)
    for_wide_jobs = (trace.workers - busy)[is_gathering].sum()
    for_the_boss = np.maximum(possible - busy, 0)[~is_gathering].sum()
    for_lack_of_jobs = (trace.workers - possible)[~is_gathering].sum()
    if for_wide_jobs > max(for_the_boss, for_lack_of_jobs):
        return (
            "wide jobs. They waited for enough idle workers, and those that were free idled: use "
            "a number of workers that their `ranks` divide, and jobs of about equal length."
        )
    if for_the_boss > for_lack_of_jobs:
        return (
            "handing out jobs. Workers idled while jobs waited: the jobs are very short or pinned, "
            "their data is large, or the boss was blocked or slow to read the results."
        )
    return (
        "too few jobs. Workers idled with nothing queued: submit jobs earlier, split them, start "
        "long ones first with a priority, or use fewer workers."
    )


def _is_a_wide_job_short_of_workers(
    trace: RecordedTrace, times: Floats, idle: Floats
) -> NDArray[np.bool_]:
    """At each of these times, whether the next one to start waits, with too few workers idle."""
    order = np.lexsort((trace.start, trace.job))
    job = trace.job[order]
    start = trace.start[order]
    # A wide job is there once for each rank. A retry has the same id, but comes afterwards.
    is_a_new_attempt = (job[1:] != job[:-1]) | (start[1:] >= trace.end[order][:-1])
    firsts = np.flatnonzero(np.concatenate([[True], is_a_new_attempt]))
    widths = np.diff(firsts, append=len(job))
    by_start = np.argsort(start[firsts[widths > 1]])
    rows = order[firsts[widths > 1]][by_start]
    # After the last one, these are of a job that is never submitted.
    submitted = np.append(trace.submitted[rows], np.inf)
    widths = np.append(widths[widths > 1][by_start], 0)
    following = np.searchsorted(trace.start[rows], times)
    waits = (submitted[following] <= times) & (queued_at(trace, times) > 0)
    is_short: NDArray[np.bool_] = waits & (np.round(idle) < widths[following])
    return is_short
