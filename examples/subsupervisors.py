"""Counts the solutions of the n-queens problem in two levels.

The boss hands out one job for each place of the first queen. Each is a sub-supervisor, which runs a
self-balancing search on its own ranks, so that the boss hears only of the totals.
"""

import argparse
from functools import partial

import aiompq
from aiompq import Job

Placement = tuple[int, ...]  # the column of the queen in each row so far


def search(n: int, start: Placement) -> int:
    work = aiompq.current_worker().local_queue([start], partial(search, n))
    solutions = 0
    for queens in work:
        solutions += len(queens) == n
        row = len(queens)
        for column in range(n):
            if all(abs(column - other) not in (0, row - r) for r, other in enumerate(queens)):
                work.push((*queens, column))
    return solutions


async def survey(boss: aiompq.Boss, n: int, first_column: int) -> int:
    return sum(await boss.run_jobs([Job(search, n, (first_column,))]))


async def main(boss: aiompq.Boss, n: int, ranks: int) -> None:
    ranks = min(ranks, boss.info().workers)
    jobs = (Job(aiompq.run, survey, n, column).options(ranks=ranks) for column in range(n))
    print(sum(await boss.run_jobs(jobs)), "solutions")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("n", type=int, nargs="?", default=8)
    parser.add_argument("--ranks", type=int, default=4, help="for each sub-supervisor (default 4)")
    args = parser.parse_args()
    aiompq.run(main, args.n, args.ranks)
