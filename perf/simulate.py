"""A discrete-event SIMULATION of one boss with up to 10,000 workers.

The scheduler is the real one. The boss's cost for a frame and for a job are measured first, on two
real ranks. Workers and the network are models: jobs take 0.5 to 1.5 times their nominal length.
"""

from __future__ import annotations

import heapq
import random
import sys
from time import perf_counter

import aiompq
from aiompq._boss.core.poller import Poller
from aiompq._job import DEFAULT_OPTIONS
from aiompq._scheduler.planning import Assign, plan
from aiompq._scheduler.scheduler import Scheduler
from aiompq._scheduler.work import Backlog, Chunk, Lane
from perf.table import one, row
from perf.workloads import noop, report

LATENCY = 20e-6  # assumed, each way


def calibrate() -> None:
    """Time the polls that had work, with one job a frame and then with full batches."""
    busy, pump = [0.0], Poller.step

    def timed_pump(poller: Poller) -> bool:
        began = perf_counter()
        active = pump(poller)
        busy[0] += (perf_counter() - began) * active
        return active

    async def each(boss: aiompq.Boss, jobs: int) -> float:
        busy[0] = 0
        await boss.map(noop, range(jobs))
        return busy[0] / jobs

    Poller.step = timed_pump  # type: ignore[assignment,method-assign]
    frame, job = aiompq.run(each, 50_000, batching=False), aiompq.run(each, 10**6)
    if frame is not None:
        report(frame=frame, job=job)


def simulate(
    workers: int, seconds: float, frame_cost: float, job_cost: float
) -> tuple[float, float]:
    """The workers' efficiency and the boss's load in a steady state, with jobs never short."""
    rng, scheduler, lane = random.Random(0), Scheduler(range(1, workers + 1)), Lane(Backlog())
    free_at = [0.0] * (workers + 1)
    reports: list[tuple[float, int, int, float]] = []
    # Long enough for every worker to have reported several times, however slow the boss is.
    warm = 4 * max(seconds, workers * frame_cost, 0.05)
    end, now, worked, boss_busy = 3 * warm, 0.0, 0.0, 0.0
    while now < end:
        while lane.waiting < 100 * workers:
            scheduler.add(Chunk(lane, "job", None, DEFAULT_OPTIONS, [0] * 2048, 8 * 2048))
        for order in plan(scheduler):
            if isinstance(order, Assign):
                count = sum(len(chunk.items) for chunk in order.chunks)
                took = count * seconds * rng.uniform(0.5, 1.5)
                start = max(free_at[order.rank], now + LATENCY)
                free_at[order.rank] = start + took
                worked += max(0, min(start + took, end) - max(start, warm))
                heapq.heappush(reports, (start + took + LATENCY, order.rank, count, took))
        arrival, rank, count, took = heapq.heappop(reports)
        cost = frame_cost + count * job_cost
        now = max(now, arrival) + cost
        boss_busy += cost * (warm < now < end)
        scheduler.finish(rank, count, took)
    return worked / workers / (end - warm), boss_busy / (end - warm)


def main() -> None:
    costs = one(3, "2 perf.simulate calibrate")
    print(f"measured: {1e6 * costs['frame']:.1f} µs a frame, {1e6 * costs['job']:.2f} µs a job")
    row("simulated workers", "1 ms jobs", "100 ms jobs", "10 s jobs")
    for workers in (96, 300, 1000, 3000, 10_000):
        cells = [simulate(workers, s, costs["frame"], costs["job"]) for s in (1e-3, 0.1, 10)]
        row(workers, *(f"{efficiency:.2f} (boss {load:.0%})" for efficiency, load in cells))


if __name__ == "__main__":
    calibrate() if sys.argv[1:] == ["calibrate"] else main()
