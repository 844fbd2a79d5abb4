"""A discrete-event SIMULATION of whole runs, from opening the boss to closing it.

The scheduler is the real one. The boss's cost for a frame and for a job, with a small dict as its
argument and its result, are measured first on two real ranks. Workers and the network are models:
jobs take 0.5 to 1.5 times their nominal length, and a worker returns no job once it holds it.
"""

from __future__ import annotations

import heapq
import math
import random
import sys
from argparse import Namespace
from collections import deque
from collections.abc import Sequence
from functools import cache
from itertools import pairwise
from time import perf_counter, process_time
from typing import Any, NoReturn

import anyio

import aiompq
from aiompq._boss.core.pool import WorkerPool
from aiompq._boss.lifecycle import supervise
from aiompq._boss.stopping.interrupts import Interrupts
from aiompq._crews.ranks import launched_ranks
from aiompq._job import DEFAULT_OPTIONS
from aiompq._options import Options
from aiompq._protocol import messages as m
from aiompq._protocol.codec import Encoded, decode, encode
from aiompq._scheduler.planning import Assign, plan
from aiompq._scheduler.roster import Roster
from aiompq._scheduler.scheduler import Scheduler
from aiompq._scheduler.work import Backlog, Chunk, Lane
from aiompq._transport.base import Frame, Transport
from perf import levels
from perf.table import header, one, row, run_sections
from perf.workloads import noop, report

LATENCY = 20e-6  # assumed, each way
FRAMES_TO_OPEN_AND_CLOSE = 4  # pairs of frames, for each worker
ITEM_BYTES = 60
RANKS_ON_A_HOST = 128


def calibrate() -> None:
    """The boss's processor time, less its idle polls, with one job a frame and with many."""
    from aiompq._boss.core.poller import Poller
    from aiompq._boss.jobs.map_inputs import MapReader

    busy = [0.0]

    def timed(method: Any) -> Any:
        def call(*args: Any) -> Any:
            began = perf_counter()
            active = method(*args)
            busy[0] += (perf_counter() - began) * active
            return active

        return call

    async def each(boss: aiompq.Boss, jobs: int) -> float:
        busy[0] = 0
        await boss.map(noop, ({"n": n, "rate": n / 7, "name": f"case {n}"} for n in range(jobs)))
        return busy[0] / jobs

    Poller.step, MapReader._read = timed(Poller.step), timed(MapReader._read)  # type: ignore[method-assign]
    frame, job = aiompq.run(each, 20_000, batching=False), aiompq.run(each, 200_000)
    if frame is not None and job is not None:
        report(frame=frame - job, job=job)


@cache
def costs() -> tuple[float, float]:
    figures = one(3, "2 perf.simulate calibrate")
    return figures["frame"], figures["job"]


def simulate(workers: int, seconds: float, run_seconds: float) -> float:
    """How long one boss takes for what would keep its workers busy for `run_seconds`."""
    rng = random.Random(0)
    scheduler = Scheduler(Roster(range(1, workers + 1)))
    lane = Lane(Backlog())
    frame_cost, job_cost = costs()
    free_at, unread = [0.0] * (workers + 1), round(workers * run_seconds / seconds)
    reports: list[tuple[float, int, int, float]] = []
    now = FRAMES_TO_OPEN_AND_CLOSE * workers * frame_cost
    while unread or lane.unfinished:
        ahead = max(1024, 3 * workers * scheduler.sizer.jobs_per_batch("job"))
        while unread and lane.waiting < ahead:
            unread -= (count := min(unread, 512))
            items = [0] * count
            scheduler.add(Chunk(lane, "job", None, DEFAULT_OPTIONS, items, ITEM_BYTES * count))
        for order in plan(scheduler):
            now += frame_cost / 2
            if isinstance(order, Assign):
                count = sum(len(chunk.items) for chunk in order.chunks)
                spread = rng.uniform(-0.5, 0.5) * math.sqrt(count)  # that of a sum of jobs
                took, now = seconds * (count + spread), now + count * job_cost / 2
                free_at[order.rank] = max(free_at[order.rank], now + LATENCY) + took
                heapq.heappush(reports, (free_at[order.rank] + LATENCY, order.rank, count, took))
        arrival, rank, count, took = heapq.heappop(reports)
        now = max(now, arrival) + (frame_cost + count * job_cost) / 2
        scheduler.finish(rank, count, took)
    return now


