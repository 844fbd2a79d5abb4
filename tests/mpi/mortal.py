"""Programs whose workers die or get stuck: `python -m tests.mpi.mortal NAME`."""

import ctypes
import itertools
import os
import signal
import sys
import time
from pathlib import Path

import numpy as np

import aiompq
from aiompq import Job
from aiompq._system import system
from examples import supervisor
from tests.boss.test_retries import attempt
from tests.mpi.programs import Point, checksum, say, stuck_in_c


def die_if(condition):
    if condition:
        os.kill(os.getpid(), signal.SIGKILL)
    return 1


async def poison(boss):
    async with boss.events() as events:
        jobs = (Job(die_if, n == 3000) for n in range(5000))
        async with boss.queue(jobs, errors="collect") as queue:
            total = sum([result async for result in queue])
    lost = [event.rank async for event in events if isinstance(event, aiompq.WorkerLost)]
    say(total, [(f.job.args, type(f.error).__name__) for f in queue.failures], len(lost))
    say(await boss.broadcast(Job(checksum, await boss.share(np.ones(300_000)))))
    try:
        await boss.call(Job(abs, 1).options(worker=lost[0]))
    except aiompq.WorkerLostError as error:
        say(error)


async def broadcast_kills_one(boss):
    say(await boss.broadcast(Job(lambda: die_if(aiompq.current_worker().rank == 2))))


async def pinned_input(boss):
    jobs = (Job(die_if, True).options(worker=1) for _ in range(3000))
    async with boss.queue(jobs, errors="collect") as queue:
        say([result async for result in queue], len(queue.failures))


async def everyone_dies(boss):
    await boss.call(Job(die_if, True))


def exit_once(path):
    if (number := attempt(path)) < 3:
        (os._exit if number == 1 else ctypes.CDLL(None).exit)(7)
    return "survived"


async def worker_exits(boss):
    say(await boss.call(Job(exit_once, Path(sys.argv[2]))))


async def stuck(boss):
    boss.on(Point)(lambda task: None)
    for job in (Job(time.sleep, 3600), Job(stuck_in_c)):
        try:
            await boss.call(job.options(timeout=0.3))
        except aiompq.JobTimeout:
            say("timed out, workers:", boss.info().workers)
    return sum(await boss.map(abs, range(100)))


async def slow_map(boss):
    async with boss.queue(
        [Job(die_if, False)] * 9 + [Job(time.sleep, 3600)], journal=sys.argv[2]
    ) as queue:
        for _ in range(9):
            await anext(queue)
        os.kill(os.getpid(), signal.SIGTERM)
        await anext(queue)


def count_ranks_once_mended():
    Path(sys.argv[2], "mended").read_text()
    return aiompq.current_worker().comm.size


def submit_as_wide_as_the_run():
    worker = aiompq.current_worker()
    worker.submit(Job(count_ranks_once_mended).options(ranks=worker.info().workers))


async def sizes_its_wide_job(boss):
    say(await boss.run_jobs([Job(submit_as_wide_as_the_run)], journal=Path(sys.argv[2], "j")))


def die_in_mid_search():
    bound, calls = supervisor.bound, itertools.count()
    supervisor.bound = lambda *args: (die_if(next(calls) == 5000), bound(*args))[1]


async def supervised(boss):
    await boss.call(Job(die_in_mid_search).options(worker=2))
    await supervisor.main(boss, *supervisor.make_problem(80, 1), 60)


if __name__ == "__main__":
    if "a_host_each" in sys.argv:
        system.machine.host_identity = lambda: f"host-{os.getpid()}"
    for name in sys.argv[1].split("+"):
        if result := aiompq.run(globals()[name], grace=1):
            say("returned", result)
