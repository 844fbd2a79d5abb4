"""Branch and bound beside pybnb: the same bound and branching code, on the same ranks."""

from __future__ import annotations

import argparse
import json
import math
import random
import statistics
import time
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, Protocol

import aiompq
from aiompq import Job, Shared
from examples.tours import onetree
from perf.table import Median, header, row
from tests.launching import launch

SECONDS_PER_JOB = 0.01
LIMIT_SECONDS = 8


class Problem(Protocol):
    root: Any
    known: float

    def evaluate(self, node: Any, best: float) -> tuple[float, float, list[Any]]:
        """An upper bound, a value that is attained, and the children."""


class Knapsack:
    """Strongly correlated items, and Dantzig's bound. A node takes a microsecond or two."""

    def __init__(self, size: int, seed: int) -> None:
        rng = random.Random(seed)
        weights = sorted(rng.randint(100, 1000) for _ in range(size))
        self.items = [(weight, weight + 100) for weight in weights]
        self.weights = [0, *accumulate(weights)]
        self.values = [0, *accumulate(value for _, value in self.items)]
        self.root, self.known = (0, sum(weights) // 2, 0), 0.0

    def evaluate(self, node: Any, best: float) -> tuple[float, float, list[Any]]:
        index, room, value = node
        end = bisect_right(self.weights, self.weights[index] + room) - 1
        greedy = value + self.values[end] - self.values[index]
        if end == len(self.items):
            return greedy, greedy, []
        left = room - self.weights[end] + self.weights[index]
        bound = greedy + left * self.items[end][1] // self.items[end][0]
        weight, gain = self.items[index]
        taken = [(index + 1, room - weight, value + gain)] if weight <= room else []
        return bound, greedy, [(index + 1, room, value), *taken]


class Salesman:
    """Random cities in a square, and the bound of `examples/tsp.py`. A node takes milliseconds."""

    def __init__(self, size: int, seed: int) -> None:
        rng = random.Random(seed)
        cities = [(rng.uniform(0, 1000), rng.uniform(0, 1000)) for _ in range(size)]
        self.distances = [[round(math.dist(a, b)) for b in cities] for a in cities]
        self.root = onetree.Node()
        self.known: float = -onetree.length(self.distances, onetree.first_tour(self.distances))

    def evaluate(self, node: Any, best: float) -> tuple[float, float, list[Any]]:
        bound, tour, children = onetree.evaluate(self.distances, node, -best)
        return -bound, -bound if tour else -math.inf, children


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "knapsack": lambda: Knapsack(56, 1),
    "tour": lambda: Salesman(50, 1),
}


@dataclass
class Found(aiompq.Task[None]):
    value: float


def explore(problem: Shared[Problem], start: Any, start_bound: float) -> int:
    worker, evaluate = aiompq.current_worker(), problem.value.evaluate
    stack, nodes, best = [(start, start_bound)], 0, worker.floor
    deadline = time.monotonic() + SECONDS_PER_JOB
    while stack and time.monotonic() < deadline:
        node, inherited = stack.pop()
        if inherited > (best := max(best, worker.floor)):
            (bound, value, children), nodes = evaluate(node, best), nodes + 1
            if value > best:
                worker.tell(Found(best := value))
            if bound > best:
                stack += [(child, bound) for child in children]
    for node, bound in stack:
        worker.submit(Job(explore, problem, node, bound).options(priority=bound))
    return nodes


async def by_aiompq(boss: aiompq.Boss, problem: Problem) -> None:
    began = time.perf_counter()
    async with boss.queue([Job(explore, await boss.share(problem), problem.root, math.inf)]) as q:
        q.floor = problem.known
        q.on(Found)(lambda found: setattr(q, "floor", found.value))
        nodes = sum([count async for count in q])
    print(json.dumps([time.perf_counter() - began, nodes, q.floor]))


def by_pybnb(problem: Problem, nesting: dict[str, float] | None) -> None:
    import pybnb
    from mpi4py import MPI

    class Adapter(pybnb.Problem):  # type: ignore[misc]
        node, best, nodes, outcome = problem.root, problem.known, 0, None

        def evaluated(self) -> Any:
            if self.outcome is None:
                self.outcome, self.nodes = problem.evaluate(self.node, self.best), self.nodes + 1
            return self.outcome

        def sense(self) -> Any:
            return pybnb.maximize

        def bound(self) -> Any:
            return self.evaluated()[0]

        def objective(self) -> Any:
            return self.evaluated()[1]

        def branch(self) -> Any:
            for state in self.evaluated()[2]:
                child = pybnb.Node()
                child.state = state
                yield child

        def save_state(self, node: Any) -> None:
            node.state = self.node

        def load_state(self, node: Any) -> None:
            if node.state != self.node:
                self.node, self.outcome = node.state, None

        def notify_new_best_node(self, node: Any, current: bool) -> None:
            self.best = max(self.best, node.objective)

    adapter, solver = Adapter(), pybnb.Solver()
    solved = adapter if nesting is None else pybnb.futures.NestedSolver(adapter, **nesting)
    MPI.COMM_WORLD.barrier()
    began = time.perf_counter()
    # Values are whole numbers, so a node that cannot gain 1 is pruned, as it is by the floor.
    how = {"best_objective": problem.known, "queue_tolerance": 0.5, "time_limit": LIMIT_SECONDS}
    results = solver.solve(solved, log=None, **how)
    seconds, nodes = time.perf_counter() - began, MPI.COMM_WORLD.reduce(adapter.nodes)
    if MPI.COMM_WORLD.rank == 0:
        proved = results.termination_condition != "time_limit"
        print(json.dumps([seconds, nodes, results.objective if proved else None]))


SOLVERS: dict[str, Callable[[Problem], None]] = {
    "aiompq": lambda problem: aiompq.run(by_aiompq, problem),
    "pybnb": lambda problem: by_pybnb(problem, None),
    "pybnb, nested solver": lambda problem: by_pybnb(problem, {}),
    "pybnb, nested for 10 ms at a time": lambda problem: by_pybnb(
        problem, {"time_limit": SECONDS_PER_JOB}
    ),
}


def compare(ranks: int, repeats: int) -> None:
    header("problem", "solver", "seconds", "nodes")
    for problem in PROBLEMS:
        runs: dict[str, list[Any]] = {solver: [] for solver in SOLVERS}
        for solver in [*SOLVERS] * repeats:
            outcome = launch(ranks, "-m", "perf.bounds", "--here", problem, solver, limit=120)
            assert outcome.status == 0, outcome.err
            runs[solver].append(json.loads(outcome.out))
        assert len({run[2] for figures in runs.values() for run in figures} - {None}) == 1, runs
        for solver, figures in runs.items():
            seconds, nodes, values = zip(*figures, strict=True)
            duration = f"{Median(list(seconds)):.2f}"
            if None in values:
                duration += f", with no proof in {values.count(None)} of {repeats} runs"
            row(problem, solver, duration, f"{statistics.median(nodes):,.0f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ranks", type=int, default=3)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--here", nargs=2, metavar=("PROBLEM", "SOLVER"))
    args = parser.parse_args()
    if args.here:
        SOLVERS[args.here[1]](PROBLEMS[args.here[0]]())
    else:
        compare(args.ranks, args.repeats)
