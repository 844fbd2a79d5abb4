"""Factor a number: each job splits its number in two and submits both parts."""

import argparse
import math

import aiompq
from aiompq import Job


def split(n: int) -> int | None:
    for d in range(math.isqrt(n), 1, -1):
        if n % d == 0:
            worker = aiompq.current_worker()
            worker.submit(Job(split, d))
            worker.submit(Job(split, n // d))
            return None
    return n


async def main(boss: aiompq.Boss, n: int) -> None:
    print(*sorted(await boss.run_jobs([Job(split, n)])))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("n", type=int, nargs="?", default=1120581000, help="2 or more")
    n = parser.parse_args().n
    if n < 2:
        parser.error("n must be 2 or more")
    aiompq.run(main, n)
