"""An asyncio program that owns its loop, with the workers as one stage of its pipeline.

A source produces numbers over time, the workers keep the primes, and a sink consumes those.
"""

import argparse
import asyncio
import math
from collections.abc import AsyncIterator

import aiompq
from aiompq import Job


def keep_if_prime(n: int) -> int | None:
    return n if n > 1 and all(n % d for d in range(2, math.isqrt(n) + 1)) else None


async def source(count: int) -> AsyncIterator[Job[int | None]]:
    for n in range(count):
        if n % 100 == 0:
            await asyncio.sleep(0.01)  # as if waiting for an instrument
        yield Job(keep_if_prime, n)


async def sink(primes: asyncio.Queue[int | None]) -> None:
    count = total = 0
    while (prime := await primes.get()) is not None:
        count, total = count + 1, total + prime
    print(f"{count} primes, adding up to {total}")


async def main(count: int) -> None:
    primes: asyncio.Queue[int | None] = asyncio.Queue(maxsize=10)
    async with asyncio.TaskGroup() as stages, aiompq.open_boss() as boss:
        stages.create_task(sink(primes))
        async with boss.queue(source(count)) as queue:
            async for prime in queue:
                await primes.put(prime)
        await primes.put(None)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1000, help="test the numbers below this")
    count = parser.parse_args().count
    with aiompq.start() as is_boss:
        if is_boss:
            asyncio.run(main(count))
