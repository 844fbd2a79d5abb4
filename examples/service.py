"""A web service that counts primes on the workers, and streams each count as it comes.

    curl 'http://127.0.0.1:PORT/primes?below=50000000&blocks=20'

Counts are also stored in SQLite. A client that leaves takes its jobs with it. On SIGTERM or Ctrl-C
the service finishes the requests under way, and exits with 0. (Open MPI's mpiexec does not wait
for that: signal rank 0 instead.) It needs the `service` extra.
"""

import argparse
import asyncio
import json
import math
import signal
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import partial

import aiosqlite
import numpy as np
from aiohttp import web

import aiompq
from aiompq import Job

LARGEST_BLOCK = 10**8
LARGEST_NUMBER = 10**12


@dataclass(frozen=True)
class Began(aiompq.Task[None]):
    start: int
    rank: int


@dataclass(frozen=True)
class Count:
    start: int
    stop: int
    primes: int


def count_primes(start: int, stop: int) -> Count:
    worker = aiompq.current_worker()
    worker.tell(Began(start, worker.rank))
    is_prime = np.ones(stop - start, bool)
    is_prime[: max(2 - start, 0)] = False
    for divisor in range(2, math.isqrt(stop) + 1):
        worker.check_cancelled()  # ends this job if its client has left
        first = max(divisor * divisor, start + -start % divisor)
        is_prime[first - start :: divisor] = False
    return Count(start, stop, int(is_prime.sum()))


def read_query(request: web.Request) -> tuple[int, int]:
    try:
        below, blocks = int(request.query["below"]), int(request.query.get("blocks", 10))
    except (KeyError, ValueError):
        below = blocks = 0
    if not (0 < blocks <= below <= LARGEST_NUMBER and below <= blocks * LARGEST_BLOCK):
        raise web.HTTPBadRequest(
            text=f"ask for /primes?below=N&blocks=K, with N up to {LARGEST_NUMBER:,} "
            f"and 1 to {LARGEST_BLOCK:,} numbers in a block\n"
        )
    return below, blocks


async def primes(
    boss: aiompq.Boss, database: aiosqlite.Connection, request: web.Request
) -> web.StreamResponse:
    below, blocks = read_query(request)
    response = web.StreamResponse(headers={"Content-Type": "application/x-ndjson"})
    await response.prepare(request)

    async def send(line: dict[str, int]) -> None:
        with suppress(ConnectionResetError):  # the client has left, and cancellation follows
            await response.write(json.dumps(line).encode() + b"\n")

    total = 0
    jobs = (
        Job(count_primes, below * n // blocks, below * (n + 1) // blocks) for n in range(blocks)
    )
    # When the client leaves, aiohttp cancels this handler, and the queue withdraws its jobs.
    async with boss.queue(jobs) as queue:

        @queue.on(Began)
        async def began(task: Began) -> None:
            await send(asdict(task))

        async for count in queue:
            await database.execute(
                "INSERT OR REPLACE INTO counts VALUES (:start, :stop, :primes)", asdict(count)
            )
            await database.commit()
            await send(asdict(count))
            total += count.primes
    await send({"total": total})
    return response


async def main(boss: aiompq.Boss, port: int, path: str) -> None:
    async def status(request: web.Request) -> web.Response:
        return web.json_response(asdict(boss.info()))

    # With these handlers the program decides what a signal means, for the workers too.
    stopping = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stopping.set)
    async with aiosqlite.connect(path) as database:
        await database.execute(
            "CREATE TABLE IF NOT EXISTS counts (start, stop, primes, PRIMARY KEY (start, stop))"
        )
        app = web.Application()
        app.router.add_get("/primes", partial(primes, boss, database))
        app.router.add_get("/status", status)
        runner = web.AppRunner(app, handler_cancellation=True, shutdown_timeout=3600)
        await runner.setup()
        try:
            await web.TCPSite(runner, "127.0.0.1", port).start()
            print(f"serving on http://127.0.0.1:{runner.addresses[0][1]}", flush=True)
            await stopping.wait()
        finally:
            await runner.cleanup()  # takes no new requests, and waits for the others


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--port", type=int, default=8080, help="default 8080; 0 for any free one")
    parser.add_argument("--database", default="primes.sqlite", help="default primes.sqlite")
    args = parser.parse_args()
    aiompq.run(main, args.port, args.database)
