"""Programs with time-outs, logs and executors: `python -m tests.mpi.running NAME`."""

import ctypes
import functools
import logging
import multiprocessing
import os
import resource
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import anyio
import numpy as np

import aiompq
from aiompq import Job
from tests.mpi.programs import say


def ones_later(size, *ballast):
    time.sleep(0.2)
    return np.ones(size)


def busy_boss():
    async def main(boss):
        jobs = [
            Job(ones_later, 10_000),
            Job(ones_later, 3_000_000),
            Job(ones_later, 1, np.ones(10**7)),
        ]
        async with boss.queue(job.options(timeout=1) for job in jobs) as queue:
            while boss.info().busy < 3:
                await anyio.sleep(0)
            for _ in range(2):
                time.sleep(1.7)
                await anyio.sleep(0)
            say(sorted([len(result) async for result in queue]), boss.info().workers)

    aiompq.run(main, grace=0.5)


def stuck():
    while True:
        with suppress(BaseException):
            time.sleep(100)


def stuck_after_a_hold_up():
    async def main(boss):
        jobs = [Job(time.sleep, 0.2)] * 3 + [Job(stuck)] * 3
        async with boss.queue((j.options(timeout=1) for j in jobs), errors="collect") as queue:
            await anyio.sleep(0.05)
            time.sleep(2)
            await queue.for_each(print)
        say([(f.job.fn.__name__, type(f.error).__name__) for f in queue.failures])

    aiompq.run(main, grace=0.5)


def use_memory(how):
    work = np.ones(6_250_000)
    if how == "timeout":
        time.sleep(5)
    try:
        raise ValueError(len(work))
    except ValueError as error:
        kept = error  # a cycle: the frame holds the error, which holds the frame
    raise RuntimeError("did not converge") from kept


def failed_jobs_memory():
    async def main(boss):
        jobs = [Job(use_memory, "fail")] * 12 + [
            Job(use_memory, "timeout").options(timeout=0.1)
        ] * 8
        async with boss.queue(jobs, errors="collect") as queue:
            await queue.for_each(print)
        peak = await boss.call(Job(resource.getrusage, resource.RUSAGE_SELF))
        say(len(queue.failures), peak.ru_maxrss >> 10)

    aiompq.run(main)


def talk_and_crash(how):
    for case in range(18):
        logging.info("starting case %s", case)
    print("printed")
    ctypes.CDLL(None).puts(b"from C")
    ctypes.string_at(0) if how == "segfault" else os.kill(os.getpid(), 9)


def crashes(how):
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    logging.basicConfig(level=logging.INFO)
    aiompq.run(lambda boss: print("on the boss") or boss.call(Job(talk_and_crash, how)))


def log_to(path):
    logging.basicConfig(filename=path, level=logging.INFO)
    logging.warning("step done")


def own_logging(path):
    for _ in range(2):
        aiompq.run(lambda boss: boss.call(Job(log_to, path).options(worker=1)))


def boss_alone_sets_up_logging(path):
    async def main(boss):
        logging.basicConfig(filename=path)
        await boss.call(Job(logging.warning, "from a job"))

    aiompq.run(main)


def log_in_child(n):
    logging.error("from child %d", n)
    warnings.warn(f"child warning {n}", stacklevel=1)


def fork_and_log():
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        pool = multiprocessing.get_context("fork").Pool(1)
    with pool:
        pool.map(log_in_child, range(2))


def forks():
    logging.basicConfig()
    aiompq.run(lambda boss: boss.call(Job(fork_and_log)))


def model(x=0):
    return "old"


class Model:
    pass


def redefines():
    global model, Model

    def attempts(pool):
        calls = [model], [functools.partial(model, 1)], [lambda: model()], [repr, Model()], [abs, 1]
        for call in calls:
            say(pool.submit(*call).exception())

    for first in (True, False):
        with aiompq.start() as is_boss:
            if is_boss and first:

                def model(x=0):
                    return "new"

                class Model:
                    pass

            if is_boss:
                with aiompq.Executor() as pool:
                    attempts(pool)


def several_executors():
    with aiompq.start() as is_boss:
        if not is_boss:
            return
        with aiompq.Executor() as a, aiompq.Executor() as b:
            say(a.submit(abs, -1).result(), list(b.map(abs, [-2])))
            with suppress(KeyError), aiompq.Executor() as c:
                naps = [c.submit(time.sleep, 3600), c.map(time.sleep, [3600] * 9)]
                time.sleep(0.2)
                raise KeyError
            say(naps[0].done(), list(a.map(abs, range(-9, -6))))
        futures = []
        for n in range(20):
            pool = aiompq.Executor()
            futures.append(pool.submit(abs, -n))
            pool.shutdown(wait=False)
        say(sum(future.result() for future in futures))


def nap_in_a_pool(n):
    time.sleep(0.1)
    with ThreadPoolExecutor() as pool:
        return pool.submit(abs, n).result()


def executor_left_open():
    pool = aiompq.Executor()
    for n in range(5):
        pool.submit(nap_in_a_pool, n).add_done_callback(lambda f: say(f.exception() or f.result()))


def writable_sends():
    """Stands in for a network that registers send buffers for writing."""
    from aiompq._boss import shares
    from aiompq._system import system
    from aiompq._transport import transfers

    add = transfers.Outbound.add

    def checked_add(self, head, parts):
        assert not any(part.readonly and not isinstance(part.obj, bytes) for part in parts)
        add(self, head, parts)

    transfers.Outbound.add = checked_add
    system.machine.host_identity = lambda: f"host-{os.getpid()}"
    assert shares.MAPPED_BYTES < 4_000_000

    async def main(boss):
        shared = await boss.share(np.ones(500_000))
        say(set(await boss.broadcast(Job(lambda: shared.value.flags.writeable))))
        say({array.sum().item() for array in await boss.broadcast(Job(lambda: shared.value))})

    aiompq.run(main)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