def two_levels(ranks: int, group: int, seconds: float, regions: int, run_seconds: float) -> float:
    """The efficiency over all ranks but the top boss. Each group does `regions` jobs in turn."""
    one_region = simulate(group - 1, seconds, run_seconds / regions)
    # The top boss starts and ends each rank of each region. Only the first round is not overlapped.
    handing_out = 2 * ranks * costs()[0]
    total = handing_out + regions * max(one_region + 2 * group * costs()[0], handing_out)
    return (group - 1) / group * run_seconds / total


class Echoes(Transport):
    """Workers that answer at once."""

    def __init__(self, size: int) -> None:
        super().__init__(0, size)
        self._inbox = deque[Frame]()
        for rank in range(1, size):
            host, core = divmod(rank, RANKS_ON_A_HOST)
            hello = m.Hello(f"node{host}", rank, True, [core], 999)
            self._inbox.append(Frame(rank, *encode([hello])))
        self._answers: dict[type, Encoded] = {
            m.Close: encode([m.Closed()]),
            m.Stop: encode([m.Bye()]),
        }

    def send(self, rank: int, body: bytes, buffers: Sequence[Any]) -> None:
        for message in decode(0, body, buffers):
            if answer := self._answers.get(type(message)):
                self._inbox.append(Frame(rank, *answer))

    def receive(self) -> Frame | None:
        return self._inbox.popleft() if self._inbox else None

    def wait(self, seconds: float) -> None:
        pass

    def abort(self, status: int) -> NoReturn:
        raise SystemExit(status)

    def close(self) -> None:
        pass


def opening(args: Namespace) -> None:
    pool = WorkerPool(launched_ranks(Echoes(10_001)))
    marks = [process_time()]

    async def main() -> None:
        async with supervise(pool, Options(), None, Interrupts()) as services:
            marks.append(process_time())
            await services.shares.share({"rate": 0.5}, None)
            marks.append(process_time())

    pool.greet()
    anyio.run(main)
    pool.release(None)
    marks.append(process_time())
    header("with 10,000 **stand-ins** for workers", "opening", "a small share", "closing")
    row(
        "the boss's own processor time",
        *(f"{after - before:.2f} s" for before, after in pairwise(marks)),
    )


def measured_costs(args: Namespace) -> None:
    frame_cost, job_cost = costs()
    header("measured, as the simulation's input", "for a batch", "for a job")
    row("the boss's time", f"{1e6 * frame_cost:.0f} µs", f"{1e6 * job_cost:.1f} µs")


def check(args: Namespace) -> None:
    """The runs of `python -m perf.levels supervisors`, as simulated."""
    length = levels.RUN_SECONDS
    workers = levels.RANKS - 1
    group = workers // 4
    header(f"the runs on {levels.RANKS} ranks, **simulated**", "workers busy")
    row("one boss", f"{length / simulate(workers, levels.JOB_SECONDS, length):.1%}")
    busy = two_levels(workers, group, levels.JOB_SECONDS, 1, length) * group / (group - 1)
    row("four sub-supervisors", f"{busy:.1%}")


def ten_minutes(args: Namespace) -> None:
    header("runs of ten minutes, **simulated**", "efficiency")
    row("10,000 workers, 100 ms jobs, one boss", f"{600 / simulate(10_000, 0.1, 600):.1%}")
    in_groups = two_levels(100_000, 500, 0.01, 10, 600)
    row("100,000 ranks, 10 ms jobs, groups of 500", f"{in_groups:.1%}")


if __name__ == "__main__":
    if sys.argv[1:] == ["calibrate"]:
        calibrate()
    else:
        run_sections(__doc__, [opening, measured_costs, check, ten_minutes])
