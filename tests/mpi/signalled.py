"""Programs that get a signal: `python -m tests.mpi.signalled NAME`."""

import asyncio
import ctypes
import faulthandler
import os
import signal
import subprocess
import sys
import threading
import time
import traceback
from contextlib import suppress
from pathlib import Path

import anyio

import aiompq
from aiompq import Job
from tests.mpi.programs import Point, say, stuck_in_c


async def signal_later(boss, name, whom, after=0.3):
    workers = await boss.broadcast(Job(os.getpid))
    pids = {"boss": [os.getpid()], "worker": workers[:1], "all": [*workers, os.getpid()]}[whom]

    def send():
        for pid in dict.fromkeys(pids):
            os.kill(pid, getattr(signal, name))

    asyncio.get_running_loop().call_later(after, send)


def leave_a_mark(folder, n):
    (folder / str(n)).touch()
    time.sleep(0.05)


def cleans_up(name, whom, folder):
    folder = Path(folder)

    async def main(boss):
        await signal_later(boss, name, whom)
        other = asyncio.create_task(boss.map(leave_a_mark, [folder] * 999, range(999)))
        try:
            await boss.map(time.sleep, [0.05] * 1000)
        finally:
            await asyncio.sleep(0.3)
            marks = len(list(folder.iterdir()))
            for waiting in (other, boss.call(Job(leave_a_mark, folder, "late"))):
                with suppress(aiompq.AiompqError):
                    await waiting
            await asyncio.sleep(float(os.environ.get("CLEAN_UP", 0.2)))
            say("saved", len(list(folder.iterdir())) - marks, asyncio.current_task().cancelling())

    aiompq.run(main, grace=1)


def a_worker_is_signalled_late():
    def sleep_then_get_the_signal():
        try:
            time.sleep(3600)
        finally:
            os.kill(os.getpid(), signal.SIGTERM)

    async def main(boss):
        await signal_later(boss, "SIGTERM", "boss")
        await boss.call(Job(sleep_then_get_the_signal))

    aiompq.run(main)


def time_itself(seconds):
    """It has a handler for a moment, as the usual recipe for a time-out does."""
    rung = []
    before = signal.signal(signal.SIGALRM, lambda *_: rung.append(True))
    signal.setitimer(signal.ITIMER_REAL, seconds)
    while not rung:
        time.sleep(0.001)
    signal.signal(signal.SIGALRM, before)
    time.sleep(0.03)
    return seconds


def uses_other_signals_itself(journal):
    async def main(boss):
        await signal_later(boss, "SIGUSR2", "all", after=0.05)
        say(sum(await boss.map(time_itself, [0.01] * 10, journal=journal)) > 0)

    with open(os.devnull, "w") as nowhere:
        faulthandler.register(signal.SIGUSR2, nowhere)
        aiompq.run(main)


def hang_until_the_alarm():
    signal.setitimer(signal.ITIMER_REAL, 0.05)
    ctypes.PyDLL(None).sleep(60)


def a_child_sets_an_alarm():
    async def main(boss):
        with suppress(aiompq.WorkerLostError):
            await boss.call(Job(hang_until_the_alarm))
        say(await boss.call(Job(abs, -1)))

    aiompq.run(main, processes=True)


def signalled_twice(name):
    async def main(boss):
        await signal_later(boss, name, "boss")
        try:
            await asyncio.Event().wait()
        finally:
            await asyncio.sleep(0.2)
            os.kill(os.getpid(), getattr(signal, name))
            await asyncio.sleep(0.5 if name == "SIGTERM" else 3600)
            say("saved")

    aiompq.run(main)


def clean_up_fails():
    async def main(boss):
        await signal_later(boss, "SIGTERM", "boss")
        try:
            await asyncio.Event().wait()
        finally:
            raise OSError("disk" + " full")

    aiompq.run(main)


def has_a_handler(name):
    async def main(boss):
        loop, stopping = asyncio.get_running_loop(), asyncio.Event()

        def once():
            loop.remove_signal_handler(getattr(signal, name))
            stopping.set()

        loop.add_signal_handler(getattr(signal, name), once)
        await signal_later(boss, name, "all", after=0.01)
        request = asyncio.create_task(boss.map(time.sleep, [0.2] * 6))
        await stopping.wait()
        say("answered", len(await request))
        time.sleep(float(os.environ.get("CLEAN_UP", 0)))

    aiompq.run(main, grace=0.5)


