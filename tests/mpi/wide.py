"""Programs with wide jobs and direct sends: `python -m tests.mpi.wide NAME`."""

import logging
import os
import signal
import sys
import time
from pathlib import Path

import numpy as np

import aiompq
from aiompq import Job, current_worker
from tests.mpi.programs import say


def leave_the_others_waiting(how, marker):
    comm = current_worker().comm
    if comm.rank == int(how[-1]) and not Path(marker).exists():
        Path(marker).touch()
        time.sleep(0.3)
        if how.startswith("raise"):
            raise ValueError("the first error")
        os.kill(os.getpid(), signal.SIGKILL)
    return comm.allreduce(1)


async def one_rank_fails(boss, how, marker):
    try:
        say(await boss.call(Job(leave_the_others_waiting, how, marker).options(ranks=3)))
    except ValueError as error:
        say(error)
    say(len(await boss.broadcast(Job(abs, 0))) if how.startswith("kill") else "")
    while boss.info().busy:
        await boss.call(Job(time.sleep, 0.1))
    say(boss.info().workers)


def reduce_for_ever():
    while True:
        current_worker().comm.allreduce(np.sin(np.ones(10_000)).sum())


async def times_out(boss):
    try:
        await boss.call(Job(reduce_for_ever).options(ranks=3, timeout=0.2, retries=4))
    except aiompq.JobTimeout:
        say(await boss.call(Job(lambda: current_worker().comm.allreduce(1)).options(ranks=3)))


async def too_wide(boss):
    await boss.call(Job(abs, 1).options(ranks=9))


async def many(boss, count):
    jobs = [Job(lambda: current_worker().comm.size).options(ranks=2)] * int(count)
    say(
        sum(await boss.run_jobs(jobs)),
        sum(await boss.map(lambda _: current_worker().comm.size, range(2500))),
    )


def complain():
    logging.warning("from below")
    raise ValueError(current_worker().rank)


async def survey(boss):
    await boss.call(Job(complain).options(worker=1))


async def numbers(boss):
    async with boss.queue() as queue:
        queue.submit(Job(time.sleep, 1).options(worker=1))
        try:
            await boss.call(Job(aiompq.run, survey).options(ranks=2))
        except ValueError as error:
            say(str(error.__cause__).count("on rank 3"), str(error.__cause__).count("on rank 2"))
        queue.cancel()


def hold_the_gil_with_children(seconds):
    import ctypes

    for _ in range(4):
        current_worker().submit(Job(len, np.ones(1 << 18)))
    ctypes.PyDLL(None).sleep(seconds)
    return "keeper"


async def busy_keeper(boss):
    async with boss.queue([Job(hold_the_gil_with_children, 2)]) as queue:
        await boss.map(time.sleep, [0.3])
        await boss.map(abs, range(1000))
        say(boss.info().busy)  # the keeper, which has held up none of those
        say(sorted([str(result) async for result in queue]))


if __name__ == "__main__":
    aiompq.run(globals()[sys.argv[1]], *sys.argv[2:], grace=1)
