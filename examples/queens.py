"""Count the ways to place N queens on an N x N board so that none attacks another."""

import argparse
from collections.abc import Callable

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


def search(placement: Placement) -> int:
    worker = aiompq.current_worker()
    work = worker.local_queue([placement], search, overflow=worker.state["overflow"])
    solutions, push = 0, work.push
    for partial in work:
        solutions += extend(partial, push)
    return solutions


def configure(overflow: int | None) -> None:
    aiompq.current_worker().state["overflow"] = overflow


async def main(boss: aiompq.Boss, n: int, overflow: int | None) -> int:
    await boss.broadcast(Job(configure, overflow))
    return sum(await boss.run_jobs([Job(search, (2**n - 1, 0, 0))]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("n", type=int, help="the size of the board")
    parser.add_argument(
        "--overflow",
        type=int,
        metavar="K",
        help="hand on placements beyond K (default: whenever other workers are short of work)",
    )
    args = parser.parse_args()
    if args.n < 1 or (args.overflow or 0) < 0:
        parser.error("n must be 1 or more, and K must be 0 or more")
    total = aiompq.run(main, args.n, args.overflow)
    if total is not None:
        print(total, "solutions")