def solve():
    aiompq.current_worker().tell(Point(0))
    factorise()


def factorise():
    time.sleep(3600)


def busy_in_several_places(how):
    jobs = [Job(solve), Job(solve), Job(stuck_in_c), Job(solve)]

    async def main(boss):
        started = []
        boss.on(Point)(started.append)
        async with boss.queue(job.options(worker=n) for n, job in enumerate(jobs, 1)) as queue:
            while len(started) < len(jobs):
                await asyncio.sleep(0.01)
            await asyncio.sleep(0.3)
            os.kill(os.getpid(), signal.SIGTERM)
            await anext(queue)

    if how == "run":
        return aiompq.run(main, grace=1, progress=True)
    with aiompq.start() as is_boss:
        if is_boss:
            with aiompq.Executor() as pool:
                future = pool.submit(factorise)
                time.sleep(0.5)
                os.kill(os.getpid(), signal.SIGTERM)
                future.result()


def runs_programs(journal, handler, seconds):
    def simulate(case):
        say("started")
        return subprocess.run(["sleep", seconds]).returncode

    async def main(boss):
        if handler == "own":
            asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, lambda: None)
        jobs = [Job(simulate, n).options(key=str(n), worker=n) for n in (1, 2)]
        say(await boss.run_jobs(jobs, journal=journal))

    aiompq.run(main)


def dies(rank, how):
    def die():
        os._exit(0) if how == "exit" else os.kill(os.getpid(), signal.SIGKILL)

    async def main(boss):
        if rank == "0":
            await boss.broadcast(Job(abs, 0))
            die()
        await boss.call(Job(die).options(worker=int(rank)))

    aiompq.run(main)


def holds_the_gil(seconds):
    import ctypes

    hold = Job(lambda: ctypes.PyDLL(None).sleep(int(seconds)))
    if results := aiompq.run(lambda boss: boss.broadcast(hold)):
        say("finished", len(results))


def tight_loop_of_submissions():
    """Prints the file in which each Ctrl-C has become an exception."""
    for _ in range(4):
        try:
            with aiompq.start(), aiompq.Executor() as pool:
                threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()
                while True:
                    pool.submit(abs, 1)
        except KeyboardInterrupt as error:
            files = [
                Path(frame.filename).name for frame in traceback.extract_tb(error.__traceback__)
            ]
            say(next(name for name in reversed(files) if name != "interrupts.py"))


def input_that_blocks():
    read_end, _ = os.pipe()
    with aiompq.start(), aiompq.Executor() as pool, open(read_end) as lines:
        threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()
        pool.map(len, lines)


def lazy_input_that_blocks(name):
    def numbers():
        yield 1
        os.kill(os.getpid(), getattr(signal, name))
        time.sleep(30)

    aiompq.run(lambda boss: boss.map(abs, numbers()))
    print("completed")


def handler_that_a_deaf_worker_has_not_heard_of():
    def signal_self():
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(30)

    async def main(boss):
        call = asyncio.create_task(boss.call(Job(lambda: (time.sleep(0.5), signal_self()))))
        await asyncio.sleep(0.25)
        signal.signal(signal.SIGTERM, lambda *_: None)
        await call

    aiompq.run(main)


def signalled_while_closing(why):
    """The first boss ends for another reason, which the program catches."""

    def slow_to_stop():
        try:
            time.sleep(30)
        finally:
            os.kill(boss_pid, signal.SIGTERM)
            time.sleep(0.3)

    async def main():
        with suppress(ValueError), anyio.CancelScope() as scope:
            async with aiompq.open_boss(processes=True, local_workers=1) as boss:
                await boss.call(Job(abs, 0))
                async with boss.queue([Job(slow_to_stop)]):
                    await asyncio.sleep(0.3)
                    if why == "error":
                        raise ValueError
                    scope.cancel()
                    await asyncio.sleep(30)
        async with aiompq.open_boss():
            say("goes on")

    boss_pid = os.getpid()
    with aiompq.start():
        asyncio.run(main())


def a_worker_is_signalled_on(backend):
    async def main(boss):
        await boss.call(Job(lambda: (os.kill(os.getpid(), signal.SIGTERM), time.sleep(30))))

    aiompq.run(main, backend=backend)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
