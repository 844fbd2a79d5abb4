"""Proves the shortest tour of a TSPLIB file: best first between jobs, and depth first inside them.

A job's priority is its bound and the queue's floor is the best tour's length, both negated, because
shorter is better. The supervisor logs them as they change, and stops at a gap or a time budget.
"""

import argparse
import math
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import anyio

import aiompq
from aiompq import Job, Shared

sys.path.insert(0, str(Path(__file__).parent.parent))
from examples.tours import onetree, tsplib
from examples.tours.onetree import Node, Tour
from examples.tours.tsplib import Distances

NODES_PER_JOB = 8


@dataclass(frozen=True)
class Found(aiompq.Task[None]):
    tour: Tour


def job_for(distances: Shared[Distances], node: Node, bound: float) -> Job[None]:
    # Atomic, because a job that runs again sees another floor, and so submits other children.
    return Job(explore, distances, node, bound).options(priority=-bound, atomic=True)


def explore(distances: Shared[Distances], start: Node, start_bound: float) -> None:
    worker, stack = aiompq.current_worker(), [(start, start_bound)]
    for _ in range(NODES_PER_JOB):
        node, inherited = stack.pop()
        if inherited < -worker.floor:
            bound, tour, children = onetree.evaluate(distances.value, node, -worker.floor)
            if tour is not None and bound < -worker.floor:
                worker.ask(Found(tour))  # an atomic job's tells would wait for its end
            stack += [(child, max(bound, inherited)) for child in children]
        if not stack:
            return
    for node, bound in stack:
        worker.submit(job_for(distances, node, bound))


async def main(boss: aiompq.Boss, distances: Distances, args: argparse.Namespace) -> None:
    best, began = onetree.first_tour(distances), time.monotonic()
    shortest, bound, verdict = onetree.length(distances, best), -math.inf, "optimal"
    root = job_for(await boss.share(distances), Node(), -math.inf)

    async def supervise() -> None:
        nonlocal bound, verdict
        logged = None
        while (ceiling := queue.ceiling) is not None:
            bound, seconds = max(bound, min(-ceiling, shortest)), time.monotonic() - began
            gap = (shortest - bound) / max(abs(shortest), 1)
            if logged != (logged := (shortest, bound)) and bound > -math.inf:
                print(
                    f"{seconds:6.1f} s  best {shortest}  bound {bound}  gap {gap:.2%}", flush=True
                )
            if gap > 0 and (gap <= args.gap or seconds > args.budget):
                verdict = "within the gap" if gap <= args.gap else "stopped at the time budget"
                return queue.cancel()
            await anyio.sleep(0.02)

    async with (
        boss.queue([root], journal=args.journal) as queue,
        anyio.create_task_group() as tasks,
    ):
        queue.floor = -shortest

        @queue.on(Found)
        def found(task: Found) -> None:
            nonlocal best, shortest
            if onetree.length(distances, task.tour) < shortest:
                best, shortest = task.tour, onetree.length(distances, task.tour)
                queue.floor = -shortest

        tasks.start_soon(supervise)
        async for _ in queue:
            pass
    print("tour", *(city + 1 for city in best))
    lower = "" if verdict == "optimal" else f", at least {bound}"
    print(f"length {shortest}{lower} ({verdict})")


async def read_and_solve(boss: aiompq.Boss, args: argparse.Namespace) -> None:
    try:
        distances = tsplib.read(args.file)
    except (OSError, UnicodeError, tsplib.FormatError) as error:
        sys.exit(f"cannot use {args.file}: {error}")
    await main(boss, distances, args)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("--gap", type=float, default=0, help="stop within this, such as 0.01")
    parser.add_argument("--budget", type=float, default=math.inf, help="stop after these seconds")
    parser.add_argument("--journal", help="resume from this file, and keep progress in it")
    aiompq.run(read_and_solve, parser.parse_args())
