"""Whole programs for the tests of stopping and launching: `python -m tests.mpi.programs NAME`."""

import asyncio
import ctypes
import functools
import multiprocessing
import os
import resource
import subprocess
import sys
import time
from dataclasses import dataclass

import anyio

import aiompq
from aiompq import Job, current_worker


def say(*words):
    os.write(1, (" ".join(map(str, words)) + "\n").encode())


@dataclass(frozen=True)
class Point(aiompq.Task[None]):
    x: object


def sleep_an_hour():
    try:
        say("sleeping", current_worker().rank, os.getpid())
        current_worker().tell(Point(0))
        time.sleep(3600)
    finally:
        say("cleaned up")


def stuck_in_c(holding_the_gil=True):
    say("sleeping", current_worker().rank, os.getpid())
    current_worker().tell(Point(0))
    libc = ctypes.PyDLL(None) if holding_the_gil else ctypes.CDLL(None)
    mutex = ctypes.create_string_buffer(64)
    libc.pthread_mutex_lock(mutex)
    libc.pthread_mutex_lock(mutex)


def while_running(job, then, **options):
    async def main(boss):
        started = []
        boss.on(Point)(started.append)
        say("boss", 0, os.getpid())
        async with boss.queue([job] * 9) as queue:
            while len(started) < boss.info().workers:
                await anyio.sleep(0.01)
            await anyio.sleep(0.1)
            say("ready")
            if outcome := then(queue):
                await outcome

    aiompq.run(main, **options)


def fail(*_):
    raise ValueError("the " + "cause")


def main_raises():
    while_running(Job(sleep_an_hour), fail)


def main_exits():
    while_running(Job(sleep_an_hour), lambda queue: sys.exit(3))


def main_returns():
    while_running(Job(sleep_an_hour), lambda queue: queue.cancel())


def main_raises_while_stuck():
    sys.stdout.reconfigure(write_through=False, line_buffering=False)
    while_running(Job(stuck_in_c), lambda queue: print("buffered") or fail())


def waits():
    while_running(Job(sleep_an_hour), anext)


def waits_for_c():
    while_running(Job(stuck_in_c, holding_the_gil=False), anext, grace=1)


def blocks():
    while_running(Job(sleep_an_hour), lambda queue: time.sleep(3600))


def never_opens():
    with aiompq.start() as is_boss:
        if is_boss:
            say("boss", 0, os.getpid(), "\nready")
            time.sleep(3600)


def job_raises():
    aiompq.run(lambda boss: boss.run_jobs([Job(fail)] * 20))


def raises_before_opening():
    with aiompq.start() as is_boss:
        if is_boss:
            fail()


def misspelt_option():
    aiompq.run(lambda boss: boss.map(abs, []), graec=1)


def first_of_two_runs_raises():
    job_raises()
    job_raises()


def first_of_two_runs_exits():
    main_exits()
    main_exits()


def segfault():
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    aiompq.run(lambda boss: boss.call(Job(ctypes.string_at, 0)))


def exit_abruptly():
    aiompq.run(lambda boss: boss.call(Job(os._exit, int(sys.argv[2]))))


def send_garbage(to_boss):
    worker = current_worker()
    transport = worker._runner.link.transport
    worker._runner.enter(transport._comm.Send, b"not a frame at all", 0 if to_boss else 2, 1)
    time.sleep(3600)


def damaged_frame():
    job = Job(send_garbage, sys.argv[2] == "boss").options(worker=1)
    aiompq.run(lambda boss: boss.call(job))


def identity(value):
    return value


def main_script_objects():
    global only_on_the_boss

    async def main(boss):
        offset = 1
        boss.on(Point)(lambda task: task)
        made = await boss.map(lambda x: Point(x + offset), [1])
        asked = await boss.call(Job(lambda p: current_worker().ask(p), Point(3)))
        checked = await boss.call(Job(functools.partial(isinstance, Point(0)), Point))
        say(made == [Point(2)], isinstance(asked, Point), checked)
        try:
            await boss.call(Job(only_on_the_boss))
        except aiompq.SerializationError as error:
            say(error)
        say(await boss.broadcast(Job(identity, 1)))

    async def own_loop():
        async with aiompq.open_boss() as boss:
            await main(boss)

    with aiompq.start() as is_boss:
        if is_boss:

            def only_on_the_boss():
                pass

            asyncio.run(own_loop())


