"""Best-first branch and bound for the knapsack problem, under a supervisor with a time budget.

Jobs with a better bound start first, and all prune against the best value that the boss knows.
They are atomic, because one that runs again after its worker's death would prune differently.
"""

import argparse
import random
from collections import Counter
from dataclasses import dataclass

import anyio

import aiompq
from aiompq import Job, Shared

NODES_PER_JOB = 5000

Node = tuple[int, int, int]  # the next item, the room left, and the value so far
Items = list[tuple[int, int]]  # weights and values, best value for weight first


@dataclass(frozen=True)
class Improve(aiompq.Task[int]):
    """Offers a value, and gets the best one known."""

    value: int


def make_problem(count: int, seed: int) -> tuple[Items, int]:
    """Values that follow the weights closely make the bounds weak, and the search hard."""
    rng = random.Random(seed)
    items = [(weight, weight + 100) for weight in (rng.randint(1, 1000) for _ in range(count))]
    return sorted(items, key=lambda item: item[0] / item[1]), sum(w for w, _ in items) // 2


def bound(items: Items, node: Node) -> int:
    """The value that could be reached if the last item could be cut."""
    first, room, total = node
    for weight, value in items[first:]:
        if weight > room:
            return total + value * room // weight
        room, total = room - weight, total + value
    return total


def explore(shared: Shared[Items], start: Node) -> None:
    worker, items, stack = aiompq.current_worker(), shared.value, [start]
    best = worker.ask(Improve(0))
    for _ in range(NODES_PER_JOB):
        if not stack:
            break
        index, room, total = node = stack.pop()
        if total > best:
            best = worker.ask(Improve(total))
        if bound(items, node) > best:
            weight, value = items[index]
            stack.append((index + 1, room, total))
            if weight <= room:
                stack.append((index + 1, room - weight, total + value))
    for node in stack:
        if (hope := bound(items, node)) > best:
            worker.submit(Job(explore, shared, node).options(priority=hope, atomic=True))


async def main(boss: aiompq.Boss, items: Items, capacity: int, budget: float) -> None:
    best, seen, verdict = 0, Counter[type](), "optimal"

    @boss.on(Improve)
    def improve(task: Improve) -> int:
        nonlocal best
        best = max(best, task.value)
        return best

    async def supervise() -> None:
        nonlocal verdict
        with anyio.move_on_after(budget):
            async for event in events:
                seen[type(event)] += 1
        verdict = "stopped at the time budget"
        queue.cancel()

    root = Job(explore, await boss.share(items), (0, capacity, 0)).options(atomic=True)
    async with (
        boss.events() as events,
        boss.queue([root]) as queue,
        anyio.create_task_group() as tasks,
    ):
        tasks.start_soon(supervise)
        async for _ in queue:
            pass
        tasks.cancel_scope.cancel()
    print(f"{seen[aiompq.JobFinished]} of {seen[aiompq.JobSubmitted]} jobs finished")
    print(f"best value {best} ({verdict})")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--items", type=int, default=50, help="default 50")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--budget", type=float, default=30, help="seconds (default 30)")
    args = parser.parse_args()
    aiompq.run(main, *make_problem(args.items, args.seed), args.budget)
