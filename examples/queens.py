"""Count the ways to place N queens on an N x N board so that none attacks another."""

import argparse
from collections.abc import Callable
from functools import partial

import aiompq
from aiompq import Job

# As bit masks over the next row: the free columns, and the squares attacked along each diagonal.
Placement = tuple[int, int, int]


def extend(placement: Placement, push: Callable[[Placement], None]) -> int:
    """Push each way to add a queen. Returns 1 if the board is full."""
    free, left, right = placement
    choices = free & ~(left | right)
    while choices:
        queen = choices & -choices
        choices ^= queen
        push((free ^ queen, (left | queen) << 1, (right | queen) >> 1))
    return 0 if free else 1


def search(overflow: int | None, start: Placement) -> int:
    work = aiompq.current_worker().local_queue([start], partial(search, overflow), overflow)
    solutions, push = 0, work.push
    for placement in work:
        solutions += extend(placement, push)
    return solutions


async def main(boss: aiompq.Boss, n: int, overflow: int | None, journal: str | None = None) -> int:
    return sum(await boss.run_jobs([Job(search, overflow, (2**n - 1, 0, 0))], journal=journal))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("n", type=int, help="the size of the board")
    parser.add_argument(
        "--overflow",
        type=int,
        metavar="K",
        help="hand on placements beyond K (default: whenever other workers are short of work)",
    )
    parser.add_argument("--journal", metavar="PATH", help="record the run there, or resume it")
    args = parser.parse_args()
    if args.n < 1 or (args.overflow or 0) < 0:
        parser.error("n must be 1 or more, and K must be 0 or more")
    total = aiompq.run(main, args.n, args.overflow, args.journal)
    if total is not None:
        print(total, "solutions")