def send_on_world(n):
    from mpi4py import MPI

    MPI.COMM_WORLD.send(n, dest=0, tag=1)


def with_own_traffic():
    import atexit

    from mpi4py import MPI

    world = MPI.COMM_WORLD

    async def nothing(boss):
        return "no jobs"

    async def main(boss):
        await boss.broadcast(Job(send_on_world, 5))
        return sum(world.recv(tag=1) for _ in range(world.size - 1))

    results = [world.allreduce(1), aiompq.run(nothing), world.allreduce(2), aiompq.run(main)]
    group = world.Split(world.rank % 2)
    results.append(world.gather(aiompq.run(lambda b: b.map(abs, [-world.rank]), comm=group)))
    results.append(aiompq.run(lambda boss: boss.map(abs, [-1]), comm=MPI.COMM_SELF))
    group.Free()
    atexit._clear()
    if world.rank == 0:
        say(results)


def open_without_start():
    async def main():
        async with aiompq.open_boss():
            say("worked")

    asyncio.run(main())


def count_workers():
    async def main(boss):
        say("workers", boss.info().workers, "mpi4py.MPI" in sys.modules)

    aiompq.run(main)


def start_children():
    command = [sys.executable, "-m", "tests.mpi.programs", "count_workers"]
    printed = subprocess.run(command, capture_output=True, text=True, timeout=50).stdout
    sums = []
    for method in ("spawn", "fork"):
        with multiprocessing.get_context(method).Pool(2) as pool:
            sums.append(sum(pool.map(abs, [-1, -2])))
    return printed.strip(), sums


def children():
    if result := aiompq.run(lambda boss: boss.call(Job(start_children))):
        say(result)


def flood(count):
    worker = current_worker()
    for n in range(count):
        worker.submit(Job(bool, n)) if worker.rank % 2 else worker.tell(Point(n))


def flood_a_blocked_boss():
    async def main(boss):
        told = []
        boss.on(Point)(lambda task: told.append(task.x))
        async with boss.queue(Job(flood, 500_000).options(worker=n) for n in (1, 2)) as queue:
            while boss.info().busy < 2:
                await anyio.sleep(0.001)
            time.sleep(2)
            results = [result async for result in queue]
        say(len(results), sum(results), told == list(range(500_000)))

    aiompq.run(main)


def resident_mib():
    with open("/proc/self/statm") as statm:
        return int(statm.read().split()[1]) * resource.getpagesize() >> 20


def endless_input():
    async def main(boss):
        async with boss.queue(iter(lambda: Job(identity, bytes(20_000)), None)) as queue:
            sizes = []
            for _ in range(3):
                for _ in range(10_000):
                    await anext(queue)
                await anyio.sleep(0.3)
                sizes.append([resident_mib(), *await boss.broadcast(Job(resident_mib))])
        say(max(late - early for early, late in zip(sizes[0], sizes[2], strict=True)))

    aiompq.run(main)


def checksum(array):
    array = array.value if isinstance(array, aiompq.Shared) else array
    return int(array.sum()), int(array[-1])


def huge():
    import numpy as np

    from aiompq._transport import transfers

    size, chunk = map(int, sys.argv[2:])
    transfers.SLICE_BYTES = chunk or transfers.SLICE_BYTES

    async def main(boss):
        array = np.arange(size // 8)
        back = await boss.call(Job(identity, array))
        sums = await boss.broadcast(Job(checksum, await boss.share(array)))
        say(np.array_equal(back, array), set(sums) == {checksum(array)})

    aiompq.run(main)


if __name__ == "__main__":
    globals()[sys.argv[1]]()
