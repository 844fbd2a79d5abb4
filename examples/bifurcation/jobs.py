"""The two jobs and the boss."""

from dataclasses import dataclass
from pathlib import Path

import anyio
import numpy as np

import aiompq
from aiompq import Job, Shared

from .atlas import Atlas
from .basis import Array
from .branching import new_branches
from .continuation import Continuation, Solution
from .output import Output
from .records import Bifurcation, Branch, Problem


@dataclass(frozen=True)
class ClaimPoint(aiompq.Task[Solution | None]):
    name: str
    point: Solution


@dataclass(frozen=True)
class ClaimStarts(aiompq.Task[list[Array]]):
    name: str
    starts: list[Array]


@dataclass(frozen=True)
class ClaimBranch(aiompq.Task[bool]):
    name: str
    curve: Array


def follow(shared: Shared[Problem], name: str, origin: Solution | None, x: Array) -> Branch | None:
    worker, problem = aiompq.current_worker(), shared.value
    heading = x - origin.x if origin else np.append(x[:-1], 1)
    walk = Continuation(problem.basis, problem.group, problem.window, x, heading)
    solutions, count = [origin] if origin else [], 0
    for solution in walk:
        solutions.append(solution)
        if problem.is_wanted(solution):
            count += 1
            if point := worker.ask(ClaimPoint(f"{name}.{count}", solution)):
                worker.submit(Job(analyse, shared, f"{name}.{count}", point).options(priority=1))
    is_new = worker.ask(ClaimBranch(name, np.array([solution.x for solution in solutions])))
    return Branch(name, solutions, walk.end) if is_new else None


def analyse(shared: Shared[Problem], name: str, point: Solution) -> Bifurcation:
    worker, problem = aiompq.current_worker(), shared.value
    starts = worker.ask(ClaimStarts(name, new_branches(problem.basis, problem.group, point)))
    for number, x in enumerate(starts, 1):
        if problem.window.s_min < x[-1] < problem.window.s_max:
            worker.submit(Job(follow, shared, f"{name}.{number}", point, x))
    return Bifurcation(name, float(point.x[-1]), point.multiplicity, len(starts))


async def main(boss: aiompq.Boss, problem: Problem, folder: Path, journal: str | None) -> str:
    atlas, output = Atlas(problem.group), Output(problem, folder)
    boss.on(ClaimPoint)(lambda task: atlas.claim_point(task.name, task.point))
    boss.on(ClaimStarts)(lambda task: atlas.claim_starts(task.name, task.starts))
    boss.on(ClaimBranch)(lambda task: atlas.claim_branch(task.name, task.curve))

    zero = np.append(np.zeros(len(problem.basis.modes)), problem.window.s_min)
    trivial = Job(follow, await boss.share(problem), "0", None, zero)
    async with boss.queue([trivial], journal=journal) as queue:
        async for found in queue:
            await anyio.to_thread.run_sync(output.add, found)
    return await anyio.to_thread.run_sync(output.finish, atlas.originals)
